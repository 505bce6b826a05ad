"""Batched covariance functions, in units of the process variance. One file holds each."""

from torchkrig.core.kernels.additive import Additive
from torchkrig.core.kernels.base import Kernel, Site
from torchkrig.core.kernels.fidelities import Fidelities, Ladder
from torchkrig.core.kernels.levelled import Levelled
from torchkrig.core.kernels.product import Product
from torchkrig.core.kernels.sloped import Sloped
from torchkrig.core.kernels.stationary import Stationary
from torchkrig.core.kernels.summed import Summed
from torchkrig.core.kernels.terms import WithTerms
from torchkrig.core.kernels.turned import Turned

__all__ = [
    "Additive",
    "Fidelities",
    "Ladder",
    "Kernel",
    "Levelled",
    "Product",
    "Site",
    "Sloped",
    "Stationary",
    "Summed",
    "Turned",
    "WithTerms",
]
