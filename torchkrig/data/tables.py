"""Tables of numbers, in whichever form the user has them."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

Table: TypeAlias = Tensor | ArrayLike | Mapping[Any, Any] | Sequence[Any]
"""A tensor, an array, nested lists, a DataFrame, or a dict of columns."""

Array: TypeAlias = Any
"""A tensor where the user gave one, and otherwise a NumPy array."""

Names: TypeAlias = Sequence[Hashable]


def column_names(data: object) -> list[Hashable] | None:
    """The labels of a table's columns, if it has any."""
    if isinstance(data, Mapping):
        return list(data)
    return list(data.columns) if hasattr(data, "columns") and hasattr(data, "to_numpy") else None


def _by_name(table: Any, name: str, present: list[Hashable], wanted: Names) -> Tensor:
    if missing := [column for column in wanted if column not in present]:
        raise ValueError(f"{name} lacks the columns {missing}. Give all of {list(wanted)}.")
    parts = []
    for column in wanted:
        if present.count(column) > 1:
            raise ValueError(f"{name} has several columns called {column!r}. Rename them.")
        try:
            parts.append(as_float64(table[column], name))
        except ValueError:
            raise ValueError(
                f"Column {column!r} of {name} holds text, dates or gaps. Encode it as numbers, "
                "or drop it."
            ) from None
    return torch.stack(parts, -1) if parts else torch.empty(len(table), 0, dtype=torch.float64)


def as_float64(data: Table, name: str, columns: Names | None = None) -> Tensor:
    """``data`` as a float64 tensor. Labelled columns are put in the order of ``columns``."""
    if isinstance(data, Tensor):
        if data.is_complex():
            raise ValueError(f"{name} is complex. Pass its real and imaginary parts as columns.")
        return data.to(torch.float64)
    if (present := column_names(data)) is not None:
        return _by_name(data, name, present, present if columns is None else columns)
    rows = list(data) if isinstance(data, list | tuple) else []
    if all(isinstance(row, Tensor) for row in rows) and len({row.shape for row in rows}) == 1:
        return as_float64(torch.stack(rows), name)
    try:
        array = np.asarray(data)
        if array.dtype.kind in "mMc":
            raise TypeError("dates and complex numbers are not supported")
        return torch.from_numpy(np.array(array, dtype=np.float64, order="C"))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be numbers in rows of equal length, as a tensor, an array, a DataFrame "
            f"or nested lists: {error}"
        ) from None


def like_input(values: Tensor, X: Table) -> Array:
    """``values`` as the kind of thing that ``X`` is: a tensor or an array, in its precision."""
    if isinstance(X, Tensor):
        return values.to(X.device, X.dtype if X.is_floating_point() else torch.float64)
    array = values.detach().cpu().numpy()
    return array.astype(np.float32 if getattr(X, "dtype", None) == np.float32 else np.float64)


def in_order(table: Any, names: Names | None) -> Table:
    """A table that has just those columns, with them in that order. Any other is left alone."""
    if not names or sorted(map(str, column_names(table) or ())) != sorted(map(str, names)):
        return table
    return {name: table[name] for name in names}
