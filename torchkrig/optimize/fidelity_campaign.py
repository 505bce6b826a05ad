"""A campaign whose simulator has levels of fidelity: each trial has a level as well as a point."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchkrig.optimize.campaign import Campaign
from torchkrig.optimize.fidelities import Fidelities, Fidelity, Spending, whole_runs
from torchkrig.optimize.trials import FINISHED, Evaluation, Row, State, Trial
from torchkrig.search.fidelity.ladder import Ladder
from torchkrig.search.fidelity.planner import Planner
from torchkrig.search.history import History
from torchkrig.search.search import Search
from torchkrig.space.space import Space, UsedUp


@dataclass(kw_only=True)
class FidelityCampaign(Campaign):
    """A ``Campaign`` that chooses the level of each trial too.

    Attributes:
        fidelities: The levels.
        budget: In runs of the truth, if there is one. Its last is kept for the truth.
        slots_at_truth: So many of the design's first points are the user's, and go to the truth.
        cheap_search: Proposes the points of the cheaper levels, as ``search`` does the truth's.
    """

    fidelities: Fidelities
    budget: int | None
    slots_at_truth: int

    def new_search(self) -> Search:
        """Begin both searches. The truth's starts from a few points, of which one is good."""
        self.cheap_search = super().new_search()
        search = super().new_search()
        search.design_size = min(search.design_size, search.settings.fewest_pairs)
        search.settings = replace(search.settings, first_side=search.settings.side_after_cheap)
        return search

    def ask(self, within: Space | None = None) -> Trial:
        return self.ask_at(None, within)

    def ask_at(self, fidelity: Fidelity | None, within: Space | None) -> Trial:
        """``ask``, at the given level or else at the one that is worth most for its cost."""
        finished = self.trials.finished
        pending = self.trials.pending
        self.require_usable_outputs()
        one_at_each_point = {trial.x: trial for trial in finished + pending}
        slot = self.next_slot(list(one_at_each_point.values())) if within is None else None
        names = self.fidelities.names
        if slot is not None and slot < self.slots_at_truth:
            if fidelity in (None, names[-1]):
                return self.add(self.design[slot], slot=slot, fidelity=names[-1])
            slot = None

        self.notice_gradients()
        planner = self._planner(in_design=slot is not None, within=within)
        level, x = planner.next_run() if fidelity is None else planner.run_at(names.index(fidelity))
        if x is not None:
            return self.add(x, fidelity=names[level])
        if slot is not None:
            return self.add(self.design[slot], slot=slot, fidelity=names[level])
        search = self.search if level == planner.ladder.truth else self.cheap_search
        try:
            x, outlook = self.propose(search, *planner.for_search(level), within)
        except UsedUp:
            if fidelity is not None or search is self.search:
                raise
            return self.ask_at(names[-1], within)
        if fidelity is None:
            level = planner.level_to_repeat(x, level)
        return self.add(x, outlook=outlook, fidelity=names[level])

    def may_fill_slots(self, told: Sequence[Evaluation], rows: list[int]) -> list[int]:
        """A point that another level had first is no new point of the design, however near one."""
        first_level: dict[Row, Fidelity | None] = {}
        runs: list[Trial | Evaluation] = [*self.trials.having(*FINISHED, State.PENDING), *told]
        for each in runs:
            first_level.setdefault(each.x, each.fidelity)
        return [row for row in rows if first_level[told[row].x] == told[row].fidelity]

    def _levels(self, trials: list[Trial]) -> np.ndarray:
        return self.fidelities.levels(trial.fidelity for trial in trials)

    def _ladder(self) -> Ladder:
        finished = self.trials.finished
        history = self.history(finished)
        return Ladder(self.search.asked_for, self.fidelities.costs, history, self._levels(finished))

    def _planner(self, in_design: bool, within: Space | None) -> Planner:
        pending = self.trials.pending
        asked = sorted(self.trials.having(*FINISHED, State.PENDING), key=lambda trial: trial.id)
        budget = self.budget or 0
        left = budget - self.fidelities.cost(trial.fidelity for trial in asked)
        return Planner(
            ladder=self._ladder(),
            pending=self.rows(pending),
            pending_levels=self._levels(pending),
            sequence=self._levels(asked),
            budget=budget if whole_runs(left) > 0 else np.inf,  # The budget does not limit ``ask``.
            in_design=in_design,
            space=within or self.space,
            rng=np.random.default_rng([self.seed, len(asked)]),
        )

    def searched(self) -> History:
        ladder = self._ladder()
        return ladder.at(ladder.truth)

    def spending(self, trials: list[Trial]) -> Spending:
        corrected = self._ladder().at_truth() if self.outputs.goal.is_least_squares else None
        return Spending(self.fidelities, self._levels(trials), corrected)

    def _cheap_history(self) -> History:
        """Return the history that ``cheap_search`` would learn from now."""
        planner = self._planner(in_design=False, within=None)
        return planner.ladder.merged(planner.cheapest).history

    def stored(self) -> dict[str, Any]:
        levels = {
            "prices": self.fidelities.prices,
            "budget": self.budget,
            "slots_at_truth": self.slots_at_truth,
            "fits": self.cheap_search.stored(self._cheap_history()),
        }
        return super().stored() | {"fidelities": levels}


def restore_campaign(stored: dict[str, Any]) -> Campaign:
    """Rebuild either kind of campaign from what its ``stored`` returned."""
    if "fidelities" not in stored:
        return Campaign.restore(stored)
    levels = stored["fidelities"]
    campaign = FidelityCampaign.restore(
        stored,
        fidelities=Fidelities(levels["prices"]),
        budget=levels["budget"],
        slots_at_truth=levels["slots_at_truth"],
    )
    campaign.cheap_search.restore(levels["fits"], campaign._cheap_history())
    return campaign
