"""The stored forms of a model's data and fit, for pickle and for ``state_dict``.

Both hold plain values and named tensors under a format number, so that they outlive changes to our
classes. ``state.py`` calls these functions from torch's hooks. See docs/reference/interface.md.
"""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkrig import legacy
from torchkrig.data import checks
from torchkrig.data.categories.cat_dims import CategoryInputs, Options
from torchkrig.data.categories.one_hot import OneHot, fingerprints, sources
from torchkrig.data.observations import Observations, TrainingData
from torchkrig.data.scaling import Scaling
from torchkrig.methods.base import Fit
from torchkrig.models.fitted import Fitted

FORMAT = 5

# The entries of a state_dict that a whole batch shares, with the number of dimensions of each.
_SHARED_DIMS = {"format": 0, "model": 1, "options": 2, "scaling.columns": 1}
_ONE_HOT_DIMS = 1


class Learned(NamedTuple):
    """What a model learns from its data: the scaling, and the fields of its fit by name."""

    scaling: Scaling
    state: Mapping[str, Tensor]


def below(tensors: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """Return the entries whose names start with ``prefix``, with that removed from the names."""
    return {
        name.removeprefix(prefix): tensor
        for name, tensor in tensors.items()
        if name.startswith(prefix)
    }


def _prefixed(tensors: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {prefix + name: tensor for name, tensor in tensors.items()}


def _tensor_fields(instance: Scaling | OneHot) -> dict[str, Tensor]:
    values = {field.name: getattr(instance, field.name) for field in fields(instance)}
    return {name: value for name, value in values.items() if isinstance(value, Tensor)}


def flatten(fitted: Fitted) -> dict[str, Tensor]:
    """Return a fitted model's scaling and fit as one dict of tensors."""
    scaling = fitted.units.scaling
    tensors = _prefixed(_tensor_fields(scaling), "scaling.")
    if scaling.one_hot is not None:
        tensors |= _prefixed(_tensor_fields(scaling.one_hot), "one_hot.")
    return tensors | _prefixed(fitted.fit.tensors(), "state.")


def unflatten(tensors: Mapping[str, Tensor], version: int, device: torch.device) -> Learned:
    """Read what ``flatten`` wrote, in this release or an earlier one.

    Args:
        tensors: The stored tensors. They are copied.
        version: The format in which they were stored.
        device: Where to put the copies.

    Returns:
        The scaling, and the fit's fields in the current format.
    """
    copies = {name: tensor.detach().to(device, copy=True) for name, tensor in tensors.items()}
    one_hot_fields = below(copies, "one_hot.")
    one_hot = OneHot(**one_hot_fields) if one_hot_fields else None
    scaling = Scaling(**below(copies, "scaling."), one_hot=one_hot)
    state = below(copies, "state.")
    if version <= 2:
        state = legacy.fit_of_format_2(state, len(scaling.columns))
    return Learned(scaling, state)


def for_options(
    scaling: Scaling, fit: Fit, old: list[list[int]], categories: CategoryInputs
) -> Learned:
    """Carry a fit over to data whose categories have other options, or another order of them.

    Args:
        scaling: The scaling that goes with the fit.
        fit: The hyperparameters.
        old: The fingerprints of the options for which they were estimated.
        categories: The options of the new data.

    Returns:
        The scaling and the fit with a column for each new option. If the options are the same, the
        scaling is the very object that was given.
    """
    new = fingerprints(categories)
    if old == new:
        return Learned(scaling, fit.tensors())
    numeric = len(scaling.columns)
    source_columns = list(range(numeric)) + [numeric + place for place in sources(old, new)]
    fit = fit.select_columns(scaling.columns.new_tensor(source_columns))
    scaling = replace(scaling, one_hot=OneHot.of(categories, scaling.centre))
    return Learned(scaling, fit.tensors())


def for_batch(learned: Learned, X: Tensor, Y: Tensor) -> Learned:
    """Spread what one model learned over a batch of data, ``batch x n x d`` and ``batch x n x m``.

    Raises:
        ValueError: If the data has other inputs or outputs, or a batch that the fit's cannot fill.
    """
    scaling = learned.scaling
    scaling.require_shapes(X, Y)
    batch = Y.shape[:-2]
    saved_batch = scaling.y_mean.shape[:-2]
    if saved_batch == batch:
        return learned

    def spread(tensor: Tensor) -> Tensor:
        return tensor.expand(*batch, *tensor.shape[len(saved_batch) :]).contiguous()

    state = {name: spread(tensor) for name, tensor in learned.state.items()}
    return Learned(scaling.map_batch(spread), state)


# A pickle has the data too.


def data_entries(data: TrainingData) -> dict[str, Any]:
    """Return the entries of a model's pickle that hold its ``data``."""
    categories = {
        position: (options.values, options.closed, options.by_value)
        for position, options in data.categories.items()
    }
    return {
        "blocks": [list(block.map(Tensor.detach)) for block in data.blocks],
        "names": data.names,
        "output_names": data.output_names,
        "gradients": data.gradients,
        "single": data.single,
        "categories": categories,
    }


def read_data_entries(stored: Mapping[str, Any]) -> TrainingData:
    """Rebuild the data from a model's pickle. Earlier formats lack some of the entries."""
    categories = stored.get("categories", {})
    return TrainingData(
        blocks=tuple(Observations(*block) for block in stored["blocks"]),
        names=stored["names"],
        single=stored["single"],
        categories={position: Options(*options) for position, options in categories.items()},
        output_names=stored.get("output_names"),
        gradients=stored.get("gradients"),
    )


# A state_dict has only tensors, so that torch.load can open it with weights_only.


def state_dict_entries(model_class: type, fitted: Fitted | None) -> dict[str, Tensor]:
    """Return a model's entries in a ``state_dict``: the format, its class's name and any fit."""
    class_name = list(model_class.__name__.encode())
    entries = {"format": torch.tensor(FORMAT), "model": torch.tensor(class_name, dtype=torch.uint8)}
    if fitted is not None:
        entries |= flatten(fitted)
        if fitted.data.categories:
            entries["options"] = torch.tensor(fingerprints(fitted.data.categories))
    return entries


def fit_entries(state_dict: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """Find the entries of the model at ``prefix``, with a single copy of those that are shared.

    To load one model into a batch, people expand or stack every tensor of its ``state_dict``.
    """
    if below(state_dict, f"{prefix}covar_module."):
        raise ValueError(
            "This state_dict has the kernel of a GPyTorch model, which this model cannot use. Call "
            "fit(), or give the lengthscales to Kriging(lengthscales=...)."
        )
    entries = below(state_dict, f"{prefix}kriging.")
    for name, tensor in entries.items():
        dims = _ONE_HOT_DIMS if name.startswith("one_hot.") else _SHARED_DIMS.get(name)
        if dims is None or tensor.dim() <= dims:
            continue
        copies = tensor.flatten(0, -dims - 1)
        if not torch.equal(copies.nan_to_num(), copies[:1].expand_as(copies).nan_to_num()):
            raise ValueError(
                f"The stacked states differ in {name!r}, which a batch shares. Load each into a "
                "model of its own."
            )
        entries[name] = copies[0]
    return entries


def read_state_dict_entries(
    entries: Mapping[str, Tensor], model_class: type, device: torch.device
) -> tuple[Learned | None, list[list[int]]]:
    """Read what ``state_dict_entries`` wrote.

    Args:
        entries: The model's entries, without their prefix.
        model_class: The class that loads them. It or one of its bases must have saved them.
        device: Where to put the tensors.

    Returns:
        What the saved model had learned, or None if it was not fitted, and the fingerprints of its
        categories' options.
    """
    tensors = dict(entries)
    version = int(tensors.pop("format"))
    checks.known_format(version, FORMAT, "model")
    saved_by = bytes(tensors.pop("model").tolist()).decode()
    if saved_by not in [cls.__name__ for cls in model_class.__mro__]:
        raise ValueError(f"This state_dict is a {saved_by}'s. Load it into one of those.")
    options = tensors.pop("options").tolist() if "options" in tensors else []
    learned = unflatten(tensors, version, device) if tensors else None
    return learned, options
