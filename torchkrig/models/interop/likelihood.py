"""The likelihood from which BoTorch reads a model's noise. It shows the fit, and is read-only."""

from typing import Any, NoReturn

import torch
from botorch.exceptions import UnsupportedError
from gpytorch.constraints import Positive
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from gpytorch.utils.transforms import inv_softplus
from linear_operator.operators import DiagLinearOperator
from torch import Tensor
from torch.distributions import Normal

NOISE_IS_READ_ONLY = (
    "The likelihood only shows the noise of the fit, and the model would not use a change to it. "
    "Build the model with noise='infer', with noise= a variance, or with train_Yvar."
)

_LEAST_NOISE = 1e-300  # A softplus cannot reach 0.


class _Sealed:
    """Once ``sealed`` is set, a GPyTorch module with this base refuses new values and priors."""

    sealed = False

    def _refuse(self, *arguments: object, **options: object) -> NoReturn:
        raise UnsupportedError(NOISE_IS_READ_ONLY)

    initialize = _refuse
    register_prior = _refuse

    def __setattr__(self, name: str, value: object) -> None:
        if self.sealed and "noise" in name:
            self._refuse()
        super().__setattr__(name, value)


class ShownNoise(_Sealed, HomoskedasticNoise):
    """One variance for each output, which only its model sets.

    Args:
        like: Its raw values take the shape, ``... x 1``, and the device of this tensor.
    """

    def __init__(self, like: Tensor):
        super().__init__(noise_constraint=Positive(), batch_shape=like.shape[:-1])
        self.to(like).requires_grad_(False)
        self._written = self.raw_noise.detach().clone()
        self.sealed = True

    def register_constraint(self, *arguments: Any, **options: Any) -> None:
        if self.sealed:
            self._refuse()
        super().register_constraint(*arguments, **options)

    def write(self, raw_noise: Tensor) -> None:
        """Take raw values that broadcast to the present ones."""
        with torch.inference_mode(False), torch.no_grad():
            self.raw_noise.copy_(raw_noise)
            self._written = self.raw_noise.detach().clone()

    def require_unchanged(self) -> None:
        """Undo and refuse an edit in place. Only the CPU checks, since a device would wait."""
        present = self.raw_noise
        written = self._written
        if not (present.is_cpu and written.is_cpu) or torch.equal(present, written):
            return
        if not torch.equal(present.nan_to_num(), written.nan_to_num()):
            self.write(written)
            self._refuse()

    def _load_from_state_dict(
        self, state_dict: dict[str, Tensor], prefix: str, *ignored: object
    ) -> None:
        """Load the noise of a model or of a batch of them. The constraint never differs."""
        if f"{prefix}raw_noise" in state_dict:
            self.write(state_dict[f"{prefix}raw_noise"])
        # This is torch's copy of the state, from which it goes on to load the constraint.
        for bound in ("lower_bound", "upper_bound"):
            state_dict.pop(f"{prefix}raw_noise_constraint.{bound}", None)


class ShownLikelihood(_Sealed, GaussianLikelihood):
    """A Gaussian likelihood with a noise of shape ``batch x m x 1``, without ``m`` for one output.

    Args:
        Y: The model's outputs, ``batch x n x m``, for their shape and device.

    Attributes:
        by_row: The noise of each training row, shaped as ``train_targets``, once ``loo_cv`` has
            asked for the rows' predictions.
    """

    by_row: Tensor | None = None

    def __init__(self, Y: Tensor):
        first_row = Y[..., :1, :].mT.squeeze(-2)
        with torch.inference_mode(False):
            # GaussianLikelihood's constructor would only make a noise that can be changed.
            super(GaussianLikelihood, self).__init__(ShownNoise(first_row))
        self.sealed = True

    def show(self, noise: Tensor) -> None:
        """Take the variances of a fit, ``batch x m x 1``."""
        self.noise_covar.require_unchanged()
        raw_noise = inv_softplus(noise.clamp_min(_LEAST_NOISE))
        self.noise_covar.write(raw_noise.view_as(self.raw_noise))
        self.by_row = None

    def forward(self, function_samples: Tensor, *params: Any, **kwargs: Any) -> Normal:
        """Return the distribution of observations, given the function's values ``... x q``."""
        if self.by_row is not None and function_samples.shape == self.by_row.shape:
            kwargs.setdefault("noise", self.by_row.to(function_samples))
        return super().forward(function_samples, *params, **kwargs)

    def marginal(
        self, function_dist: MultivariateNormal, *params: Any, **kwargs: Any
    ) -> MultivariateNormal:
        """Add the noise to what calling the model gave."""
        if not isinstance(function_dist, MultitaskMultivariateNormal):
            return super().marginal(function_dist, *params, **kwargs)
        mean = function_dist.mean
        given = kwargs.get("noise")
        noise = self.noise if given is None else given
        noise = noise.to(mean).expand_as(mean.mT)
        interleaved = function_dist._interleaved
        diagonal = (noise.mT if interleaved else noise).flatten(-2)
        covariance = function_dist.lazy_covariance_matrix + DiagLinearOperator(diagonal)
        return MultitaskMultivariateNormal(mean, covariance, interleaved=interleaved)
