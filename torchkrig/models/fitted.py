"""A fitted model as a value: data, units, a method and its fit. It predicts in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic

import torch
from botorch.exceptions import BotorchTensorDimensionError
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from torchkrig.core.marginals import Linearised
from torchkrig.core.rules import Mixture
from torchkrig.core.threads import threads_for
from torchkrig.data.observations import Observations, TrainingData
from torchkrig.data.units import Units
from torchkrig.methods.base import Estimate, F, Method, ScaledData, Start
from torchkrig.methods.roughness import with_noise_if_rough
from torchkrig.models.interop.posterior import LAZY_FROM, gaussian, jointly, pointwise

_VARIANCE_FLOOR = 1.001e-10  # of the outputs' variance; GPyTorch warns below 1e-10


@dataclass(frozen=True)
class Fitted(Generic[F]):
    """The ``rule`` is rebuilt from the rest on first use, unless it comes ``factorised``."""

    data: TrainingData
    units: Units
    method: Method[F]
    fit: F
    factorised: Mixture | None = None

    @classmethod
    def estimate(
        cls,
        data: TrainingData,
        units: Units,
        method: Method[F],
        infer_noise: bool,
        earlier: "Fitted[F] | None",
        seed: int,
    ) -> "Fitted[F]":
        """Run the method, from an ``earlier`` fit if that has the same inputs and outputs."""
        scaled = units.scaled(data.real, data.gradients)
        if (noise := scaled.noise) is not None:  # Appended rows without one take the mean variance.
            noise = noise.where(~noise.isnan(), noise.nanmean(-1, True))
        scaled = replace(scaled, noise=noise, infer_noise=infer_noise and noise is None)
        start = None if earlier is None else earlier._as_start(units, scaled)
        fit, rule = method.estimate(scaled, start, seed)
        if noise is None and not infer_noise:
            fit, rule = with_noise_if_rough(method, scaled, Estimate(fit, rule), seed)
        if noise is not None:
            fit = replace(fit, nugget=noise.mean(-1) / fit.variance)
            rule = rule and replace(rule, nugget=fit.nugget)
        return cls(data, units, method, fit, rule)

    def _as_start(self, units: Units, data: ScaledData) -> Start[F] | None:
        old, new = self.units.scaling, units.scaling
        before, gain = self.units.gain.to(data.X.device), units.gain
        if old.y_mean.shape != new.y_mean.shape or before.shape != gain.shape:
            return None
        whole = len(old.columns) == old.centre.shape[-1] == new.centre.shape[-1]
        if old.layout.sizes != new.layout.sizes:
            return None
        if not whole and old.order.tolist() != new.order.tolist():
            return None
        stretch = (before / gain).nan_to_num(1, 1)
        return Start(self.fit.like(data.X), stretch.where(stretch > 0, 1.0).to(data.X))

    @cached_property
    def rule(self) -> Mixture:
        """The factorised sub-models, put together."""
        if self.factorised is not None:
            return self.factorised
        with torch.inference_mode(False), torch.no_grad(), threads_for(self.data.work):
            first = self.units.scaled(self.data.real, self.data.gradients)
            rule = self.method.condition(first, self.fit.like(first.X))
            for block in map(self.units.scaled, self.data.blocks[1:]):
                rule = rule.append(block.X, block.y, block.noise)
        return rule

    def rule_with(self, new: Observations, data: TrainingData) -> Mixture:
        """The rule for ``data``, which is this model's and then ``new``, in O(pn²)."""
        block = self.units.scaled(new)
        rule = self.rule.append(block.X, block.y, block.noise)
        if len(data.blocks) > 1:
            return rule
        return self.method.revise(
            rule, lambda: self.units.scaled(data.real), self.fit.like(block.X)
        )

    @property
    def noise(self) -> Tensor:
        """The variance of a new observation's error, ``batch x m x 1``."""
        return self.rule.noise * self.units.scaling.y_scale.mT.square()

    @property
    def lengthscales(self) -> Tensor:
        """Of the core's inputs in its units, ``batch x m x p x kept``."""
        return self.units.lengthscales(self.method.kernel(self.fit))

    def queries(self, X: Tensor) -> Tensor:
        """The user's ``... x N x d`` points as the rule takes them."""
        d = self.data.real.X.shape[-1]
        if X.dim() > 1 and (X.shape[-1] == d or self.units.input_transform is not None):
            try:  # A transform such as AppendFeatures takes other points here than in training.
                return self.units.queries(X)
            except (ValueError, RuntimeError, IndexError, BotorchTensorDimensionError):
                if X.shape[-1] == d:
                    raise
        raise ValueError(f"X has shape {tuple(X.shape)}. Give points as rows of {d} inputs.")

    def latent(
        self, X: Tensor, outputs: list[int] | None, noise: bool | Tensor
    ) -> MultivariateNormal:
        """The joint law at ``X``, before any ``outcome_transform`` is undone."""
        rule, x, scaling = self.rule, self.queries(X), self.units.scaling
        q, covariance = x.shape[-2], None
        if 1 < q < LAZY_FROM:
            mean, covariance = jointly(rule, x)
            variance = covariance.diagonal(dim1=-2, dim2=-1)
        else:
            mean, variance = pointwise(rule.marginals, rule, x)
        variance = variance.clamp_min(_VARIANCE_FLOOR)
        if isinstance(noise, Tensor):
            variance = variance + (noise / scaling.y_scale.square()).mT
        elif noise:
            variance = variance + rule.noise_at(x)
        if variance.shape != mean.shape:  # Fantasies share their variance.
            variance = variance.expand_as(mean)
        mean, variance = scaling.outputs(mean, variance)
        dtype = X.dtype if X.is_floating_point() else torch.float64

        def chosen(values: Tensor, dim: int) -> Tensor:
            if outputs is not None:
                values = values.index_select(dim, torch.tensor(outputs, device=values.device))
            return values.to(dtype)

        def build() -> Tensor:
            if q == 1:
                return chosen(variance.unsqueeze(-1), -3)
            full = jointly(rule, x)[1] if covariance is None else covariance
            full = (full * scaling.y_scale.mT.square().unsqueeze(-1)).expand(*variance.shape, q)
            return chosen(full.contiguous().diagonal_scatter(variance, 0, -2, -1), -3)

        return gaussian(chosen(mean, -2), chosen(variance, -2), build)

    def in_user_units(self, mean: Tensor, variance: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
        """The core's ``... x m x N`` moments at ``X`` as the user's ``... x N x m``."""
        mean, variance = (t.mT for t in self.units.scaling.outputs(mean, variance))
        if (transform := self.units.outcome_transform) is None:
            return mean, variance
        if transform._is_linear:
            return transform.untransform(mean, variance, X=X)
        latent = gaussian(mean.mT, variance.mT.contiguous(), variance.mT.diag_embed)
        posterior = transform.untransform_posterior(GPyTorchPosterior(latent), X=X)
        return posterior.mean, posterior.variance

    def marginals(self, X: Tensor, noise: bool) -> tuple[Tensor, Tensor]:
        """The mean and variance at each point, ``... x N x m``."""
        rule, x = self.rule, self.queries(X)
        mean, variance = pointwise(rule.marginals, rule, x)
        return self.in_user_units(mean, variance + rule.noise_at(x) if noise else variance, X)

    @property
    def linearised(self) -> Callable[[Tensor], Linearised] | None:
        """``marginals`` at ``N x d`` with their gradient written out, for a plain model."""
        units, scaling = self.units, self.units.scaling
        plain = units.input_transform is None and units.outcome_transform is None
        if not plain or self.data.batch_shape or (inner := self.rule.linearised) is None:
            return None
        scale, numeric = scaling.y_scale, len(scaling.columns)
        square = scale * scale

        def moments(X: Tensor) -> Linearised:
            mean, variance, pull_scaled = inner(scaling.inputs(X, units.dtype))

            def pullback(by_mean: Tensor, by_variance: Tensor) -> Tensor:
                slopes = ((by_mean * scale).mT, (by_variance * square).mT)
                gradient = pull_scaled(*(slope.to(units.dtype) for slope in slopes))
                gradient = gradient.view(len(X), -1)
                if numeric == X.shape[-1]:
                    return gradient * scaling.gain
                return scaling.all_inputs(gradient[:, :numeric] * scaling.gain, 0)

            return Linearised(
                scaling.y_mean.addcmul(scale, mean.mT), square * variance.mT, pullback
            )

        return moments

    def components(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of each Gaussian that is mixed, ``... x N x m x p``."""
        if not getattr(self.units.outcome_transform, "_is_linear", True):
            raise ValueError("Under this outcome_transform the components are not Gaussian.")
        moments = pointwise(self.rule.components, self.rule, self.queries(X))
        means, variances = (t.expand_as(moments[0]).movedim(-2, 0) for t in moments)
        means, variances = self.in_user_units(means, variances, X)
        return means.movedim(0, -1), variances.movedim(0, -1)

    @property
    def output_scale(self) -> Tensor:
        """The deviation of the outputs in the user's units, ``batch x m``."""
        unit = torch.ones_like(self.units.scaling.y_scale.mT)
        return self.in_user_units(unit, unit, self.data.real.X)[1].sqrt().squeeze(-2)
