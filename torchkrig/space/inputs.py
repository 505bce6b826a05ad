"""The kinds of input. In a row of floats, each is its own number, and a ``Choice`` its index."""

from __future__ import annotations

import json
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import numpy as np

from torchkrig.data.categories import options as categories
from torchkrig.data.categories.candidates import read_features
from torchkrig.data.tables import Table


class Input(ABC):
    """An input whose numbers lie between ``low`` and ``high``."""

    kind: ClassVar[str]
    low: float
    high: float
    log = False

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """What builds it again."""

    def value(self, x: float) -> object:
        """The user's own value for that number."""
        return x

    def _set_range(self, low: float, high: float, log: bool) -> None:
        self.low, self.high, self.log = low, high, bool(log)
        if low > high:
            raise ValueError(f"{self} has low {low} > high {high}. Swap them.")
        if log and low <= 0:
            raise ValueError(f"{self} has a log scale through 0. Start above 0, or drop log.")

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value!r}" for name, value in self.arguments().items())
        return f"{type(self).__name__}({shown})"

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), tuple(self.arguments().values())


def _number(value: Any, what: str) -> float:
    """A finite int or float."""
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{what} must be finite numbers, not {value!r}.")
    return int(value) if isinstance(value, numbers.Integral) else float(value)


class Real(Input):
    """Any number from ``low`` to ``high``. With ``log``, each decade gets the same attention."""

    kind = "real"

    def __init__(self, low: float, high: float, log: bool = False):
        ends = (float(_number(end, "The ends of a Real")) for end in (low, high))
        self._set_range(next(ends), next(ends), log)

    def arguments(self) -> dict[str, Any]:
        return {"low": self.low, "high": self.high, "log": self.log}


class Discrete(Input):
    """An input with ``count`` numbers, in ascending order."""

    count: int

    @abstractmethod
    def at(self, index: np.ndarray) -> np.ndarray:
        """The numbers with those indices."""

    @abstractmethod
    def index(self, x: np.ndarray) -> np.ndarray:
        """The index of the nearest number."""

    def share(self, v: np.ndarray) -> np.ndarray:
        """Numbers that each have an equal share of ``v`` in [0, 1)."""
        return self.at((v * self.count).astype(np.int64).clip(0, self.count - 1))

    def moved(self, x: np.ndarray, by: np.ndarray) -> np.ndarray:
        """The numbers that many places on, or the last one."""
        return self.at((self.index(x) + by).clip(0, self.count - 1))

    def strides(self) -> np.ndarray:
        """The moves that a local search tries."""
        sizes = [size for size in (1, 2, 5) if size < self.count]
        return np.array(sizes + [-size for size in sizes], np.int64)


class Integer(Discrete):
    """The whole numbers from ``low`` to ``high``, both included, in steps of ``step``."""

    kind = "integer"

    def __init__(self, low: int, high: int, step: int = 1, log: bool = False):
        given = [_number(own, "The ends and step of an Integer") for own in (low, high, step)]
        if any(own != int(own) or abs(own) > 2**53 for own in given) or given[2] < 1:
            raise ValueError(
                f"Integer({low}, {high}, step={step}) needs whole numbers within ±2**53, and a "
                "step of at least 1. For other steps use Levels."
            )
        low, high, self.step = map(int, given)
        self._set_range(low, high, log)
        self.count = (high - low) // self.step + 1
        self.high = low + (self.count - 1) * self.step

    def arguments(self) -> dict[str, Any]:
        return {"low": self.low, "high": self.high, "step": self.step, "log": self.log}

    def value(self, x: float) -> object:
        return int(x) if x == int(x) else x

    def at(self, index: np.ndarray) -> np.ndarray:
        return self.low + self.step * index.astype(float)

    def index(self, x: np.ndarray) -> np.ndarray:
        return np.rint((x - self.low) / self.step).clip(0, self.count - 1).astype(np.int64)

    def share(self, v: np.ndarray) -> np.ndarray:
        if not self.log:
            return super().share(v)
        low, high = max(self.low - self.step / 2, self.low / 2), self.high + self.step / 2
        return self.at(self.index(low * (high / low) ** v))


def _listed(options: Iterable[Any], kind: str) -> list[Any]:
    """At least one option, none of them twice."""
    if isinstance(options, str | bytes | Mapping) or not isinstance(options, Iterable):
        raise ValueError(f"{kind} takes a list of options, not {options!r}.")
    listed = sorted(options, key=repr) if isinstance(options, set | frozenset) else list(options)
    listed = [own.item() if getattr(own, "ndim", None) == 0 else own for own in listed]
    if not listed:
        raise ValueError(f"{kind} has no options. Give at least one.")
    seen = set()
    for option in listed:
        if (key := categories.key(option)) in seen:
            raise ValueError(f"{kind} has the repeated option {option!r}. List each once.")
        seen.add(key)
    return listed


class Levels(Discrete):
    """Some numbers, whose distances mean something. With ``log``, it is their ratios that do."""

    kind = "levels"

    def __init__(self, values: Iterable[float], log: bool = False):
        what = "The values of Levels (for others use Choice)"
        self.values = sorted(_number(value, what) for value in _listed(values, "Levels"))
        self.count, self._numbers = len(self.values), np.array(self.values, float)
        self._set_range(self.values[0], self.values[-1], log)

    def arguments(self) -> dict[str, Any]:
        return {"values": self.values, "log": self.log}

    def value(self, x: float) -> object:
        nearest = self.values[self.index(np.array(x))]
        return nearest if nearest == x else x

    def at(self, index: np.ndarray) -> np.ndarray:
        return self._numbers[index]

    def index(self, x: np.ndarray) -> np.ndarray:
        return np.searchsorted((self._numbers[1:] + self._numbers[:-1]) / 2, x)


class Choice(Discrete):
    """Options without an order.

    Args:
        options: Any values. A journal needs ones that JSON can hold.
        features: Numbers that describe each option, so that similar options inform one another:
            a row for each in their order, or a dict or DataFrame with the options as labels.
    """

    kind = "choice"

    def __init__(self, options: Iterable[Any], features: Table | None = None):
        self.options = _listed(options, "Choice")
        self.features = None if features is None else read_features(features, self.options)
        self.low, self.count = 0, len(self.options)
        self.high = self.count - 1
        # In this order, the design is the same however the options are listed.
        texts = [json.dumps(own, default=lambda _: None, skipkeys=True) for own in self.options]
        self._sorted = np.argsort(texts, kind="stable")

    def arguments(self) -> dict[str, Any]:
        features = None if self.features is None else self.features.tolist()
        return {"options": self.options, "features": features}

    def value(self, x: float) -> object:
        return self.options[int(x)]

    def at(self, index: np.ndarray) -> np.ndarray:
        return index.astype(float)

    def index(self, x: np.ndarray) -> np.ndarray:
        return np.rint(x).clip(0, self.high).astype(np.int64)

    def share(self, v: np.ndarray) -> np.ndarray:
        return self.at(self._sorted[super().share(v).astype(np.int64)])

    def moved(self, x: np.ndarray, by: np.ndarray) -> np.ndarray:
        return (x + by) % self.count

    def strides(self) -> np.ndarray:
        return np.arange(1, self.count)


KINDS: dict[str, type[Input]] = {own.kind: own for own in (Real, Integer, Levels, Choice)}


def stored(own: Input) -> list[float] | dict[str, Any]:
    """As plain data: ``[low, high]`` for a plain ``Real``, and otherwise a dict."""
    plain = isinstance(own, Real) and not own.log
    return [own.low, own.high] if plain else {"kind": own.kind} | own.arguments()


def restore(plain: Any) -> Input:
    """Undo ``stored``."""
    if not isinstance(plain, dict):
        return Real(*plain)
    return KINDS[plain["kind"]](**{name: own for name, own in plain.items() if name != "kind"})
