"""Factorise a batch of kernel systems once, then read solutions, scores and variances from the factor."""

from .basis import Basis
from .batched import read_factors
from .interpolation import Interpolation
from .least_squares import LeastSquares, Reduced, block_rows, merge, reduce_rows
from .problem import Parameters, Problem
from .scores import SCORES, jitter_miss, likelihood_slopes, pooled_error, score
from .solution import Solution, solve
from .system import Factor, System

__all__ = [
    "SCORES",
    "Basis",
    "Factor",
    "Interpolation",
    "LeastSquares",
    "Parameters",
    "Problem",
    "Reduced",
    "Solution",
    "System",
    "block_rows",
    "jitter_miss",
    "likelihood_slopes",
    "merge",
    "pooled_error",
    "read_factors",
    "reduce_rows",
    "score",
    "solve",
]
