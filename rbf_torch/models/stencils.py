"""RBF-FD weights as a sparse matrix: the checks of the input, the defaults, and the search for the sites."""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..intake import Layout, read_query, to_tensor
from ..ops import (
    MOST_EIGENPROBLEMS,
    Sparse,
    along_a_line,
    map_chunks,
    product,
    searcher,
    sorted_values,
    stencil_weights,
    take_rows,
    term_count,
    tile_elements,
)
from ..search import check_count
from ..support import FitError, InputError, bar, listing, warn
from .functionals import check_finite, read_derivative

_ROUNDING = 1e-6  # a stencil that misses a monomial by less than this is exact
_FAR_OFF = 0.25  # of a stencil's radius
_OFF_PLANE = 0.02  # the same for a linear field across a plane that holds all the sites
_TRADES = 3  # the most sites of a stencil that give way to farther ones
_MOST_GROWTH = 10.0  # of the bound on a stencil's error, by those trades


def stencil_map(
    x: Any, queries: Any, derivative: Any, size: Any, degree: Any, device: torch.device
) -> Sparse:
    sites, points = _read_points(x, queries, device)
    asked = read_derivative(derivative, points[None])
    size, degree = _size_and_degree(size, degree, asked.order, *sites.shape)
    terms = torch.ones_like(points[:, :1]) if asked.terms is None else asked.terms[0]
    if not len(points):
        return Sparse.by_rows(
            points.new_zeros(0, size, dtype=torch.int64), points.new_zeros(0, size), len(sites)
        )
    nearest, span = searcher(sites.detach()), cache(lambda: _span(sites.detach()))

    def weighed(centres: Tensor, factors: Tensor, rows: Tensor, radii: Tensor, trades: int) -> list[Tensor]:
        """The rows, the weights, their miss of a monomial, and whether they fall short of a linear field."""
        rows = sorted_values(rows.int())
        offsets = take_rows(sites, rows) - centres[:, None]
        weights, missed = stencil_weights(offsets, radii, factors, degree)
        if asked.order or not len(flat := (missed > _ROUNDING).nonzero()[:, 0]):
            return [rows, weights, missed, torch.zeros_like(radii, dtype=torch.bool)]
        again = stencil_weights(_along_principal_axes(offsets[flat]), radii[flat], factors[flat], degree)
        weights, missed = weights.index_copy(0, flat, again[0]), missed.index_copy(0, flat, again[1])
        gaps, (spanned, rounding, width) = product(weights[:, None], offsets).detach()[:, 0], span()
        is_short = product(gaps, spanned).norm(dim=1) > rounding.maximum(_ROUNDING * radii)
        found = [rows, weights, missed, is_short | (gaps.norm(dim=1) > _OFF_PLANE * radii)]
        if trades == min(_TRADES, size - 1, len(sites) - size) or not len(short := is_short.nonzero()[:, 0]):
            return found
        # The nearest sites on a curved surface can be too flat to give the slope across it. The farthest of
        # them then gives way to the site that stands out most along the gap, from ever wider surroundings.
        centres, rows, radii, lengths = centres[short], rows[short], radii[short], offsets[short].norm(dim=2)
        around = nearest(centres, min(len(sites), size * 4 ** (trades + 1)))[1]
        heights = product(take_rows(sites.detach(), around), gaps[short, :, None])[..., 0]
        heights = (heights - heights[:, :1]).abs().where((around[..., None] != rows[:, None]).all(2), -1)
        farthest = (lengths * (lengths <= (1 + _ROUNDING) * radii[:, None])).argmax(1, keepdim=True)
        rows = rows.long().scatter(1, farthest, around.gather(1, heights.argmax(1, keepdim=True)))
        other = weighed(centres, factors[short], rows, radii, trades + 1)
        # These sums bound the error on a curved field, which a slope from far away raises. The gap
        # is an error too, and is weighed against them for a field that bends over the width of the sites.
        before = (weights[short].abs() * lengths**2).sum(1) + radii**2
        after = (other[1].abs() * (take_rows(sites, other[0]) - centres[:, None]).square().sum(2)).sum(1)
        better = ~other[3] & (after < _MOST_GROWTH * before + gaps[short].norm(dim=1) * width)
        return [old.index_copy(0, short[better], new[better]) for old, new in zip(found, other, strict=True)]

    def solved(chunk: slice) -> list[Tensor]:
        distances, rows = nearest(points[chunk], size)
        return weighed(points[chunk], terms[chunk], rows, distances[:, -1], 0)

    with bar("solving", len(points), "stencils") as advance:
        most = min(MOST_EIGENPROBLEMS, max(1, 32 * tile_elements(device) // size**2))
        parts = map_chunks(solved, len(points), most, False, advance)
    rows, weights, missed, is_short = map(torch.cat, zip(*parts, strict=True))
    _check_solved(missed + is_short, asked.order, size, degree)
    return Sparse.by_rows(rows, weights, len(sites))


def _along_principal_axes(offsets: Tensor) -> Tensor:
    """Widest first, so that the monomials that a flat stencil leaves out are those across it."""
    spread = offsets.detach() - offsets.detach().mean(1, keepdim=True)
    return product(offsets, torch.linalg.eigh(product(spread.mT, spread))[1].flip(-1))


def _span(sites: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The directions in which the sites spread beyond their rounding, that rounding, and their width."""
    rounding = sites.abs().max() * torch.where((sites.float() == sites).all(), 2e-7, 1e-13)
    _, widths, axes = torch.linalg.svd((sites - sites.mean(0)) / len(sites) ** 0.5, full_matrices=False)
    return axes.mT * (widths > rounding), rounding, widths.norm()


def _read_points(x: Any, queries: Any, device: torch.device) -> tuple[Tensor, Tensor]:
    sites = to_tensor("x", x, device)
    sites = sites[:, None] if sites.ndim == 1 else sites
    if sites.ndim != 2 or not sites.numel():
        raise InputError(f"x has shape {tuple(sites.shape)}, but must be (n, d), with at least one site.")
    labels = tuple(getattr(x, "columns", ()))
    names = labels if labels and all(isinstance(label, str) for label in labels) else None
    layout = Layout((), sites.shape[1], False, "euclidean", names, None)
    points = read_query(queries, layout, device, "queries")[0]
    check_finite("x", sites)
    check_finite("queries", points)
    order = along_a_line(sites.detach()).argsort(stable=True)
    if repeats := listing(order[1:][(sites[order].diff(dim=0) == 0).all(1)].sort()[0].tolist()):
        raise InputError(
            f"Rows {repeats} of x repeat earlier sites, so their weights are not determined. "
            "Merge them first, as numpy.unique(x, axis=0) does."
        )
    return sites, points


def _size_and_degree(size: Any, degree: Any, order: int, count: int, axes: int) -> tuple[int, int]:
    if size is not None:
        check_count("size", size, 1)
        if size > count:
            raise InputError(f"size is {size}, but there are only {count} sites. Lower it, or leave it out.")
    most = count if size is None else int(size)
    if degree is None:
        roomy = [each for each in range(order, order + 3) if 2 * term_count(axes, each) <= most]
        degree = max([order, int(most > axes), *roomy])
    check_count("degree", degree, 0)
    if degree < order:
        raise InputError(f"A derivative of order {order} needs degree={order} or more, not {degree}.")
    if most < (terms := term_count(axes, int(degree))):
        raise InputError(
            f"A polynomial of degree {degree} in {axes} dimensions has {terms} terms, and a stencil has only "
            f"{most} sites. Give it at least {terms}, or lower the degree."
        )
    return min(count, 2 * terms) if size is None else most, int(degree)


def _check_solved(missed: Tensor, order: int, size: int, degree: int) -> None:
    if rows := _where(~missed.isfinite()):
        raise FitError(
            f"The stencils of queries {rows} cannot be solved. Merge the sites that nearly coincide."
        )
    if order and (rows := _where(missed > _ROUNDING)):
        raise InputError(
            f"The {size} sites nearest to queries {rows} do not determine this derivative to degree "
            f"{degree}: they lie on a surface, or on a few lines. Raise size or lower degree, or give x in "
            "coordinates along that surface."
        )
    if rows := _where(missed > _FAR_OFF):
        warn(
            f"Queries {rows} lie off the line or surface that holds their {size} nearest sites, and the "
            "values are taken to be constant across it, so even a linear field may not be mapped exactly. "
            "Raise size, or check that the points belong together."
        )


def _where(faulty: Tensor) -> str:
    return listing(faulty.nonzero()[:, 0].tolist())
