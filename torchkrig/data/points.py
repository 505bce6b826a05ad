"""Converts between a campaign's points, as the user writes them, and rows of floats.

A row has a float for each of the ``d`` inputs, and holds an option as its index. From there,
``space/coding.py`` takes it to the form that the search works in. An inactive input has its
placeholder in a row, and is absent or NaN in all that the user sees.
"""

import math
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.transfer import upload_like
from torchkrig.data import tables
from torchkrig.data.categories.conditions import Conditions
from torchkrig.data.categories.options import OptionCoder, is_missing, key
from torchkrig.data.checks import require_finite
from torchkrig.data.tables import Array, Table, as_float64

Point: TypeAlias = Any
"""A dict, a tensor or a NumPy vector, as the bounds are."""

_LONG_COLUMN = 1_000  # From this many cells on, it pays to look up only the distinct ones.
_ABSENT = object()  # the cell of a Choice that a point does not have; None may be an option


@dataclass(frozen=True)
class Notation:
    """How the user writes a point: as a dict, a tensor or a NumPy array.

    Attributes:
        d: The number of inputs.
        names: The keys, if points are dicts.
        like: An empty tensor with the points' device and precision, if points are tensors.
        labels: What the labels of incoming points are matched to. A DataFrame of bounds has
            labels, although its points are arrays.
        options: The options of each ``Choice``, by position.
        values: For each input whose values are not plain floats, by position, the function from
            its float to its value.
        conditions: Which inputs exist only for some values of others.
    """

    d: int
    names: list[Hashable] | None
    like: Tensor | None
    labels: list[Hashable] | None = None
    options: Mapping[int, Sequence[object]] = field(default_factory=dict)
    values: Mapping[int, Callable[[float], object]] = field(default_factory=dict)
    conditions: Conditions = field(default_factory=Conditions)

    def with_values(
        self,
        options: Mapping[int, Sequence[object]],
        values: Mapping[int, Callable[[float], object]],
        conditions: Conditions,
    ) -> "Notation":
        """Return a copy with those three fields. Its labels default to its names."""
        labels = self.labels or self.names
        return replace(self, labels=labels, options=options, values=values, conditions=conditions)

    def label(self, i: int) -> Hashable:
        """Return what the user calls input ``i``: its name, or else its position."""
        return int(i) if self.labels is None else self.labels[i]

    def stored(self) -> dict[str, object]:
        """Return the fields that a pickle needs. The others follow from the space's inputs."""
        return {"names": self.names, "like": self.like, "labels": self.labels}

    @property
    def device(self) -> torch.device:
        """Where the user's points are."""
        return torch.device("cpu") if self.like is None else self.like.device

    @property
    def precision(self) -> float:
        """The relative rounding error of the numbers that the user gets."""
        dtype = torch.float64 if self.like is None else self.like.dtype
        return torch.finfo(dtype).eps

    def tensor(self, points: Table, name: str) -> Tensor:
        """Read points, keeping their shape and any gradient, and without checking their values.

        Args:
            points: Points in any form.
            name: What errors call them.

        Returns:
            A float64 tensor, with the index of each option, and NaN for what a point lacks.
        """
        labels = self.labels or tables.implied_names(points, self.d)
        first = points[0] if isinstance(points, list | tuple) and points else points
        if labels is None and isinstance(first, Mapping):
            raise ValueError(f"{name} names its inputs. Give bounds as a dict too.")
        if self.conditions and labels is not None:
            points = self._with_every_label(points, labels)
        return as_float64(points, name, labels, self.coders())

    def coders(self) -> dict[int, OptionCoder]:
        """Return what finds the indices of each ``Choice``'s options, by position."""
        coders: dict[int, OptionCoder] = {}
        for i, options in self.options.items():
            is_conditional = i in self.conditions.placeholders
            coders[i] = _ConditionalCoder(options) if is_conditional else _LongColumnCoder(options)
        return coders

    def _with_every_label(self, points: Any, labels: Sequence[Hashable]) -> Any:
        """Give labelled points an empty cell for each conditional input that they leave out."""
        holds_dicts = getattr(points, "dtype", None) == "O" and tables.column_names(points)
        if holds_dicts or (tables.is_plain_sequence(points) and tables.column_names(points)):
            return [self._with_every_label(point, labels) for point in points]
        present = tables.any_labels(points)
        texts = set(map(str, present))
        empty_cells = {
            labels[i]: _ABSENT if i in self.options else np.nan
            for i in self.conditions.placeholders
            if str(labels[i]) not in texts
        }
        if not present or not empty_cells:
            return points
        table = tables.as_mapping(points)
        return {label: table[label] for label in present} | empty_cells

    def read(self, points: Table, name: str) -> np.ndarray:
        """Read and check points.

        Args:
            points: One point or several, in any form.
            name: What errors call them.

        Returns:
            A new array of finite rows, ``N x d``.
        """
        X = self.tensor(points, name)
        if X.dim() < 2:
            is_one_point = self.d > 1 and X.numel() > 0
            X = X.reshape(1, -1) if is_one_point else X.reshape(-1, self.d)
        if X.dim() == 3 and tables.column_names(points):  # a list of dicts of whole columns
            X = X.flatten(end_dim=1)
        if X.dim() != 2 or X.shape[1] != self.d:
            raise ValueError(f"{name} has shape {tuple(X.shape)}. Give rows of {self.d} inputs.")
        return self.checked(X.detach().cpu().numpy().copy(), name)

    def checked(self, given: np.ndarray, name: str) -> np.ndarray:
        """Check the numbers of points, and give their inactive inputs the placeholders.

        Args:
            given: The numbers, ``N x d``, with NaN for what a point lacks.
            name: What errors call the points.

        Returns:
            Finite rows, ``N x d``.
        """
        rows = self.conditions.canonical(given)
        self._require_active_values(rows, name)
        require_finite(torch.from_numpy(rows), name, columns=self.names)
        self._require_option_indices(rows, name)
        self._warn_of_inactive_values(given, rows, name)
        return rows

    def _warn_of_inactive_values(self, given: np.ndarray, rows: np.ndarray, name: str) -> None:
        is_dropped = (rows != given) & ~np.isnan(given)
        for i in self.conditions.placeholders:
            # An empty cell was read as the option None, if there is one.
            empty = [n for n, option in enumerate(self.options.get(i, ())) if is_missing(option)]
            is_dropped[:, i] &= ~np.isin(given[:, i], empty)
        if is_dropped.any():
            row, i = np.argwhere(is_dropped)[0]
            warnings.warn(
                f"Row {row} of {name} has a value for {self.label(i)!r}, which is inactive there. "
                "Such values are dropped. Leave them out, or correct the input's when.",
                stacklevel=6,
            )

    def with_placeholders(self, X: Tensor, name: str) -> Tensor:
        """Give the inactive inputs of points their placeholders, and keep any gradient.

        Args:
            X: The points, ``... x d``, with anything in their inactive inputs.
            name: What errors call them.

        Returns:
            The points as a model takes them, ``... x d``.
        """
        if not self.conditions:
            return X
        if X.shape[-1] != self.d:
            raise ValueError(f"{name} has shape {tuple(X.shape)}. Give rows of {self.d} inputs.")
        given = X.detach().cpu().numpy()
        rows = self.conditions.canonical(given)
        self._require_active_values(rows.reshape(-1, self.d), name)
        is_active = upload_like(self.conditions.active(given).astype(float), X) > 0
        return torch.where(is_active, X, upload_like(rows, X))

    def _require_active_values(self, rows: np.ndarray, name: str) -> None:
        for i in self.conditions.placeholders:
            lacking = np.isnan(rows[:, i])
            if lacking.any():
                raise ValueError(
                    f"Row {lacking.argmax()} of {name} has no value for {self.label(i)!r}, which "
                    "is active there. Give one, or correct the inputs that it depends on."
                )

    def _require_option_indices(self, rows: np.ndarray, name: str) -> None:
        for i, options in self.options.items():
            wrong = ~np.isin(rows[:, i], np.arange(len(options)))
            if wrong.any():
                raise ValueError(
                    f"{name} has {rows[wrong.argmax(), i]:g} in column {i}. A row of numbers holds "
                    f"the index of an option, below {len(options)}. Give a dict to name the option."
                )

    def user_values(self, x: Sequence[float]) -> list[Any]:
        """Return the user's value for each of the ``d`` floats of a row; None if inactive."""
        row: list[Any] = list(x)
        for i, to_value in self.values.items():
            row[i] = to_value(row[i])
        for i in self._inactive(x):
            row[i] = None
        return row

    def _inactive(self, x: Sequence[float] | np.ndarray) -> list[int]:
        """Return the positions of the inactive inputs of one row."""
        if not self.conditions:
            return []
        return np.flatnonzero(~self.conditions.active(np.asarray(x))).tolist()

    def columns(self, X: np.ndarray) -> list[Any]:
        """Return the ``d`` columns of the rows ``X``, ``N x d``, in the user's values or NaN."""
        X = self.conditions.filled(X, np.nan)
        columns: list[Any] = list(X.T)
        for i, to_value in self.values.items():
            numbers = X[:, i].tolist()
            columns[i] = [np.nan if math.isnan(number) else to_value(number) for number in numbers]
        return columns

    def rounded(self, X: np.ndarray) -> np.ndarray:
        """Return ``X`` in float64, but rounded to the precision of the user's points."""
        if self.like is None:
            return X
        return torch.from_numpy(X).to(self.like.dtype).double().numpy()

    def table(self, values: np.ndarray, *, exact: bool = False) -> Array:
        """Copy numbers into the user's kind of container.

        Args:
            values: An array of any shape.
            exact: Whether to keep float64, even if the user's points are less precise.

        Returns:
            A tensor if the user's points are tensors, and otherwise an array.
        """
        if self.like is None:
            return values.copy()
        dtype = torch.float64 if exact else self.like.dtype
        return torch.tensor(values).to(self.like.device, dtype)

    def input_table(self, X: np.ndarray) -> Array:
        """Copy rows, ``... x d``, into the user's kind of container, with NaN where inactive."""
        return self.table(self.conditions.filled(X, np.nan))

    def point(self, x: np.ndarray) -> Point:
        """Return the row ``x``, of length ``d``, as the point that the user's function takes."""
        if self.names is None:
            return self.input_table(x)
        numbers = x.tolist()
        point = {}
        inactive = self._inactive(x)
        for i, name in enumerate(self.names):
            if i not in inactive:
                point[name] = self.values[i](numbers[i]) if i in self.values else numbers[i]
        return point

    def points(self, X: np.ndarray) -> Array | list[Point]:
        """Return the rows ``X``, ``N x d``, as the user's points: a table, or a list of dicts."""
        if self.names is None:
            return self.input_table(X)
        return [self.point(x) for x in X]


class _LongColumnCoder(OptionCoder):
    """Finds the indices of options, and looks up each distinct value of a long column only once."""

    def __call__(self, values: Any, name: str) -> np.ndarray:
        if getattr(values, "ndim", 0) != 1 or len(values) < _LONG_COLUMN:
            return super().__call__(values, name)
        cells = values.tolist()
        try:
            indices = {cell: self.index(cell, name) for cell in dict.fromkeys(cells)}
        except TypeError:  # Lists cannot be keys.
            return super().__call__(cells, name)
        return np.fromiter(map(indices.__getitem__, cells), dtype=float, count=len(cells))


class _ConditionalCoder(_LongColumnCoder):
    """Finds the indices of the options of a ``Choice`` that may be inactive, and so empty."""

    def index(self, value: object, name: str) -> float:
        """Return the index of one value, or NaN for an empty cell that is no option."""
        is_empty = value is _ABSENT or is_missing(value) or (isinstance(value, str) and not value)
        if is_empty and key(value) not in map(key, self.options):
            return np.nan
        return super().index(value, name)


def is_evaluated(initial: object) -> bool:
    """Tell whether a campaign's argument ``initial`` is a pair ``(X, Y)``, and not just points."""
    if not isinstance(initial, list | tuple) or len(initial) != 2:
        return False
    first, second = initial
    labels = tables.row_labels(first)
    if labels:  # Two points would share their labels.
        return set(labels).isdisjoint(tables.row_labels(second) or ())
    if isinstance(first, list | tuple):
        # Some values of a point may be lists, but only a table has nothing else.
        has_scalar = any(np.isscalar(entry) or entry is None for entry in first)
        return len(first) > 0 and not has_scalar
    return getattr(first, "ndim", 0) == 2
