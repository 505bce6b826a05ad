"""What a likelihood is optimised over: maps from parameters to rates, and priors.

Parameters are ``B x P``, one row for each member of a batch of fits. Every tensor here has a
leading size of ``B``, or of 1 when the members share it.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

T = TypeVar("T")


class Members:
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
    def tiled(cls, groups: int, copies: int, device: torch.device) -> "Members":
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


class RateMap(Protocol):
    """How a kernel's rates depend on parameters."""

    def __call__(self, phi: Tensor) -> Tensor:
        """The rates, ``... x d``, of ``... x h`` parameters."""

    def pull(self, phi: Tensor, rows: Tensor) -> Tensor:
        """Turn derivatives in the log rates, ``B x d x r``, into ``B x h x r``."""


@dataclass(frozen=True)
class Free:
    """Each parameter is the log of one rate."""

    def __call__(self, phi: Tensor) -> Tensor:
        return phi.exp()

    def pull(self, phi: Tensor, rows: Tensor) -> Tensor:
        return rows


@dataclass(frozen=True)
class SharedLevel:
    """``log rate_i = m + δ_i``, with the parameters ``(δ_1, ..., δ_d, m)``."""

    def __call__(self, phi: Tensor) -> Tensor:
        return (phi[..., :-1] + phi[..., -1:]).exp()

    def pull(self, phi: Tensor, rows: Tensor) -> Tensor:
        return torch.cat([rows, rows.sum(-2, keepdim=True)], -2)


@dataclass(frozen=True)
class Linear:
    """``rates = exp(φ) M`` for a non-negative ``M`` (``B x h x d``): Bouhlel 2016, equation 14."""

    matrix: Tensor

    def __call__(self, phi: Tensor) -> Tensor:
        return (phi.exp().unsqueeze(-1) * self.matrix).sum(-2)

    def pull(self, phi: Tensor, rows: Tensor) -> Tensor:
        parts = phi.exp().unsqueeze(-1) * self.matrix
        return parts / parts.sum(-2, keepdim=True).clamp_min(torch.finfo(phi.dtype).tiny) @ rows


@dataclass(frozen=True)
class Fixed:
    """Given ``rates`` (``B x d``), with no parameter."""

    rates: Tensor

    def __call__(self, phi: Tensor) -> Tensor:
        return self.rates.expand(len(phi), -1)

    def pull(self, phi: Tensor, rows: Tensor) -> Tensor:
        return rows[:, :0]


@dataclass(frozen=True)
class Prior:
    """Independent normal parameters inside a box. A precision of 0 is flat. All are ``B x P``."""

    mean: Tensor
    precision: Tensor
    lower: Tensor
    upper: Tensor

    @cached_property
    def _log_normaliser(self) -> Tensor:
        return -0.5 * (self.precision / (2 * math.pi)).log().nan_to_num(neginf=0).sum(-1)

    def __call__(self, phi: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """``-log p(φ)`` (``B``), its gradient, and a positive diagonal curvature (``B x P``)."""
        offset = phi - self.mean
        gradient = self.precision * offset
        value = self._log_normaliser.add(torch.linalg.vecdot(gradient, offset), alpha=0.5)
        return value, gradient, self.precision.expand_as(phi)
