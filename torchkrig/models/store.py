"""What a model holds, and how that survives saving, copying and moving between devices."""

import copy
import numbers
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from botorch.models.gpytorch import GPyTorchModel
from botorch.utils.types import DEFAULT
from gpytorch.constraints import Positive
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.models import GP
from torch import Tensor
from torch.nn import Module

from torchkrig.core.linalg import join
from torchkrig.core.rules import Mixture
from torchkrig.models import checks
from torchkrig.models.checks import Observations
from torchkrig.models.saving import FORMAT, Fitted, require_known_format

_TRANSFORMS = ("input_transform", "outcome_transform")


def concatenate(parts: list[Observations]) -> Observations:
    """Rows of several sets of observations. Unknown noise is NaN beside known noise."""
    X, Y = join([part.X for part in parts], -2), join([part.Y for part in parts], -2)
    if all(part.Yvar is None for part in parts):
        return Observations(X, Y, None)
    unknown = [part.Y.new_full(part.Y.shape[-2:], torch.nan) for part in parts]
    known = [u if part.Yvar is None else part.Yvar for part, u in zip(parts, unknown, strict=True)]
    return Observations(X, Y, join(known, -2))


class ModelStore(GPyTorchModel, GP):
    """The data, options and fitted state of a model.

    ``_blocks`` has the observations and then any fantasies, with raw inputs and with outputs
    after the user's ``outcome_transform``. ``_rule`` caches the factorisation.
    """

    likelihood: GaussianLikelihood
    _options: dict[str, Any]
    _blocks: list[Observations]
    _fitted: Fitted | None
    _rule: Mixture | None

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any,
        noise: float | str,
        bounds: Any,
        seed: int | None,
        input_transform: Any,
        outcome_transform: Any,
        *,
        max_rows: int | None = checks.MAX_ROWS,
        dtype: torch.dtype = torch.float64,
    ):
        Module.__init__(self)
        if dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float64 or torch.float32, not {dtype!r}.")
        with torch.inference_mode(False), torch.no_grad():
            data = _read_training_data(train_X, train_Y, train_Yvar, noise, max_rows)
            names = checks.column_names(train_X)
            if bounds is not None:
                bounds = checks.read_bounds(bounds, data.X.shape[-1], names).to(data.X.device)
            if seed is not None:
                seed = checks.whole_number(seed, "seed", 0)
            modules, X = {}, data.X
            if input_transform is not None:
                modules["input_transform"] = copy.deepcopy(input_transform).to(X).train()
                X = modules["input_transform"](X)
                checks.require_finite(X, "train_X after input_transform", "Check its domain.")
            if outcome_transform is not None and outcome_transform is not DEFAULT:
                modules["outcome_transform"] = copy.deepcopy(outcome_transform).to(X).train()
                data = Observations(data.X, *modules["outcome_transform"](data.Y, data.Yvar, X=X))
                checks.require_finite(
                    data.Y, "train_Y after outcome_transform", "Check its domain."
                )
        options = {"noise": noise, "bounds": bounds, "seed": seed, "max_rows": max_rows}
        self._restore(
            options=options | {"dtype": dtype},
            blocks=[data],
            fitted=None,
            current=False,
            seed=int(torch.randint(2**62, (), device="cpu")) if seed is None else seed,
            names=names,
            single=getattr(train_X, "dtype", None) == torch.float32,
            standardised=outcome_transform is DEFAULT,
            modules=modules,
            training=True,
        )

    def _restore(self, *, blocks: list[Any], modules: dict[str, Any], **stored: Any) -> None:
        """Become the model that ``_snapshot`` described."""
        super().__init__()
        self._blocks = [Observations(*block) for block in blocks]
        self._options, self._seed, self._names = stored["options"], stored["seed"], stored["names"]
        self._standardised, self._single = stored["standardised"], stored["single"]
        self._fitted, self._rule = stored["fitted"], None
        self._current = stored["current"]  # whether the fit was made on this very data
        Y = self._blocks[0].Y
        self._num_outputs = Y.shape[-1]
        for name, module in modules.items():
            setattr(self, name, module)
        if "likelihood" not in modules:
            shape = Y.shape[:-2] + Y.shape[-1:] * (Y.shape[-1] > 1)
            with torch.inference_mode(False):
                likelihood = GaussianLikelihood(batch_shape=shape, noise_constraint=Positive())
                self.likelihood = likelihood.to(Y).requires_grad_(False)
        self.train(stored["training"])

    def _snapshot(self) -> dict[str, Any]:
        return {
            "options": self._options,
            "blocks": self._blocks,
            "fitted": self._fitted,
            "current": self._current,
            "seed": self._seed,
            "names": self._names,
            "single": self._single,
            "standardised": self._standardised,
            "modules": dict(self._modules),
            "training": self.training,
        }

    def _sibling(self, **changes: Any) -> Self:
        """A model that shares this one's tensors, but for ``changes`` to its snapshot."""
        other = object.__new__(type(self))
        other._restore(**self._snapshot() | changes)
        return other

    @property
    def _device(self) -> torch.device:
        return self._blocks[0].X.device

    @property
    def batch_shape(self) -> torch.Size:
        """The leading dimensions of the data, fantasies included."""
        if len(self._blocks) == 1:
            return self._blocks[0].Y.shape[:-2]
        return torch.broadcast_shapes(*(t.shape[:-2] for b in self._blocks for t in b[:2]))

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The inputs as they were given, ``batch x n x d``."""
        X = join([block.X for block in self._blocks], -2)
        X = X.float() if self._single else X  # BoTorch makes its candidates in this precision.
        return (X.expand(*self.batch_shape, -1, -1),)

    @property
    def train_targets(self) -> Tensor:
        """The outputs after any ``outcome_transform``: ``batch x n``, or ``batch x m x n``."""
        Y = join([block.Y for block in self._blocks], -2)
        return Y.expand(*self.batch_shape, -1, -1).mT.squeeze(-2)

    @property
    def train_Y(self) -> Tensor:
        """The outputs in the user's units, ``batch x n x m``."""
        Y = join([block.Y for block in self._blocks], -2)
        if "outcome_transform" in self._modules:
            Y, _ = self.outcome_transform.untransform(Y, X=self.train_inputs[0])
        return Y

    @property
    def input_names(self) -> list[Any] | None:
        """The columns of the DataFrame that the model was trained on, if it was."""
        return self._names

    def _set_transformed_inputs(self) -> None:
        """The stored inputs stay raw."""

    def _revert_to_original_inputs(self) -> None:
        """The stored inputs stay raw."""

    def train(self, mode: bool = True) -> Self:
        """Set the mode. The transforms learned from the training data, and stay as they are."""
        super().train(mode)
        for name in _TRANSFORMS:
            if name in self._modules:
                getattr(self, name).eval()
        return self

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow ``.to()`` to another device, but never to another precision."""
        device = fn(self._blocks[0].X.new_empty(0)).device
        if device != self._device:
            super()._apply(lambda tensor: tensor.to(device), recurse)
            self._blocks = [
                Observations(X.to(device), Y.to(device), None if V is None else V.to(device))
                for X, Y, V in self._blocks
            ]
            if self._fitted is not None:
                self._fitted = Fitted.unflatten(self._fitted.flatten(), device)
            self._rule = None
        return self

    def __getstate__(self) -> dict[str, Any]:
        stored = self._snapshot()
        stored["blocks"] = [[t if t is None else t.detach() for t in b] for b in self._blocks]
        stored["fitted"] = self._fitted and self._fitted.flatten()
        return stored | {"format": FORMAT}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        require_known_format(stored["format"])
        device = stored["blocks"][0][0].device
        if stored["fitted"] is not None:
            stored = stored | {"fitted": Fitted.unflatten(stored["fitted"], device)}
        self._restore(**stored)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination[f"{prefix}kriging.format"] = torch.tensor(FORMAT)
        name = list(type(self).__name__.encode())
        destination[f"{prefix}kriging.model"] = torch.tensor(name, dtype=torch.uint8)
        for key, value in (self._fitted.flatten() if self._fitted else {}).items():
            destination[f"{prefix}kriging.{key}"] = value.clone()

    def load_state_dict(
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> Any:
        """Take the hyperparameters and scaling of a model of this class, whatever its data was."""
        return Module.load_state_dict(self, state_dict, strict=strict)

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, metadata: Any, strict: bool, missing: Any, *rest: Any
    ) -> None:
        def below(name: str) -> dict[str, Tensor]:
            start = f"{prefix}{name}."
            return {k[len(start) :]: v for k, v in state_dict.items() if k.startswith(start)}

        tensors = below("kriging")
        if "format" not in tensors:
            missing.append(f"{prefix}kriging.format")
            return
        require_known_format(int(tensors.pop("format")))
        saved_by = bytes(tensors.pop("model").tolist()).decode()
        if saved_by not in [cls.__name__ for cls in type(self).__mro__]:
            raise ValueError(f"This state_dict is a {saved_by}'s. Load it into one of those.")
        fitted = Fitted.unflatten(tensors, self._device) if tensors else None
        if fitted is not None:
            self._require_compatible(fitted)
        if (transform := getattr(self, "outcome_transform", None)) and below("outcome_transform"):
            raw = [(X, *transform.untransform(Y, V, X=X)) for X, Y, V in self._blocks]
            transform.load_state_dict(below("outcome_transform"))
            self._blocks = [Observations(X, *transform(Y, V, X=X)) for X, Y, V in raw]
        self._fitted, self._rule, self._current = fitted, None, False

    def _transformed(self, X: Tensor) -> Tensor:
        """Training inputs after the user's ``input_transform``."""
        transform = self._modules.get("input_transform")
        if transform is None:
            return X
        return transform.preprocess_transform(X)

    @property
    def _num_inputs(self) -> int:
        """How many inputs the kernel sees, constant ones included."""
        return self._transformed(self._blocks[0].X).shape[-1]

    def _require_compatible(self, fitted: Fitted) -> None:
        Y, scaling = self._blocks[0].Y, fitted.scaling
        theirs = (*scaling.y_mean.shape[:-2], scaling.centre.shape[-1], scaling.y_mean.shape[-1])
        ours = (*Y.shape[:-2], self._num_inputs, Y.shape[-1])
        if theirs != ours:
            raise ValueError(
                f"The state_dict is for (batch, inputs, outputs) = {theirs}, and this model has "
                f"{ours}. Build the model on data of that shape; the number of rows may differ."
            )


def _read_training_data(
    X: Any, Y: Any, Yvar: Any, noise: Any, max_rows: int | None
) -> Observations:
    """Checked copies, with one batch shape, and with ``noise`` folded into the variances."""
    if len(shape := list(getattr(X, "shape", ()))) > 1:
        checks.require_rows_within(shape[-2], max_rows)
    infer = isinstance(noise, str) and noise == "infer"
    if isinstance(noise, Tensor) and noise.numel() == 1:
        noise = noise.item()
    if not infer and not (isinstance(noise, numbers.Real) and 0 <= float(noise) < torch.inf):
        raise ValueError(
            f"noise must be 'infer' or a variance of at least 0, not {noise!r}. Give variances "
            "that differ between rows or outputs as train_Yvar."
        )
    if not infer and noise > 0:
        if Yvar is not None:
            raise ValueError("Both noise and train_Yvar give the noise. Leave one of them out.")
        Yvar = noise
    X, Y, Yvar = checks.read_observations(X, Y, Yvar)
    checks.require_rows_within(X.shape[-2], max_rows)
    batch = torch.broadcast_shapes(X.shape[:-2], Y.shape[:-2])

    def own(tensor: Tensor) -> Tensor:
        return tensor.detach().expand(*batch, -1, -1).clone(memory_format=torch.contiguous_format)

    data = Observations(own(X), own(Y), None if Yvar is None else own(Yvar))
    if not infer and Yvar is None and checks.contradictory_repeat(data):
        warnings.warn(
            "train_X repeats a row with different outputs, which no model can interpolate: its "
            "intervals will be unreliable. Pass noise='infer' or train_Yvar.",
            stacklevel=5,
        )
    return data
