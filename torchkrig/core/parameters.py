"""What a likelihood is optimised over: a named layout, the kernel that it describes, and a prior.

A method gives a ``Covariance`` to a ``Likelihood``, and gives that and a ``Prior`` to
``find_modes``. Parameters are ``B x P``, one row for each member of a batch of fits. Every tensor
here has a leading size of ``B``, or of 1 when the members share it.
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
    """The named parts of a parameter vector, in order. Adding two puts one after the other.

    Args:
        **sizes: The number of parameters in each part, which may be 0.

    Attributes:
        size: The length ``P`` of the whole vector.
    """

    def __init__(self, **sizes: int):
        self.sizes = sizes
        self.size = sum(sizes.values())

    def __add__(self, other: "Layout") -> "Layout":
        return Layout(**self.sizes, **other.sizes)

    def __getitem__(self, name: str) -> slice:
        """Return where the part of that name is in the vector."""
        start = 0
        for part, size in self.sizes.items():
            if part == name:
                return slice(start, start + size)
            start += size
        raise KeyError(name)

    def split(self, phi: Tensor) -> Parts:
        """Return a view of each part of the parameters ``... x P``, by its name."""
        parts = phi.split_with_sizes(list(self.sizes.values()), dim=-1)
        return dict(zip(self.sizes, parts, strict=True))

    def join(self, **parts: Tensor | float) -> Tensor:
        """Put parts together into parameter vectors. This undoes ``split``.

        Args:
            **parts: A tensor ``... x size``, or one number, for each part that is not empty.
                They broadcast, and at least one is a tensor.

        Returns:
            The parameters, ``... x P``.
        """
        tensors = [part for part in parts.values() if isinstance(part, Tensor)]
        batch = broadcast(*[tensor.shape[:-1] for tensor in tensors])
        phi = tensors[0].new_empty(*batch, self.size)
        for name, size in self.sizes.items():
            if size > 0:
                phi[..., self[name]] = parts[name]
        return phi


class Covariance(Protocol):
    """How a kernel depends on parameters."""

    def layout(self, noise: Layout) -> Layout:
        """Return the layout of all the parameters: the kernel's, and those of the ``noise``."""

    def kernel(self, parts: Parts) -> Kernel:
        """Return the kernel at the parameters, which are split by ``layout``."""

    def pullback(self, parts: Parts, rows: Parts) -> Parts:
        """Apply the chain rule, from the kernel's tensors to the parameters.

        Args:
            parts: The parameters, split by ``layout``.
            rows: What ``Kernel.derivatives`` gave, ``B x J x (1 + n)`` for a tensor of ``J``
                entries. A row is ``tr(W ∂K)`` followed by ``∂K α``.

        Returns:
            Such rows for each of the kernel's parts of the layout, ``B x size x (1 + n)``.
        """


@dataclass(frozen=True)
class FreeRates:
    """A stationary ``Covariance`` whose part ``rates`` has the log rate of each input.

    Attributes:
        family: The family of the kernel.
        columns: Which columns belong to each input, and so share its rate.
    """

    family: Family
    columns: Columns

    def layout(self, noise: Layout) -> Layout:
        return Layout(rates=self.columns.inputs) + noise

    def kernel(self, parts: Parts) -> Stationary:
        rates = self.columns.spread(parts["rates"].exp())
        return Stationary((self.family,), rates)

    def pullback(self, parts: Parts, rows: Parts) -> Parts:
        return {"rates": self.columns.total(rows["rates"], dim=-2)}


@dataclass(frozen=True)
class LinearRates:
    """A stationary ``Covariance`` with the rates ``θM`` (Bouhlel 2016, equation 14).

    Its part ``theta`` has the ``h`` values of ``log θ``.

    Attributes:
        family: The family of the kernel.
        matrix: ``M``, ``B x h x d``, which has no negative entry.
    """

    family: Family
    matrix: Tensor

    def layout(self, noise: Layout) -> Layout:
        return Layout(theta=self.matrix.shape[-2]) + noise

    def _scaled_rows(self, parts: Parts) -> Tensor:
        """Return each row of ``M`` times its ``θ``, ``B x h x d``."""
        return parts["theta"].exp().unsqueeze(-1) * self.matrix

    def kernel(self, parts: Parts) -> Kernel:
        rates = self._scaled_rows(parts).sum(dim=-2)
        return Stationary((self.family,), rates)

    def pullback(self, parts: Parts, rows: Parts) -> Parts:
        summands = self._scaled_rows(parts)
        rates = summands.sum(dim=-2, keepdim=True).clamp_min(torch.finfo(summands.dtype).tiny)
        jacobian = summands / rates  # of the log rates in log θ
        return {"theta": jacobian @ rows["rates"]}


@dataclass(frozen=True)
class ProductRates(LinearRates):
    """A product of ``h`` kernels (Bouhlel 2016, equation 11).

    The rates of each factor are one row of ``M`` times its ``θ``.
    """

    def kernel(self, parts: Parts) -> Product:
        return Product(self.family, self._scaled_rows(parts))

    def pullback(self, parts: Parts, rows: Parts) -> Parts:
        return {"theta": rows["factors"]}


@dataclass(frozen=True)
class FixedRates:
    """A stationary ``Covariance`` with no parameter: its part ``rates`` is empty.

    Attributes:
        family: The family of the kernel.
        rates: The rate of each column, ``B x d``.
    """

    family: Family
    rates: Tensor

    def layout(self, noise: Layout) -> Layout:
        return Layout(rates=0) + noise

    def kernel(self, parts: Parts) -> Stationary:
        batch = parts["rates"].shape[:-1]
        return Stationary((self.family,), self.rates.expand(*batch, -1))

    def pullback(self, parts: Parts, rows: Parts) -> Parts:
        no_rows = rows["rates"][:, :0]
        return {"rates": no_rows}


@dataclass(frozen=True)
class Prior:
    """A prior under which the parameters are independent and normal, inside a box.

    Attributes:
        mean: Their means, ``B x P``.
        precision: Their inverse variances, ``B x P``. A precision of 0 is a flat prior.
        lower: Their lower bounds, ``B x P``.
        upper: Their upper bounds, ``B x P``.
    """

    mean: Tensor
    precision: Tensor
    lower: Tensor
    upper: Tensor

    @cached_property
    def _log_normaliser(self) -> Tensor:
        logs = (self.precision / (2 * math.pi)).log()
        return -0.5 * logs.nan_to_num(neginf=0).sum(dim=-1)  # A flat prior adds nothing.

    def __call__(self, phi: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Evaluate the negative log prior. The bounds play no part in it.

        Args:
            phi: The parameters, ``B x P``.

        Returns:
            ``-log p(φ)``, of shape ``B``, then its gradient and the diagonal of its Hessian,
            each ``B x P``. That diagonal is never negative.
        """
        offset = phi - self.mean
        gradient = self.precision * offset
        value = self._log_normaliser.add(torch.linalg.vecdot(gradient, offset), alpha=0.5)
        return value, gradient, self.precision.expand_as(phi)
