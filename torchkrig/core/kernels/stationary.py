"""Kernels that are a function of one weighted distance."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchkrig.core import fourier
from torchkrig.core.correlations import Family, correlate_, correlation
from torchkrig.core.kernels.base import Kernel, Path, Site, contract, gaps, reshaped, weighted_sum
from torchkrig.core.linalg import join, matmul


@dataclass(frozen=True)
class Stationary(Kernel):
    """``k(Σ rate_i |x_i - x'_i|^power)``, with ``rates`` of shape ``... x d``.

    With several ``families``, ``choice`` (``...``, on the host) gives each batch entry its own.
    A ``ridge`` ``w`` (``... x d``, for power 2) adds ``(w·(x - x'))²`` to the distance.
    """

    families: tuple[Family, ...]
    rates: Tensor
    choice: np.ndarray | None = None
    ridge: Tensor | None = None

    @cached_property
    def _rates_by_power(self) -> dict[float, Tensor]:
        powers = sorted({family.power for family in self.families})
        if len(powers) == 1:
            return {powers[0]: self.rates}
        return {power: self.rates * (self.power == power) for power in powers}

    @cached_property
    def power(self) -> Tensor | float:
        """Each batch entry's, ``... x 1``, unless they all have the same."""
        powers = [family.power for family in self.families]
        if len(set(powers)) == 1:
            return powers[0]
        return self.rates.new_tensor(np.array(powers)[self.choice]).unsqueeze(-1)

    def site(self, x: Tensor) -> Site:
        if 2 not in self._rates_by_power:
            return Site(x)
        norms = matmul(self._rates_by_power[2].unsqueeze(-2), (x * x).mT)
        if self.ridge is not None:
            norms = norms + matmul(self.ridge.unsqueeze(-2), x.mT).square()
        return Site(x, norms.squeeze(-2))

    def distance(self, a: Site, b: Site) -> Tensor:
        """``... x Na x Nb``. For power 2 only ``a`` is scaled, so ``b`` stays one shared matrix."""
        D = None
        if a.norms is not None and b.norms is not None:
            D = matmul(self.metric(a.x).mul_(-2), b.x.mT)
            D = D.add_(a.norms.unsqueeze(-1)).add_(b.norms.unsqueeze(-2))
        for power, rates in self._rates_by_power.items():
            for inputs, gap in gaps(a.x, b.x, power) if power != 2 else ():
                part = weighted_sum(rates[..., inputs], gap)
                D = part if D is None else D + part
        assert D is not None
        if a is b and not D.requires_grad:
            D.diagonal(dim1=-2, dim2=-1).zero_()
        return D

    def metric(self, offsets: Tensor) -> Tensor:
        """Half the distance's gradient at ``... x q x d`` offsets, for power 2."""
        scaled = offsets * self._rates_by_power[2].unsqueeze(-2)
        if self.ridge is None:
            return scaled
        w = self.ridge.unsqueeze(-2)
        return scaled.addcmul((offsets * w).sum(-1, keepdim=True), w)

    def __call__(self, a: Site, b: Site) -> Tensor:
        return correlation(self.distance(a, b), self.families, self.choice)

    def diagonal(self, a: Site) -> Tensor:
        return a.x.new_ones(1)

    def parameters(self) -> dict[str, Tensor]:
        return {"rates": self.rates} | ({} if self.ridge is None else {"ridge": self.ridge})

    def lengthscales(self) -> Tensor:
        rates = self.rates if self.ridge is None else self.rates + self.ridge.square()
        return rates.double() ** (-1 / self.power)

    @property
    def ridges(self) -> Tensor | None:
        """All the ``w`` that add ``(w·Δ)²``, ``... x K x d``."""
        return None if self.ridge is None else self.ridge.unsqueeze(-2)

    def prior_path(self, samples: torch.Size) -> Path:
        rates, batch, d = self.rates, self.rates.shape[:-1], self.rates.shape[-1]
        omega, ridges = rates.new_zeros(*batch, fourier.FEATURES, d), self.ridges
        size = d + (1 if ridges is None else ridges.shape[-2])
        for index, family in enumerate(self.families):
            drawn = fourier.frequencies(family, (*batch, fourier.FEATURES, size)).to(rates)
            own = drawn[..., :d] * (rates ** (1 / family.power)).unsqueeze(-2)
            if ridges is not None:
                own = own + drawn[..., d:] @ ridges
            if self.choice is not None:
                own = own * rates.new_tensor(self.choice == index)[..., None, None]
            omega += own
        return fourier.path(omega, 1.0, samples)

    def cross(self, a: Site, b: Site) -> tuple[Tensor, Tensor]:
        K = self.distance(a, b)
        return K, correlate_(K, self.families, self.choice)

    def linearise(self, X: Tensor) -> tuple[Tensor, Tensor]:
        site = self.site(X)
        return self.cross(site, site)

    def derivatives(
        self, X: Tensor, slope: Tensor | None, W: Tensor, alpha: Tensor
    ) -> dict[str, Tensor]:
        """In the ``ridge``, and in the log ``rates``: ``∂_i K = rate_i · slope ∘ |Δ_i|^power``."""
        assert slope is not None
        if (power := float(self.power)) == 2:
            rows = self._quadratic_derivatives(X.mT.contiguous(), slope, W, alpha)
        else:
            slopes = (gap * slope.unsqueeze(-3) for _, gap in gaps(X, X, power, len(W)))
            rows = {"rates": join([contract(part, W, alpha) for part in slopes], -2)}
        rows["rates"].mul_(self.rates.unsqueeze(-1))
        return rows

    def _quadratic_derivatives(
        self, x: Tensor, slope: Tensor, W: Tensor, alpha: Tensor
    ) -> dict[str, Tensor]:
        """Both ``Δ_i²`` and the ridge's ``2 Δ_t Δ_i`` are products of two differences.

        Expanding them leaves products of ``d x n`` with ``n x n``, and no ``n x n x d`` tensor.
        """
        M = W * slope
        spread = (x * M.sum(-2, keepdim=True)).baddbmm_(x.expand(len(M), -1, -1), M, alpha=-1)
        weighted = alpha * x
        first, zeroth = torch.cat([weighted, alpha], -2).bmm(slope).tensor_split([-1], -2)
        centred = x * zeroth - first

        def rows(t: Tensor, first_t: Tensor) -> Tensor:
            V = (t * weighted).bmm(slope).addcmul_(t, centred).addcmul_(x, first_t, value=-1)
            return torch.cat([2 * (t * spread).sum(-1, keepdim=True), V], -1)

        if self.ridge is None:
            return {"rates": rows(x, first)}
        w = self.ridge.unsqueeze(-2)
        return {"rates": rows(x, first), "ridge": 2 * rows(w @ x, w @ first)}

    @property
    def has_pullback(self) -> bool:
        return all(family.power == 2 for family in self.families)

    def flattened(self, shape: torch.Size, flat: tuple[int, ...]) -> Self:
        choice = None if self.choice is None else np.broadcast_to(self.choice, shape).reshape(flat)
        ridge = None if self.ridge is None else reshaped(self.ridge, shape, flat)
        return replace(self, rates=reshaped(self.rates, shape, flat), choice=choice, ridge=ridge)

    def pullback(
        self, a: Site, b: Site, slope: Tensor, by_cross: Tensor, by_square: Tensor
    ) -> Tensor:
        by_distance = by_cross * slope
        offsets = matmul(by_distance, b.x)
        offsets.addcmul_(by_distance.sum(-1, keepdim=True), a.x, value=-1)
        return self.metric(offsets).sum(-3).view(a.x.shape).mul_(-2)
