"""The forms of a point.

The user's form is a dict or a vector. A *row* ``x`` has a float for each of ``d`` inputs. A *code*
``u`` has a column for each input that varies: numbers scaled to [0, 1], on their log scale if they
have one, and the index of each ``Choice``.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from torchkrig.data.points import Notation
from torchkrig.space.inputs import Choice, Discrete, Input, Real

_ROUNDING = 1e-14


class Region(NamedTuple):
    """The part of a space whose codes lie between two corners."""

    low: np.ndarray
    high: np.ndarray


class Coding:
    """Maps rows to codes of ``width`` columns, and back.

    A fixed input has a column only if it is in ``seen``, with the range that it had in the data.
    """

    def __init__(self, inputs: Sequence[Input], notation: Notation, seen: Mapping[int, Real]):
        self.inputs, self.notation, self.seen, self.d = list(inputs), notation, seen, len(inputs)
        self.low, self.high = np.array([(own.low, own.high) for own in inputs], float).T
        coded = {i: seen.get(i, own) for i, own in enumerate(inputs)}
        coded = {i: own for i, own in coded.items() if own.low < own.high}
        if not coded:
            raise ValueError("Every input has low == high in bounds. Give at least one a range.")
        self.columns, self.width = np.array(list(coded)), len(coded)
        kinds = dict(enumerate(coded.values()))
        self.discrete = {j: own for j, own in kinds.items() if isinstance(own, Discrete)}
        self.choices = {j: own for j, own in kinds.items() if isinstance(own, Choice)}
        self.ordered = np.array([j not in self.choices for j in kinds])
        self.continuous = np.array(
            [j not in self.discrete and i not in seen for j, i in enumerate(coded)]
        )
        self._logs = [j for j, own in kinds.items() if own.log]
        ends = np.array([(own.low, own.high) for own in kinds.values()], float).T
        ends[:, self._logs] = np.log(ends[:, self._logs])
        self._origin, self._span = ends[0], np.where(self.ordered, ends[1] - ends[0], 1)
        self.everywhere = Region(*self.encode(np.array([self.low, self.high])))

    def label(self, i: int) -> Hashable:
        """What the user calls input ``i``."""
        return int(i) if self.notation.labels is None else self.notation.labels[i]

    def require_codable(self, X: np.ndarray, name: str) -> None:
        """Refuse rows that have no code."""
        for i in self.columns[self._logs]:
            if (X[:, i] <= 0).any():
                raise ValueError(
                    f"{name} has {X[:, i].min()} for the input {self.label(i)!r}, which is on a "
                    "log scale. Correct it, or drop log."
                )

    def encode(self, X: np.ndarray) -> np.ndarray:
        """Rows to codes."""
        numbers = X[..., self.columns]
        numbers[..., self._logs] = np.log(numbers[..., self._logs])
        return (numbers - self._origin) / self._span

    def encode_tensor(self, X: Tensor) -> Tensor:
        """Likewise for tensors, differentiably."""
        numbers = X[..., self.columns.tolist()]
        numbers[..., self._logs] = numbers[..., self._logs].log()
        return (numbers - X.new_tensor(self._origin)) / X.new_tensor(self._span)

    def decode(self, U: np.ndarray) -> np.ndarray:
        """Codes to the nearest rows that the inputs allow."""
        return self.snap(self.unrounded(U))

    def unrounded(self, U: np.ndarray) -> np.ndarray:
        """The inverse of ``encode``, within the bounds."""
        numbers, X = self._origin + U * self._span, np.tile(self.low, (len(U), 1))
        if logs := self._logs:  # The exponential would miss the ends by a rounding error.
            inner = np.exp(numbers[:, logs].clip(None, 700)) * (U[:, logs] > _ROUNDING)
            numbers[:, logs] = np.where(U[:, logs] >= 1 - _ROUNDING, np.inf, inner)
        X[:, self.columns] = numbers
        return X

    def snap(self, X: np.ndarray) -> np.ndarray:
        """The nearest rows that the inputs allow, rounded as the user will see them."""
        X = X.clip(self.low, self.high)
        for j, own in self.discrete.items():
            X[:, self.columns[j]] = own.at(own.index(X[:, self.columns[j]]))
        return self.notation.rounded(X)

    def allows(self, X: np.ndarray) -> np.ndarray:
        """Which entries the inputs allow but for rounding, ``n x d``."""
        slack = 1e-7 * np.where(self.high > self.low, self.high - self.low, abs(self.low))
        logs, discrete = self.columns[self._logs], self.columns[list(self.discrete)]
        slack = np.tile(slack, (len(X), 1))
        slack[:, logs], slack[:, discrete] = 1e-7 * abs(X[:, logs]), 0
        return abs(X - self.snap(X)) <= slack + self.notation.precision * abs(X)

    def distances(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        """Between two sets of rows, in codes. Different options are 1 apart."""
        U, V, ordered = self.encode(A), self.encode(B), self.ordered
        squares = cdist(U[:, ordered], V[:, ordered], "sqeuclidean") if ordered.any() else 0
        if self.choices:
            squares = squares + len(self.choices) * cdist(U[:, ~ordered], V[:, ~ordered], "hamming")
        return np.sqrt(squares)


class View:
    """Codes as a model takes them: a ``Choice`` is its features, its index, or one-hot columns.

    ``kept`` are the columns that come first and unchanged. Those in ``cat_dims`` are indices.
    """

    def __init__(self, coding: Coding, takes_indices: bool):
        self._tables: dict[int, np.ndarray] = {}
        self._ordered = coding.ordered
        indices = set(coding.choices) if takes_indices else set()
        for j, own in coding.choices.items():
            parts = [] if own.features is None else [_unit_columns(own.features)]
            if parts and len(np.unique(parts[0], axis=0)) == own.count:
                indices.discard(j)  # The features tell the options apart.
            elif not takes_indices:
                parts.append(np.eye(own.count)[:, own.count == 2 :])
            if parts:
                self._tables[j] = np.hstack(parts)
        self.kept = [j for j in range(coding.width) if coding.ordered[j] or j in indices]
        self.cat_dims = {
            self.kept.index(j): range(coding.choices[j].count) for j in sorted(indices)
        }
        self.width = len(self.kept) + sum(table.shape[1] for table in self._tables.values())
        self.changes_nothing = not self._tables

    def __call__(self, U: Tensor) -> Tensor:
        """``... x columns`` codes to ``... x width``."""
        if self.changes_nothing:
            return U
        parts = [U.new_tensor(own)[U[..., j].round().long()] for j, own in self._tables.items()]
        return torch.cat([U[..., self.kept], *parts], -1)

    def of_codes(self, lengthscales: np.ndarray) -> np.ndarray:
        """Those of the model's columns as those of the codes; NaN for a ``Choice``."""
        own = np.full(len(self._ordered), np.nan)
        own[self.kept] = lengthscales[: len(self.kept)]
        return np.where(self._ordered, own, np.nan)


def _unit_columns(features: np.ndarray) -> np.ndarray:
    varied = features[:, np.ptp(features, axis=0) > 0]
    return (varied - varied.min(0)) / np.ptp(varied, axis=0)
