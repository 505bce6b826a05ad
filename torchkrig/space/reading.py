"""The space that the user's ``bounds``, ``known_constraints`` and ``candidates`` describe."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchkrig.data import ranges, tables
from torchkrig.data.categories.candidates import columns_of, distinct
from torchkrig.data.points import Notation
from torchkrig.data.ranges import Bounds
from torchkrig.data.tables import Table
from torchkrig.space.inputs import Choice, Input, Integer, Real
from torchkrig.space.known import Constraint
from torchkrig.space.space import Space

_MOST_OPTIONS = 1_000


def read_space(
    bounds: Bounds | None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    candidates: Table | None = None,
) -> Space:
    """Checked, and not empty."""
    if bounds is None and candidates is None:
        raise ValueError("bounds is None. Give bounds, or a table of candidates to read them from.")
    if candidates is not None and not len(candidates):  # type: ignore[arg-type]
        raise ValueError("candidates has no rows. Give at least one.")
    kinds, notation = _of_table(candidates) if bounds is None else _of_bounds(bounds)
    if candidates is None:
        return Space(kinds, notation, constraints)
    plain = Space(kinds, notation)
    rows = plain.notation.read(candidates, "candidates")
    return Space(kinds, notation, constraints, rows, inferred=bounds is None)


def _of_bounds(bounds: Any) -> tuple[list[Input], Notation]:
    labelled = ranges.labelled_bounds(bounds)
    entries = (
        labelled
        if labelled is not None
        else dict(enumerate(bounds))
        if isinstance(bounds, list | tuple)
        else {}
    )
    given = {i: own for i, own in enumerate(entries.values()) if isinstance(own, Input)}
    keyed = labelled is not None and not tables.is_frame(bounds)
    if not keyed and any(isinstance(own, Choice) for own in given.values()):
        raise ValueError("A vector cannot hold the options of a Choice. Give bounds as a dict.")
    pairs: Any = bounds
    if given:
        pairs = {k: (v.low, v.high) if isinstance(v, Input) else v for k, v in entries.items()}
    limits = ranges.read_bounds(pairs).mT.tolist()
    kinds = [given.get(i) or Real(*ends) for i, ends in enumerate(limits)]
    labels = ranges.corner_labels(bounds) if labelled is None else list(labelled)
    return kinds, Notation(len(kinds), labels if keyed else None, _like(bounds), labels)


def _of_table(table: Any) -> tuple[list[Input], Notation]:
    names = tables.column_names(table)
    kinds = [_of_column(label, column) for label, column in columns_of(table).items()]
    return kinds, Notation(len(kinds), names, _like(table), names)


def _of_column(label: Hashable, column: np.ndarray) -> Input:
    if column.dtype.kind in "iuf":
        if not np.isfinite(column).all():
            row = np.isfinite(column).argmin()
            raise ValueError(f"Column {label!r} of candidates has no number in row {row}. Drop it.")
        return (Real if column.dtype.kind == "f" else Integer)(column.min(), column.max())
    options = distinct(column)
    if len(options) > _MOST_OPTIONS:
        raise ValueError(
            f"Column {label!r} of candidates has {len(options):,} different labels. If it only "
            "names the rows, drop it, or give bounds for the columns that are inputs."
        )
    return Choice(options)


def _like(given: object) -> Tensor | None:
    """An empty tensor of the user's kind, if they gave one."""
    if not isinstance(given, Tensor):
        return None
    return given.new_empty(0) if given.is_floating_point() else given.new_empty(0).double()
