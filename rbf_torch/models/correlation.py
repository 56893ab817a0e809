"""Matrices of covariance and correlation. They are large, so they are changed in place where they can be."""

from torch import Tensor

from ..ops import is_traced, made_definite


def normalised(covariances: Tensor) -> Tensor:
    """Correlation matrices that are positive definite. The covariances may be overwritten."""
    covariances = made_definite(covariances)
    return on_both_sides(covariances, covariances.diagonal(dim1=-2, dim2=-1).rsqrt())


def on_both_sides(matrices: Tensor, factors: Tensor) -> Tensor:
    """Their rows and columns times the factors (..., q)."""
    if is_traced(matrices, factors) or matrices.shape[:-1] != factors.shape or not matrices.is_contiguous():
        matrices = matrices * factors[..., None]
    else:
        matrices.mul_(factors[..., None])
    return matrices * factors[..., None, :] if is_traced(matrices) else matrices.mul_(factors[..., None, :])
