"""`robust=True`: fit without the suspects, and let that fit and its error bars judge every value."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..intake import Data, Job, Options, naming
from ..models import Contents, Surface, joined
from ..support import Notices
from .gross_errors import standing_out
from .preparing import prepare

Fit = Callable[[list[Data], list[int]], tuple[list[Contents], Notices]]  # of some sets, with their positions

_SUSPICIOUS = 2.0  # times the next largest error nearby, which in normal noise is about two deviations
# A suspect stays out if it lies beyond this many deviations of the noise and of the surface. The surface's
# errors have longer tails, and dropping a true extreme costs much.
_NOISE_DEVIATIONS, _SURFACE_DEVIATIONS = 4.0, 6.0
_MOST_FITS = 8  # a value is cleared only once, so the rounds end anyway; this bounds their cost


def fit_robustly(sets: list[Data], options: Options, fit: Fit) -> tuple[list[Contents], Notices]:
    """A row with an outlier in any column of a member is dropped. Only sets that change are fitted again."""
    judges = []
    for position, data in enumerate(sets):
        with naming(position) if len(sets) > 1 else nullcontext():
            judges.append(_Judge(data, options))
    models: dict[int, Contents] = {}
    notices, waiting = Notices(), list(range(len(sets)))
    for fits in range(1, _MOST_FITS + 1):
        fitted, new_notices = fit([judges[at].kept() for at in waiting], waiting)
        models |= dict(zip(waiting, fitted, strict=True))
        earlier = [entry for entry in notices.entries if entry[1] not in waiting and len(sets) > 1]
        notices = Notices(earlier + new_notices.entries)
        waiting = [
            at
            for at in waiting
            if fits < _MOST_FITS and judges[at].reconsider(models[at], fits + 1 < _MOST_FITS)
        ]
        if not waiting:
            break
    for at, judge in enumerate(judges):
        marks = torch.from_numpy(judge.outliers).to(models[at].device)
        models[at].frame.register_buffer("outliers", marks)
    return [models[at] for at in range(len(sets))], notices


class _Judge:
    """The outliers (members, n, k) of one data set."""

    def __init__(self, data: Data, options: Options) -> None:
        self.data, self.options, self.members = data, options, np.arange(len(data.x))
        job = prepare(data, options)
        self.outliers = self._suspects(job, job.problem.y)
        self.cleared = np.zeros_like(self.outliers)

    def kept(self) -> Data:
        return replace(self.data, present=self.data.present & ~self.outliers.any(2))

    @torch.no_grad()
    def reconsider(self, model: Contents, may_suspect: bool) -> bool:
        """Suspect the residuals that stand out, or else clear the suspects that the model bears out.

        Clearing waits, because a gross error that is still in the fit widens the error bars around it.
        """
        before, suspects = np.asarray(self.outliers.any(2)), np.zeros_like(self.outliers)
        if may_suspect:
            residuals = joined([part.leave_one_out() for part in model.surfaces]).nan_to_num(0.0).cpu()
            suspects = self._suspects(prepare(self.kept(), self.options), residuals) & ~self.cleared
        if before.any():
            borne_out = self.outliers & ~self._rejected(model, before) & ~suspects.any((1, 2), keepdims=True)
            self.cleared |= borne_out
        self.outliers = (self.outliers | suspects) & ~self.cleared
        return bool((self.outliers.any(2) != before).any())

    def _rejected(self, model: Contents, dropped: np.ndarray) -> np.ndarray:
        """Which values of the dropped rows lie too far from the model, as they are fitted."""
        data, manifold = self.data, self.data.layout.manifold
        rows = (~dropped).argsort(1, kind="stable")[:, : dropped.sum(1).max()]
        where = self.members[:, None], rows
        points = data.x.detach()[where].nan_to_num(0.0, 0.0, 0.0).to(model.device)
        shares: Tensor | float = 1.0  # of a usual measurement's noise
        if data.weights is not None:
            usual = np.nanmedian(np.where(data.present, data.weights.detach(), np.nan), 1, keepdims=True)
            shares = (torch.from_numpy(usual) / data.weights.detach()[where])[..., None]

        def variances(surface: Surface, queries: Tensor) -> Tensor:
            error, noise = surface.variances(queries, manifold)
            return torch.stack([error, surface.with_scatter(noise.sqrt()).square()], -1)

        error, noise = model.ask(variances, points).cpu().unbind(-1)
        residuals = data.layout.values.forward(data.y.detach()[where]) - model.fitted_values(points).cpu()
        rejected = np.zeros_like(self.outliers)
        rejected[where] = (
            residuals.square() > _SURFACE_DEVIATIONS**2 * error + _NOISE_DEVIATIONS**2 * shares * noise
        ).numpy()
        return rejected

    def _suspects(self, job: Job, values: Tensor) -> np.ndarray:
        """In the user's rows, from values in the problem's."""
        factors = torch.from_numpy(
            standing_out(job.along(job.layout.position), values, self.members, _SUSPICIOUS)
        )
        return (factors if job.sources is None else job.sources.spread(factors)).numpy() > _SUSPICIOUS
