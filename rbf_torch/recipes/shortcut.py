"""A small fit to plain arrays with all its parameters given, in one compiled call.

The general path takes ten times as long as such a solve. Whatever would make it warn, merge or refuse is left
to it, so both give the same model.
"""

from time import perf_counter
from typing import Any

import numpy as np
import torch

from ..intake import ANY_GPU, HOST, Layout, Options, choose_device
from ..models import NOTABLE_RESIDUAL, Contents, Frame, GlobalSurface, Report
from ..ops import KERNELS, Manifold, in_lanes, trials_in_lanes
from ..routes import DENSE_IF_GIVEN, dense_reason
from ..solvers import LEAST_JITTER
from ..tuning import TrialLog

_FREE = ("kernel", "epsilon", "smoothing", "device")
_DEFAULTS = {name: value for name, value in vars(Options()).items() if name not in _FREE}
_LARGEST = 1e100  # of any number, and of its inverse
_ALIKE = 50  # the most that one axis may spread beyond the narrowest quarter of another
_APART = 1e-9  # of the first axis's extent; nearer sites may be repeats


def fit_directly(x: Any, y: Any, options: Options, started: float) -> Contents | None:
    """None unless the job is that plain."""
    if not (_are_plain(x, y) and _is_given(options)):
        return None
    kernel, (count, axes), sites = KERNELS[options.kernel], x.shape, torch.from_numpy(x[None].copy())
    if kernel.min_degree > 0 or not in_lanes(kernel, 1, sites):
        return None
    ranked, lowest, highest = np.sort(x, 0), float(y.min()), float(y.max())
    if not (-_LARGEST < lowest < highest < _LARGEST and _are_spread(ranked)):
        return None
    origin, mean, ones = ranked[None, None, (count - 1) // 2].copy(), y.mean(), np.ones((1, count))
    stretched, constant = (x - origin) * options.epsilon, (ones * count**-0.5)[..., None]
    jitter, sums, coefficients, tail = trials_in_lanes(
        kernel,
        LEAST_JITTER,
        "tail",
        stretched,
        ones * options.smoothing,
        ones,
        constant,
        (y - mean)[None, :, None],
    )
    miss = 10 * jitter[0, 0] * np.abs(coefficients).max() + 0 * sums[0, 0]
    if not miss < NOTABLE_RESIDUAL * (highest - lowest):
        return None
    arrays = {
        "y": y[None, :, None].copy(), "origin": origin, "coefficients": coefficients.copy(),
        "tail": mean + tail * count**-0.5, "width": np.ones((1, 1, axes)), "scales": np.ones((1, axes)),
        "epsilon": np.array([float(options.epsilon)]), "smoothing": np.array([float(options.smoothing)]),
        "jitter": jitter[0].copy(),
    }  # fmt: skip
    tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
    surfaces: Any = [GlobalSurface(kernel=kernel, degree=0, manifold=Manifold(), x=sites, **tensors)]
    frame = Frame(layout=Layout((), axes, False, "euclidean", None, None))
    stages, seconds = {"solve": f"dense, since {dense_reason(DENSE_IF_GIVEN)}"}, perf_counter() - started
    report = Report(surfaces, frame, "dense", TrialLog(), ["nothing to tune"], seconds, None, stages)
    return Contents(surfaces, frame, report)


def _are_plain(x: Any, y: Any) -> bool:
    are_arrays = type(x) is type(y) is np.ndarray and x.dtype == y.dtype == np.float64
    return are_arrays and x.ndim == 2 and y.shape == x.shape[:1] and 0 < 4 * x.shape[1] <= len(x)


def _is_given(options: Options) -> bool:
    kernel, epsilon, smoothing = options.kernel, options.epsilon, options.smoothing
    if not (type(kernel) is str and kernel in KERNELS and {type(epsilon), type(smoothing)} <= {int, float}):
        return False
    stated = vars(options)
    return (
        1 / _LARGEST < epsilon < _LARGEST
        and 0 <= smoothing < _LARGEST
        and all(
            type(stated[name]) is type(usual) and stated[name] == usual for name, usual in _DEFAULTS.items()
        )
        # A job that is this small stays on the CPU unless a GPU was asked for.
        and choose_device(options.device) in (HOST, ANY_GPU)
    )


def _are_spread(ranked: np.ndarray) -> bool:
    """Whether sites, sorted along each axis, are finite and distinct, and their axes are of like size."""
    last = len(ranked) - 1
    least, low, middle, high, most = ranked[[0, last // 4, last // 2, 3 * last // 4, last]].tolist()
    extents = [b - a for a, b in zip(least, most, strict=True)]
    narrowest = min(min(b - a, c - b) for a, b, c in zip(low, middle, high, strict=True))
    size = max(map(abs, least + most))
    return (
        all(extent < _ALIKE * narrowest for extent in extents)
        and max(1 / _LARGEST, 1e-9 * size) < narrowest < _LARGEST
        and (ranked[1:, 0] - ranked[:-1, 0]).min() > _APART * extents[0]
    )
