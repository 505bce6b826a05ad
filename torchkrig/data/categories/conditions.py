"""Which inputs of a row are active, where some exist only for certain values of others.

A row is always finite. An inactive input holds its *placeholder*, so that two points which differ
only there are one row, and a model sees no distance along an input that neither of them has.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np


class Clause(NamedTuple):
    """The input ``child`` needs the input ``parent`` to be active, with one of the ``numbers``."""

    child: int
    parent: int
    numbers: np.ndarray


@dataclass(frozen=True)
class Conditions:
    """The conditions of all the inputs, by position. It is false if there are none.

    Attributes:
        clauses: An input is active if all its clauses hold. Those of its parents come first.
        placeholders: For each conditional input, the number that it holds while it is inactive.
            Parents come before their children.
    """

    clauses: list[Clause] = field(default_factory=list)
    placeholders: dict[int, float] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.clauses)

    def active(self, X: np.ndarray) -> np.ndarray:
        """Return a mask, ``... x d``, of the entries of the rows ``X`` that are active."""
        active = np.ones(X.shape, bool)
        for child, parent, numbers in self.clauses:
            active[..., child] &= active[..., parent] & np.isin(X[..., parent], numbers)
        return active

    def filled(self, X: np.ndarray, filler: float | np.ndarray) -> np.ndarray:
        """Return the rows ``X``, ``... x d``, with the ``filler`` for each inactive input."""
        return np.where(self.active(X), X, filler) if self else X

    def canonical(self, X: np.ndarray) -> np.ndarray:
        """Return the rows ``X``, ``... x d``, with the placeholder of each inactive input."""
        return self.filled(X, self.placeholder_row(X.shape[-1]))

    def placeholder_row(self, d: int) -> np.ndarray:
        """Return the placeholders as a row, ``d``, with NaN for inputs that are always active."""
        row = np.full(d, np.nan)
        row[list(self.placeholders)] = list(self.placeholders.values())
        return row

    def parents_first(self, d: int) -> list[int]:
        """Return the positions of all ``d`` inputs, with every parent before its children."""
        always_active = [i for i in range(d) if i not in self.placeholders]
        return always_active + list(self.placeholders)

    def with_parents(self, only: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        """Add what it takes for some inputs to be active to a restriction of their numbers.

        Args:
            only: For each of those inputs, the numbers that it may have.

        Returns:
            The same for their ancestors too. If the demands conflict, some input has no number.
        """
        only = dict(only)
        for child, parent, numbers in reversed(self.clauses):
            if child in only:
                only[parent] = np.intersect1d(only.get(parent, numbers), numbers)
        return only
