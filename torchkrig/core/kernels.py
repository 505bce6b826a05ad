"""Batched covariance functions, in units of the process variance."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.correlations import Family, correlate_, correlation
from torchkrig.core.linalg import blocks, broadcast, join, matmul


class Site(NamedTuple):
    """Points, with what a kernel needs of them that is worth computing only once."""

    x: Tensor  # ... x N x d
    norms: Tensor | None = None  # ... x N, the distance to the origin
    features: Tensor | None = None  # ... x J x N x r

    def rows(self, block: slice) -> "Site":
        """Some of the points."""
        norms = None if self.norms is None else self.norms[..., block]
        features = None if self.features is None else self.features[..., block, :]
        return Site(self.x[..., block, :], norms, features)


class Kernel(Protocol):
    """A batch of covariance functions."""

    def site(self, x: Tensor) -> Site:
        """Prepare the points ``... x N x d``."""

    def __call__(self, a: Site, b: Site) -> Tensor:
        """Covariances, ``... x Na x Nb``."""

    def diagonal(self, a: Site) -> Tensor:
        """Variances, which broadcast to ``... x Na``."""


def _gaps(a: Tensor, b: Tensor, power: float, copies: int = 1) -> Iterator[tuple[slice, Tensor]]:
    """``|a_i - b_i|^power`` as ``... x inputs x Na x Nb``, a few inputs at a time."""
    pairs = broadcast(a.shape[:-2], b.shape[:-2]).numel() * a.shape[-2] * b.shape[-2]
    for inputs in blocks(a.shape[-1], 2 * copies * pairs, a.device, cached=True):
        gap = a.mT[..., inputs, :, None].contiguous() - b.mT[..., inputs, None, :].contiguous()
        if power == 2:
            yield inputs, gap * gap
        elif power == 1:
            yield inputs, gap.abs()
        else:  # The clamp keeps the gradient finite at a gap of 0.
            yield inputs, gap.abs().clamp_min(torch.finfo(gap.dtype).tiny) ** power


def weighted_sum(weights: Tensor, matrices: Tensor) -> Tensor:
    """``Σ_j weights_j matrices_j`` for ``... x J`` and ``... x J x q x n``."""
    total = matmul(weights.unsqueeze(-2), matrices.flatten(-2))
    return total.view(*total.shape[:-2], *matrices.shape[-2:])


def contract(matrices: Tensor, W: Tensor, alpha: Tensor) -> Tensor:
    """Rows ``(tr(W M_j), M_j α)``, ``B x J x (1 + n)``, for symmetric ``B x J x n x n``."""
    traces = matmul(W.flatten(-2).unsqueeze(-2), matrices.flatten(-2).mT).mT
    products = matmul(alpha, matrices.flatten(-3, -2).mT)
    return torch.cat([traces, products.view(*traces.shape[:-1], -1)], -1)


@dataclass(frozen=True)
class Stationary:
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
        powers = [family.power for family in self.families]
        if len(set(powers)) == 1:
            return {powers[0]: self.rates}
        own = self.rates.new_tensor(np.array(powers)[self.choice]).unsqueeze(-1)
        return {power: self.rates * (own == power) for power in sorted(set(powers))}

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
            for inputs, gaps in _gaps(a.x, b.x, power) if power != 2 else ():
                part = weighted_sum(rates[..., inputs], gaps)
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

    def linearise(self, X: Tensor) -> tuple[Tensor, Tensor | None]:
        """The matrix at ``X`` (``B x n x n``) and the slopes that ``derivatives`` needs."""
        site = self.site(X)
        K = self.distance(site, site)
        return K, correlate_(K, self.families, self.choice)

    def derivatives(self, X: Tensor, slope: Tensor | None, W: Tensor, alpha: Tensor) -> Tensor:
        """What ``contract`` gives for ``∂K`` in each log rate, then in each entry of the ridge.

        ``∂_i K = rate_i · slope ∘ |Δ_i|^power``.
        """
        assert slope is not None
        parts = []
        for power, rates in self._rates_by_power.items():
            if power == 2:
                rows = self._quadratic_derivatives(X.mT.contiguous(), slope, W, alpha)
            else:
                gaps = _gaps(X, X, power, len(W))
                rows = join([contract(gap * slope.unsqueeze(-3), W, alpha) for _, gap in gaps], -2)
            rows[:, : X.shape[-1]].mul_(rates.unsqueeze(-1))
            parts.append(rows)
        return sum(parts[1:], parts[0])

    def _quadratic_derivatives(self, x: Tensor, slope: Tensor, W: Tensor, alpha: Tensor) -> Tensor:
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
            return rows(x, first)
        w = self.ridge.unsqueeze(-2)
        return torch.cat([rows(x, first), 2 * rows(w @ x, w @ first)], -2)


@dataclass(frozen=True)
class Additive:
    """``Σ share_i k(rate_i |x_i - x'_i|^power)``; ``rates`` (``... x 2d``) ends in the shares."""

    families: tuple[Family, ...]
    rates: Tensor

    @property
    def shares(self) -> Tensor:
        """Each input's part of the variance, ``... x d``."""
        return self.rates.chunk(2, -1)[1]

    def _distances(self, a: Tensor, b: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        rates, shares = self.rates.chunk(2, -1)
        for inputs, gaps in _gaps(a, b, self.families[0].power, rates.shape[:-1].numel()):
            yield shares[..., inputs], gaps * rates[..., inputs, None, None]

    def site(self, x: Tensor) -> Site:
        return Site(x)

    def __call__(self, a: Site, b: Site) -> Tensor:
        parts = (
            weighted_sum(shares, correlation(D, self.families))
            for shares, D in self._distances(a.x, b.x)
        )
        return sum(parts, next(parts))

    def diagonal(self, a: Site) -> Tensor:
        return self.shares.sum(-1, keepdim=True)

    def linearise(self, X: Tensor) -> tuple[Tensor, Tensor | None]:
        """As ``Stationary.linearise``. The ``d`` slopes are recomputed, not kept."""
        return self(Site(X), Site(X)), None

    def derivatives(self, X: Tensor, slope: Tensor | None, W: Tensor, alpha: Tensor) -> Tensor:
        """As ``Stationary.derivatives``, for the ``2d`` rates and shares."""
        by_rate, by_share = [], []
        for _, D in self._distances(X, X):
            k = D.clone()
            by_rate.append(contract(correlate_(k, self.families).mul_(D), W, alpha))
            by_share.append(contract(k, W, alpha))
        return torch.cat(by_rate + by_share, -2) * self.shares.repeat(1, 2).unsqueeze(-1)


def grams(a: Tensor, b: Tensor) -> Tensor:
    """Inner products within each of ``J`` groups of features, ``... x J x Na x Nb``."""
    return matmul(a, b.mT)


class Features(Protocol):
    """``J`` groups of ``d`` functions of a point."""

    def __call__(self, x: Tensor) -> Tensor:
        """Their values at ``... x N x d``, as ``... x J x N x d``."""

    def pull(self, x: Tensor, by_feature: Tensor) -> Tensor:
        """Turn a gradient in those values, which is consumed, into one in ``x``."""


@dataclass(frozen=True)
class WithTerms:
    """``k + Σ_j weight_j ⟨f_j(x), f_j(x')⟩``: trends with random coefficients."""

    kernel: Stationary
    features: Features
    weights: Tensor  # ... x J

    def site(self, x: Tensor) -> Site:
        return self.kernel.site(x)._replace(features=self.features(x))

    def terms(self, a: Site, b: Site) -> Tensor:
        """The sum alone, ``... x Na x Nb``."""
        assert a.features is not None
        assert b.features is not None
        return weighted_sum(self.weights, grams(a.features, b.features))

    def __call__(self, a: Site, b: Site) -> Tensor:
        return self.kernel(a, b).add_(self.terms(a, b))

    def diagonal(self, a: Site) -> Tensor:
        assert a.features is not None
        return 1 + matmul(self.weights.unsqueeze(-2), a.features.square().sum(-1)).squeeze(-2)


@dataclass(frozen=True)
class Summed:
    """``Σ_i weight_i k_i`` over the last batch dimension of ``kernel``, which is left as size 1."""

    kernel: Stationary
    weights: Tensor

    def site(self, x: Tensor) -> Site:
        return self.kernel.site(x)

    def reduce(self, parts: Tensor) -> Tensor:
        """Sum ``... x p x q x n`` to ``... x 1 x q x n``."""
        weights = self.weights.expand(parts.shape[:-2])
        return weighted_sum(weights, parts).unsqueeze(-3)

    def __call__(self, a: Site, b: Site) -> Tensor:
        return self.reduce(self.kernel(a, b))

    def diagonal(self, a: Site) -> Tensor:
        return self.weights.sum(-1)[..., None, None]
