"""A batch of Kriging models conditioned on data: predict, leave one out, append."""

import copy
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchkrig.core.kernels import Kernel, Site
from torchkrig.core.linalg import (
    Factor,
    add_diagonal_,
    blocks,
    broadcast,
    cholesky,
    cholesky_,
    inverse,
    join,
    matmul,
    solve_rows,
)
from torchkrig.core.trends import Basis, CoefficientPrior, TrendFit

MIN_VARIANCE = 1e-20
"""Outputs are standardised, so a smaller ``σ²`` means that the trend fits exactly."""

_STRIP = 32  # rows of a covariance matrix: the fewest that are worth a product


class Query(NamedTuple):
    """Points to predict at."""

    site: Site
    cross: Tensor  # ... x q x n, covariances with the training points
    basis: Tensor  # ... x q x k


def _plus_diagonal(K: Tensor, noise: Tensor) -> Tensor:
    shape = broadcast(K.shape[:-1], noise.shape)
    if shape != K.shape[:-1] or K.requires_grad:
        K = K.expand(*shape, -1).clone()
    return add_diagonal_(K, noise)


def _factorise(kernel: Kernel, site: Site, noise: Tensor) -> Tensor:
    """The Cholesky factor at ``site``. A large one is built in its own memory, from a triangle."""
    n = site.x.shape[-2]
    if n <= 4 * _STRIP:
        return cholesky(_plus_diagonal(kernel(site, site), noise))
    shape = broadcast(kernel(*[site.rows(slice(1))] * 2).shape[:-2], noise.shape[:-1])
    K = noise.new_zeros(*shape, n, n)
    for rows in blocks(n, shape.numel() * n, K.device, cached=True, unit=_STRIP):
        K[..., rows, rows.start :] = kernel(site.rows(rows), site.rows(slice(rows.start, n)))
    # At a cusp, the rounding of a point's distance to itself would show.
    K.diagonal(dim1=-2, dim2=-1).copy_(kernel.diagonal(site) + noise)
    return cholesky_(K)


def negative_log_density(pivots: Tensor, squares: Tensor, variance: Tensor, count: int) -> Tensor:
    """Of ``count`` residuals with ``rᵀK⁻¹r = squares``, given the diagonal of ``L``."""
    value = pivots.log().sum(-1).addcdiv(squares, variance, value=0.5)
    return value.add((2 * math.pi * variance).log(), alpha=count / 2)


def leave_one_out(
    factor: Factor, trend: TrendFit, *, fixed_trend: bool = False
) -> tuple[Tensor, Tensor]:
    """Each observation's residual and variance given the others, ``... x n`` (Dubrule 1983).

    With ``fixed_trend`` the mean is not estimated again (Appriou 2024, equation 19).
    """
    precision = factor.inverse_diagonal()
    if not fixed_trend:
        lost = trend.correction(factor).square().sum(-2)
        # A point that alone determines a coefficient leaves only rounding error.
        precision = (precision - lost).maximum(torch.finfo(lost.dtype).eps * precision)
    return trend.alpha(factor).squeeze(-2) / precision, 1 / precision


@dataclass
class Batch:
    """Universal Kriging for every batch entry at once. Variances are in units of ``σ²``.

    ``y`` (``... x n``) may have more batch dimensions than the rest; they share the factor.
    """

    kernel: Kernel
    basis: Basis
    site: Site
    y: Tensor
    noise: Tensor  # ... x n, the variance of each observation's error
    factor: Factor
    prior: CoefficientPrior | None = None

    @classmethod
    def condition(
        cls,
        kernel: Kernel,
        basis: Basis,
        X: Tensor,
        y: Tensor,
        noise: Tensor,
        prior: CoefficientPrior | None = None,
    ) -> "Batch":
        """Condition on ``X`` (``... x n x d``) and ``y`` (``... x n``), in O(n³)."""
        site = kernel.site(X)
        factor = Factor(_factorise(kernel, site, noise))
        return cls(kernel, basis, site, y, noise, factor, prior)

    def __post_init__(self) -> None:
        # Now, not on first use, which may come under another gradient mode.
        self.trend = TrendFit.solve(self.factor, self.basis(self.site.x), self.y, self.prior)
        self.alpha = self.trend.alpha(self.factor)
        self.beta, R = self.trend.beta, self.trend.R
        eye = torch.eye(R.shape[-1], dtype=R.dtype, device=R.device)
        self._R_inverse = solve_rows(eye, R, upper=True)

    def with_kernel(self, kernel: Kernel) -> "Batch":
        """With a kernel that agrees with this one at the training points."""
        other = copy.copy(self)
        other.kernel = kernel
        return other

    def append(self, X: Tensor, y: Tensor, noise: Tensor) -> "Batch":
        """Condition on ``q`` more points as well, in O(qn²). Differentiable in them."""
        new = self.kernel.site(X)
        corner = _plus_diagonal(self.kernel(new, new), noise)
        return replace(
            self,
            site=self.kernel.site(join([self.site.x, X], -2)),
            y=join([self.y, y], -1),
            noise=join([self.noise, noise], -1),
            factor=self.factor.append(self.kernel(new, self.site), corner),
        )

    def query(self, x: Tensor) -> Query:
        """Prepare the points ``... x q x d``."""
        site = self.kernel.site(x)
        return Query(site, self.kernel(site, self.site), self.basis(x))

    def mean(self, query: Query) -> Tensor:
        """``f(x)ᵀβ + k(x)ᵀα``, ``... x q`` (Appriou 2024, equation 2)."""
        trend = matmul(self.beta, query.basis.mT)
        return (trend + matmul(self.alpha, query.cross.mT)).squeeze(-2)

    def _errors(self, query: Query) -> tuple[Tensor, Tensor]:
        """``v = L⁻¹k(x)``, and ``u`` such that the covariance is ``k(x, x') - v·v' + u·u'``."""
        v = self.factor.whiten(query.cross)
        seen = matmul(v, self.trend.Q[..., : self.trend.n].mT)
        return v, matmul(query.basis, self._R_inverse) - seen

    def variance(self, query: Query) -> Tensor:
        """``... x q``, with the term for the estimated mean (Ginsbourger 2008, equation 4)."""
        v, u = self._errors(query)
        explained = torch.linalg.vecdot(v, v) - torch.linalg.vecdot(u, u)
        return (self.kernel.diagonal(query.site) - explained).clamp_min(0)

    def covariance(self, query: Query, weights: Tensor) -> Tensor:
        """The joint covariances summed over the last batch dimension, ``... x q x q``.

        ``weights`` is ``... x p``. Rows are taken in blocks, so ``p x q x q`` is never held.
        """
        v, u = self._errors(query)
        q, rows = v.shape[-2], []
        for block in blocks(q, v.shape[:-1].numel(), v.device):
            site = query.site
            part = site if block.stop - block.start >= q else site.rows(block)
            each = self.kernel(part, site) - v[..., block, :] @ v.mT + u[..., block, :] @ u.mT
            rows.append((weights[..., None, None] * each).sum(-3))
        return join(rows, -2)

    def coefficients(self, features: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance over ``σ²`` of random coefficients, each ``... x r``.

        The covariance must hold each of the ``features`` (``... x r x n``) times its transpose
        and its weight.
        """
        white = self.factor.whiten(features)
        along = matmul(white, self.trend.Q[..., : self.trend.n].mT)
        seen = white.square().sum(-1) - along.square().sum(-1)
        mean = weights * matmul(self.alpha, features.mT).squeeze(-2)
        return mean, (weights - weights.square() * seen).clamp_min(0)

    def leave_one_out(self, *, fixed_trend: bool = False) -> tuple[Tensor, Tensor]:
        """See ``leave_one_out``."""
        return leave_one_out(self.factor, self.trend, fixed_trend=fixed_trend)

    def leave_blocks_out(self, blocks: Tensor) -> tuple[Tensor, Tensor]:
        """As ``leave_one_out`` for the last row of each block, whose others are left out too.

        ``blocks`` (``... x count x size``) has indices of rows, and -1 for none.
        """
        rows, real = blocks.clamp_min(0), blocks >= 0
        U = self.trend.correction(self.factor)
        P = inverse(self.factor.dense()) - U.mT @ U
        pairs = (rows.unsqueeze(-1) * P.shape[-1] + rows.unsqueeze(-2)).flatten(-3)
        own = P.flatten(-2).gather(-1, pairs.expand(*P.shape[:-2], -1))
        own = own.unflatten(-1, (*rows.shape[-2:], -1)) * (real.unsqueeze(-1) & real.unsqueeze(-2))
        own = add_diagonal_(own, (~real).to(own.dtype))
        flat = rows.flatten(-2).expand(*self.alpha.shape[:-2], -1)
        alpha = self.alpha.squeeze(-2).gather(-1, flat).unflatten(-1, rows.shape[-2:]) * real
        # Eliminating the others leaves the last row's own precision and weight.
        others = Factor(torch.linalg.cholesky_ex(own[..., :-1, :-1]).L)
        crossed, weights = (others.whiten(t) for t in (own[..., -1:, :-1], alpha[..., None, :-1]))
        precision = own[..., -1, -1] - crossed.square().sum((-2, -1))
        precision = precision.clamp_min(torch.finfo(own.dtype).eps)
        return (alpha[..., -1] - (crossed * weights).sum((-2, -1))) / precision, 1 / precision

    def variance_estimate(self, degrees: int) -> Tensor:
        """``σ² = yᵀPy / degrees``, of shape ``...``."""
        return (self.trend.sum_of_squares / degrees).clamp_min(MIN_VARIANCE)

    def log_likelihood(self, variance: Tensor | None = None) -> Tensor:
        """The log density of ``y`` at the fitted trend (Appriou 2024, equation 4), shape ``...``.

        Without ``variance``, its maximum-likelihood estimate (equation 5) is used.
        """
        n = self.trend.n
        squares = self.trend.residual[..., :n].square().sum((-2, -1))
        if variance is None:
            variance = (squares / n).clamp_min(MIN_VARIANCE)
        pivots = self.factor.dense().diagonal(dim1=-2, dim2=-1)
        return -negative_log_density(pivots, squares, variance, n)
