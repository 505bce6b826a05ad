"""Trust regions: the box around each run's best point in which it takes its local steps.

A region learns only from the progress of each evaluation, in deviations of the outputs, so
replaying a history restores it. Its state is an array with an entry for each run.
"""

import copy
from typing import Self

import numpy as np

from torchkrig.search import arrays
from torchkrig.search.goals import Goal
from torchkrig.search.history import History
from torchkrig.search.settings import Settings
from torchkrig.space.space import Space


class TrustRegion:
    """The base class has no box, so every step is global: the papers' EGO."""

    def __init__(self, runs: int, width: int, settings: Settings):
        self.width = width
        self.settings = settings
        self.steps = 0
        self.steps_in_vain = np.zeros(runs, int)  # since the last gain

    def is_local(self, ahead: int) -> np.ndarray:
        """Whether the proposal of each run that follows ``ahead`` pending ones keeps to the box."""
        return np.zeros(len(self.steps_in_vain), bool)

    def radii(self, lengthscales: np.ndarray) -> np.ndarray:
        """Half the sides of each run's box, from the codes' lengthscales; both ``runs x width``."""
        return np.full(lengthscales.shape, np.inf)

    def begin(self, history: History, goal: Goal) -> None:
        """Take note of the evaluations that come before the first step."""

    def observe(self, history: History, goal: Goal, space: Space) -> None:
        """Take note of the last evaluation of each run."""
        self.update(goal.progress(history))

    def update(self, progress: np.ndarray) -> None:
        """Take note of by how much that evaluation improved on the others."""
        self.steps += 1
        self.steps_in_vain = np.where(progress > 0, 0, self.steps_in_vain + 1)

    def of_runs(self, runs: np.ndarray) -> Self:
        """The regions of some of the runs."""
        chosen = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                setattr(chosen, name, value[runs])
        return chosen


class Trego(TrustRegion):
    """One global step and, if that fails, four local ones (Diouane et al. 2023)."""

    CYCLE = 5
    FIRST_VOLUME = 0.2
    SHRINKAGE = 0.9
    SUFFICIENT_DECREASE = 1e-4  # times the squared radius

    def __init__(self, runs: int, width: int, settings: Settings):
        super().__init__(runs, width, settings)
        self.radius = np.full(runs, 0.5 * self.FIRST_VOLUME ** (1 / width))
        self.phase = np.zeros(runs, int)  # the steps of this cycle so far
        self.decrease = np.zeros(runs)  # over those steps

    def is_local(self, ahead: int) -> np.ndarray:
        return (self.phase + ahead) % self.CYCLE != 0

    def radii(self, lengthscales: np.ndarray) -> np.ndarray:
        return np.broadcast_to(self.radius[:, None], lengthscales.shape)

    def update(self, progress: np.ndarray) -> None:
        super().update(progress)
        phase = self.phase + 1
        decrease = self.decrease + progress
        sufficient = decrease >= self.SUFFICIENT_DECREASE * self.radius**2
        cycle_ends = (phase == self.CYCLE) | ((phase == 1) & sufficient)
        factor = np.where(sufficient, 1 / self.SHRINKAGE, self.SHRINKAGE)
        self.radius = np.where(cycle_ends, factor * self.radius, self.radius)
        self.phase = np.where(cycle_ends, 0, phase)
        self.decrease = np.where(cycle_ends, 0, decrease)


class Turbo(TrustRegion):
    """One trust region (Eriksson et al. 2019). When it collapses it reopens, and keeps its data."""

    FIRST_SIDE = 0.8
    SMALLEST_SIDE = 2.0**-7
    LARGEST_SIDE = 1.6
    SUCCESSES_TO_GROW = 3
    FEWEST_FAILURES_TO_SHRINK = 4
    LEAST_SUCCESS = 1e-3
    LONGEST_STRETCH = 100.0

    def __init__(self, runs: int, width: int, settings: Settings):
        super().__init__(runs, width, settings)
        self.side = np.full(runs, self.FIRST_SIDE)
        self.successes = np.zeros(runs, int)
        self.failures = np.zeros(runs, int)

    def is_local(self, ahead: int) -> np.ndarray:
        return np.ones(len(self.side), bool)

    def radii(self, lengthscales: np.ndarray) -> np.ndarray:
        return _stretched(self.side, lengthscales, self.LONGEST_STRETCH)

    def update(self, progress: np.ndarray) -> None:
        super().update(progress)
        success = progress > self.LEAST_SUCCESS
        successes = np.where(success, self.successes + 1, 0)
        failures = np.where(success, 0, self.failures + 1)
        grows = successes == self.SUCCESSES_TO_GROW
        shrinks = failures == max(self.FEWEST_FAILURES_TO_SHRINK, self.width)
        side = np.where(grows, np.minimum(2 * self.side, self.LARGEST_SIDE), self.side)
        side = np.where(shrinks, side / 2, side)
        self.side = np.where(side < self.SMALLEST_SIDE, self.FIRST_SIDE, side)
        self.successes = np.where(grows, 0, successes)
        self.failures = np.where(shrinks, 0, failures)


class Alternating(TrustRegion):
    """The default: a box that grows on every success, with a global step now and then."""

    def __init__(self, runs: int, width: int, settings: Settings):
        super().__init__(runs, width, settings)
        self.side = np.full(runs, settings.first_side)
        self.failures = np.zeros(runs, int)

    def is_local(self, ahead: int) -> np.ndarray:
        is_turn = (self.steps + ahead) % self.settings.global_period != 0
        return np.full(len(self.side), is_turn)

    def radii(self, lengthscales: np.ndarray) -> np.ndarray:
        return _stretched(self.side, lengthscales, self.settings.longest_stretch)

    def update(self, progress: np.ndarray) -> None:
        settings = self.settings
        was_local = self.is_local(ahead=0)  # A global step says nothing of the box.
        super().update(progress)
        grows = was_local & (progress > 0)
        failures = np.where(grows, 0, self.failures + was_local)
        shrinks = failures == settings.failures_to_shrink
        grown = np.minimum(settings.side_growth * self.side, settings.largest_side)
        side = np.where(grows, grown, self.side)
        side = np.where(shrinks, side / 2, side)
        self.side = np.where(side < settings.smallest_side, settings.first_side, side)
        self.failures = np.where(shrinks, 0, failures)


def _stretched(side: np.ndarray, lengthscales: np.ndarray, longest: float) -> np.ndarray:
    """Radii of boxes of about ``side^width`` in volume, longer where the lengthscales are."""
    return side[:, None] / 2 * arrays.proportions(lengthscales, longest)


REGIONS: dict[str | None, type[TrustRegion]] = {
    "auto": Alternating,
    "trego": Trego,
    "turbo": Turbo,
    None: TrustRegion,
}
