"""Kernels that are a function of one weighted distance. Most other kernels are built on them.

This file computes the distance and its derivatives. ``core/correlations.py`` has the functions
that turn a distance into a correlation.
"""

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
from torchkrig.core.transfer import upload_like


@dataclass(frozen=True)
class Stationary(Kernel):
    """The kernel ``k(D)`` of the distance ``D = Σ_i rate_i |x_i - x'_i|^power``.

    Attributes:
        families: One or more correlation functions ``k``, each with its power.
        rates: Each input's rate, ``... x d``.
        choice: With several families, each batch entry's index into them, ``...``, on the host.
        ridge: A direction ``w``, ``... x d``, that adds ``(w·Δ)²`` to a distance of power 2.
    """

    families: tuple[Family, ...]
    rates: Tensor
    choice: np.ndarray | None = None
    ridge: Tensor | None = None

    @cached_property
    def _rates_by_power(self) -> dict[float, Tensor]:
        """For each power, the rates with zeros for the batch entries that have another."""
        powers = sorted({family.power for family in self.families})
        if len(powers) == 1:
            return {powers[0]: self.rates}
        return {power: self.rates * (self.power == power) for power in powers}

    @cached_property
    def power(self) -> Tensor | float:
        """The power of all the families or, if they differ, each batch entry's, ``... x 1``."""
        powers = [family.power for family in self.families]
        if len(set(powers)) == 1:
            return powers[0]
        chosen = np.array(powers)[self.choice]
        return upload_like(chosen, self.rates).unsqueeze(-1)

    def site(self, x: Tensor) -> Site:
        if 2 not in self._rates_by_power:
            return Site(x)
        rates = self._rates_by_power[2].unsqueeze(-2)
        norms = matmul(rates, (x * x).mT)
        if self.ridge is not None:
            along_ridge = matmul(self.ridge.unsqueeze(-2), x.mT)
            norms = norms + along_ridge.square()
        return Site(x, norms.squeeze(-2))

    def distance(self, a: Site, b: Site) -> Tensor:
        """Return the distances ``D`` between two sets of points, ``... x Na x Nb``."""
        D = None
        if a.norms is not None and b.norms is not None:
            # For power 2, D = aᵀMa - 2aᵀMb + bᵀMb. Scaling only a leaves b one shared matrix.
            D = matmul(-2 * self.metric(a.x), b.x.mT)
            D.add_(a.norms.unsqueeze(-1))
            D.add_(b.norms.unsqueeze(-2))
        for power, rates in self._rates_by_power.items():
            if power == 2:
                continue
            for inputs, gap in gaps(a.x, b.x, power):
                part = weighted_sum(rates[..., inputs], gap)
                D = part if D is None else D + part
        assert D is not None
        if a is b and not D.requires_grad:
            D.diagonal(dim1=-2, dim2=-1).zero_()  # It holds only rounding errors.
        return D

    def metric(self, offsets: Tensor) -> Tensor:
        """Multiply vectors, ``... x q x d``, by the matrix ``M`` of a distance ``ΔᵀMΔ``."""
        scaled = offsets * self._rates_by_power[2].unsqueeze(-2)
        if self.ridge is None:
            return scaled
        ridge = self.ridge.unsqueeze(-2)
        along_ridge = (offsets * ridge).sum(dim=-1, keepdim=True)
        return scaled.addcmul(along_ridge, ridge)

    def __call__(self, a: Site, b: Site) -> Tensor:
        return correlation(self.distance(a, b), self.families, self.choice)

    def diagonal(self, a: Site) -> Tensor:
        return a.x.new_ones(1)

    def parameters(self) -> dict[str, Tensor]:
        if self.ridge is None:
            return {"rates": self.rates}
        return {"rates": self.rates, "ridge": self.ridge}

    def lengthscales(self) -> Tensor:
        rates = self.rates
        if self.ridge is not None:
            rates = rates + self.ridge.square()
        return rates.double() ** (-1 / self.power)

    @property
    def ridges(self) -> Tensor | None:
        """All the directions ``w`` that add ``(w·Δ)²`` to the distance, ``... x K x d``."""
        return None if self.ridge is None else self.ridge.unsqueeze(-2)

    def prior_path(self, samples: torch.Size) -> Path:
        """Draw paths from random Fourier features. A ridge counts as one more input."""
        rates = self.rates
        ridges = self.ridges
        *batch, d = rates.shape
        num_ridges = 1 if ridges is None else ridges.shape[-2]
        shape = (*batch, fourier.FEATURES, d + num_ridges)

        frequencies = rates.new_zeros(*batch, fourier.FEATURES, d)
        for index, family in enumerate(self.families):
            unit_frequencies = fourier.frequencies(family, shape).to(rates)
            inverse_lengthscales = rates ** (1 / family.power)
            scaled = unit_frequencies[..., :d] * inverse_lengthscales.unsqueeze(-2)
            if ridges is not None:
                scaled = scaled + unit_frequencies[..., d:] @ ridges
            if self.choice is not None:
                has_family = upload_like(self.choice == index, rates)
                scaled = scaled * has_family[..., None, None]
            frequencies += scaled
        return fourier.path(frequencies, 1.0, samples)

    def cross(self, a: Site, b: Site) -> tuple[Tensor, Tensor]:
        K = self.distance(a, b)
        slope = correlate_(K, self.families, self.choice)  # This turns K into correlations.
        return K, slope

    def linearise(self, X: Tensor) -> tuple[Tensor, Tensor]:
        site = self.site(X)
        return self.cross(site, site)

    def derivatives(
        self, X: Tensor, slope: Tensor | None, W: Tensor, alpha: Tensor
    ) -> dict[str, Tensor]:
        """Differentiate in the log ``rates``, and in any ``ridge``.

        For a log rate, ``∂_i K = rate_i · slope ∘ |Δ_i|^power``.
        """
        assert slope is not None
        power = float(self.power)
        if power == 2:
            rows = self._quadratic_derivatives(X.mT.contiguous(), slope, W, alpha)
        else:
            parts = [
                contract(gap * slope.unsqueeze(-3), W, alpha)
                for _, gap in gaps(X, X, power, copies=len(W))
            ]
            rows = {"rates": join(parts, dim=-2)}
        rows["rates"].mul_(self.rates.unsqueeze(-1))
        return rows

    def _quadratic_derivatives(
        self, x: Tensor, slope: Tensor, W: Tensor, alpha: Tensor
    ) -> dict[str, Tensor]:
        """Differentiate a kernel of power 2 in its rates and ridge. ``x`` is ``B x d x n``.

        A rate has ``∂K = slope ∘ Δ_i Δ_i``, and the ridge has ``∂K = 2 slope ∘ Δ_t Δ_i`` with
        ``t = w·x``. Expanding each product of two differences leaves products of ``d x n`` with
        ``n x n`` matrices, and no ``n x n x d`` tensor.
        """
        # In the comments j and l are points, and every sum is over l.
        weights = W * slope
        # Σ W_jl slope_jl (x_j - x_l)
        trace_gaps = x * weights.sum(dim=-2, keepdim=True)
        trace_gaps.baddbmm_(x.expand(len(weights), -1, -1), weights, alpha=-1)
        # Σ slope_jl α_l x_l and Σ slope_jl α_l, in one product
        alpha_x = alpha * x
        moments = torch.cat([alpha_x, alpha], dim=-2).bmm(slope)
        x_moment, total = moments.tensor_split([-1], dim=-2)
        # Σ slope_jl α_l (x_j - x_l)
        alpha_gaps = x * total - x_moment

        def contracted(t: Tensor, t_moment: Tensor) -> Tensor:
            """Return what ``contract`` would for the matrices ``slope ∘ Δ_t Δ_i``."""
            products = (t * alpha_x).bmm(slope)
            products.addcmul_(t, alpha_gaps)
            products.addcmul_(x, t_moment, value=-1)
            traces = 2 * (t * trace_gaps).sum(dim=-1, keepdim=True)
            return torch.cat([traces, products], dim=-1)

        rows = {"rates": contracted(x, x_moment)}
        if self.ridge is not None:
            ridge = self.ridge.unsqueeze(-2)
            rows["ridge"] = 2 * contracted(ridge @ x, ridge @ x_moment)
        return rows

    @property
    def has_pullback(self) -> bool:
        return all(family.power == 2 for family in self.families)

    def flattened(self, shape: torch.Size, flat: tuple[int, ...]) -> Self:
        rates = reshaped(self.rates, shape, flat)
        choice = None if self.choice is None else np.broadcast_to(self.choice, shape).reshape(flat)
        ridge = None if self.ridge is None else reshaped(self.ridge, shape, flat)
        return replace(self, rates=rates, choice=choice, ridge=ridge)

    def pullback(
        self, a: Site, b: Site, slope: Tensor, grad_cross: Tensor, grad_square: Tensor
    ) -> Tensor:
        # The distance has the gradient -2M(b - a) in a, and the variance is constant.
        grad_distance = grad_cross * slope
        offsets = matmul(grad_distance, b.x)
        offsets.addcmul_(grad_distance.sum(dim=-1, keepdim=True), a.x, value=-1)
        summed_over_submodels = self.metric(offsets).sum(dim=-3)
        return summed_over_submodels.view(a.x.shape).mul_(-2)
