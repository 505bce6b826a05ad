"""The evaluations so far, and which of them are best."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from botorch.utils.multi_objective import is_non_dominated


@dataclass(frozen=True)
class History:
    """Evaluations in the user's units and in the order told."""

    num_objectives: int
    X: np.ndarray  # n x d
    Y: np.ndarray  # n x outputs, NaN where it failed
    inside: np.ndarray  # n, whether within the bounds
    errors: tuple[str | None, ...] = ()

    def __len__(self) -> int:
        return len(self.X)

    @property
    def succeeded(self) -> np.ndarray:
        """The indices of the evaluations that gave values."""
        return np.flatnonzero(~np.isnan(self.Y[:, 0]))

    def extends(self, other: "History") -> bool:
        """Whether it starts with those evaluations."""
        own = self.first(len(other))
        return np.array_equal(own.X, other.X) and np.array_equal(own.Y, other.Y, equal_nan=True)

    def first(self, n: int) -> "History":
        """As it was after ``n`` evaluations, without a copy."""
        parts = self.X[:n], self.Y[:n], self.inside[:n], self.errors[:n]
        return History(self.num_objectives, *parts)

    def take(self, rows: np.ndarray) -> "History":
        """Those evaluations, in that order."""
        errors = tuple(self.errors[i] for i in rows)
        return replace(
            self, X=self.X[rows], Y=self.Y[rows], inside=self.inside[rows], errors=errors
        )

    def violation(self) -> np.ndarray:
        """Each row's broken constraints, summed on their own scales; infinite if it cannot win."""
        constraints = self.Y[self.succeeded, self.num_objectives :]
        total = np.full(len(self), np.inf)
        if len(constraints):
            scale = abs(constraints).mean(0)
            total[self.succeeded] = (constraints.clip(0) / np.where(scale > 0, scale, 1)).sum(1)
        return np.where(self.inside, total, np.inf)

    def pareto(self) -> np.ndarray:
        """The indices of the feasible rows that no other beats, by their first objective."""
        rows = np.flatnonzero(self.violation() == 0)
        objectives = self.Y[rows, : self.num_objectives]
        if len(rows) and self.num_objectives == 1:
            return rows[[objectives.argmin()]]
        rows = rows[is_non_dominated(torch.from_numpy(-objectives)).numpy()]
        return rows[np.argsort(self.Y[rows, 0], kind="stable")]

    def ranking(self) -> np.ndarray:
        """Indices from best to worst: the Pareto set, the other feasible rows, then by violation.

        Among several objectives, the best has the least sum once the front spans the unit cube.
        """
        violation, front = self.violation(), self.pareto()
        objectives = self.Y[:, : self.num_objectives]
        if len(front) > 1:
            span = np.ptp(objectives[front], axis=0)
            objectives = objectives / np.where(span > 0, span, 1)
        order = np.lexsort([objectives.sum(1), ~np.isin(np.arange(len(self)), front), violation])
        return order[np.isfinite(violation[order])]

    def progress(self) -> float:
        """How much the last row improves on the others, in deviations of the outputs."""
        violation = self.violation()
        feasible = np.flatnonzero(violation[:-1] == 0)
        if not np.isfinite(violation[-1]):
            return 0.0
        if not len(feasible):
            return float(max(violation[:-1].min(initial=np.inf) - violation[-1], 0))
        if violation[-1] > 0:
            return 0.0
        objectives = self.Y[:, : self.num_objectives]
        scale = objectives[self.succeeded].std(0)
        gains = (objectives[feasible] - objectives[-1]) / np.where(scale > 0, scale, 1)
        return float(max(gains.max(1).min(), 0))
