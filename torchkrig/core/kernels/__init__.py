"""Batched covariance functions, in units of the process variance. One file holds each.

``base`` has the interface, and ``Stationary`` is the kernel that most models use. ``Additive``,
``Product`` and ``ActiveSubspace`` are alternatives to it. The others wrap a kernel: to add trends
(``WithTerms``), to control it far from the data (``Extrapolating``), to observe its derivatives
(``WithDerivatives``), or to add several up (``Summed``, ``Fidelities``).
"""

from torchkrig.core.kernels.active_subspace import ActiveSubspace
from torchkrig.core.kernels.additive import Additive
from torchkrig.core.kernels.base import Kernel, Site
from torchkrig.core.kernels.derivative import WithDerivatives
from torchkrig.core.kernels.extrapolating import Extrapolating
from torchkrig.core.kernels.fidelities import Fidelities, FidelityColumn
from torchkrig.core.kernels.product import Product
from torchkrig.core.kernels.stationary import Stationary
from torchkrig.core.kernels.summed import Summed
from torchkrig.core.kernels.terms import WithTerms

__all__ = [
    "ActiveSubspace",
    "Additive",
    "Extrapolating",
    "Fidelities",
    "FidelityColumn",
    "Kernel",
    "Product",
    "Site",
    "Stationary",
    "Summed",
    "WithDerivatives",
    "WithTerms",
]
