"""The weights of RBF-FD stencils: a polyharmonic spline with a polynomial on the sites around each query.

Flyer, Fornberg, Bayona and Barnett (2016) give the method.
"""

import torch
from torch import Tensor

from ..backend import fused
from ..expansions.functional import Functional
from ..kernels.built_in import KERNELS
from ..kernels.kernel import Kernel
from ..kernels.polynomials import monomials, terms_of
from ..shared.factored import Systems
from ..shared.interfaces import DEPENDENT, FLAT, MOST_EXTRAPOLATED, STENCIL_ROUNDING, THIN
from .systems import Cholesky


def stencil_weights(offsets: Tensor, radii: Tensor, terms: Tensor, degree: int) -> tuple[Tensor, Tensor]:
    """For sites at `offsets` (q, m, d) within `radii` of each query, and a functional's terms (q, jet) there.

    Returns the weights (q, m), and for each query the most by which they miss a monomial that the sites do
    not determine, relative to the functional. That is NaN where the solve failed.
    """
    radius = radii[:, None, None]
    factor = 1 / radius.masked_fill(radius == 0, 1.0)
    origin = torch.zeros_like(offsets[:, :1])
    asked = Functional(origin, terms[:, None]).scaled(origin, factor.expand_as(origin))
    assert asked.terms is not None
    kernel, points = KERNELS["cubic" if degree else "linear"], offsets * factor
    sides = asked.of_monomials(degree)[:, 0]
    if loop := fused("stencil_weights", kernel, points, asked.terms):
        weights, missed = loop(kernel, degree, points, asked.terms[:, 0], sides)
    else:
        weights, missed = _reference(kernel, degree, points, asked, sides)
    return weights, missed / asked.terms.detach().abs().amax((1, 2)).clamp(min=1e-300)


def _reference(
    kernel: Kernel, degree: int, points: Tensor, asked: Functional, sides: Tensor
) -> tuple[Tensor, Tensor]:
    # The functional's answer for each monomial rides along as a last row, and so takes the same steps.
    columns = torch.cat([monomials(points, degree), sides[:, None]], 1)
    basis, missed = columns[..., :0], torch.zeros_like(sides[:, 0])
    is_flat = torch.zeros_like(missed, dtype=torch.bool)
    for column, term in zip(columns.unbind(-1), terms_of(asked.axes, degree), strict=True):
        for _ in range(2):
            column = column - (basis * (basis[:, :-1] * column[:, :-1, None]).sum(1, keepdim=True)).sum(-1)
        squared, answer = column[:, :-1].square().sum(1), column[:, -1].detach().abs()
        length = squared.detach().sqrt()
        kept = length > DEPENDENT
        if not asked.order:
            is_flat = is_flat | (length < FLAT * (len(term) == 1) * points.shape[1] ** 0.5)
            limit = MOST_EXTRAPOLATED if len(term) < 3 else 1 / DEPENDENT**2
            kept = kept & ((length > THIN) | (length.where(is_flat, limit * length) > answer))
        missed = missed.maximum(answer * ~kept)
        basis = torch.cat(
            [basis, (column * (kept / squared.where(kept, 1.0).sqrt())[:, None])[..., None]], -1
        )
    none = torch.zeros_like(points[..., :1])
    factor = Cholesky(Systems(kernel, points, basis[:, :-1], none, none[..., 0], None, STENCIL_ROUNDING))
    weights = factor.solved_for(asked.of_kernels(kernel, points).mT, basis[:, -1:].mT)[0][..., 0]
    return weights, missed + 0 * factor.soundness.detach()[:, 0]
