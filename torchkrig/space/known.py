"""The user's ``known_constraints``, which cost nothing to check, as functions of rows."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from torchkrig.data.outputs import read_limit
from torchkrig.data.points import Notation, Point

Constraint: TypeAlias = Callable[[Point], Any] | LinearConstraint | NonlinearConstraint

# Both tolerances are relative to the largest value that the terms of a linear constraint can have.
_INEQUALITY_TOLERANCE = 4 * np.finfo(float).eps
_EQUALITY_TOLERANCE = 1e-12
_HUGE = 1e300  # stands in for infinity, so that sums and differences stay numbers


class _Linear(NamedTuple):
    """The constraints ``low <= A x <= high``, of shapes ``k``, ``k x d`` and ``k``."""

    low: np.ndarray
    A: np.ndarray
    high: np.ndarray


class KnownConstraints:
    """Inequalities that hold at ``<= 0``, and the linear equalities ``A x = b``.

    A function gets the user's point. In SciPy's constraints an inactive input counts as 0.

    Args:
        given: One of the user's constraints, or a list of them.
        notation: How the user writes a point.
        sizes: The largest magnitude of each input, ``d``. Linear constraints are scaled by it.

    Attributes:
        A: The scaled coefficients of the equalities, ``equalities x d``.
        b: Their right-hand sides, ``equalities``.
    """

    def __init__(
        self,
        given: Constraint | Iterable[Constraint],
        notation: Notation,
        sizes: np.ndarray,
    ):
        self._conditions = notation.conditions
        d = len(sizes)
        constraints = given if isinstance(given, list | tuple) else [given]
        self._functions: list[Callable[[np.ndarray], np.ndarray]] = []
        linear = [_Linear(np.empty(0), np.empty((0, d)), np.empty(0))]
        for position, constraint in enumerate(constraints):
            name = f"known_constraints[{position}]"
            if isinstance(constraint, LinearConstraint):
                linear.append(_read_linear(constraint, d, name))
            else:
                self._functions.append(_read_nonlinear(constraint, notation, name))

        low = np.concatenate([part.low for part in linear])
        A = np.vstack([part.A for part in linear])
        high = np.concatenate([part.high for part in linear])
        scales = (abs(A) @ sizes).clip(min=np.finfo(float).tiny)
        scaled = _Linear(low / scales, A / scales[:, None], high / scales)

        equal = low == high
        self.A = scaled.A[equal]
        self.b = scaled.low[equal]
        self._equality_tolerance = max(_EQUALITY_TOLERANCE, 2 * notation.precision)

        # Each finite limit of the others is a half-space, normal . x <= limit.
        normals = np.vstack([scaled.A[~equal], -scaled.A[~equal]])
        limits = np.concatenate([scaled.high[~equal], -scaled.low[~equal]])
        finite = np.isfinite(limits)
        self._normals = normals[finite]
        self._limits = limits[finite] + _INEQUALITY_TOLERANCE

    @property
    def has_equalities(self) -> bool:
        """Whether there is any linear equality."""
        return len(self.A) > 0

    def inequalities(self, X: np.ndarray) -> np.ndarray:
        """Return the inequalities' values, ``n x k``, at ``n x d`` rows. NaN counts as broken."""
        parts = [self._conditions.filled(X, 0) @ self._normals.T - self._limits]
        if len(X):
            for function in self._functions:
                values = np.array([function(x) for x in X])
                parts.append(np.nan_to_num(values, nan=_HUGE))
        return np.hstack(parts).clip(-_HUGE, _HUGE)

    def equalities(self, X: np.ndarray) -> np.ndarray:
        """Return ``A x - b``, ``n x equalities``, at ``n x d`` rows."""
        return self._conditions.filled(X, 0) @ self.A.T - self.b

    def residuals(self, X: np.ndarray) -> np.ndarray:
        """Return by how much each row misses each equality beyond rounding, ``n x equalities``."""
        errors = abs(self.equalities(X))
        return (errors - self._equality_tolerance).clip(min=0)

    def violations(self, X: np.ndarray) -> np.ndarray:
        """Return by how much each row breaks each constraint, ``n x (k + equalities)``."""
        return np.hstack([self.inequalities(X).clip(min=0), self.residuals(X)])

    def hold(self, X: np.ndarray) -> np.ndarray:
        """Return a mask, ``n``, of the rows that meet all the constraints."""
        return self.violations(X).sum(axis=1) == 0

    def project(self, X: np.ndarray, freedom: np.ndarray) -> np.ndarray:
        """Find the nearest rows that meet the equalities, by weighted least squares.

        Args:
            X: Rows, ``n x d``.
            freedom: The unit in which each entry's move is measured, ``n x d``. Zero holds it.

        Returns:
            ``x + W A^T (A W A^T)^+ (b - A x)`` with ``W = diag(freedom^2)``, ``n x d``.
        """
        freedom = freedom * self._conditions.active(X)
        weighted = self.A * freedom[:, None, :] ** 2
        inverse_gram = np.linalg.pinv(weighted @ self.A.T, hermitian=True)
        errors = -self.equalities(X)[:, None, :]
        corrections = errors @ inverse_gram @ weighted
        return X + corrections[:, 0]


def _read_linear(constraint: LinearConstraint, d: int, name: str) -> _Linear:
    """Check SciPy's constraint, and give it a dense matrix and two limits for each of its rows."""
    A = constraint.A
    if hasattr(A, "toarray"):
        A = A.toarray()
    A = np.array(A, dtype=float, ndmin=2)  # This makes a plain array of an np.matrix.
    if A.shape[1] != d or not np.isfinite(A).all():
        raise ValueError(f"{name} has {A.shape[1]} columns. Give a number for each of {d} inputs.")
    low = np.broadcast_to(np.ravel(constraint.lb), len(A))
    high = np.broadcast_to(np.ravel(constraint.ub), len(A))
    return _Linear(low, A, high)


def _read_nonlinear(
    constraint: object, notation: Notation, name: str
) -> Callable[[np.ndarray], np.ndarray]:
    """Turn a constraint that is not linear into a function of a row, which holds at ``<= 0``."""
    if isinstance(constraint, NonlinearConstraint):
        if np.any(np.equal(constraint.lb, constraint.ub)):
            raise ValueError(
                f"{name} is a nonlinear equality, which no sampled point would meet. Solve "
                "it for one input inside fun, or give it a range with lb < ub."
            )
        return partial(_excess_over_limits, constraint, notation, name)
    if callable(constraint):
        return partial(_value_at_point, constraint, notation, name)
    raise ValueError(
        f"{name} is {constraint!r}. Give a function of a point that holds at <= 0, or SciPy's "
        "LinearConstraint or NonlinearConstraint."
    )


def _excess_over_limits(
    constraint: NonlinearConstraint, notation: Notation, name: str, x: np.ndarray
) -> np.ndarray:
    """Return how far the constraint's values at the row ``x`` lie beyond each finite limit."""
    numbers = notation.conditions.filled(x.copy(), 0)
    values = read_limit(constraint.fun(numbers), name)
    low = np.broadcast_to(constraint.lb, values.shape)
    high = np.broadcast_to(constraint.ub, values.shape)
    has_low = np.isfinite(low)
    has_high = np.isfinite(high)
    return np.concatenate([low[has_low] - values[has_low], values[has_high] - high[has_high]])


def _value_at_point(
    function: Callable[[Point], Any], notation: Notation, name: str, x: np.ndarray
) -> np.ndarray:
    """Call the user's ``function`` on the row ``x``, in the user's form of a point."""
    point = notation.point(x)
    try:
        return read_limit(function(point), name)
    except KeyError as error:
        if notation.conditions:
            error.add_note(f"{name} got {point}. An inactive input is absent: read it with get.")
        raise
