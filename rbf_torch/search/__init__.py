"""Minimise a batch of functions over a box. Searches work in NumPy, and know nothing of kernels."""

from .bayes import BayesSearch, in_two_stages, modelled_scores, observed_scores
from .descent import WithGradient, descend
from .grid import GridSearch
from .local import LocalSearch
from .task import Search, Task, check_count
