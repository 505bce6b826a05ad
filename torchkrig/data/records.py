"""Reads a labelled table as a dict for each row, and leaves its cells as they are.

This serves tables whose cells are not all numbers: outputs by name, and the ids of trials.
"""

import math
from collections.abc import Hashable, Mapping
from typing import Any, TypeAlias

from torchkrig.data import tables
from torchkrig.data.categories.options import is_missing

Record: TypeAlias = Mapping[Hashable, Any]


def records(table: Any, n: int) -> list[Record | None] | None:
    """Split a table into rows.

    Args:
        table: A DataFrame, a structured array, a dict of columns, one labelled row, or a list of
            labelled rows in which a missing or infinite value may stand for a row.
        n: How many rows are expected. If that is 1, a dict is one row, and may hold arrays.

    Returns:
        A dict for each row, or None for one that is missing. None if the table has no labels.
    """
    if n == 1 and tables.row_labels(table):
        return [_record(table)]
    is_column = tables.is_plain_sequence(table) or getattr(table, "ndim", 0) == 1
    if is_column and any(tables.row_labels(row) for row in table):
        return [_record(row) for row in table]
    names = tables.column_names(table)
    if not names:
        return None
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"The table has several columns called {repeated!r}. Rename them.")

    if isinstance(table, Mapping):
        tables.require_same_rows({f"The column {name!r}": table[name] for name in names})
        columns = [_column(table[name], n, name) for name in names]
    else:
        columns = [list(table[name]) for name in names]
    return [dict(zip(names, cells, strict=True)) for cells in zip(*columns, strict=True)]


def _record(row: Any) -> Record | None:
    """Return a labelled row as a dict, or None for a value that stands for a missing row."""
    labels = tables.row_labels(row)
    if labels is not None:
        row = tables.as_mapping(row)
        return {label: row[label] for label in labels}
    if is_missing(row) or (isinstance(row, float) and math.isinf(row)):
        return None
    raise ValueError(f"Some rows have names, and {row!r} has none. Give names in all of them.")


def _column(cells: Any, n: int, name: Hashable) -> list[Any]:
    """Return the ``n`` cells of a dict's column. A single value stands for all of them."""
    if not isinstance(cells, list | tuple | range) and not getattr(cells, "ndim", 0):
        return [cells] * n
    if len(cells) != n:
        raise ValueError(f"{name!r} has {len(cells)} values, for {n} points. Give one for each.")
    return list(cells)
