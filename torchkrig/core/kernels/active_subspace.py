"""A stationary kernel that also varies along a few given directions.

The gradient-enhanced model uses it when the observed gradients lie in a small subspace.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchkrig.core.kernels.base import Site
from torchkrig.core.kernels.stationary import Stationary
from torchkrig.core.linalg import matmul


@dataclass(frozen=True, kw_only=True)
class ActiveSubspace(Stationary):
    """A stationary kernel of power 2, with ``Σ_j axis_rates_j (axes_j·Δ)²`` added to its distance.

    Attributes:
        axes: The ``K`` directions, ``... x K x d``.
        axis_rates: The rate along each, ``... x K``.
    """

    axes: Tensor
    axis_rates: Tensor

    @classmethod
    def of(cls, base: Stationary, axes: Tensor, axis_rates: Tensor) -> Self:
        """Return the kernel ``base`` with the directions added."""
        return cls(
            base.families, base.rates, base.choice, base.ridge, axes=axes, axis_rates=axis_rates
        )

    @property
    def _scaled_axes(self) -> Tensor:
        """Each axis times the square root of its rate, ``... x K x d``."""
        return self.axes * self.axis_rates.sqrt().unsqueeze(-1)

    def site(self, x: Tensor) -> Site:
        norms = super().site(x).norms
        assert norms is not None
        projections = matmul(self._scaled_axes, x.mT)
        return Site(x, norms + projections.square().sum(dim=-2))

    def metric(self, offsets: Tensor) -> Tensor:
        axes = self._scaled_axes
        along_inputs = super().metric(offsets)
        projections = matmul(offsets, axes.mT)
        return along_inputs + matmul(projections, axes)

    def parameters(self) -> dict[str, Tensor]:
        return super().parameters() | {"axis_rates": self.axis_rates}

    def lengthscales(self) -> Tensor:
        rates = super().lengthscales() ** -2
        added_rates = self._scaled_axes.double().square().sum(dim=-2)
        return (rates + added_rates).rsqrt()

    @property
    def ridges(self) -> Tensor:
        inherited = super().ridges
        if inherited is None:
            return self._scaled_axes
        return torch.cat([inherited, self._scaled_axes], dim=-2)

    def derivatives(
        self, X: Tensor, slope: Tensor | None, W: Tensor, alpha: Tensor
    ) -> dict[str, Tensor]:
        """Add the derivatives in the log ``axis_rates`` to those of ``Stationary``."""
        # For the points' projections on the axes, these are ordinary rates.
        projected_kernel = Stationary(self.families, self.axis_rates)
        projected = projected_kernel.derivatives(X @ self.axes.mT, slope, W, alpha)
        return super().derivatives(X, slope, W, alpha) | {"axis_rates": projected["rates"]}

    @property
    def has_pullback(self) -> bool:
        return False
