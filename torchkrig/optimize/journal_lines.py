"""The lines of a journal below its header: trials as JSON records, and back."""

import contextlib
import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchkrig.data.categories.options import OptionCoder, key
from torchkrig.data.outputs import is_number
from torchkrig.optimize import gradients
from torchkrig.optimize.fidelities import Fidelities, Fidelity
from torchkrig.optimize.outputs import OtherProblem, Outputs
from torchkrig.optimize.trials import Evaluation, Row, State, Trial
from torchkrig.space.space import Space

# A record's kind is the key under which it has its point.
TELL = "x"
ASK = "ask"
FORGET = "forget"
RETRACT = "retract"
CORRECT = "correct"
_KINDS = (TELL, ASK, FORGET, RETRACT, CORRECT)
_EVALUATIONS = (TELL, CORRECT)
_KIND_OF_STATE = {
    State.PENDING: ASK,
    State.DONE: TELL,
    State.FAILED: TELL,
    State.FORGOTTEN: FORGET,
    State.RETRACTED: RETRACT,
}
_FORMAT_1_KEYS = {"trial", TELL, "y", "error"}
_FORMAT_2_KEYS = _FORMAT_1_KEYS | {ASK, FORGET, RETRACT, "yvar", "reason"}


class Line(NamedTuple):
    """A record that has been read and checked."""

    kind: str
    id: int | None  # of its trial; a line that somebody typed may have none
    content: Evaluation  # Unless the line tells a value, this has only ``x`` and any reason.


def _kind(record: Any) -> str | None:
    """Return a record's kind, or None if it is a header or no record of a journal."""
    if isinstance(record, dict):
        for kind in _KINDS:
            if kind in record:
                return kind
    return None


def identity(record: Any) -> Hashable:
    """Return what stays the same when somebody edits a record: its kind, and its id or point."""
    kind = _kind(record)
    if kind is None:
        version = repr(record.get("format")) if isinstance(record, dict) else None
        return "header", version
    if "trial" in record:
        return kind, repr(record["trial"])
    return kind, key(record[kind])


def least_format(record: dict[str, Any]) -> int:
    """Return the first format that has such a record."""
    if "fidelity" in record:
        return 4
    if not set(record) <= _FORMAT_2_KEYS:
        return 3
    if not set(record) <= _FORMAT_1_KEYS or None in (record["y"] or ()):
        return 2
    return 1


def to_record(
    trial: Trial, space: Space, outputs: Outputs, kind: str | None, with_asked: bool
) -> dict[str, Any]:
    """Return the record of a trial, in the user's values.

    Args:
        trial: The trial.
        space: The inputs.
        outputs: The outputs.
        kind: The kind of record. By default it is that of the trial's state.
        with_asked: Whether to include the row that was asked for, which no other line has.
    """
    kind = kind or _KIND_OF_STATE[trial.state]
    record: dict[str, Any] = {"trial": trial.id, kind: space.notation.user_values(trial.x)}
    if trial.fidelity is not None:
        record["fidelity"] = trial.fidelity
    if kind not in _EVALUATIONS:
        return record if trial.error is None else record | {"reason": trial.error}

    record["y"] = trial.y and outputs.to_json(_plain(trial.y))
    optional = {
        "yvar": trial.variance and outputs.to_json(_plain(trial.variance)),
        "error": trial.error,
        "extras": _plain(trial.extras),
        "asked": space.notation.user_values(trial.asked) if trial.asked and with_asked else None,
        "source": _plain(trial.source),
        "gradients": _plain(trial.gradients),
    }
    return record | {name: value for name, value in optional.items() if value is not None}


def _plain(value: Any) -> Any:
    """Return a value as JSON can hold it: NaN as null, and whatever else it lacks as text."""
    if isinstance(value, Mapping):
        return {str(name): _plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if isinstance(value, str | int | float | None) else str(value)


def with_options_of(records: Collection[Any], space: Space) -> Space:
    """Return the space with the options that the records have, and its candidates have lost."""
    if not space.inferred or not space.notation.options:
        return space
    points = [record[kind] for record in records if (kind := _kind(record))]
    points = [point for point in points if isinstance(point, list) and len(point) == space.d]
    stored = space.stored(whole=True)
    for column, options in space.notation.options.items():
        coder = OptionCoder(options, unknown=-1)
        cells = [point[column] for point in points]
        lost = {key(cell): cell for cell in cells if coder.index(cell, "") < 0}
        # They come last, so that the candidates keep their indices.
        stored["bounds"][column] |= {"options": [*options, *lost.values()]}
    is_unchanged = stored["bounds"] == space.stored(whole=False)["bounds"]
    return space if is_unchanged else Space.restore(stored)


def adapted_to(records: Collection[Any], outputs: Outputs) -> Outputs:
    """Return the outputs with what they learn from the records, such as the sizes of arrays."""
    for record in records:
        if _kind(record) in _EVALUATIONS and isinstance(record.get("y"), dict):
            # A damaged line is refused when it is read.
            with contextlib.suppress(ValueError):
                outputs = outputs.adapted_to(_all_outputs(record), n=1)
    return outputs


def _all_outputs(record: dict[str, Any]) -> Any:
    """Return a record's ``y``. If that has names, its extras count too: one may have a limit."""
    y = record.get("y")
    extras = record.get("extras")
    return extras | y if isinstance(y, dict) and isinstance(extras, dict) else y


class LineReader:
    """Reads the records of a journal for these inputs, outputs and levels of fidelity."""

    def __init__(self, space: Space, outputs: Outputs, fidelities: Fidelities | None = None):
        self._fidelities = fidelities
        self._space = space
        self._outputs = outputs
        self._unknown = np.full(len(outputs.names), np.nan)
        self._categories = space.notation.coders()

    def read(self, record: Any) -> Line:
        """Read a record, or raise a ``ValueError`` that says what is wrong with it."""
        kind = _kind(record)
        if kind is None or not isinstance(record.get("trial"), int | None):
            raise ValueError("It is none of a journal's lines.")
        id = record.get("trial")
        if kind == CORRECT and id is None:
            raise ValueError("It needs the trial that it corrects.")
        x = self.read_row(record[kind])
        error = record.get("error" if kind in _EVALUATIONS else "reason")
        if not isinstance(error, str | None):
            raise ValueError("Its error must be text.")
        content = Evaluation(x, error=error)
        if kind in _EVALUATIONS:
            content = self._read_evaluation(record, x, error)
        return Line(kind, id, replace(content, fidelity=self._read_fidelity(record)))

    def _read_fidelity(self, record: dict[str, Any]) -> Fidelity | None:
        """Return a record's level. One that names none was evaluated at the truth."""
        name = record.get("fidelity")
        names = [] if self._fidelities is None else self._fidelities.names
        if name is None:
            return names[-1] if names else None
        if name not in names:
            raise OtherProblem(f"It is at the level {name!r}. Give that among the fidelities.")
        return names[names.index(name)]

    def read_row(self, values: Any) -> Row:
        """Turn a record's point into a row, in which an option is its index."""
        if not isinstance(values, list) or len(values) != self._space.d:
            raise ValueError(f"It needs a value for each of the {self._space.d} inputs.")
        row = list(values)
        for column, categories in self._categories.items():
            try:
                row[column] = categories.index(values[column], "It")
            except ValueError:
                raise OtherProblem(
                    f"Its {self._space.label(column)!r} has the unknown option {values[column]!r}. "
                    "Keep that among the options, and rule it out with known_constraints."
                ) from None
        numbers = [value for column, value in enumerate(row) if column not in self._categories]
        if not all(value is None or is_number(value) for value in numbers):  # None is inactive.
            raise ValueError("Its inputs must be numbers.")
        rows = self._space.conditions.canonical(np.array([row], dtype=float))
        if np.isnan(rows).any():
            raise ValueError("Its inputs must be numbers, unless they are inactive.")
        self._space.require_codable(rows, "It")
        return tuple(rows[0].tolist())

    def _read_evaluation(self, record: dict[str, Any], x: Row, error: str | None) -> Evaluation:
        if record.get("y") is None and error is None:
            raise ValueError("It needs every output in y, or an error.")
        if not isinstance(record.get("extras"), dict | None):
            raise ValueError("Its extras must be a dict.")
        source = record.get("source") or []
        if not isinstance(source, list) or not all(isinstance(mark, int | str) for mark in source):
            raise ValueError("Its source must be a list of trials.")

        y = variance = self._unknown
        extras = record.get("extras")
        if record.get("y") is not None:
            y = self._outputs.from_json(_all_outputs(record))
        if isinstance(record.get("y"), dict):
            [extras] = self._outputs.read_extras(_all_outputs(record), n=1)
        if record.get("yvar") is not None:
            [variance] = self._outputs.read_variances([record["yvar"]], n=1)
        return replace(
            Evaluation.of(np.array(x), y, error, variance),
            extras=extras or None,
            asked=self.read_row(record["asked"]) if "asked" in record else None,
            source=tuple(source) or None,
            gradients=gradients.read_one(record.get("gradients"), self._space, len(y)),
        )
