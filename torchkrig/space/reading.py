"""Builds a ``Space`` from the user's ``bounds``, ``known_constraints`` and ``candidates``."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchkrig.data import ranges, tables
from torchkrig.data.categories.candidates import columns_of, distinct
from torchkrig.data.points import Notation
from torchkrig.data.ranges import Bounds
from torchkrig.data.tables import Table
from torchkrig.space.feasible import warn_of_missing_options
from torchkrig.space.inputs import Choice, Input, Integer, Real
from torchkrig.space.known import Constraint
from torchkrig.space.space import Space

_MOST_OPTIONS = 1_000  # A column with more labels than this probably just names the rows.


def read_space(
    bounds: Bounds | None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    candidates: Table | None = None,
) -> Space:
    """Check the user's description of a space, and build it.

    Args:
        bounds: A pair ``(low, high)`` or an ``Input`` for each input. If it is None, the inputs
            are read off the columns of the candidates.
        constraints: The user's ``known_constraints``.
        candidates: A table of the only points that may be proposed.

    Returns:
        The space, which is not empty.
    """
    if bounds is None and candidates is None:
        raise ValueError("bounds is None. Give bounds, or a table of candidates to read them from.")
    if candidates is not None and not len(candidates):  # type: ignore[arg-type]
        raise ValueError("candidates has no rows. Give at least one.")

    if bounds is None:
        specs, notation = _inputs_of_table(candidates)
    else:
        specs, notation = _inputs_of_bounds(bounds)
    if candidates is None:
        space = Space(specs, notation, constraints)
        if space.population is not None:
            warn_of_missing_options(space, space.population)
        return space

    # Only the notation of a space knows the options, which are needed to read the table.
    rows = Space(specs, notation).notation.read(candidates, "candidates")
    return Space(specs, notation, constraints, rows, inferred=bounds is None)


def _inputs_of_bounds(bounds: Any) -> tuple[list[Input], Notation]:
    """Read each input from the bounds, whose form also sets the form of the user's points."""
    labelled = ranges.labelled_bounds(bounds)
    entries: Mapping[Any, Any] = {}
    if labelled is not None:
        entries = labelled
    elif isinstance(bounds, list | tuple):
        entries = dict(enumerate(bounds))

    declared = {i: entry for i, entry in enumerate(entries.values()) if isinstance(entry, Input)}
    points_are_dicts = labelled is not None and not tables.is_frame(bounds)
    if not points_are_dicts and any(isinstance(spec, Choice) for spec in declared.values()):
        raise ValueError("A vector cannot hold the options of a Choice. Give bounds as a dict.")

    pairs = bounds
    if declared:
        pairs = {label: _as_pair(entry) for label, entry in entries.items()}
    limits = ranges.read_bounds(pairs).mT.tolist()
    specs = [declared[i] if i in declared else Real(*ends) for i, ends in enumerate(limits)]

    labels = ranges.corner_labels(bounds) if labelled is None else list(labelled)
    names = labels if points_are_dicts else None
    return specs, Notation(len(specs), names, _empty_tensor_like(bounds), labels)


def _as_pair(entry: Any) -> Any:
    """Return ``(low, high)`` for an ``Input``, and any other entry of the bounds as it is."""
    return (entry.low, entry.high) if isinstance(entry, Input) else entry


def _inputs_of_table(table: Any) -> tuple[list[Input], Notation]:
    """Infer an input from each column of the candidates."""
    names = tables.column_names(table)
    specs = [_input_of_column(label, column) for label, column in columns_of(table).items()]
    return specs, Notation(len(specs), names, _empty_tensor_like(table), labels=names)


def _input_of_column(label: Hashable, column: np.ndarray) -> Input:
    """Infer a ``Real`` from floats, an ``Integer`` from integers, and otherwise a ``Choice``."""
    if column.dtype.kind in "iuf":  # integers, unsigned integers or floats
        finite = np.isfinite(column)
        if not finite.all():
            row = finite.argmin()
            raise ValueError(f"Column {label!r} of candidates has no number in row {row}. Drop it.")
        if column.dtype.kind == "f":
            return Real(column.min(), column.max())
        return Integer(column.min(), column.max())

    options = distinct(column)
    if len(options) > _MOST_OPTIONS:
        raise ValueError(
            f"Column {label!r} of candidates has {len(options):,} different labels. If it only "
            "names the rows, drop it, or give bounds for the columns that are inputs."
        )
    return Choice(options)


def _empty_tensor_like(given: object) -> Tensor | None:
    """Return an empty tensor with the device and precision of ``given``, if that is a tensor."""
    if not isinstance(given, Tensor):
        return None
    empty = given.new_empty(0)
    return empty if given.is_floating_point() else empty.double()
