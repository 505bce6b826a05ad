"""Every point of a campaign, with what has become of it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

import numpy as np

from torchkrig.search.search import Outlook

Row = tuple[float, ...]


class State(StrEnum):
    """Only what is done or failed counts as an evaluation."""

    PENDING = "pending"
    DONE = "done"
    FAILED = "failed"  # It lacks some or all of its outputs.
    FORGOTTEN = "forgotten"  # It was never evaluated.
    RETRACTED = "retracted"


@dataclass(frozen=True)
class Trial:
    """One point of a campaign.

    Attributes:
        id: Its identity, in the journal too.
        x: Its row, as in ``Result.X``.
        state: ``"pending"``, ``"done"``, ``"failed"``, ``"forgotten"`` or ``"retracted"``.
        y: Its outputs, with NaN for those that are missing; None if all are.
        error: Why it failed, or was forgotten or retracted.
        variance: The known noise of each output, or NaN.
        asked: The row that was asked for, if the one told was rounded.
        slot: Its place in the initial design.
        outlook: What the search expected of it.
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

    def stored(self) -> dict[str, Any]:
        """As plain data."""
        return vars(self) | {"state": str(self.state), "outlook": self.outlook and (*self.outlook,)}

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "Trial":
        """Undo ``stored``."""
        outlook = stored.get("outlook") and Outlook(*stored["outlook"])
        return replace(cls(**stored), state=State(stored["state"]), outlook=outlook)


@dataclass(frozen=True)
class Evaluation:
    """What was told of a point: those fields of its ``Trial``."""

    x: Row
    y: Row | None = None
    error: str | None = None
    variance: Row | None = None

    @classmethod
    def of(
        cls, x: np.ndarray, y: np.ndarray, error: str | None, variance: np.ndarray
    ) -> "Evaluation":
        """Whatever is not finite is missing."""
        known = np.isfinite(y)
        values = tuple(np.where(known, y, np.nan).tolist()) if known.any() else None
        error = None if known.all() else error or f"returned {y.tolist()}"
        noise = None if np.isnan(variance).all() else tuple(variance.tolist())
        return cls(tuple(x.tolist()), values, error, noise)


class Trials:
    """The trials, in the order of their last change. Finished ones are thus in the order told."""

    def __init__(self, trials: Iterable[Trial] = ()):
        self._by_id = {trial.id: trial for trial in trials}
        self.next_id = max(self._by_id, default=-1) + 1

    def __iter__(self) -> Iterator[Trial]:
        return iter(self._by_id.values())

    def get(self, id: int | None) -> Trial | None:
        """The trial with that identity, if there is one."""
        return None if id is None else self._by_id.get(id)

    def put(self, trial: Trial) -> Trial:
        """Add a trial, or replace the one with its id."""
        self._by_id.pop(trial.id, None)
        self._by_id[trial.id], self.next_id = trial, max(self.next_id, trial.id + 1)
        return trial

    def having(self, *states: State) -> list[Trial]:
        """Those in one of the states."""
        return [trial for trial in self if trial.state in states]

    @property
    def finished(self) -> list[Trial]:
        """Those that count as evaluations."""
        return self.having(State.DONE, State.FAILED)

    def free_slots(self, size: int) -> list[int]:
        """The places in a design of that size that no trial fills."""
        filled = {trial.slot for trial in self.having(State.PENDING, State.DONE, State.FAILED)}
        return [slot for slot in range(size) if slot not in filled]


def outlooks(trials: Iterable[Trial]) -> list[Outlook]:
    """Those of the proposals that have one, in the order asked."""
    return [trial.outlook for trial in sorted(trials, key=lambda t: t.id) if trial.outlook]


def table(rows: Iterable[Row | None], width: int) -> np.ndarray:
    """``n x width``, with NaN for None."""
    return np.array([row or (np.nan,) * width for row in rows], float).reshape(-1, width)
