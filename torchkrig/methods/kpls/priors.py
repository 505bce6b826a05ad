"""Priors on the trend and on the process variance (Lahire and Gruffaz, sections 3.1 and 3.2)."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.parameters import Prior

NESTED = ("cosine", "polynomial")


def nested_basis(u: Tensor, kind: str, length: Tensor, longest: int) -> Tensor:
    """1, then orders 1 to ``longest - 1`` of each input in the unit cube, ``... x N x k``.

    Order ``j`` is ``cos(jπu)`` or the Chebyshev polynomial in ``2u - 1``. Orders from ``length``
    (``...``) on are 0.
    """
    first = (math.pi * u).cos() if kind == "cosine" else 2 * u - 1
    orders = [torch.ones_like(u), first]
    while len(orders) < longest:  # Both obey the same recurrence.
        orders.append(2 * first * orders[-1] - orders[-2])
    basis = torch.cat([orders[0][..., :1], *orders[1:longest]], -1)
    order = (torch.arange(basis.shape[-1], device=u.device) + u.shape[-1] - 1) // u.shape[-1]
    return basis * (order < length[..., None, None])


def term_order(order: np.ndarray, kind: str, least: int) -> np.ndarray:
    """Where each term of a basis was, if its input ``i`` was input ``order[i]``.

    It covers the ``least`` first terms of a nested basis, and all those of a quadratic one.
    """
    if kind == "quadratic":
        pairs, upper = np.zeros((len(order),) * 2, int), np.triu_indices(len(order))
        pairs[upper] = pairs.T[upper] = 1 + len(order) + np.arange(len(upper[0]))
        return np.r_[0, 1 + order, pairs[np.ix_(order, order)][upper]]
    starts = np.arange(1, least, max(len(order), 1))
    return np.r_[0, (starts[:, None] + order).ravel()]


def log_poisson(length: Tensor, mean: float) -> Tensor:
    """The log prior of a basis of that length."""
    return length * math.log(mean) - mean - torch.lgamma(length + 1)


def variance_estimate(squares: Tensor, n: int, alpha: float, delta: Tensor, kind: str) -> Tensor:
    """The ``"mean"`` or ``"mode"`` of ``σ²``'s inverse-gamma posterior, given ``θ`` and ``β``."""
    return (2 * delta + squares) / max(2 * (alpha + (-1 if kind == "mean" else 1)) + n, 1)


@dataclass(frozen=True)
class InverseGammaPrior(Prior):
    """Also ``σ² ~ IG(alpha, delta)``, for the ``log σ²`` at ``index``; ``delta`` is ``B``."""

    alpha: float
    delta: Tensor
    index: int

    def __call__(self, phi: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        value, gradient, curvature = super().__call__(phi)
        pullback = self.delta * (-phi[..., self.index]).exp()
        own = torch.arange(phi.shape[-1], device=phi.device) == self.index
        return (
            value + self.alpha * phi[..., self.index] + pullback,
            gradient + own * (self.alpha - pullback).unsqueeze(-1),
            curvature + own * pullback.unsqueeze(-1),
        )
