"""Factorise a batch of kernel systems once, then read solutions, scores and variances from the factor."""

from .alternatives import Alternative, alternative_to
from .basis import Basis
from .batched import Reader, candidates_for, read_factors, read_table
from .calibration import Calibration, HeldOut, usual_nugget
from .conditionals import last_given_others, with_unit_column
from .extension import Extension
from .factors import Factors
from .interpolation import Interpolation
from .iterative import ConjugateGradients, Convergence, MakeMultiplier
from .least_squares import LeastSquares, Reduced, block_rows, merge, reduce_rows
from .preconditioner import preconditioner_rank
from .problem import Parameters, Problem, indicated
from .scores import SCORES, score_from, score_sums, weighted_squares
from .solution import Solution, solve
from .system import LEAST_JITTER, Factor, System
from .traced import has_graph, whole_factor
from .trials import HostSystems, jitter_residual, trial_figures
