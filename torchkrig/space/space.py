"""The box to search: every mapping of its points, and every way of sampling it.

A point has three forms: the user's, a float64 row ``x`` of ``d`` inputs, and a *code* ``u``, which
is what models and criteria see. Here that is the unit cube of the inputs that are not fixed.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import cdist
from scipy.stats import qmc
from torch import Tensor

from torchkrig.data.points import Notation
from torchkrig.data.ranges import Bounds, read_bounds

_MOVED_INPUTS = 20


class Region(NamedTuple):
    """The part of a space whose codes lie between two corners."""

    low: np.ndarray
    high: np.ndarray


class Space:
    """``limits`` is ``2 x d``, and ``width`` is the length of a code."""

    def __init__(self, limits: np.ndarray, notation: Notation):
        self.limits, self.notation, self.d = limits, notation, notation.d
        self._low, self._span = limits[0], limits[1] - limits[0]
        self._free = np.flatnonzero(self._span)
        self.width = len(self._free)
        if not self.width:
            raise ValueError("Every input has low == high in bounds. Give at least one a range.")
        self.everywhere = Region(np.zeros(self.width), np.ones(self.width))

    @classmethod
    def read(cls, bounds: Bounds) -> "Space":
        """The space that the user's ``bounds`` describe."""
        limits = read_bounds(bounds).cpu().numpy()
        return cls(limits, Notation.of(bounds, limits.shape[1]))

    def stored(self) -> dict[str, Any]:
        """As plain data."""
        names, like = self.notation.names, self.notation.like
        return {"bounds": self.limits.T.tolist(), "names": names, "like": like}

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "Space":
        """Undo ``stored``."""
        bounds = stored["bounds"]
        return cls(np.transpose(bounds), Notation(len(bounds), stored["names"], stored["like"]))

    def encode(self, X: np.ndarray) -> np.ndarray:
        """Rows to codes."""
        return self.encode_tensor(torch.from_numpy(X)).numpy()

    def encode_tensor(self, X: Tensor) -> Tensor:
        """Likewise for ``... x d``, differentiably."""
        low, span = (X.new_tensor(row[self._free]) for row in (self._low, self._span))
        return (X[..., self._free.tolist()] - low) / span

    def decode(self, U: np.ndarray) -> np.ndarray:
        """Codes to rows, rounded as the user will see them."""
        X = np.tile(self._low, (len(U), 1))
        X[:, self._free] += U * self._span[self._free]
        return self.notation.rounded(X.clip(*self.limits))

    def contains(self, X: np.ndarray) -> np.ndarray:
        """Which rows are in the space, but for rounding."""
        slack = 1e-7 * np.where(self._span > 0, self._span, abs(self._low))
        return ((self.limits[0] - slack <= X) & (self.limits[1] + slack >= X)).all(-1)

    def around(self, centre: np.ndarray, radii: np.ndarray) -> Region:
        """The codes within those distances of one."""
        centre = centre.clip(0, 1)
        return Region((centre - radii).clip(0, 1), (centre + radii).clip(0, 1))

    def design(self, count: int, seed: int) -> np.ndarray:
        """Codes that spread over the space: a Latin hypercube."""
        return qmc.LatinHypercube(self.width, seed=seed).random(count)

    def sample(self, count: int, region: Region, rng: np.random.Generator) -> np.ndarray:
        """Codes drawn uniformly."""
        return region.low + (region.high - region.low) * rng.random((count, self.width))

    def neighbours(
        self, U: np.ndarray, count: int, region: Region, rng: np.random.Generator
    ) -> np.ndarray:
        """Codes that each differ from one of ``U`` in some inputs, by steps of all sizes."""
        shape = count, self.width
        moves = rng.normal(size=shape) * (rng.random(shape) < _MOVED_INPUTS / self.width)
        sizes = 10 ** rng.uniform(-3 if self.width < 5 else -2, -0.5, (count, 1))
        starts = U.clip(0, 1)[rng.integers(len(U), size=count)]
        return (starts + moves * (sizes * (region.high - region.low))).clip(*region)

    def farthest(self, taken: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Of some random codes, the one farthest from those ``taken``."""
        U = self.sample(32, self.everywhere, rng)
        return U[cdist(U, taken).min(1).argmax()] if len(taken) else U[0]

    def nudge(self, u: np.ndarray, distance: float) -> np.ndarray:
        """A code at that small distance from ``u``."""
        u = u.clip(0, 1)
        return np.r_[u[0] + (distance if u[0] < 0.5 else -distance), u[1:]]
