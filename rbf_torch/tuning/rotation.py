"""Geometric anisotropy: gradient steps on the likelihood, over every linear map of the sites."""

from dataclasses import replace

import numpy as np
import torch

from ..ops import KERNELS, axis_lengths, masked, product
from ..search import BayesSearch, descend
from ..solvers import Parameters, Problem
from .bounds import smoothing_bounds
from .candidates import Candidates
from .evidence import least_gain
from .neighborhoods import NEIGHBORHOOD
from .plan import Plan
from .pooling import Scorer
from .prior import scale_cost
from .race import size_classes, small_systems
from .stages import BEYOND_THE_SEARCH, LOG_SCALE_RANGE, NEGLIGIBLE
from .trials import TrialLog
from .tuner import tune

_FAINT = 1e-5  # the stretch of an added diagonal axis, whose derivative gives a mixed term


def find_metric(problem: Problem, initial: Parameters, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    """Each member's rotation (members, d, d), and the lengths along its columns, longest first."""
    members, _, axes = problem.x.shape
    rotation, scales = np.empty((members, axes, axes)), np.empty((members, axes))
    for rows, part in size_classes(problem.detach().values_alone(), np.arange(members)):
        rotation[rows], scales[rows] = _metric(part, initial.take(rows), plan)
    return rotation, scales


@np.errstate(all="ignore")
def _metric(problem: Problem, initial: Parameters, plan: Plan) -> tuple[np.ndarray, np.ndarray]:
    (members, count, axes), noisy = problem.x.shape, plan.tune_smoothing or problem.centers is not None
    if count < 2 * axes + 3:  # too few to tell a direction by
        return np.tile(np.eye(axes), (members, 1, 1)), np.ones((members, axes))
    problem = problem.without_centers()
    degree = plan.degree if plan.is_definite else None
    proxy = replace(
        plan, tune_epsilon=True, tune_smoothing=noisy, tune_scales=False, degree=degree, score="auto"
    )
    proxy = replace(proxy, search=plan.search if isinstance(plan.search, BayesSearch) else BayesSearch())
    given, initial = initial.epsilon.numpy(force=True), initial.detach()
    initial = Parameters(torch.ones_like(initial.epsilon), initial.smoothing, torch.ones_like(initial.scales))
    # A robust kernel finds the direction. Only then can the kernels be told apart.
    first = replace(proxy, kernels=(KERNELS["matern_c2"],)) if len(plan.kernels) > 1 else proxy
    maps = _whitening(problem)
    plain = np.eye(axes) * np.abs(np.linalg.det(maps))[:, None, None] ** (1 / axes)
    for stage_plan in (first, proxy):
        maps, candidates, cost = _improved(problem, initial, stage_plan, maps)
    spheres, isotropic, isotropic_cost = _improved(problem, initial, proxy, plain, stays_isotropic=True)
    keep = cost + least_gain(axes * (axes + 1) // 2 - 1) < isotropic_cost
    rotation, stretches, _ = np.linalg.svd(np.where(keep[:, None, None], maps, spheres))
    rotation, scales = rotation[..., ::-1].copy(), 1 / stretches[:, ::-1]
    rotation[~keep] = np.eye(axes)
    rotation *= np.where(rotation[:, :1] < 0, -1, 1)
    rotation[..., -1] *= np.sign(np.linalg.det(rotation))[:, None]
    if not plan.tune_epsilon:  # only ε over the scales matters
        tuned = np.where(keep, candidates.epsilon, isotropic.epsilon)
        scales *= (given / tuned)[:, None]
    return rotation, scales


def _whitening(problem: Problem) -> np.ndarray:
    """A start that depends on neither the axes' units nor their directions."""
    lengths = axis_lengths(problem.x, problem.mask).nan_to_num(1.0).numpy()[:, None]
    sites = masked(problem.x - problem.origin, problem.mask, torch.nan).cpu().numpy() / lengths
    sites = sites.clip(-10, 10)
    sites = np.nan_to_num(sites - np.nanmean(sites, 1, keepdims=True))
    values, vectors = np.linalg.eigh(
        sites.transpose(0, 2, 1) @ sites / problem.counts.cpu().numpy()[:, None, None]
    )
    return vectors / np.sqrt(values.clip(1e-3))[:, None] / lengths.transpose(0, 2, 1)


def _improved(
    problem: Problem, initial: Parameters, plan: Plan, maps: np.ndarray, stays_isotropic: bool = False
) -> tuple[np.ndarray, Candidates, np.ndarray]:
    """Better maps, the parameters that were tuned on the old ones, and the negative log-likelihood."""
    x = product(problem.x - problem.origin, problem.x.new_tensor(maps))
    problem = replace(problem, x=x, origin=torch.zeros_like(problem.origin))
    candidates = tune(problem, initial, plan, TrialLog(), local=NEIGHBORHOOD)
    objective = small_systems(problem, plan, candidates.scales)
    axes = maps.shape[1]
    upper = np.triu_indices(axes)
    start = np.c_[np.log(candidates.smoothing.clip(1e-300)), np.zeros((len(candidates), len(upper[0])))]
    box = start[..., None] + LOG_SCALE_RANGE
    box[:, 0] = start[:, :1]
    if plan.tune_smoothing and (free := candidates.smoothing > 0).any():
        box[free, 0] = np.log(smoothing_bounds(objective, candidates) * BEYOND_THE_SEARCH)[free]

    def logarithm(point: np.ndarray) -> np.ndarray:
        matrix = np.zeros((len(point), axes, axes))
        matrix[:, upper[0], upper[1]] = point[:, 1:]
        return (matrix + matrix.transpose(0, 2, 1)) / 2

    def function(rows: np.ndarray, point: np.ndarray, prior: bool = True) -> tuple[np.ndarray, np.ndarray]:
        trial, logs = candidates[rows], logarithm(point)
        trial.smoothing = np.where(trial.smoothing > 0, np.exp(point[:, 0]), 0.0)
        scores, by_smoothing, by_logs = _likelihood_gradient(objective, trial, logs)
        drift = logs - np.eye(axes) * np.trace(logs, axis1=1, axis2=2)[:, None, None] / axes
        size = np.linalg.norm(drift, axis=(1, 2))
        penalty, pull = scale_cost(size)
        counts = objective.counts[rows]
        by_logs = counts[:, None, None] * by_logs + drift * (pull / size.clip(1e-300))[:, None, None]
        by_logs = (by_logs + by_logs.transpose(0, 2, 1)) / 2
        if stays_isotropic:
            by_logs = np.eye(axes) * np.trace(by_logs, axis1=1, axis2=2)[:, None, None] / axes
        value = counts * np.log(scores.clip(1e-300)) + penalty * prior
        return value, np.c_[counts * by_smoothing, by_logs[:, upper[0], upper[1]]]

    best = descend(
        function, start, box[..., 0], box[..., 1], lambda values: np.full_like(values, NEGLIGIBLE / 4)
    )[0]
    change = torch.linalg.matrix_exp(torch.from_numpy(logarithm(best))).numpy()
    return maps @ change, candidates, function(np.arange(len(candidates)), best, False)[0]


def _likelihood_gradient(
    objective: Scorer, candidates: Candidates, logs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The score at sites times exp(`logs`), and its logarithm's gradient by log smoothing and by `logs`."""
    axes = logs.shape[1]
    first, second = np.triu_indices(axes, 1)
    directions = np.c_[np.eye(axes), _FAINT * (np.eye(axes)[:, first] + np.eye(axes)[:, second])]
    with torch.enable_grad():
        exponent = torch.from_numpy(logs).requires_grad_()
        change = torch.linalg.matrix_exp(exponent)
    matrices = np.zeros((len(objective.counts), *directions.shape))
    matrices[candidates.member] = change.detach().numpy() @ directions
    candidates.scales = np.ones((len(candidates), directions.shape[1]))
    scores, slopes = objective.mapped(matrices).likelihood_gradient(candidates)
    by_smoothing, by_stretch = slopes[:, 0], slopes[:, 1:]
    moments = by_stretch[:, :axes, None] * np.eye(axes)
    mixed = (by_stretch[:, axes:] / _FAINT**2 - by_stretch[:, first] - by_stretch[:, second]) / 2
    moments[:, first, second] = moments[:, second, first] = mixed
    by_change = np.linalg.solve(change.detach().numpy(), np.nan_to_num(moments))
    return scores, by_smoothing, torch.autograd.grad(change, exponent, torch.from_numpy(by_change))[0].numpy()
