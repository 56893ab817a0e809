"""The weights of a safe fit: of the layers over the spline, and of the smooth fit place by place."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import torch
from torch import Tensor

from ..models import Blend, GlobalSurface, Layers, Surface, in_layers, rms
from ..ops import KERNELS, Manifold, host_if_few, maximin_order, nearest_distances, searcher
from ..solvers import Parameters, Problem, System, solve
from ..tuning import WORTH_A_STEP

THINNED = 0.6  # of the points, at most: a copy that keeps nearly all only repeats the fit to them
_SCATTER = 25.0  # how much the layers' disagreement counts against their distance from the spline
_CAUTION = 1.0  # the log of the ratio of the variances at which the two fits weigh the same
# The log odds for each further unit of that log ratio; steep, since the errors differ by decades.
_STEEPNESS = 4.0
_DECIDED = 20.0  # log odds beyond this would only let one probe outvote its neighbours
_INFORMATIVE = 0.15  # of y's standard deviation; a smooth fit that is less sure only predicts its mean
_SURROUNDING = 8  # sites; a probe lies as far from its own site as the last of these does


def stacked(
    smooth: Surface, layers: list[Surface], rows: Tensor, spline: Surface, probes: Tensor, is_local: bool
) -> tuple[Surface, Tensor]:
    """The best sum of the fits, and by how much (k,) those that it rests on differ in the gaps.

    `is_local` says that the smooth fit is made of small systems, none of which spans a gap.
    """
    x, y = smooth.problem.x, smooth.problem.y
    with torch.no_grad():
        rests = spline.refitted(torch.cat([y, *(y - layer.values(x) for layer in layers)], -1))
        alone, *others = rests.values(probes).split(y.shape[2], -1)
        completed = torch.stack(
            [rest + layer.values(probes) for rest, layer in zip(others, layers, strict=True)]
        )
        weights = _shrinkage(alone, completed, layers, probes).expand(len(layers), -1) / len(layers)
    safe = in_layers(Layers(fits=layers, rows=rows, weights=weights), spline)
    winner = _Contest.of(smooth, safe, probes, completed[-1]).winner(smooth, safe, is_local)
    apart = torch.cat([rms(a - b)[0] for a, b in combinations(completed, 2)])
    # One outlying layer must not decide it. A smooth fit that has any say is sound.
    return winner, torch.minimum(apart.amax(0), 2 * apart.amin(0)) * (winner is safe)


def _shrinkage(alone: Tensor, completed: Tensor, layers: list[Surface], probes: Tensor) -> Tensor:
    """The weight (1, k) of the layers' mean against the spline alone, by James-Stein shrinkage.

    The layers' scatter estimates their error. Layers on nearly the same points agree whatever their error, so
    there the calibrated variance is used instead.
    """
    distance = rms(completed.mean(0) - alone).square()
    scatter = (completed - completed.mean(0)).square().mean((0, 2))[:, None]
    if layers[0].problem.x.shape[1] > THINNED * layers[-1].problem.x.shape[1]:
        scatter = layers[0].calibrated(probes)[..., 0].mean(1, keepdim=True)
    return (distance / (distance + _SCATTER * scatter)).nan_to_num(0.0)[0]


@dataclass(frozen=True)
class _Contest:
    """The variances (1, q, k) of the two fits at probe points: first those in the gaps, then beside sites."""

    probes: Tensor
    smooth: Tensor
    safe: Tensor
    in_gaps: int

    @classmethod
    @torch.no_grad()
    def of(cls, smooth: Surface, safe: Surface, in_gaps: Tensor, finest: Tensor) -> "_Contest":
        """In the gaps, the smooth fit's variance is at least its squared distance from the `finest` layer."""
        probes = torch.cat([in_gaps, _beside_sites(smooth, in_gaps.shape[1])], 1)
        count = in_gaps.shape[1]
        first, second = (surface.variances(probes)[0] for surface in (smooth, safe))
        first[:, :count] = first[:, :count].maximum((smooth.values(in_gaps) - finest).square())
        return cls(
            probes, first, second.minimum(_INFORMATIVE**2 * smooth.problem.y.var(1, keepdim=True)), count
        )

    @torch.no_grad()
    def winner(self, smooth: Surface, safe: Surface, is_local: bool) -> Surface:
        """Either fit alone, unless a blend promises clearly less error than each."""
        advantage = (self.safe / self.smooth).log().nan_to_num(0.0)
        # A nugget tames a fit that sees both sides of a gap.
        caution = _CAUTION / 3 if not is_local and smooth.main_fit.smoothing.any() else _CAUTION
        odds = (_STEEPNESS * (advantage - caution)).clamp(-_DECIDED, _DECIDED)
        if self._gain(odds.sigmoid(), self.safe) < caution:
            return safe
        if self._gain(odds.sigmoid(), self.smooth) < _CAUTION / _STEEPNESS:
            return smooth
        field = _through(self.probes, odds, smooth.main_fit.scales)
        # Between the probes, interpolated odds can give weight to a fit that is far off there.
        fresh = self._variance((odds - field.leave_one_out()).sigmoid())
        blend, alone = (variance[:, : self.in_gaps].mean(1).sqrt() for variance in (fresh, self.safe))
        leaks = (blend > WORTH_A_STEP * alone).any()
        return safe if leaks else Blend.of(smooth, safe, field)

    def _gain(self, weight: Tensor, alone: Tensor) -> float:
        """The log of a variance over the blend's: on average over the gaps, or at a typical probe."""
        blend = self._variance(weight)
        typical = (alone / blend).log().nan_to_num(0.0, 0.0, 0.0).mean()
        gaps = (
            (alone[:, : self.in_gaps].mean(1) / blend[:, : self.in_gaps].mean(1)).log().nan_to_num(0.0).mean()
        )
        return float(torch.maximum(typical, gaps))

    def _variance(self, weight: Tensor) -> Tensor:
        return (weight * self.smooth.sqrt() + (1 - weight) * self.safe.sqrt()).square()


def _beside_sites(surface: Surface, count: int) -> Tensor:
    """Probe points at the local spacing from each site, so that clusters and survey lines get their own."""
    problem, scales = surface.problem, surface.main_fit.scales
    sites = host_if_few((problem.x - problem.origin) / scales, None)[0]
    anchors = sites[0, maximin_order(sites, None, min(count, sites.shape[1]))[0][0]]
    reach = searcher(sites[0])(anchors, min(_SURROUNDING, sites.shape[1]))[0][:, -1:]
    steps = anchors.new_tensor(np.random.default_rng(0).standard_normal(anchors.shape))
    steps[:, steps.shape[1] - surface.main_fit.manifold.fault_axes :] = 0.0
    moved = anchors + steps * reach / steps.norm(dim=1, keepdim=True)
    probes = problem.origin + scales * moved.to(scales.device)
    return surface.main_fit.manifold.project(probes)


def _through(probes: Tensor, values: Tensor, scales: Tensor) -> Surface:
    """Interpolate the log odds by a narrow multiquadric, which neither overshoots nor has kinks."""
    scaled = (probes - probes[:, :1]) / scales
    epsilon = 1 / nearest_distances(scaled, scaled, apart=True).amin(1)
    system = System.of(Problem(probes, values, probes[:, :1]), KERNELS["multiquadric"], 0)
    return GlobalSurface.of(
        solve(system, Parameters(epsilon, torch.zeros_like(epsilon), scales.detach())), Manifold()
    )
