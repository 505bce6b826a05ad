"""Every point of a campaign, with what has become of it.

A ``Trial`` never changes: when its state does, a new one with the same id takes its place in
``Trials``. Points are stored as rows of floats, in which a ``Choice`` is its index.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

import numpy as np

from torchkrig.optimize.fidelities import Fidelity
from torchkrig.search.search import Outlook

Row = tuple[float, ...]
Gradients = tuple[Row, ...]
Source = tuple[int | str, ...]
"""What identifies a table: the ids of the trials in it or, if it has none, its file's name."""


class State(StrEnum):
    """What has become of a trial. Only one that is done or failed counts as an evaluation."""

    PENDING = "pending"
    DONE = "done"
    FAILED = "failed"  # It lacks some or all of its outputs.
    FORGOTTEN = "forgotten"  # It was never evaluated.
    RETRACTED = "retracted"  # It was evaluated, and then withdrawn.


FINISHED = (State.DONE, State.FAILED)
_WITHDRAWN = (State.FORGOTTEN, State.RETRACTED)
_MOST_LISTED = 100  # outputs in an error


@dataclass(frozen=True)
class Trial:
    """One point of a campaign.

    Attributes:
        id: Its identity, in the journal too.
        x: Its row, as in ``Result.X``.
        state: ``"pending"``, ``"done"``, ``"failed"``, ``"forgotten"`` or ``"retracted"``.
        y: Its outputs, as in ``Result.Y``, with NaN for those that are missing; None if all are.
            With a ``loss``, the vector stands in the place of the objective.
        error: Why it failed, or was forgotten or retracted.
        variance: The known noise variance of each output, or NaN.
        asked: The row that was asked for, if another was told.
        slot: Its place in the initial design.
        outlook: What the search expected of it.
        extras: What else came with its outputs, by name.
        source: If it was a table's row without a trial, what identifies that table.
        gradients: The slopes of each output along each input, or NaN.
        fidelity: With ``fidelities``, the name of its level.
    """

    id: int
    x: Row
    state: State = State.PENDING
    y: Row | None = None
    error: str | None = None
    variance: Row | None = None
    asked: Row | None = None
    slot: int | None = None
    outlook: Outlook | None = None
    extras: dict[str, Any] | None = field(default=None, hash=False)
    source: Source | None = None
    gradients: Gradients | None = None
    fidelity: Fidelity | None = None

    def stored(self) -> dict[str, Any]:
        """Return the trial as plain data, for a pickle."""
        outlook = None if self.outlook is None else tuple(self.outlook)
        return vars(self) | {"state": str(self.state), "outlook": outlook}

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "Trial":
        """Rebuild a trial from what ``stored`` returned."""
        outlook = Outlook(*stored["outlook"]) if stored.get("outlook") else None
        return replace(cls(**stored), state=State(stored["state"]), outlook=outlook)


@dataclass(frozen=True)
class Evaluation:
    """What was told of a point, before it is matched to a trial. The fields are ``Trial``'s."""

    x: Row
    y: Row | None = None
    error: str | None = None
    variance: Row | None = None
    asked: Row | None = None
    extras: dict[str, Any] | None = None
    source: Source | None = None
    gradients: Gradients | None = None
    fidelity: Fidelity | None = None

    @classmethod
    def of(
        cls, x: np.ndarray, y: np.ndarray, error: str | None, variance: np.ndarray
    ) -> "Evaluation":
        """Make an evaluation from arrays.

        Args:
            x: The point's row, ``d``.
            y: Its outputs. Whatever is not finite is missing.
            error: Why outputs are missing, if that is known.
            variance: The noise variance of each output, with NaN where it is not known.

        Returns:
            An evaluation that has an error exactly when an output is missing.
        """
        finite = np.isfinite(y)
        values = None
        if finite.any():
            values = tuple(np.where(finite, y, np.nan).tolist())
        if finite.all():
            error = None
        elif not error:
            error = describe_missing(y)
        variances = None if np.isnan(variance).all() else tuple(variance.tolist())
        return cls(tuple(x.tolist()), values, error, variances)


def describe_missing(y: np.ndarray) -> str:
    """Return the error of an evaluation whose outputs are not all finite."""
    if len(y) <= _MOST_LISTED:
        return f"returned {y.tolist()}"
    is_missing = ~np.isfinite(y)
    return f"returned {is_missing.sum()} values that are not finite, from {is_missing.argmax()} on"


class Trials:
    """The trials, in the order of their last change. Finished ones are thus in the order told."""

    def __init__(self, trials: Iterable[Trial] = ()):
        self.next_id = 0
        self._by_id: dict[int, Trial] = {}
        # With these, a change costs the same however many trials there are.
        self._pending: dict[int, Trial] = {}
        self._by_row: dict[Row, dict[int, Trial]] = {}
        self._filled_slots: Counter[int | None] = Counter()
        for trial in trials:
            self.put(trial)

    def __iter__(self) -> Iterator[Trial]:
        return iter(self._by_id.values())

    def get(self, id: int | None) -> Trial | None:
        """Return the trial with this id, if there is one."""
        return None if id is None else self._by_id.get(id)

    def unused_id(self, preferred: int | None) -> int:
        """Return an id for a new trial: the preferred one if no trial has it, or else the next."""
        if preferred is None or preferred in self._by_id:
            return self.next_id
        return preferred

    def put(self, trial: Trial) -> Trial:
        """Add a trial at the end, in place of any with its id, and return it."""
        if trial.id in self._by_id:
            self._remove(self._by_id[trial.id])
        self._by_id[trial.id] = trial
        if trial.state == State.PENDING:
            self._pending[trial.id] = trial
        for row in _rows_of(trial):
            self._by_row.setdefault(row, {})[trial.id] = trial
        if trial.state not in _WITHDRAWN:
            self._filled_slots[trial.slot] += 1
        self.next_id = max(self.next_id, trial.id + 1)
        return trial

    def _remove(self, trial: Trial) -> None:
        del self._by_id[trial.id]
        self._pending.pop(trial.id, None)
        for row in _rows_of(trial):
            del self._by_row[row][trial.id]
        if trial.state not in _WITHDRAWN:
            self._filled_slots[trial.slot] -= 1

    def at(self, x: Row, *states: State) -> list[Trial]:
        """Return the trials in one of the states that were told or asked for at exactly ``x``."""
        return [trial for trial in self._by_row.get(x, {}).values() if trial.state in states]

    @property
    def pending(self) -> list[Trial]:
        """The trials that were asked for and not yet told."""
        return list(self._pending.values())

    def having(self, *states: State) -> list[Trial]:
        """Return the trials that are in one of the states."""
        return [trial for trial in self if trial.state in states]

    @property
    def finished(self) -> list[Trial]:
        """The trials that count as evaluations."""
        return self.having(*FINISHED)

    def is_free(self, slot: int) -> bool:
        """Whether no trial fills this place of the initial design."""
        return not self._filled_slots[slot]

    def free_slots(self, size: int) -> list[int]:
        """Return the places that no trial fills in an initial design of this size."""
        return [slot for slot in range(size) if self.is_free(slot)]


def _rows_of(trial: Trial) -> set[Row]:
    return {trial.x, trial.asked or trial.x}


def outlooks(trials: Iterable[Trial]) -> list[Outlook]:
    """Return what the search expected of each trial that it proposed, in the order asked."""
    in_order = sorted(trials, key=lambda trial: trial.id)
    return [trial.outlook for trial in in_order if trial.outlook]


def table(rows: Iterable[Row | None], width: int) -> np.ndarray:
    """Stack ``n`` rows as an ``n x width`` array, with NaN in place of a row that is None."""
    missing = (np.nan,) * width
    filled = [missing if row is None else row for row in rows]
    return np.array(filled, dtype=float).reshape(-1, width)
