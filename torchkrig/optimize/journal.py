"""The record of a campaign on disk, with a line for each change to a trial.

This module turns trials into records, and replays records into a campaign. ``journal_header`` has
the first line, ``journal_file`` keeps the file safe, and docs/campaigns.md shows the format.
"""

import itertools
import math
import os
import threading
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchkrig.data.categories.options import OptionCoder, key
from torchkrig.optimize.campaign import Campaign
from torchkrig.optimize.journal_file import JournalFile
from torchkrig.optimize.journal_header import FORMAT, check_header, new_header
from torchkrig.optimize.trials import Evaluation, Row, State, Trial
from torchkrig.space.space import Space

# A record's kind is the key under which it has its point.
_TELL = "x"
_ASK = "ask"
_FORGET = "forget"
_RETRACT = "retract"
_KINDS = (_TELL, _ASK, _FORGET, _RETRACT)
_KIND_OF_STATE = {
    State.PENDING: _ASK,
    State.DONE: _TELL,
    State.FAILED: _TELL,
    State.FORGOTTEN: _FORGET,
    State.RETRACTED: _RETRACT,
}
_FORMAT_1_KEYS = {"trial", _TELL, "y", "error"}


class _Line(NamedTuple):
    """A record that has been read and checked."""

    kind: str
    id: int | None  # of its trial; a line that somebody typed may have none
    content: Evaluation  # Unless the line tells a value, this has only ``x`` and any reason.


class Journal:
    """A journal, locked for writing. Call ``replay`` before ``record``.

    Args:
        path: The file, which is made if it does not exist.
        space: The inputs.
        directions: ``"minimize"`` or ``"maximize"``, for each objective.
        num_constraints: How many outputs follow the objectives.
        seed: The campaign's seed.
        initial: The size of its initial design.
        central: Whether that design lies near the centre.

    Attributes:
        path: The file's absolute path.
        header: The first line. If the file had one, ``seed``, ``initial`` and ``central`` are the
            file's.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        space: Space,
        directions: list[str],
        num_constraints: int,
        seed: int,
        initial: int,
        central: bool,
    ):
        self._space = space
        self._num_outputs = len(directions) + num_constraints
        self._categories = {
            column: OptionCoder(options) for column, options in space.notation.options.items()
        }
        self.header = new_header(space, directions, num_constraints, seed, initial, central)
        self._file = JournalFile(path, _identity)
        self.path = self._file.path
        self._file_format = FORMAT
        self._asked_ids: set[int] = set()  # of the trials that have an "ask" line
        self._ahead_ids: set[int] = set()  # of the trials that were written before they were told
        self._lock = threading.RLock()

        self._lines: list[_Line] = []
        for index, (line_number, record) in enumerate(self._file.found.items()):
            # A file that began in format 1 has a second header where format 2 starts.
            if index == 0 or (isinstance(record, dict) and "journal" in record):
                self._adopt_header(record)
                continue
            try:
                self._lines.append(self._read_line(record))
            except ValueError as problem:
                cure = f"{problem} Repair or delete that line."
                raise self._file.refuse(f"is damaged at line {line_number}", cure) from None

    def _adopt_header(self, found: Any) -> None:
        """Check a header in the file, and take over its seed, its design and its format."""
        check_header(found, self.header, self._file)
        self.header["seed"] = found["seed"]
        self.header["initial"] = found["initial"]
        self.header["central"] = found.get("central") is True
        self._file_format = found["format"]

    def _read_line(self, record: Any) -> _Line:
        """Read a record, or raise a ``ValueError`` that says what is wrong with it."""
        kind = _kind(record)
        if kind is None or not isinstance(record.get("trial"), int | None):
            raise ValueError("It is none of a journal's lines.")
        id = record.get("trial")
        x = self._read_row(record[kind])
        error = record.get("error" if kind == _TELL else "reason")
        if not isinstance(error, str | None):
            raise ValueError("Its error must be text.")
        if kind != _TELL:
            return _Line(kind, id, Evaluation(x, error=error))

        y = self._read_outputs(record, "y")
        variance = self._read_outputs(record, "yvar")
        if record.get("y") is None and error is None:
            raise ValueError("It needs every output in y, or an error.")
        if (variance < 0).any():
            raise ValueError("Its yvar is negative.")
        return _Line(kind, id, Evaluation.of(np.array(x), y, error, variance))

    def _read_row(self, values: Any) -> Row:
        """Turn a record's point into a row, in which an option is its index."""
        if not isinstance(values, list) or len(values) != self._space.d:
            raise ValueError(f"It needs a value for each of the {self._space.d} inputs.")
        row = list(values)
        for column, categories in self._categories.items():
            row[column] = categories.index(values[column], f"Its {self._space.label(column)!r}")
        if not all(_is_number(value) for value in row):
            raise ValueError("Its inputs must be numbers.")
        self._space.require_codable(np.array([row], dtype=float), "It")
        return tuple(float(value) for value in row)

    def _read_outputs(self, record: dict[str, Any], name: str) -> np.ndarray:
        """Return the record's list of this name as a number for each output, with NaN for null."""
        values = record.get(name)
        if values is None:
            return np.full(self._num_outputs, np.nan)
        right_length = isinstance(values, list) and len(values) == self._num_outputs
        if not right_length or not all(value is None or _is_number(value) for value in values):
            raise ValueError(
                f"Its {name} needs a number or null for each of {self._num_outputs} outputs."
            )
        return np.array(values, dtype=float)

    def replay(self, campaign: Campaign) -> None:
        """Give the campaign the trials on file, and get ready to write."""
        for kind, lines in itertools.groupby(self._lines, key=lambda line: line.kind):
            if kind == _TELL:
                _replay_evaluations(campaign, lines)
            elif kind == _ASK:
                for line in lines:
                    trial = campaign.reopen(line.id, line.content.x)
                    self._asked_ids.add(trial.id)
            else:
                for line in lines:
                    _replay_withdrawal(campaign, line)
        self._lines = []
        self._file.begin(self.header)

    def record(self, trials: Sequence[Trial], flush: bool = False) -> None:
        """Write the new state of each trial. If that fails, they are written with the next ones.

        Args:
            trials: The trials that have changed.
            flush: Whether to write what is waiting even if these trials need no line.
        """
        with self._lock:
            self._asked_ids.update(trial.id for trial in trials if trial.state == State.PENDING)
            records = [self._to_record(trial) for trial in trials if self._needs_line(trial)]
            self._ahead_ids.difference_update(trial.id for trial in trials)
            if self._file_format < FORMAT and not all(_fits_format_1(record) for record in records):
                records.insert(0, self.header)
                self._file_format = FORMAT
            if records or (flush and self._file.unwritten):
                self._file.append(records)

    def record_ahead(self, trial: Trial) -> None:
        """Write a finished trial, from any thread, before the campaign is told of it."""
        with self._lock:
            try:
                self.record([trial])
            finally:  # A line that a full disk refused is waiting, and needs no second one.
                self._ahead_ids.add(trial.id)

    def _needs_line(self, trial: Trial) -> bool:
        """Whether a trial's new state is worth a line.

        Every state is, except that of a trial which the file never had as pending, and which is
        forgotten without a reason, and that of an evaluation which was written ahead.
        """
        if trial.state in (State.DONE, State.FAILED):
            return trial.id not in self._ahead_ids
        if trial.state != State.FORGOTTEN:
            return True
        return trial.id in self._asked_ids or bool(trial.error)

    def _to_record(self, trial: Trial) -> dict[str, Any]:
        """Return the record of a trial's present state, with its point in the user's values."""
        kind = _KIND_OF_STATE[trial.state]
        record = {"trial": trial.id, kind: self._space.notation.user_values(trial.x)}
        if kind == _TELL:
            record["y"] = None if trial.y is None else _nan_to_null(trial.y)
            if trial.variance is not None:
                record["yvar"] = _nan_to_null(trial.variance)
        if trial.error is not None:
            record["error" if kind == _TELL else "reason"] = trial.error
        return record

    @property
    def unwritten(self) -> set[int]:
        """The ids of the evaluations that a full disk has kept from the file."""
        return {record["trial"] for record in self._file.unwritten if _TELL in record}

    def close(self) -> None:
        """Write what is still missing, and release the file."""
        self._file.close()


def _kind(record: Any) -> str | None:
    """Return a record's kind, or None if it is a header or no record of a journal."""
    if isinstance(record, dict):
        for kind in _KINDS:
            if kind in record:
                return kind
    return None


def _identity(record: Any) -> Hashable:
    """Return what stays the same when somebody edits a record: its kind, and its id or point."""
    kind = _kind(record)
    if kind is None:
        version = repr(record.get("format")) if isinstance(record, dict) else None
        return "header", version
    if "trial" in record:
        return kind, repr(record["trial"])
    return kind, key(record[kind])


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _nan_to_null(values: Row) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values]


def _fits_format_1(record: dict[str, Any]) -> bool:
    """Whether a record is an evaluation with no known variance, and all its outputs or none."""
    if not set(record) <= _FORMAT_1_KEYS:
        return False
    return record["y"] is None or None not in record["y"]


def _replay_evaluations(campaign: Campaign, lines: Iterable[_Line]) -> None:
    """Tell the campaign consecutive evaluations in one call."""
    seen = set()
    distinct = []
    for line in lines:
        # A line with an id that was pasted twice is one evaluation. As text, NaN equals NaN.
        text = repr(line)
        if line.id is None or text not in seen:
            seen.add(text)
            distinct.append(line)
    campaign.tell([line.content for line in distinct], ids=[line.id for line in distinct])


def _replay_withdrawal(campaign: Campaign, line: _Line) -> None:
    """Forget or retract the trial that a line names, if it is there.

    The point decides before the id does, since ids shift if somebody deletes a line that has none.
    """
    x = line.content.x
    if line.kind == _FORGET:
        candidates = campaign.trials.having(State.PENDING)
    else:
        candidates = campaign.trials.finished
    at_point = [trial for trial in candidates if trial.x == x]
    with_id = [trial for trial in at_point if trial.id == line.id]
    if with_id:
        trial = with_id[0]
    elif at_point:
        trial = at_point[-1]
    elif line.kind == _FORGET:  # It was in flight, which leaves no "ask", and its worker died.
        trial = campaign.reopen(line.id, x)
    else:
        return
    campaign.withdraw(trial, reason=line.content.error)
