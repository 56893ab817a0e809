"""Members whose score is pooled over many small systems."""

import numpy as np

from .candidates import Candidates


class Pool:
    """Member i owns `sizes[i]` consecutive systems."""

    def __init__(self, sizes: np.ndarray) -> None:
        self.sizes, self.firsts = sizes, sizes.cumsum() - sizes

    def each(self, candidates: Candidates) -> Candidates:
        """A row for each system of each row."""
        sizes = self.sizes[candidates.member]
        each = candidates[np.arange(len(candidates)).repeat(sizes)]
        each.member = np.arange(len(each)) + (
            self.firsts[candidates.member] - self._starts(candidates)
        ).repeat(sizes)
        return each

    def mean(self, values: np.ndarray, candidates: Candidates) -> np.ndarray:
        return (np.add.reduceat(values, self._starts(candidates)).T / self.sizes[candidates.member]).T

    def largest(self, values: np.ndarray, candidates: Candidates) -> np.ndarray:
        return np.maximum.reduceat(values, self._starts(candidates))

    def shares(self, values: np.ndarray, candidates: Candidates) -> np.ndarray:
        """Each system's share (rows, most systems) of its row's sum, averaged over the columns."""
        sizes = self.sizes[candidates.member]
        totals = np.add.reduceat(values, self._starts(candidates)).repeat(sizes, 0)
        shares = np.zeros((len(candidates), sizes.max()))
        parts = (values / totals.clip(1e-300)).sum(1) / (totals > 0).sum(1).clip(1)
        shares[np.arange(sizes.max()) < sizes[:, None]] = parts
        return shares

    def _starts(self, candidates: Candidates) -> np.ndarray:
        return self.sizes[candidates.member].cumsum() - self.sizes[candidates.member]
