"""What to try, and how to judge it: the stages from what the user gave to each member's parameters."""

from .bounds import smoothing_bounds
from .objective import Objective
from .plan import Plan
from .pooling import Pool
from .rotation import find_metric
from .runs import Runs
from .subsets import subsample, with_centers, with_spread_centers
from .trials import Trial, TrialLog
from .tuner import choose, reasons_to_skip, settle, starting_runs, tune, unsearched_kernel

__all__ = [
    "Objective",
    "Plan",
    "Pool",
    "Runs",
    "Trial",
    "TrialLog",
    "choose",
    "find_metric",
    "reasons_to_skip",
    "settle",
    "smoothing_bounds",
    "starting_runs",
    "subsample",
    "tune",
    "unsearched_kernel",
    "with_centers",
    "with_spread_centers",
]
