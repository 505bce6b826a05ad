"""The box to search, and the user's way of writing points in it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkrig.models import checks


class Space:
    """Converts between the user's points, float64 rows, and the unit cube of the free inputs."""

    def __init__(self, bounds: Any):
        self.low, self.high = checks.read_bounds(bounds).cpu().numpy()
        self.names = list(bounds) if isinstance(bounds, Mapping) else None
        self.free = self.high > self.low
        if not self.free.any():
            raise ValueError("Every input has low == high in bounds. Give at least one a range.")
        self._like: Tensor | None = None
        if isinstance(bounds, Tensor):
            self._like = bounds.new_empty(
                0, dtype=None if bounds.is_floating_point() else torch.float64
            )

    @property
    def device(self) -> torch.device:
        """Where the bounds live."""
        return torch.device("cpu") if self._like is None else self._like.device

    def to_unit(self, X: np.ndarray) -> np.ndarray:
        """``N x d`` to ``N x free``."""
        return (X - self.low)[:, self.free] / (self.high - self.low)[self.free]

    def from_unit(self, U: np.ndarray) -> np.ndarray:
        """``N x free`` to ``N x d``, rounded as the user will see it."""
        X = np.tile(self.low, (len(U), 1))
        X[:, self.free] += U * (self.high - self.low)[self.free]
        return self.rounded(X.clip(self.low, self.high))

    def rounded(self, X: np.ndarray) -> np.ndarray:
        """``X`` in the precision of the bounds."""
        return (
            X if self._like is None else torch.from_numpy(X).to(self._like.dtype).double().numpy()
        )

    def contains(self, X: np.ndarray) -> np.ndarray:
        """Which rows are inside the bounds, but for rounding."""
        slack = 1e-7 * np.where(self.free, self.high - self.low, abs(self.low))
        return ((self.low - slack <= X) & (self.high + slack >= X)).all(-1)

    def read(self, points: Any, name: str) -> np.ndarray:
        """One point or several, in any form, as ``N x d``."""
        d = len(self.low)
        rows = [points] if isinstance(points, Mapping) else points
        if isinstance(rows, list | tuple) and rows and isinstance(rows[0], Mapping):
            if self.names is None:
                raise ValueError(f"{name} names its inputs. Give bounds as a dict too.")
            if missing := [key for key in self.names if any(key not in row for row in rows)]:
                raise ValueError(f"{name} lacks {missing}. Give every input of bounds.")
            table = checks.as_float64([[row[key] for key in self.names] for row in rows], name)
            X = table.transpose(1, -1).reshape(-1, d)  # A dict may hold whole columns.
        else:
            X = checks.as_float64(points, name, self.names).detach().cpu()
        if X.dim() < 2:
            X = X.reshape(-1, d) if d == 1 or not X.numel() else X.reshape(1, -1)
        if X.dim() != 2 or X.shape[1] != d:
            raise ValueError(f"{name} has shape {tuple(X.shape)}. Give rows of {d} inputs.")
        checks.require_finite(X, name)
        return X.numpy().copy()

    def table(self, values: np.ndarray, *, exact: bool = False) -> Any:
        """A copy: a tensor if the bounds are one, in their precision unless ``exact``."""
        if self._like is None:
            return values.copy()
        return torch.tensor(values).to(
            self._like.device, torch.float64 if exact else self._like.dtype
        )

    def point(self, x: np.ndarray) -> Any:
        """One point as the objective takes it."""
        return (
            self.table(x) if self.names is None else dict(zip(self.names, x.tolist(), strict=True))
        )

    def points(self, X: np.ndarray) -> Any:
        """Several points: a table, or a list of dicts."""
        return self.table(X) if self.names is None else [self.point(x) for x in X]
