"""Picking some members of a batch of fits."""

from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

T = TypeVar("T")


class BatchIndex:
    """Some members of a batch. The indices live on the host, so using them reads nothing back."""

    def __init__(self, indices: np.ndarray, device: torch.device):
        self.host = indices
        self._place = device
        self._in_order = indices.tolist() == list(range(len(indices)))

    @cached_property
    def device(self) -> Tensor:
        """The indices on the device."""
        return torch.from_numpy(self.host).to(self._place)

    @classmethod
    def tiled(cls, groups: int, copies: int, device: torch.device) -> "BatchIndex":
        """Every member several times over, copy by copy."""
        return cls(np.tile(np.arange(groups), copies), device)

    def of(self, batch: T) -> T:
        """These members of a tensor or an array, or of those inside a dataclass."""
        value: Any = batch
        if isinstance(value, Tensor | np.ndarray):
            if value.shape[0] == 1 or (self._in_order and value.shape[0] == len(self.host)):
                return batch
            if isinstance(value, np.ndarray):
                return value[self.host]
            # Cholesky factors are stored by columns; keep them so.
            if value.dim() == 3 and value.stride(-2) == 1:
                return value.mT.index_select(0, self.device).mT  # type: ignore[return-value]
            return value.index_select(0, self.device)  # type: ignore[return-value]
        if names := getattr(type(value), "__dataclass_fields__", None):
            return type(value)(**{name: self.of(getattr(value, name)) for name in names})
        return batch
