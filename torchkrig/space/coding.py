"""The forms of a point, and the maps between them.

The user's form is a dict or a vector. A *row* ``x`` has a float for each of ``d`` inputs. A *code*
``u`` has a column for each input that varies: numbers scaled to [0, 1], on their log scale if they
have one, and the index of each ``Choice``. A ``View`` turns codes into a model's inputs.

Throughout this package, ``i`` is a position in a row, ``j`` is a position in a code, and a
``spec`` is the ``Input`` that describes one input.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from torchkrig.core.transfer import upload_like
from torchkrig.data.points import Notation
from torchkrig.space.inputs import Choice, Discrete, Input, Real

TOLERANCE = 1e-7
"""Numbers that differ by this share of their range or size are the same but for rounding."""

_END_TOLERANCE = 1e-14  # A code this close to 0 or 1 stands for the bound itself.
_LARGEST_EXPONENT = 700  # The exponential of much more overflows.


class Region(NamedTuple):
    """The part of a space whose codes lie between two corners, each of length ``width``."""

    low: np.ndarray
    high: np.ndarray


class Coding:
    """Maps rows of ``d`` inputs to codes of ``width`` columns, and back.

    Args:
        inputs: The description of each input.
        notation: How the user writes a point.
        seen: For each fixed input that has other values in the data, their range, by position.
            No other fixed input has a column in the codes.
        only: For some inputs, by position, the only numbers that they may have, in ascending
            order. This narrows the bounds of the rows, and changes no code.

    Attributes:
        conditions: Which inputs of a row are active. The others hold their placeholders.
        low: The lower bounds of a row, ``d``.
        high: The upper bounds of a row, ``d``.
        columns: The position in a row of each column of the codes, ``width``.
        discrete: The inputs that are not ``Real``, by their column of the codes.
        choices: The ``Choice`` inputs, by their column of the codes.
        ordered: A mask of the columns that are not choices, ``width``.
        continuous: A mask of the columns that a search may vary smoothly, ``width``.
        everywhere: The region that holds the whole space.
    """

    def __init__(
        self,
        inputs: Sequence[Input],
        notation: Notation,
        seen: Mapping[int, Real],
        only: Mapping[int, np.ndarray],
    ):
        self.inputs = list(inputs)
        self.notation = notation
        self.conditions = notation.conditions
        self.seen = seen
        self.only = only
        self.d = len(inputs)
        self.low, self.high = _bounds(inputs)
        for i, numbers in only.items():
            self.low[i] = numbers[0]
            self.high[i] = numbers[-1]

        as_seen = [seen.get(i, spec) for i, spec in enumerate(inputs)]
        varying = [i for i, spec in enumerate(as_seen) if spec.low < spec.high]
        if not varying:
            raise ValueError("Every input has low == high in bounds. Give at least one a range.")
        self.columns = np.array(varying)
        self.width = len(varying)

        specs = [as_seen[i] for i in varying]
        self.discrete = {j: spec for j, spec in enumerate(specs) if isinstance(spec, Discrete)}
        self.choices = {j: spec for j, spec in enumerate(specs) if isinstance(spec, Choice)}
        self.ordered = np.array([j not in self.choices for j in range(self.width)])
        is_real = np.array([j not in self.discrete for j in range(self.width)])
        self.continuous = is_real & (self.low < self.high)[varying]

        self._log_columns = [j for j, spec in enumerate(specs) if spec.log]
        ends = _bounds(specs)
        ends[:, self._log_columns] = np.log(ends[:, self._log_columns])
        self._origin = ends[0]
        self._span = np.where(self.ordered, ends[1] - ends[0], 1)
        corners = self.encode(np.array([self.low, self.high]))
        self.everywhere = Region(*corners)

    @property
    def extents(self) -> np.ndarray:
        """The range of each input, or its magnitude if it is fixed, ``d``."""
        return np.where(self.high > self.low, self.high - self.low, abs(self.low))

    def label(self, i: int) -> Hashable:
        """Return what the user calls input ``i``: its name, or else its position."""
        return self.notation.label(i)

    def active_columns(self, X: np.ndarray) -> np.ndarray:
        """Return a mask, ``... x width``, of the columns that are active in rows, ``... x d``."""
        return self.conditions.active(X)[..., self.columns]

    def on_faces(self, X: np.ndarray) -> np.ndarray:
        """Return a mask, ``... x width``, of the real inputs of rows that are at a bound."""
        low, high = self.notation.rounded(np.array([self.low, self.high]))
        is_at_bound = (low >= X) | (high <= X)
        return is_at_bound[..., self.columns] & self.continuous

    def inputs_with_few_values(self, most: int) -> np.ndarray:
        """Return the positions in a row of the choices and the inputs of up to ``most`` values."""
        few = [j for j, spec in self.discrete.items() if spec.count <= most or j in self.choices]
        return self.columns[few]

    def require_codable(self, X: np.ndarray, name: str) -> None:
        """Refuse rows that have no code, since a number on a log scale is not positive.

        Args:
            X: Rows, ``n x d``.
            name: What the error calls them.
        """
        for i in self.columns[self._log_columns]:
            if (X[:, i] <= 0).any():
                raise ValueError(
                    f"{name} has {X[:, i].min()} for the input {self.label(i)!r}, which is on a "
                    "log scale. Correct it, or drop log."
                )

    def encode(self, X: np.ndarray) -> np.ndarray:
        """Return the codes, ``... x width``, of the rows ``X``, ``... x d``."""
        numbers = X[..., self.columns]
        numbers[..., self._log_columns] = np.log(numbers[..., self._log_columns])
        return (numbers - self._origin) / self._span

    def per_code(self, X: np.ndarray) -> np.ndarray:
        """Return how fast each input moves with its code at the rows ``X``, ``... x width``."""
        rates = np.ones((*X.shape[:-1], self.width))
        rates[..., self._log_columns] = X[..., self.columns[self._log_columns]]
        return rates * self._span

    def encode_tensor(self, X: Tensor) -> Tensor:
        """Return the codes, ``... x width``, of a tensor of rows, ``... x d``, differentiably."""
        numbers = X[..., self.columns.tolist()]
        numbers[..., self._log_columns] = numbers[..., self._log_columns].log()
        return (numbers - X.new_tensor(self._origin)) / X.new_tensor(self._span)

    def decode(self, U: np.ndarray) -> np.ndarray:
        """Return the nearest rows that the inputs allow, ``... x d``, to codes, ``... x width``."""
        X = self.snap(self.unrounded(U.reshape(-1, self.width)))
        return X.reshape(*U.shape[:-1], self.d)

    def unrounded(self, U: np.ndarray) -> np.ndarray:
        """Invert ``encode``, without rounding the discrete inputs.

        Args:
            U: Codes, ``n x width``.

        Returns:
            Rows, ``n x d``. The ends of a log scale come out as 0 and infinity, which clipping
            turns into the exact bounds. The exponential would miss them by a rounding error.
        """
        numbers = self._origin + U * self._span
        logs = self._log_columns
        if logs:
            above_low = U[:, logs] > _END_TOLERANCE
            at_high = U[:, logs] >= 1 - _END_TOLERANCE
            values = np.exp(numbers[:, logs].clip(max=_LARGEST_EXPONENT)) * above_low
            numbers[:, logs] = np.where(at_high, np.inf, values)
        X = np.tile(self.low, (len(U), 1))
        X[:, self.columns] = numbers
        return X

    def snap(self, X: np.ndarray) -> np.ndarray:
        """Return the nearest rows that the inputs allow, in the user's precision, ``n x d``."""
        return self.settled(self.rounded_to_inputs(X))

    def rounded_to_inputs(self, X: np.ndarray) -> np.ndarray:
        """Move each entry of rows, ``n x d``, to its input's nearest number, active or not."""
        X = X.clip(self.low, self.high)
        for j, spec in self.discrete.items():
            i = self.columns[j]
            X[:, i] = spec.at(spec.index(X[:, i]))
        return self.notation.rounded(X)

    def settled(self, X: np.ndarray) -> np.ndarray:
        """Return rows, ``n x d``, whose inputs keep to ``only``, with placeholders if inactive."""
        if self.only:
            X = X.copy()
        for i, numbers in self.only.items():
            X[:, i] = numbers[abs(X[:, [i]] - numbers).argmin(axis=1)]
        return self.conditions.canonical(X)

    def allows(self, X: np.ndarray) -> np.ndarray:
        """Return a mask, ``n x d``, of the entries that their inputs allow but for rounding."""
        logs = self.columns[self._log_columns]
        discrete = self.columns[list(self.discrete)]
        slack = np.tile(TOLERANCE * self.extents, (len(X), 1))
        slack[:, logs] = TOLERANCE * abs(X[:, logs])
        slack[:, discrete] = 0
        return abs(X - self.snap(X)) <= slack + self.notation.precision * abs(X)

    def distances(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        """Measure Euclidean distances between the codes of rows. Different options are 1 apart.

        Args:
            A: Rows, ``a x d``.
            B: Rows, ``b x d``.

        Returns:
            The distance of each pair, ``a x b``.
        """
        U = self.encode(A)
        V = self.encode(B)
        squares: np.ndarray | float = 0
        if self.ordered.any():
            squares = cdist(U[:, self.ordered], V[:, self.ordered], "sqeuclidean")
        if self.choices:
            share_that_differ = cdist(U[:, ~self.ordered], V[:, ~self.ordered], "hamming")
            squares = squares + len(self.choices) * share_that_differ
        return np.sqrt(squares)


def _bounds(inputs: Sequence[Input]) -> np.ndarray:
    """Return the lower and the upper bounds of the inputs, ``2 x len(inputs)``."""
    return np.array([(spec.low, spec.high) for spec in inputs], float).T


class View:
    """Turns codes into the inputs of a model.

    A ``Choice`` becomes its features, if it has any. Unless those tell all its options apart, it
    also keeps its index or, for a model that takes no indices, gets one-hot columns.

    Args:
        coding: The coding that the codes come from.
        takes_indices: Whether the model takes categories as indices, through ``cat_dims``.

    Attributes:
        kept: The columns of the codes that the model gets first, and unchanged.
        cat_dims: The options of each of the model's columns that holds an index.
        width: The number of the model's columns.
        changes_nothing: Whether the model takes the codes as they are.
    """

    def __init__(self, coding: Coding, takes_indices: bool):
        self._ordered = coding.ordered
        self._tables: dict[int, np.ndarray] = {}  # for a choice, the model's columns by option
        indexed = []
        for j, choice in coding.choices.items():
            parts = []
            told_apart = False
            if choice.features is not None:
                features = _scaled_features(choice.features)
                told_apart = len(np.unique(features, axis=0)) == choice.count
                parts.append(features)
            if not told_apart and takes_indices:
                indexed.append(j)
            elif not told_apart:
                parts.append(_one_hot(choice.count))
            if parts:
                self._tables[j] = np.hstack(parts)

        self.kept = [j for j in range(coding.width) if coding.ordered[j] or j in indexed]
        self.cat_dims = {self.kept.index(j): range(coding.choices[j].count) for j in indexed}
        self.width = len(self.kept) + sum(table.shape[1] for table in self._tables.values())
        self.changes_nothing = not self._tables

    def __call__(self, U: Tensor) -> Tensor:
        """Return the model's inputs, ``... x width``, for the codes ``U``."""
        if self.changes_nothing:
            return U
        parts = [U[..., self.kept]]
        for j, table in self._tables.items():
            options = U[..., j].round().long()
            parts.append(upload_like(table, U)[options])
        return torch.cat(parts, dim=-1)

    def of_codes(self, lengthscales: np.ndarray) -> np.ndarray:
        """Match a model's lengthscales to the columns of the codes.

        Args:
            lengthscales: One for each of the model's columns, ``... x width``.

        Returns:
            One for each column of the codes, with NaN for a ``Choice``.
        """
        by_column = np.full((*lengthscales.shape[:-1], len(self._ordered)), np.nan)
        by_column[..., self.kept] = lengthscales[..., : len(self.kept)]
        return np.where(self._ordered, by_column, np.nan)


def _scaled_features(features: np.ndarray) -> np.ndarray:
    """Scale each feature to [0, 1], and drop those that are the same for every option."""
    varied = features[:, np.ptp(features, axis=0) > 0]
    return (varied - varied.min(axis=0)) / np.ptp(varied, axis=0)


def _one_hot(count: int) -> np.ndarray:
    """Return a row for each of ``count`` options. Two options need only one column."""
    identity = np.eye(count)
    return identity[:, 1:] if count == 2 else identity
