"""The points of a campaign, as the user writes them."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchkrig.data import tables
from torchkrig.data.categories.options import Categories
from torchkrig.data.checks import require_finite
from torchkrig.data.tables import Array, Table, as_float64

Point: TypeAlias = Any
"""A dict, a tensor or a NumPy vector, as the bounds are."""


@dataclass(frozen=True)
class Notation:
    """Points are dicts if there are ``names``, tensors if there is a ``like``, and else arrays.

    What comes in is matched to the ``labels``, which a DataFrame of bounds has too. ``options``
    and ``values`` are for the inputs whose own values are not floats, by position.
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
        """For inputs of those kinds."""
        return replace(self, labels=self.labels or self.names, options=options, values=values)

    def stored(self) -> dict[str, object]:
        """As plain data, without what follows from the kinds."""
        return {"names": self.names, "like": self.like, "labels": self.labels}

    @property
    def precision(self) -> float:
        """The relative rounding error of the numbers that the user gets."""
        return torch.finfo(torch.float64 if self.like is None else self.like.dtype).eps

    def tensor(self, points: Table, name: str) -> Tensor:
        """Points in any form as float64, with the index of each option."""
        labels = self.labels or tables.implied_names(points, self.d)
        first = points[0] if isinstance(points, list | tuple) and points else points
        if labels is None and isinstance(first, Mapping):
            raise ValueError(f"{name} names its inputs. Give bounds as a dict too.")
        coders = {i: _Coder(options) for i, options in self.options.items()}
        return as_float64(points, name, labels, coders)

    def read(self, points: Table, name: str) -> np.ndarray:
        """One point or several, in any form, as ``N x d``."""
        X = self.tensor(points, name)
        if X.dim() < 2:
            X = X.reshape(-1, self.d) if self.d == 1 or not X.numel() else X.reshape(1, -1)
        if X.dim() == 3 and tables.column_names(points):  # Each dict holds whole columns.
            X = X.flatten(0, 1)
        if X.dim() != 2 or X.shape[1] != self.d:
            raise ValueError(f"{name} has shape {tuple(X.shape)}. Give rows of {self.d} inputs.")
        require_finite(X, name, columns=self.names)
        rows = X.detach().cpu().numpy().copy()
        for i, options in self.options.items():
            if (wrong := ~np.isin(rows[:, i], np.arange(len(options)))).any():
                raise ValueError(
                    f"{name} has {rows[wrong.argmax(), i]:g} in column {i}. A row of numbers holds "
                    f"the index of an option, below {len(options)}. Give a dict to name the option."
                )
        return rows

    def own_values(self, x: Sequence[float]) -> list[Any]:
        """A row in the user's own values."""
        row: list[Any] = list(x)
        for i, value in self.values.items():
            row[i] = value(row[i])
        return row

    def columns(self, X: np.ndarray) -> list[Any]:
        """Each column of rows in the user's own values."""
        own = {i: list(map(value, X[:, i].tolist())) for i, value in self.values.items()}
        return [own.get(i, column) for i, column in enumerate(X.T)]

    def rounded(self, X: np.ndarray) -> np.ndarray:
        """``X`` in the precision of the bounds."""
        return X if self.like is None else torch.from_numpy(X).to(self.like.dtype).double().numpy()

    def table(self, values: np.ndarray, *, exact: bool = False) -> Array:
        """A copy: a tensor if the bounds are one, in their precision unless ``exact``."""
        if self.like is None:
            return values.copy()
        dtype = torch.float64 if exact else self.like.dtype
        return torch.tensor(values).to(self.like.device, dtype)

    def point(self, x: np.ndarray) -> Point:
        """One point as the objective takes it."""
        if self.names is None:
            return self.table(x)
        return dict(zip(self.names, self.own_values(x.tolist()), strict=True))

    def points(self, X: np.ndarray) -> Array | list[Point]:
        """Several points: a table, or a list of dicts."""
        return self.table(X) if self.names is None else [self.point(x) for x in X]


class _Coder(Categories):
    """Looks up each distinct value of a long column once."""

    def __call__(self, values: Any, name: str) -> np.ndarray:
        if getattr(values, "ndim", 0) != 1 or len(values) < 1_000:
            return super().__call__(values, name)
        listed = values.tolist()
        try:
            found = {value: self.index(value, name) for value in dict.fromkeys(listed)}
        except TypeError:  # Lists cannot be keys.
            return super().__call__(listed, name)
        return np.fromiter(map(found.__getitem__, listed), float, len(listed))


def is_evaluated(initial: object) -> bool:
    """Whether ``initial`` is ``(X, Y)``, and not two points."""
    if not isinstance(initial, list | tuple) or len(initial) != 2:
        return False
    X, Y = initial
    if labels := tables.row_labels(X):
        return not set(labels) & set(tables.row_labels(Y) or ())
    if isinstance(X, list | tuple):  # A point's own values may be lists, but not its first alone.
        return len(X) > 0 and not any(np.isscalar(row) or row is None for row in X)
    return getattr(X, "ndim", 0) == 2
