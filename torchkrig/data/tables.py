"""Turns a table of numbers, in whichever form the user has it, into a tensor.

Every other reader in this package goes through ``as_float64``. Where a table has labels, they
decide which column is which; only a table without them is read by position. pandas is never
imported: its objects are recognised by their attributes.
"""

import numbers
from collections.abc import Callable, Container, Hashable, Mapping, Sequence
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
"""The labels of a table's columns, in order."""

Coders: TypeAlias = Mapping[int, Callable[[Any, str], np.ndarray]]
"""For some columns, by position, a function from the cells and a name for errors to numbers."""

# Values of NumPy's dtype.kind.
_REAL_KINDS = "biuf"  # booleans, integers, unsigned integers and floats
_UNSUPPORTED_KINDS = "mMc"  # durations, dates and complex numbers


class NotNumbers(ValueError):
    """A table holds text or other objects where numbers belong."""


def is_frame(data: object) -> bool:
    """Tell whether ``data`` is a DataFrame, of pandas or of a library like it."""
    return hasattr(data, "columns") and hasattr(data, "to_numpy")


def is_pandas(data: object) -> bool:
    """Tell whether ``data`` is a DataFrame or a Series of pandas, and so has an index."""
    return hasattr(data, "iloc")


def is_series(data: object) -> bool:
    """Tell whether ``data`` is a pandas Series."""
    return is_pandas(data) and getattr(data, "ndim", 0) == 1


def is_plain_sequence(data: object) -> bool:
    """Tell whether ``data`` is a list or a tuple, but not a named tuple."""
    return isinstance(data, list | tuple) and not hasattr(data, "_fields")


def _is_array_of_dicts(data: Any) -> bool:
    """Tell whether ``data`` is an array or a Series in which each entry is a row, as a dict."""
    is_vector = getattr(data, "ndim", 0) == 1
    if not is_vector or getattr(data, "dtype", None) != "O":
        return False
    return len(data) > 0 and all(isinstance(row, Mapping) for row in data)


def as_mapping(row: Any) -> Any:
    """Return a named tuple as a dict, and any other row as it is."""
    return row._asdict() if hasattr(row, "_asdict") else row


def column_names(data: Any) -> list[Hashable] | None:
    """Return the labels of a table's columns, or None if it has none."""
    if isinstance(data, Mapping):
        return list(data)
    if is_frame(data):
        return list(data.columns)
    record_fields = getattr(getattr(data, "dtype", None), "names", None)
    if record_fields:
        return list(record_fields)
    if _is_array_of_dicts(data):
        return row_labels(next(iter(data)))
    if is_plain_sequence(data) and data:
        return row_labels(data[0])
    return None


def row_labels(row: Any) -> list[Hashable] | None:
    """Return the labels of one row, or None if it has none.

    They are a dict's keys, the fields of a named tuple or a NumPy record, or the index of a Series
    unless that is the default ``0, 1, ...``.
    """
    if isinstance(row, Mapping):
        return list(row)
    if is_series(row):
        labels = list(row.index)
        return None if labels == list(range(len(row))) else labels
    fields = None
    if isinstance(row, np.void):
        fields = row.dtype.names
    elif isinstance(row, tuple):
        fields = getattr(row, "_fields", None)
    return list(fields) if fields else None


def any_labels(data: Any) -> list[Hashable]:
    """Return the labels of ``data``, be it a table or one row. The list is empty if it has none."""
    return column_names(data) or row_labels(data) or []


def implied_names(data: Table, d: int) -> Names | None:
    """Find the labels that stand for ``d`` inputs which were never named.

    Returns:
        ``x0, x1, ...`` if ``data`` has all of those, ``0, 1, ...`` if it has just those, and
        otherwise None.
    """
    present = set(any_labels(data))
    default_names = [f"x{i}" for i in range(d)]
    if default_names and present >= set(default_names):
        return default_names
    if present == set(range(d)):
        return range(d)
    return None


def shared_names(data: Table, names: Names | None) -> Names | None:
    """Return ``names`` if ``data`` has any of them as labels, and otherwise None.

    Unrelated labels say nothing about the order of the columns.
    """
    if names and not set(names).isdisjoint(any_labels(data)):
        return names
    return None


def position(dim: Hashable, names: Names | None, d: int, argument: str) -> int:
    """Find the column of ``train_X`` that an argument refers to.

    Args:
        dim: The column's label or its position, which may count from the end.
        names: The labels of the columns, if they have any.
        d: The number of columns.
        argument: The name of the argument, for errors.

    Returns:
        The position, from 0 to ``d - 1``.
    """
    is_bool = isinstance(dim, bool)  # True would pass for 1.
    if names is not None and dim in names and not is_bool:
        return names.index(dim)
    if is_bool or not isinstance(dim, numbers.Integral):
        known = "has no column names" if names is None else f"has only {names}"
        raise ValueError(
            f"{argument} has {dim!r}, and train_X {known}. Give the positions or the names of "
            "its columns."
        )
    if not -d <= int(dim) < d:
        raise ValueError(f"{argument} has {dim}. Give positions from 0 to {d - 1}.")
    return int(dim) % d


def as_float64(
    data: Any, name: str, columns: Names | None = None, coders: Coders | None = None
) -> Tensor:
    """Read a table, a row or a number.

    Args:
        data: Any ``Table``.
        name: What errors call it.
        columns: The labels of the columns to read, in the order that is wanted. Data without
            labels is read by position.
        coders: Functions that turn some columns into numbers. They are not used on data that has
            no labels and is all numbers already.

    Returns:
        A float64 tensor, with NaN for whatever is missing or masked. A tensor keeps its device and
        its gradient, and is not copied if it need not be.

    Raises:
        NotNumbers: If a column without a coder holds text.
    """
    if isinstance(data, Tensor):
        return _read_tensor(data, name)
    coders = coders or {}
    if _is_array_of_dicts(data):
        data = list(data)

    present = _labels_to_read_by(data, columns)
    if present is not None:
        table = as_mapping(data) if isinstance(data, tuple) else data
        wanted = present if columns is None else columns
        return _read_by_name(table, name, present, wanted, coders)
    if isinstance(data, list | tuple) and any(map(_is_more_than_numbers, data)):
        return _read_row_by_row(data, name, columns or column_names(data), coders)
    return torch.from_numpy(_read_by_position(data, name, coders))


def require_float64(device: torch.device, name: str) -> None:
    """Refuse a device without float64, such as Apple's MPS, for what errors call ``name``."""
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except TypeError:
        raise ValueError(
            f"{name} cannot be on {device}, which has no float64. Models keep their data in "
            "float64, even with dtype=torch.float32. Move it to the CPU with .cpu()."
        ) from None


def _read_tensor(data: Tensor, name: str) -> Tensor:
    """Return a real tensor in float64, with NaN for any entries that are masked."""
    if data.is_complex():
        raise ValueError(f"{name} is complex. Pass its real and imaginary parts as columns.")
    if data.dtype != torch.float64 and not data.is_cpu:
        require_float64(data.device, name)
    if isinstance(data, torch.masked.MaskedTensor):
        return torch.where(data.get_mask(), data.get_data().double(), torch.nan)
    return data.to(torch.float64)


def _labels_to_read_by(data: Any, columns: Names | None) -> list[Hashable] | None:
    """Return the labels that ``data`` can be indexed with, or None if they should not be used."""
    is_sequence = isinstance(data, list | tuple)
    if not is_sequence:
        names = column_names(data)
        if names is not None:
            return names
    if columns is None:
        return None
    labels = row_labels(data)
    if not labels:
        return None
    # A named tuple may have other names, and a Series may be the whole column of a lone input.
    if set(labels).isdisjoint(columns) and (is_sequence or len(columns) == 1):
        return None
    return labels


def _is_more_than_numbers(row: Any) -> bool:
    """Tell whether a row has a label, a mask or a device, which NumPy would drop."""
    if type(row) in (list, tuple):
        return any(map(_is_more_than_numbers, row))
    return isinstance(row, Tensor | np.ma.MaskedArray | np.void | Mapping | tuple) or is_series(row)


def _read_row_by_row(
    rows: Sequence[Any], name: str, columns: Names | None, coders: Coders
) -> Tensor:
    """Read each row alone, and stack them on the device of the first that is a tensor."""
    parts = [as_float64(row, name, columns, coders) for row in rows]
    if len({part.shape for part in parts}) > 1:
        raise ValueError(f"{name} must be numbers in rows of equal length.")
    device = next((row.device for row in rows if isinstance(row, Tensor)), None)
    return torch.stack([part.to(device) for part in parts])


def _read_by_name(
    table: Any, name: str, present: list[Hashable], wanted: Names, coders: Coders
) -> Tensor:
    """Read the ``wanted`` columns of a table, or of one row, that has the labels ``present``."""
    labels = _matching_labels(name, present, wanted)
    columns = []
    for i, label in enumerate(labels):
        if present.count(label) > 1:
            raise ValueError(f"{name} has several columns called {label!r}. Rename them.")
        cells = table.loc[label] if is_series(table) else table[label]
        if i in coders:
            indices = coders[i](cells, f"{label!r} of {name}")
            columns.append(torch.from_numpy(indices))
        else:
            columns.append(_read_numeric_column(cells, name, label))
    if not columns:
        return torch.empty(len(table), 0, dtype=torch.float64)

    if isinstance(table, Mapping):
        require_same_rows({f"{name}[{label!r}]": table[label] for label in labels})
    # A single number stands for a whole column.
    if len({column.shape for column in columns if column.dim()}) > 1:
        raise ValueError(f"The columns of {name} differ in length. Give one value for each row.")
    device = next((column.device for column in columns if not column.is_cpu), None)
    on_device = [column.to(device) for column in columns]
    return torch.stack(torch.broadcast_tensors(*on_device), dim=-1)


def _matching_labels(name: str, present: list[Hashable], wanted: Names) -> list[Hashable]:
    """Return the table's label for each one that is wanted. A CSV file turns 0 into ``"0"``."""
    by_text = {str(label): label for label in present}
    labels = [label if label in present else by_text.get(str(label), label) for label in wanted]
    missing = [label for label in labels if label not in present]
    if missing:
        raise ValueError(f"{name} lacks the columns {missing}. Give all of {list(wanted)}.")
    return labels


def _read_numeric_column(cells: Any, name: str, label: Hashable) -> Tensor:
    """Read the column ``label`` of the table ``name``, and name both if it is not numbers."""
    try:
        return as_float64(cells, name)
    except ValueError:
        raise NotNumbers(
            f"Column {label!r} of {name} holds text or dates{_example_of_text(cells)}. Correct the "
            "cell, encode the column as numbers, or drop it."
        ) from None


def _example_of_text(cells: Any) -> str:
    """Return a clause for an error, which points to the first cell that is not a number."""
    for row, cell in enumerate(np.asarray(cells, dtype=object).ravel()):
        if is_missing(cell):
            continue
        try:
            float(cell)
        except (TypeError, ValueError):
            return f", such as {cell!r} in row {row}"
    return ""


def _read_by_position(data: Any, name: str, coders: Coders) -> np.ndarray:
    """Copy an array, nested lists or a number into a new float64 array."""
    try:
        array = np.asarray(data)
        if array.dtype.kind in _UNSUPPORTED_KINDS:
            raise TypeError("dates and complex numbers are not supported")
        if array.dtype.kind not in _REAL_KINDS:
            array = _coded_objects(data, name, coders)
        array = np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        error_class = NotNumbers if "convert string" in str(error) else ValueError
        raise error_class(
            f"{name} must be numbers in rows of equal length, as a tensor, an array, a DataFrame "
            f"or nested lists: {str(error).rstrip('.')}."
        ) from None
    if isinstance(data, np.ma.MaskedArray):
        array[np.ma.getmaskarray(data)] = np.nan
    return array


def _coded_objects(data: Any, name: str, coders: Coders) -> np.ndarray:
    """Return an array of the cells, with NaN for those that are missing and the coders applied."""
    cells = np.array(data, dtype=object)
    if isinstance(data, np.ma.MaskedArray):
        cells[np.ma.getmaskarray(data)] = None
    missing = np.vectorize(is_missing, otypes=[bool])(cells)
    cells = np.where(missing, np.nan, cells)

    has_coded_columns = coders and cells.ndim > 0 and cells.shape[-1] > max(coders)
    if has_coded_columns:
        for i, coder in coders.items():
            column = cells[..., i][()]  # For a single row, this is the cell and not a 0-d array.
            cells[..., i] = coder(column, f"Column {i} of {name}")
    return cells


def require_same_rows(tables: Mapping[str, Any]) -> None:
    """Refuse pandas tables that have the same row labels in different orders.

    Either order could be the one meant, since a fresh table is labelled 0, 1, ... too.

    Args:
        tables: Tables that belong together, by the names that the error gives them.
    """
    indexes = [(name, table.index) for name, table in tables.items() if is_pandas(table)]
    if not indexes:
        return
    first_name, first_index = indexes[0]
    for name, index in indexes[1:]:
        if len(index) != len(first_index) or index.equals(first_index):
            continue
        if set(index) == set(first_index):
            raise ValueError(
                f"{first_name} and {name} have the same row labels in different orders. Line them "
                "up with .loc or .sort_index(), or pass .to_numpy() if they agree by position."
            )


def like_input(values: Tensor, X: Table) -> Array:
    """Hand results back in the kind of container that the user's input came in.

    Args:
        values: The results.
        X: The user's input.

    Returns:
        A tensor on the device of ``X`` if that is a tensor, and otherwise a NumPy array. It has the
        precision of ``X``, or float64 if ``X`` has none.
    """
    if isinstance(X, Tensor):
        dtype = X.dtype if X.is_floating_point() else torch.float64
        return values.to(X.device, dtype)
    is_single = getattr(X, "dtype", None) == np.float32
    return values.detach().cpu().numpy().astype(np.float32 if is_single else np.float64)


def in_order(table: Any, names: Names | None) -> Table:
    """Put a table's columns in the order of ``names``, if it has just those columns.

    Returns:
        The reordered table, with its cells as they were. Any other table is returned as it is.
    """
    if not names or set(column_names(table) or ()) != set(names):
        return table
    if isinstance(table, Mapping):
        return {name: table[name] for name in names}
    if isinstance(table, list | tuple) or _is_array_of_dicts(table):
        rows = [as_mapping(row) for row in table]
        return [{name: row[name] for name in names} for row in rows]
    return table[list(names)]


def unused_name(name: str, taken: Container[Hashable]) -> str:
    """Return a column's name, with underscores at its end if it is taken."""
    while name in taken:
        name += "_"
    return name
