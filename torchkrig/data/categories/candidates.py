"""Reads the tables that describe a space: candidates to choose from, and features of options."""

import contextlib
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from torchkrig.data import tables
from torchkrig.data.categories.options import is_missing, key
from torchkrig.data.checks import require_finite
from torchkrig.data.tables import as_float64


def columns_of(table: Any) -> dict[Hashable, np.ndarray]:
    """Split a table of candidates into columns, whose types show what kind of input each is.

    Args:
        table: Any table of ``n`` rows. One without labels must be all numbers.

    Returns:
        Each column, ``n``, by its label or position: as integers, as floats, or else as objects.
    """
    names = tables.column_names(table)
    if names is None:
        X = as_float64(table, "candidates").detach().cpu().numpy()
        return dict(enumerate(X.reshape(len(X), -1).T))
    if isinstance(table, list | tuple):
        rows = [tables.as_mapping(row) for row in table]
        table = {name: [row.get(name) for row in rows] for name in names}
    return {name: _typed_column(table[name], name) for name in names}


def _typed_column(column: Any, name: Hashable) -> np.ndarray:
    """Return a column as an array of numbers if it holds numbers, and otherwise of objects."""
    dtype = getattr(column, "dtype", None)
    is_numeric_array = isinstance(dtype, np.dtype) and dtype.kind in "iuf"  # integers or floats
    if is_numeric_array and not np.ma.is_masked(column):
        return np.asarray(column)

    cells = column.tolist() if hasattr(column, "tolist") else list(column)
    if str(dtype) != "category":  # A pandas category is a choice, even among numbers.
        types = {type(cell) for cell in cells}
        numeric_types = {cls for cls in types if issubclass(cls, int | float | np.number)} - {bool}
        if types == numeric_types:
            return np.array(cells)
        if numeric_types and all(type(cell) in numeric_types or is_missing(cell) for cell in cells):
            return as_float64(cells, str(name)).numpy()
    return np.fromiter(cells, dtype=object, count=len(cells))


def distinct(column: np.ndarray) -> list[object]:
    """Return a column's different values in the order of first appearance, with None if missing."""
    cells = column.tolist()
    with contextlib.suppress(TypeError):  # Lists cannot be keys.
        cells = list(dict.fromkeys(cells))  # On a long column this is far quicker than ``key``.
    by_key = {key(cell): cell for cell in cells}
    return [None if is_missing(cell) else cell for cell in by_key.values()]


def read_features(features: Any, options: Sequence[object]) -> np.ndarray:
    """Read and check the ``features`` of a ``Choice``.

    Args:
        features: A number or a row of numbers for each option. Rows that have labels are matched
            to the options by those, and others by position.
        options: The options.

    Returns:
        A new array of finite numbers, ``options x features``.
    """
    rows = _rows_by_key(features, options)
    if rows is not None:
        missing = [option for option in options if key(option) not in rows]
        if missing:
            raise ValueError(f"features lacks the options {missing}. Give a row for each.")
        features = [rows[key(option)] for option in options]

    count = len(options)
    table = as_float64(features, "features").detach().cpu()
    if table.dim() not in (1, 2) or len(table) != count:
        raise ValueError(
            f"features has shape {tuple(table.shape)}. Give a row for each of {count} options."
        )
    table = table.reshape(count, -1)
    require_finite(table, "features")
    return table.numpy().copy()


def _rows_by_key(features: Any, options: Sequence[object]) -> dict[Hashable, Any] | None:
    """Return the rows of ``features`` by the key of their label, or None if they have no labels."""
    if isinstance(features, Mapping):
        return {key(label): row for label, row in features.items()}
    if not tables.is_pandas(features):
        return None
    labels = list(features.index)
    has_default_index = labels == list(range(len(labels)))
    # The index 0, 1, ... counts as labels only if those are the options.
    if has_default_index and set(labels) != {key(option) for option in options}:
        return None
    rows = as_float64(features, "features")
    return {key(label): row for label, row in zip(labels, rows, strict=True)}
