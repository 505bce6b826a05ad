"""A stationary kernel that also varies along a few given directions."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchkrig.core.kernels.base import Site
from torchkrig.core.kernels.stationary import Stationary
from torchkrig.core.linalg import matmul


@dataclass(frozen=True, kw_only=True)
class ActiveSubspace(Stationary):
    """Adds ``Σ_j axis_rates_j (axes_j·Δ)²`` to a distance of power 2."""

    axes: Tensor  # ... x K x d
    axis_rates: Tensor  # ... x K

    @classmethod
    def of(cls, own: Stationary, axes: Tensor, axis_rates: Tensor) -> Self:
        """That kernel, with those directions."""
        return cls(own.families, own.rates, own.choice, own.ridge, axes=axes, axis_rates=axis_rates)

    @property
    def _scaled(self) -> Tensor:
        return self.axes * self.axis_rates.sqrt().unsqueeze(-1)

    def site(self, x: Tensor) -> Site:
        norms = super().site(x).norms
        assert norms is not None
        return Site(x, norms + matmul(self._scaled, x.mT).square().sum(-2))

    def metric(self, offsets: Tensor) -> Tensor:
        scaled = self._scaled
        return super().metric(offsets) + matmul(matmul(offsets, scaled.mT), scaled)

    def parameters(self) -> dict[str, Tensor]:
        return super().parameters() | {"axis_rates": self.axis_rates}

    def lengthscales(self) -> Tensor:
        return (super().lengthscales() ** -2 + self._scaled.double().square().sum(-2)).rsqrt()

    @property
    def ridges(self) -> Tensor:
        own = super().ridges
        return self._scaled if own is None else torch.cat([own, self._scaled], -2)

    def derivatives(
        self, X: Tensor, slope: Tensor | None, W: Tensor, alpha: Tensor
    ) -> dict[str, Tensor]:
        """Also in the log ``axis_rates``, which are the rates of the turned points."""
        along = Stationary(self.families, self.axis_rates).derivatives(
            X @ self.axes.mT, slope, W, alpha
        )
        return super().derivatives(X, slope, W, alpha) | {"axis_rates": along["rates"]}

    @property
    def has_pullback(self) -> bool:
        return False
