"""The stored form of a fit: named tensors, with a format. See docs/interface.md."""

from collections.abc import Mapping
from dataclasses import fields, replace

import torch
from torch import Tensor

from torchkrig import legacy
from torchkrig.data.categories.cat_dims import CategoryInputs
from torchkrig.data.categories.one_hot import OneHot, fingerprints, sources
from torchkrig.data.scaling import Scaling
from torchkrig.methods.base import Fit
from torchkrig.models.fitted import Fitted

FORMAT = 3


def _tensors(value: Scaling | OneHot | None) -> dict[str, Tensor]:
    own = {field.name: getattr(value, field.name) for field in fields(value)} if value else {}
    return {name: tensor for name, tensor in own.items() if isinstance(tensor, Tensor)}


def flatten(fitted: Fitted) -> dict[str, Tensor]:
    """The scaling and the fit."""
    scaling, state = fitted.units.scaling, fitted.fit.tensors()
    parts = {"scaling": _tensors(scaling), "one_hot": _tensors(scaling.one_hot), "state": state}
    return {f"{part}.{key}": value for part in parts for key, value in parts[part].items()}


def unflatten(
    tensors: Mapping[str, Tensor], version: int, device: torch.device
) -> tuple[Scaling, dict[str, Tensor]]:
    """Undo ``flatten`` of any format, with copies on ``device``."""
    copies = {key: value.detach().to(device, copy=True) for key, value in tensors.items()}
    one_hot = OneHot(**own) if (own := below(copies, "one_hot.")) else None
    scaling, state = Scaling(**below(copies, "scaling."), one_hot=one_hot), below(copies, "state.")
    return scaling, legacy.fit_of_format_2(state, len(scaling.columns)) if version <= 2 else state


def for_options(
    scaling: Scaling, fit: Fit, old: list[list[int]], categories: CategoryInputs
) -> tuple[Scaling, dict[str, Tensor]]:
    """A fit whose columns had the ``old`` fingerprints, for the options of ``categories``."""
    if old == (new := fingerprints(categories)):
        return scaling, fit.tensors()
    numeric = len(scaling.columns)
    index = [*range(numeric), *(numeric + place for place in sources(old, new))]
    fit = fit.select_columns(scaling.columns.new_tensor(index))
    return replace(scaling, one_hot=OneHot.of(categories, scaling.centre)), fit.tensors()


def below(tensors: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """The entries whose names start with ``prefix``, without it."""
    return {key.removeprefix(prefix): t for key, t in tensors.items() if key.startswith(prefix)}
