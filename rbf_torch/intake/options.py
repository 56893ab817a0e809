"""The options of a fit, checked as far as that is possible without the data."""

from dataclasses import dataclass, fields, replace
from functools import cache
from numbers import Integral
from typing import Any, ClassVar, get_args

import numpy as np

from ..ops import KERNELS, Kernel, resolve_kernel, takes_gradient_data
from ..search import BayesSearch, Search, check_count
from ..solvers import SCORES
from ..support import InputError, Metric, NanPolicy, check_choice
from ..tuning import Plan
from .faults import read_faults
from .maps import CoordinateMap, Periods, read_periods
from .values import read_transform

# The first is taken where the data cannot tell them apart.
_INTERPOLATORS = (
    "matern_c2",
    "gaussian",
    "inverse_multiquadric",
    "matern_c4",
    "matern_c0",
    "thin_plate_spline",
)
_SMOOTHERS = ("matern_c2", "gaussian", "matern_c4", "matern_c0")


@cache
def _default_search(by_likelihood: bool, candidates: int) -> BayesSearch:
    """Cross-validation alone has false valleys, so it gets a denser start."""
    if candidates == 1:
        return BayesSearch(starts=5 if by_likelihood else 11)
    return BayesSearch(starts=3 * candidates if by_likelihood else 12, candidates=candidates, steps=18)


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


@dataclass(frozen=True)
class Options:
    kernel: Any = "auto"
    epsilon: Any = "auto"
    smoothing: Any = 0.0
    scales: Any = None
    degree: int | None = None
    centers: Any = None
    metric: str = "euclidean"
    method: str = "auto"
    score: str = "auto"
    search: Search | None = None
    nan_policy: str = "raise"
    device: Any = None
    seed: int = 0
    progress: bool | None = None
    client: Any = None
    rotation: Any = None
    weights: Any = None
    limits: Any = None
    transform: Any = None
    separate: bool = False
    gradients: Any = None
    robust: bool = False
    periods: Any = None
    covariates: Any = None
    coupled: bool = False
    shared: bool = False
    faults: Any = None  # which become `Faults`

    is_solid: ClassVar[bool] = False

    @classmethod
    def named(cls, **options: Any) -> "Options":
        for name in options:
            check_choice("option", name, [field.name for field in fields(cls)])
        return cls(**options)

    def __post_init__(self) -> None:
        check_choice("metric", self.metric, get_args(Metric))
        check_choice("score", self.score, ("auto", *SCORES))
        check_choice("nan_policy", self.nan_policy, get_args(NanPolicy))
        check_count("seed", self.seed, 0)
        if self.degree is not None:
            check_count("degree", self.degree, -1)
        for name in ("epsilon", "smoothing", "scales", "rotation"):
            if isinstance(value := getattr(self, name), str) and value != "auto":
                raise InputError(f"{name} must be numeric or 'auto', not {value!r}.")
        read_transform(self.transform)
        object.__setattr__(self, "faults", read_faults(self.faults))
        self._check_types()
        self._check_combinations()
        self._check_trends()
        if self.gradients is not None:
            self._check_gradient_data()

    def _check_types(self) -> None:
        if self.search is not None and not isinstance(self.search, Search):
            raise InputError(
                f"search must be rt.BayesSearch(), rt.GridSearch() or rt.LocalSearch(), not {self.search!r}."
            )
        if self.progress not in (None, True, False):
            raise InputError(f"progress must be True, False or None, not {self.progress!r}.")
        if self.client is not None and not hasattr(self.client, "submit"):
            raise InputError(f"client must be a dask.distributed.Client, not {self.client!r}.")
        for name in ("separate", "robust", "coupled", "shared"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {value!r}.")

    def _check_trends(self) -> None:
        rivals = {
            "coupled=True": self.coupled,
            "centers=": self.centers is not None,
            "rotation='auto'": is_auto(self.rotation),
        }
        if self.shared and (rival := next((name for name, is_set in rivals.items() if is_set), "")):
            raise InputError(f"shared=True cannot be combined with {rival}. Leave out one of them.")
        if self.coupled and self.separate:
            raise InputError(
                "coupled=True lets the columns inform each other, and separate=True does not. Pass one."
            )
        trend = "covariates=" if self.covariates is not None else "coupled=True" if self.coupled else ""
        if trend and self.gradients is not None:
            raise InputError(f"gradients= cannot be combined with {trend}. Leave out one of them.")
        if trend and self.rotation is not None:
            raise InputError(
                f"rotation= cannot be combined with {trend}. Turn the position's columns yourself, and pass "
                "scales='auto'."
            )

    def _check_gradient_data(self) -> None:
        if self.centers is not None or self.method in ("neighbors", "iterative"):
            raise InputError(
                "Only dense fits and patches take gradients=. Leave out centers= and "
                f"method={'iterative' if self.method == 'iterative' else 'neighbors'!r}."
            )
        if self.score.startswith("holdout"):
            raise InputError(
                "A hold-out score cannot judge slopes. With gradients=, use score='loo_rms' or leave it out."
            )
        if is_auto(self.kernel):
            return
        if not takes_gradient_data(kernel := resolve_kernel(self.kernel)):
            smooth = ", ".join(name for name, built_in in KERNELS.items() if takes_gradient_data(built_in))
            raise InputError(
                f"gradients= needs a smooth built-in kernel, not {kernel.name}. Use one of {smooth}."
            )
        if self.degree is not None and self.degree < kernel.min_degree:
            raise InputError(f"With gradients=, {kernel.name} needs degree={kernel.min_degree} or more.")

    def periods_of(self, dimensions: int) -> Periods | None:
        """None if no axis wraps."""
        periods = read_periods(self.periods)
        if periods is not None and len(periods) != dimensions:
            raise InputError(
                f"periods has {len(periods)} entries, and x has {dimensions} axes. Give one for each, with "
                "None for an axis that does not wrap."
            )
        return periods if periods and any(periods) else None

    def in_dimensions(self, count: int) -> "Options":
        """On the sphere alone there is no scale to choose; beside it, time or height always needs one."""
        if self.metric != "lonlat":
            return self
        if count > 2:
            return replace(self, scales="auto") if self.scales is None else self
        if self.scales is not None and not is_auto(self.scales):
            raise InputError(
                "With metric='lonlat' distance is the same in every direction. Leave out scales=."
            )
        return replace(self, scales=None)

    def _check_combinations(self) -> None:
        if self.method in ("patches", "neighbors", "iterative") and self.centers is not None:
            raise InputError(
                f"method={self.method!r} uses every point as a centre. Leave out either it or centers=."
            )
        if self.metric == "lonlat" and self.rotation is not None:
            raise InputError(
                "With metric='lonlat' no direction holds all over the sphere. For rotation=, project the "
                "data to a plane."
            )
        periods = read_periods(self.periods) or ()
        if any(periods) and self.rotation is not None:
            raise InputError(
                "A periodic axis cannot be turned into the others. Leave out rotation= or periods=."
            )
        if any(periods[:2]) and self.metric == "lonlat":
            raise InputError(
                "With metric='lonlat' the first two axes wrap already. Give None as their periods=."
            )
        if is_auto(self.rotation) and self.scales is not None and not is_auto(self.scales):
            raise InputError("rotation='auto' tunes the scales too. Leave out scales=, or give the rotation.")
        if is_auto(self.kernel):
            if not is_auto(self.epsilon):
                raise InputError(
                    "The meaning of epsilon depends on the kernel. Name one, as in kernel='gaussian'."
                )
            return
        kernel = resolve_kernel(self.kernel)
        if kernel.name in KERNELS and kernel is not KERNELS[kernel.name]:
            raise InputError(f"{kernel.name!r} is the name of a built-in kernel. Give yours another.")
        low = self.degree is not None and self.degree < kernel.min_degree
        if low and self.score == "likelihood" and self.centers is None:
            raise InputError(
                f"{kernel.name} has no likelihood below degree={kernel.min_degree}. "
                "Raise the degree, or use score='loo_rms'."
            )

    @property
    def tunes(self) -> bool:
        return self.plan(smooths=False).has_choices

    @property
    def is_left_to_us(self) -> bool:
        return is_auto(self.kernel) and self.search is None and self.gradients is None

    def plan(self, smooths: bool, patches: bool = False, candidates: int = 1) -> Plan:
        """`smooths` says that the user gave a smoothing above 0; `candidates` is for the default search."""
        return Plan(
            kernels=self._kernels(smooths, patches),
            tune_epsilon=is_auto(self.epsilon),
            tune_smoothing=is_auto(self.smoothing),
            tune_scales=is_auto(self.scales) or is_auto(self.rotation),
            tune_rotation=is_auto(self.rotation),
            manifold=CoordinateMap(self.metric == "lonlat", read_periods(self.periods)).manifold,
            degree=int(self.degree) if isinstance(self.degree, Integral) else None,
            score=self.score,
            search=self.search or _default_search(self.score in ("auto", "likelihood"), candidates),
            seed=int(self.seed),
        )

    def _kernels(self, smooths: bool, patches: bool) -> tuple[Kernel, ...]:
        if not is_auto(self.kernel):
            return (resolve_kernel(self.kernel),)
        kernels = [KERNELS[name] for name in (_SMOOTHERS if is_auto(self.smoothing) else _INTERPOLATORS)]
        if patches and not is_auto(self.smoothing):  # it suits terrain, and costs little on patches
            kernels.append(KERNELS["multiquadric"])
        if self.gradients is not None:
            kernels = [kernel for kernel in (*kernels, KERNELS["cubic"]) if takes_gradient_data(kernel)]
        # A scale-free kernel's likelihood is not comparable with the others', and the effect of a given
        # smoothing on it depends on the units of x.
        if smooths or is_auto(self.smoothing):
            kernels = [kernel for kernel in kernels if not kernel.scale_free]
        return tuple(kernel for kernel in kernels if self.degree is None or self.degree >= kernel.min_degree)


class SolidOptions(Options):
    """Those of `fit_surface`."""

    is_solid = True
