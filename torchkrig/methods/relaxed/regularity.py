"""Matérn kernels whose regularity ``ν`` is a parameter (Petit 2022, equation 4).

``RelaxedGP(kernel="matern")`` fits each of a few values of ``ν``, all in one batch, and keeps the
most likely.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.correlations import Family, family
from torchkrig.core.kernels import Stationary
from torchkrig.core.parameters import FreeRates, Parts


def _half_integer_profile(nu: float, D: Tensor, slope: Tensor) -> None:
    """Overwrite squared distances ``D`` with Matérn correlations, and ``slope`` with their slopes.

    ``nu`` is a half-integer of at least 3/2. At ``s = √(2νD)``, the correlations of successive
    orders obey ``m_{ν+1} = m_ν + s² m_{ν-1} / 4ν(ν - 1)``.
    """
    s_squared = D * (2 * nu)
    s = s_squared.sqrt()
    previous = s.neg().exp_()  # of order 1/2
    current = previous.addcmul(previous, s)  # of order 3/2
    for order in np.arange(1.5, nu):
        following = current.addcmul(s_squared, previous, value=1 / (4 * order * (order - 1)))
        previous = current
        current = following
    torch.mul(previous, -nu / (2 * nu - 2), out=slope)
    D.copy_(current)


_FAMILIES = (
    family("matern12"),
    family("matern32"),
    family("matern52"),
    Family("matern72", partial(_half_integer_profile, 3.5), smoothness=3.5),
    Family("matern92", partial(_half_integer_profile, 4.5), smoothness=4.5),
    family("gaussian"),
)

REGULARITIES = np.array([member.smoothness for member in _FAMILIES], dtype=float)
"""The values of ``ν`` to choose from, in ascending order. The last is infinite: the Gaussian."""


def matern(rates: Tensor, regularity: np.ndarray) -> Stationary:
    """The Matérn kernels with ``... x d`` rates, each with its ``regularity`` (``...``).

    Each regularity must be one of the ``REGULARITIES``.
    """
    return Stationary(_FAMILIES, rates, REGULARITIES.searchsorted(regularity))


@dataclass(frozen=True)
class MaternRates(FreeRates):
    """Free rates for Matérn kernels whose ``ν`` differs between the members of a batch."""

    regularity: np.ndarray  # B, which takes the place of the family

    def kernel(self, parts: Parts) -> Stationary:
        return matern(super().kernel(parts).rates, self.regularity)
