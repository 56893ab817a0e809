"""An analysis of variance on the cells of a grid: where do their means hold more than noise?"""

import numpy as np
import torch
from torch import Tensor

from ..ops import cell_means, cell_sums, cells_of, take_rows

_BLOCKS = (16, 256, np.inf)  # cells that share a variance, from the most local to all
_FALSE_FINDS = 0.001  # the share of grids on which pure noise passes the test of one size of block
_SILENT = 1e-9  # the ratio where nothing is found


def signal_to_noise(
    values: Tensor, weights: Tensor, cells: Tensor, sites: Tensor, side: float, axes: int
) -> Tensor | None:
    """For each cell, the variance of the means around it that noise does not explain, over the noise's.

    The scatter within the cells measures the noise. A block of cells that stands out by the F-test has its
    own variance, and leaves the larger blocks around it. None if no block stands out.
    """
    from scipy.special import fdtri

    columns, weighted, ones = values.shape[1], values * weights[:, None], torch.ones_like(weights)
    sums = cell_sums(
        torch.column_stack([weighted, weighted * values, weights, ones]), cells, int(cells.max()) + 1
    )
    firsts, seconds, totals, points = sums.split([columns, columns, 1, 1], 1)
    between = firsts.square() / totals
    table = torch.cat([between, seconds - between, totals, points - 1, torch.ones_like(points)], 1)
    centres, signal = cell_means(sites, ones, cells), torch.zeros_like(totals[:, 0])
    for size in _BLOCKS:
        blocks = cells_of(centres, side * size ** (1 / axes))
        by_block = cell_sums(table * (signal == 0)[:, None], blocks, int(blocks.max()) + 1).cpu().numpy()
        (among, within), (weight, spare, held) = np.split(by_block[:, :-3], 2, 1), by_block[:, -3:].T
        with np.errstate(all="ignore"):
            ratio = np.fmax.reduce(among / within, 1) * spare / held
            by_chance = fdtri(held, spare, 1 - _FALSE_FINDS / len(held) / columns)
            excess = np.where(ratio > by_chance, (ratio - 1).clip(max=1 / _SILENT) * held / weight, 0.0)
        signal = signal.where(signal > 0, take_rows(signal.new_tensor(excess), blocks))
    return signal.clamp(min=_SILENT / weights.mean()) if signal.any() else None
