"""From the user's outputs to working ones, through a warp that is chosen by the evidence."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from torchkrig.core.indexing import BatchIndex
from torchkrig.core.newton import find_modes
from torchkrig.methods.adaptive.prior import AdaptivePrior
from torchkrig.methods.base import ScaledData

OFFSETS = (math.inf, 1.0, 0.2, 0.03, -1.0, -0.2)
"""The candidates for ``c`` in ``Warp``; infinity is no warp, and a negative one mirrors it."""

_MOST_ROWS = 300  # A choice among six needs no more.


def _positive(*scales: float) -> float:
    return next((float(scale) for scale in scales if scale > 0), 1.0)


@dataclass(frozen=True)
class Warp:
    """A monotone map of one output, then a scaling.

    An objective becomes ``log(z + c)`` with ``z = (y - min)/(median - min)``, standardised and
    negated, which tames high walls. The mirror image, from the maximum, tames a deep well in a
    plateau. A constraint becomes ``asinh(z/c)`` with ``z = y/median|y|``, and keeps its sign.
    """

    objective: bool
    offset: float
    origin: float
    unit: float
    centre: float = 0.0
    scale: float = 1.0

    @classmethod
    def of(cls, y: np.ndarray, objective: bool, offset: float) -> "Warp":
        """The warp with that offset, scaled to the values ``y``."""
        sign, offset = (-1 if objective and offset < 0 else 1), abs(offset)
        origin = sign * float((sign * y).min()) if objective else 0.0
        sizes = abs(y - origin)
        unit = sign * (
            _positive(sizes.max())
            if math.isinf(offset)
            else _positive(np.median(sizes), sizes.max())
        )
        bent = cls(objective, offset, origin, unit)._bend(y)
        spread = _positive(bent.std(ddof=min(1, len(y) - 1)), 0 if objective else abs(bent).max())
        if objective:
            return cls(True, offset, origin, unit, float(bent.mean()), -sign * spread)
        return cls(False, offset, origin, unit, 0.0, spread)

    def _bend(self, y: np.ndarray) -> np.ndarray:
        z = (y - self.origin) / self.unit
        if math.isinf(self.offset):
            return z
        return np.log(z + self.offset) if self.objective else np.arcsinh(z / self.offset)

    def __call__(self, y: np.ndarray) -> np.ndarray:
        return (self._bend(y) - self.centre) / self.scale

    def inverse(self, working: np.ndarray) -> np.ndarray:
        """Working values in the user's units."""
        z = working * self.scale + self.centre
        if math.isfinite(self.offset):
            z = np.exp(z) - self.offset if self.objective else np.sinh(z) * self.offset
        return self.origin + self.unit * z

    def slope(self, y: np.ndarray) -> np.ndarray:
        """The size of the map's slope at the values."""
        z, gain = (y - self.origin) / self.unit, 1 / abs(self.unit * self.scale)
        if math.isinf(self.offset):
            return np.full(len(y), gain)
        return gain / (z + self.offset if self.objective else np.hypot(z, self.offset))

    def log_jacobian(self, y: np.ndarray) -> float:
        """Its log, summed over the values."""
        return float(np.log(self.slope(y)).sum())


def warped(
    Y: np.ndarray, num_objectives: int, offsets: list[float]
) -> tuple[list[Warp], np.ndarray]:
    """A warp for each column of ``Y``, and the working values."""
    warps = [Warp.of(y[~np.isnan(y)], j < num_objectives, offsets[j]) for j, y in enumerate(Y.T)]
    return warps, np.stack([warp(y) for warp, y in zip(warps, Y.T, strict=True)], -1)


def choose_offsets(U: torch.Tensor, Y: np.ndarray, num_objectives: int) -> list[float]:
    """For each column of ``Y``, the offset under which Kriging explains the values best.

    All are fitted in one batch, under one middling hypothesis of the adaptive combination.
    """
    candidates = [(j, c) for j in range(Y.shape[1]) for c in OFFSETS if c > 0 or j < num_objectives]
    rows = np.sort(np.random.default_rng(0).permutation(len(Y))[:_MOST_ROWS])
    warps = [(Warp.of(Y[:, j], j < num_objectives, c), Y[rows, j]) for j, c in candidates]
    U = U[rows.tolist()] if len(rows) < len(Y) else U
    X, targets = (U - U.mean(0))[None, None], U.new_tensor(np.array([[w(y)] for w, y in warps]))
    model, count = AdaptivePrior(ScaledData(X, targets, None, True), bowl=True), len(warps)
    members = BatchIndex(np.arange(count), U.device)
    prior, start = model.prior(members, np.full(count, 1.5)), model.start(members, np.zeros(count))
    modes = find_modes(model.likelihood, prior, start, steps=8, tolerance=1.0)
    # REML integrates the mean out, which takes one point's worth of the Jacobian with it.
    jacobians = np.array([warp.log_jacobian(y) for warp, y in warps]) * (1 - 1 / len(rows))
    columns, offsets = np.array(candidates).T
    # A warp has to earn its place, by a nat.
    evidence = modes.log_evidence().cpu().numpy() + jacobians + np.isinf(offsets)
    return [
        float(offsets[columns == j][evidence[columns == j].argmax()]) for j in range(Y.shape[1])
    ]
