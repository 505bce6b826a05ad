"""Reads what the user tells: points, their outputs, and any trials that they name.

Nothing here changes a campaign, so a call that is refused has recorded nothing.
"""

import numbers
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchkrig.data import tables
from torchkrig.data.categories import spelling
from torchkrig.data.categories.options import is_missing, key
from torchkrig.data.outputs import read_errors
from torchkrig.data.records import Record, records
from torchkrig.optimize.fidelities import Fidelities, required
from torchkrig.optimize.outputs import Extras, Outputs
from torchkrig.optimize.trials import Evaluation
from torchkrig.space.space import Space

TRIAL = "trial"
"""The heading of the column that has the ids of trials."""


class Told(NamedTuple):
    """Evaluations that have been read, and the outputs with what they have learned from them."""

    evaluations: list[Evaluation]
    outputs: Outputs


class ForeignTrials(ValueError):
    """A table's column of trials is not this campaign's.

    Attributes:
        row: The index of the row that shows it.
    """

    def __init__(self, problem: str, row: int):
        super().__init__(problem)
        self.row = row

    def __reduce__(self) -> tuple[type, tuple[str, int]]:
        return type(self), (str(self), self.row)


def input_names(space: Space) -> list[Hashable]:
    """Return the heading of each input in a table."""
    return space.notation.labels or [f"x{i}" for i in range(space.d)]


def require_distinct_names(space: Space, outputs: Outputs) -> None:
    """Refuse a name that the user gave to an output, if a table has another column so called."""
    for name in outputs.given_names:
        if name == TRIAL or name in input_names(space):
            what = "the column of trials" if name == TRIAL else "an input"
            raise ValueError(f"The output {name!r} has the name of {what}. Rename it.")


def read_rows(space: Space, X: Any, name: str) -> np.ndarray:
    """Read the user's points as ``n x d`` rows. They may lie outside the bounds."""
    try:
        rows = space.notation.read(X, name)
    except ValueError:
        respelled = _with_options_respelled(space, X)
        if respelled is None:
            raise
        rows = space.notation.read(respelled, name)
    space.require_codable(rows, name)
    return rows


def _with_options_respelled(space: Space, X: Any) -> list[Record] | None:
    """Return a table with the option that each cell spells, or None if that changes nothing."""
    notation = space.notation
    options = {input_names(space)[i]: listed for i, listed in notation.options.items()}
    if not options or not tables.any_labels(X):
        return None
    reals = [label for label in input_names(space) if label not in options]
    points = [dict(record or {}) for record in _rows_of(X, [*reals, *options])]
    is_changed = False
    for point in points:
        for label in options.keys() & point.keys():
            meant = spelling.meant_by(point[label], options[label])
            if len(meant) == 1 and key(meant[0]) != key(point[label]):
                point[label] = meant[0]
                is_changed = True
    return list(points) if is_changed else None


def _rows_of(table: Any, labels: Sequence[Hashable]) -> list[Record | None]:
    """Return a table's rows. If it is a dict, the first of the labels shows how many it has."""
    label = next((label for label in labels if label in tables.any_labels(table)), None)
    if isinstance(table, dict) and label is not None and np.ndim(table[label]) > 0:
        n = len(table[label])
        columns = {name: table[name] for name in labels if name in table}
        if n == 1:
            return [{name: np.asarray(cells, object).item() for name, cells in columns.items()}]
        return records(columns, n) or []
    return records(table, n=1) or []


def read_ids(space: Space, table: Any) -> list[int | None] | None:
    """Read a table's column of trials, which may be its index.

    Returns:
        An id for each row, or None for an empty cell. None if the table has no such column.

    Raises:
        ForeignTrials: If a cell is no whole number.
    """
    if TRIAL in input_names(space):
        return None
    if TRIAL in tables.any_labels(table):
        cells = [(record or {}).get(TRIAL) for record in _rows_of(table, [TRIAL])]
    elif tables.is_pandas(table) and table.index.name == TRIAL:
        cells = list(table.index)
    else:
        return None
    return [_read_id(cell, row) for row, cell in enumerate(cells)]


def _read_id(cell: Any, row: int) -> int | None:
    if is_missing(cell) or (isinstance(cell, str) and not cell.strip()):
        return None
    if isinstance(cell, str) and cell.strip().isdecimal():
        return int(cell)
    if isinstance(cell, numbers.Real) and not isinstance(cell, bool) and cell % 1 == 0:
        return int(float(cell))
    raise ForeignTrials(f"{cell!r} is no trial's id", row)


def has_inputs(space: Space, table: Any) -> bool:
    """Whether a labelled table has a column for any input."""
    present = set(map(str, tables.any_labels(table)))
    names = [*input_names(space), *range(space.d)]
    return not present.isdisjoint(map(str, names))


def read_told(
    space: Space,
    outputs: Outputs,
    rows: np.ndarray,
    Y: Any,
    name: str,
    errors: Any = None,
    Yvar: Any = None,
) -> Told:
    """Read what was told of ``n x d`` rows. An error message calls ``Y`` by ``name``."""
    n = len(rows)
    outputs = outputs.adapted_to(Y, n)
    values = outputs.read(Y, n, name)
    variances = outputs.read_variances(Yvar, n)
    messages = read_errors(errors, n)
    extras = outputs.read_extras(Y, n)

    evaluations = []
    for x, y, message, variance, others in zip(
        rows, values, messages, variances, extras, strict=True
    ):
        others = _without_repeats(space, x, others)
        evaluations.append(with_extras(Evaluation.of(x, y, message, variance), others))
    return Told(evaluations, outputs)


def at_levels(told: list[Evaluation], given: Any, levels: Fidelities | None) -> list[Evaluation]:
    """Give the evaluations the fidelity that the user has ``given``: one for all, or one each."""
    if given is None and (levels is None or not told):
        return told
    names = required(levels).read_told(given, len(told))
    return [replace(each, fidelity=name) for each, name in zip(told, names, strict=True)]


def _without_repeats(space: Space, x: np.ndarray, extras: Extras) -> Extras:
    """Drop what is no extra: the point and empty cells, which a whole table of results has."""
    if not extras:
        return extras
    settings = space.notation.user_values(x.tolist())
    point = dict(zip(map(str, input_names(space)), settings, strict=True))
    kept = {}
    for name, value in extras.items():
        is_input = name in point and spelling.meant_by(value, [point[name]])
        if value is not None and not is_input:
            kept[name] = value
    return kept


def with_extras(evaluation: Evaluation, extras: Extras) -> Evaluation:
    """Attach extras. If outputs are missing, text under ``error`` is the reason."""
    extras = dict(extras)
    if evaluation.error is not None and isinstance(extras.get("error"), str):
        reason = extras.pop("error")
        evaluation = replace(evaluation, error=reason or evaluation.error)
    return replace(evaluation, extras=extras or None)
