"""What the choice of a route goes by, and what a job needs to know of the outcome."""

from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class Size:
    members: int
    points: int
    dimensions: int
    outputs: int
    tuned: bool
    device: torch.device
    centers: int | None = None
    races: bool = False  # whether this is an interpolant whose kernel is ours to choose
    smooths: bool = False  # whether the kernel and the smoothing are ours to choose

    @property
    def data_entries(self) -> int:
        """The data, and the copies of its values that any route keeps."""
        return self.members * self.points * (self.dimensions + 5 * self.outputs)


@dataclass(frozen=True)
class Choice:
    route: str
    local: bool  # whether it solves many small systems rather than one over all the points
    if_better: tuple[str, ...] = ()  # global routes to try first, should tuning show that far points matter
    why: str = ""  # this route was chosen
