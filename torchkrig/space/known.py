"""Constraints that cost nothing to check, as functions of rows."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from torchkrig.data.outputs import read_limit
from torchkrig.data.points import Point

Constraint: TypeAlias = Callable[[Point], Any] | LinearConstraint | NonlinearConstraint


class KnownConstraints:
    """Inequalities that hold at ``<= 0``, and the linear equalities ``Ax = b``.

    ``sizes`` has each input's largest magnitude, and ``precision`` that of its numbers.
    """

    def __init__(
        self,
        given: Constraint | Iterable[Constraint],
        point: Callable[[np.ndarray], Point],
        sizes: np.ndarray,
        precision: float,
    ):
        self._functions: list[Callable[[np.ndarray], np.ndarray]] = []
        rows = [np.empty((0, len(sizes) + 2))]
        for i, own in enumerate(given if isinstance(given, list | tuple) else [given]):
            name = f"known_constraints[{i}]"
            if isinstance(own, LinearConstraint):
                rows.append(_linear(own, len(sizes), name))
            elif isinstance(own, NonlinearConstraint):
                if np.any(np.equal(own.lb, own.ub)):
                    raise ValueError(
                        f"{name} is a nonlinear equality, which no sampled point would meet. Solve "
                        "it for one input inside fun, or give it a range with lb < ub."
                    )
                self._functions.append(partial(_between, own, name))
            elif callable(own):
                self._functions.append(partial(_at_point, own, point, name))
            else:
                raise ValueError(
                    f"{name} is {own!r}. Give a function of a point that holds at <= 0, or SciPy's "
                    "LinearConstraint or NonlinearConstraint."
                )
        A, (low, high) = np.vstack(rows)[:, :-2], np.vstack(rows)[:, -2:].T
        equal, scale = low == high, (abs(A) @ sizes).clip(np.finfo(float).tiny)
        self.A, self.b = A[equal] / scale[equal, None], low[equal] / scale[equal]
        sides = np.r_[np.c_[A, high][~equal], -np.c_[A, low][~equal]]
        sides = (sides / np.tile(scale[~equal], 2)[:, None])[np.isfinite(sides[:, -1])]
        self._sides, self._limits = sides[:, :-1], sides[:, -1] + 4 * np.finfo(float).eps
        self._slack = max(1e-12, 2 * precision)

    def inequalities(self, X: np.ndarray) -> np.ndarray:
        """Their values, ``n x k``. One that gives no number counts as broken."""
        parts = [X @ self._sides.T - self._limits]
        for function in self._functions if len(X) else ():
            parts.append(np.nan_to_num(np.array([function(x) for x in X]), nan=1e300))
        return np.hstack(parts).clip(-1e300, 1e300)

    def breaches(self, X: np.ndarray) -> np.ndarray:
        """By how much each row breaks each constraint of either kind, ``n x (k + equalities)``."""
        return np.hstack([self.inequalities(X).clip(0), self.residuals(X)])

    def residuals(self, X: np.ndarray) -> np.ndarray:
        """By how much each row misses each equality, beyond rounding."""
        return (abs(X @ self.A.T - self.b) - self._slack).clip(0)

    def hold(self, X: np.ndarray) -> np.ndarray:
        """Which rows meet them all."""
        return self.breaches(X).sum(1) == 0

    def project(self, X: np.ndarray, freedom: np.ndarray) -> np.ndarray:
        """The nearest rows that meet the equalities, moving each entry by its ``freedom``."""
        weighted = self.A * freedom[:, None, :] ** 2
        multipliers = np.linalg.pinv(weighted @ self.A.T, hermitian=True)
        residuals = (self.b - X @ self.A.T)[:, None, :]
        return X + (residuals @ multipliers @ weighted)[:, 0]


def _linear(own: LinearConstraint, d: int, name: str) -> np.ndarray:
    """Rows of coefficients, each followed by its lower and upper limit."""
    A = np.atleast_2d(own.A.toarray() if hasattr(own.A, "toarray") else own.A).astype(float)
    if A.shape[1] != d or not np.isfinite(A).all():
        raise ValueError(f"{name} has {A.shape[1]} columns. Give a number for each of {d} inputs.")
    return np.c_[A, np.broadcast_to(own.lb, len(A)), np.broadcast_to(own.ub, len(A))]


def _between(own: NonlinearConstraint, name: str, x: np.ndarray) -> np.ndarray:
    values = read_limit(own.fun(x.copy()), name)
    low, high = (np.broadcast_to(end, values.shape) for end in (own.lb, own.ub))
    lower, upper = np.isfinite(low), np.isfinite(high)
    return np.r_[low[lower] - values[lower], values[upper] - high[upper]]


def _at_point(
    function: Callable[[Point], Any], point: Callable[[np.ndarray], Point], name: str, x: np.ndarray
) -> np.ndarray:
    return read_limit(function(point(x)), name)
