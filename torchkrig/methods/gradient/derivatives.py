"""The adaptive covariance and prior, extended to data with derivative observations.

The parameters gain the noise of the derivatives, and a rate along each axis of any active
subspace. The gradients also give better starts than values can. See docs/explanations/gradients.md.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchkrig.core.indexing import BatchIndex
from torchkrig.core.kernels import ActiveSubspace, WithDerivatives, WithTerms
from torchkrig.core.kernels.derivative import split_rows
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.linalg import matmul
from torchkrig.core.parameters import Layout, Parts
from torchkrig.methods.adaptive.prior import (
    AdaptiveCovariance,
    AdaptivePrior,
    ParameterPrior,
    Terms,
)
from torchkrig.methods.base import ScaledData
from torchkrig.methods.gradient.observations import MAX_AXES, DerivativeData

# The derivatives' noise has one component that is the same along all inputs, and one in
# proportion to each input's mean squared derivative.
_NOISE_COMPONENTS = 2
EXTRA_PARAMETERS = _NOISE_COMPONENTS + MAX_AXES  # beyond those of the adaptive covariance

_PRIORS = {
    "slope_noise": ParameterPrior(mean=-8.0, variance=20.0, start=-4.0, sparse_start=-7.0),
    "axis_rates": ParameterPrior(mean=-4.0, variance=16.0),
}
_MIN_NOISE_SCALE = 1e-6  # It leaves room for noise when all the gradients are 0.
_MIN_RELATIVE_RATE = 1e-4  # No input's rate starts lower, relative to the mean.
_RIDGE_SHARE = 0.3  # A ridge is tried if one direction has this share of the squared gradients.


@dataclass(frozen=True, kw_only=True)
class DerivativeCovariance(AdaptiveCovariance):
    """The adaptive covariance of functionals, with two more parts among its parameters.

    ``slope_noise`` has the log weight of each noise component, and ``axis_rates`` the log rates.

    Attributes:
        noise_components: Each component's variance along each input, ``B x 2 x d``.
        axes: The axes of the active subspace, ``B x MAX_AXES x d``.
    """

    noise_components: Tensor
    axes: Tensor

    def layout(self, noise: Layout) -> Layout:
        extra = Layout(slope_noise=_NOISE_COMPONENTS, axis_rates=MAX_AXES)
        return super().layout(extra + noise)

    def _weighted_noise_components(self, parts: Parts) -> Tensor:
        return parts["slope_noise"].exp().unsqueeze(-1) * self.noise_components

    def kernel(self, parts: Parts) -> WithDerivatives:
        adaptive = super().kernel(parts)
        assert isinstance(adaptive, WithTerms)
        stationary = ActiveSubspace.of(adaptive.kernel, self.axes, parts["axis_rates"].exp())
        noise = self._weighted_noise_components(parts).sum(dim=-2)
        return WithDerivatives(replace(adaptive, kernel=stationary), noise)

    def pullback(self, parts: Parts, rows: Parts) -> Parts:
        in_log_weights = self._weighted_noise_components(parts) @ rows["slope_noise"]
        return super().pullback(parts, rows | {"slope_noise": in_log_weights})


class DerivativePrior(AdaptivePrior):
    """The adaptive prior for one output's ``DerivativeData``."""

    def likelihood_of(
        self, data: ScaledData, terms: Terms, features: Tensor, norms: Tensor
    ) -> Likelihood:
        assert isinstance(data, DerivativeData) and data.gradients is not None
        self._gradients = data.flatten(data.gradients)
        self._axes = data.flatten(data.axes)

        x, v, c = split_rows(data.flatten(data.X))
        features = c.unsqueeze(-3) * features + terms.along(x, v)
        grams = matmul(features, features.mT)
        covariance = DerivativeCovariance(
            terms,
            grams,
            norms,
            noise_components=_noise_components(self._gradients),
            axes=self._axes,
        )
        # Only the values have a constant mean and a nugget, and c marks them.
        likelihood = data.likelihood(covariance, lambda rows: split_rows(rows).c, estimator="reml")
        return replace(likelihood, nugget_rows=c.squeeze(-1))

    def table(self, name: str) -> ArrayLike:
        if name in _PRIORS:
            return _PRIORS[name]
        return super().table(name)

    def start(self, groups: BatchIndex, sparse: np.ndarray) -> Tensor:
        """Return cold starts in which each rate follows the variance of its partial derivative."""
        deviations = self._gradients - self._gradients.nanmean(dim=-2, keepdim=True)
        variances = self.columns.mean(deviations.square().nanmean(dim=-2))
        relative = variances / variances.nanmean(dim=-1, keepdim=True)
        log_rates = relative.nan_to_num(nan=1).clamp_min(_MIN_RELATIVE_RATE).log()
        mean_log_rate = log_rates.mean(dim=-1, keepdim=True)

        phi = super().start(groups, sparse)
        phi[:, self.layout["rates"]] += log_rates - mean_log_rate
        phi[:, self.layout["common_rate"]] += mean_log_rate
        return phi

    def ridge_guess(self, groups: BatchIndex, relevance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Propose the first principal direction of the gradients as the ridge.

        Returns:
            The direction, ``B x d``, the points' standard deviation along it, ``B x 1``, and
            whether it is worth a try, ``B x 1``. It is not if there is an active subspace.
        """
        gradients = self._gradients.nan_to_num(nan=0)
        _, singular_values, directions = torch.linalg.svd(gradients, full_matrices=False)
        direction = directions[:, 0]
        # The sign of a singular vector would otherwise depend on the device.
        direction = direction * direction.sum(dim=-1, keepdim=True).sign()

        projections = split_rows(self.likelihood.X).x @ direction.unsqueeze(-1)
        deviation = projections.std(dim=-2, correction=0)
        squares = singular_values.square()
        dominant = squares[:, :1] > _RIDGE_SHARE * squares.sum(dim=-1, keepdim=True)
        return direction, deviation, dominant & ~self._axes.any()


def _noise_components(gradients: Tensor) -> Tensor:
    """Return the two components of the noise, ``B x 2 x d``, from gradients ``B x n x d``."""
    by_input = gradients.square().nanmean(dim=-2)
    common = by_input.nanmean(dim=-1, keepdim=True).clamp_min(_MIN_NOISE_SCALE)
    return torch.stack([common.expand_as(by_input), by_input.nan_to_num(nan=0)], dim=-2)
