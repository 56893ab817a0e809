"""A raster's values at any points."""

from itertools import product

import numpy as np

from ..geo import Frame, is_geographic

_SLACK = 1e-6  # of a cell: a point on the raster's edge is within it, however it was rounded


def sample_band(band: np.ndarray, frame: Frame, points: np.ndarray, nearest: bool) -> np.ndarray:
    """At points (n, 2) in the raster's system: NaN outside it, and on a blank cell.

    Values are bilinear between the centres of the cells that are not blank, unless `nearest`.
    """
    cells, size = _cells(frame, points), np.array([frame.width, frame.height])
    inside = ((cells > -_SLACK) & (cells < size + _SLACK)).all(axis=1)
    values, cells = np.full(len(points), np.nan), cells[inside]

    def at(places: np.ndarray) -> np.ndarray:
        columns, rows = np.floor(places).astype(int).clip(0, size - 1).T
        found = band[rows, columns].astype(float)
        return np.where(np.isfinite(found), found, np.nan)

    values[inside] = own = at(cells)
    if not nearest:
        corner, past = np.divmod(cells - 0.5, 1)
        total, weights = np.zeros((2, len(cells)))
        for step in product((0, 1), repeat=2):
            rise = at(corner + step) - own
            weight = np.where(step, past, 1 - past).prod(axis=1) * np.isfinite(rise)
            total, weights = total + weight * np.nan_to_num(rise), weights + weight
        values[inside] = own + total / np.maximum(weights, 1e-300)
    return values


def _cells(frame: Frame, points: np.ndarray) -> np.ndarray:
    """Columns and rows, counted from the raster's corner."""
    matrix = np.reshape(frame.transform, (2, 3))
    if frame.crs and is_geographic(frame.crs):  # the raster may lie on another turn of the circle
        middle = frame.centres(np.array([[frame.width - 1, frame.height - 1]]) / 2)[0, 0]
        points = points - np.outer(np.round((points[:, 0] - middle) / 360), [360, 0])
    return (points - matrix[:, 2]) @ np.linalg.inv(matrix[:, :2]).T
