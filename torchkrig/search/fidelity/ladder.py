"""The levels that are worth paying for, and one history of all their evaluations."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchkrig.search import arrays, noise
from torchkrig.search.fidelity import worth
from torchkrig.search.fidelity.link import Link
from torchkrig.search.history import History
from torchkrig.search.options import Setup
from torchkrig.search.penalties import without_penalties

_FAILED_NEIGHBOURS = 2  # A single failure may be an accident.


class Merged(NamedTuple):
    """Evaluations of several levels, in the units of the highest."""

    history: History
    rows: np.ndarray  # n: where each is in the history of all levels
    variances: np.ndarray  # 1 x n x responses, of the corrections


class Ladder:
    """What the finished evaluations of a single run say of its levels.

    Args:
        setup: The search's, with the goal that the user asked for.
        costs: That of each level, in runs of the truth, which is last.
        history: The evaluations of all levels.
        levels: The level of each, ``n``.

    Attributes:
        in_use: The levels that have not proved useless, from the cheapest to the truth.
        links: For each of them but the truth, its link to the next; None while pairs are too few.
        truth: The last level.
    """

    def __init__(self, setup: Setup, costs: np.ndarray, history: History, levels: np.ndarray):
        self.setup = replace(setup, space=setup.space.including_observed(history.X[0]))
        self.costs = costs
        self.history = history
        self.levels = levels
        self.places = _places(history)

        self.truth = len(costs) - 1
        self._at: dict[int, History] = {}
        self._merged: dict[int, Merged] = {}

        self.in_use = [self.truth]
        self.links: dict[int, Link | None] = {}
        for lower in reversed(range(self.truth)):
            upper = self.in_use[0]
            link = self._link(lower, upper)
            if not self._is_useless(lower, upper, link):
                self.in_use.insert(0, lower)
                self.links[lower] = link

    def cost_share(self, lower: int, upper: int) -> float:
        """What a run of one level costs, in runs of another."""
        return float(self.costs[lower] / self.costs[upper])

    def rows_at(self, level: int) -> np.ndarray:
        """The indices of a level's evaluations."""
        return np.flatnonzero(self.levels == level)

    def at(self, level: int) -> History:
        """A level's evaluations. Its penalties, being in its own units, are made failures here."""
        if level not in self._at:
            self._at[level] = self._prepared(level)
        return self._at[level]

    def _prepared(self, level: int) -> History:
        history = self.history.of_rows(self.rows_at(level)[None])
        history = without_penalties(history, self.setup.goal.is_objective, self.setup.settings)
        if history.vectors is not None:
            has_loss = ~np.isnan(history.Y[..., :1])
            return replace(history, vectors=np.where(has_loss, history.vectors, np.nan))
        if level == self.truth:
            return history
        # An output that a cheaper level never gives is a constant there, and all discrepancy.
        is_missing = np.isnan(history.Y)
        is_left_out = is_missing.all(axis=1, keepdims=True) & ~is_missing.all(axis=2, keepdims=True)
        return replace(history, Y=np.where(is_left_out, 0.0, history.Y))

    def pairs(self, lower: int, upper: int) -> tuple[History, History]:
        """The two levels' successes at the same points, from the best of the upper's on."""
        low = self.at(lower)
        high = self.at(upper)
        low_rows = np.flatnonzero(low.complete[0])
        high_rows = np.flatnonzero(high.complete[0])
        low_places = self.places[self.rows_at(lower)[low_rows]]
        high_places = self.places[self.rows_at(upper)[high_rows]]
        _, in_low, in_high = np.intersect1d(low_places, high_places, return_indices=True)
        low = low.of_rows(low_rows[None, in_low])
        high = high.of_rows(high_rows[None, in_high])
        if not high.n:
            return low, high
        best = self.setup.goal.rank(high).order[0, :1]
        distances = self.setup.space.distances(high.X[0], high.X[0, best])[:, 0]
        nearest = np.argsort(distances, kind="stable")[None, : self.setup.settings.most_local_rows]
        return low.of_rows(nearest), high.of_rows(nearest)

    def _link(self, lower: int, upper: int) -> Link | None:
        low, high = self.pairs(lower, upper)
        if high.n < self.setup.settings.fewest_pairs:
            return None
        return Link.fit(self.setup, low, high, self._is_noisy(lower) or self._is_noisy(upper))

    def _is_noisy(self, level: int) -> bool:
        setup = self.setup
        history = self.at(level)
        declared = setup.options.noisy
        noisy = noise.noisy_outputs(history, setup.goal.is_objective, declared, setup.settings)
        return bool(noisy.any())

    def _is_useless(self, lower: int, upper: int, link: Link | None) -> bool:
        settings = self.setup.settings
        low = self.at(lower)
        if not low.complete.any():
            return low.n >= settings.central_points
        # A value alone is next to nothing beside a value with its gradient.
        if self.at(upper).has_gradients and not low.has_gradients:
            return True
        if link is None:
            return False
        rivals = filter(None, (self._link(cheaper, upper) for cheaper in range(lower)))
        is_outdone = any(rival.correlation >= link.correlation for rival in rivals)
        return is_outdone or worth.is_useless(link, self.cost_share(lower, upper), settings)

    def merged(self, lowest: int) -> Merged:
        """The evaluations from a level up, as far as there are links, in the units of the highest.

        Each point is there as the highest of these levels has evaluated it.
        """
        if lowest not in self._merged:
            history = self.at(lowest)
            merged = Merged(history, self.rows_at(lowest), np.zeros_like(history.responses))
            for lower, upper in pairwise(level for level in self.in_use if level >= lowest):
                link = self.links[lower]
                if link is None or lowest not in self.in_use:
                    break
                merged = self._raised(merged, link, upper)
            self._merged[lowest] = merged
        return self._merged[lowest]

    def at_truth(self) -> History:
        """The evaluations of every level that is linked to the truth, in its units."""
        unlinked = [level for level in self.in_use[:-1] if self.links[level] is None]
        lowest = min(level for level in self.in_use if level > max(unlinked, default=-1))
        return self.merged(lowest).history

    def _raised(self, merged: Merged, link: Link, upper: int) -> Merged:
        """Correct the rows to a level, whose own replace any at the same points."""
        high = self.at(upper)
        corrected = self._with_flat_constraints(link.corrected(merged.history), high)
        corrected = self._with_failures(corrected, high)
        variances = link.rho**2 * merged.variances + link.variance(merged.history)
        variances = np.concatenate([variances, np.zeros_like(high.responses)], axis=1)
        rows = np.concatenate([merged.rows, self.rows_at(upper)])

        places = self.places[rows]
        is_upper = self.levels[rows] == upper
        kept = np.flatnonzero(is_upper | ~np.isin(places, places[is_upper]))
        # A promoted point keeps its place in the order, from which the trust region is replayed.
        is_first = np.zeros(len(kept), bool)
        is_first[np.unique(places[kept], return_index=True)[1]] = True
        kept = kept[np.argsort(np.where(is_first, places[kept], rows[kept]), kind="stable")]
        history = corrected.followed_by(high).of_rows(kept[None])
        return Merged(history, rows[kept], variances[:, kept])

    def _with_flat_constraints(self, corrected: History, high: History) -> History:
        """Keep a constraint flat where it holds, and a pass or a fail as one, if the level does.

        A smooth correction would scatter the passes on both sides of 0.
        """
        goal = self.setup.goal
        passes = np.where(high.Y <= 0, high.Y, np.nan)
        passed = arrays.greatest(passes)
        is_flat = (arrays.count(passes) > 1) & (passed == arrays.least(passes)) & ~goal.is_objective
        if not is_flat.any():
            return corrected
        least_violation = arrays.least(np.where(high.Y > 0, high.Y, np.nan))
        halfway = np.nan_to_num((passed + least_violation) / 2, nan=np.inf)
        Y = np.where(is_flat & (halfway > corrected.Y), passed, corrected.Y)
        is_label = is_flat & noise.is_pass_or_fail(high.Y, goal.is_objective)
        Y = np.where(is_label & (halfway <= corrected.Y), least_violation, Y)
        if corrected.vectors is None:
            return replace(corrected, Y=Y)
        vectors = np.concatenate([corrected.vectors[..., : high.entries], Y[..., 1:]], axis=-1)
        return replace(corrected, Y=Y, vectors=vectors)

    def _with_failures(self, corrected: History, high: History) -> History:
        """Expect a row to fail at the upper level, if that level's nearest evaluations did."""
        if high.complete.all():
            return corrected
        distances = self.setup.space.distances(corrected.X[0], high.X[0])
        nearest = np.argsort(distances, axis=1)[:, :_FAILED_NEIGHBOURS]
        fails = ~high.complete[0, nearest].any(axis=1)
        responses = np.where(fails[:, None], np.nan, corrected.responses)
        return corrected.with_responses(responses, self.setup.goal.loss)


def _places(history: History) -> np.ndarray:
    """For each evaluation, the first that was made at its point, or where it was asked for."""
    first: dict[bytes, int] = {}
    asked = history.X if history.asked is None else history.asked
    places = np.empty(history.n, int)
    for row, (x, meant) in enumerate(zip(history.X[0] + 0.0, asked[0] + 0.0, strict=True)):
        places[row] = first.setdefault(x.tobytes(), first.get(meant.tobytes(), row))
    return places
