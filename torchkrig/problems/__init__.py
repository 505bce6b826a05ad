"""Problems to try a search on: the papers' functions that BoTorch lacks, and a truss."""

from torchkrig.problems.functions import (
    G10Constraint,
    GoldsteinPrice,
    MaternPath,
    Perm,
    Sphere,
    Zakharov,
)
from torchkrig.problems.truss import Truss, TrussTradeoff

__all__ = [
    "G10Constraint",
    "GoldsteinPrice",
    "MaternPath",
    "Perm",
    "Sphere",
    "Truss",
    "TrussTradeoff",
    "Zakharov",
]
