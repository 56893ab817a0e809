"""Test functions, point sets and one real terrain, all as NumPy arrays."""

from importlib import resources
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

__all__ = ["f1", "f2", "franke", "halton_points", "random_points", "volcano"]


def volcano() -> tuple[np.ndarray, np.ndarray]:
    """Sites (5307, 2) and elevations (5307,) of Maunga Whau, Auckland, in metres, on a 10 m grid.

    This is R's `datasets::volcano`, which Ross Ihaka digitised from a topographic map.
    """
    with resources.files(__name__).joinpath("volcano.csv").open() as file:
        table = np.loadtxt(file, delimiter=",", skiprows=1)
    return table[:, :2].copy(), table[:, 2].copy()


def franke(x: ArrayLike) -> np.ndarray:
    """Franke's function on the unit square, for `x` of shape (..., 2)."""
    return _four_bumps(x, ridge=-1)


def f1(x: ArrayLike) -> np.ndarray:
    """The paper's first function as printed: Franke's with (9x − 2)² for (9x + 1)² in the second term."""
    return _four_bumps(x, ridge=2)


def f2(x: ArrayLike) -> np.ndarray:
    """The paper's second function, a spherical cap over the unit square."""
    return np.sqrt(64 - 81 * ((_plain(x) - 0.5) ** 2).sum(-1)) / 9 - 0.5


def random_points(n: int, d: int = 2, seed: int = 0) -> np.ndarray:
    """`n` uniform points in the unit cube."""
    return np.random.default_rng(seed).random((n, d))


def halton_points(n: int, d: int = 2) -> np.ndarray:
    """The first `n` points after the origin of the unscrambled Halton sequence.

    >>> halton_points(2).round(2).tolist()
    [[0.5, 0.33], [0.25, 0.67]]
    """
    from scipy.stats import qmc

    return qmc.Halton(d, scramble=False).random(n + 1)[1:]


def _plain(x: Any) -> np.ndarray:
    """A tensor may be on a GPU, or carry a graph."""
    return np.asarray(x.detach().cpu().double() if hasattr(x, "detach") else x, dtype=float)


def _four_bumps(x: ArrayLike, ridge: float) -> np.ndarray:
    u, v = np.moveaxis(9 * _plain(x), -1, 0)
    return (
        0.75 * np.exp(-((u - 2) ** 2 + (v - 2) ** 2) / 4)
        + 0.75 * np.exp(-((u - ridge) ** 2) / 49 - (v + 1) / 10)
        + 0.5 * np.exp(-((u - 7) ** 2 + (v - 3) ** 2) / 4)
        - 0.2 * np.exp(-((u - 4) ** 2) - (v - 7) ** 2)
    )
