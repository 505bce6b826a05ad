"""Which of a model's inputs are categories, and what their options are."""

import math
import numbers
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchkrig.data.categories.options import Categories, is_missing, key
from torchkrig.data.tables import (
    Coders,
    Names,
    NotNumbers,
    Table,
    as_float64,
    column_names,
    position,
)

CatDims: TypeAlias = Iterable[Hashable] | Mapping[Any, Iterable[Any]] | int
"""Positions or names, or a mapping from each to the full list of its options."""

UNSEEN = -1.0
"""The index of any option that is not in the list."""


class _Open(Categories):
    """Takes any option, but a missing value only if that is one."""

    def index(self, value: object, name: str) -> float:
        found = super().index(value, name)
        return math.nan if found == UNSEEN and is_missing(value) else found


@dataclass(frozen=True)
class Options:
    """Those of one input. A table of numbers holds an option's index, unless it is ``by_value``."""

    values: tuple[Any, ...] = ()
    closed: bool = False  # whether there can be no others
    by_value: bool = True

    @property
    def codes(self) -> list[float]:
        """The number that stands for each option."""
        return [float(code) for code in (self.values if self.by_value else range(len(self.values)))]

    @cached_property
    def coder(self) -> Categories:
        """Turns options into their indices."""
        return Categories(self.values) if self.closed else _Open(self.values, UNSEEN)

    def including(self, cells: Iterable[Any], *, ordered: bool = False) -> "Options":
        """With any new ones among the ``cells`` at the end: sorted, unless they are ``ordered``."""
        if self.closed:
            return self
        known = set(map(key, self.values))
        new = [_plain(cell) for own, cell in {key(c): c for c in cells}.items() if own not in known]
        present = [cell for cell in new if cell is not None]
        if self.by_value and all(isinstance(cell, numbers.Real) for cell in present):
            finite = {cell for cell in present if math.isfinite(cell)} - set(self.values)
            return replace(self, values=(*self.values, *sorted(finite)))
        values = *self.values, *(new if ordered else sorted(new, key=repr))
        return replace(self, values=values, by_value=False)


CategoryInputs: TypeAlias = Mapping[int, Options]
"""By position, in ascending order."""


def _plain(cell: Any) -> Any:
    if is_missing(cell):
        return None
    scalar = isinstance(cell, np.number | np.bool_ | np.str_ | Tensor)
    return cell.tolist() if scalar else cell


def coders(categories: CategoryInputs) -> Coders:
    """What ``as_float64`` needs to read those inputs."""
    return {i: options.coder for i, options in categories.items() if not options.by_value}


def as_rows(table: Any, d: int) -> Table:
    """``table``, but for the flat column of a lone input, which becomes ``n x 1``."""
    if d != 1 or isinstance(table, Tensor) or column_names(table) is not None:
        return table
    cells = np.array(table, dtype=object)
    return table if cells.ndim > 1 else cells.reshape(-1, 1).tolist()


class Cells:
    """The columns of any table of inputs, as the user's own values."""

    def __init__(self, table: Any, names: Names | None = None):
        own, self.coded = column_names(table), False  # whether it is nothing but numbers
        of_dicts = own is not None and getattr(table, "dtype", None) == "O"
        self.table: Any = list(table) if of_dicts else table
        self._present = set(own or ())
        self.names = own if own is None or names is None else list(names)
        if self.names is None:
            try:
                self._array, self.coded = as_float64(table, "X").detach().cpu().numpy(), True
            except ValueError:
                self._array = np.array(table, dtype=object)
            self._array = self._array.reshape(-1, 1) if self._array.ndim < 2 else self._array
        self.d = self._array.shape[-1] if self.names is None else len(self.names)

    def _column(self, i: int) -> Any:
        """Nothing if it is missing, which reading the table will report."""
        return self.table[self.names[i]] if self.names and self.names[i] in self._present else []

    def values(self, i: int) -> list[Any]:
        """Those of column ``i``."""
        if self.names is None:
            return self._array[..., i].ravel().tolist()
        name = self.names[i]
        if isinstance(self.table, list | tuple):
            rows = (row._asdict() if isinstance(row, tuple) else row for row in self.table)  # type: ignore[attr-defined]
            return [row[name] for row in rows if name in row]
        column = self._column(i)
        if isinstance(column, Tensor | np.ndarray):
            return column.reshape(-1).tolist()
        return list(column) if np.iterable(column) and not isinstance(column, str) else [column]

    def declared(self, i: int) -> list[Any] | None:
        """The categories of column ``i``, if it is a pandas ``category``."""
        listed = self.names is None or isinstance(self.table, list | tuple)
        column = self.table if listed else self._column(i)
        categories = getattr(getattr(column, "dtype", None), "categories", None)
        return None if categories is None else list(categories)

    def options(self, i: int, known: Options) -> Options:
        """The ``known`` options of column ``i``, and those that it adds."""
        if self.coded and not known.by_value:
            return known
        if (declared := self.declared(i)) is not None:  # Its NaN is missing, and not an option.
            return known.including(declared, ordered=True)
        return known.including(self.values(i))


def _listed(options: Any, dim: Hashable) -> Options:
    if isinstance(options, Options):
        return options
    in_order = np.iterable(options) and not isinstance(options, str | set | frozenset)
    if not (values := tuple(map(_plain, options)) if in_order else ()):
        raise ValueError(f"cat_dims gives {options!r} for {dim!r}. Give a list of its options.")
    if len(set(map(key, values))) < len(values):
        raise ValueError(f"cat_dims repeats an option of {dim!r}. List each one once.")
    return Options(values, closed=True, by_value=False)


def read_categories(table: Table, cat_dims: Any) -> dict[int, Options]:
    """The inputs that ``cat_dims`` names, and any pandas ``category`` columns."""
    if cat_dims is None and column_names(table) is None and not hasattr(table, "cat"):
        return {}
    if isinstance(cat_dims, Tensor | np.ndarray):
        cat_dims = cat_dims.tolist()
    if isinstance(cat_dims, str) or not np.iterable(cat_dims):
        cat_dims = [] if cat_dims is None else [cat_dims]
    cells, found = Cells(table), {}
    for dim in cat_dims:
        if (i := position(dim, cells.names, cells.d, "cat_dims")) in found:
            raise ValueError(f"cat_dims has the input {dim!r} twice. Give each one once.")
        found[i] = _listed(cat_dims[dim], dim) if isinstance(cat_dims, Mapping) else Options()
    found = {i: Options() for i in range(cells.d) if cells.declared(i) is not None} | found
    return {i: cells.options(i, found[i]) for i in sorted(found)}


def read_inputs(table: Table, name: str, names: Names | None, categories: CategoryInputs) -> Tensor:
    """A table of inputs as numbers."""
    try:
        return as_float64(table, name, names, coders(categories))
    except NotNumbers as error:
        raise ValueError(f"{error} If it is a category, name it in cat_dims.") from None


def require_indices(X: Tensor, name: str, categories: CategoryInputs, *, query: bool) -> None:
    """Refuse numbers that are no option's index. A ``query`` may ask for an unseen option."""
    for i, options in categories.items():
        if options.by_value or (query and not options.closed) or i >= X.shape[-1]:
            continue
        column, last = X[..., i].detach(), len(options.values) - 1
        if (bad := column != torch.round(column).clamp(0, last)).any():
            raise ValueError(
                f"Column {i} of {name} has {column.cpu()[bad.cpu()][0]:g}. A table of numbers "
                f"holds the index of each option, from 0 to {last}."
            )
