"""A fitted model as an immutable value: data, units, a method and its fit.

Every public model holds one ``Fitted``, which does its predicting. Points come in and moments go
out in the user's units; the rule in between works in the core's.
"""

import copy
from collections.abc import Callable
from contextlib import suppress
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
from torchkrig.core.smooth import as_constants, is_transformed
from torchkrig.core.threads import threads_for
from torchkrig.data.observations import Observations, TrainingData, inside_a_search
from torchkrig.data.units import Units
from torchkrig.methods.base import Estimate, F, Method, ScaledData, Start
from torchkrig.methods.roughness import steadied, with_noise_if_rough
from torchkrig.models.interop.posterior import gaussian, is_large, jointly, pointwise

_VARIANCE_FLOOR = 1.001e-10  # of the outputs' variance; GPyTorch warns below 1e-10


def select_outputs(values: Tensor, outputs: list[int] | None, dim: int) -> Tensor:
    """Return the entries of ``values`` at the indices ``outputs`` of ``dim``. None keeps all."""
    if outputs is None:
        return values
    return values.index_select(dim, torch.tensor(outputs, device=values.device))


@dataclass(frozen=True)
class Fitted(Generic[F]):
    """All that a model needs to predict.

    Attributes:
        data: The observations and any fantasies.
        units: The map to the core's units, and back.
        method: How the sub-models are estimated and put together.
        fit: Their hyperparameters.
        factorised: The ``rule``, if it is at hand. Otherwise it is built on first use.
    """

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
        """Run a method on the data.

        Args:
            data: The observations, without fantasies.
            units: The map to the core's units.
            method: The estimation to run.
            infer_noise: Whether to estimate a nugget, if the data has no known noise.
            earlier: A model to start from. It is ignored unless it has the same inputs and outputs.
            seed: The seed of the method's random draws.

        Returns:
            The fitted model.
        """
        scaled = units.scaled(data.real, data.gradients)
        noise = scaled.noise
        if noise is not None:
            # Rows that were appended without a variance take the mean of the others.
            noise = torch.where(noise.isnan(), noise.nanmean(dim=-1, keepdim=True), noise)
        scaled = replace(scaled, noise=noise, infer_noise=infer_noise and noise is None)
        start = None if earlier is None else earlier._as_start(units, scaled)
        estimate = method.estimate(scaled, start, seed)
        if not scaled.infer_noise and not inside_a_search.get():  # A search has no time to spare.
            estimate = steadied(method, scaled, estimate, seed)
        fit, rule = estimate

        if noise is not None:
            # The nugget then stands for the noise of a new observation.
            fit = replace(fit, nugget=noise.mean(dim=-1) / fit.variance)
            if rule is not None:
                rule = replace(rule, nugget=fit.nugget)
        elif not infer_noise:
            fit, rule = with_noise_if_rough(method, scaled, Estimate(fit, rule), seed)
        return cls(data, units, method, fit, rule)

    def _matches(self, units: Units) -> bool:
        """Tell whether other ``units`` have this model's outputs, and its columns in its order."""
        old = self.units.scaling
        new = units.scaling
        if old.y_mean.shape != new.y_mean.shape or self.units.gain.shape != units.gain.shape:
            return False
        if old.layout.sizes != new.layout.sizes:
            return False
        all_inputs_kept = len(old.columns) == old.centre.shape[-1] == new.centre.shape[-1]
        return all_inputs_kept or old.order.tolist() == new.order.tolist()

    def _as_start(self, units: Units, data: ScaledData) -> Start[F] | None:
        """Return this fit as a start for ``data`` in other ``units``, or None if it cannot be."""
        if not self._matches(units):
            return None
        stretch = self.units.gain.to(data.X.device) / units.gain
        # An input that is constant in either data has no range to compare.
        stretch = stretch.nan_to_num(nan=1, posinf=1)
        stretch = torch.where(stretch > 0, stretch, 1.0)
        return Start(self.fit.like(data.X), stretch.to(data.X))

    @cached_property
    def rule(self) -> Mixture:
        """The factorised sub-models, put together."""
        if self.factorised is not None:
            return self.factorised
        with as_constants(), self.units.full_precision(), threads_for(self.data.work):
            real = self.units.scaled(self.data.real, self.data.gradients)
            rule = self.method.condition(real, self.fit.like(real.X))
            for fantasies in self.data.blocks[1:]:
                scaled = self.units.scaled(fantasies)
                rule = rule.append(scaled.X, scaled.y, scaled.noise)
        return rule

    def rule_with(self, new: Observations, data: TrainingData) -> Mixture:
        """Extend the factors by some rows, in O(pn²).

        Args:
            new: The rows to add, real or fantasies.
            data: This model's data followed by ``new``.

        Returns:
            The rule for ``data``, with the same hyperparameters.
        """
        scaled = self.units.scaled(new)
        with self.units.full_precision():
            rule = self.rule.append(scaled.X, scaled.y, scaled.noise)
            if data.has_fantasies:
                return rule
            fit = self.fit.like(scaled.X)
            return self.method.revise(rule, lambda: self.units.scaled(data.real), fit)

    @property
    def noise(self) -> Tensor:
        """The variance of a new observation's error, ``batch x m x 1``."""
        return self.rule.noise * self.units.scaling.y_scale.mT.square()

    @property
    def lengthscales(self) -> Tensor:
        """The lengthscales of the inputs that vary, ``batch x m x p x kept``, in core units."""
        lengthscales = self.units.lengthscales(self.method.kernel(self.fit))
        return lengthscales.expand(*self.fit.weights.shape[:-1], -1, -1)  # Outputs may share them.

    @property
    def output_scale(self) -> Tensor:
        """The deviation of the outputs in the user's units, ``batch x m``."""
        ones = torch.ones_like(self.units.scaling.y_scale.mT)
        _, variance = self.in_user_units(ones, ones, self.data.real.X)
        return variance.sqrt().squeeze(-2)

    def queries(self, X: Tensor) -> Tensor:
        """Map the user's points, ``... x N x d``, to the rule's, ``... x 1 x 1 x N x columns``."""
        units = self._units_for_torch_func() if is_transformed(X) else self.units
        d = self.data.real.X.shape[-1]
        if X.dim() > 1 and X.shape[-1] == d:
            return units.queries(X)
        if X.dim() > 1 and units.input_transform is not None:
            # A transform such as AppendFeatures takes other points here than in training.
            with suppress(ValueError, RuntimeError, IndexError, BotorchTensorDimensionError):
                return units.queries(X)
        raise ValueError(f"X has shape {tuple(X.shape)}. Give points as rows of {d} inputs.")

    def _units_for_torch_func(self) -> Units:
        """Prepare for a prediction under ``torch.func``, whose tensors must not outlive it.

        One point is predicted outside it, which fills every cache. The transform is copied, since
        BoTorch's assign their buffers at every call.
        """
        with as_constants(), self.units.full_precision():
            self.rule.marginals(self.units.training_inputs(self.data.real.X[..., :1, :]))
            return replace(self.units, input_transform=copy.deepcopy(self.units.input_transform))

    def latent(
        self, X: Tensor, outputs: list[int] | None, noise: bool | Tensor
    ) -> MultivariateNormal:
        """Compute the joint posterior, before any ``outcome_transform`` is undone.

        Args:
            X: The points, ``... x q x d``.
            outputs: The indices of the outputs to keep. None keeps them all.
            noise: Whether to add the model's noise, or the variances to add, ``... x q x m``.

        Returns:
            A Gaussian over the ``q`` points in the precision of ``X``. It is a multitask one if
            there are several outputs.
        """
        rule = self.rule
        scaling = self.units.scaling
        x = self.queries(X)
        q = x.shape[-2]
        dtype = X.dtype if X.is_floating_point() else torch.float64

        covariance = None
        lazy = is_large(rule, x)
        if q > 1 and not lazy:
            mean, covariance = jointly(rule, x)
            variance = covariance.diagonal(dim1=-2, dim2=-1)
        else:
            mean, variance = pointwise(rule.marginals, rule, x)
        variance = self._with_noise(variance.clamp_min(_VARIANCE_FLOOR), x, noise)
        if variance.shape != mean.shape:  # Fantasies share their variance.
            variance = variance.expand_as(mean)
        mean, variance = scaling.outputs(mean, variance)

        def build_covariance() -> Tensor:
            if q == 1:
                matrix = variance.unsqueeze(-1)
            else:
                matrix = jointly(rule, x)[1] if covariance is None else covariance
                matrix = matrix * scaling.y_scale.mT.square().unsqueeze(-1)
                matrix = matrix.expand(*variance.shape, q).contiguous()
                # The diagonal has the floor and the noise.
                matrix = matrix.diagonal_scatter(variance, dim1=-2, dim2=-1)
            return select_outputs(matrix, outputs, dim=-3).to(dtype)

        return gaussian(
            select_outputs(mean, outputs, dim=-2).to(dtype),
            select_outputs(variance, outputs, dim=-2).to(dtype),
            build_covariance,
            lazy=lazy,
        )

    def _with_noise(self, variance: Tensor, x: Tensor, noise: bool | Tensor) -> Tensor:
        """Add to the core's ``variance`` at ``x`` the given noise or, for True, the model's."""
        if isinstance(noise, Tensor):
            return variance + (noise / self.units.scaling.y_scale.square()).mT
        if noise:
            return variance + self.rule.noise_at(x)
        return variance

    def in_user_units(self, mean: Tensor, variance: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
        """Undo the standardisation and any ``outcome_transform``.

        Args:
            mean: The core's means, ``... x m x N``.
            variance: The core's variances, ``... x m x N``.
            X: The user's points, on which a transform may depend.

        Returns:
            The mean and the variance in the user's units, each ``... x N x m``.
        """
        mean, variance = self.units.scaling.outputs(mean, variance)
        transform = self.units.outcome_transform
        if transform is None:
            return mean.mT, variance.mT
        if transform._is_linear:
            return transform.untransform(mean.mT, variance.mT, X=X)
        latent = gaussian(mean, variance.contiguous(), variance.diag_embed, lazy=True)
        posterior = transform.untransform_posterior(GPyTorchPosterior(latent), X=X)
        return posterior.mean, posterior.variance

    def marginals(self, X: Tensor, noise: bool) -> tuple[Tensor, Tensor]:
        """Predict at each point separately.

        Args:
            X: The points, ``... x N x d``.
            noise: Whether the variance includes that of a new observation's error.

        Returns:
            The mean and the variance in the user's units, each ``... x N x m``.
        """
        rule = self.rule
        x = self.queries(X)
        mean, variance = pointwise(rule.marginals, rule, x)
        if noise:
            variance = variance + rule.noise_at(x)
        return self.in_user_units(mean, variance, X)

    def leave_one_out(self) -> tuple[Tensor, Tensor, Tensor]:
        """Predict each observation from the others, before any ``outcome_transform`` is undone.

        Returns:
            The mean, the variance with the noise, and that noise, each ``... x m x n``.
        """
        rule = self.rule
        scaling = self.units.scaling
        with self.units.full_precision():
            mean, variance = scaling.outputs(*rule.leave_one_out())
        inferred = rule.noise_at(self.units.training_inputs(self.data.X))
        inferred = inferred * scaling.y_scale.mT.square()
        known = self.data.Yvar.mT
        return mean, variance, torch.where(known.isnan(), inferred, known)

    @property
    def linearised(self) -> Callable[[Tensor], Linearised] | None:
        """A function from ``batch x N x d`` points to their ``marginals`` and their pullback.

        It spares a search the cost of autograd. It is None if the model has a transform or
        fantasies, or if its rule has no such function.
        """
        units = self.units
        has_transform = units.input_transform is not None or units.outcome_transform is not None
        if has_transform or len(self.data.blocks) > 1:
            return None
        with units.full_precision():
            core_moments = self.rule.linearised
        if core_moments is None:
            return None
        scaling = units.scaling
        numeric = len(scaling.columns)
        y_scale = scaling.y_scale
        y_variance = y_scale * y_scale

        def moments(X: Tensor) -> Linearised:
            x = scaling.inputs(X, units.dtype)
            with units.full_precision():
                core_mean, core_variance, core_pullback = core_moments(x)

            def pullback(by_mean: Tensor, by_variance: Tensor) -> Tensor:
                by_core_mean = (by_mean * y_scale).mT.to(units.dtype)
                by_core_variance = (by_variance * y_variance).mT.to(units.dtype)
                with units.full_precision():
                    gradient = core_pullback(by_core_mean, by_core_variance).view(*X.shape[:-1], -1)
                if numeric == X.shape[-1]:
                    return gradient * scaling.gain
                # Categories and constant inputs get a slope of 0.
                return scaling.all_inputs(gradient[..., :numeric] * scaling.gain, 0)

            mean = scaling.y_mean.addcmul(y_scale, core_mean.mT)
            return Linearised(mean, y_variance * core_variance.mT, pullback)

        return moments

    def components(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Predict with each of the Gaussians that the rule mixes.

        Args:
            X: The points, ``... x N x d``.

        Returns:
            The means and the variances in the user's units, each ``... x N x m x p``.
        """
        if not getattr(self.units.outcome_transform, "_is_linear", True):
            raise ValueError("Under this outcome_transform the components are not Gaussian.")
        means, variances = pointwise(self.rule.components, self.rule, self.queries(X))
        variances = variances.expand_as(means)
        # While the units change, the components are a leading batch dimension.
        means, variances = self.in_user_units(means.movedim(-2, 0), variances.movedim(-2, 0), X)
        return means.movedim(0, -1), variances.movedim(0, -1)
