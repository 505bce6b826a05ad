"""Bases for the mean, and the generalised least squares that estimates their coefficients.

``Batch`` and ``Likelihood`` both take ``β``, ``α`` and the projection ``P`` from a ``TrendFit``.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchkrig.core.linalg import Factor, join, matmul, orthonormalise, solve_rows

Basis = Callable[[Tensor], Tensor]
"""Maps points ``... x N x d`` to ``... x N x k``."""


def no_trend(x: Tensor) -> Tensor:
    """The empty basis of simple Kriging, whose mean is known to be 0."""
    return x.new_ones(*x.shape[:-1], 0)


def constant(x: Tensor) -> Tensor:
    """The basis ``1`` of ordinary Kriging."""
    return x.new_ones(*x.shape[:-1], 1)


def linear(x: Tensor) -> Tensor:
    """The basis ``1, x_i``."""
    return torch.cat([constant(x), x], dim=-1)


def quadratic(x: Tensor) -> Tensor:
    """The basis ``1, x_i, x_i x_j`` for ``i <= j``."""
    d = x.shape[-1]
    i, j = torch.triu_indices(d, d, device=x.device)
    return torch.cat([linear(x), x[..., i] * x[..., j]], dim=-1)


def polynomial_terms(degree: int, d: int) -> int:
    """Return the size of the polynomial basis of that degree in ``d`` inputs."""
    return math.comb(d + degree, degree)


POLYNOMIALS: dict[str, Basis] = {"constant": constant, "linear": linear, "quadratic": quadratic}
"""The polynomial bases by name, in order of degree."""


class CoefficientPrior(NamedTuple):
    """A prior under which the trend's coefficients are independent and normal.

    Attributes:
        mean: Their means, ``... x k``.
        root: The root of their precision in units of ``σ²``, ``... x k``. That is ``σ`` divided
            by their standard deviations.
    """

    mean: Tensor
    root: Tensor

    @classmethod
    def vague(cls, F: Tensor) -> "CoefficientPrior":
        """Return a ridge too weak to matter, unless the basis ``... x n x k`` is collinear."""
        magnitude = F.detach().abs().amax(dim=-2)
        magnitude = torch.where(magnitude > 0, magnitude, 1.0)
        root = magnitude * torch.finfo(F.dtype).eps ** 0.5
        return cls(mean=torch.zeros_like(root), root=root)


@dataclass(frozen=True)
class TrendFit:
    """Generalised least squares by QR of the whitened basis (Lahire and Gruffaz, equations 6, 7).

    A prior enters as ``k`` more observations, so whitened vectors have ``n + k`` entries.

    Attributes:
        Q: Orthonormal rows that span the whitened basis, ``... x k x (n + k)``.
        R: The upper triangular factor, ``... x k x k``.
        coordinates: The whitened observations' coordinates in the rows of ``Q``, ``... x 1 x k``.
        residual: What the trend leaves of the whitened observations, ``... x 1 x (n + k)``.
    """

    Q: Tensor
    R: Tensor
    coordinates: Tensor
    residual: Tensor

    @classmethod
    def solve(
        cls, factor: Factor, F: Tensor, y: Tensor, prior: CoefficientPrior | None = None
    ) -> "TrendFit":
        """Fit a trend to correlated observations.

        Args:
            factor: The Cholesky factor of their covariance ``K``.
            F: The basis at the training points, ``... x n x k``.
            y: The observations, ``... x n``.
            prior: A prior on the coefficients. The default is ``CoefficientPrior.vague``.

        Returns:
            The fit.
        """
        if prior is None:
            prior = CoefficientPrior.vague(F)
        whitened_basis = join([factor.whiten(F.mT), prior.root.diag_embed()], dim=-1)
        Q, R = orthonormalise(whitened_basis)

        whitened_y = factor.whiten(y.unsqueeze(-2))
        whitened_prior_mean = (prior.root * prior.mean).unsqueeze(-2)
        targets = join([whitened_y, whitened_prior_mean], dim=-1)
        coordinates = matmul(targets, Q.mT)
        residual = targets - matmul(coordinates, Q)
        return cls(Q, R, coordinates, residual)

    @property
    def beta(self) -> Tensor:
        """The coefficients, ``... x 1 x k``."""
        return solve_rows(self.coordinates, self.R.mT, upper=False)

    @property
    def n(self) -> int:
        """The number of observations."""
        k, n_plus_k = self.Q.shape[-2:]
        return n_plus_k - k

    @property
    def sum_of_squares(self) -> Tensor:
        """The generalised sum of squares ``yᵀPy``, of shape ``...``."""
        return self.residual.square().sum(dim=(-2, -1))

    def alpha(self, factor: Factor) -> Tensor:
        """Return ``α = K⁻¹(y - Fβ)``, ``... x 1 x n``, given the factor of ``K``."""
        return factor.unwhiten(self.residual[..., : self.n])

    def correction(self, factor: Factor) -> Tensor:
        """Return ``U``, ``... x k x n``, such that ``P = K⁻¹ - UᵀU``, given the factor of ``K``."""
        return factor.unwhiten(self.Q[..., : self.n])
