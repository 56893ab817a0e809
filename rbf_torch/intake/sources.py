"""Which row of a problem each row of the user's arrays went into."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..ops import Batch, gather_rows


@dataclass(frozen=True)
class Sources(Batch):
    row: Tensor  # (members, n); −1 where it was dropped
    share: Tensor  # (members, n), in that row's mean
    measured: Tensor  # (members, n, k), as they are fitted

    @classmethod
    def keeping(cls, keep: Tensor, y: Tensor) -> "Sources":
        return cls(torch.where(keep, keep.cumsum(1) - 1, -1), keep.to(y.dtype), y.detach())

    def merged(self, labels: Tensor, share: Tensor, keep: Tensor) -> "Sources":
        """After the rows with one label became one, which `keep` marks."""
        row = self.row.clamp(min=0)
        moved = (keep.cumsum(1) - 1).gather(1, labels.gather(1, row))
        return Sources(
            torch.where(self.row < 0, -1, moved), self.share * share.detach().gather(1, row), self.measured
        )

    def gathered(self, y: Tensor, count: int) -> Tensor:
        """Values (members, n, k) in the `count` rows of the problem."""
        parts = torch.where(self.row[..., None] < 0, 0.0, y) * self.share[..., None]
        index = self.row.clamp(min=0)[..., None].expand_as(y)
        return y.new_zeros(len(y), count, y.shape[2]).scatter_add(1, index, parts)

    def spread(self, values: Tensor) -> Tensor:
        """The reverse, with NaN where a row was dropped."""
        return gather_rows(values, self.row.clamp(min=0)).masked_fill(self.row[..., None] < 0, torch.nan)

    def scatter(self, y: Tensor, means: Tensor) -> Tensor:
        """The variance (members, 1, k) of values about the means that were gathered from them."""
        squares = (y - self.spread(means)).nan_to_num(0.0).square() * self.share[..., None]
        return squares.sum(1, keepdim=True).detach() / (self.row.amax(1) + 1)[:, None, None]

    def single(self, member: int, count: int) -> "Sources | None":
        """One member's first rows; None if each went to its own."""
        cut = self.map(lambda values: values[member : member + 1, :count].clone())
        return None if torch.equal(cut.row[0], torch.arange(count, device=cut.row.device)) else cut


def moved_rows(before: Tensor | None, after: Tensor, count: int) -> Tensor:
    """Where each of the `count` rows of one problem lies in another (members, count), or −1.

    `before` and `after` are the `row` of their sources. None stands for rows that are their own.
    """
    if before is None:
        return after[:, :count]
    places = after[:, : before.shape[1]].where(before >= 0, -1)
    return after.new_full((len(after), count), -1).scatter_reduce(1, before.clamp(min=0), places, "amax")
