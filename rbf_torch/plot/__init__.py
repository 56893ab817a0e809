"""Pictures of a fit and of the search behind it. They need the extra `plot`.

Each function draws on `ax`, or on a new figure, and returns the axes. For a batch, `member` says which
fit to draw, counting through the flattened batch.
"""

from .fitted import fit
from .trials import scores, search

__all__ = ["fit", "scores", "search"]
