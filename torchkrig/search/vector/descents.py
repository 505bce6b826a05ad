"""Where each run's descent stands: its centre, its radius, and whether it is spent.

A run descends from its best point. Once that is spent, it begins again somewhere else.
"""

import numpy as np

from torchkrig.search import arrays
from torchkrig.search.goals import Goal
from torchkrig.search.history import History
from torchkrig.search.regions import Alternating
from torchkrig.search.settings import Settings
from torchkrig.space.space import Space


class Descent(Alternating):
    """The default trust region, and beside it that of the steps on a model of the vector.

    Attributes:
        centre: The row from which each run steps; -1 if the next row is to begin a descent.
        first_row: The first evaluation of each run's present descent.
        radius: How far a step may go in each input.
        failures_in_a_row: How many steps within the radius have brought no gain since the last.
        price: What a unit of violation counts for. A centre may break the constraints a little,
            since a step along a curved one nearly always does.
    """

    def __init__(self, runs: int, width: int, settings: Settings):
        super().__init__(runs, width, settings)
        self.centre = np.full(runs, -1)
        self.first_row = np.zeros(runs, int)
        self.radius = np.full(runs, settings.first_radius)
        self.failures_in_a_row = np.zeros(runs, int)
        self.price = np.zeros(runs)

    def begin(self, history: History, goal: Goal) -> None:
        self.centre = _best_among(history, goal, self.first_row, history.n)

    def observe(self, history: History, goal: Goal, space: Space) -> None:
        super().observe(history, goal, space)
        settings = self.settings
        last = history.n - 1
        has_centre = self.centre >= 0
        step = history.of_rows(np.column_stack([self.centre, np.full_like(self.centre, last)]))
        length = np.ptp(space.encode(step.X), axis=1)[:, space.continuous].max(axis=-1, initial=0)
        has_gained = step.eligible[:, 1] & (self._gains(history, step) | ~has_centre)
        self.centre = np.where(has_gained, last, self.centre)

        # A row from afar says nothing of the radius, nor does one that only spans the inputs.
        has_failed = has_centre & ~has_gained & (length <= 2 * self.radius)
        has_failed &= last > self.width or history.gradients is not None
        grown = np.maximum(self.radius, settings.radius_growth * length)
        radius = np.where(has_gained & has_centre, grown, self.radius)
        is_gentle = history.gradients is not None or goal.num_constraints > 0
        decay = settings.gentle_decay if is_gentle else settings.radius_decay
        radius = np.where(has_failed, decay * radius, radius)
        self.radius = radius.clip(settings.smallest_radius, settings.largest_radius)
        self.failures_in_a_row = np.where(has_gained, 0, self.failures_in_a_row + has_failed)

        is_spent = self._is_spent(history, goal)
        self.centre = np.where(is_spent, -1, self.centre)
        self.first_row = np.where(is_spent, history.n, self.first_row)
        self.radius = np.where(is_spent, settings.first_radius, self.radius)

    def _gains(self, history: History, step: History) -> np.ndarray:
        """Whether a ``step`` of two rows lowers the objective plus the price of the violation.

        The price rises until a step that mends much of a violation counts as a gain.
        """
        settings = self.settings
        before, after = _violation(step.Y).T
        cost = step.Y[:, 1, 0] - step.Y[:, 0, 0]
        if history.Y.shape[-1] > 1:
            spreads = arrays.positive_or(arrays.deviation(history.Y))[:, 0]
            least_price = spreads[:, 0] / spreads[:, 1:].max(axis=-1)
            is_mended = after < settings.mended * before
            worth = np.divide(cost, before - after, out=np.zeros_like(cost), where=is_mended)
            wanted = np.fmax(least_price, settings.price_growth * worth)
            self.price = np.fmax(settings.price_decay * self.price, wanted)
        return cost < self.price * (before - after)

    def _is_spent(self, history: History, goal: Goal) -> np.ndarray:
        """Whether the last steps gained next to nothing, beside the value and beside all gains."""
        settings = self.settings
        patience = settings.patience + round(settings.patience_per_input * self.width)
        if history.n <= self.width + patience:
            return np.zeros(history.runs, bool)
        earlier = _best_among(history, goal, self.first_row, history.n - patience)
        now = _best_among(history, goal, self.first_row, history.n)
        Y = arrays.take_rows(history.Y, np.column_stack([earlier, now]))
        violations = _violation(Y)
        old, new = np.where(violations[:, :1] > 0, violations, Y[..., 0]).T
        descent = arrays.greatest(history.Y[..., 0])[:, 0] - new
        scale = np.where(violations[:, 0] > 0, old, np.minimum(abs(new), descent))
        is_level = (earlier >= 0) & (old - new <= settings.spent_gain * scale)
        if history.Y.shape[-1] > 1:  # Many steps in a row may fall just outside.
            is_level &= self.radius < settings.spent_radius
        return is_level


def _violation(Y: np.ndarray) -> np.ndarray:
    """By how much each row breaks its worst constraint, ``runs x n``."""
    return Y[..., 1:].max(axis=-1, initial=0)


def _best_among(history: History, goal: Goal, start: np.ndarray, stop: int) -> np.ndarray:
    """The best of each run's rows from its ``start`` to before ``stop``; -1 if none may win."""
    if not history.n:
        return np.full(history.runs, -1)
    order = goal.rank(history).order
    is_allowed = (order >= start[:, None]) & (order < stop)
    is_allowed &= arrays.take_rows(history.eligible, order)
    best = arrays.take_rows(order, is_allowed.argmax(axis=1, keepdims=True))[:, 0]
    return np.where(is_allowed.any(axis=1), best, -1)
