"""A batch of Kriging models conditioned on data: predict, leave one out, append.

The hyperparameters are given, and every variance is in units of the process variance ``σ²``. The
rules in ``rules.py`` scale the sub-models of a ``Batch`` and put them together.
"""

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

_STRIP_ROWS = 32  # of a covariance matrix: the fewest that are worth a product
_MAX_ROWS_AT_ONCE = 4 * _STRIP_ROWS  # A larger covariance matrix is built in strips.


class Query(NamedTuple):
    """Points to predict at, with what both the mean and the variance need of them.

    Attributes:
        site: The points, as the kernel has prepared them.
        cross: Their covariances with the training points, ``... x q x n``.
        basis: The trend's basis at them, ``... x q x k``.
    """

    site: Site
    cross: Tensor
    basis: Tensor


def _with_noise(K: Tensor, noise: Tensor) -> Tensor:
    """Add ``noise`` to the diagonal of ``K``, in place where the shapes and autograd allow."""
    shape = broadcast(K.shape[:-1], noise.shape)
    if shape != K.shape[:-1] or K.requires_grad:
        K = K.expand(*shape, -1).clone()
    return add_diagonal_(K, noise)


def _factorise(kernel: Kernel, site: Site, noise: Tensor) -> Tensor:
    """Return the Cholesky factor of the observations' covariance, ``... x n x n``."""
    n = site.x.shape[-2]
    if n <= _MAX_ROWS_AT_ONCE:
        return cholesky(_with_noise(kernel(site, site), noise))

    # Only the upper triangle is computed, and the factor then takes its place in memory.
    first_point = site.rows(slice(1))
    kernel_batch = kernel(first_point, first_point).shape[:-2]
    batch = broadcast(kernel_batch, noise.shape[:-1])
    K = noise.new_zeros(*batch, n, n)
    for rows in blocks(n, batch.numel() * n, K.device, cached=True, unit=_STRIP_ROWS):
        columns = slice(rows.start, n)
        K[..., rows, columns] = kernel(site.rows(rows), site.rows(columns))
    # At a cusp, the rounding of a point's distance to itself would show.
    K.diagonal(dim1=-2, dim2=-1).copy_(kernel.diagonal(site) + noise)
    return cholesky_(K)


def negative_log_density(pivots: Tensor, squares: Tensor, variance: Tensor, count: int) -> Tensor:
    """Evaluate the negative log density of residuals ``r`` under ``N(0, σ²K)``.

    Args:
        pivots: The diagonal of the Cholesky factor of ``K``, ``... x n``.
        squares: ``rᵀK⁻¹r``, of shape ``...``.
        variance: ``σ²``, of shape ``...``.
        count: The degrees of freedom, which is ``n`` for the plain density.

    Returns:
        ``(log det K + squares/σ² + count log 2πσ²) / 2``, of shape ``...``.
    """
    half_logdet = pivots.log().sum(dim=-1)
    value = half_logdet.addcdiv(squares, variance, value=0.5)
    log_normaliser = (2 * math.pi * variance).log()
    return value.add(log_normaliser, alpha=count / 2)


def leave_one_out(
    factor: Factor, trend: TrendFit, *, fixed_trend: bool = False
) -> tuple[Tensor, Tensor]:
    """Predict each observation from the others, in closed form (Dubrule 1983).

    Args:
        factor: The Cholesky factor of ``K``.
        trend: The fit of the trend to all the observations.
        fixed_trend: Whether to keep that trend rather than estimate it again without each
            observation (Appriou 2024, equation 19).

    Returns:
        The residuals, and their variances in units of ``σ²``, each ``... x n``.
    """
    precision = factor.inverse_diagonal()
    if not fixed_trend:
        lost_to_trend = trend.correction(factor).square().sum(dim=-2)
        remaining = precision - lost_to_trend
        # A point that alone determines a coefficient leaves only rounding error.
        rounding_error = torch.finfo(lost_to_trend.dtype).eps * precision
        precision = remaining.maximum(rounding_error)
    residuals = trend.alpha(factor).squeeze(-2) / precision
    return residuals, 1 / precision


@dataclass
class Batch:
    """Universal Kriging for every batch entry at once. Make one with ``condition``.

    Attributes:
        kernel: The covariance function, in units of ``σ²``.
        basis: The trend's basis.
        site: The training points, as the kernel has prepared them.
        y: The observations, ``... x n``. They may have more batch dimensions than the rest, and
            then share the factor.
        noise: The variance of each observation's error in units of ``σ²``, ``... x n``.
        factor: The Cholesky factor of ``K``.
        prior: A prior on the trend's coefficients. Without one they are unconstrained.
        trend: The generalised least squares fit of the trend.
        alpha: The weights of the kernels in the mean, ``... x 1 x n``.
        beta: The trend's coefficients, ``... x 1 x k``.
    """

    kernel: Kernel
    basis: Basis
    site: Site
    y: Tensor
    noise: Tensor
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
        """Condition a batch of processes on observations, in O(n³).

        Args:
            kernel: The covariance function, in units of ``σ²``.
            basis: The trend's basis.
            X: The training points, ``... x n x d``.
            y: The observations, ``... x n``.
            noise: Their error variances in units of ``σ²``, ``... x n``.
            prior: A prior on the trend's coefficients, if there is one.

        Returns:
            The conditioned models.
        """
        site = kernel.site(X)
        factor = Factor(_factorise(kernel, site, noise))
        return cls(kernel, basis, site, y, noise, factor, prior)

    def __post_init__(self) -> None:
        # These are not left until their first use, which may come under another gradient mode.
        F = self.basis(self.site.x)
        self.trend = TrendFit.solve(self.factor, F, self.y, self.prior)
        self.alpha = self.trend.alpha(self.factor)
        self.beta = self.trend.beta
        R = self.trend.R
        eye = torch.eye(R.shape[-1], dtype=R.dtype, device=R.device)
        self._R_inverse = solve_rows(eye, R, upper=True)

    @property
    def elements_per_point(self) -> int:
        """About the size of the largest tensor that a prediction at one point needs."""
        return self.alpha.numel()

    def with_kernel(self, kernel: Kernel) -> "Batch":
        """Return a copy with another kernel, which must give the same ``K``. The factor is kept."""
        other = copy.copy(self)
        other.kernel = kernel
        return other

    def append(self, X: Tensor, y: Tensor, noise: Tensor) -> "Batch":
        """Condition on ``q`` more observations as well, in O(qn²).

        Args:
            X: The new points, ``... x q x d``.
            y: Their values, ``... x q``.
            noise: Their error variances in units of ``σ²``, ``... x q``.

        Returns:
            A new batch, which is differentiable in the new observations.
        """
        new_site = self.kernel.site(X)
        corner = _with_noise(self.kernel(new_site, new_site), noise)
        all_points = join([self.site.x, X], dim=-2)
        return replace(
            self,
            site=self.kernel.site(all_points),
            y=join([self.y, y], dim=-1),
            noise=join([self.noise, noise], dim=-1),
            factor=self.factor.append(self.kernel(new_site, self.site), corner),
        )

    def query(self, x: Tensor) -> Query:
        """Prepare the points ``... x q x d`` for ``mean``, ``variance`` and ``covariance``."""
        site = self.kernel.site(x)
        return Query(site, cross=self.kernel(site, self.site), basis=self.basis(x))

    def mean(self, query: Query) -> Tensor:
        """Return ``f(x)ᵀβ + k(x)ᵀα``, ``... x q`` (Appriou 2024, equation 2)."""
        trend = matmul(self.beta, query.basis.mT)
        residual = matmul(self.alpha, query.cross.mT)
        return (trend + residual).squeeze(-2)

    def _along_trend(self, whitened: Tensor) -> Tensor:
        """Return the coordinates, ``... x r x k``, of whitened rows in the trend's basis ``Q``."""
        return matmul(whitened, self.trend.Q[..., : self.trend.n].mT)

    def _covariance_terms(self, query: Query) -> tuple[Tensor, Tensor]:
        """Return ``v`` and ``u`` such that the covariance is ``k(x, x') - v·v' + u·u'``.

        ``v = L⁻¹k(x)``, ``... x q x n``, is what the observations explain. ``u``, ``... x q x k``,
        is the uncertainty that estimating the trend adds.
        """
        v = self.factor.whiten(query.cross)
        interpolated_basis = self._along_trend(v)
        u = matmul(query.basis, self._R_inverse) - interpolated_basis
        return v, u

    def variance(self, query: Query) -> Tensor:
        """Return the variance in units of ``σ²``, ``... x q`` (Ginsbourger 2008, equation 4).

        It includes the uncertainty of the estimated trend.
        """
        v, u = self._covariance_terms(query)
        explained = torch.linalg.vecdot(v, v) - torch.linalg.vecdot(u, u)
        return (self.kernel.diagonal(query.site) - explained).clamp_min(0)

    def covariance(self, query: Query, weights: Tensor) -> Tensor:
        """Sum the sub-models' joint covariances. All ``p x q x q`` need not fit in memory.

        Args:
            query: The points.
            weights: The weight of each sub-model's covariance, ``... x p``.

        Returns:
            The weighted sum, ``... x q x q``.
        """
        v, u = self._covariance_terms(query)
        q = v.shape[-2]
        strips = []
        for rows in blocks(q, v.shape[:-1].numel(), v.device):
            is_whole = rows.stop - rows.start >= q
            row_site = query.site if is_whole else query.site.rows(rows)
            covariances = self.kernel(row_site, query.site) - v[..., rows, :] @ v.mT
            covariances = covariances + u[..., rows, :] @ u.mT
            strips.append(self._summed(weights, covariances))
        return join(strips, dim=-2)

    def _summed(self, weights: Tensor, covariances: Tensor) -> Tensor:
        """Sum covariances ``... x p x rows x q`` over the sub-models, by weights ``... x p``."""
        return (weights[..., None, None] * covariances).sum(dim=-3)

    def coefficients(self, features: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Infer the random coefficients of features that are part of the kernel.

        ``K`` must hold the term ``weight_j feature_j feature_jᵀ`` for each feature ``j``.

        Args:
            features: Their values at the training points, ``... x r x n``.
            weights: The prior variances of their coefficients in units of ``σ²``, ``... x r``.

        Returns:
            The posterior means, and the variances in units of ``σ²``, each ``... x r``.
        """
        whitened = self.factor.whiten(features)
        along_trend = self._along_trend(whitened)
        information = whitened.square().sum(dim=-1) - along_trend.square().sum(dim=-1)  # fᵀPf
        means = weights * matmul(self.alpha, features.mT).squeeze(-2)
        variances = (weights - weights.square() * information).clamp_min(0)
        return means, variances

    def leave_one_out(self, *, fixed_trend: bool = False) -> tuple[Tensor, Tensor]:
        """Return each observation's residual and variance given the others, each ``... x n``.

        The variances are in units of ``σ²``. With ``fixed_trend``, the trend is not estimated
        again without each observation.
        """
        return leave_one_out(self.factor, self.trend, fixed_trend=fixed_trend)

    def leave_blocks_out(self, groups: Tensor) -> tuple[Tensor, Tensor]:
        """Leave out each group of observations, and predict the last one in it.

        Args:
            groups: Indices of observations, ``... x count x size``. A smaller group is padded
                with -1, anywhere but in the last place.

        Returns:
            The residuals, and their variances in units of ``σ²``, each ``... x count``.
        """
        P, alpha = self._restricted_to(groups)
        # Eliminating the others from a group's block of P leaves the last one's precision and α.
        others = Factor(torch.linalg.cholesky_ex(P[..., :-1, :-1]).L)
        cross = others.whiten(P[..., -1:, :-1])
        others_alpha = others.whiten(alpha[..., None, :-1])
        precision = P[..., -1, -1] - cross.square().sum(dim=(-2, -1))
        precision = precision.clamp_min(torch.finfo(P.dtype).eps)
        last_alpha = alpha[..., -1] - (cross * others_alpha).sum(dim=(-2, -1))
        return last_alpha / precision, 1 / precision

    def _restricted_to(self, groups: Tensor) -> tuple[Tensor, Tensor]:
        """Return each group's block of ``P``, ``... x count x size x size``, and its part of ``α``.

        Padding gets a row of the identity and an ``α`` of 0, so it affects nothing.
        """
        count, size = groups.shape[-2:]
        indices = groups.clamp_min(0)
        present = groups >= 0
        U = self.trend.correction(self.factor)
        P = inverse(self.factor.dense()) - U.mT @ U

        entries = indices.unsqueeze(-1) * P.shape[-1] + indices.unsqueeze(-2)  # in the flattened P
        entries = entries.flatten(-3).expand(*P.shape[:-2], -1)
        P_blocks = P.flatten(-2).gather(-1, entries).unflatten(-1, (count, size, size))
        P_blocks = P_blocks * (present.unsqueeze(-1) & present.unsqueeze(-2))
        add_diagonal_(P_blocks, (~present).to(P.dtype))

        alpha = self.alpha.squeeze(-2)
        rows = indices.flatten(-2).expand(*alpha.shape[:-1], -1)
        alpha_blocks = alpha.gather(-1, rows).unflatten(-1, (count, size))
        return P_blocks, alpha_blocks * present

    def variance_estimate(self, degrees: int) -> Tensor:
        """Return the estimate ``σ² = yᵀPy / degrees``, of shape ``...``."""
        return (self.trend.sum_of_squares / degrees).clamp_min(MIN_VARIANCE)

    def log_likelihood(self, variance: Tensor | None = None) -> Tensor:
        """Evaluate the log density of ``y`` at the fitted trend (Appriou 2024, equation 4).

        Args:
            variance: ``σ²``, of shape ``...``. The default is its maximum-likelihood estimate
                (equation 5).

        Returns:
            The log density, of shape ``...``.
        """
        n = self.trend.n
        squares = self.trend.residual[..., :n].square().sum(dim=(-2, -1))
        if variance is None:
            variance = (squares / n).clamp_min(MIN_VARIANCE)
        pivots = self.factor.dense().diagonal(dim1=-2, dim2=-1)
        return -negative_log_density(pivots, squares, variance, n)
