"""Converts between a campaign's points, as the user writes them, and rows of floats.

A row has a float for each of the ``d`` inputs, and holds an option as its index. From there,
``space/coding.py`` takes it to the form that the search works in.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchkrig.data import tables
from torchkrig.data.categories.options import OptionCoder
from torchkrig.data.checks import require_finite
from torchkrig.data.tables import Array, Table, as_float64

Point: TypeAlias = Any
"""A dict, a tensor or a NumPy vector, as the bounds are."""

_LONG_COLUMN = 1_000  # From this many cells on, it pays to look up only the distinct ones.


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
    """

    d: int
    names: list[Hashable] | None
    like: Tensor | None
    labels: list[Hashable] | None = None
    options: Mapping[int, Sequence[object]] = field(default_factory=dict)
    values: Mapping[int, Callable[[float], object]] = field(default_factory=dict)

    def with_values(
        self,
        options: Mapping[int, Sequence[object]],
        values: Mapping[int, Callable[[float], object]],
    ) -> "Notation":
        """Return a copy with those ``options`` and ``values``. Its labels default to its names."""
        return replace(self, labels=self.labels or self.names, options=options, values=values)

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
            A float64 tensor, with the index of each option.
        """
        labels = self.labels or tables.implied_names(points, self.d)
        first = points[0] if isinstance(points, list | tuple) and points else points
        if labels is None and isinstance(first, Mapping):
            raise ValueError(f"{name} names its inputs. Give bounds as a dict too.")
        coders = {i: _LongColumnCoder(options) for i, options in self.options.items()}
        return as_float64(points, name, labels, coders)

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
        require_finite(X, name, columns=self.names)
        rows = X.detach().cpu().numpy().copy()
        self._require_option_indices(rows, name)
        return rows

    def _require_option_indices(self, rows: np.ndarray, name: str) -> None:
        for i, options in self.options.items():
            wrong = ~np.isin(rows[:, i], np.arange(len(options)))
            if wrong.any():
                raise ValueError(
                    f"{name} has {rows[wrong.argmax(), i]:g} in column {i}. A row of numbers holds "
                    f"the index of an option, below {len(options)}. Give a dict to name the option."
                )

    def user_values(self, x: Sequence[float]) -> list[Any]:
        """Return the user's value for each of the ``d`` floats of a row."""
        row: list[Any] = list(x)
        for i, to_value in self.values.items():
            row[i] = to_value(row[i])
        return row

    def columns(self, X: np.ndarray) -> list[Any]:
        """Return the ``d`` columns of the rows ``X``, ``N x d``, in the user's values."""
        columns: list[Any] = list(X.T)
        for i, to_value in self.values.items():
            columns[i] = [to_value(number) for number in X[:, i].tolist()]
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

    def point(self, x: np.ndarray) -> Point:
        """Return the row ``x``, of length ``d``, as the point that the user's function takes."""
        if self.names is None:
            return self.table(x)
        return dict(zip(self.names, self.user_values(x.tolist()), strict=True))

    def points(self, X: np.ndarray) -> Array | list[Point]:
        """Return the rows ``X``, ``N x d``, as the user's points: a table, or a list of dicts."""
        if self.names is None:
            return self.table(X)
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
