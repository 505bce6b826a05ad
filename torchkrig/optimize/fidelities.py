"""The argument ``fidelities``: the levels of a simulator, by name, and what each costs."""

import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from torchkrig.search.fidelity.planner import ROUNDING
from torchkrig.search.history import History

Fidelity: TypeAlias = str | int | float
"""The name of a level."""

_EXAMPLE = "as in {'coarse': 1, 'fine': 10}"


@dataclass(frozen=True)
class Fidelities:
    """Levels from the cheapest to the truth. A level is an index here, and a name to the user.

    Attributes:
        prices: The cost of each, by its name, in the user's unit.
    """

    prices: dict[Fidelity, float]

    @classmethod
    def read(cls, given: object) -> "Fidelities | None":
        """Check the user's argument, which may be None."""
        if given is None:
            return None
        if not isinstance(given, Mapping):
            raise TypeError(f"fidelities must be a dict of each level's cost, {_EXAMPLE}.")
        if not given:
            raise ValueError(f"fidelities is empty. Give each level's cost, {_EXAMPLE}.")
        prices = {_plain(name): _read_cost(name, cost) for name, cost in given.items()}
        for lower, upper in pairwise(prices):
            if prices[lower] >= prices[upper]:
                raise ValueError(
                    f"In fidelities, {upper!r} costs no more than {lower!r}. List the levels from "
                    "the cheapest to the truth, and leave out any that costs as much as a better."
                )
        return cls(prices)

    @property
    def names(self) -> list[Fidelity]:
        """Those of the levels, in order."""
        return list(self.prices)

    @property
    def costs(self) -> np.ndarray:
        """That of each level, in runs of the truth."""
        prices = np.array(list(self.prices.values()))
        return prices / prices[-1]

    def levels(self, names: Iterable[Fidelity | None]) -> np.ndarray:
        """The level of each name. An evaluation that has none was made before there were levels."""
        level_of: dict[Fidelity | None, int] = {name: i for i, name in enumerate(self.prices)}
        level_of[None] = len(self.prices) - 1
        return np.array([level_of[name] for name in names], dtype=int)

    def cost(self, names: Iterable[Fidelity | None]) -> float:
        """What evaluations at these levels cost together, in runs of the truth."""
        return math.fsum(self.costs[self.levels(names)])

    def cheapest_runs(self, budget: int | None) -> int | None:
        """How many runs of the cheapest level a budget pays for, if there is one."""
        return None if budget is None else whole_runs(budget / self.costs[0])

    def named(self, given: object) -> Fidelity:
        """The level that the user means, under the name that they first gave it."""
        given = given.item() if hasattr(given, "item") else given
        for name in self.prices:
            if name == given:
                return name
        raise ValueError(f"fidelity is {given!r}, which is none of the fidelities {self.names}.")

    def read_told(self, given: Any, n: int) -> list[Fidelity]:
        """Read ``tell``'s ``fidelity``: one name for all of ``n`` rows, or one for each."""
        if given is None:
            raise ValueError(
                "With fidelities, tell needs the level of each point. Pass the list that ask "
                f"returned, or one of {self.names}, as fidelity."
            )
        names = [given] * n if np.ndim(given) == 0 else list(given)
        if len(names) != n:
            raise ValueError(
                f"fidelity has {len(names)} entries for {n} points. Give one for each."
            )
        return [self.named(name) for name in names]


class Spending(NamedTuple):
    """What a result knows of the levels of its ``n`` evaluations.

    Attributes:
        fidelities: The campaign's levels.
        levels: That of each evaluation, ``n``.
        corrected: For a sum of squares, the evaluations corrected to the truth. They show its
            Jacobian, for which the truth alone may have too few.
    """

    fidelities: Fidelities
    levels: np.ndarray
    corrected: History | None = None

    @property
    def names(self) -> list[Fidelity]:
        """That of each one's level."""
        names = self.fidelities.names
        return [names[level] for level in self.levels]

    @property
    def costs(self) -> np.ndarray:
        """That of each, in runs of the truth."""
        return self.fidelities.costs[self.levels]

    @property
    def depths(self) -> np.ndarray:
        """How many levels below the truth each was made."""
        return len(self.fidelities.names) - 1 - self.levels

    @property
    def is_truth(self) -> np.ndarray:
        """Which were made at the truth."""
        return self.depths == 0

    def counts(self) -> str:
        """Say how many there are at each level."""
        names = self.fidelities.names
        counts = np.bincount(self.levels, minlength=len(names))
        return ", ".join(f"{count} at {name!r}" for name, count in zip(names, counts, strict=True))

    def stored(self) -> dict[str, Any]:
        """Return it as plain data, for a pickle."""
        corrected = self.corrected and self.corrected.only_run()
        return {"prices": self.fidelities.prices, "levels": self.levels, "corrected": corrected}

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "Spending":
        """Undo ``stored``."""
        corrected = stored["corrected"] and History.of_one_run(**stored["corrected"])
        return cls(Fidelities(stored["prices"]), stored["levels"], corrected)


def required(fidelities: Fidelities | None) -> Fidelities:
    """Return a campaign's levels, since the user has named one."""
    if fidelities is None:
        raise ValueError(f"fidelity needs levels. Give the optimiser fidelities, {_EXAMPLE}.")
    return fidelities


def whole_runs(budget: float) -> int:
    """How many runs that cost 1 a budget pays for."""
    return math.floor(budget + ROUNDING)


def _plain(name: object) -> Fidelity:
    """Return a level's name as a journal gives it back, or refuse it."""
    if isinstance(name, str):
        return name
    if isinstance(name, numbers.Integral):
        return name if isinstance(name, int) else int(name)
    if isinstance(name, numbers.Real) and math.isfinite(name):
        return float(name)
    raise TypeError(f"A level in fidelities is called {name!r}. Name it by text or by a number.")


def _read_cost(name: object, cost: object) -> float:
    if isinstance(cost, numbers.Real) and not isinstance(cost, bool) and 0 < float(cost) < math.inf:
        return float(cost)
    raise ValueError(f"The cost of {name!r} in fidelities is {cost!r}. Give a number above 0.")
