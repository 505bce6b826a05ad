"""The evaluations of each run so far: all that a search learns from."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from torchkrig.search.arrays import take_rows
from torchkrig.search.loss import Loss

HUGE = 1e150
"""Values are clipped to this size, whose square is still a number."""


def signs(directions: list[str], outputs: int) -> np.ndarray:
    """The factor of each output that turns the user's values into ones to minimise, and back."""
    factors = np.ones(outputs)
    for j, direction in enumerate(directions):
        if direction == "maximize":
            factors[j] = -1
    return factors


@dataclass(frozen=True)
class History:
    """Evaluations in the user's units and in the order told. Every objective is minimised."""

    X: np.ndarray  # runs x n x d
    Y: np.ndarray  # runs x n x outputs, NaN where missing
    inside: np.ndarray  # runs x n, whether the row is a point of the space
    Yvar: np.ndarray | None = None  # as Y, NaN where not known
    asked: np.ndarray | None = None  # as X, before the user rounded them
    vectors: np.ndarray | None = None  # runs x n x k: what a loss is of, and then the constraints
    gradients: np.ndarray | None = None  # 1 x n x k x d: of the vectors, or else of Y

    @classmethod
    def of_one_run(
        cls,
        X: np.ndarray,
        Y: np.ndarray,
        inside: np.ndarray,
        Yvar: np.ndarray | None = None,
        asked: np.ndarray | None = None,
        vectors: np.ndarray | None = None,
        gradients: np.ndarray | None = None,
    ) -> "History":
        """The history of a single search, from arrays that lack the dimension of runs."""
        return cls(X, Y, inside, Yvar, asked, vectors, gradients)._map(lambda values: values[None])

    def only_run(self) -> dict[str, np.ndarray]:
        """Undo ``of_one_run``: its arguments by name, without those that are None."""
        return {name: values[0] for name, values in vars(self).items() if values is not None}

    @property
    def runs(self) -> int:
        """The number of runs."""
        return self.X.shape[0]

    @property
    def n(self) -> int:
        """The number of evaluations of each run."""
        return self.X.shape[1]

    @property
    def complete(self) -> np.ndarray:
        """Which evaluations gave every output, ``runs x n``."""
        return ~np.isnan(self.Y).any(axis=-1)

    @property
    def eligible(self) -> np.ndarray:
        """Which evaluations may win, ``runs x n``."""
        return self.complete & self.inside

    @property
    def responses(self) -> np.ndarray:
        """What the simulator returned: the vectors if there are any, and otherwise ``Y``."""
        return self.Y if self.vectors is None else self.vectors

    @property
    def entries(self) -> int:
        """With one objective, how many of the responses make it up. The constraints follow."""
        return self.responses.shape[-1] - self.Y.shape[-1] + 1

    @property
    def has_gradients(self) -> bool:
        """Whether any slope is known."""
        return self.gradients is not None and bool(np.isfinite(self.gradients).any())

    def with_responses(self, responses: np.ndarray, loss: Loss | None) -> "History":
        """The history if the simulator had returned these instead."""
        if loss is None:
            return replace(self, Y=responses)
        losses = loss.of_evaluations(responses[..., : self.entries])
        Y = np.concatenate([losses[..., None], responses[..., self.entries :]], axis=-1)
        return replace(self, Y=Y, vectors=responses)

    def gradients_of_outputs(self, loss: Loss) -> np.ndarray | None:
        """Those of ``Y`` by the chain rule, ``1 x n x outputs x d``, from the vectors'."""
        if self.gradients is None or self.vectors is None:
            return self.gradients
        jacobians = self.gradients[0, :, : self.entries]
        weights = np.zeros((self.n, self.entries, 1))
        for row in np.flatnonzero(~np.isnan(self.Y[0, :, 0])):  # A loss need not take a batch.
            _, weights[row, :, 0] = loss.with_gradient(self.vectors[0, row, : self.entries])
        of_loss = np.where(weights != 0, weights * jacobians, 0).sum(axis=1, keepdims=True)
        return np.concatenate([of_loss[None], self.gradients[:, :, self.entries :]], axis=2)

    def first(self, n: int) -> "History":
        """The history as it was after ``n`` evaluations, without a copy."""
        return self._map(lambda values: values[:, :n])

    def of_runs(self, runs: np.ndarray) -> "History":
        """The history of some of the runs."""
        return self._map(lambda values: values[runs])

    def of_rows(self, rows: np.ndarray) -> "History":
        """Some evaluations of each run, by their indices, ``runs x k``."""
        return self._map(lambda values: take_rows(values, rows))

    def followed_by(self, more: "History") -> "History":
        """The history after ``more`` evaluations of each run."""
        both = [self, more]
        Yvar = None
        if any(part.Yvar is not None for part in both):
            Yvar = np.concatenate([part.variances for part in both], axis=1)
        asked = None
        if any(part.asked is not None for part in both):
            asked = np.concatenate([h.X if h.asked is None else h.asked for h in both], axis=1)
        X = np.concatenate([self.X, more.X], axis=1)
        Y = np.concatenate([self.Y, more.Y], axis=1)
        inside = np.concatenate([self.inside, more.inside], axis=1)
        vectors = more.vectors
        if self.vectors is not None and more.vectors is not None:
            vectors = np.concatenate([self.vectors, more.vectors], axis=1)
        gradients = more.gradients
        if self.gradients is not None and more.gradients is not None:
            gradients = np.concatenate([self.gradients, more.gradients], axis=1)
        return History(X, Y, inside, Yvar, asked, vectors, gradients)

    def _map(self, change: Callable[[np.ndarray], np.ndarray]) -> "History":
        changed = {}
        for field in fields(self):
            values = getattr(self, field.name)
            if values is not None:
                changed[field.name] = change(values)
        return History(**changed)

    def taken(self, pending: np.ndarray) -> np.ndarray:
        """The rows that were evaluated or asked for, and then the ``pending`` ones."""
        evaluated = [self.X] if self.asked is None else [self.X, self.asked]
        return np.concatenate([*evaluated, pending], axis=1)

    def extends(self, earlier: "History") -> np.ndarray:
        """Whether each run starts with the evaluations that it had ``earlier``."""
        if earlier.n > self.n:
            return np.zeros(self.runs, bool)
        start = self.first(earlier.n)
        same = _equal(start.X, earlier.X) & _equal(start.Y, earlier.Y)
        if self.Yvar is None and earlier.Yvar is None:
            return same
        return same & _equal(start.variances, earlier.variances)

    @property
    def variances(self) -> np.ndarray:
        """``Yvar``, with NaN throughout if there is none."""
        return np.full_like(self.Y, np.nan) if self.Yvar is None else self.Yvar


def _equal(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Whether each run has the same entries in both, NaN included."""
    same = (first == second) | (np.isnan(first) & np.isnan(second))
    return same.all(axis=(1, 2))
