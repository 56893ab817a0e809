"""Searches minimise a batch of functions over a box. They know nothing of kernels."""

from .bayes import BayesSearch
from .grid import GridSearch
from .local import LocalSearch

__all__ = ["BayesSearch", "GridSearch", "LocalSearch"]
