"""What a rule sees, and what it answers."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from torchkrig.search import arrays
from torchkrig.search.belief import Belief
from torchkrig.search.history import History
from torchkrig.search.options import Setup
from torchkrig.search.regions import TrustRegion
from torchkrig.space.box import Generators
from torchkrig.space.coding import Region


@dataclass(frozen=True)
class Situation:
    """The state of a cohort before a proposal."""

    setup: Setup
    belief: Belief
    pending: np.ndarray  # runs x k x d
    trust_region: TrustRegion
    rng: Generators

    @property
    def history(self) -> History:
        """All the evaluations, without penalties."""
        return self.belief.fits.history

    @property
    def ahead(self) -> int:
        """How many pending points come before this proposal."""
        return self.pending.shape[1]

    @property
    def steps(self) -> int:
        """How many evaluations have followed the design."""
        return self.trust_region.steps

    @property
    def turn(self) -> int:
        """How many proposals come before this one."""
        return self.steps + self.ahead

    @cached_property
    def best(self) -> np.ndarray:
        """Each run's best rows within the bounds, ``runs x k x d``, padded with NaN."""
        space = self.setup.space
        return self.belief.best(self.setup.settings.best_points).clip(space.low, space.high)

    @cached_property
    def has_stalled(self) -> np.ndarray:
        """Whether each run's latest gains are small beside the gap from its median to its best."""
        settings = self.setup.settings
        rows = self.belief.rows
        window = settings.stall_steps
        if self.steps < window:
            return np.zeros(rows.runs, bool)
        values = np.where(self.setup.goal.is_feasible(rows), rows.Y[..., 0], np.nan)
        best = arrays.least(values)
        latest_gain = arrays.least(values[:, :-window]) - best
        typical = arrays.median(values)
        return (latest_gain <= settings.stall_gain * (typical - best))[:, 0]

    def everywhere(self, runs: np.ndarray) -> Region:
        """The whole space, as the region of each of some runs."""
        return Region(*(np.tile(corner, (len(runs), 1)) for corner in self.setup.space.everywhere))

    def required_gain(self, runs: np.ndarray) -> np.ndarray:
        """The margin of some runs on a rough function, where a smaller gain would be mere luck."""
        settings = self.setup.settings
        gain = settings.gain_per_roughness * self.belief.roughness[runs]
        return np.where(gain > settings.least_margin, gain, 0.0)


@dataclass(frozen=True)
class Plan:
    """Where some runs are to look for their next point. Each array has a row for each of them."""

    runs: np.ndarray  # their places in the cohort
    region: Region  # where the maximiser may go
    margin: np.ndarray  # by which a gain must beat the best value, in working units
    starts: np.ndarray  # raw rows, runs x kinds x count x d, padded with NaN
    ascends: bool = True  # If not, the point is the best of the starts.
    is_final: bool = False  # If so, it is the first start, whatever any criterion says.
    improvement: np.ndarray | None = None  # what the rule itself expects, in the user's units

    @classmethod
    def final(cls, situation: Situation, runs: np.ndarray, X: np.ndarray) -> "Plan | None":
        """The plan to evaluate these rows, ``runs x d``; None if there are none."""
        if not len(runs):
            return None
        region = situation.everywhere(runs)
        return cls(runs, region, np.zeros(len(runs)), X[:, None, None], is_final=True)


class Rule(Protocol):
    """One reason to look somewhere."""

    def plan(self, situation: Situation, runs: np.ndarray) -> Plan | None:
        """A plan for those of the ``runs`` to which the rule applies; None if there are none.

        A rule draws random numbers only for the runs of its plan.
        """
