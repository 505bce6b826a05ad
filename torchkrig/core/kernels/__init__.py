"""Batched covariance functions, in units of the process variance. One file holds each."""

from torchkrig.core.kernels.active_subspace import ActiveSubspace
from torchkrig.core.kernels.additive import Additive
from torchkrig.core.kernels.base import Kernel, Site
from torchkrig.core.kernels.derivative import WithDerivatives
from torchkrig.core.kernels.extrapolating import Extrapolating
from torchkrig.core.kernels.fidelities import Fidelities, Ladder
from torchkrig.core.kernels.product import Product
from torchkrig.core.kernels.stationary import Stationary
from torchkrig.core.kernels.summed import Summed
from torchkrig.core.kernels.terms import WithTerms

__all__ = [
    "Additive",
    "Fidelities",
    "Ladder",
    "Kernel",
    "Extrapolating",
    "Product",
    "Site",
    "WithDerivatives",
    "Stationary",
    "Summed",
    "ActiveSubspace",
    "WithTerms",
]
