"""A grid of predictions, as every writer takes it."""

from dataclasses import dataclass, field

import numpy as np

from ..geo import Frame, is_geographic


@dataclass
class Grid:
    """Layers of values, each with one dimension per axis, and the sites of the data. Axes ascend."""

    axes: dict[str, np.ndarray]
    layers: dict[str, np.ndarray]
    sites: np.ndarray
    values: int  # how many of the layers are predictions; the rest are their errors
    crs: str | None = None  # of the two axes in `plane`
    plane: list[str] = field(default_factory=list)
    dates: list[str] = field(default_factory=list)
    like: Frame | None = None
    ranges: list[tuple[float, float]] = field(default_factory=list)  # of the data, for each value
    outside: np.ndarray | None = None  # the nodes at which the layers are extrapolations
    traces: list[np.ndarray] = field(default_factory=list)  # of faults, along the two free axes

    @property
    def free(self) -> list[str]:
        """The axes that have more than one node."""
        return [name for name, nodes in self.axes.items() if len(nodes) > 1]

    @property
    def map_crs(self) -> str | None:
        """The system of the free axes. A vertical section has none."""
        return self.crs if self.like or self.free == self.plane else None

    @property
    def in_degrees(self) -> bool:
        return self.map_crs is not None and is_geographic(self.map_crs)
