"""Prediction: from the user's points to the core's, and from its moments to the user's units."""

import copy
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from torchkrig.models import checks
from torchkrig.models.fitting import FittingModel
from torchkrig.models.posterior import LAZY_FROM, gaussian, jointly, pointwise

_VARIANCE_FLOOR = 1.001e-10  # of the outputs' variance; GPyTorch warns below 1e-10


class LeaveOneOut(NamedTuple):
    """The prediction of each observation from the others, ``batch x n x m``, noise included."""

    mean: Tensor
    variance: Tensor


class PredictingModel(FittingModel):
    """BoTorch's posterior, and the plainer ways to predict."""

    def _queries(self, X: Tensor) -> Tensor:
        d = self._blocks[0].X.shape[-1]
        if X.dim() < 2 or X.shape[-1] != d:
            raise ValueError(f"X has shape {tuple(X.shape)}. Give points as rows of {d} inputs.")
        X = X.to(torch.float64)
        if "input_transform" in self._modules:
            X = self.input_transform(X)
        return self._scaling.inputs(X, self._options["dtype"])

    def _latent(
        self, X: Tensor, outputs: list[int] | None, noise: bool | Tensor
    ) -> MultivariateNormal:
        """The joint law at ``X``, before any ``outcome_transform`` is undone."""
        rule, x, scaling = self._predictor(), self._queries(X), self._scaling
        q, covariance = x.shape[-2], None
        if 1 < q < LAZY_FROM:
            mean, covariance = jointly(rule, x)
            variance = covariance.diagonal(dim1=-2, dim2=-1)
        else:
            mean, variance = pointwise(rule.marginals, rule, x)
        variance = variance.clamp_min(_VARIANCE_FLOOR)
        if isinstance(noise, Tensor):
            variance = variance + (self._from_botorch_noise(noise) / scaling.y_scale.square()).mT
        elif noise:
            variance = variance + rule.noise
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

    def _from_botorch_noise(self, noise: Tensor) -> Tensor:
        """BoTorch gives new noise in standardised units, unless ``outcome_transform`` was set."""
        return noise * self._scaling.y_scale.square() if self._standardised else noise

    def forward(self, X: Tensor) -> MultivariateNormal:
        """The posterior at ``... x q x d`` as GPyTorch's, in the units of ``train_targets``."""
        return self._latent(X, None, False)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
        **kwargs: Any,
    ) -> GPyTorchPosterior:
        """BoTorch's posterior at ``batch x q x d``: a Gaussian with the rule's exact moments."""
        if not isinstance(X, Tensor):
            raise TypeError("posterior takes a tensor. Use predict for arrays and DataFrames.")
        outputs = None if output_indices is None else self._output_list(output_indices)
        posterior = GPyTorchPosterior(self._latent(X, outputs, observation_noise))
        if "outcome_transform" in self._modules:
            transform = self.outcome_transform
            transform = transform if outputs is None else transform.subset_output(outputs)
            if X.dtype != torch.float64:
                transform = copy.deepcopy(transform).to(X)
            posterior = transform.untransform_posterior(posterior, X=X)
        if posterior_transform is not None:
            return posterior_transform(posterior=posterior, X=X)
        return posterior

    def _output_list(self, indices: Any) -> list[int]:
        m = self.num_outputs
        if not len(indices) or not all(-m <= i < m for i in indices):
            raise ValueError(f"Output indices {list(indices)} must lie in 0 to {m - 1}.")
        return [int(i) % m for i in indices]

    def _in_user_units(self, mean: Tensor, variance: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
        """The core's ``... x m x N`` moments as ``... x N x m``."""
        mean, variance = (t.mT for t in self._scaling.outputs(mean, variance))
        if "outcome_transform" not in self._modules:
            return mean, variance
        if self.outcome_transform._is_linear:
            return self.outcome_transform.untransform(mean, variance, X=X)
        latent = gaussian(mean.mT, variance.mT.contiguous(), variance.mT.diag_embed)
        posterior = self.outcome_transform.untransform_posterior(GPyTorchPosterior(latent), X=X)
        return posterior.mean, posterior.variance

    def _in_output_units(self, values: Tensor, X: Tensor) -> Tensor:
        """The core's ``... x m x N`` values as ``... x N x m``."""
        Y = self._scaling.outputs(values, values)[0].mT
        if "outcome_transform" in self._modules:
            Y, _ = self.outcome_transform.untransform(Y, X=X)
        return Y

    def _output_scale(self) -> Tensor:
        """The deviation of the outputs in the user's units, ``batch x m``."""
        unit = torch.ones_like(self._scaling.y_scale.mT)
        return self._in_user_units(unit, unit, self._blocks[0].X)[1].sqrt().squeeze(-2)

    def _read_points(self, X: Any) -> Tensor:
        """Any table of points as ``... x N x d`` on the model's device."""
        points = checks.as_float64(X, "X", self._names)
        if points.dim() < 2:
            single = self._blocks[0].X.shape[-1] > 1
            points = points.reshape(1, -1) if single else points.reshape(-1, 1)
        if not isinstance(X, Tensor):
            checks.require_finite(points, "X")
        return points.to(self._device)

    def predict(self, X: Any, observation_noise: bool = False) -> tuple[Any, Any]:
        """The mean and standard deviation at any number of points, each ``N x m``.

        Tensors give tensors, and anything else gives NumPy. A DataFrame is matched by name.
        """
        rule, points = self._predictor(), self._read_points(X)
        mean, variance = pointwise(rule.marginals, rule, self._queries(points))
        variance = variance + rule.noise if observation_noise else variance
        mean, variance = self._in_user_units(mean, variance, points)
        return like_input(mean, X), like_input(variance.clamp_min(1e-300).sqrt(), X)

    def loo(self) -> LeaveOneOut:
        """Leave-one-out predictions with the hyperparameters held fixed, in closed form."""
        moments = self._predictor().leave_one_out()
        return LeaveOneOut(*self._in_user_units(*moments, self.train_inputs[0]))

    def components(self, X: Any) -> tuple[Any, Any, Any]:
        """The Gaussians that the posterior mixes: means, deviations and weights.

        The first two are ``... x N x m x p``; the weights are ``batch x 1 x m x p``.
        """
        transform = self._modules.get("outcome_transform")
        if transform is not None and not transform._is_linear:
            raise ValueError("Under this outcome_transform the components are not Gaussian.")
        rule, points = self._predictor(), self._read_points(X)
        means, variances = pointwise(rule.components, rule, self._queries(points))
        moments = (t.expand_as(means).movedim(-2, 0) for t in (means, variances))
        means, variances = (t.movedim(0, -1) for t in self._in_user_units(*moments, points))  # type: ignore[call-arg]
        parts = means, variances.clamp_min(1e-300).sqrt(), rule.probabilities.unsqueeze(-3)
        return tuple(like_input(part, X) for part in parts)


def like_input(values: Tensor, X: Any) -> Any:
    """``values`` as the kind of thing that ``X`` is: a tensor or an array, in its precision."""
    if isinstance(X, Tensor):
        return values.to(X.device, X.dtype if X.is_floating_point() else torch.float64)
    array = values.detach().cpu().numpy()
    return array.astype(np.float32 if getattr(X, "dtype", None) == np.float32 else np.float64)
