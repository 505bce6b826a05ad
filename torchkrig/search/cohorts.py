"""Sorting runs into cohorts, and remembering each run's last fits.

A cohort is a set of runs whose data has one shape, so that one batched model holds them all. Runs
part ways when they have had different numbers of failures, and meet again when those agree.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from torchkrig.search import arrays
from torchkrig.search.belief import Belief
from torchkrig.search.fits import Fits
from torchkrig.search.history import History
from torchkrig.search.options import Setup
from torchkrig.search.surrogates import Earlier, Part, factory
from torchkrig.search.surrogates.parts import groups


@dataclass(frozen=True, eq=False)
class Record:
    """What a cohort's last step left. The belief follows from the fits, and is only a cache."""

    runs: np.ndarray
    fits: Fits
    belief: Belief | None = None


class Memory:
    """The last record of each run, from which its next fit starts."""

    def __init__(self, runs: int):
        self._records: list[Record | None] = [None] * runs
        self._positions = np.zeros(runs, int)  # of each run in its record

    def keep(self, record: Record) -> None:
        """Make this the last record of its runs."""
        for run in record.runs:
            self._records[run] = record
        self._positions[record.runs] = np.arange(len(record.runs))

    def forget(self, runs: np.ndarray) -> None:
        """Let these runs start from cold."""
        for run in runs:
            self._records[run] = None

    def records(self) -> list[Record]:
        """Each record that is some run's last, once."""
        return [record for record in dict.fromkeys(self._records) if record is not None]

    def recall(self, runs: np.ndarray) -> list[Earlier[Record]]:
        """The records of a cohort's runs, in their order; none if they start from cold."""
        earlier = []
        for record, members in groupby(runs, key=self._records.__getitem__):
            if record is not None:
                earlier.append(Earlier(record, self._positions[list(members)]))
        return earlier

    def current(self, history: History) -> "Memory":
        """A copy without the fits that ``history`` has overtaken.

        A value that was taken back would live on in a warm start, and a model has no
        hyperparameters for an input that had not varied.
        """
        memory = Memory(history.runs)
        memory._positions = self._positions.copy()
        for record in self.records():
            before = record.fits.history
            now = history.of_runs(record.runs)
            holds = now.extends(before) & (_varying(now) == _varying(before)).all(axis=1)
            for run in record.runs[holds]:
                if self._records[run] is record:
                    memory._records[run] = record
        return memory

    def cohorts(self, setup: Setup, rows: History, runs: np.ndarray) -> list[np.ndarray]:
        """Sort some ``runs`` into cohorts, given the ``rows`` that each run's models will see."""
        if len(runs) == 1 or not _can_batch(setup):
            return list(runs[:, None])
        records = self.records()
        layouts: dict[Record | None, object] = {None: None}
        for record in records:  # A lone record's layout would be compared with nothing.
            layouts[record] = _layout(setup, record.fits) if len(records) > 1 else ()
        ranks = {record: rank for rank, record in enumerate(layouts)}
        shapes = list(_shapes(setup, rows))

        def place(run: int) -> tuple[int, int]:
            return ranks[self._records[run]], self._positions[run]

        found: dict[object, list[int]] = {}
        for run in sorted(runs, key=place):  # The runs of a record stay together, in its order.
            found.setdefault((shapes[run], layouts[self._records[run]]), []).append(run)
        return [np.array(members) for members in found.values()]

    def stored(self) -> list[dict[str, Any]]:
        """As plain data and public classes. Other people's models start afresh anyway."""
        stored = []
        for record in self.records():
            fits = record.fits
            if not factory.scales_itself(fits.parts[0].model):
                continue
            stored.append(
                {
                    "runs": record.runs,
                    "is_last": np.array([self._records[run] is record for run in record.runs]),
                    "rows": fits.history.n,
                    "offsets": fits.offsets,
                    "warp_is_chosen": fits.warp_is_chosen,
                    "parts": [tuple(part) for part in fits.parts],
                    "failures": fits.failures,
                }
            )
        return stored

    @classmethod
    def restore(cls, stored: list[dict[str, Any]], history: History) -> "Memory":
        """Undo ``stored``, given a ``history`` without penalties that extends the fitted one."""
        memory = cls(history.runs)
        for entry in stored:
            seen = history.of_runs(entry["runs"]).first(entry["rows"])
            first_run = entry["is_last"].argmax()
            fits = Fits(
                history=seen,
                offsets=entry["offsets"],
                warp_is_chosen=entry["warp_is_chosen"],
                groups=groups(seen.Y[first_run], seen.variances[first_run]),
                parts=[Part(*part) for part in entry["parts"]],
                failures=entry["failures"],
            )
            record = Record(entry["runs"], fits)
            for position in np.flatnonzero(entry["is_last"]):
                memory._records[record.runs[position]] = record
                memory._positions[record.runs[position]] = position
        return memory


def _can_batch(setup: Setup) -> bool:
    """Whether the model, the criterion and the maximiser all take a batch of runs."""
    return setup.surrogate.takes_batches and setup.options.criterion is None and setup.space.is_box


def _varying(history: History) -> np.ndarray:
    """Which inputs vary among each run's successes, ``runs x d``."""
    X = np.where(history.complete[..., None], history.X, np.nan)
    return (arrays.greatest(X) > arrays.least(X))[:, 0]


def _shapes(setup: Setup, rows: History) -> Iterator[object]:
    """For each run, a key that is the same where the data has the same shape."""
    varying = _varying(rows)
    counts = np.column_stack([arrays.count(rows.Y)[:, 0], rows.complete.sum(axis=1)])
    is_plain = np.all(rows.complete, axis=1) & (rows.Yvar is None)
    space = setup.space
    # Where a fixed input was given other values, the run has codes of its own.
    is_recoded = np.any((space.low != rows.X) & (space.low == space.high), axis=(1, 2))
    for run in range(rows.runs):
        if is_recoded[run]:
            yield run
        elif is_plain[run]:
            yield varying[run].tobytes()
        else:
            output_groups = groups(rows.Y[run], rows.variances[run])
            yield varying[run].tobytes(), counts[run].tobytes(), output_groups


def _layout(setup: Setup, fits: Fits) -> object:
    """A key that is the same for the fits whose runs can go on as one batch."""
    parts = tuple((tuple(outputs), setup.surrogate.layout(model)) for outputs, model in fits.parts)
    return fits.history.n, fits.warp_is_chosen, fits.groups, parts, fits.failures is None
