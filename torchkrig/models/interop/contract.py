"""What BoTorch, GPyTorch and torch ask of a model. The work itself is done by ``Fitted``."""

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
from torchkrig.data.categories.cat_dims import CategoryInputs, Options
from torchkrig.data.categories.one_hot import fingerprints
from torchkrig.data.observations import (
    Observations,
    TrainingData,
    require_rows_within,
)
from torchkrig.data.scaling import Scaling
from torchkrig.data.tables import Table
from torchkrig.data.units import Units, preprocess
from torchkrig.methods.base import F, Method
from torchkrig.models import saving
from torchkrig.models.fitted import Fitted
from torchkrig.models.interop import ax_storage


class BoTorchModel(GPyTorchModel, GP, FantasizeMixin, Generic[F]):
    """A torch module around immutable ``data`` and, once there is one, an immutable ``Fitted``.

    ``options`` are the constructor's arguments. ``standardised`` says that the user left
    ``outcome_transform`` at its default, so that BoTorch gives new noise in standardised units.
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
        self.data, self.options, self.seed, self.standardised = data, options, seed, standardised
        self._fitted: Fitted[F] | None = None
        self._current = False  # whether the fit was made on this very data
        Y = data.real.Y
        self._num_outputs = Y.shape[-1]
        for name, module in modules.items():
            setattr(self, name, module)
        if "likelihood" not in modules:
            shape = Y.shape[:-2] + Y.shape[-1:] * (Y.shape[-1] > 1)
            with torch.inference_mode(False):
                likelihood = GaussianLikelihood(batch_shape=shape, noise_constraint=Positive())
                self.likelihood = likelihood.to(Y).requires_grad_(False)

    def __init_subclass__(cls, **options: object):
        super().__init_subclass__(**options)
        ax_storage.register_model(cls)

    @abstractmethod
    def method(self, units: Units) -> Method[F]:
        """The estimation, with this model's options in the core's units."""

    @abstractmethod
    def fit(self) -> Self:
        """Estimate the hyperparameters."""

    @property
    def fitted(self) -> Fitted[F]:
        """The fit, which is made now if there is none."""
        return self._fitted or self.fit().fitted

    @property
    def last_fit(self) -> tuple[Fitted[F] | None, bool]:
        """The fit if there is one, and whether it was made on this very data."""
        return self._fitted, self._current

    def adopt(self, fitted: Fitted[F]) -> None:
        """Take a fit that was made on this model's data."""
        raw = self.likelihood.noise_covar.raw_noise
        raw.copy_(inv_softplus(fitted.noise.clamp_min(1e-300)).view_as(raw))
        self._fitted, self._current = fitted, True
        self.eval()

    def units(self, scaling: Scaling) -> Units:
        """That scaling, after the user's transforms."""
        transforms = self._modules.get("input_transform"), self._modules.get("outcome_transform")
        return Units(scaling, *transforms, self.options["dtype"])

    def preprocess(self, X: Tensor) -> Tensor:
        """Training inputs after any ``input_transform``."""
        return preprocess(self._modules.get("input_transform"), X, self.data.categories)

    def _bind(
        self, scaling: Scaling, state: Mapping[str, Tensor], rule: Mixture | None = None
    ) -> None:
        """Take hyperparameters that were estimated elsewhere."""
        method = self.method(units := self.units(scaling))
        self._fitted = Fitted(self.data, units, method, cast(F, method.fit_class.of(state)), rule)

    def _sibling(self, data: TrainingData, modules: Mapping[str, Module]) -> Self:
        other = object.__new__(type(self))
        BoTorchModel.__init__(other, data, self.options, self.seed, self.standardised, modules)
        return other.train(self.training)

    # The data

    @property
    def batch_shape(self) -> torch.Size:
        """The leading dimensions of the data, fantasies included."""
        return self.data.batch_shape

    @property
    def train_X(self) -> Tensor:
        """The inputs as they were given, ``batch x n x d``."""
        X = self.data.X.float() if self.data.single else self.data.X  # as BoTorch's candidates
        return X.expand(*self.batch_shape, -1, -1)

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """As ``SingleTaskGP`` has them: ``batch x n x d``, or ``batch x m x n x d``."""
        X, m = self.train_X, self.num_outputs
        return (X if m == 1 else X.unsqueeze(-3).expand(*self.batch_shape, m, -1, -1),)

    @property
    def train_targets(self) -> Tensor:
        """The outputs after any ``outcome_transform``: ``batch x n``, or ``batch x m x n``."""
        return self.data.Y.expand(*self.batch_shape, -1, -1).mT.squeeze(-2)

    def _set_transformed_inputs(self) -> None:
        """The stored inputs stay raw."""

    _revert_to_original_inputs = _set_transformed_inputs

    @classmethod
    def construct_inputs(
        cls,
        training_data: SupervisedDataset,
        categorical_features: list[int] | None = None,
        **options: Any,
    ) -> dict[str, Any]:
        """The constructor's arguments for a BoTorch dataset; Ax passes ``model_options`` here."""
        categories = {"cat_dims": categorical_features} if categorical_features else {}
        return Model.construct_inputs(training_data) | categories | options

    def custom_fit(self, mll: MarginalLogLikelihood, **ignored: object) -> MarginalLogLikelihood:
        """What ``fit_gpytorch_mll`` calls. Its optimiser options do not apply."""
        self.fit()
        return mll.eval()

    # The posterior

    def __call__(self, X: Tensor) -> MultivariateNormal:
        """The posterior at ``... x q x d`` as GPyTorch's, in the units of ``train_targets``."""
        return (
            self.forward(X)
            if self.training and self._fitted
            else self.fitted.latent(X, None, False)
        )

    def forward(self, X: Tensor) -> MultivariateNormal:
        """Likewise, except at ``train_inputs``, where BoTorch would take it for the prior."""
        if X.shape == (own := self.train_inputs[0]).shape and torch.equal(X, own.to(X)):
            raise UnsupportedError(
                f"{type(self).__name__} has no GPyTorch prior, which loo_cv and the in-sample "
                "MLL, AIC and BIC need. Use model.loo(), or batch_cross_validation."
            )
        return self.fitted.latent(X, None, False)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
        **kwargs: object,
    ) -> GPyTorchPosterior:
        """BoTorch's posterior at ``batch x q x d``: a Gaussian with the rule's exact moments."""
        if not isinstance(X, Tensor):
            raise TypeError("posterior takes a tensor. Use predict for arrays and DataFrames.")
        outputs = None if output_indices is None else self._outputs(output_indices)
        if isinstance(observation_noise, Tensor):
            observation_noise = self._unstandardised(observation_noise)
        posterior = GPyTorchPosterior(self.fitted.latent(X, outputs, observation_noise))
        if (transform := self._modules.get("outcome_transform")) is not None:
            transform = transform if outputs is None else transform.subset_output(outputs)
            if X.dtype != torch.float64:
                transform = copy.deepcopy(transform).to(X)
            posterior = transform.untransform_posterior(posterior, X=X)
        if posterior_transform is not None:
            return posterior_transform(posterior=posterior, X=X)
        return posterior

    def _unstandardised(self, noise: Tensor) -> Tensor:
        return noise * self.fitted.units.scaling.y_scale.square() if self.standardised else noise

    def _outputs(self, indices: Sequence[int]) -> list[int]:
        m = self.num_outputs
        if not len(indices) or not all(-m <= i < m for i in indices):
            raise ValueError(f"Output indices {list(indices)} must lie in 0 to {m - 1}.")
        return [int(i) % m for i in indices]

    # Other models with the same hyperparameters

    def condition_on_observations(
        self, X: Table, Y: Table, noise: Table | None = None, **kwargs: object
    ) -> Self:
        """A model that has also seen ``Y`` at ``X``, with the same hyperparameters, in O(pn²).

        ``Y`` (``... x q x m``) may have leading fantasy dimensions, which share the factors. As
        in ``SingleTaskGP``, the variances in ``noise`` are in standardised units.
        """
        (X, Y, noise), categories = self.data.read_more(X, Y, noise, ("X", "Y", "noise"))
        if "outcome_transform" in self._modules:
            Y, _ = self.outcome_transform(Y, X=X)
        noise = None if noise is None else self._unstandardised(noise)
        return self._extended(Observations(X, Y, noise), categories)

    def get_fantasy_model(
        self, inputs: Tensor | Sequence[Tensor], targets: Tensor, noise: Tensor | None = None
    ) -> Self:
        """GPyTorch's conditioning, in the units and layout of ``train_targets``."""

        def by_row(values: Tensor) -> Tensor:
            return values.unsqueeze(-1) if self.num_outputs == 1 else values.mT

        X = inputs if isinstance(inputs, Tensor) else inputs[0]
        noise = None if noise is None else by_row(noise)
        names = ("inputs", "targets", "noise")
        return self._extended(*self.data.read_more(X, by_row(targets), noise, names))

    def _extended(self, new: Observations, categories: CategoryInputs) -> Self:
        fitted, empty = self.fitted, new.X.shape[-2] == 0
        if empty and new.Y.dim() <= self.data.real.Y.dim():
            return self  # Decoupled fantasies leave some outputs without a point.
        data = replace(self.data.extended(new := new.map(Tensor.clone)), categories=categories)
        require_rows_within(sum(b.X.shape[-2] for b in data.blocks), self.options["max_rows"])
        model = self._sibling(
            data, self._modules if data.blocks[1:] else copy.deepcopy(self._modules)
        )
        before = fingerprints(self.data.categories)
        scaling, state = saving.for_options(fitted.units.scaling, fitted.fit, before, categories)
        same_columns = scaling is fitted.units.scaling
        model._bind(
            scaling, state, fitted.rule_with(new, data) if same_columns and not empty else None
        )
        return model

    def with_data(self, data: TrainingData) -> Self:
        """A model with these hyperparameters and this scaling, of other data with these columns."""
        model, fitted = self._sibling(data, self._modules), self.fitted
        model._bind(fitted.units.scaling, fitted.fit.tensors())
        return model

    def subset_output(self, idcs: list[int]) -> Self:
        """The model of some of the outputs."""
        idcs, fitted, batch = self._outputs(idcs), self.fitted, self.data.real.Y.shape[:-2]
        modules = copy.deepcopy({k: v for k, v in self._modules.items() if k != "likelihood"})
        if "outcome_transform" in modules:
            modules["outcome_transform"] = self.outcome_transform.subset_output(idcs)
        model = self._sibling(self.data.select_outputs(idcs), modules)
        fit = fitted.fit.map(lambda tensor: tensor[(slice(None),) * len(batch) + (idcs,)])
        model._bind(fitted.units.scaling.select_outputs(idcs), fit.tensors())
        model._current = self._current
        old, new = (m.likelihood.noise_covar.raw_noise for m in (self, model))
        new.copy_(old.view(*batch, -1)[..., idcs].view_as(new))
        return model

    # Modes, devices and saving

    def train(self, mode: bool = True) -> Self:
        """Set the mode. The transforms learned from the training data, and stay as they are."""
        super().train(mode)
        for name in {"input_transform", "outcome_transform"} & set(self._modules):
            self._modules[name].eval()
        return self

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow ``.to()`` to another device, but never to another precision."""
        device = fn(self.data.real.X.new_empty(0)).device
        if device != self.data.real.X.device:
            super()._apply(lambda tensor: tensor.to(device), recurse)
            self.data = self.data.map(lambda block: block.map(lambda tensor: tensor.to(device)))
            if self.data.gradients is not None:
                self.data = replace(self.data, gradients=self.data.gradients.to(device))
            if self._fitted is not None:
                self._bind(*saving.unflatten(saving.flatten(self._fitted), saving.FORMAT, device))
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": saving.FORMAT,
            "blocks": [list(block.map(Tensor.detach)) for block in self.data.blocks],
            "names": self.data.names,
            "output_names": self.data.output_names,
            "gradients": self.data.gradients,
            "single": self.data.single,
            "categories": {
                i: (own.values, own.closed, own.by_value) for i, own in self.data.categories.items()
            },
            "options": self.options,
            "seed": self.seed,
            "standardised": self.standardised,
            "modules": dict(self._modules),
            "fitted": self._fitted and saving.flatten(self._fitted),
            "current": self._current,
            "training": self.training,
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        checks.known_format(stored["format"], saving.FORMAT, "model")
        blocks = tuple(Observations(*block) for block in stored["blocks"])
        categories = {i: Options(*own) for i, own in stored.get("categories", {}).items()}
        later = stored.get("output_names"), stored.get("gradients")
        data = TrainingData(blocks, stored["names"], stored["single"], categories, *later)
        rest = (stored[key] for key in ("options", "seed", "standardised", "modules"))
        BoTorchModel.__init__(self, data, *rest)
        self.train(stored["training"])
        if stored["fitted"] is not None:
            self._bind(*saving.unflatten(stored["fitted"], stored["format"], data.real.X.device))
        self._current = stored["current"]

    def _save_to_state_dict(
        self, destination: dict[str, Tensor], prefix: str, keep_vars: bool
    ) -> None:
        name = torch.tensor(list(type(self).__name__.encode()), dtype=torch.uint8)
        own = {"format": torch.tensor(saving.FORMAT), "model": name}
        own |= saving.flatten(self._fitted) if self._fitted else {}
        if self._fitted and self.data.categories:
            own["options"] = torch.tensor(fingerprints(self.data.categories))
        destination.update({f"{prefix}kriging.{key}": value.clone() for key, value in own.items()})

    def load_state_dict(
        self,
        state_dict: Mapping[str, Tensor],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> object:
        """Take the hyperparameters and scaling of a model of this class, whatever its data was."""
        return Module.load_state_dict(self, state_dict, strict=strict)

    def _load_from_state_dict(
        self,
        state_dict: Mapping[str, Tensor],
        prefix: str,
        _: object,
        strict: bool,
        missing: list[str],
        *rest: object,
    ) -> None:
        tensors, real = saving.below(state_dict, f"{prefix}kriging."), self.data.real
        if "format" not in tensors:
            missing.append(f"{prefix}kriging.format")
            return
        checks.known_format(version := int(tensors.pop("format")), saving.FORMAT, "model")
        saved_by = bytes(tensors.pop("model").tolist()).decode()
        if saved_by not in [cls.__name__ for cls in type(self).__mro__]:
            raise ValueError(f"This state_dict is a {saved_by}'s. Load it into one of those.")
        options = tensors.pop("options", torch.empty(0)).tolist()
        learned = saving.unflatten(tensors, version, real.X.device) if tensors else None
        if learned is not None:
            learned[0].require_shapes(self.preprocess(real.X), real.Y)
            fit = self.method(self.units(learned[0])).fit_class.of(learned[1])
            learned = saving.for_options(learned[0], fit, options, self.data.categories)
        theirs = saving.below(state_dict, f"{prefix}outcome_transform.")
        if theirs and (transform := self._modules.get("outcome_transform")) is not None:
            raw = self.data.map(
                lambda b: Observations(b.X, *transform.untransform(b.Y, b.Yvar, X=b.X))
            )
            transform.load_state_dict(theirs)
            self.data = raw.map(lambda b: Observations(b.X, *transform(b.Y, b.Yvar, X=b.X)))
        self._fitted, self._current = None, False
        if learned is not None:
            self._bind(*learned)


# This is how BoTorch asks whether train_inputs has a dimension for the outputs.
BatchedMultiOutputGPyTorchModel.register(BoTorchModel)
