"""Where to look next: the whole space, or a region around the best point.

A region learns only from each evaluation's progress, in deviations of the outputs, so replaying
the trials restores it.
"""

import numpy as np

from torchkrig.space.space import Region, Space


class Everywhere:
    """No region: the papers' EGO."""

    def __init__(self, space: Space):
        self.space = space

    def region(self, centre: np.ndarray, lengthscales: np.ndarray | None, ahead: int) -> Region:
        """The region for the proposal that comes after ``ahead`` pending ones."""
        return self.space.everywhere

    def _stretched(
        self, centre: np.ndarray, side: float, lengthscales: np.ndarray | None, most: float
    ) -> Region:
        """About ``side^d`` in volume, and longer where the lengthscales are."""
        radii = np.full(len(centre), side / 2)
        if lengthscales is not None:
            logs = np.log(lengthscales.clip(1e-4, 1e4))
            radii *= np.exp(logs - logs.mean()).clip(1 / most, most)
        return self.space.around(centre, radii)

    def update(self, progress: float) -> None:
        """Take note of an evaluation."""


class Trego(Everywhere):
    """One global step and, if that fails, four local ones (Diouane et al. 2023)."""

    def __init__(self, space: Space):
        super().__init__(space)
        self.radius = 0.5 * 0.2 ** (1 / space.width)
        self._step, self._progress = 0, 0.0

    def region(self, centre: np.ndarray, lengthscales: np.ndarray | None, ahead: int) -> Region:
        if (self._step + ahead) % 5 == 0:
            return self.space.everywhere
        return self._stretched(centre, 2 * self.radius, None, 1)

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

    def __init__(self, space: Space):
        super().__init__(space)
        self.side, self.failures_to_shrink = self.START, max(4, space.width)
        self._successes = self._failures = 0

    def region(self, centre: np.ndarray, lengthscales: np.ndarray | None, ahead: int) -> Region:
        return self._stretched(centre, self.side, lengthscales, self.stretch)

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
    """The default: a quick trust region, with a global step now and then."""

    growth, successes_to_grow, stretch, enough = 1.5, 1, 4.0, 0.0
    period, fails = 5, 3

    def __init__(self, space: Space):
        super().__init__(space)
        self.failures_to_shrink, self._step = self.fails, 0

    def region(self, centre: np.ndarray, lengthscales: np.ndarray | None, ahead: int) -> Region:
        if (self._step + ahead) % self.period == 0:
            return self.space.everywhere
        return super().region(centre, lengthscales, ahead)

    def update(self, progress: float) -> None:
        if self._step % self.period:
            super().update(progress)
        self._step += 1


REGIONS = {"auto": Alternating, "trego": Trego, "turbo": Turbo, None: Everywhere}
