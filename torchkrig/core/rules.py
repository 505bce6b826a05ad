"""Rules that put ``p`` sub-models together into one predictor.

A rule is a ``Batch`` with weights, and is what a fitted model predicts with. Its *components* are
the Gaussian processes of which its posterior is a mixture: every sub-model for a ``Mixture``, and
a single one for a ``Combination``.

The sub-models are the last batch dimension. Points come as ``... x 1 x q x d``, and what has been
combined lacks that dimension.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchkrig.core import smooth
from torchkrig.core.batch import Batch, Query
from torchkrig.core.kernels import Summed
from torchkrig.core.kernels.base import Path
from torchkrig.core.linalg import nugget_floor
from torchkrig.core.marginals import Linearised, Marginals, differentiable


def relative_noise(known: Tensor | None, variance: Tensor, nugget: Tensor, n: int) -> Tensor:
    """Express the error variances of observations in units of each sub-model's ``σ²``.

    Args:
        known: Absolute error variances, ``... x 1 x n``, with NaN where one is unknown. None
            means that all are unknown.
        variance: The process variance ``σ²``, ``... x p``.
        nugget: The relative error variance to use where none is known, ``... x p``.
        n: The number of observations.

    Returns:
        The relative error variances, ``... x p x n``.
    """
    nuggets = nugget.unsqueeze(-1).expand(*nugget.shape, n)
    if known is None:
        return nuggets
    relative = known / variance.unsqueeze(-1) + nugget_floor(nuggets)
    return torch.where(known.isnan(), nuggets, relative)


def _mixture_moments(weights: Tensor, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """Reduce moments ``... x p x q`` to a mixture's (Ginsbourger 2008, equations 14 and 15)."""
    if means.shape[-2] == 1:
        mean = means.squeeze(-2)
        return mean, variances.squeeze(-2).expand_as(mean)
    mean = (weights * means).sum(dim=-2)
    deviations = means - mean.unsqueeze(-2)
    second_moments = variances.addcmul(deviations, deviations)
    return mean, (weights * second_moments).sum(dim=-2)


@dataclass(frozen=True)
class Mixture:
    """Sub-model ``i`` is the truth with probability ``weights_i``. Plain Kriging is ``p = 1``.

    Attributes:
        batch: The sub-models.
        weights: The weight of each, ``... x p``.
        variance: The process variance ``σ²`` of each, ``... x p``.
        nugget: The error variance of a new observation in units of ``σ²``, ``... x p``.
    """

    batch: Batch
    weights: Tensor
    variance: Tensor
    nugget: Tensor

    @property
    def errors(self) -> Batch:
        """The Kriging models that give the components' covariances: here, the sub-models."""
        return self.batch

    @property
    def probabilities(self) -> Tensor:
        """The probability of each component, ``... x p``."""
        return self.weights

    @property
    def noise(self) -> Tensor:
        """The error variance of a new observation, ``... x 1``."""
        return (self.probabilities * self.variance * self.nugget).sum(dim=-1, keepdim=True)

    def noise_at(self, x: Tensor) -> Tensor:
        """Return the error variance of new observations at ``x``. It broadcasts to ``... x q``."""
        return self.noise

    @property
    def points(self) -> Tensor:
        """The training points, ``... x 1 x n x d``, in the form that predictions take."""
        return self.errors.site.x

    def pick(self, uniform: Tensor) -> Tensor:
        """Draw components by their probabilities.

        Args:
            uniform: Draws from [0, 1), ``... x 1``.

        Returns:
            The index of the component that each draw selects, ``... x 1``.
        """
        thresholds = self.probabilities.cumsum(dim=-1)[..., :-1]
        return (thresholds < uniform).sum(dim=-1, keepdim=True)

    def prior_path(self, samples: torch.Size) -> Path:
        """Draw ``samples`` functions from each component's prior, in units of its ``σ``."""
        return self.errors.kernel.prior_path(samples)

    def with_errors(self, x: Tensor, means: Tensor, errors: Tensor) -> Tensor:
        """Turn drawn errors of the components' ``means`` at ``x`` into values, ``... x p x q``."""
        return means + errors

    def means(self, x: Tensor) -> tuple[Tensor, Query]:
        """Predict each component's mean.

        Args:
            x: The points, ``... x 1 x q x d``.

        Returns:
            The means, ``... x p x q``, and the points as a query that ``errors`` takes.
        """
        query = self.batch.query(x)
        return self.batch.mean(query), query

    @cached_property
    def _with_gradient(self) -> Marginals | None:
        """The sub-models with their gradient written out, if that is possible."""
        with torch.inference_mode(False):  # It is cached, and may meet autograd later.
            return Marginals(self.batch) if Marginals.suits(self.batch) else None

    def _with_gradient_at(self, x: Tensor) -> Marginals | None:
        """Return ``_with_gradient`` if a gradient is wanted at ``x``, and it takes that shape."""
        if not (x.requires_grad and torch.is_grad_enabled()) or smooth.is_transformed(x):
            return None
        submodels = self._with_gradient
        if submodels is None or x.shape[:-2] != submodels.designs or x.numel() == 0:
            return None
        return submodels

    @cached_property
    def linearised(self) -> Callable[[Tensor], Linearised] | None:
        """A function like ``marginals`` that gives a pullback too, or None if there is none.

        Its points must have the batch shape of the training points.
        """
        submodels = self._with_gradient
        if submodels is None:
            return None
        with torch.inference_mode(False):  # They are cached, and may meet autograd later.
            weights = self.weights.unsqueeze(-1)
            process_variance = self.variance.unsqueeze(-1)
            weighted_variance = weights * process_variance

        def moments(x: Tensor) -> Linearised:
            means, variances, submodel_pullback = submodels(x)
            mean, variance = _mixture_moments(weights, means, process_variance * variances)

            def pullback(grad_mean: Tensor, grad_variance: Tensor) -> Tensor:
                grad_means = grad_mean.unsqueeze(-2)
                grad_variance = grad_variance.unsqueeze(-2)
                if means.shape[-2] > 1:  # The means enter the variance through their spread.
                    deviations = means - mean.unsqueeze(-2)
                    grad_means = grad_means.addcmul(grad_variance, deviations, value=2)
                    grad_means.mul_(weights)
                return submodel_pullback(grad_means, weighted_variance * grad_variance)

            return Linearised(mean, variance, pullback)

        return moments

    def components(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Predict with each component.

        Args:
            x: The points, ``... x 1 x q x d``.

        Returns:
            The means and the variances, each ``... x p x q``.
        """
        submodels = self._with_gradient_at(x)
        if submodels is not None:
            means, variances = differentiable(submodels, self._submodel_moments, x)
        else:
            means, variances = self._submodel_moments(x)
        return means, self.variance.unsqueeze(-1) * variances

    def _submodel_moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sub-models' means, and variances in units of ``σ²``, through autograd."""
        means, query = self.means(x)
        return means, self.batch.variance(query)

    def _mixed_moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return what ``linearised`` does, through autograd."""
        means, variances = self._submodel_moments(x)
        return self.mixed(means, self.variance.unsqueeze(-1) * variances)

    def mixed(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """Reduce the components' moments, ``... x p x q``, to the mixture's, ``... x q``."""
        return _mixture_moments(self.probabilities.unsqueeze(-1), means, variances)

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Predict at each point separately.

        Args:
            x: The points, ``... x 1 x q x d``.

        Returns:
            The mean and the variance, each ``... x q``.
        """
        if self._with_gradient_at(x) is not None and self.linearised is not None:
            return differentiable(self.linearised, self._mixed_moments, x)
        means, variances = self.components(x)
        return self.mixed(means, variances)

    def joint(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Predict at the points jointly.

        Args:
            x: The points, ``... x 1 x q x d``.

        Returns:
            The mean, ``... x q``, and the covariance, ``... x q x q``.
        """
        means, query = self.means(x)
        weights = self.probabilities.unsqueeze(-1)
        mean = (weights * means).sum(dim=-2, keepdim=True)
        within = self.errors.covariance(query, self.probabilities * self.variance)
        deviations = means - mean
        between = (weights * deviations).mT @ deviations
        return mean.squeeze(-2), within + between

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return the mean and variance of each observation given the others, ``... x n``."""
        residuals, variances = self.batch.leave_one_out()
        means = self.batch.y - residuals
        return self.mixed(means, self.variance.unsqueeze(-1) * variances)

    def append(self, X: Tensor, y: Tensor, known: Tensor | None) -> Self:
        """Condition on more observations, with the same hyperparameters and weights.

        Args:
            X: The new points, ``... x 1 x q x d``.
            y: Their values, ``... x 1 x q``.
            known: Their error variances, as ``relative_noise`` takes them.

        Returns:
            A new rule. This one is unchanged.
        """
        noise = relative_noise(known, self.variance, self.nugget, X.shape[-2])
        return replace(self, batch=self.batch.append(X, y, noise))


@dataclass(frozen=True)
class Combination(Mixture):
    """One Gaussian: the mean is ``Σ w_i M_i`` and the variance is that of Kriging with ``k_tot``.

    These are Appriou 2024, equations 11 and 29. There is one component, so ``variance`` and
    ``nugget`` are ``... x 1``.

    Attributes:
        total: Simple Kriging with ``k_tot``, which is a ``Summed`` kernel.
    """

    total: Batch

    @property
    def errors(self) -> Batch:
        """The Kriging model that gives the one component's covariance."""
        return self.total

    @property
    def probabilities(self) -> Tensor:
        """The probability of the one component, ``... x 1``."""
        return self.variance.new_ones(self.variance.shape)

    @cached_property
    def _with_gradient(self) -> None:
        """A combination is differentiated by autograd."""
        return None

    @property
    def _total_kernel(self) -> Summed:
        assert isinstance(self.total.kernel, Summed)
        return self.total.kernel

    def _weighted_sum(self, values: Tensor) -> Tensor:
        """Reduce the sub-models' ``... x p x q`` to ``... x 1 x q``."""
        return (self.weights.unsqueeze(-1) * values).sum(dim=-2, keepdim=True)

    def means(self, x: Tensor) -> tuple[Tensor, Query]:
        """Return the combined mean, ``... x 1 x q``, and ``x`` as a query that ``total`` takes."""
        means, query = super().means(x)
        total_cross = self._total_kernel.reduce(query.cross)
        total_query = Query(query.site, total_cross, self.total.basis(x))
        return self._weighted_sum(means), total_query

    def components(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the one component's mean and variance, each ``... x 1 x q``."""
        means, query = self.means(x)
        return means, self.variance.unsqueeze(-1) * self.total.variance(query)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return each observation's moments given the others, ``... x n``, at a fixed trend."""
        residuals, _ = self.batch.leave_one_out(fixed_trend=True)
        _, variances = self.total.leave_one_out(fixed_trend=True)
        means = self.batch.y - self._weighted_sum(residuals)
        return self.mixed(means, self.variance.unsqueeze(-1) * variances)

    def append(self, X: Tensor, y: Tensor, known: Tensor | None) -> Self:
        """Condition the sub-models and ``total`` on more observations, as a ``Mixture`` does."""
        noise = relative_noise(known, self.variance, self.nugget, X.shape[-2])
        # A sub-model has a prior variance of 1, and gets the same ratio of noise to signal.
        total_variance = self._total_kernel.weights.sum(dim=-1)[..., None, None]
        return replace(
            self,
            batch=self.batch.append(X, y, noise / total_variance),
            total=self.total.append(X, y, noise),
        )
