"""Bases for the mean, and the generalised least squares that estimates their coefficients."""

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
    """A known mean of 0: simple Kriging."""
    return x.new_ones(*x.shape[:-1], 0)


def constant(x: Tensor) -> Tensor:
    """``1``: ordinary Kriging."""
    return x.new_ones(*x.shape[:-1], 1)


def linear(x: Tensor) -> Tensor:
    """``1, x_i``."""
    return torch.cat([constant(x), x], -1)


def quadratic(x: Tensor) -> Tensor:
    """``1, x_i, x_i x_j`` for ``i <= j``."""
    i, j = torch.triu_indices(x.shape[-1], x.shape[-1], device=x.device)
    return torch.cat([linear(x), x[..., i] * x[..., j]], -1)


def polynomial_terms(degree: int, d: int) -> int:
    """The size of the polynomial basis of that degree in ``d`` inputs."""
    return math.comb(d + degree, degree)


POLYNOMIALS: dict[str, Basis] = {"constant": constant, "linear": linear, "quadratic": quadratic}


class CoefficientPrior(NamedTuple):
    """Independent normal coefficients; ``root`` is ``σ`` over their deviation. Both ``... x k``."""

    mean: Tensor
    root: Tensor

    @classmethod
    def faint(cls, F: Tensor) -> "CoefficientPrior":
        """A ridge too weak to matter, except where the basis ``... x n x k`` is collinear."""
        size = F.detach().abs().amax(-2)
        root = size.where(size > 0, 1.0) * torch.finfo(F.dtype).eps ** 0.5
        return cls(torch.zeros_like(root), root)


@dataclass(frozen=True)
class TrendFit:
    """Generalised least squares by QR of the whitened basis (Lahire and Gruffaz, equations 6, 7).

    A prior enters as ``k`` more observations, so whitened vectors have ``n + k`` entries. The
    default is the faint one.
    """

    Q: Tensor  # ... x k x (n + k), orthonormal rows
    R: Tensor  # ... x k x k
    along: Tensor  # ... x 1 x k, the whitened observations in the basis Q
    residual: Tensor  # ... x 1 x (n + k), whitened

    @classmethod
    def solve(
        cls, factor: Factor, F: Tensor, y: Tensor, prior: CoefficientPrior | None = None
    ) -> "TrendFit":
        """Fit ``y`` (``... x n``) with the basis ``F`` (``... x n x k``)."""
        prior = prior or CoefficientPrior.faint(F)
        Q, R = orthonormalise(join([factor.whiten(F.mT), prior.root.diag_embed()], -1))
        z = join([factor.whiten(y.unsqueeze(-2)), (prior.root * prior.mean).unsqueeze(-2)], -1)
        along = matmul(z, Q.mT)
        return cls(Q, R, along, z - matmul(along, Q))

    @property
    def beta(self) -> Tensor:
        """The coefficients, ``... x 1 x k``."""
        return solve_rows(self.along, self.R.mT, upper=False)

    @property
    def n(self) -> int:
        """The number of observations."""
        return self.Q.shape[-1] - self.Q.shape[-2]

    @property
    def sum_of_squares(self) -> Tensor:
        """``yᵀPy``, of shape ``...``."""
        return self.residual.square().sum((-2, -1))

    def alpha(self, factor: Factor) -> Tensor:
        """``K⁻¹(y - Fβ)``, ``... x 1 x n``."""
        return factor.unwhiten(self.residual[..., : self.n])

    def correction(self, factor: Factor) -> Tensor:
        """``U`` (``... x k x n``) such that ``P = K⁻¹ - UᵀU``."""
        return factor.unwhiten(self.Q[..., : self.n])
