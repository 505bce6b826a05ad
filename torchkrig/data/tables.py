"""Tables of numbers, in whichever form the user has them. Labels beat position."""

import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchkrig.data.categories.options import is_missing

Table: TypeAlias = Tensor | ArrayLike | Mapping[Any, Any] | Sequence[Any]
"""A tensor, an array, nested lists, a DataFrame, a Series, a dict, or a list of such rows."""

Array: TypeAlias = Any
"""A tensor where the user gave one, and otherwise a NumPy array."""

Names: TypeAlias = Sequence[Hashable]
Coders: TypeAlias = Mapping[int, Callable[[Any, str], np.ndarray]]
"""For some positions, what turns that column's own values into numbers."""


class NotNumbers(ValueError):
    """A table holds text or other objects where numbers belong."""


def is_frame(data: object) -> bool:
    """Whether it is a DataFrame, of pandas or a library like it."""
    return hasattr(data, "columns") and hasattr(data, "to_numpy")


def is_series(data: object) -> bool:
    """Whether it is a pandas Series."""
    return hasattr(data, "iloc") and getattr(data, "ndim", 0) == 1


def _is_column_of_rows(data: Any) -> bool:
    """Whether it is an array or a Series of dicts."""
    objects = getattr(data, "ndim", 0) == 1 and getattr(data, "dtype", None) == "O"
    return objects and len(data) > 0 and all(isinstance(row, Mapping) for row in data)


def column_names(data: Any) -> list[Hashable] | None:
    """The labels of a table's columns, if it has any."""
    if isinstance(data, Mapping):
        return list(data)
    if is_frame(data):
        return list(data.columns)
    if fields := getattr(getattr(data, "dtype", None), "names", None):
        return list(fields)
    if _is_column_of_rows(data):
        return row_labels(next(iter(data)))
    if isinstance(data, list | tuple) and data and not hasattr(data, "_fields"):
        return row_labels(data[0])
    return None


def row_labels(row: Any) -> list[Hashable] | None:
    """The labels of one row: a dict's keys, a Series' index, or a tuple's or record's fields."""
    if is_series(row):
        return None if list(row.index) == list(range(len(row))) else list(row.index)
    if isinstance(row, np.void):
        return list(row.dtype.names or ()) or None
    if isinstance(row, tuple):
        return list(getattr(row, "_fields", ())) or None
    return list(row) if isinstance(row, Mapping) else None


def implied_names(data: Table, d: int) -> Names | None:
    """For inputs without names: ``x0, x1, ...`` or ``0, 1, ...``, if the labels are those."""
    present = set(column_names(data) or row_labels(data) or ())
    if (ours := [f"x{i}" for i in range(d)]) and present >= set(ours):
        return ours
    return range(d) if present == set(range(d)) else None


def position(dim: Hashable, names: Names | None, d: int, argument: str) -> int:
    """That of the column of ``train_X`` which an ``argument`` calls ``dim``."""
    if names is not None and dim in names and not isinstance(dim, bool):
        return names.index(dim)
    if isinstance(dim, bool) or not isinstance(dim, numbers.Integral):
        known = "has no column names" if names is None else f"has only {names}"
        raise ValueError(
            f"{argument} has {dim!r}, and train_X {known}. Give the positions or the names of "
            "its columns."
        )
    if not -d <= int(dim) < d:
        raise ValueError(f"{argument} has {dim}. Give positions from 0 to {d - 1}.")
    return int(dim) % d


def shared_names(data: Table, names: Names | None) -> Names | None:
    """``names``, if ``data`` has any of them as labels. Unrelated labels say nothing of order."""
    return names if set(names or ()) & set(column_names(data) or row_labels(data) or ()) else None


def as_float64(
    data: Any, name: str, columns: Names | None = None, coders: Coders | None = None
) -> Tensor:
    """``data`` as a float64 tensor, with NaN for whatever is missing.

    What has labels is put in the order of ``columns``. What has none is read by position, and its
    ``coders`` are only used if it is not all numbers.
    """
    if isinstance(data, Tensor):
        if data.is_complex():
            raise ValueError(f"{name} is complex. Pass its real and imaginary parts as columns.")
        if isinstance(data, torch.masked.MaskedTensor):
            return data.get_data().double().where(data.get_mask(), torch.nan)
        return data.to(torch.float64)
    data = list(data) if _is_column_of_rows(data) else data
    listed = isinstance(data, list | tuple)
    present = None if listed else column_names(data)
    if present is None and columns is not None and (own := row_labels(data)):
        # A Series may be the column of a lone input, and a named tuple may have other names.
        unrelated = not set(own) & set(columns)
        present = None if unrelated and (listed or len(columns) == 1) else own
    if present is not None:
        table = data._asdict() if listed else data
        return _by_name(table, name, present, present if columns is None else columns, coders or {})
    if listed and any(map(_needs_care, data)):
        inner = columns or column_names(data)
        parts = [as_float64(row, name, inner, coders) for row in data]
        if len({part.shape for part in parts}) > 1:
            raise ValueError(f"{name} must be numbers in rows of equal length.")
        device = next((row.device for row in data if isinstance(row, Tensor)), None)
        return torch.stack([part.to(device) for part in parts])
    return torch.from_numpy(_by_position(data, name, coders or {}))


def _needs_care(row: object) -> bool:
    """Whether NumPy would drop a label, a mask or a device on the way in."""
    if type(row) in (list, tuple):
        return any(map(_needs_care, row))  # type: ignore[call-overload]
    return isinstance(row, Tensor | np.ma.MaskedArray | np.void | Mapping | tuple) or is_series(row)


def _by_name(
    table: Any, name: str, present: list[Hashable], wanted: Names, coders: Coders
) -> Tensor:
    texts = {str(label): label for label in present}  # A CSV file turns 0 into "0".
    labels = [own if own in present else texts.get(str(own), own) for own in wanted]
    if missing := [label for label in labels if label not in present]:
        raise ValueError(f"{name} lacks the columns {missing}. Give all of {list(wanted)}.")
    parts = []
    for i, label in enumerate(labels):
        if present.count(label) > 1:
            raise ValueError(f"{name} has several columns called {label!r}. Rename them.")
        values = table.loc[label] if is_series(table) else table[label]
        if i in coders:
            parts.append(torch.from_numpy(coders[i](values, f"{label!r} of {name}")))
            continue
        try:
            parts.append(as_float64(values, name))
        except ValueError:
            raise NotNumbers(
                f"Column {label!r} of {name} holds text or dates{_first_odd(values)}. Correct the "
                "cell, encode the column as numbers, or drop it."
            ) from None
    if not parts:
        return torch.empty(len(table), 0, dtype=torch.float64)
    if isinstance(table, Mapping):
        require_same_rows({f"{name}[{label!r}]": table[label] for label in labels})
    if len({part.shape for part in parts if part.dim()}) > 1:
        raise ValueError(f"The columns of {name} differ in length. Give one value for each row.")
    device = next((part.device for part in parts if not part.is_cpu), None)
    return torch.stack(torch.broadcast_tensors(*(part.to(device) for part in parts)), -1)


def _first_odd(column: Any) -> str:
    """The first cell that is not a number, for a message."""
    for row, cell in enumerate(np.asarray(column, dtype=object).ravel()):
        try:
            is_missing(cell) or float(cell)
        except (TypeError, ValueError):
            return f", such as {cell!r} in row {row}"
    return ""


def _by_position(data: Any, name: str, coders: Coders) -> np.ndarray:
    try:
        array = np.asarray(data)
        if array.dtype.kind in "mMc":
            raise TypeError("dates and complex numbers are not supported")
        if array.dtype.kind not in "biuf":
            array = np.array(data, dtype=object)
            if isinstance(data, np.ma.MaskedArray):
                array[np.ma.getmaskarray(data)] = None
            array = np.where(np.vectorize(is_missing, [bool])(array), np.nan, array)
        if coders and array.dtype == object and array.ndim and array.shape[-1] > max(coders):
            own = {
                i: coder(array[..., i][()], f"Column {i} of {name}") for i, coder in coders.items()
            }
            for i, values in own.items():
                array[..., i] = values
        array = np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise (NotNumbers if "convert string" in str(error) else ValueError)(
            f"{name} must be numbers in rows of equal length, as a tensor, an array, a DataFrame "
            f"or nested lists: {str(error).rstrip('.')}."
        ) from None
    if isinstance(data, np.ma.MaskedArray):
        array[np.ma.getmaskarray(data)] = np.nan
    return array


def require_same_rows(tables: Mapping[str, Any]) -> None:
    """Refuse pandas tables that have the same row labels in different orders.

    Either order could be the one meant, since a fresh table is labelled 0, 1, ... too.
    """
    indexed = [(name, table.index) for name, table in tables.items() if hasattr(table, "iloc")]
    for name, index in indexed[1:]:
        first, expected = indexed[0]
        if (
            len(index) == len(expected)
            and not index.equals(expected)
            and set(index) == set(expected)
        ):
            raise ValueError(
                f"{first} and {name} have the same row labels in different orders. Line them up "
                "with .loc or .sort_index(), or pass .to_numpy() if they agree by position."
            )


def like_input(values: Tensor, X: Table) -> Array:
    """``values`` as the kind of thing that ``X`` is: a tensor or an array, in its precision."""
    if isinstance(X, Tensor):
        return values.to(X.device, X.dtype if X.is_floating_point() else torch.float64)
    array = values.detach().cpu().numpy()
    return array.astype(np.float32 if getattr(X, "dtype", None) == np.float32 else np.float64)


def in_order(table: Any, names: Names | None) -> Table:
    """A table that has just those columns, with them in that order. Any other is left alone."""
    if not names or set(column_names(table) or ()) != set(names):
        return table
    table = list(table) if _is_column_of_rows(table) else table
    if isinstance(table, Mapping):
        return {name: table[name] for name in names}
    if isinstance(table, list | tuple):
        rows = [row._asdict() if isinstance(row, tuple) else row for row in table]  # type: ignore[attr-defined]
        return [{name: row[name] for name in names} for row in rows]
    return table[list(names)]
