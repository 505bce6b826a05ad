"""Problems to try a search on: the papers' functions that BoTorch lacks, and a truss."""

from torchkrig.problems.catalogue import CatalogueTruss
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
    "CatalogueTruss",
    "G10Constraint",
    "GoldsteinPrice",
    "MaternPath",
    "Perm",
    "Sphere",
    "Truss",
    "TrussTradeoff",
    "Zakharov",
]
