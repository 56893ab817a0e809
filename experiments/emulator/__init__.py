"""An emulated CUDA device, for the tests and the benchmark.

Its tensors are real CPU tensors that report `cuda:0`. They refuse to mix with others, obey the limits of
CUDA that `rules.py` lists, are counted, and can run out of memory. It says nothing of time, or of cuSOLVER's
rounding.
"""

from .card import Card, Counts, is_on_card
from .driver import installed, plugged_in
from .rules import BrokenRule

__all__ = ["BrokenRule", "Card", "Counts", "installed", "is_on_card", "plugged_in"]
