"""What a likelihood is optimised over: a named layout, the kernel that it describes, and a prior.

Parameters are ``B x P``, one row for each member of a batch of fits. Every tensor here has a
leading size of ``B``, or of 1 when the members share it.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from torchkrig.core.columns import Columns
from torchkrig.core.correlations import Family
from torchkrig.core.kernels import Kernel, Product, Stationary
from torchkrig.core.linalg import broadcast

Parts = dict[str, Tensor]
"""Parameters, or derivatives in them, by their names in a ``Layout``."""


class Layout:
    """The named parts of a parameter vector, in order. A part may have size 0."""

    def __init__(self, **sizes: int):
        self.sizes, self.size = sizes, sum(sizes.values())

    def __add__(self, other: "Layout") -> "Layout":
        return Layout(**self.sizes, **other.sizes)

    def __getitem__(self, name: str) -> slice:
        start = sum(list(self.sizes.values())[: list(self.sizes).index(name)])
        return slice(start, start + self.sizes[name])

    def split(self, phi: Tensor) -> Parts:
        """Views of each part of ``... x P``."""
        parts = phi.split_with_sizes(list(self.sizes.values()), -1)
        return dict(zip(self.sizes, parts, strict=True))

    def join(self, **parts: Tensor | float) -> Tensor:
        """Undo ``split``. The parts broadcast, and at least one is a tensor."""
        tensors = [part for part in parts.values() if isinstance(part, Tensor)]
        phi = tensors[0].new_empty(*broadcast(*(t.shape[:-1] for t in tensors)), self.size)
        for name, size in self.sizes.items():
            if size:
                phi[..., self[name]] = parts[name]
        return phi


class Covariance(Protocol):
    """How a kernel depends on parameters."""

    def layout(self, noise: Layout) -> Layout:
        """Its own parameters, together with those of the ``noise``."""

    def kernel(self, parts: Parts) -> Kernel:
        """The kernel at those parameters."""

    def pullback(self, parts: Parts, rows: Parts) -> Parts:
        """Turn the kernel's ``derivatives`` into ones in the parameters."""


@dataclass(frozen=True)
class FreeRates:
    """``rates`` has the log rate of each input, which its ``columns`` share."""

    family: Family
    columns: Columns

    def layout(self, noise: Layout) -> Layout:
        return Layout(rates=self.columns.inputs) + noise

    def kernel(self, parts: Parts) -> Stationary:
        return Stationary((self.family,), self.columns.spread(parts["rates"].exp()))

    def pullback(self, parts: Parts, rows: Parts) -> Parts:
        return {"rates": self.columns.total(rows["rates"], -2)}


@dataclass(frozen=True)
class LinearRates:
    """``rates = θM``, for ``M >= 0`` (``B x h x d``) and ``log θ``: Bouhlel 2016, equation 14."""

    family: Family
    matrix: Tensor

    def layout(self, noise: Layout) -> Layout:
        return Layout(theta=self.matrix.shape[-2]) + noise

    def _summands(self, parts: Parts) -> Tensor:
        return parts["theta"].exp().unsqueeze(-1) * self.matrix

    def kernel(self, parts: Parts) -> Kernel:
        return Stationary((self.family,), self._summands(parts).sum(-2))

    def pullback(self, parts: Parts, rows: Parts) -> Parts:
        summands = self._summands(parts)
        rates = summands.sum(-2, keepdim=True).clamp_min(torch.finfo(summands.dtype).tiny)
        return {"theta": summands / rates @ rows["rates"]}


@dataclass(frozen=True)
class ProductRates(LinearRates):
    """Each row of ``M``, times its ``θ``, has a kernel of its own: Bouhlel 2016, equation 11."""

    def kernel(self, parts: Parts) -> Product:
        return Product(self.family, self._summands(parts))

    def pullback(self, parts: Parts, rows: Parts) -> Parts:
        return {"theta": rows["factors"]}


@dataclass(frozen=True)
class FixedRates:
    """Given ``rates`` (``B x d``), with no parameter."""

    family: Family
    rates: Tensor

    def layout(self, noise: Layout) -> Layout:
        return Layout(rates=0) + noise

    def kernel(self, parts: Parts) -> Stationary:
        return Stationary((self.family,), self.rates.expand(*parts["rates"].shape[:-1], -1))

    def pullback(self, parts: Parts, rows: Parts) -> Parts:
        return {"rates": rows["rates"][:, :0]}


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
