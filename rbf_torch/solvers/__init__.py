"""Factorise a batch of kernel systems once, then read solutions, scores and variances from the factor."""

from .basis import Basis
from .batched import Reader, candidates_for, read_factors, read_table
from .conditionals import conditional_slopes, last_given_others, with_unit_column
from .factors import Factors, Spread
from .interpolation import Interpolation
from .least_squares import LeastSquares, Reduced, block_rows, merge, reduce_rows
from .problem import Parameters, Problem
from .scores import SCORES, error_sums, score_from, score_sums
from .solution import Solution, rival_of, solve
from .system import Factor, System

__all__ = [
    "SCORES",
    "Basis",
    "Factor",
    "Factors",
    "Interpolation",
    "LeastSquares",
    "Parameters",
    "Problem",
    "Reader",
    "Reduced",
    "Solution",
    "Spread",
    "System",
    "block_rows",
    "candidates_for",
    "conditional_slopes",
    "error_sums",
    "last_given_others",
    "merge",
    "read_factors",
    "read_table",
    "reduce_rows",
    "rival_of",
    "score_from",
    "score_sums",
    "solve",
    "with_unit_column",
]
