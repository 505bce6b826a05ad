"""Every point of a campaign, with what has become of it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any

import numpy as np

from torchkrig.search.history import History
from torchkrig.search.search import Outlook
from torchkrig.space.space import Space


class State(StrEnum):
    PENDING = "pending"
    DONE = "done"
    FAILED = "failed"
    FORGOTTEN = "forgotten"


@dataclass(frozen=True)
class Trial:
    """One point. ``x`` is a row of ``Result.X``, and ``slot`` its place in the initial design."""

    id: int
    x: tuple[float, ...]
    state: State = State.PENDING
    y: tuple[float, ...] | None = None
    error: str | None = None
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


class Trials:
    """The trials, in the order of their last change. Finished ones are thus in the order told."""

    def __init__(self, trials: Iterable[Trial] = ()):
        self._by_id = {trial.id: trial for trial in trials}

    def __iter__(self) -> Iterator[Trial]:
        return iter(self._by_id.values())

    def __len__(self) -> int:
        return len(self._by_id)

    def put(self, trial: Trial) -> None:
        """Add a trial, or replace the one with its id."""
        self._by_id.pop(trial.id, None)
        self._by_id[trial.id] = trial

    def having(self, *states: State) -> list[Trial]:
        """Those in one of the states."""
        return [trial for trial in self if trial.state in states]

    @property
    def finished(self) -> list[Trial]:
        """Those that count as evaluations."""
        return self.having(State.DONE, State.FAILED)

    def free_slots(self, size: int) -> list[int]:
        """The places in a design of that size that no trial fills."""
        filled = {trial.slot for trial in self if trial.state != State.FORGOTTEN}
        return [slot for slot in range(size) if slot not in filled]


def outlooks(trials: Iterable[Trial]) -> list[Outlook]:
    """Those of the proposals that have one, in the order asked."""
    return [trial.outlook for trial in sorted(trials, key=lambda t: t.id) if trial.outlook]


def rows(trials: list[Trial], d: int) -> np.ndarray:
    """Their inputs, ``n x d``."""
    return np.array([trial.x for trial in trials], float).reshape(-1, d)


def as_history(finished: list[Trial], space: Space, num_objectives: int, outputs: int) -> History:
    """Finished trials as arrays."""
    X, failed = rows(finished, space.d), [np.nan] * outputs
    Y = np.array([trial.y or failed for trial in finished], float).reshape(-1, outputs)
    return History(num_objectives, X, Y, space.contains(X), tuple(t.error for t in finished))
