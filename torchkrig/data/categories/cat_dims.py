"""Finds which of a model's inputs are categories, and what their options are.

In the model's tensor of inputs, each option is a number: its *code*. That is the option itself if
the column was numbers and came without a list of options, and otherwise its index. A list that the
user gave in ``cat_dims`` is *closed*. One that was read off the data is *open*, and can grow.
"""

import math
import numbers
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchkrig.data.categories.options import OptionCoder, is_missing, key
from torchkrig.data.tables import (
    Names,
    NotNumbers,
    Table,
    as_float64,
    as_mapping,
    column_names,
    position,
)

CatDims: TypeAlias = Iterable[Hashable] | Mapping[Any, Iterable[Any]] | int
"""Positions or names, or a mapping from each to the full list of its options."""

UNSEEN = -1.0
"""The index of any option that is not in an open list."""


class _OpenCoder(OptionCoder):
    """Gives any new option the index ``UNSEEN``. A missing value is NaN, unless it is an option."""

    def __init__(self, options: Iterable[Any]):
        super().__init__(options, unknown=UNSEEN)

    def index(self, value: object, name: str) -> float:
        index = super().index(value, name)
        if index == UNSEEN and is_missing(value):
            return math.nan
        return index


@dataclass(frozen=True)
class Options:
    """The options of one input.

    Attributes:
        values: The options, in the order of their one-hot columns.
        closed: Whether there can be no others.
        by_value: Whether each option is its own code. If not, its index is.
    """

    values: tuple[Any, ...] = ()
    closed: bool = False
    by_value: bool = True

    @property
    def codes(self) -> list[float]:
        """The number that stands for each option."""
        codes = self.values if self.by_value else range(len(self.values))
        return [float(code) for code in codes]

    @cached_property
    def coder(self) -> OptionCoder:
        """The function that turns options into their indices."""
        return OptionCoder(self.values) if self.closed else _OpenCoder(self.values)

    def including(self, cells: Iterable[Any], *, ordered: bool = False) -> "Options":
        """Add the options that a column brings, unless the list is closed.

        Args:
            cells: The values of the column.
            ordered: Whether new options that are not numbers keep their order, and are not sorted.

        Returns:
            The options with the new ones at the end, so that no code changes.
        """
        if self.closed:
            return self
        known_keys = {key(value) for value in self.values}
        by_key = {key(cell): cell for cell in cells}
        new = [_plain(cell) for cell_key, cell in by_key.items() if cell_key not in known_keys]

        present = [cell for cell in new if cell is not None]
        if self.by_value and all(isinstance(cell, numbers.Real) for cell in present):
            finite = {cell for cell in present if math.isfinite(cell)}
            new_numbers = sorted(finite - set(self.values))
            return replace(self, values=(*self.values, *new_numbers))
        if not ordered:
            new.sort(key=repr)
        return replace(self, values=(*self.values, *new), by_value=False)


CategoryInputs: TypeAlias = Mapping[int, Options]
"""The options of each input that is a category, by position, in ascending order."""


def _plain(cell: Any) -> Any:
    """Return a cell as a plain Python value, or as None if it is missing."""
    if is_missing(cell):
        return None
    if isinstance(cell, np.number | np.bool_ | np.str_ | Tensor):
        return cell.tolist()
    return cell


def as_rows(table: Any, d: int) -> Table:
    """Return the flat column of a lone input (``d == 1``) as ``n x 1``, and other tables as is."""
    if d != 1 or isinstance(table, Tensor) or column_names(table) is not None:
        return table
    cells = np.array(table, dtype=object)
    if cells.ndim > 1:
        return table
    return cells.reshape(-1, 1).tolist()


class Cells:
    """Gives the columns of any table of inputs as the user's values, before they are numbers.

    Args:
        table: The table.
        names: The labels of the inputs in order, if that is not the order of the table's columns.

    Attributes:
        names: The label of each input, or None if the table has no labels.
        d: The number of inputs.
        coded: Whether the table has no labels and is all numbers, and so holds codes already.
    """

    def __init__(self, table: Any, names: Names | None = None):
        labels = column_names(table)
        is_array_of_dicts = labels is not None and getattr(table, "dtype", None) == "O"
        self.table: Any = list(table) if is_array_of_dicts else table
        self._present = set(labels or ())
        self.names: list[Hashable] | None = None
        self.coded = False
        if labels is not None:
            self.names = labels if names is None else list(names)
            self.d = len(self.names)
            return

        try:
            array = as_float64(table, "X").detach().cpu().numpy()
            self.coded = True
        except ValueError:
            array = np.array(table, dtype=object)
        self._array = array.reshape(-1, 1) if array.ndim < 2 else array
        self.d = self._array.shape[-1]

    def _column(self, name: Hashable) -> Any:
        """Return a column by label. A missing one is empty here, and ``as_float64`` reports it."""
        return self.table[name] if name in self._present else []

    def values(self, i: int) -> list[Any]:
        """Return the cells of input ``i``, as a flat list."""
        if self.names is None:
            return self._array[..., i].ravel().tolist()
        name = self.names[i]
        if isinstance(self.table, list | tuple):
            rows = [as_mapping(row) for row in self.table]
            return [row[name] for row in rows if name in row]
        column = self._column(name)
        if isinstance(column, Tensor | np.ndarray):
            return column.reshape(-1).tolist()
        if isinstance(column, str) or not np.iterable(column):  # The table is one point.
            return [column]
        return list(column)

    def declared(self, i: int) -> list[Any] | None:
        """Return the categories of input ``i`` if it is a pandas ``category``, or else None."""
        if isinstance(self.table, list | tuple):
            return None
        # A table without labels may be a lone Series.
        column = self.table if self.names is None else self._column(self.names[i])
        categories = getattr(getattr(column, "dtype", None), "categories", None)
        return None if categories is None else list(categories)

    def options(self, i: int, known: Options) -> Options:
        """Return the ``known`` options of input ``i``, followed by those that its column adds."""
        if self.coded and not known.by_value:  # The cells are indices of known options.
            return known
        declared = self.declared(i)
        if declared is not None:  # NaN in such a column is missing, and is not an option.
            return known.including(declared, ordered=True)
        return known.including(self.values(i))


def _read_options(options: Any, dim: Hashable) -> Options:
    """Check the list of options that ``cat_dims`` gives for the input ``dim``."""
    if isinstance(options, Options):
        return options
    values: tuple[Any, ...] = ()
    if np.iterable(options) and not isinstance(options, str | set | frozenset):
        values = tuple(_plain(option) for option in options)
    if not values:
        raise ValueError(f"cat_dims gives {options!r} for {dim!r}. Give a list of its options.")
    if len({key(value) for value in values}) < len(values):
        raise ValueError(f"cat_dims repeats an option of {dim!r}. List each one once.")
    return Options(values, closed=True, by_value=False)


def read_categories(table: Table, cat_dims: Any) -> dict[int, Options]:
    """Find a model's categories: the inputs that ``cat_dims`` names, and pandas ``category`` ones.

    Args:
        table: The user's ``train_X``.
        cat_dims: The user's ``cat_dims``, or None.

    Returns:
        The options of each category, by position, in ascending order.
    """
    may_declare_categories = column_names(table) is not None or hasattr(table, "cat")
    if cat_dims is None and not may_declare_categories:
        return {}
    cells = Cells(table)
    given = _read_cat_dims(cat_dims, cells)
    categories = {}
    for i in range(cells.d):
        if i in given or cells.declared(i) is not None:
            categories[i] = cells.options(i, given.get(i, Options()))
    return categories


def _read_cat_dims(cat_dims: Any, cells: Cells) -> dict[int, Options]:
    """Return the inputs that ``cat_dims`` names, by position, with any options that it lists."""
    if isinstance(cat_dims, Tensor | np.ndarray):
        cat_dims = cat_dims.tolist()
    if cat_dims is None:
        return {}
    if isinstance(cat_dims, str) or not np.iterable(cat_dims):
        cat_dims = [cat_dims]
    given = {}
    for dim in cat_dims:
        i = position(dim, cells.names, cells.d, "cat_dims")
        if i in given:
            raise ValueError(f"cat_dims has the input {dim!r} twice. Give each one once.")
        given[i] = _read_options(cat_dims[dim], dim) if isinstance(cat_dims, Mapping) else Options()
    return given


def read_inputs(table: Table, name: str, names: Names | None, categories: CategoryInputs) -> Tensor:
    """Read a table of a model's inputs.

    Args:
        table: The inputs, in any form.
        name: What errors call the table.
        names: The labels of the inputs, in the order that is wanted.
        categories: The options of the inputs that are categories.

    Returns:
        A float64 tensor, with the code of each option.
    """
    coders = {i: options.coder for i, options in categories.items() if not options.by_value}
    try:
        return as_float64(table, name, names, coders)
    except NotNumbers as error:
        raise ValueError(f"{error} If it is a category, name it in cat_dims.") from None


def require_indices(X: Tensor, name: str, categories: CategoryInputs, *, query: bool) -> None:
    """Refuse numbers that should be the index of an option, and are not.

    Args:
        X: Inputs, ``... x n x d``.
        name: What the error calls them.
        categories: The options of the inputs that are categories.
        query: Whether these are points to predict at, which may have options outside an open list.
    """
    for i, options in categories.items():
        any_number_will_do = options.by_value or (query and not options.closed)
        if any_number_will_do or i >= X.shape[-1]:
            continue
        column = X[..., i].detach()
        last = len(options.values) - 1
        wrong = column != torch.round(column).clamp(0, last)
        if wrong.any():
            first_wrong = column.cpu()[wrong.cpu()][0]
            raise ValueError(
                f"Column {i} of {name} has {first_wrong:g}. A table of numbers "
                f"holds the index of each option, from 0 to {last}."
            )
