"""The points and values of a campaign, as the user writes them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchkrig.data.checks import require_finite
from torchkrig.data.ranges import Bounds
from torchkrig.data.tables import Array, Table, as_float64

Point: TypeAlias = Any
"""A dict, a tensor or a NumPy vector, as the bounds are."""


@dataclass(frozen=True)
class Notation:
    """Points are dicts if there are ``names``, tensors if there is a ``like``, and else arrays."""

    d: int
    names: list[Hashable] | None
    like: Tensor | None

    @classmethod
    def of(cls, bounds: Bounds, d: int) -> "Notation":
        """That of the bounds."""
        if isinstance(bounds, Tensor):
            dtype = bounds.dtype if bounds.is_floating_point() else torch.float64
            return cls(d, None, bounds.new_empty(0, dtype=dtype))
        return cls(d, list(bounds) if isinstance(bounds, Mapping) else None, None)

    def read(self, points: Table, name: str) -> np.ndarray:
        """One point or several, in any form, as ``N x d``."""
        rows = [points] if isinstance(points, Mapping) else points
        if isinstance(rows, list | tuple) and rows and isinstance(rows[0], Mapping):
            if self.names is None:
                raise ValueError(f"{name} names its inputs. Give bounds as a dict too.")
            # A dict may hold whole columns.
            X = torch.cat([as_float64(row, name, self.names).reshape(-1, self.d) for row in rows])
        else:
            X = as_float64(points, name, self.names)
        if X.dim() < 2:
            X = X.reshape(-1, self.d) if self.d == 1 or not X.numel() else X.reshape(1, -1)
        if X.dim() != 2 or X.shape[1] != self.d:
            raise ValueError(f"{name} has shape {tuple(X.shape)}. Give rows of {self.d} inputs.")
        require_finite(X, name)
        return X.detach().cpu().numpy().copy()

    def rounded(self, X: np.ndarray) -> np.ndarray:
        """``X`` in the precision of the bounds."""
        return X if self.like is None else torch.from_numpy(X).to(self.like.dtype).double().numpy()

    def table(self, values: np.ndarray, *, exact: bool = False) -> Array:
        """A copy: a tensor if the bounds are one, in their precision unless ``exact``."""
        if self.like is None:
            return values.copy()
        return torch.tensor(values).to(
            self.like.device, torch.float64 if exact else self.like.dtype
        )

    def point(self, x: np.ndarray) -> Point:
        """One point as the objective takes it."""
        return (
            self.table(x) if self.names is None else dict(zip(self.names, x.tolist(), strict=True))
        )

    def points(self, X: np.ndarray) -> Array | list[Point]:
        """Several points: a table, or a list of dicts."""
        return self.table(X) if self.names is None else [self.point(x) for x in X]


def is_evaluated(initial: object) -> bool:
    """Whether ``initial`` is ``(X, Y)``, and not two points."""
    if not isinstance(initial, list | tuple) or len(initial) != 2:
        return False
    X, Y = initial
    if isinstance(X, Mapping):
        return not isinstance(Y, Mapping)
    rows = isinstance(X, list | tuple) and len(X) > 0 and not np.isscalar(X[0])
    return rows or getattr(X, "ndim", 0) == 2


def read_outputs(Y: Table | None, rows: int, outputs: int, name: str) -> np.ndarray:
    """Values as ``rows x outputs``. None and NaN stand for a failure, of all the outputs."""
    if isinstance(Y, list | tuple) and len(Y) == rows and outputs > 1 and rows > 1:
        Y = [[np.nan] * outputs if _failed(row) else row for row in Y]
    if isinstance(Y, list | tuple) and any(isinstance(value, torch.Tensor) for value in Y):
        Y = [value.tolist() if isinstance(value, torch.Tensor) else value for value in Y]
    if isinstance(Y, str):
        raise ValueError(f"{name} is the text {Y!r}. Give numbers.")
    values = as_float64(np.nan if Y is None else Y, name).detach().cpu().numpy()
    if values.size == rows and not np.isfinite(values).any():
        return np.tile(values.reshape(rows, 1), outputs)
    flat = values.size == rows * outputs and 1 in (rows, outputs) and values.squeeze().ndim <= 1
    if not flat and values.shape != (rows, outputs):
        raise ValueError(
            f"{name} has shape {values.shape}, for {rows} point{'s' * (rows != 1)} with "
            f"num_objectives + num_constraints = {outputs}. Give each point's objectives, then "
            "its constraints."
        )
    return values.reshape(rows, outputs).copy()


def _failed(row: object) -> bool:
    return row is None or (isinstance(row, float) and not np.isfinite(row))
