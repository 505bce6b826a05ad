"""A campaign is a space and a list of trials.

``Optimizer`` reads and checks what the user passes, and hands it on as rows of floats. This module
keeps the books: which point comes next, and which trial a told point belongs to. It reads no
user's data and writes no file.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchkrig.optimize.result import Result
from torchkrig.optimize.trials import Evaluation, Row, State, Trial, Trials, outlooks, table
from torchkrig.search.goals import goal_for
from torchkrig.search.history import History, signs
from torchkrig.search.options import SearchOptions
from torchkrig.search.search import Search
from torchkrig.space import rounding
from torchkrig.space.space import Space

# A drawn point is given up once it was retracted this often, since it may truly fail.
_MAX_RETRACTIONS = 2
# Each retraction moves the seed on by this much, so that the same history gives a new proposal.
_SEED_STRIDE = 2**32


@dataclass
class Campaign:
    """The state of one search.

    Attributes:
        space: The inputs, and any known constraints or candidates.
        directions: ``"minimize"`` or ``"maximize"``, for each objective.
        num_constraints: How many outputs follow the objectives.
        options: The user's choices for the search.
        seed: The seed of every proposal.
        design: The rows to evaluate first, ``size x d``. A row's index is its slot.
        given: Whether the user gave the design. Otherwise it was drawn.
        trials: Every point that was asked for or told.
    """

    space: Space
    directions: list[str]
    num_constraints: int
    options: SearchOptions
    seed: int
    design: np.ndarray
    given: bool
    trials: Trials = field(default_factory=Trials)

    def __post_init__(self) -> None:
        self.num_outputs = len(self.directions) + self.num_constraints
        goal = goal_for(len(self.directions), self.num_constraints)
        self.search = Search(self.space, goal, self.options, len(self.design), self.seed)

    def rows(self, trials: Sequence[Trial | Evaluation]) -> np.ndarray:
        """Return the inputs of ``n`` trials or evaluations, ``n x d``."""
        return table((trial.x for trial in trials), self.space.d)

    def history(self, finished: list[Trial]) -> History:
        """Return finished trials as the history of one run, whose objectives are minimised."""
        X = self.rows(finished)
        Y = table((trial.y for trial in finished), self.num_outputs)
        inside = self.space.contains(X)

        asked = None
        if any(trial.asked for trial in finished):
            asked = table((trial.asked or trial.x for trial in finished), self.space.d)
            # A point may win even if rounding took it out of the space.
            inside |= self.space.contains(asked)

        variances = None
        if any(trial.variance for trial in finished):
            variances = table((trial.variance for trial in finished), self.num_outputs)

        Y *= signs(self.directions, self.num_outputs)
        return History.of_one_run(X, Y, inside, variances, asked)

    def ask(self) -> Trial:
        """Add and return a pending trial: the next point of the design, or the search's proposal.

        Raises:
            UsedUp: If a finite space has no point left.
        """
        finished = self.trials.finished
        pending = self.trials.having(State.PENDING)
        slot = self._next_slot(finished + pending)
        if slot is not None:
            x = self.design[slot]
            outlook = None
        else:
            earlier = outlooks(self.trials)
            last_outlook = earlier[-1] if earlier else None
            seed = self.seed + _SEED_STRIDE * len(self.trials.having(State.RETRACTED))
            history = self.history(finished)
            x, outlook = self.search.propose_one(history, self.rows(pending), last_outlook, seed)
        trial = Trial(self.trials.next_id, tuple(x.tolist()), slot=slot, outlook=outlook)
        return self.trials.put(trial)

    def _next_slot(self, taken: list[Trial]) -> int | None:
        """Return the slot of the design to evaluate next, or None if it is the search's turn.

        ``taken`` has the finished and pending trials. Any of them counts towards a drawn design,
        but each point of a given design must itself be evaluated.
        """
        if not self.given and len(taken) >= len(self.design):
            return None
        retracted = self.trials.having(State.RETRACTED)
        retractions = Counter(trial.slot for trial in retracted)
        # A given point is tried again if its failure was retracted, but not if its values were.
        values_retracted = {trial.slot for trial in retracted if trial.y}
        free = self.trials.free_slots(len(self.design))
        for slot in sorted(free, key=lambda slot: retractions[slot]):
            x = self.design[[slot]]
            if self.given:
                if slot not in values_retracted and self.space.contains(x)[0]:
                    return slot
            elif retractions[slot] < _MAX_RETRACTIONS and self.space.is_new(x, self.rows(taken))[0]:
                return slot
        return None

    def pending_at(self, X: np.ndarray) -> dict[int, Trial]:
        """Match rows, ``n x d`` and perhaps rounded, to pending trials.

        Returns:
            The trial of each row that has one, by the row's index.
        """
        pending = self.trials.having(State.PENDING)
        pairs = rounding.pair_up(self.space, X, self.rows(pending))
        return {row: pending[match] for row, match in pairs.items()}

    def tell(
        self, told: Sequence[Evaluation], ids: Sequence[int | None] | None = None
    ) -> list[Trial]:
        """Record evaluations. Each finishes a pending trial, or else becomes a new one.

        Args:
            told: The evaluations.
            ids: The id of each one's trial. One without an id is matched by its coordinates.

        Returns:
            The finished trial of each evaluation.
        """
        if ids is None:
            ids = [None] * len(told)
        X = self.rows(told)
        pending = self._match_pending(X, ids)
        unmatched = [row for row in range(len(told)) if row not in pending]
        slots = self._match_slots(X, unmatched)

        finished = []
        for row, (evaluation, id) in enumerate(zip(told, ids, strict=True)):
            if row in pending:
                trial = pending[row]
            else:
                trial = Trial(self.trials.unused_id(id), evaluation.x, slot=slots.get(row))
            finished.append(self.trials.put(self.finished_with(trial, evaluation)))
        return finished

    def _match_pending(self, X: np.ndarray, ids: Sequence[int | None]) -> dict[int, Trial]:
        """Return the pending trial of each row that has one: by its id, or else by coordinates."""
        matches = {}
        for row, id in enumerate(ids):
            trial = self.trials.get(id)
            if trial is not None and trial.state == State.PENDING:
                matches[row] = trial
        without_id = [row for row, id in enumerate(ids) if id is None]
        for index, trial in self.pending_at(X[without_id]).items():
            matches[without_id[index]] = trial
        return matches

    def _match_slots(self, X: np.ndarray, rows: list[int]) -> dict[int, int]:
        """Return the free slot of the design that each of these rows of ``X`` fills, if any."""
        if not rows:
            return {}
        free = self.trials.free_slots(len(self.design))
        pairs = rounding.pair_up(self.space, X[rows], self.design[free])
        return {rows[index]: free[match] for index, match in pairs.items()}

    def finished_with(self, trial: Trial, evaluation: Evaluation) -> Trial:
        """Return the trial with the evaluation's point and values. Nothing is stored."""
        x = self._repair_discrete(evaluation.x, trial.x)
        return replace(
            trial,
            state=State.DONE if evaluation.error is None else State.FAILED,
            x=x,
            asked=None if x == trial.x else trial.x,
            y=evaluation.y,
            error=evaluation.error,
            variance=evaluation.variance,
        )

    def _repair_discrete(self, told: Row, asked: Row) -> Row:
        """Return the told row, with the asked value for any discrete input that is not valid.

        Such a value was written with too few digits, as 0.33 for a level of 1/3.
        """
        if told == asked:
            return told
        invalid = ~self.space.allows(np.array([told]))[0]
        discrete_columns = self.space.columns[list(self.space.discrete)]
        discrete = np.isin(np.arange(len(told)), discrete_columns)
        return tuple(np.where(invalid & discrete, asked, told).tolist())

    def reopen(self, id: int | None, x: Row) -> Trial:
        """Add and return a pending trial that the journal says was asked for."""
        slots = self._match_slots(np.array([x]), rows=[0])
        return self.trials.put(Trial(self.trials.unused_id(id), x, slot=slots.get(0)))

    def withdraw(self, trial: Trial, reason: str | None) -> Trial:
        """Forget a pending trial or retract a finished one, and return it in its new state."""
        state = State.FORGOTTEN if trial.state == State.PENDING else State.RETRACTED
        return self.trials.put(replace(trial, state=state, error=reason or trial.error))

    def finished_at(self, X: np.ndarray) -> list[Trial]:
        """Return a different finished trial for each of the rows, ``n x d`` and perhaps rounded.

        Raises:
            ValueError: If a row matches no evaluation, or evaluations at different points.
        """
        remaining = self.trials.finished
        found = []
        for index, x in enumerate(X):
            trial = self._last_at(x, remaining, index)
            found.append(trial)
            remaining = [other for other in remaining if other is not trial]
        return found

    def _last_at(self, x: np.ndarray, trials: list[Trial], index: int) -> Trial:
        """Return the last of the trials at ``x``, which is row ``index`` of the user's table."""
        row = tuple(x)
        matches = [trial for trial in trials if row in (trial.x, trial.asked)]
        if not matches:
            close = rounding.could_be(self.space, x[None], self.rows(trials), nearby=False)[0]
            matches = [trials[i] for i in np.flatnonzero(close)]
        points = {row if row == trial.asked else trial.x for trial in matches}
        if len(points) == 1:
            return matches[-1]
        problem = f"could be any of {len(matches)} evaluations" if matches else "is no evaluation"
        raise ValueError(
            f"Point {index} of X, {self.space.notation.point(x)}, {problem}. Give it as it is in "
            "result().X. Nothing was retracted."
        )

    def result(self, observed: bool) -> Result:
        """Return what has been found.

        Args:
            observed: Whether to rank noisy evaluations by their values, not by a model's estimates.
        """
        finished = self.trials.finished
        history = self.history(finished)
        estimates = None if observed else self.search.estimates(history)

        # Given points come first and in their order, whichever finished first.
        places = [t.slot if self.given and t.slot is not None else np.inf for t in finished]
        order = np.argsort(places, kind="stable")
        return Result(
            space=self.space,
            history=history.of_rows(order[None]),
            errors=[finished[row].error for row in order],
            estimates=estimates,
            factory=self.options.model,
            seed=self.seed,
            device=self.options.device,
            directions=self.directions,
        )

    def stored(self) -> dict[str, Any]:
        """Return the campaign as plain data, from which a copy goes on exactly as it would."""
        return {
            "directions": self.directions,
            "num_constraints": self.num_constraints,
            "seed": self.seed,
            "design": self.design,
            "given": self.given,
            "space": self.space.stored(whole=True),
            "options": vars(self.options),
            "trials": [trial.stored() for trial in self.trials],
            "fits": self.search.stored(self.history(self.trials.finished)),
        }

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "Campaign":
        """Rebuild a campaign from what ``stored`` returned."""
        campaign = cls(
            space=Space.restore(stored["space"]),
            directions=stored["directions"],
            num_constraints=stored["num_constraints"],
            options=SearchOptions(**stored["options"]),
            seed=stored["seed"],
            design=stored["design"],
            given=stored["given"],
            trials=Trials(Trial.restore(trial) for trial in stored["trials"]),
        )
        campaign.search.restore(stored["fits"], campaign.history(campaign.trials.finished))
        return campaign
