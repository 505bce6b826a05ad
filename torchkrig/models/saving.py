"""The stored form of a model, for ``state_dict`` and for pickle. See docs/interface.md."""

from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from torchkrig.models.scaling import Scaling

FORMAT = 2
"""Format 2 adds the optional ``bowl`` to a state, so format 1 needs no conversion."""

State = dict[str, Tensor]
"""A model's hyperparameters. Each is ``batch x m x ...``, and none depends on ``n``."""


def in_precision(state: State, dtype: torch.dtype, device: torch.device) -> State:
    """The state on that device, with its real numbers in that precision."""
    return {k: v.to(device, dtype if v.is_floating_point() else v.dtype) for k, v in state.items()}


def require_known_format(version: int) -> None:
    """Refuse what a later release wrote."""
    if version > FORMAT:
        raise ValueError(
            f"This model was saved in format {version}, and this torchkrig reads formats up to "
            f"{FORMAT}. Upgrade torchkrig to open it."
        )


@dataclass(frozen=True)
class Fitted:
    """All that a fit learns. With the data, it determines every prediction."""

    scaling: Scaling
    state: State

    def flatten(self) -> dict[str, Tensor]:
        """As named tensors."""
        scaling = {f"scaling.{f.name}": getattr(self.scaling, f.name) for f in fields(Scaling)}
        return scaling | {f"state.{key}": value for key, value in self.state.items()}

    @classmethod
    def unflatten(cls, tensors: dict[str, Any], device: torch.device) -> "Fitted":
        """Undo ``flatten``, with copies on ``device``."""
        parts: dict[str, State] = {"scaling": {}, "state": {}}
        for key, value in tensors.items():
            group, name = key.split(".", 1)
            parts[group][name] = value.detach().to(device, copy=True)
        return cls(Scaling(**parts["scaling"]), parts["state"])

    def select_outputs(self, indices: list[int]) -> "Fitted":
        """The part that concerns those outputs."""
        old, dim = self.scaling, self.scaling.y_mean.dim() - 2
        index = torch.tensor(indices, device=old.y_mean.device)
        outputs = old.y_mean[..., index], old.y_scale[..., index]
        state = {key: value.index_select(dim, index) for key, value in self.state.items()}
        return Fitted(Scaling(old.columns, old.centre, old.gain, *outputs), state)
