"""Models that take more than one plain fit: for a trend, gaps, levels, coupled columns and gross errors.

A recipe returns a new fit and changes none. `execution` puts them in order.
"""

from .execution import run, run_many
from .revising import refitted, updated
from .robust import Fit, fit_robustly
from .shortcut import fit_directly
