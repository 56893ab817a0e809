"""What to try, and how to judge it: the stages from what the user gave to each member's parameters."""

from .bounds import smoothing_bounds
from .candidates import Candidates
from .evidence import clear_gain, least_gain
from .line_search import line_search, stepped
from .misfits import fitted_share
from .neighborhoods import NEIGHBORHOOD
from .objective import TOLERATED_RESIDUAL, Objective, scored_columns
from .plan import Plan
from .pooling import Pooled, Sample
from .regression import Regression, covariate_lengths, most_curved, regress
from .rotation import find_metric
from .sharing import SAMPLED_MEMBERS, choose_for_all
from .stages import NOTABLE_ERROR, WORTH_A_STEP, Stages
from .subsets import subsample, with_centers, with_spread_centers
from .trials import Trial, TrialLog
from .tuner import choose, on_larger_systems, reasons_to_skip, settle, tune, unsearched_kernel, usual_scales
