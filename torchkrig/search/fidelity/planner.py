"""Which level runs next and, if it is to repeat the point of another level, which point."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchkrig.search.fidelity import promotion, worth
from torchkrig.search.fidelity.ladder import Ladder
from torchkrig.search.history import History
from torchkrig.search.settings import Settings
from torchkrig.space.space import Space

ROUNDING = 1e-9
"""Sums of costs that differ by less than this many runs of the truth are the same."""


class Run(NamedTuple):
    """An evaluation to make."""

    level: int
    x: np.ndarray | None  # None for a new point


@dataclass(frozen=True)
class Planner:
    """Chooses the next run. Costs are in runs of the truth.

    Attributes:
        ladder: What is known.
        pending: The rows that are not yet finished, ``k x d``.
        pending_levels: Their levels, ``k``.
        sequence: The levels of the finished and the pending runs, in the order asked.
        budget: What they and all later runs may cost; infinite if there is no limit.
        in_design: Whether the design has points left.
        space: The inputs, or the part of them to keep to.
        rng: The source of randomness.
    """

    ladder: Ladder
    pending: np.ndarray
    pending_levels: np.ndarray
    sequence: np.ndarray
    budget: float
    in_design: bool
    space: Space
    rng: np.random.Generator

    @property
    def _settings(self) -> Settings:
        return self.ladder.setup.settings

    @property
    def cheapest(self) -> int:
        """The level at which a new point is evaluated."""
        return self._active[0]

    def next_run(self) -> Run:
        """The missing half of a pair, a promotion that is due, or else a new point."""
        steps = list(pairwise(self.ladder.in_use))
        for lower, upper in steps:
            x = self._unpaired(lower, upper) if lower in self._active else None
            if x is not None:
                return Run(lower, x)
        for lower, upper in reversed(steps):
            x = self._to_promote(lower, upper) if self._is_due(lower, upper) else None
            if x is not None:
                return Run(upper, x)
        return Run(self.cheapest, None)

    def run_at(self, level: int) -> Run:
        """The best use of a given level: a promotion from the nearest that has one to offer."""
        for lower in reversed(self.ladder.in_use):
            x = self._to_promote(lower, level) if lower < level else None
            if x is not None:
                return Run(level, x)
        return Run(level, None)

    def for_search(self, level: int) -> tuple[History, np.ndarray]:
        """The history and the pending rows from which a new point of a level is proposed."""
        merged = self.ladder.merged(level)
        is_at_point = (self.pending[:, None] == merged.history.X[0]).all(axis=-1)
        is_other_level = self.pending_levels[:, None] != self.ladder.levels[merged.rows]
        is_known = (is_at_point & is_other_level).any(axis=1)  # Its corrected value stands in.
        return merged.history, self.pending[~is_known & (self.pending_levels >= level)]

    def level_to_repeat(self, x: np.ndarray, level: int) -> int:
        """The level for a proposal. One that repeats a point must be at that of its value."""
        merged = self.ladder.merged(level)
        at_point = merged.rows[(merged.history.X[0] == x).all(axis=1)]
        highest = int(self.ladder.levels[at_point].max(initial=level))
        return highest if self._leaves_a_last_run(highest) else level

    def _spent(self, up_to: int) -> float:
        """The cost so far of a level and those below it."""
        return math.fsum(self.ladder.costs[self.sequence[self.sequence <= up_to]])

    def _leaves_a_last_run(self, level: int) -> bool:
        """Whether the truth could still run once after this level has."""
        spent = self._spent(self.ladder.truth) + self.ladder.costs[level]
        return bool(self.budget - spent >= 1 - ROUNDING)

    @cached_property
    def _active(self) -> list[int]:
        """The truth, and before it the levels that have not yet had their share of the budget.

        A long search is shared out in stages that double, so that the truth does not wait long.
        """
        ladder = self.ladder
        first_stage = self._settings.first_stage
        after_next_run = self._spent(ladder.truth) + 1
        doublings = math.ceil(math.log2(max(after_next_run / first_stage, 1)))
        allowance = min(self.budget, first_stage * 2**doublings)
        active = [ladder.truth]
        for lower, upper in reversed(list(pairwise(ladder.in_use))):
            w = ladder.cost_share(lower, upper)
            share = worth.budget_share(ladder.links[lower], w, self._settings)
            # In whole runs of the upper level, so that no fraction of one is left over.
            allowance = math.ceil(share * allowance / ladder.costs[upper]) * ladder.costs[upper]
            is_allowed = self._spent(lower) + ladder.costs[lower] <= allowance + ROUNDING
            if not (is_allowed and self._leaves_a_last_run(lower)):
                break
            active.insert(0, lower)
        return active

    def _is_due(self, lower: int, upper: int) -> bool:
        """Whether the lower level's round is over, so that the upper should check its work."""
        upper_runs = np.flatnonzero(self.sequence == upper)
        this_round = self.sequence[upper_runs.max(initial=-1) + 1 :]
        since = int(np.sum(this_round == lower))
        settings = self._settings
        lacks_pairs = len(upper_runs) < settings.fewest_pairs
        if lower not in self._active:
            is_affordable = upper == self.ladder.truth or self._leaves_a_last_run(upper)
            return is_affordable and (since > 0 or lacks_pairs)
        # A small budget cannot spare the pairs for a link, and must trust the lower level.
        cost_of_link = settings.fewest_pairs * self.ladder.costs[upper]
        if 2 * cost_of_link > self.budget or not self._leaves_a_last_run(upper):
            return False
        w = self.ladder.cost_share(lower, upper)
        if self.in_design:
            return since * w >= 1 - ROUNDING
        if lacks_pairs:
            return True
        length = worth.first_round(self.ladder.links[lower], w, settings)
        if length > 1:
            # Each upper run that came straight after a lower one has ended a round.
            before_upper = self.sequence[upper_runs[upper_runs > 0] - 1]
            rounds = np.sum(before_upper == lower)
            length *= settings.round_growth ** min(rounds - 1, settings.most_growths)
        return since >= round(length) or self._has_settled(lower, since)

    def _has_settled(self, lower: int, since: int) -> bool:
        """Whether a level found its best point in its last ``since`` runs, and none for a while."""
        merged = self.ladder.merged(lower)
        if not merged.history.n or not self.ladder.setup.goal.has_one_optimum:
            return False
        best = merged.rows[self.ladder.setup.goal.rank(merged.history).order[0, 0]]
        age = np.sum(self.ladder.rows_at(lower) > best)
        patience = self._settings.round_patience + self.space.width
        return bool(self.ladder.levels[best] == lower and patience <= age < since)

    def _is_taken(self, rows: np.ndarray, levels: range) -> np.ndarray:
        """Whether any of the levels has, or is evaluating, the point of each of these rows."""
        ladder = self.ladder
        is_finished = np.isin(ladder.places[rows], ladder.places[np.isin(ladder.levels, levels)])
        pending = self.pending[np.isin(self.pending_levels, levels)]
        X = ladder.history.X[0, rows]
        return is_finished | (X[:, None] == pending).all(axis=-1).any(axis=-1)

    def _is_allowed(self, history: History) -> np.ndarray:
        return history.complete[0] & self.space.contains(history.X[0])

    def _unpaired(self, lower: int, upper: int) -> np.ndarray | None:
        """One of the upper level's best points that the lower has not evaluated, if any."""
        ladder = self.ladder
        high = ladder.at(upper)
        if not high.n:
            return None
        is_paired = self._is_taken(ladder.rows_at(upper), range(lower, lower + 1))
        best = ladder.setup.goal.rank(high).order[0, : self._settings.best_to_pair]
        unpaired = best[(self._is_allowed(high) & ~is_paired)[best]]
        return high.X[0, unpaired[0]] if len(unpaired) else None

    def _to_promote(self, lower: int, upper: int) -> np.ndarray | None:
        """The point of the lower level that the upper one should evaluate, if there is any."""
        ladder = self.ladder
        merged = ladder.merged(lower)
        history = merged.history
        if not history.n:
            return None
        is_promoted = self._is_taken(merged.rows, range(upper, ladder.truth + 1))
        is_open = self._is_allowed(history) & ~is_promoted & (ladder.levels[merged.rows] == lower)
        goal = ladder.setup.goal
        order = goal.rank(history).order[0]
        candidates = order[is_open[order]]
        if not len(candidates):
            return None

        promoted = np.flatnonzero(is_promoted)
        if ladder.links[lower] is not None:
            row = promotion.most_promising(goal, merged, candidates, promoted, self.rng)
        elif lower in self._active:
            row = promotion.most_unlike(order, candidates, promoted)
        else:
            row = candidates[0]
        return history.X[0, row]
