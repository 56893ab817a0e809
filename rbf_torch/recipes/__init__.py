"""Models that take more than one plain fit: for a trend, gaps, levels, coupled columns and gross errors.

A recipe returns a new fit and changes none. `execution` puts them in order.
"""

from .execution import run, run_batches, run_many
from .revising import refitted, remember_sites, updated
from .robust import Fit, fit_robustly
from .sharing import Shared, Sharing
from .shortcut import fit_directly
