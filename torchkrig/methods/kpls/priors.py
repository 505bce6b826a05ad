"""Priors on the trend and on the process variance (Lahire and Gruffaz, sections 3.1 and 3.2).

A *nested* basis grows by whole orders, each with one term for each input. Its *length* counts the
constant and the orders, and has a Poisson prior. The process variance has an inverse-gamma prior.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.parameters import Prior

NESTED_TRENDS = ("cosine", "polynomial")


def nested_basis(u: Tensor, trend: str, length: Tensor, max_length: int) -> Tensor:
    """The constant, and then the orders 1 to ``max_length - 1`` of each input.

    Args:
        u: Points in the unit cube, ``... x N x d``.
        trend: ``"cosine"``, whose order ``j`` is ``cos(jπu)``, or ``"polynomial"``, whose order
            ``j`` is the Chebyshev polynomial in ``2u - 1``.
        length: The length in use, of shape ``...``. The terms beyond it are 0.
        max_length: The length that the result has room for.

    Returns:
        The basis, ``... x N x k``, where ``k = 1 + (max_length - 1) d``.
    """
    d = u.shape[-1]
    first = (math.pi * u).cos() if trend == "cosine" else 2 * u - 1
    orders = [torch.ones_like(u), first]
    while len(orders) < max_length:  # Both kinds obey Chebyshev's recurrence.
        orders.append(2 * first * orders[-1] - orders[-2])
    constant = orders[0][..., :1]
    basis = torch.cat([constant, *orders[1:max_length]], dim=-1)

    terms = torch.arange(basis.shape[-1], device=u.device)
    order_of_term = (terms + d - 1) // d
    return basis * (order_of_term < length[..., None, None])


def permuted_terms(permutation: np.ndarray, trend: str, num_terms: int) -> np.ndarray:
    """Follow the terms of a basis through a permutation of its inputs.

    Args:
        permutation: For each input, its position before the permutation, ``d``.
        trend: The name of the basis.
        num_terms: How many terms to cover at least. A quadratic basis is always covered whole.

    Returns:
        For each term, its position before the permutation.
    """
    d = len(permutation)
    if trend == "quadratic":
        upper = np.triu_indices(d)
        positions = 1 + d + np.arange(len(upper[0]))
        position_of_product = np.zeros((d, d), int)
        position_of_product[upper] = positions
        position_of_product.T[upper] = positions
        products = position_of_product[np.ix_(permutation, permutation)][upper]
        return np.r_[0, 1 + permutation, products]
    order_starts = np.arange(1, num_terms, max(d, 1))
    return np.r_[0, (order_starts[:, None] + permutation).ravel()]


def log_poisson(length: Tensor, mean: float) -> Tensor:
    """The log probability of each ``length`` under the Poisson law with that ``mean``."""
    return length * math.log(mean) - mean - torch.lgamma(length + 1)


def variance_estimate(
    squares: Tensor, n: int, alpha: float, delta: Tensor, estimator: str
) -> Tensor:
    """Estimate ``σ²`` from its inverse-gamma posterior, given ``θ`` and ``β`` (section 3.2).

    Args:
        squares: ``rᵀR⁻¹r`` for the residuals ``r`` from the trend, of shape ``...``.
        n: The number of observations.
        alpha: The shape of the prior.
        delta: Its scale, which broadcasts to ``...``.
        estimator: ``"mean"`` or ``"mode"``.

    Returns:
        That statistic of the posterior, of shape ``...``.
    """
    shift = -1 if estimator == "mean" else 1
    degrees = max(2 * (alpha + shift) + n, 1)
    return (2 * delta + squares) / degrees


@dataclass(frozen=True)
class InverseGammaPrior(Prior):
    """A ``Prior`` times the law ``σ² ~ IG(alpha, delta)``, written as a density of ``log σ²``."""

    alpha: float
    delta: Tensor  # B
    index: int  # of log σ² among the parameters

    def __call__(self, phi: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        value, gradient, curvature = super().__call__(phi)
        log_variance = phi[..., self.index]
        delta_over_variance = self.delta * (-log_variance).exp()
        is_variance = torch.arange(phi.shape[-1], device=phi.device) == self.index
        value = value + self.alpha * log_variance + delta_over_variance
        gradient = gradient + is_variance * (self.alpha - delta_over_variance).unsqueeze(-1)
        curvature = curvature + is_variance * delta_over_variance.unsqueeze(-1)
        return value, gradient, curvature
