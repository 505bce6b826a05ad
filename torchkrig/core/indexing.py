"""Picking some members of a batch of fits.

A likelihood, a prior and a set of modes are dataclasses whose tensors have one row for each member.
A solver uses ``BatchIndex`` to drop the members that have finished, or to repeat them for restarts.
"""

from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.transfer import upload_indices

T = TypeVar("T")


class BatchIndex:
    """Some members of a batch. The indices live on the host, so using them reads nothing back.

    Args:
        indices: The members, in the order wanted. They may repeat.
        device: Where the tensors to be indexed are.

    Attributes:
        on_host: The indices as an array.
    """

    def __init__(self, indices: np.ndarray, device: torch.device):
        self.on_host = indices
        self._device = device
        self._is_range = indices.tolist() == list(range(len(indices)))

    @cached_property
    def on_device(self) -> Tensor:
        """The indices as a tensor on the device, which must not be changed."""
        return upload_indices(self.on_host, self._device)

    @classmethod
    def tiled(cls, groups: int, copies: int, device: torch.device) -> "BatchIndex":
        """Return the indices ``0, ..., groups - 1``, repeated ``copies`` times end to end."""
        return cls(np.tile(np.arange(groups), copies), device)

    def of(self, batch: T) -> T:
        """Select these members.

        Args:
            batch: A tensor or an array with a row for each member, or a dataclass, whose fields
                are selected from in turn.

        Returns:
            The same kind of thing, for these members. A single row is shared by all members, and
            is returned as it is. So is anything of another type.
        """
        value: Any = batch
        if isinstance(value, Tensor | np.ndarray):
            return self._rows(value)
        names = getattr(type(value), "__dataclass_fields__", None)
        if not names:
            return batch
        selected = {name: self.of(getattr(value, name)) for name in names}
        return type(value)(**selected)

    def _rows(self, values: Tensor | np.ndarray) -> Any:
        count = values.shape[0]
        selects_all = self._is_range and count == len(self.on_host)
        if count == 1 or selects_all:
            return values
        if isinstance(values, np.ndarray):
            return values[self.on_host]
        # Cholesky factors are stored by columns; keep them so.
        if values.dim() == 3 and values.stride(-2) == 1:
            return values.mT.index_select(0, self.on_device).mT
        return values.index_select(0, self.on_device)
