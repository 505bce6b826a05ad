"""Rules that put ``p`` sub-models together into one predictor.

The sub-models are the last batch dimension. Points come as ``... x 1 x q x d``, and results no
longer have that dimension.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchkrig.core.batch import Batch, Query
from torchkrig.core.kernels import Summed
from torchkrig.core.linalg import nugget_floor
from torchkrig.core.marginals import Linearised, Marginals, differentiable


def relative_noise(known: Tensor | None, variance: Tensor, nugget: Tensor, n: int) -> Tensor:
    """The error variance of ``n`` observations in units of ``σ²``, ``... x p x n``.

    ``known`` (``... x 1 x n``) is absolute, and NaN where the ``nugget`` (``... x p``) applies.
    """
    own = nugget.unsqueeze(-1).expand(*nugget.shape, n)
    if known is None:
        return own
    return own.where(known.isnan(), known / variance.unsqueeze(-1) + nugget_floor(own))


def _mixed(weights: Tensor, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """The moments of a mixture of ``... x p x q`` (Ginsbourger 2008, equations 14 and 15)."""
    if means.shape[-2] == 1:
        return (mean := means.squeeze(-2)), variances.squeeze(-2).expand_as(mean)
    mean = (weights * means).sum(-2)
    spread = means - mean.unsqueeze(-2)
    return mean, (weights * variances.addcmul(spread, spread)).sum(-2)


@dataclass(frozen=True)
class Mixture:
    """Sub-model ``i`` is the truth with probability ``weights_i``. Plain Kriging is ``p = 1``.

    ``weights``, the process ``variance`` and the ``nugget`` of a new observation are ``... x p``.
    """

    batch: Batch
    weights: Tensor
    variance: Tensor
    nugget: Tensor

    @property
    def errors(self) -> Batch:
        """The Kriging models whose errors are those of the components."""
        return self.batch

    @property
    def probabilities(self) -> Tensor:
        """The weight of each Gaussian component, ``... x p``."""
        return self.weights

    @property
    def noise(self) -> Tensor:
        """The error variance of a new observation, ``... x 1``."""
        return (self.probabilities * self.variance * self.nugget).sum(-1, keepdim=True)

    def noise_at(self, x: Tensor) -> Tensor:
        """Likewise at those points. It broadcasts to ``... x q``."""
        return self.noise

    @property
    def points(self) -> Tensor:
        """Where the truth is of interest: at the training points, ``... x 1 x n x d``."""
        return self.errors.site.x

    def pick(self, uniform: Tensor) -> Tensor:
        """The component that each of ``... x 1`` uniform draws selects, ``... x 1``."""
        return (self.probabilities.cumsum(-1)[..., :-1] < uniform).sum(-1, keepdim=True)

    def means(self, x: Tensor) -> tuple[Tensor, Query]:
        """Each component's mean, ``... x p x q``, and the query for ``errors``."""
        query = self.batch.query(x)
        return self.batch.mean(query), query

    @cached_property
    def _with_gradient(self) -> Marginals | None:
        with torch.inference_mode(False):  # It is cached, and may meet autograd later.
            return Marginals(self.batch) if Marginals.suits(self.batch) else None

    def _quick(self, x: Tensor) -> Marginals | None:
        """The written-out gradient, if one is wanted at ``x`` and there is one."""
        quick = self._with_gradient if x.requires_grad and torch.is_grad_enabled() else None
        return quick if quick and x.shape[:-2] == quick.designs and x.numel() else None

    @cached_property
    def linearised(self) -> Callable[[Tensor], Linearised] | None:
        """``marginals`` with their gradient written out, at one set of points for each design."""
        if (quick := self._with_gradient) is None:
            return None
        with torch.inference_mode(False):
            weights, scale = self.weights.unsqueeze(-1), self.variance.unsqueeze(-1)
            scaled_weights = weights * scale

        def moments(x: Tensor) -> Linearised:
            means, variances, inner = quick(x)
            mean, variance = _mixed(weights, means, scale * variances)

            def pullback(by_mean: Tensor, by_variance: Tensor) -> Tensor:
                by_means, by_variance = by_mean.unsqueeze(-2), by_variance.unsqueeze(-2)
                if means.shape[-2] > 1:
                    spread = means - mean.unsqueeze(-2)
                    by_means = by_means.addcmul(by_variance, spread, value=2).mul_(weights)
                return inner(by_means, scaled_weights * by_variance)

            return Linearised(mean, variance, pullback)

        return moments

    def components(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Each component's mean and variance, ``... x p x q``."""
        if quick := self._quick(x):
            means, variances = differentiable(quick, x)
        else:
            means, query = self.means(x)
            variances = self.batch.variance(query)
        return means, self.variance.unsqueeze(-1) * variances

    def mixed(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """The moments, ``... x q``, from those of the components."""
        return _mixed(self.probabilities.unsqueeze(-1), means, variances)

    def marginals(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance, ``... x q``."""
        if self._quick(x) and self.linearised:
            return differentiable(self.linearised, x)
        return self.mixed(*self.components(x))

    def joint(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean, ``... x q``, and covariance, ``... x q x q``."""
        means, query = self.means(x)
        weights = self.probabilities.unsqueeze(-1)
        mean = (weights * means).sum(-2, keepdim=True)
        within = self.errors.covariance(query, self.probabilities * self.variance)
        spread = means - mean
        return mean.squeeze(-2), within + (weights * spread).mT @ spread

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """The mean and variance of each observation given the others, ``... x n``."""
        residuals, variances = self.batch.leave_one_out()
        return self.mixed(self.batch.y - residuals, self.variance.unsqueeze(-1) * variances)

    def append(self, X: Tensor, y: Tensor, known: Tensor | None) -> Self:
        """Condition on more points, with the same hyperparameters."""
        noise = relative_noise(known, self.variance, self.nugget, X.shape[-2])
        return replace(self, batch=self.batch.append(X, y, noise))


@dataclass(frozen=True)
class Combination(Mixture):
    """One Gaussian: the mean is ``Σ w_i M_i`` and the variance is that of Kriging with ``k_tot``.

    Appriou 2024, equations 11 and 29. ``variance`` and ``nugget`` are ``... x 1``, and ``total``
    is simple Kriging with the ``Summed`` kernel.
    """

    total: Batch

    @property
    def errors(self) -> Batch:
        return self.total

    @property
    def probabilities(self) -> Tensor:
        return self.variance.new_ones(self.variance.shape)

    @cached_property
    def _with_gradient(self) -> None:
        return None

    @property
    def _summed(self) -> Summed:
        assert isinstance(self.total.kernel, Summed)
        return self.total.kernel

    def _combine(self, values: Tensor) -> Tensor:
        return (self.weights.unsqueeze(-1) * values).sum(-2, keepdim=True)

    def means(self, x: Tensor) -> tuple[Tensor, Query]:
        means, query = super().means(x)
        total = Query(query.site, self._summed.reduce(query.cross), self.total.basis(x))
        return self._combine(means), total

    def components(self, x: Tensor) -> tuple[Tensor, Tensor]:
        means, query = self.means(x)
        return means, self.variance.unsqueeze(-1) * self.total.variance(query)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        residuals, _ = self.batch.leave_one_out(fixed_trend=True)
        variances = self.variance.unsqueeze(-1) * self.total.leave_one_out(fixed_trend=True)[1]
        return self.mixed(self.batch.y - self._combine(residuals), variances)

    def append(self, X: Tensor, y: Tensor, known: Tensor | None) -> Self:
        noise = relative_noise(known, self.variance, self.nugget, X.shape[-2])
        prior_variance = self._summed.weights.sum(-1)[..., None, None]
        return replace(
            self,
            batch=self.batch.append(X, y, noise / prior_variance),
            total=self.total.append(X, y, noise),
        )
