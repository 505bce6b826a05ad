"""The base class that answers what BoTorch and GPyTorch ask of a model.

Whatever works on a ``SingleTaskGP`` works here in its conventions of shapes and units, or raises
and says what to do. ``state.py`` holds the data and the fit, and ``Fitted`` does the predicting.
"""

import copy
import inspect
from typing import Any, NoReturn, Self

import gpytorch
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel
from botorch.models.model import FantasizeMixin, Model
from botorch.posteriors import GPyTorchPosterior
from botorch.utils.datasets import SupervisedDataset
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import MarginalLogLikelihood
from linear_operator.operators import DiagLinearOperator
from torch import Tensor
from torch.nn import Module

from torchkrig.methods.base import F
from torchkrig.models.interop import ax_storage, transforms
from torchkrig.models.interop.kernel_view import KERNEL_IS_READ_ONLY, KernelView
from torchkrig.models.interop.likelihood import NOISE_IS_READ_ONLY
from torchkrig.models.interop.state import ModelState, checked_outputs, unstandardised

_NO_PRIOR = (
    "This model has no GPyTorch prior, which training by gradient and the in-sample MLL, AIC and "
    "BIC need. Fit it with model.fit(), predict with model.posterior(X), and score it with "
    "model.loo(), loo_cv or batch_cross_validation."
)
_NO_HYPERPRIORS = (
    "This model's hyperparameters are not GPyTorch parameters, so they take no priors or samples. "
    "Use Kriging(lengthscale_bounds=...), BayesianKPLS(prior=...) or SingleTaskGP."
)
_NO_MEAN = "The mean is part of the fit. To choose its form, build Kriging(trend=...)."

# The members of a SingleTaskGP that cannot be given or assigned, and what to do instead.
_READ_ONLY = {
    "covar_module": KERNEL_IS_READ_ONLY,
    "likelihood": NOISE_IS_READ_ONLY,
    "mean_module": _NO_MEAN,
}
# Those that a model may lack, and what to read instead.
_ABSENT = {
    "mean_module": _NO_MEAN,
    "prediction_strategy": "Its caches look after themselves. Predict with model.posterior(X).",
    "outcome_transform": (
        "It standardises its outputs inside, and train_targets are in your units. To have the "
        "transform, build it with outcome_transform=Standardize(m)."
    ),
}


class BoTorchModel(ModelState[F], FantasizeMixin):
    """A model as BoTorch and GPyTorch see it."""

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        """Say what to do in place of the modules that only a ``SingleTaskGP`` is built with."""
        for name in sorted(options.keys() & _READ_ONLY.keys()):
            try:  # A subclass may well take it.
                inspect.signature(cls.__init__).bind_partial(**{name: None})
            except TypeError:
                raise TypeError(f"{cls.__name__} takes no {name}. {_READ_ONLY[name]}") from None
        return super().__new__(cls)

    def __init_subclass__(cls, **options: object):
        """Let Ax store every class of model, a user's subclass included."""
        super().__init_subclass__(**options)
        ax_storage.register_model(cls)

    get_batch_dimensions = staticmethod(BatchedMultiOutputGPyTorchModel.get_batch_dimensions)

    def _set_transformed_inputs(self) -> None:
        """Do nothing. BoTorch calls this at a change of mode, but our stored inputs stay raw."""

    _revert_to_original_inputs = _set_transformed_inputs

    @classmethod
    def construct_inputs(
        cls,
        training_data: SupervisedDataset,
        categorical_features: list[int] | None = None,
        **options: Any,
    ) -> dict[str, Any]:
        """Turn a BoTorch dataset into the constructor's arguments, as Ax needs.

        Args:
            training_data: The inputs, the outputs and any known variances.
            categorical_features: The positions of the inputs that are categories.
            **options: Further arguments. Ax passes its ``model_options`` here.

        Returns:
            The constructor's arguments by name.
        """
        categories = {"cat_dims": categorical_features} if categorical_features else {}
        return Model.construct_inputs(training_data) | categories | options

    def custom_fit(self, mll: MarginalLogLikelihood, **ignored: object) -> MarginalLogLikelihood:
        """Fit for ``fit_gpytorch_mll``, whose optimiser options do not apply. Return ``mll``."""
        self.fit()
        return mll.eval()

    # The parts of a GPyTorch model

    @property
    def covar_module(self) -> KernelView:
        """A read-only view whose ``lengthscale``, like its ``base_kernel``'s, is ``1 x d``.

        That is the weighted geometric mean over the sub-models, in the units after any
        ``input_transform``, and at most 20 times an input's range. Batch dimensions lead, then
        ``m`` if there are several outputs.
        """
        return KernelView(lambda: self.fitted)

    def __getattr__(self, name: str) -> Any:
        if name in _ABSENT and name not in vars(self).get("_modules", ()):
            raise AttributeError(f"This {type(self).__name__} has no {name}. {_ABSENT[name]}")
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _READ_ONLY:
            raise UnsupportedError(f"{name} cannot be assigned. {_READ_ONLY[name]}")
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if name in _READ_ONLY:
            raise UnsupportedError(f"{name} cannot be deleted. {_READ_ONLY[name]}")
        if name in _ABSENT:
            getattr(self, name)  # If it is absent, this says why.
        super().__delattr__(name)

    def add_module(self, name: str, module: Module | None) -> None:
        """Add a child module. One with a name that BoTorch knows is treated as if assigned."""
        if name in _READ_ONLY or name in transforms.KINDS:
            setattr(self, name, module)
        else:
            super().add_module(name, module)

    def initialize(self, **values: Any) -> Self:
        """Set parameters by name as GPyTorch does, but refuse those that belong to the fit."""
        for name in values:
            part = name.partition(".")[0]
            if part in _READ_ONLY:
                raise UnsupportedError(f"{name} cannot be set. {_READ_ONLY[part]}")
        return super().initialize(**values)

    def _refuse_priors(self, *arguments: object, **options: object) -> NoReturn:
        """Raise ``UnsupportedError``, since the fit would not use a prior or a sample of one."""
        raise UnsupportedError(_NO_HYPERPRIORS)

    register_prior = _refuse_priors
    register_added_loss_term = _refuse_priors
    sample_from_prior = _refuse_priors
    pyro_sample_from_prior = _refuse_priors
    local_load_samples = _refuse_priors
    to_random_module = _refuse_priors

    # The posterior

    def _as_rows(self, X: Tensor) -> Tensor:
        """Read a vector as many points if the model has a single input, as GPyTorch does."""
        if X.dim() == 1 and self.data.real.X.shape[-1] == 1:
            return X.unsqueeze(-1)
        return X

    def _is_training_data(self, X: Tensor) -> bool:
        """Tell whether ``X`` is ``train_inputs`` or ``train_X``."""
        for inputs in (*self.train_inputs, self.train_X):
            if X.shape == inputs.shape and torch.equal(X, inputs.to(X)):
                return True
        return False

    def __call__(self, X: Tensor) -> MultivariateNormal:
        """Return GPyTorch's posterior at ``... x q x d``, in the units of ``train_targets``.

        Raises:
            UnsupportedError: Where GPyTorch would give the prior: in ``prior_mode``, and at the
                training inputs in training mode.
        """
        X = self._as_rows(X)
        if gpytorch.settings.prior_mode.on() or (self.training and self._is_training_data(X)):
            raise UnsupportedError(_NO_PRIOR)
        return self.fitted.latent(X, outputs=None, noise=False)

    def forward(self, X: Tensor) -> MultivariateNormal:
        """Give BoTorch's ``loo_cv`` the Gaussian from which it computes this model's ``loo()``.

        It expects the prior at the training inputs, adds the likelihood's noise, and leaves out
        each value in turn. Leaving one out changes nothing if the values are independent, so it
        gets independent values with the leave-one-out moments, less that noise.

        Args:
            X: The model's ``train_inputs``. At any other points this is the posterior.
        """
        if not self._is_training_data(X):
            return self.fitted.latent(X, outputs=None, noise=False)
        mean, variance, noise = (
            values.squeeze(-2).expand_as(self.train_targets)
            for values in self.fitted.leave_one_out()
        )
        self.likelihood.by_row = noise
        return MultivariateNormal(mean, DiagLinearOperator(variance - self.likelihood.noise))

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
        **kwargs: object,
    ) -> GPyTorchPosterior:
        """Compute BoTorch's joint posterior at each set of ``q`` points.

        Args:
            X: The points, ``... x q x d``.
            output_indices: The outputs to keep. None keeps them all.
            observation_noise: Whether to add the model's noise, or the variances to add,
                ``... x q x m``. As in ``SingleTaskGP``, those are in standardised units.
            posterior_transform: One of BoTorch's, which is applied last.
            **kwargs: They are ignored.

        Returns:
            A Gaussian over ``... x q x m`` values, with the exact mean and covariance of the
            combined sub-models. Any ``outcome_transform`` is undone.
        """
        if not isinstance(X, Tensor):
            raise TypeError("posterior takes a tensor. Use predict for arrays and DataFrames.")
        outputs = None
        if output_indices is not None:
            outputs = checked_outputs(output_indices, self.num_outputs)
        if self.training:
            self.eval()
        X = self._as_rows(X)
        if isinstance(observation_noise, Tensor):
            observation_noise = unstandardised(self, observation_noise)
        posterior = GPyTorchPosterior(self.fitted.latent(X, outputs, observation_noise))

        transform = self._modules.get("outcome_transform")
        if transform is not None:
            if outputs is not None:
                transform = transform.subset_output(outputs)
            if X.dtype != torch.float64:
                transform = copy.deepcopy(transform).to(X)
            posterior = transform.untransform_posterior(posterior, X=X)
        if posterior_transform is not None:
            return posterior_transform(posterior=posterior, X=X)
        return posterior


# This is how BoTorch asks whether train_inputs has a dimension for the outputs.
BatchedMultiOutputGPyTorchModel.register(BoTorchModel)
