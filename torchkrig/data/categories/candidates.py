"""Tables that describe a space: candidates to choose from, and the features of options."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from torchkrig.data import tables
from torchkrig.data.categories.options import is_missing, key
from torchkrig.data.checks import require_finite
from torchkrig.data.tables import as_float64


def columns_of(table: Any) -> dict[Hashable, np.ndarray]:
    """Each column by its label or position: as integers, floats, or objects if it is neither."""
    if (names := tables.column_names(table)) is None:
        X = as_float64(table, "candidates").detach().cpu().numpy()
        return dict(enumerate(X.reshape(len(X), -1).T))
    if isinstance(table, list | tuple):
        rows = [row._asdict() if hasattr(row, "_asdict") else row for row in table]
        table = {name: [row.get(name) for row in rows] for name in names}
    return {name: _column(table[name], name) for name in names}


def _column(values: Any, name: Hashable) -> np.ndarray:
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "iuf" and not np.ma.is_masked(values):
        return np.asarray(values)
    listed = values.tolist() if hasattr(values, "tolist") else list(values)
    kinds = {type(value) for value in listed}
    numeric = {kind for kind in kinds if issubclass(kind, int | float | np.number)} - {bool}
    if str(dtype) != "category":
        if kinds == numeric:
            return np.array(listed)
        if numeric and all(type(value) in numeric or is_missing(value) for value in listed):
            return as_float64(listed, str(name)).numpy()
    return np.fromiter(listed, object, len(listed))


def distinct(column: np.ndarray) -> list[object]:
    """Its different values, in the order in which they first come."""
    try:
        values = list(dict.fromkeys(column.tolist()))
    except TypeError:  # Lists cannot be keys.
        values = column.tolist()
    return list({key(value): None if is_missing(value) else value for value in values}.values())


def read_features(features: Any, options: Sequence[object]) -> np.ndarray:
    """A row of numbers for each option, matched by label if the rows have any."""
    keys, rows = [key(option) for option in options], None
    if isinstance(features, Mapping):
        rows = {key(label): row for label, row in features.items()}
    elif hasattr(features, "iloc"):
        labels = list(features.index)
        if labels != list(range(len(labels))) or set(labels) == set(keys):
            rows = dict(zip(map(key, labels), as_float64(features, "features"), strict=True))
    if rows is not None:
        if missing := [option for option in options if key(option) not in rows]:
            raise ValueError(f"features lacks the options {missing}. Give a row for each.")
        features = [rows[own] for own in keys]
    table = as_float64(features, "features").detach().cpu()
    if table.dim() not in (1, 2) or len(table) != len(options):
        raise ValueError(
            f"features has shape {tuple(table.shape)}. Give a row for each of {len(keys)} options."
        )
    require_finite(table := table.reshape(len(options), -1), "features")
    return table.numpy().copy()
