"""`robust=True`: fit without the suspects, and let that fit and its error bars judge every value."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from ..checks import standing_out
from ..intake import Data, Draft, Layout, Options, Sources, naming, unmerged
from ..models import Contents, Surface, joined, value_range
from ..ops import masked
from ..solvers import Problem, usual_nugget
from ..support import Notices
from ..tuning import usual_scales

Fit = Callable[[list[Data], list[int]], tuple[list[Contents], Notices]]  # of some sets, with their positions
# The same, from the rows (members, n) that each of those sets is to leave out.
FitWithout = Callable[[list[np.ndarray], list[int]], tuple[list[Contents], Notices]]

_SUSPICIOUS = 2.0  # times the next largest error nearby, which in normal noise is about two deviations
# A suspect stays out if it lies beyond this many deviations of the noise and of the surface. The surface's
# errors have longer tails, and dropping a true extreme costs much.
_NOISE_DEVIATIONS, _SURFACE_DEVIATIONS = 4.0, 6.0
_MOST_RANGES = 3.0  # of the other values; error bars that are wider than this bear nothing out
_MOST_FITS = 8  # a value is cleared only once, so the rounds end anyway; this bounds their cost
_MOST_SCREENINGS = 4  # before the first fit; on a steep peak, each would peel off another ring


@dataclass
class Judge:
    """Decides which values of one data set are outliers. A row here is a row of the user's arrays."""

    rows: Problem  # as they are fitted; its mask marks the usable ones
    sites: Tensor  # (members, n, d), in the user's coordinates
    scales: Tensor  # (members, axes), at which neighbours are found
    layout: Layout
    is_noisy: bool
    settled: int = 0  # the first so many rows were judged before, and stay as they are
    outliers: np.ndarray = field(init=False)  # (members, n, k)
    cleared: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        """Gross errors mask each other, so the values are screened again without those that were found.

        The fit could not be left to show the rest, since it may bend to meet them.
        """
        self.outliers, self.cleared = np.zeros((2, *self.rows.y.shape), dtype=bool)
        for _ in range(_MOST_SCREENINGS if self.is_noisy else 1):
            if not (suspects := self._suspects(self.rows.y, self.is_noisy)).any():
                break
            self.outliers |= suspects

    @classmethod
    def of(cls, data: Data, options: Options) -> "Judge":
        draft = Draft.of(data, options)
        problem, plan = draft.problem.detach(), draft.options.plan(bool(draft.initial.smoothing.any()))
        scales = torch.from_numpy(usual_scales(problem, plan)) if plan.tune_scales else draft.initial.scales
        is_noisy = plan.tune_smoothing or bool(draft.initial.smoothing.any())
        return cls(unmerged(problem, draft.sources), data.x.detach(), scales.detach(), data.layout, is_noisy)

    @torch.no_grad()
    def reconsider(self, model: Contents, may_suspect: bool) -> bool:
        """Suspect the residuals that stand out, or else clear the suspects that the model bears out.

        Clearing waits, because a gross error that is still in the fit widens the error bars around it.
        Returns whether the rows to leave out have changed.
        """
        before = np.asarray(self.outliers.any(2))
        suspects = self._suspects(self._residuals(model)) if may_suspect else np.zeros_like(self.outliers)
        if before.any():
            self.cleared |= (
                self.outliers & ~self._rejected(model, before) & ~suspects.any((1, 2), keepdims=True)
            )
        self.outliers = (self.outliers | suspects) & ~self.cleared
        return bool((self.outliers.any(2) != before).any())

    def marked(self, model: Contents) -> Contents:
        """The model with its outliers, and with what it needs to take their rows back."""
        sites = masked(self.sites, self.rows.mask, torch.nan)
        marks = {
            "outliers": torch.from_numpy(self.outliers),
            "sites": sites,
            "noise": self.rows.relative_nugget,
        }
        marks = {name: value.detach().to(model.device) for name, value in marks.items() if value is not None}
        return model.successor(model.surfaces, model.frame.replaced(**marks), model.report.seconds)

    def _residuals(self, model: Contents) -> Tensor:
        """Each row's value less its leave-one-out prediction."""
        predicted = joined([part.y - part.leave_one_out() for part in model.surfaces])
        sources = model.frame.sources
        predicted = predicted[:, : self.rows.y.shape[1]] if sources is None else sources.spread(predicted)
        return (self.rows.y - predicted.to(self.rows.y.device)).nan_to_num(0.0)

    def _rejected(self, model: Contents, dropped: np.ndarray) -> np.ndarray:
        """Which values of the dropped rows lie too far from the model."""
        rows = (~dropped).argsort(1, kind="stable")[:, : dropped.sum(1).max()]
        where = np.arange(len(rows))[:, None], rows
        points = self.sites[where].nan_to_num(0.0, 0.0, 0.0).to(model.device)
        shares: Tensor | float = 1.0  # of a usual measurement's noise
        if self.rows.relative_nugget is not None:
            shares = (self.rows.relative_nugget[where] / usual_nugget(self.rows))[..., None].cpu()

        def variances(surface: Surface, queries: Tensor) -> Tensor:
            error, noise = surface.variances(queries)
            return torch.stack([error, surface.with_scatter(noise.sqrt()).square()], -1)

        error, noise = model.ask(variances, points).cpu().unbind(-1)
        residuals = self.rows.y[where].cpu() - model.fitted_values(points).cpu()
        rejected = np.zeros_like(self.outliers)
        allowed = _SURFACE_DEVIATIONS**2 * error + _NOISE_DEVIATIONS**2 * shares * noise
        ranges = torch.cat([value_range(part.problem) for part in model.surfaces]).cpu()[:, None]
        rejected[where] = (residuals.square() > allowed.minimum((_MOST_RANGES * ranges).square())).numpy()
        return rejected

    def _suspects(self, values: Tensor, is_noisy: bool = False) -> np.ndarray:
        """Among the rows that are still in."""
        assert self.rows.mask is not None
        keep = self.rows.mask & torch.as_tensor(~self.outliers.any(2), device=values.device)
        position = self.layout.position
        kept = replace(self.rows, y=values.detach()).along(position).compacted(keep)
        members = np.arange(len(kept))
        factors = standing_out(kept, self.scales[:, position], members, _SUSPICIOUS, is_noisy=is_noisy)
        suspects = Sources.keeping(keep.cpu(), values).spread(torch.from_numpy(factors)).numpy() > _SUSPICIOUS
        suspects &= ~self.cleared
        suspects[:, : self.settled] = False
        for column in self.layout.labels:  # if all of a label's rows stand out, that is the label's effect
            codes, stays = self.sites[..., column].numpy(force=True), keep.cpu().numpy() & ~suspects.any(2)
            for member in members:
                suspects[member, ~np.isin(codes[member], codes[member, stays[member]])] = False
        return suspects


def fit_robustly(sets: list[Data], options: Options, fit: Fit) -> tuple[list[Contents], Notices]:
    judges = []
    for position, data in enumerate(sets):
        with naming(position) if len(sets) > 1 else nullcontext():
            judges.append(Judge.of(data, options))

    def fit_without(dropped: list[np.ndarray], positions: list[int]) -> tuple[list[Contents], Notices]:
        pairs = zip(positions, dropped, strict=True)
        return fit([replace(sets[at], present=sets[at].present & ~rows) for at, rows in pairs], positions)

    return in_rounds(judges, fit_without)


def in_rounds(judges: list[Judge], fit: FitWithout) -> tuple[list[Contents], Notices]:
    """A row with an outlier in any column of a member is dropped. Only sets that change are fitted again."""
    models: dict[int, Contents] = {}
    notices, waiting = Notices(), list(range(len(judges)))
    for fits in range(1, _MOST_FITS + 1):
        fitted, new_notices = fit([np.asarray(judges[at].outliers.any(2)) for at in waiting], waiting)
        models |= dict(zip(waiting, fitted, strict=True))
        notices = (
            notices.only_about(set(models) - set(waiting)) + new_notices if len(judges) > 1 else new_notices
        )
        waiting = [
            at
            for at in waiting
            if fits < _MOST_FITS and judges[at].reconsider(models[at], fits + 1 < _MOST_FITS)
        ]
        if not waiting:
            break
    return [judge.marked(models[at]) for at, judge in enumerate(judges)], notices
