"""The one value that says what a campaign's outputs are, and how they are read.

An evaluation has two forms. Its *values* are the user's numbers, with a column for each of
``names``: trials, the journal and the result have those. The search gets ``to_search`` of them:
objectives to minimise, and then constraints that hold at ``<= 0``.
"""

from abc import ABC, abstractmethod
from dataclasses import fields
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from torchkrig.search.goals import Goal, goal_for
from torchkrig.search.history import signs

Extras: TypeAlias = dict[str, Any]
"""What came with an evaluation and is not modelled, by name."""

# Of a longer array the search gets only the worst entry. For a front, each entry costs a model.
MOST_ENTRIES = 2_000
MOST_ENTRIES_FOR_A_FRONT = 32


class OtherProblem(ValueError):
    """A journal's line is sound, but is for other inputs or outputs."""


class ChangedLength(ValueError):
    """An evaluation has another number of values than the earlier ones, which ``args[1]`` holds."""

    def __str__(self) -> str:
        return self.args[0]


class Limit(NamedTuple):
    """One side of the range in which an output must lie."""

    name: str
    columns: range  # of the values; an array has several
    bound: float
    sign: int  # 1 if the output must not exceed the bound, and -1 if it must not fall below

    def excess(self, values: np.ndarray) -> np.ndarray:
        """Return how far each entry of the output lies beyond the bound, ``n x entries``."""
        return self.sign * (values[:, self.columns] - self.bound)

    def modelled(self, values: np.ndarray, most: int) -> np.ndarray:
        """Return the entries that the search gets of each row, as indices, ``n x constraints``."""
        entries = len(self.columns)
        if entries > most:
            return self.excess(values).argmax(axis=1, keepdims=True)
        return np.tile(np.arange(entries), (len(values), 1))


class Outputs(ABC):
    """The outputs of a campaign. A subclass is a frozen dataclass of plain data.

    Attributes:
        kind: The subclass's name in a pickle.
        directions: ``"minimize"`` or ``"maximize"`` for each objective. The objectives are the
            first columns of the values, unless there are ``vectors``.
    """

    kind: ClassVar[str]
    directions: list[str]

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """The name of each column of the values."""

    @property
    @abstractmethod
    def limits(self) -> list[Limit]:
        """What a feasible evaluation must meet."""

    @abstractmethod
    def adapted_to(self, Y: Any, n: int) -> Self:
        """Return these outputs with what they learn from the first values that show it.

        Args:
            Y: What was told of ``n`` points, in any form.
            n: The number of points.
        """

    @abstractmethod
    def read(self, Y: Any, n: int, name: str) -> np.ndarray:
        """Read what was told of ``n`` points, once the outputs are adapted to it.

        Args:
            Y: The values, in any form.
            n: The number of points.
            name: What errors call ``Y``.

        Returns:
            The values, ``n x columns``, with NaN for what is missing.
        """

    @abstractmethod
    def read_variances(self, Yvar: Any, n: int) -> np.ndarray:
        """Read the known variances of ``n`` points' values, ``n x columns``; NaN is not known."""

    def read_extras(self, Y: Any, n: int) -> list[Extras]:
        """Return what else ``Y`` says of each of its ``n`` points."""
        return [{} for _ in range(n)]

    def widened(self, values: np.ndarray, earlier: Self) -> np.ndarray:
        """Give ``n`` rows of values the columns that were learned since they were read."""
        return values

    @property
    def given_names(self) -> list[str]:
        """The names that the user has chosen, if any, with the objectives first."""
        return []

    @property
    def headings(self) -> list[str]:
        """The heading of each column of the values in a sheet."""
        return self.names

    @abstractmethod
    def header(self) -> dict[str, Any]:
        """Return the fields that describe these outputs in a journal's header."""

    def resumed(self, header: dict[str, Any]) -> Self:
        """Return these outputs with what a journal's header says that they had learned."""
        return self

    @abstractmethod
    def to_json(self, y: list[float | None]) -> Any:
        """Return one row of values as a journal has it."""

    @abstractmethod
    def from_json(self, stored: Any) -> np.ndarray:
        """Undo ``to_json``, or raise a ``ValueError`` that says what is wrong with the line."""

    def stored(self: Any) -> dict[str, Any]:
        """Return the outputs as plain data, for a pickle."""
        plain = {field.name: getattr(self, field.name) for field in fields(self)}
        return {"kind": self.kind} | plain

    @property
    def signs(self) -> np.ndarray:
        """The factor of each column that makes an objective one to minimise, and back."""
        return signs(self.directions, len(self.names))

    @property
    def goal(self) -> Goal:
        """What the search wants of ``to_search``'s columns."""
        m = len(self.directions)
        no_values = np.empty((0, len(self.names)))
        return goal_for(m, self.to_search(no_values).shape[1] - m)

    def feasible_ranges(self) -> np.ndarray:
        """Return the least and the greatest feasible value of each column, ``columns x 2``."""
        ranges = np.tile([-np.inf, np.inf], (len(self.names), 1))
        for limit in self.limits:
            ranges[limit.columns, int(limit.sign > 0)] = limit.bound
        return ranges

    def require_usable(self, values: np.ndarray) -> None:  # noqa: B027
        """Refuse to search on, if these ``n x columns`` values show that it would be in vain."""

    def vectors(self, values: np.ndarray) -> np.ndarray | None:
        """Return what a loss is computed from, and then the constraints; None without a loss."""
        return None

    def _modelled(self, limit: Limit, values: np.ndarray) -> np.ndarray:
        most = MOST_ENTRIES if len(self.directions) == 1 else MOST_ENTRIES_FOR_A_FRONT
        return limit.modelled(values, most)

    def to_search(self, values: np.ndarray) -> np.ndarray:
        """Turn values, ``n x columns``, into objectives to minimise and then constraints."""
        objectives = (values * self.signs)[:, : len(self.directions)]
        constraints = [
            np.take_along_axis(limit.excess(values), self._modelled(limit, values), axis=1)
            for limit in self.limits
        ]
        return np.hstack([objectives, *constraints])

    def variances_to_search(self, values: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Return the variances of ``to_search(values)``, from those of the values."""
        of_constraints = [
            np.take_along_axis(variances[:, limit.columns], self._modelled(limit, values), axis=1)
            for limit in self.limits
        ]
        return np.hstack([variances[:, : len(self.directions)], *of_constraints])
