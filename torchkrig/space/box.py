"""Random codes in a box, for one run or for many at once.

Leading dimensions, written ``...``, are those that the generator adds to its draws: none for
NumPy's own, and ``runs`` for ``Generators``.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from torchkrig.space.coding import Region

_MOVED_INPUTS = 20  # on average, of a point that is perturbed
_LARGEST_MOVE = -0.5  # log10 of a share of the side, like the next two
_SMALLEST_MOVE = -2.0
_SMALLEST_MOVE_IN_FEW_INPUTS = -3.0
_FEW_INPUTS = 5


class Random(Protocol):
    """The draws of a NumPy generator that this module uses."""

    def random(self, size: tuple[int, ...], /) -> np.ndarray: ...
    def standard_normal(self, size: tuple[int, ...], /) -> np.ndarray: ...


class Generators:
    """A generator for each run, so that its draws do not depend on which other runs there are."""

    def __init__(self, generators: Sequence[np.random.Generator]):
        self.each = list(generators)

    def of_runs(self, runs: np.ndarray) -> "Generators":
        """The generators of some of the runs, by their indices."""
        return Generators([self.each[run] for run in runs])

    def random(self, size: tuple[int, ...]) -> np.ndarray:
        """Draws from [0, 1), ``runs x size``."""
        return np.array([generator.random(size) for generator in self.each])

    def standard_normal(self, size: tuple[int, ...]) -> np.ndarray:
        """Normal draws, ``runs x size``."""
        return np.array([generator.standard_normal(size) for generator in self.each])


def uniform(region: Region, count: int, rng: Random) -> np.ndarray:
    """Uniform codes, ``... x count x width``, in a region whose corners are ``... x width``."""
    low = region.low[..., None, :]
    high = region.high[..., None, :]
    return low + (high - low) * rng.random((count, low.shape[-1]))


def picked(codes: np.ndarray, count: int, rng: Random) -> np.ndarray:
    """So many draws from the ``... x k x width`` codes, of which the last may be NaN padding."""
    available = (~np.isnan(codes[..., :1])).sum(axis=-2, keepdims=True)
    rows = (available * rng.random((count, 1))).astype(int)
    return np.take_along_axis(codes, rows, axis=-2)


def move_sizes(count: int, width: int, rng: Random) -> np.ndarray:
    """Log-uniform shares of a side, ``... x count x 1``."""
    smallest = _SMALLEST_MOVE_IN_FEW_INPUTS if width < _FEW_INPUTS else _SMALLEST_MOVE
    return 10 ** (smallest + (_LARGEST_MOVE - smallest) * rng.random((count, 1)))


def moves(region: Region, sizes: np.ndarray, rng: Random) -> np.ndarray:
    """Normal moves of those ``sizes`` along some of the inputs, ``... x count x width``."""
    sides = (region.high - region.low)[..., None, :]
    shape = (sizes.shape[-2], sides.shape[-1])
    is_moved = rng.random(shape) < _MOVED_INPUTS / shape[-1]
    return rng.standard_normal(shape) * is_moved * sizes * sides


def near(centres: np.ndarray, region: Region, count: int, rng: Random) -> np.ndarray:
    """Codes of the region, ``... x count x width``, that lie near one of the ``centres``."""
    origins = picked(centres, count, rng)
    sizes = move_sizes(count, centres.shape[-1], rng)
    moved = origins + moves(region, sizes, rng)
    return moved.clip(region.low[..., None, :], region.high[..., None, :])


def leaps(
    origin: np.ndarray, region: Region, count: int, inputs: float, shortest: float, rng: Random
) -> np.ndarray:
    """Codes of the region in which a few inputs of the ``origin`` (``... x width``) are redrawn.

    Args:
        count: How many to draw.
        inputs: How many inputs are redrawn on average.
        shortest: The least distance that some input must move.

    Returns:
        ``... x count x width``, with NaN for the leaps that are too short.
    """
    origin = origin[..., None, :]
    shape = (count, origin.shape[-1])
    is_redrawn = rng.random(shape) < inputs / shape[-1]
    ends = np.where(is_redrawn, uniform(region, count, rng), origin)
    distances = abs(ends - origin).max(axis=-1, keepdims=True)
    return np.where(distances >= shortest, ends, np.nan)
