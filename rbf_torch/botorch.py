"""A fitted model as a BoTorch surrogate."""

from __future__ import annotations

from functools import cached_property

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model as BotorchModel
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from .intake import read_query
from .model import Model
from .models import contents_of, covariances
from .ops import definite, on_one_thread, product, within_memory
from .support import InputError, warn

__all__ = ["RBFModel"]


class RBFModel(BotorchModel):
    """A BoTorch model whose Gaussian posterior has the values and the covariance of a fitted model.

    Parameters
    ----------
    model : rbf_torch.Model
        A single fit. Its columns of y become independent outputs.

    Raises
    ------
    InputError
        If `model` is a batch.

    Examples
    --------
    >>> import torch
    >>> import rbf_torch as rt
    >>> from botorch.acquisition import LogExpectedImprovement
    >>> x = rt.datasets.halton_points(20)
    >>> y = rt.datasets.franke(x)
    >>> acquisition = LogExpectedImprovement(RBFModel(rt.fit(x, y)), best_f=y.max())
    >>> acquisition(torch.rand(5, 1, 2, dtype=torch.float64)).shape
    torch.Size([5])
    """

    _subset: list[int] | None = None  # of the model's columns

    def __init__(self, model: Model) -> None:
        super().__init__()
        if not isinstance(model, Model):
            raise InputError(f"RBFModel takes what rbf_torch.fit returns, not {type(model).__name__}.")
        if model.batch_shape:
            raise InputError(
                f"This model has the batch shape {model.batch_shape}, and BoTorch optimises one function at "
                "a time. Use fit_many, and wrap each of its models."
            )
        self.model = model

    @property
    def num_outputs(self) -> int:
        return len(self._subset) if self._subset else contents_of(self.model).output_count

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """Give the joint distribution within each group of q points.

        Parameters
        ----------
        X : Tensor, shape (..., q, d)
            The groups of queries.
        output_indices : list of int, optional
            The outputs to include. The default is all of them.
        observation_noise : bool or Tensor, default False
            True adds the fitted noise, and a tensor of shape (..., q, k) adds those variances. Its last
            axis has an entry for every output, or for each of fewer `output_indices`.
        posterior_transform : PosteriorTransform, optional
            What to apply to the result.

        Returns
        -------
        Posterior
            A Gaussian that is differentiable in `X`.

        Warns
        -----
        FitWarning
            If the sites are too few for error bars, so that a broad prior stands in for them.
        """
        model, layout = self.model, contents_of(self.model).layout
        if not isinstance(X, Tensor) or X.ndim < 2 or X.shape[-1] != layout.dimensions:
            shape = tuple(getattr(X, "shape", ()))
            raise InputError(
                f"X must be a tensor of shape (..., q, {layout.dimensions}), and has shape {shape}."
            )
        rows, count, noise = X.flatten(0, -2), contents_of(model).output_count, observation_noise
        outputs = list(range(self.num_outputs))
        # With a tensor of noise, a ModelList asks for all our outputs by their numbers in the whole list.
        first = max(0, output_indices[0]) if output_indices and isinstance(noise, Tensor) else 0
        if output_indices and list(output_indices) != [first + at for at in outputs]:
            outputs = list(output_indices)
        columns = self._columns(outputs)
        with on_one_thread(), within_memory():
            groups = read_query(rows, layout, contents_of(model).device).unflatten(1, (-1, X.shape[-2]))
            if self._has_error_bars:
                matrices = covariances(contents_of(model), groups, noise is True).transpose(1, 2)
            else:
                matrices = torch.stack(
                    [_vague(*contents_of(model).data(0, at), groups[0]) for at in range(count)]
                )
        matrices = matrices.reshape(count, *X.shape[:-1], X.shape[-2]).to(X)
        means = model(rows).reshape(*X.shape[:-1], count).movedim(-1, 0).to(X)
        chosen = [matrices[at] for at in columns]
        if isinstance(noise, Tensor):
            noise = noise[..., outputs] if noise.shape[-1:] == (self.num_outputs,) else noise
            added = torch.diag_embed(noise.expand(*X.shape[:-1], len(outputs)).movedim(-1, 0))
            chosen = [matrix + extra for matrix, extra in zip(chosen, added, strict=True)]
        each = [
            MultivariateNormal(means[at], to_linear_operator(matrix))
            for at, matrix in zip(columns, chosen, strict=True)
        ]
        posterior = GPyTorchPosterior(
            each[0] if len(each) == 1 else MultitaskMultivariateNormal.from_independent_mvns(each)
        )
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def subset_output(self, idcs: list[int]) -> RBFModel:
        """Keep some of the outputs.

        Parameters
        ----------
        idcs : list of int
            The outputs to keep, in their new order.

        Returns
        -------
        RBFModel
            It shares this one's model.
        """
        subset = RBFModel(self.model)
        subset._subset = self._columns(idcs)
        return subset

    def condition_on_observations(self, X: Tensor, Y: Tensor, **options: object) -> RBFModel:
        """Add observations by `Model.update`, with no new search.

        Parameters
        ----------
        X : Tensor, shape (n, d)
            The new sites.
        Y : Tensor, shape (n, k)
            Their values.

        Returns
        -------
        RBFModel

        Raises
        ------
        InputError
            If batches of fantasies or further options are given, or this is a subset of the outputs.
        """
        if self._subset and self._subset != list(range(contents_of(self.model).output_count)):
            raise InputError(
                "An observation needs a value for every output. Condition the whole model, and then take "
                "the subset of its outputs."
            )
        if X.ndim != 2 or Y.ndim != 2 or options:
            raise InputError(
                "RBFModel takes one set of observations, X (n, d) and Y (n, k), and no fantasies or noise."
            )
        return RBFModel(
            self.model.update(X, Y if contents_of(self.model).layout.has_output_axis else Y.squeeze(1))
        )

    def _columns(self, outputs: list[int]) -> list[int]:
        count = self.num_outputs
        if not len(outputs) or not all(-count <= at < count for at in outputs):
            raise InputError(f"This model has {count} outputs, so give numbers below that, not {outputs}.")
        return [(self._subset or range(count))[at] for at in outputs]

    @cached_property
    def _has_error_bars(self) -> bool:
        if not self.model.std(self.model.points[:1].detach()).isnan().any():
            return True
        warn(
            "The model has too few sites to measure its errors, so the posterior's variance is a guess from "
            "the spread of the sites and the values. Add points, and it will be the model's own."
        )
        return False


def _vague(sites: Tensor, values: Tensor, groups: Tensor) -> Tensor:
    """Covariances (g, q, q) of a Gaussian kernel, given the sites. Where they show no scale, it is 1."""
    lengths, spread = (2 * part.std(0, correction=0) for part in (sites, values))
    points = torch.cat([sites.expand(len(groups), -1, -1), groups], 1) / lengths.where(lengths > 0, 1.0)
    prior = (-(points[:, :, None] - points[:, None]).square().sum(-1)).exp()
    # The last block of a Cholesky factor is the factor of the conditional covariance.
    factor = definite(prior)[1][:, len(sites) :, len(sites) :] * spread.where(spread > 0, 1.0)
    return product(factor, factor.mT)
