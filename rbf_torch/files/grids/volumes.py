"""A grid as VTK image data, which needs no extra, and which ParaView can render as a volume."""

from pathlib import Path

import numpy as np

from ...support import replacing
from ..tables import xml_text
from .grid import Grid


def write_volume(grid: Grid, path: Path) -> None:
    order = list(dict.fromkeys([*grid.plane, *grid.axes]))  # the map's axes are x and y
    axes = [grid.axes[name] for name in order if len(order) <= 3 or name in grid.free]
    axes += [np.zeros(1)] * (3 - len(axes))
    extent = " ".join(f"0 {len(nodes) - 1}" for nodes in axes)
    origin = " ".join(str(nodes[0]) for nodes in axes)
    spacing = " ".join(str(np.ptp(nodes) / max(len(nodes) - 1, 1) or 1) for nodes in axes)
    names, size = list(map(xml_text, grid.layers)), 8 * next(iter(grid.layers.values())).size
    # Each layer's bytes follow their count, which takes 8 more.
    arrays = "".join(
        f'<DataArray type="Float64" Name="{name}" format="appended" offset="{at * (8 + size)}"/>\n'
        for at, name in enumerate(names)
    )
    with replacing(path) as scratch, scratch.open("wb") as file:
        file.write(
            '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
            f'<ImageData WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}">\n'
            f'<Piece Extent="{extent}">\n<PointData Scalars="{names[0]}">\n{arrays}</PointData>\n</Piece>\n'
            '</ImageData>\n<AppendedData encoding="raw">\n_'.encode()
        )
        for values in grid.layers.values():
            turned = values.transpose([list(grid.axes).index(name) for name in order])
            file.write(size.to_bytes(8, "little") + turned.astype("<f8").tobytes("F"))
        file.write(b"\n</AppendedData>\n</VTKFile>\n")
