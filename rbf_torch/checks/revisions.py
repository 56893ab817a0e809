"""Signs that the values of a refit or an update do not suit the model that they were given to."""

import numpy as np
import torch
from torch import Tensor

from ..intake import Sources
from ..models import Surface
from ..support import Notices, listing
from ..tuning import NOTABLE_ERROR

_SURPRISING = 6.0  # times their error bars: new values this far off call the parameters into question


@torch.no_grad()
def check_surprise(old: Surface, new: Surface, points: Tensor, values: Tensor) -> Notices:
    """Of added rows, with NaN for those that were left out.

    Error bars cost a factorisation, so they are asked only about errors that could matter.
    """
    notices, y = Notices(), old.problem.values_alone().y
    if not values.shape[1]:
        return notices
    errors = (values - old.values(points)).square().nanmean(1).sqrt()
    suspect = errors > NOTABLE_ERROR * y.std(1, correction=0)
    if (before := old.quadratic_form) is not None and (after := new.quadratic_form) is not None:
        suspect &= (after - before) / values.shape[1] > _SURPRISING * before / y.shape[1]
    if suspect.any():
        variance, noise = old.variances(points)
        ratios = errors / old.with_scatter((variance + noise).sqrt()).square().mean(1).sqrt()
        worst = ratios.where(suspect, 0.0).nan_to_num(0.0, torch.inf).amax(1).cpu().numpy()
        text = (
            "The added values lie {:.2g} times as far from the model as its error bars allow, so its "
            "parameters may no longer suit the data. Check those values, or fit anew."
        )
        notices.add(
            "surprise", np.flatnonzero(worst > _SURPRISING), lambda member: text.format(worst[member])
        )
    return notices


@torch.no_grad()
def check_copies(surfaces: list[Surface], sources: Sources, values: Tensor, means: Tensor) -> Notices:
    """Rows that an interpolant has merged must agree in their new values too."""
    exact = torch.cat([(each.main_fit.smoothing == 0) & (not each.in_levels) for each in surfaces])
    changed = ((sources.spread(means) - values).abs() > 1e-11 * means.abs().amax(1, keepdim=True)).any(-1)
    rows, notices = (changed & exact[:, None]).cpu().numpy(), Notices()
    text = "Rows {} repeat a site with different values, so their mean is fitted."
    notices.add(
        "repeats", np.flatnonzero(rows.any(1)), lambda m: text.format(listing(rows[m].nonzero()[0], 8))
    )
    return notices
