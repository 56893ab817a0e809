"""What lies between the user's arrays and the surfaces: the layout, the rotation, and the rows' sources."""

import torch
from torch import Tensor

from ..intake import CoordinateMap, Layout, Sources, ValueMap
from .record import Record


class Frame(Record):
    """Most models need none of its tensors. A row here is a row of the user's arrays."""

    layout: Layout
    rotation: Tensor | None  # (members, d, d)
    # The fields of `Sources`, if rows were dropped or merged.
    row: Tensor | None
    share: Tensor | None
    measured: Tensor | None
    # What a refit needs to take a row back that was an outlier, or had no value.
    outliers: Tensor | None  # (members, rows, k)
    sites: Tensor | None  # (members, rows, d), in the user's coordinates
    noise: Tensor | None  # (members, rows): the relative nuggets, if they differ

    @classmethod
    def of(
        cls, layout: Layout, rotation: Tensor | None, sources: Sources | None, device: torch.device
    ) -> "Frame":
        by_row = {} if sources is None else sources.to(device).tensors()
        return cls(layout=layout, rotation=None if rotation is None else rotation.to(device), **by_row)

    @property
    def coordinates(self) -> CoordinateMap:
        return self.layout.coordinates(self.rotation)

    def value_maps(self, surfaces: int) -> list[ValueMap]:
        """One for each of that many surfaces, among which the members are shared out."""
        return [self.layout.values.from_member(at) for at in range(surfaces)]

    @property
    def sources(self) -> Sources | None:
        if self.row is None or self.share is None or self.measured is None:
            return None
        return Sources(self.row, self.share, self.measured)


def joined(parts: list[Tensor]) -> Tensor:
    """The members of several surfaces, filled up with NaN where their sizes differ."""
    if len(parts) == 1:
        return parts[0]
    shape = [max(sizes) for sizes in zip(*(part.shape[1:] for part in parts), strict=True)]
    padded = parts[0].new_full((len(parts), *shape), torch.nan)
    for member, part in enumerate(parts):
        padded[member][tuple(slice(size) for size in part.shape[1:])] = part[0]
    return padded
