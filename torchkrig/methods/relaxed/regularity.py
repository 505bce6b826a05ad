"""Matérn kernels whose regularity ``ν`` is a parameter (Petit 2022, equation 4)."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.correlations import Family, family
from torchkrig.core.kernels import Stationary
from torchkrig.core.parameters import FreeRates, Parts


def _half_integer(nu: float, D: Tensor, slope: Tensor) -> None:
    """A profile for ``ν >= 3/2``. At ``s = √(2νD)``, ``m_{ν+1} = m_ν + s² m_{ν-1} / 4ν(ν - 1)``."""
    square = D * (2 * nu)
    s = square.sqrt()
    lower = s.neg().exp_()
    upper = lower.addcmul(lower, s)
    for order in np.arange(1.5, nu):
        lower, upper = upper, upper.addcmul(square, lower, value=1 / (4 * order * (order - 1)))
    torch.mul(lower, -nu / (2 * nu - 2), out=slope)
    D.copy_(upper)


FAMILIES = (
    *map(family, ("matern12", "matern32", "matern52")),
    *(Family(f"matern{n}2", partial(_half_integer, n / 2), smoothness=n / 2) for n in (7, 9)),
    family("gaussian"),
)
REGULARITIES = np.array([own.smoothness or math.nan for own in FAMILIES])


def matern(rates: Tensor, regularity: np.ndarray) -> Stationary:
    """The kernel at ``... x d`` rates, each row with one of the ``REGULARITIES``."""
    return Stationary(FAMILIES, rates, REGULARITIES.searchsorted(regularity))


@dataclass(frozen=True)
class MaternRates(FreeRates):
    """Each member has its own ``regularity`` (``B``), in place of the ``family``."""

    regularity: np.ndarray

    def kernel(self, parts: Parts) -> Stationary:
        return matern(super().kernel(parts).rates, self.regularity)
