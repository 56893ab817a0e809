"""New values at the sites of a model, and the warnings that a fit to them would give."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..intake import Sources, read_new_values
from ..ops import masked
from ..support import InputError, Notices, listing
from .frame import Frame
from .surface import NOTABLE_RESIDUAL, Surface, notable_residuals, value_range
from .trend import Trended

_SAMPLED = 256  # sites at which a surface with no coefficients is tried


def refitted(parts: list[Surface], frame: Frame, y: Any) -> tuple[list[Surface], Frame]:
    if any("directions" in part.state for part in parts):
        raise InputError(
            "This model holds slopes, which new values would contradict. Fit anew, with its parameters."
        )
    old, sources, notices = [part.state["y"] for part in parts], frame.sources, Notices()
    values, layout = read_new_values(y, frame.layout, sources, sources.measured if sources else old[0])
    frame = Frame(layout, frame.state | ({"measured": values.detach()} if sources else {}))
    if sources:
        measured, values = values, sources.gathered(values, max(old_y.shape[1] for old_y in old))
        _check_repeats(parts, sources, measured, values, notices)
    columns = zip(parts, masked(values, parts[0].problem.mask, 0.0).chunk(len(parts)), old, strict=True)
    surfaces = [part.refitted(new[:, : old_y.shape[1]]) for part, new, old_y in columns]
    if sources and parts[0].problem.scatter is not None:
        scatters = sources.scatter(measured, values).chunk(len(parts))
        for surface, scatter in zip(surfaces, scatters, strict=True):
            surface.set_scatter(scatter)
    residuals = torch.cat([notable_residual(surface) for surface in surfaces]).cpu().numpy()
    text = (
        "The refit misses its data by up to {:.3g}: its kernel is too flat for these values. "
        "Fit them anew, or start from a fit to rougher values or with a rougher kernel."
    )
    notices.add("residual", residuals.nonzero()[0], lambda member: text.format(residuals[member]))
    notices.issue(layout.noun, layout.member_name)
    return surfaces, frame


@torch.no_grad()
def _check_repeats(
    parts: list[Surface], sources: Sources, measured: Tensor, means: Tensor, notices: Notices
) -> None:
    exact = torch.cat([(part.last.state["smoothing"] == 0) & (part.kind != "levels") for part in parts])
    changed = ((sources.spread(means) - measured).abs() > 1e-11 * means.abs().amax(1, keepdim=True)).any(-1)
    rows = (changed & exact[:, None]).cpu().numpy()
    text = "Rows {} repeat a site with different values, so their mean is fitted."
    notices.add(
        "repeats", np.flatnonzero(rows.any(1)), lambda m: text.format(listing(rows[m].nonzero()[0], 8))
    )


@torch.no_grad()
def notable_residual(surface: Surface) -> Tensor:
    """Each member's largest residual if it is worth a warning, and otherwise 0.

    The jitter times the largest coefficient bounds the residual, so most fits need not be evaluated.
    """
    surface = surface.rest if isinstance(surface, Trended) else surface
    problem, state, rows = surface.problem, surface.last.state, slice(None)
    ranges, none = value_range(problem), problem.y.new_zeros(len(problem))
    if problem.centers is not None or surface.kind == "levels":
        return none
    if "coefficients" not in state:
        rows = slice(None, None, 1 + problem.y.shape[1] // _SAMPLED)
    elif (
        not surface.layers
        and (
            10 * state["jitter"][:, None] * state["coefficients"].abs().amax(1) <= NOTABLE_RESIDUAL * ranges
        ).all()
    ):
        return none
    residuals = notable_residuals(
        masked(surface.values(problem.x[:, rows]) - problem.y[:, rows], problem.mask, 0.0), ranges
    )
    return residuals * (state["smoothing"] == 0)
