"""The stored form of a fit: named tensors, with a format. See docs/interface.md."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchkrig import legacy
from torchkrig.data.scaling import Scaling
from torchkrig.models.fitted import Fitted

FORMAT = 3


def flatten(fitted: Fitted) -> dict[str, Tensor]:
    """The scaling and the fit."""
    parts = {"scaling": vars(fitted.units.scaling), "state": fitted.fit.tensors()}
    return {f"{part}.{key}": value for part in parts for key, value in parts[part].items()}


def unflatten(
    tensors: Mapping[str, Tensor], version: int, device: torch.device
) -> tuple[Scaling, dict[str, Tensor]]:
    """Undo ``flatten`` of any format, with copies on ``device``."""
    copies = {key: value.detach().to(device, copy=True) for key, value in tensors.items()}
    scaling, state = Scaling(**below(copies, "scaling.")), below(copies, "state.")
    return scaling, legacy.fit_of_format_2(state, len(scaling.columns)) if version <= 2 else state


def below(tensors: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """The entries whose names start with ``prefix``, without it."""
    return {key.removeprefix(prefix): t for key, t in tensors.items() if key.startswith(prefix)}
