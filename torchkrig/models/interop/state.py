"""The torch module that holds a model's data and fit, and every way in which those can change.

``contract.py`` builds on it, and answers what BoTorch asks of a model without changing anything.
"""

import copy
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Generic, Self, cast

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch.models import GP
from torch import Tensor
from torch.nn import Module

from torchkrig.core.rules import Mixture
from torchkrig.data import checks
from torchkrig.data.categories.cat_dims import CategoryInputs
from torchkrig.data.categories.one_hot import fingerprints
from torchkrig.data.observations import Observations, TrainingData, require_rows_within
from torchkrig.data.scaling import Scaling
from torchkrig.data.tables import Table, require_float64
from torchkrig.data.units import Units, preprocess
from torchkrig.methods.base import F, Method
from torchkrig.models.fitted import Fitted, select_outputs
from torchkrig.models.interop import saving, train_data, transforms
from torchkrig.models.interop.additions import add_to, additions_to
from torchkrig.models.interop.likelihood import ShownLikelihood
from torchkrig.models.interop.saving import Learned

_OUR_MODULES = ("likelihood", *transforms.KINDS)

# The attributes that the constructor sets, and that copies therefore get by other means.
_STATE = frozenset(
    ["data", "options", "seed", "standardised", "training"]
    + ["_fitted", "_fit_is_current", "_num_outputs", "_modules"]
)


def unstandardised(model: "ModelState", noise: Tensor) -> Tensor:
    """Convert variances from the units in which BoTorch gives them to those of a model's data."""
    if not model.standardised:
        return noise
    return noise * model.fitted.units.scaling.y_scale.square()


def checked_outputs(indices: Sequence[int], m: int) -> list[int]:
    """Check indices of ``m`` outputs, and make the negative ones positive."""
    if not len(indices) or not all(-m <= i < m for i in indices):
        raise ValueError(f"Output indices {list(indices)} must lie in 0 to {m - 1}.")
    return [int(i) % m for i in indices]


class ModelState(GPyTorchModel, GP, Generic[F]):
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
        self._modules.update(modules)
        if "likelihood" not in modules:
            self._modules["likelihood"] = ShownLikelihood(data.real.Y)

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
        self.likelihood.noise_covar.require_unchanged()
        if self._fitted is None:
            return self.fit().fitted
        return self._fitted

    @property
    def last_fit(self) -> tuple[Fitted[F] | None, bool]:
        """The fit if there is one, and whether it was made on this very data."""
        return self._fitted, self._fit_is_current

    def adopt(self, fitted: Fitted[F]) -> None:
        """Take a fit that was made on this model's data, and show its noise in ``likelihood``."""
        self.likelihood.show(fitted.noise)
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

    def _unfitted_copy(
        self, data: TrainingData, modules: Mapping[str, Module], *, share: bool
    ) -> Self:
        """Make a model of this class and these options around data that is already checked.

        It gets the ``modules`` and whatever was added to this model: copies, unless they ``share``.
        """
        model = object.__new__(type(self))
        additions = additions_to(self, _STATE)
        if not share:
            modules, additions = copy.deepcopy((dict(modules), additions), {id(self): model})
        ModelState.__init__(model, data, self.options, self.seed, self.standardised, modules)
        add_to(model, additions)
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

    def set_train_data(
        self,
        inputs: Tensor | Sequence[Tensor] | None = None,
        targets: Tensor | None = None,
        strict: bool = True,
    ) -> None:
        """Replace the observations in place, and keep the hyperparameters until the next ``fit``.

        Args:
            inputs: The new points, shaped as ``train_inputs``. None keeps the present ones.
            targets: Their outputs, in the units and the layout of ``train_targets``. None keeps
                the present ones.
            strict: Whether a change of shape is an error.
        """
        X = self.data.X if inputs is None else train_data.input_tensor(inputs)
        if targets is None:
            targets = self.train_targets
        if strict:
            train_data.require_same_shape(targets, self.train_targets, "targets")
        if strict and inputs is not None and X.shape != self.train_X.shape:
            train_data.require_same_shape(X, self.train_inputs[0], "inputs")
        with torch.inference_mode(False):
            data = train_data.replaced(self.data, X, targets)
            require_rows_within(data.real.X.shape[-2], self.options["max_rows"])
            self._take_data(data)

    def _take_data(self, data: TrainingData) -> None:
        """Hold other ``data`` of the same columns, with any fit spread over its batch."""
        learned = None
        if self._fitted is not None:
            learned = self._learned_for(data.categories)
            learned = saving.for_batch(learned, self.preprocess(data.real.X), data.real.Y)
        if data.real.Y.shape[:-2] != self.data.real.Y.shape[:-2]:
            likelihood = ShownLikelihood(data.real.Y)
            if learned is not None:
                likelihood.noise_covar.write(self.likelihood.raw_noise)
            self._modules["likelihood"] = likelihood
        self.likelihood.by_row = None
        self.data = data
        self._fit_is_current = False
        if learned is not None:
            self._bind(learned)

    def _learned_for(self, categories: CategoryInputs) -> Learned:
        """Return the scaling and the fit, carried over to the options of those ``categories``."""
        fitted = self.fitted
        old_options = fingerprints(self.data.categories)
        return saving.for_options(fitted.units.scaling, fitted.fit, old_options, categories)

    # Assigning members

    def __setattr__(self, name: str, value: Any) -> None:
        """Act on a new transform or new data at once, since the fit would not notice them."""
        if name in transforms.KINDS:
            self._set_transform(name, value)
        elif name == "train_inputs":
            self.set_train_data(inputs=value, strict=False)
        elif name == "train_targets":
            self.set_train_data(targets=value, strict=False)
        else:
            super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if name in transforms.KINDS and name in self._modules:
            self._set_transform(name, None)
        else:
            super().__delattr__(name)

    def _set_transform(self, name: str, transform: Any) -> None:
        """Hold this very ``transform`` under that name, or hold none."""
        if transform is None and name not in self._modules:
            return
        with torch.inference_mode(False), torch.no_grad():
            if transform is not None:
                transforms.adopt(transform, name, self.data.real.X)
            if name == "input_transform":
                learned = self._prepare_for_inputs(transform)
            else:
                learned = self._prepare_for_outcomes(transform)
            if transform is None:
                del self._modules[name]
            else:
                self._modules[name] = transform.eval()

            # Factors that are built again would not be differentiable in the fantasies' points.
            rule = self.fitted.rule if self.data.has_fantasies else None
            self._fitted = None
            if learned is None:
                self._fit_is_current = False
            else:
                self._bind(learned, rule)

    def _prepare_for_inputs(self, transform: InputTransform | None) -> Learned | None:
        """Check a new ``input_transform``, and return the fit if it still holds under that."""
        X = self.data.real.X
        before = self.preprocess(X)
        after = X
        if transform is not None:
            # One in training mode, such as a new Normalize, learns from the data.
            after = transform(X) if transform.training else transform.preprocess_transform(X)
            after = transforms.checked_inputs(after, X, self.data.categories)
        if self._fitted is not None and torch.equal(before, after):
            return self._learned_for(self.data.categories)
        if self.data.has_fantasies:
            raise UnsupportedError(
                "This input_transform moves the training inputs, and a model with fantasies cannot "
                "be fitted again. Assign it before calling fantasize."
            )
        return None

    def _prepare_for_outcomes(self, transform: OutcomeTransform | None) -> Learned | None:
        """Give the data the units that a new ``outcome_transform`` will undo. Return any fit."""
        if transform is not None:
            transforms.require_trained(transform)
        learned = None if self._fitted is None else self._learned_for(self.data.categories)
        data = self.data
        if self.standardised:
            # A model that was conditioned or loaded keeps the standardisation that it came with.
            by = Scaling.of(data.real.X, data.real.Y, None, None)
            if learned is not None and not self._fit_is_current:
                by = learned.scaling
            data = transforms.standardised(data, by)
            if learned is not None:
                learned = learned._replace(scaling=transforms.for_standardised(learned.scaling, by))
        old = self._modules.get("outcome_transform")
        self.data = transforms.under_other_transform(data, old, transform)
        if self.standardised and learned is not None:
            if data.has_fantasies:  # It shares the likelihood of the model that it came from.
                self._modules["likelihood"] = ShownLikelihood(data.real.Y)
            self.likelihood.show(self.fitted.rule.noise * learned.scaling.y_scale.mT.square())
        self.standardised = False
        return learned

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
            noise = unstandardised(self, noise)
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
        X = train_data.input_tensor(inputs)
        Y = train_data.outputs_last(targets, self.num_outputs)
        if noise is not None:
            noise = train_data.outputs_last(noise, self.num_outputs)
        argument_names = ("inputs", "targets", "noise")
        new, categories = self.data.read_more(X, Y, noise, argument_names)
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
        model = self._unfitted_copy(data, self._modules, share=data.has_fantasies)
        learned = self._learned_for(categories)
        same_columns = learned.scaling is fitted.units.scaling
        rule = fitted.rule_with(new, data) if same_columns and has_rows else None
        model._bind(learned, rule)
        return model

    def with_data(self, data: TrainingData) -> Self:
        """Return a model of other ``data``, with this one's columns, scaling and fit."""
        model = self._unfitted_copy(data, self._modules, share=True)
        fitted = self.fitted
        model._bind(Learned(fitted.units.scaling, fitted.fit.tensors()))
        return model

    def subset_output(self, idcs: list[int]) -> Self:
        """Return the model of the outputs with the indices ``idcs``, with their present fit."""
        outputs = checked_outputs(idcs, self.num_outputs)
        fitted = self.fitted
        batch_shape = self.data.real.Y.shape[:-2]

        modules = dict(self._modules)
        del modules["likelihood"]
        if "outcome_transform" in modules:
            modules["outcome_transform"] = self.outcome_transform.subset_output(outputs)
        model = self._unfitted_copy(self.data.select_outputs(outputs), modules, share=False)

        output_dim = len(batch_shape)
        fit = fitted.fit.map(lambda tensor: select_outputs(tensor, outputs, output_dim))
        model._bind(Learned(fitted.units.scaling.select_outputs(outputs), fit.tensors()))
        model._fit_is_current = self._fit_is_current

        kept_noise = self.likelihood.raw_noise.view(*batch_shape, -1)[..., outputs]
        model.likelihood.noise_covar.write(kept_noise.view_as(model.likelihood.raw_noise))
        return model

    # Modes and devices

    def train(self, mode: bool = True) -> Self:
        """Set torch's mode, and return the model. The transforms keep what they have learned."""
        super().train(mode)
        for name in transforms.KINDS:
            if name in self._modules:
                self._modules[name].eval()
        has_transform = "input_transform" in self._modules
        if mode and has_transform and self._fitted is not None and not self.data.has_fantasies:
            # As in BoTorch, an edit of the transform reaches the training inputs from here on.
            self._fitted = replace(self._fitted, factorised=None)
        return self

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow ``.to()`` to another device. Only what a subclass added changes precision."""
        device = fn(self.data.real.X.new_empty(0, dtype=torch.float32)).device
        if device != self.data.real.X.device:
            self._move_to(device)
        for name, module in self._modules.items():
            if recurse and module is not None and name not in _OUR_MODULES:
                module._apply(fn)
        return Module._apply(self, fn, recurse=False)

    def _move_to(self, device: torch.device) -> None:
        """Move the data, the fit, the likelihood and the transforms, each in its precision."""
        require_float64(device, "The model")

        def move(tensor: Tensor) -> Tensor:
            return tensor.to(device)

        for name in _OUR_MODULES:
            if name in self._modules:
                self._modules[name]._apply(move)
        self.data = self.data.map(lambda block: block.map(move))
        if self.data.gradients is not None:
            self.data = replace(self.data, gradients=move(self.data.gradients))
        if self._fitted is not None:
            self._bind(saving.unflatten(saving.flatten(self._fitted), saving.FORMAT, device))

    # Pickle and state_dict

    def __getstate__(self) -> dict[str, Any]:
        """Return what a pickle holds. The factors are left out, and rebuilt on first use."""
        modules = dict(self._modules)
        del modules["likelihood"]  # Its classes are not public.
        return {
            "format": saving.FORMAT,
            **saving.data_entries(self.data),
            "options": self.options,
            "seed": self.seed,
            "standardised": self.standardised,
            "modules": modules,
            "raw_noise": self.likelihood.raw_noise.detach(),
            "fitted": None if self._fitted is None else saving.flatten(self._fitted),
            "current": self._fit_is_current,
            "training": self.training,
            "additions": additions_to(self, _STATE),
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """Rebuild the model from what ``__getstate__`` gave, in this release or an earlier one."""
        checks.known_format(stored["format"], saving.FORMAT, "model")
        data = saving.read_data_entries(stored)
        modules = dict(stored["modules"])
        # Up to format 3, the modules held GPyTorch's likelihood, which can be changed.
        raw_noise = stored["raw_noise"] if stored["format"] > 3 else modules["likelihood"].raw_noise
        modules["likelihood"] = ShownLikelihood(data.real.Y)
        modules["likelihood"].noise_covar.write(raw_noise)
        ModelState.__init__(
            self, data, stored["options"], stored["seed"], stored["standardised"], modules
        )
        add_to(self, stored.get("additions", {}))
        self.train(stored["training"])
        if stored["fitted"] is not None:
            self._bind(saving.unflatten(stored["fitted"], stored["format"], data.real.X.device))
        self._fit_is_current = stored["current"]

    def _save_to_state_dict(
        self, destination: dict[str, Tensor], prefix: str, keep_vars: bool
    ) -> None:
        """Write any buffers, and copies of the scaling and the fit, into ``destination``."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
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
            state_dict: What that model's ``state_dict()`` returned. A model with a batch takes it
                for every entry, as it is or expanded along the batch.
            strict: Whether missing or unexpected keys are an error.
            keep_transforms: BoTorch's argument, which has no effect here.
            assign: Torch's argument, which applies to the buffers and parameters of a subclass.

        Returns:
            Torch's record of the missing and the unexpected keys.
        """
        return Module.load_state_dict(self, state_dict, strict=strict, assign=assign)

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Tensor],
        prefix: str,
        local_metadata: object,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        """Load this module's part of ``state_dict``. A fit that is refused changes nothing."""
        missing: list[str] = []
        unexpected: list[str] = []
        super()._load_from_state_dict(
            state_dict, prefix, local_metadata, strict, missing, unexpected, error_msgs
        )
        unexpected_keys += [key for key in unexpected if not key.startswith(f"{prefix}kriging.")]
        entries = saving.fit_entries(state_dict, prefix)
        if "format" not in entries:
            missing_keys += [*missing, f"{prefix}kriging.format"]
            return
        if int(entries["format"]) > 3:  # Earlier formats left out the buffers of a subclass.
            missing_keys += missing

        learned = self._read_learned(entries)
        transform_state = saving.below(state_dict, f"{prefix}outcome_transform.")
        if transform_state and "outcome_transform" in self._modules:
            transform = self.outcome_transform
            self.data = transforms.load_outcome_state(transform, transform_state, self.data)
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
        learned = saving.for_batch(learned, self.preprocess(X), Y)
        fit = self.method(self.units(learned.scaling)).fit_class.of(learned.state)
        return saving.for_options(learned.scaling, fit, saved_options, self.data.categories)
