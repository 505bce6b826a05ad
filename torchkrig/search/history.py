"""The evaluations so far, and which of them are best."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from botorch.utils.multi_objective import is_non_dominated

from torchkrig.search.penalties import are_penalties

_HUGE = 1e150  # Its square is still a number.


def signs(directions: list[str], outputs: int) -> np.ndarray:
    """What turns the user's outputs into ones to minimise, and back."""
    objectives = [-1.0 if direction == "maximize" else 1.0 for direction in directions]
    return np.r_[objectives, np.ones(outputs - len(directions))]


@dataclass(frozen=True)
class History:
    """Evaluations in the user's units and in the order told. Every objective is minimised."""

    num_objectives: int
    X: np.ndarray  # n x d
    Y: np.ndarray  # n x outputs, NaN where missing
    inside: np.ndarray  # n, whether it is a point of the space
    errors: tuple[str | None, ...] = ()
    Yvar: np.ndarray | None = None  # as Y, NaN where not known
    asked: np.ndarray | None = None  # as X, before the user rounded them

    def __len__(self) -> int:
        return len(self.X)

    @property
    def succeeded(self) -> np.ndarray:
        """The indices of the evaluations that gave every value."""
        return np.flatnonzero(~np.isnan(self.Y).any(1))

    def taken(self, pending: np.ndarray) -> np.ndarray:
        """The rows that are not to be proposed again."""
        return np.vstack([self.X, pending] + ([] if self.asked is None else [self.asked]))

    def extends(self, other: "History") -> bool:
        """Whether it starts with those evaluations."""
        own = self.first(len(other))
        variances = [np.nan * h.Y if h.Yvar is None else h.Yvar for h in (own, other)]
        pairs = (own.X, other.X), (own.Y, other.Y), variances
        return all(np.array_equal(ours, theirs, equal_nan=True) for ours, theirs in pairs)

    def first(self, n: int) -> "History":
        """As it was after ``n`` evaluations, without a copy."""
        return self._at(slice(n), self.errors[:n])

    def take(self, rows: np.ndarray) -> "History":
        """Those evaluations, in that order."""
        return self._at(rows, tuple(self.errors[i] for i in rows))

    def _at(self, rows: slice | np.ndarray, errors: tuple[str | None, ...]) -> "History":
        Yvar, asked = (None if own is None else own[rows] for own in (self.Yvar, self.asked))
        return History(
            self.num_objectives, self.X[rows], self.Y[rows], self.inside[rows], errors, Yvar, asked
        )

    def without_penalties(self) -> "History":
        """With NaN for the values that stand for "invalid", which would flatten a model."""
        Y = self.Y.clip(-_HUGE, _HUGE)
        for j, y in enumerate(Y.T):
            y[are_penalties(self.X, y, j < self.num_objectives)] = np.nan
        return replace(self, Y=Y)

    def violation(self) -> np.ndarray:
        """Each row's broken constraints, summed on their own scales; infinite if it cannot win."""
        rows, total = self.succeeded, np.full(len(self), np.inf)
        constraints = self.Y[rows, self.num_objectives :].clip(-_HUGE, _HUGE)
        if len(rows):
            scale = abs(constraints).mean(0)
            total[rows] = (constraints.clip(0) / np.where(scale > 0, scale, 1)).sum(1)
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
