"""A model as a linear map from the user's values to its answers."""

import torch

from ..ops import Functional, LinearMap, Sparse
from ..support import InputError
from .contents import Contents
from .functionals import as_fitted, check_finite


def model_map(contents: Contents, asked: Functional) -> LinearMap:
    """It has a column for each row of the first fit, even where rows were merged or dropped."""
    layout, surface, sources = contents.layout, contents.surfaces[0], contents.frame.sources
    if len(asked.points) > 1:
        raise InputError(
            f"An operator is one matrix, and this model has one for each {(layout.noun or '').lower()}. "
            "Fit one data set, without separate=True, or use fit_many and take each model's operator."
        )
    if surface.problem.directions is not None:
        raise InputError(
            "This model holds slopes, so its answers do not follow from the values alone. "
            "Fit without gradients=."
        )
    check_finite("The query", asked.points[0])
    fitted = surface.linear_map(as_fitted(contents, asked))
    if sources is None:
        return fitted
    (kept,) = torch.nonzero(sources.row[0] >= 0, as_tuple=True)
    shape = fitted.shape[1], sources.row.shape[1]
    return fitted @ Sparse.of(sources.row[0, kept], kept, sources.share[0, kept], shape)
