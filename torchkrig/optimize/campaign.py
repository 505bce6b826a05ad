"""A campaign is a space and a list of trials.

``Optimizer`` reads and checks what the user passes, and hands it on as rows of floats. This module
keeps the books: which point comes next, and which trial a told point belongs to. It reads no
user's data and writes no file.
"""

from collections import Counter
from collections.abc import Container, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from torchkrig.optimize.fidelities import Fidelity, Spending
from torchkrig.optimize.outputs import Outputs, restore_outputs
from torchkrig.optimize.outputs.vector import TRIALS_TO_CHECK
from torchkrig.optimize.report import Report
from torchkrig.optimize.result import NO_LOSS, Result
from torchkrig.optimize.trials import (
    FINISHED,
    Evaluation,
    Row,
    State,
    Trial,
    Trials,
    outlooks,
    table,
)
from torchkrig.search.history import History
from torchkrig.search.options import SearchOptions
from torchkrig.search.search import Outlook, Search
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
        outputs: What is told of each point.
        options: The user's choices for the search.
        seed: The seed of every proposal.
        design: The rows to evaluate first, ``size x d``. A row's index is its slot.
        given: Whether the user gave the design. Otherwise it was drawn.
        trials: Every point that was asked for or told.
    """

    space: Space
    outputs: Outputs
    options: SearchOptions
    seed: int
    design: np.ndarray
    given: bool
    trials: Trials = field(default_factory=Trials)

    def __post_init__(self) -> None:
        self.search = self.new_search()
        self._slots_by_row: dict[Row, list[int]] = {}
        for slot, x in enumerate(self.design.tolist()):
            self._slots_by_row.setdefault(tuple(x), []).append(slot)

    def new_search(self) -> Search:
        """Return a search that has no fits yet."""
        return Search(self.space, self.outputs.goal, self.options, len(self.design), self.seed)

    def adopt(self, outputs: Outputs) -> None:
        """Go on with outputs that have learned something, such as the size of an array."""
        earlier = self.outputs
        self.outputs = outputs
        if outputs.names == earlier.names:
            return

        def widened(row: Row | None) -> Row | None:
            return row and tuple(outputs.widened(np.array([row]), earlier)[0].tolist())

        self.trials = Trials(
            replace(trial, y=widened(trial.y), variance=widened(trial.variance))
            for trial in self.trials
        )
        self._renew_search()

    def _renew_search(self) -> None:
        reports_improvement = self.search.reports_improvement
        self.search = self.new_search()
        self.search.reports_improvement = reports_improvement

    def rows(self, trials: Sequence[Trial | Evaluation]) -> np.ndarray:
        """Return the inputs of ``n`` trials or evaluations, ``n x d``."""
        return table((trial.x for trial in trials), self.space.d)

    def _asked_rows(self, trials: Sequence[Trial]) -> np.ndarray:
        return table((trial.asked or trial.x for trial in trials), self.space.d)

    def _values(self, trials: Sequence[Trial]) -> np.ndarray:
        return table((trial.y for trial in trials), len(self.outputs.names))

    def _variances(self, trials: Sequence[Trial]) -> np.ndarray | None:
        if not any(trial.variance for trial in trials):
            return None
        return table((trial.variance for trial in trials), len(self.outputs.names))

    def _gradients(self, trials: Sequence[Trial]) -> np.ndarray | None:
        if not any(trial.gradients for trial in trials):
            return None
        unknown = np.full((len(self.outputs.names), self.space.d), np.nan)
        return np.array([trial.gradients or unknown for trial in trials])

    def in_space(self, trials: Sequence[Trial]) -> np.ndarray:
        """Mark the trials that lie in the space, or that only rounding took out of it."""
        X = self.rows(trials)
        inside = self.space.contains(X)
        moved = [row for row in np.flatnonzero(~inside).tolist() if trials[row].asked]
        if moved:
            asked = self._asked_rows([trials[row] for row in moved])
            is_rounded = rounding.stands_for(self.space, X[moved], asked)
            inside[moved] = self.space.contains(asked) & is_rounded
        return inside

    def history(self, finished: list[Trial]) -> History:
        """Return finished trials as the history of one run, whose objectives are minimised."""
        values = self._values(finished)
        variances = self._variances(finished)
        if variances is not None:
            variances = self.outputs.variances_to_search(values, variances)
        asked = None
        if any(trial.asked for trial in finished):
            asked = self._asked_rows(finished)
        Y = self.outputs.to_search(values)
        X = self.rows(finished)
        vectors = self.outputs.vectors(values)
        gradients = self._gradients(finished)
        if gradients is not None and vectors is None:
            gradients *= self.outputs.signs[:, None]
        inside = self.in_space(finished)
        return History.of_one_run(X, Y, inside, variances, asked, vectors, gradients)

    def ask(self, within: Space | None = None) -> Trial:
        """Add and return a pending trial: the next point of the design, or the search's proposal.

        Args:
            within: A part of the space to keep to. The design's points then wait.

        Raises:
            UsedUp: If a finite space has no point left.
        """
        finished = self.trials.finished
        pending = self.trials.pending
        self.require_usable_outputs()
        slot = self.next_slot(finished + pending) if within is None else None
        if slot is not None:
            return self.add(self.design[slot], slot=slot)
        self.notice_gradients()
        x, outlook = self.propose(self.search, self.searched(), self.rows(pending), within)
        return self.add(x, outlook=outlook)

    def add(self, x: np.ndarray, **fields: Any) -> Trial:
        """Add and return a pending trial at a row."""
        return self.trials.put(Trial(self.trials.next_id, tuple(x.tolist()), **fields))

    def require_usable_outputs(self) -> None:
        """Refuse a loss that fails on what has been told."""
        if self.outputs.goal.loss is not None:
            self.outputs.require_usable(self._values(self.trials.finished[:TRIALS_TO_CHECK]))

    def searched(self) -> History:
        """Return the history that ``search`` learns from."""
        return self.history(self.trials.finished)

    def propose(
        self, search: Search, history: History, pending: np.ndarray, within: Space | None
    ) -> tuple[np.ndarray, Outlook | None]:
        """Return the search's next row, and what it expects of that."""
        earlier = outlooks(self.trials)
        last_outlook = earlier[-1] if earlier else None
        seed = self.seed + _SEED_STRIDE * len(self.trials.having(State.RETRACTED))
        return search.propose_one(history, pending, last_outlook, seed, within)

    def notice_gradients(self) -> None:
        """Go over to a search that uses gradients, once any have been told."""
        if not self.options.has_gradients and any(t.gradients for t in self.trials.finished):
            self.options = replace(self.options, has_gradients=True)
            self._renew_search()

    def next_slot(self, taken: list[Trial]) -> int | None:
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

    def pending_at(self, X: np.ndarray, but: Container[int | None] = ()) -> dict[int, Trial]:
        """Match rows, ``n x d`` and perhaps rounded, to pending trials, ``but`` for those ids.

        Returns:
            The trial of each row that has one, by the row's index.
        """
        pending = [trial for trial in self.trials.pending if trial.id not in but]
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
        pending = self._match_pending(told, ids)
        unmatched = [row for row in range(len(told)) if row not in pending]
        slots = self._match_slots(X, self.may_fill_slots(told, unmatched))
        candidates = self._match_candidates(X, unmatched)

        finished = []
        for row, (evaluation, id) in enumerate(zip(told, ids, strict=True)):
            if row in pending:
                trial = pending[row]
            else:
                meant = evaluation.asked or self._meant_before(evaluation.x)
                meant = meant or candidates.get(row, evaluation.x)
                trial = Trial(self.trials.unused_id(id), meant, slot=slots.get(row))
            finished.append(self.trials.put(self.finished_with(trial, evaluation)))
        return finished

    def _meant_before(self, x: Row) -> Row | None:
        """Return the row that was asked for when ``x`` was told before, if that was another."""
        for trial in self.trials.at(x, *FINISHED, State.RETRACTED):
            if trial.x == x:
                return trial.asked
        return None

    def _match_pending(
        self, told: Sequence[Evaluation], ids: Sequence[int | None]
    ) -> dict[int, Trial]:
        """Return the pending trial of each row that has one: by its id, or else by coordinates."""
        matches = {}
        for row, id in enumerate(ids):
            trial = self.trials.get(id)
            if trial is not None and trial.state == State.PENDING:
                matches[row] = trial
        without_id = [row for row, id in enumerate(ids) if id is None]
        for fidelity in {told[row].fidelity for row in without_id}:
            rows = [row for row in without_id if told[row].fidelity == fidelity]
            elsewhere = {trial.id for trial in self.trials.pending if trial.fidelity != fidelity}
            X = self.rows([told[row] for row in rows])
            for index, trial in self.pending_at(X, but={*ids, *elsewhere}).items():
                matches[rows[index]] = trial
        return matches

    def may_fill_slots(self, told: Sequence[Evaluation], rows: list[int]) -> list[int]:
        """Return those of some rows that could be points of the design."""
        return rows

    def _match_slots(self, X: np.ndarray, rows: list[int]) -> dict[int, int]:
        """Return the free slot of the design that each of these rows of ``X`` fills, if any."""
        slots: dict[int, int] = {}
        taken: set[int] = set()
        for row in rows:
            slot = self._free_slot_at(tuple(X[row].tolist()), but=taken)
            if slot is not None:
                slots[row] = slot
                taken.add(slot)

        rest = [row for row in rows if row not in slots]
        if rest:
            free = [slot for slot in self.trials.free_slots(len(self.design)) if slot not in taken]
            pairs = rounding.pair_up(self.space, X[rest], self.design[free])
            slots |= {rest[index]: free[match] for index, match in pairs.items()}
        return slots

    def _free_slot_at(self, x: Row, but: Container[int] = ()) -> int | None:
        """Return the first free slot of the design whose row is exactly ``x``, if there is one."""
        for slot in self._slots_by_row.get(x, ()):
            if self.trials.is_free(slot) and slot not in but:
                return slot
        return None

    def _match_candidates(self, X: np.ndarray, rows: list[int]) -> dict[int, Row]:
        """Return the candidate that each of these rows of ``X`` is, but for its last digits."""
        candidates = self.space.candidates
        if candidates is None or not rows:
            return {}
        matches = {}
        for row, origins in zip(rows, self._candidates.origins(X[rows]), strict=True):
            possible = np.unique(candidates[origins], axis=0)
            if len(possible) == 1 and rounding.nearby_entries(self.space, X[row], possible).all():
                matches[row] = tuple(possible[0].tolist())
        return matches

    @cached_property
    def _candidates(self) -> rounding.Lookup:
        assert self.space.candidates is not None
        return rounding.Lookup(self.space, self.space.candidates)

    def finished_with(self, trial: Trial, evaluation: Evaluation) -> Trial:
        """Return the trial with the evaluation's point and values. Nothing is stored."""
        x = evaluation.x
        # Nobody asked for an extra row of a table, so what it said before was a mistake.
        asked = trial.asked or (x if trial.source else trial.x)
        if x != asked:
            restored = rounding.with_levels_restored(self.space, np.array([x]), np.array([asked]))
            x = tuple(self.space.conditions.canonical(restored)[0].tolist())
        return replace(
            trial,
            state=State.DONE if evaluation.error is None else State.FAILED,
            x=x,
            asked=None if x == asked else asked,
            y=evaluation.y,
            error=evaluation.error,
            variance=evaluation.variance,
            extras=evaluation.extras,
            gradients=evaluation.gradients,
            source=evaluation.source or trial.source,
            fidelity=trial.fidelity if evaluation.fidelity is None else evaluation.fidelity,
        )

    def correct(self, id: int, evaluation: Evaluation) -> Trial:
        """Put an evaluation in place of what a trial had, whatever its state, and return it."""
        trial = self.trials.get(id) or Trial(id, evaluation.x)
        return self.trials.put(self.finished_with(trial, evaluation))

    def reopen(self, id: int | None, x: Row, fidelity: Fidelity | None) -> Trial:
        """Add and return a pending trial at a row that was asked for before."""
        slot = self._free_slot_at(x)
        return self.trials.put(Trial(self.trials.unused_id(id), x, slot=slot, fidelity=fidelity))

    def withdraw(self, trial: Trial, reason: str | None) -> Trial:
        """Forget a pending trial or retract a finished one, and return it in its new state."""
        state = State.FORGOTTEN if trial.state == State.PENDING else State.RETRACTED
        return self.trials.put(replace(trial, state=state, error=reason or trial.error))

    def finished_at(self, X: np.ndarray) -> list[Trial]:
        """Return a different finished trial for each of the rows, ``n x d`` and perhaps rounded.

        Raises:
            ValueError: If a row matches no evaluation, or evaluations at different points.
        """
        rows = [tuple(x) for x in X.tolist()]
        matches = [self.trials.at(row, *FINISHED) for row in rows]
        rounded = [index for index, trials in enumerate(matches) if not trials]
        if rounded:
            finished = self.trials.finished
            lookup = rounding.Lookup(self.space, self.rows(finished))
            for index, origins in zip(rounded, lookup.origins(X[rounded]), strict=True):
                matches[index] = [finished[origin] for origin in origins]

        found: dict[int, Trial] = {}
        for index, row in enumerate(rows):
            remaining = [trial for trial in matches[index] if trial.id not in found]
            trial = self._last_of(remaining, row, index)
            found[trial.id] = trial
        trials = list(found.values())
        self._require_rounded(X[rounded], [trials[index] for index in rounded], rounded)
        return trials

    def _require_rounded(self, X: np.ndarray, trials: list[Trial], indices: list[int]) -> None:
        """Refuse a row that is near its trial, but is not that trial's point rounded."""
        explained = rounding.explained_entries(self.space, X, self.rows(trials))
        for x, index, entries in zip(X, indices, explained, strict=True):
            if not entries.all():
                raise self._not_retracted(index, tuple(x), "is no evaluation")

    def _last_of(self, matches: list[Trial], row: Row, index: int) -> Trial:
        """Return the last of the trials that match row ``index`` of the user's table."""
        points = {row if row == trial.asked else trial.x for trial in matches}
        if len(points) == 1:
            return matches[-1]
        problem = f"could be any of {len(matches)} evaluations" if matches else "is no evaluation"
        raise self._not_retracted(index, row, problem)

    def _not_retracted(self, index: int, row: Row, problem: str) -> ValueError:
        point = self.space.notation.point(np.array(row))
        return ValueError(
            f"Point {index} of X, {point}, {problem}. Give it as it is in result().X. Nothing was "
            "retracted."
        )

    def result(self, observed: bool) -> Result:
        """Return what has been found.

        Args:
            observed: Whether to rank noisy evaluations by their values, not by a model's estimates.
        """
        finished = self.trials.finished
        history = self.history(finished)

        # Given points come first and in their order, whichever finished first.
        places = [t.slot if self.given and t.slot is not None else np.inf for t in finished]
        order = np.argsort(places, kind="stable")
        listed = [finished[row] for row in order]
        spending = self.spending(listed)
        truth = history
        if spending is not None:
            truth = history.of_rows(np.sort(order[spending.is_truth])[None])
        estimates = None if observed else self.search.estimates(truth)

        history = history.of_rows(order[None])
        if history.vectors is not None:
            report = Report.of_history(history, self.outputs.directions, self.outputs.goal.loss)
        else:
            extras = [trial.extras for trial in listed]
            report = Report(self.outputs, self._values(listed), self._variances(listed), extras)
        # A loss may do without some entries.
        failures = zip(listed, ~history.complete[0], strict=True)
        return Result(
            space=self.space,
            history=history,
            errors=[trial.error or NO_LOSS if failed else None for trial, failed in failures],
            estimates=estimates,
            factory=self.options.model,
            seed=self.seed,
            device=self.options.device,
            directions=self.outputs.directions,
            report=report,
            is_least_squares=self.outputs.goal.is_least_squares,
            spending=spending,
        )

    def spending(self, trials: list[Trial]) -> Spending | None:
        """Return the trials' levels of fidelity, if the campaign has any."""
        return None

    def stored(self) -> dict[str, Any]:
        """Return the campaign as plain data, from which a copy goes on exactly as it would."""
        return {
            "outputs": self.outputs.stored(),
            "seed": self.seed,
            "design": self.design,
            "given": self.given,
            "space": self.space.stored(whole=True),
            "options": vars(self.options),
            "trials": [trial.stored() for trial in self.trials],
            "fits": self.search.stored(self.searched()),
        }

    @classmethod
    def restore(cls, stored: dict[str, Any], **fields: Any) -> Self:
        """Rebuild a campaign from what ``stored`` returned, with any ``fields`` of a subclass."""
        campaign = cls(
            space=Space.restore(stored["space"]),
            outputs=restore_outputs(stored["outputs"]),
            options=SearchOptions(**stored["options"]),
            seed=stored["seed"],
            design=stored["design"],
            given=stored["given"],
            trials=Trials(Trial.restore(trial) for trial in stored["trials"]),
            **fields,
        )
        campaign.search.restore(stored["fits"], campaign.searched())
        return campaign
