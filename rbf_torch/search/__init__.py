"""Minimise a batch of functions over a box. Searches work in NumPy, and know nothing of kernels."""

from .bayes import BayesSearch
from .descent import descend
from .grid import GridSearch
from .local import LocalSearch
from .task import Search, Task, check_count

__all__ = ["BayesSearch", "GridSearch", "LocalSearch", "Search", "Task", "check_count", "descend"]
