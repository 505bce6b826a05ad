"""The base class that answers what BoTorch, GPyTorch and torch ask of a model.

It holds the data and the fit, and keeps to their conventions of shapes and units. ``Fitted`` does
the predicting, and ``saving.py`` defines what is stored.
"""

import copy
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Generic, Self, cast

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel, GPyTorchModel
from botorch.models.model import FantasizeMixin, Model
from botorch.posteriors import GPyTorchPosterior
from botorch.utils.datasets import SupervisedDataset
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP
from gpytorch.utils.transforms import inv_softplus
from torch import Tensor
from torch.nn import Module

from torchkrig.core.rules import Mixture
from torchkrig.data import checks
from torchkrig.data.categories.cat_dims import CategoryInputs
from torchkrig.data.categories.one_hot import fingerprints
from torchkrig.data.observations import Observations, TrainingData, require_rows_within
from torchkrig.data.scaling import Scaling
from torchkrig.data.tables import Table
from torchkrig.data.units import Units, preprocess
from torchkrig.methods.base import F, Method
from torchkrig.models.fitted import Fitted, select_outputs
from torchkrig.models.interop import ax_storage, saving
from torchkrig.models.interop.saving import Learned


def _likelihood_for(Y: Tensor) -> GaussianLikelihood:
    """Make the likelihood from which BoTorch reads the noise of the outputs ``batch x n x m``."""
    batch_shape = Y.shape[:-2]
    if Y.shape[-1] > 1:
        batch_shape += Y.shape[-1:]
    with torch.inference_mode(False):
        likelihood = GaussianLikelihood(batch_shape=batch_shape, noise_constraint=Positive())
        return likelihood.to(Y).requires_grad_(False)


class BoTorchModel(GPyTorchModel, GP, FantasizeMixin, Generic[F]):
    """A torch module around immutable ``data`` and, once there is one, an immutable ``Fitted``.

    Args:
        data: The observations, after any ``outcome_transform``.
        options: The arguments of the public constructor, which ``refit`` and pickle pass on.
        seed: The seed of every fit.
        standardised: Whether the user left ``outcome_transform`` at its default. BoTorch then gives
            the noise of new observations in standardised units.
        modules: Any ``input_transform``, ``outcome_transform`` and ``likelihood``, by those names.
    """

    def __init__(
        self,
        data: TrainingData,
        options: dict[str, Any],
        seed: int,
        standardised: bool,
        modules: Mapping[str, Module],
    ):
        super().__init__()
        self.data = data
        self.options = options
        self.seed = seed
        self.standardised = standardised
        self._fitted: Fitted[F] | None = None
        self._fit_is_current = False  # whether the fit was made on this very data
        self._num_outputs = data.real.Y.shape[-1]
        for name, module in modules.items():
            setattr(self, name, module)
        if "likelihood" not in modules:
            self.likelihood = _likelihood_for(data.real.Y)

    def __init_subclass__(cls, **options: object):
        """Let Ax store every class of model, a user's subclass included."""
        super().__init_subclass__(**options)
        ax_storage.register_model(cls)

    # The fit

    @abstractmethod
    def method(self, units: Units) -> Method[F]:
        """Return the model's estimation, with its options converted to the core's ``units``."""

    @abstractmethod
    def fit(self) -> Self:
        """Estimate the hyperparameters, and return the model."""

    @property
    def fitted(self) -> Fitted[F]:
        """The fitted model as a value. The first use fits the model, if nothing else has."""
        if self._fitted is None:
            return self.fit().fitted
        return self._fitted

    @property
    def last_fit(self) -> tuple[Fitted[F] | None, bool]:
        """The fit if there is one, and whether it was made on this very data."""
        return self._fitted, self._fit_is_current

    def adopt(self, fitted: Fitted[F]) -> None:
        """Take a fit that was made on this model's data, and show its noise in ``likelihood``."""
        raw_noise = self.likelihood.noise_covar.raw_noise
        raw_noise.copy_(inv_softplus(fitted.noise.clamp_min(1e-300)).view_as(raw_noise))
        self._fitted = fitted
        self._fit_is_current = True
        self.eval()

    def units(self, scaling: Scaling) -> Units:
        """Return the map to the core's units: the user's transforms, and then ``scaling``."""
        input_transform = self._modules.get("input_transform")
        outcome_transform = self._modules.get("outcome_transform")
        return Units(scaling, input_transform, outcome_transform, self.options["dtype"])

    def preprocess(self, X: Tensor) -> Tensor:
        """Apply any ``input_transform`` to points ``... x n x d``, as it is applied in training."""
        return preprocess(self._modules.get("input_transform"), X, self.data.categories)

    def _bind(self, learned: Learned, rule: Mixture | None = None) -> None:
        """Take hyperparameters that were estimated elsewhere, with their ``rule`` if at hand."""
        units = self.units(learned.scaling)
        method = self.method(units)
        fit = cast(F, method.fit_class.of(learned.state))
        self._fitted = Fitted(self.data, units, method, fit, rule)

    def _unfitted_copy(self, data: TrainingData, modules: Mapping[str, Module]) -> Self:
        """Make a model of this class and these options around data that is already checked."""
        model = object.__new__(type(self))
        BoTorchModel.__init__(model, data, self.options, self.seed, self.standardised, modules)
        return model.train(self.training)

    # The data

    @property
    def batch_shape(self) -> torch.Size:
        """The leading dimensions of the data, fantasies included."""
        return self.data.batch_shape

    @property
    def train_X(self) -> Tensor:
        """The inputs as they were given, ``batch x n x d``."""
        X = self.data.X
        if self.data.single:  # BoTorch joins them to candidates of the user's precision.
            X = X.float()
        return X.expand(*self.batch_shape, -1, -1)

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The inputs as ``SingleTaskGP`` has them: ``batch x n x d``, or ``batch x m x n x d``."""
        X = self.train_X
        if self.num_outputs > 1:
            X = X.unsqueeze(-3).expand(*self.batch_shape, self.num_outputs, -1, -1)
        return (X,)

    @property
    def train_targets(self) -> Tensor:
        """The outputs after any ``outcome_transform``: ``batch x n``, or ``batch x m x n``."""
        return self.data.Y.expand(*self.batch_shape, -1, -1).mT.squeeze(-2)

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

    # The posterior

    def __call__(self, X: Tensor) -> MultivariateNormal:
        """Return GPyTorch's posterior at ``... x q x d``, in the units of ``train_targets``."""
        if self.training and self._fitted is not None:
            # A caller who puts a fitted model in training mode expects the prior.
            return self.forward(X)
        return self.fitted.latent(X, outputs=None, noise=False)

    def forward(self, X: Tensor) -> MultivariateNormal:
        """Return GPyTorch's posterior at ``... x q x d``, in the units of ``train_targets``.

        Raises:
            UnsupportedError: At ``train_inputs``, where BoTorch would take it for the prior.
        """
        (train_X,) = self.train_inputs
        if X.shape == train_X.shape and torch.equal(X, train_X.to(X)):
            raise UnsupportedError(
                f"{type(self).__name__} has no GPyTorch prior, which loo_cv and the in-sample "
                "MLL, AIC and BIC need. Use model.loo(), or batch_cross_validation."
            )
        return self.fitted.latent(X, outputs=None, noise=False)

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
        outputs = None if output_indices is None else self._checked_outputs(output_indices)
        if isinstance(observation_noise, Tensor):
            observation_noise = self._unstandardised(observation_noise)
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

    def _unstandardised(self, noise: Tensor) -> Tensor:
        """Convert variances from the units in which BoTorch gives them to those of the data."""
        if not self.standardised:
            return noise
        return noise * self.fitted.units.scaling.y_scale.square()

    def _checked_outputs(self, indices: Sequence[int]) -> list[int]:
        """Check indices of outputs, and make the negative ones positive."""
        m = self.num_outputs
        if not len(indices) or not all(-m <= i < m for i in indices):
            raise ValueError(f"Output indices {list(indices)} must lie in 0 to {m - 1}.")
        return [int(i) % m for i in indices]

    # Other models with the same hyperparameters

    def condition_on_observations(
        self, X: Table, Y: Table, noise: Table | None = None, **kwargs: object
    ) -> Self:
        """Add observations without estimating the hyperparameters again, in O(pn²).

        Args:
            X: The new points, ``... x q x d``.
            Y: Their outputs, ``... x q x m``. Leading fantasy dimensions share the factors.
            noise: Their variances. As in ``SingleTaskGP``, they are in standardised units.
            **kwargs: They are ignored.

        Returns:
            A model that has also seen them. This one is unchanged.
        """
        (X, Y, noise), categories = self.data.read_more(X, Y, noise, ("X", "Y", "noise"))
        if "outcome_transform" in self._modules:
            Y, _ = self.outcome_transform(Y, X=X)
        if noise is not None:
            noise = self._unstandardised(noise)
        return self._extended(Observations(X, Y, noise), categories)

    def get_fantasy_model(
        self, inputs: Tensor | Sequence[Tensor], targets: Tensor, noise: Tensor | None = None
    ) -> Self:
        """Add observations as GPyTorch does, without estimating the hyperparameters again.

        Args:
            inputs: The new points, ``... x q x d``, alone or as the first of a sequence.
            targets: Their outputs, in the units and the layout of ``train_targets``.
            noise: Their variances, in that layout.

        Returns:
            A model that has also seen them. This one is unchanged.
        """

        def outputs_last(values: Tensor) -> Tensor:
            return values.unsqueeze(-1) if self.num_outputs == 1 else values.mT

        X = inputs if isinstance(inputs, Tensor) else inputs[0]
        if noise is not None:
            noise = outputs_last(noise)
        argument_names = ("inputs", "targets", "noise")
        new, categories = self.data.read_more(X, outputs_last(targets), noise, argument_names)
        return self._extended(new, categories)

    def _extended(self, new: Observations, categories: CategoryInputs) -> Self:
        """Return the model with ``new`` rows too. ``categories`` includes any new options."""
        fitted = self.fitted
        has_rows = new.X.shape[-2] > 0
        adds_batch_dims = new.Y.dim() > self.data.real.Y.dim()
        if not has_rows and not adds_batch_dims:
            return self  # Decoupled fantasies leave some outputs without a point.
        new = new.map(Tensor.clone)
        data = replace(self.data.extended(new), categories=categories)
        rows = sum(block.X.shape[-2] for block in data.blocks)
        require_rows_within(rows, self.options["max_rows"])

        # A model with fantasies is never fitted, so it can share the likelihood and the transforms.
        has_fantasies = len(data.blocks) > 1
        modules = self._modules if has_fantasies else copy.deepcopy(self._modules)
        model = self._unfitted_copy(data, modules)

        old_options = fingerprints(self.data.categories)
        learned = saving.for_options(fitted.units.scaling, fitted.fit, old_options, categories)
        same_columns = learned.scaling is fitted.units.scaling
        rule = fitted.rule_with(new, data) if same_columns and has_rows else None
        model._bind(learned, rule)
        return model

    def with_data(self, data: TrainingData) -> Self:
        """Return a model of other ``data``, with this one's columns, scaling and fit."""
        model = self._unfitted_copy(data, self._modules)
        fitted = self.fitted
        model._bind(Learned(fitted.units.scaling, fitted.fit.tensors()))
        return model

    def subset_output(self, idcs: list[int]) -> Self:
        """Return the model of the outputs with the indices ``idcs``, with their present fit."""
        outputs = self._checked_outputs(idcs)
        fitted = self.fitted
        batch_shape = self.data.real.Y.shape[:-2]

        transforms = dict(self._modules)
        del transforms["likelihood"]
        transforms = copy.deepcopy(transforms)
        if "outcome_transform" in transforms:
            transforms["outcome_transform"] = self.outcome_transform.subset_output(outputs)
        model = self._unfitted_copy(self.data.select_outputs(outputs), transforms)

        output_dim = len(batch_shape)
        fit = fitted.fit.map(lambda tensor: select_outputs(tensor, outputs, output_dim))
        model._bind(Learned(fitted.units.scaling.select_outputs(outputs), fit.tensors()))
        model._fit_is_current = self._fit_is_current

        kept_noise = self.likelihood.noise_covar.raw_noise.view(*batch_shape, -1)[..., outputs]
        raw_noise = model.likelihood.noise_covar.raw_noise
        raw_noise.copy_(kept_noise.view_as(raw_noise))
        return model

    # Modes and devices

    def train(self, mode: bool = True) -> Self:
        """Set torch's mode, and return the model. The transforms keep what they have learned."""
        super().train(mode)
        for name in ("input_transform", "outcome_transform"):
            if name in self._modules:
                self._modules[name].eval()
        return self

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow ``.to()`` to another device, but never to another precision."""
        device = fn(self.data.real.X.new_empty(0)).device
        if device == self.data.real.X.device:
            return self

        def move(tensor: Tensor) -> Tensor:
            return tensor.to(device)

        super()._apply(move, recurse)
        self.data = self.data.map(lambda block: block.map(move))
        if self.data.gradients is not None:
            self.data = replace(self.data, gradients=move(self.data.gradients))
        if self._fitted is not None:
            self._bind(saving.unflatten(saving.flatten(self._fitted), saving.FORMAT, device))
        return self

    # Pickle and state_dict

    def __getstate__(self) -> dict[str, Any]:
        """Return what a pickle holds. The factors are left out, and rebuilt on first use."""
        return {
            "format": saving.FORMAT,
            **saving.data_entries(self.data),
            "options": self.options,
            "seed": self.seed,
            "standardised": self.standardised,
            "modules": dict(self._modules),
            "fitted": None if self._fitted is None else saving.flatten(self._fitted),
            "current": self._fit_is_current,
            "training": self.training,
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """Rebuild the model from what ``__getstate__`` gave, in this release or an earlier one."""
        checks.known_format(stored["format"], saving.FORMAT, "model")
        data = saving.read_data_entries(stored)
        BoTorchModel.__init__(
            self, data, stored["options"], stored["seed"], stored["standardised"], stored["modules"]
        )
        self.train(stored["training"])
        if stored["fitted"] is not None:
            self._bind(saving.unflatten(stored["fitted"], stored["format"], data.real.X.device))
        self._fit_is_current = stored["current"]

    def _save_to_state_dict(
        self, destination: dict[str, Tensor], prefix: str, keep_vars: bool
    ) -> None:
        """Write copies of the scaling and the fit into torch's ``destination``."""
        for name, tensor in saving.state_dict_entries(type(self), self._fitted).items():
            destination[f"{prefix}kriging.{name}"] = tensor.clone()

    def load_state_dict(
        self,
        state_dict: Mapping[str, Tensor],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> object:
        """Take the hyperparameters and scaling of a model of this class, whatever its data was.

        Args:
            state_dict: What that model's ``state_dict()`` returned.
            strict: Whether missing or unexpected keys are an error.
            keep_transforms: BoTorch's argument, which has no effect here.
            assign: Torch's argument, which has no effect here.

        Returns:
            Torch's record of the missing and the unexpected keys.
        """
        return Module.load_state_dict(self, state_dict, strict=strict)

    def _load_from_state_dict(
        self,
        state_dict: Mapping[str, Tensor],
        prefix: str,
        local_metadata: object,
        strict: bool,
        missing_keys: list[str],
        *ignored: object,
    ) -> None:
        """Load this module's part of ``state_dict``. Whatever is refused changes nothing."""
        entries = saving.below(state_dict, f"{prefix}kriging.")
        if "format" not in entries:
            missing_keys.append(f"{prefix}kriging.format")
            return
        learned = self._read_learned(entries)
        transform_state = saving.below(state_dict, f"{prefix}outcome_transform.")
        if transform_state and "outcome_transform" in self._modules:
            self._load_outcome_transform(transform_state)
        self._fitted = None
        self._fit_is_current = False
        if learned is not None:
            self._bind(learned)

    def _read_learned(self, entries: Mapping[str, Tensor]) -> Learned | None:
        """Check a saved fit against this model's data, and carry it over to the data's options."""
        X, Y, _ = self.data.real
        learned, saved_options = saving.read_state_dict_entries(entries, type(self), X.device)
        if learned is None:
            return None
        learned.scaling.require_shapes(self.preprocess(X), Y)
        fit = self.method(self.units(learned.scaling)).fit_class.of(learned.state)
        return saving.for_options(learned.scaling, fit, saved_options, self.data.categories)

    def _load_outcome_transform(self, state: Mapping[str, Tensor]) -> None:
        """Load the transform's ``state``, and put the stored outputs in its new units."""
        transform = self.outcome_transform

        def undo(block: Observations) -> Observations:
            return Observations(block.X, *transform.untransform(block.Y, block.Yvar, X=block.X))

        def apply(block: Observations) -> Observations:
            return Observations(block.X, *transform(block.Y, block.Yvar, X=block.X))

        untransformed = self.data.map(undo)
        transform.load_state_dict(state)
        self.data = untransformed.map(apply)


# This is how BoTorch asks whether train_inputs has a dimension for the outputs.
BatchedMultiOutputGPyTorchModel.register(BoTorchModel)
