"""Where to look next: the whole space, or a region around the best point.

A region learns only from each evaluation's progress, in deviations of the outputs, so replaying
the trials restores it.
"""

from typing import NamedTuple

import numpy as np


class Landscape(NamedTuple):
    """What the model sees of the first objective."""

    lengthscales: np.ndarray | None = None  # of the codes
    roughness: float = 0.0  # what it cannot explain, in deviations of the outputs


def _stretched(side: float, lengthscales: np.ndarray | None, most: float) -> np.ndarray:
    """Radii of about ``side^d`` in volume, longer where the lengthscales are."""
    if lengthscales is None or np.isnan(lengthscales).all():
        return np.array(side / 2)
    logs = np.log(lengthscales.clip(1e-4, 1e4))
    return side / 2 * np.exp(np.nan_to_num(logs - np.nanmean(logs))).clip(1 / most, most)


class Everywhere:
    """No region: the papers' EGO."""

    def __init__(self, d: int):
        self.d = d

    def radii(self, landscape: Landscape, ahead: int) -> np.ndarray | None:
        """Around the best code, for the proposal after ``ahead`` pending ones; None is no limit."""
        return None

    def margin(self, landscape: Landscape) -> float:
        """By how much a proposal should promise to beat the best value."""
        return 0.0

    def leap(self, landscape: Landscape, ahead: int) -> float | None:
        """How far from the best code the proposal must lie, if a nearer one would be in vain."""
        return None

    def update(self, progress: float) -> None:
        """Take note of an evaluation."""


class Trego(Everywhere):
    """One global step and, if that fails, four local ones (Diouane et al. 2023)."""

    def __init__(self, d: int):
        super().__init__(d)
        self.radius = 0.5 * 0.2 ** (1 / d)
        self._step, self._progress = 0, 0.0

    def radii(self, landscape: Landscape, ahead: int) -> np.ndarray | None:
        if (self._step + ahead) % 5 == 0:
            return None
        return np.array(self.radius)

    def update(self, progress: float) -> None:
        self._step, self._progress = self._step + 1, self._progress + progress
        enough = self._progress >= 1e-4 * self.radius**2
        if self._step == 5 or (self._step == 1 and enough):
            self.radius *= 1 / 0.9 if enough else 0.9
            self._step, self._progress = 0, 0.0


class Turbo(Everywhere):
    """One trust region (Eriksson et al. 2019). When it collapses it reopens, and keeps its data."""

    START, SMALLEST, LARGEST = 0.8, 2.0**-7, 1.6
    growth, successes_to_grow, stretch, enough = 2.0, 3, 100.0, 1e-3

    def __init__(self, d: int):
        super().__init__(d)
        self.side, self.failures_to_shrink = self.START, max(4, d)
        self._successes = self._failures = 0

    def radii(self, landscape: Landscape, ahead: int) -> np.ndarray | None:
        return _stretched(self.side, landscape.lengthscales, self.stretch)

    def update(self, progress: float) -> None:
        success = progress > self.enough
        self._successes = self._successes + 1 if success else 0
        self._failures = 0 if success else self._failures + 1
        if self._successes == self.successes_to_grow:
            self.side, self._successes = min(self.growth * self.side, self.LARGEST), 0
        if self._failures == self.failures_to_shrink:
            self.side, self._failures = self.side / 2, 0
        if self.side < self.SMALLEST:
            self.side = self.START


class Alternating(Turbo):
    """The default: a quick trust region, with a global step now and then.

    On a rough or noisy function a short step teaches nothing. So the region stays wide enough to
    show more than the roughness, and asks for a gain of about that size. Short steps also shorten
    the lengthscales, which shortens the next steps, so after some failures every other is a leap.
    """

    growth, successes_to_grow, stretch, enough = 1.5, 1, 4.0, 0.0
    period, fails, clearance, ambition = 5, 3, 2.5, 0.7
    patience, reach, sight, fewest_inputs = 10, 0.5, 0.6, 5

    def __init__(self, d: int):
        super().__init__(d)
        self.failures_to_shrink, self._step, self._in_vain = self.fails, 0, 0

    def radii(self, landscape: Landscape, ahead: int) -> np.ndarray | None:
        if (self._step + ahead) % self.period == 0:
            return None
        side = max(self.side, min(self.clearance * landscape.roughness, self.START))
        return _stretched(side, landscape.lengthscales, self.stretch)

    def margin(self, landscape: Landscape) -> float:
        return self.ambition * landscape.roughness

    def leap(self, landscape: Landscape, ahead: int) -> float | None:
        due = self._in_vain >= self.patience and (self._step + ahead) % 2 == 0
        if not due or self.d < self.fewest_inputs or landscape.lengthscales is None:
            return None
        # A model that sees so far has already weighed such a step.
        return self.reach if np.median(landscape.lengthscales) <= self.sight else None

    def update(self, progress: float) -> None:
        self._in_vain = 0 if progress > 0 else self._in_vain + 1
        if self._step % self.period:
            super().update(progress)
        self._step += 1


REGIONS = {"auto": Alternating, "trego": Trego, "turbo": Turbo, None: Everywhere}
