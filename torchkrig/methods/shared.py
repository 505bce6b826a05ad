"""Estimating one covariance for all the outputs. See docs/guides/many-outputs.md.

A method runs as if there were one output, a blend of them all, but the likelihood that it gets
pools every output. The result is an ordinary fit whose outputs differ only in their ``σ²``.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.kernels import Kernel
from torchkrig.core.parameters import Covariance
from torchkrig.core.rescaled import rescaled
from torchkrig.core.rules import Mixture
from torchkrig.core.shared import SharedBatch, SharedLikelihood, SharedMixture, shared_noise
from torchkrig.core.trends import Basis, constant
from torchkrig.methods.adaptive.calibration import error_scale
from torchkrig.methods.adaptive.method import AdaptiveFit, AdaptiveMethod
from torchkrig.methods.base import Estimate, F, Fit, Method, ScaledData, Start
from torchkrig.methods.estimation import LikelihoodFit
from torchkrig.methods.kriging import KrigingMethod

_MAX_OUTPUTS = 256  # in the likelihood. A sample of so many speaks for any number.


@dataclass(frozen=True)
class BlendedData(ScaledData):
    """Data of one output, ``y``, whose likelihood pools the several that it blends.

    Attributes:
        outputs: Those outputs, ``batch x 1 x 1 x m x n``.
        count: How many independent outputs they are worth, ``batch x 1 x 1 x 1``.
    """

    outputs: Tensor = field(kw_only=True)
    count: Tensor = field(kw_only=True)

    @classmethod
    def of(cls, data: ScaledData) -> Self:
        """Blend the outputs of ``data`` into the sum of their principal components."""
        outputs = _sample_of_outputs(data)
        _, sizes, components = torch.linalg.svd(outputs, full_matrices=False)
        # The sign of a component is arbitrary, and must not depend on the order of the data.
        is_skewed_left = components.pow(3).sum(dim=-1) < 0
        coefficients = torch.where(is_skewed_left, -sizes, sizes) / outputs.shape[-2] ** 0.5
        blend = (coefficients.unsqueeze(-1) * components).sum(dim=-2)

        # Neighbouring values of a curve repeat one another, and must not count as new evidence.
        shares = torch.nn.functional.normalize(sizes.square(), p=1, dim=-1)
        count = 1 / shares.square().sum(dim=-1, keepdim=True).clamp_min(1 / shares.shape[-1])
        of_blend = replace(data, y=blend, noise=None, gradients=None)
        return cls(**vars(of_blend), outputs=outputs, count=count)

    def rows(self, index: np.ndarray) -> Self:
        """Return the rows at the positions in ``index``."""
        outputs = self.outputs.index_select(-1, self.tensor(index))
        return replace(super().rows(index), outputs=outputs)

    def likelihood(
        self, covariance: Covariance, basis: Basis = constant, estimator: str = "ml"
    ) -> SharedLikelihood:
        """Build the likelihood of all the outputs, with a group for each entry of the batch."""
        of_blend = super().likelihood(covariance, basis, estimator)
        outputs = self.flatten(self.outputs)
        return SharedLikelihood(**vars(of_blend), outputs=outputs, count=self.flatten(self.count))


def _sample_of_outputs(data: ScaledData) -> Tensor:
    """Return all the outputs or a sample of those that vary, ``batch x 1 x 1 x outputs x n``."""
    outputs = data.y.transpose(-3, -2).unsqueeze(-3)
    m = outputs.shape[-2]
    if m <= _MAX_OUTPUTS:
        return outputs
    shuffled = outputs.index_select(-2, data.tensor(np.random.default_rng(0).permutation(m)))
    is_constant = shuffled.amin(dim=-1, keepdim=True) == shuffled.amax(dim=-1, keepdim=True)
    order = is_constant.to(outputs.dtype).argsort(dim=-2, stable=True)
    return shuffled.take_along_dim(order[..., :_MAX_OUTPUTS, :], dim=-2)


def _of_first_output(fit: F) -> F:
    """Return the fit with one output, which for a shared fit has the covariance of them all."""
    output_dim = fit.weights.dim() - 2
    return fit.map(lambda tensor: tensor.narrow(output_dim, 0, 1))


def _for_each_output(fit: F, shape: torch.Size) -> F:
    """Repeat the fit of one output for ``batch x m`` of them, without copying it."""
    return fit.map(lambda tensor: tensor.expand(*shape, *tensor.shape[len(shape) :]))


def is_shared(fit: Fit) -> bool:
    """Tell whether the outputs of a fit have the same kernels and nuggets."""
    first = _for_each_output(_of_first_output(fit), fit.weights.shape[:-1])
    return torch.equal(fit.rates, first.rates) and torch.equal(fit.nugget, first.nugget)


class Sharing(Method[F]):
    """Makes a method's outputs share a covariance, when it is listed before that method's class.

    The method must estimate through ``ScaledData.likelihood``, and mix its sub-models.
    """

    def estimate(self, data: ScaledData, start: Start[F] | None, seed: int) -> Estimate[F]:
        """Fit the blend of the outputs, and give each output its variances."""
        if data.noise is not None:
            raise ValueError(
                "A model with shared=True cannot be fitted to rows whose noise was given. Use "
                "refit(X, Y), without the noise."
            )
        estimate_one = super().estimate  # type: ignore[safe-super]
        if data.shape[-1] == 1:
            return estimate_one(data, start, seed)
        if start is not None:
            start = start._replace(fit=_of_first_output(start.fit))
        blended = BlendedData.of(data)
        fit, rule = estimate_one(blended, start, seed)
        if rule is None:
            rule = self.condition(blended, fit)

        # Each method has its way to estimate σ² from yᵀPy. What it did for the blend serves all.
        n = data.y.shape[-1]
        batch = replace(rule.batch, y=data.y)
        variance = fit.variance * batch.variance_estimate(n) / rule.batch.variance_estimate(n)
        fit = replace(_for_each_output(fit, data.shape), variance=variance)
        return Estimate(fit, replace(rule, batch=batch, weights=fit.weights, variance=variance))

    def kernel(self, fit: F) -> Kernel:
        """Return the covariance of the sub-models, with a size of 1 for the outputs."""
        return super().kernel(_of_first_output(fit))

    def condition(self, data: ScaledData, fit: F) -> Mixture:
        """Factorise each sub-model once, for all the outputs."""
        nugget = _of_first_output(fit).nugget
        noise = shared_noise(data.noise, nugget, data.y.shape[-1])
        basis, prior = self.basis(fit)
        batch = SharedBatch.condition(self.kernel(fit), basis, data.X, data.y, noise, prior)
        return SharedMixture(batch, fit.weights, fit.variance, nugget)

    def with_dependants(self, outputs: Tensor) -> Tensor:
        """Mark every output of a batch entry in which the mask ``batch x m`` marks any."""
        return outputs.any(dim=-1, keepdim=True).expand_as(outputs)


class SharedAdaptiveMethod(Sharing[AdaptiveFit], AdaptiveMethod):
    """The adaptive combination, with one set of sub-models for all the outputs."""

    def condition(self, data: ScaledData, fit: AdaptiveFit) -> Mixture:
        """Factorise the sub-models once, and scale their errors as ``AdaptiveMethod`` does."""
        return rescaled(super().condition(data, fit), error_scale(_of_first_output(fit)))


class SharedKrigingMethod(Sharing[LikelihoodFit], KrigingMethod):
    """Ordinary or universal Kriging, with one set of lengthscales for all the outputs."""
