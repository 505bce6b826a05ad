"""The kinds of input that a user can put in ``bounds``.

In a row of floats, each input is its value, and a ``Choice`` is the index of its option. That float
is called the input's *number* here. Pickles name this module, so the classes stay in it.
"""

from __future__ import annotations

import json
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Iterator, KeysView, Mapping
from typing import Any, ClassVar, TypeAlias

import numpy as np

from torchkrig.data.categories.candidates import read_features
from torchkrig.data.categories.options import key
from torchkrig.data.tables import Table

_LARGEST_EXACT_INTEGER = 2**53  # in the floats of a row
_STRIDES = (1, 2, 5)  # how many values up or down a local search tries to move an ordered input

When: TypeAlias = Mapping[Any, Any] | None
"""For each of some other inputs, the value or the list of values under which an input exists."""


class Input(ABC):
    """An input whose numbers lie between ``low`` and ``high``."""

    kind: ClassVar[str]  # its name in stored data
    low: float
    high: float
    log = False
    when: Mapping[Hashable, Any] = {}

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """Return the arguments that build this input again, by name and in order."""

    def value(self, x: float) -> object:
        """Return the value that the user's function gets for the number ``x``."""
        return x

    def _set_range(self, low: float, high: float, log: bool) -> None:
        self.low = low
        self.high = high
        self.log = bool(log)
        if low > high:
            raise ValueError(f"{self} has low {low} > high {high}. Swap them.")
        if log and low <= 0:
            raise ValueError(f"{self} has a log scale through 0. Start above 0, or drop log.")

    def _with_when(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """Return the arguments with ``when`` as the last, if the input has one."""
        return arguments | {"when": dict(self.when)} if self.when else arguments

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value!r}" for name, value in self.arguments().items())
        return f"{type(self).__name__}({shown})"

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # A pickle holds only the arguments, so that the attributes are free to change.
        return type(self), tuple(self.arguments().values())


def _python_scalar(value: Any) -> Any:
    """Turn a scalar of NumPy or torch into Python's, and leave anything else as it is."""
    return value.item() if getattr(value, "ndim", None) == 0 else value


def _read_when(when: When) -> dict[Hashable, Any]:
    """Copy an input's ``when`` as plain data. Only a space can check it against the others."""
    if when is None:
        return {}
    if not isinstance(when, Mapping):
        raise ValueError(
            f"when is {when!r}. Give a dict from other inputs to the value, or the list of values, "
            "under which this one exists, such as {'kind': ['rib', 'foam']}."
        )
    return {parent: _plain_values(values) for parent, values in when.items()}


def _plain_values(values: Any) -> Any:
    """Return any collection of values as a list, and a single value as Python's."""
    values = _python_scalar(values)
    if isinstance(values, set | frozenset):  # Its order may differ from one process to the next.
        values = sorted(values, key=repr)
    if isinstance(values, list | range | KeysView | Iterator) or hasattr(values, "tolist"):
        return [_python_scalar(value) for value in values]
    return values


def is_number(value: Any) -> bool:
    """Tell whether ``value`` is one finite number, of Python, NumPy or torch."""
    value = _python_scalar(value)
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _finite_number(value: Any, what: str) -> float:
    """Return ``value`` as Python's int or float. ``what`` names it in the error, if it is none."""
    value = _python_scalar(value)
    if not is_number(value):
        raise ValueError(f"{what} must be finite numbers, not {value!r}.")
    return int(value) if isinstance(value, numbers.Integral) else float(value)


class Real(Input):
    """Any number in a range.

    Args:
        low: The least value.
        high: The greatest value. If it equals ``low``, the input is held fixed.
        log: Whether to search on a log scale, where each decade gets the same attention.
        when: The values that other inputs must have for this one to exist, such as
            ``{"kind": ["rib", "foam"]}``. All its entries must hold, and the inputs that they name
            must exist themselves. Otherwise this input is absent from the point.
    """

    kind = "real"

    def __init__(self, low: float, high: float, log: bool = False, when: When = None):
        self.when = _read_when(when)
        low = float(_finite_number(low, "The ends of a Real"))
        high = float(_finite_number(high, "The ends of a Real"))
        self._set_range(low, high, log)

    def arguments(self) -> dict[str, Any]:
        return self._with_when({"low": self.low, "high": self.high, "log": self.log})


class Discrete(Input):
    """An input with ``count`` numbers, in ascending order. Its methods work entry by entry."""

    count: int

    @abstractmethod
    def at(self, index: np.ndarray) -> np.ndarray:
        """Return the numbers that have those indices."""

    @abstractmethod
    def index(self, x: np.ndarray) -> np.ndarray:
        """Return the index of the input's nearest number to ``x``."""

    def share(self, v: np.ndarray) -> np.ndarray:
        """Map ``v`` in [0, 1) to the input's numbers, each of which has an equal share of it."""
        index = (v * self.count).astype(np.int64)
        return self.at(index.clip(0, self.count - 1))

    def moved(self, x: np.ndarray, by: np.ndarray) -> np.ndarray:
        """Return the numbers that lie ``by`` places from ``x``, stopping at either end."""
        index = self.index(x) + by
        return self.at(index.clip(0, self.count - 1))

    def strides(self) -> np.ndarray:
        """Return the moves that a local search tries, as numbers of places for ``moved``."""
        upward = [stride for stride in _STRIDES if stride < self.count]
        downward = [-stride for stride in upward]
        return np.array(upward + downward, np.int64)


class Integer(Discrete):
    """Evenly spaced whole numbers.

    Args:
        low: The least value.
        high: The upper limit, which is included if the steps reach it exactly.
        step: The distance from one value to the next.
        log: Whether to search on a log scale, where each decade gets the same attention.
        when: The values that other inputs must have for this one to exist. See ``Real``.
    """

    kind = "integer"

    def __init__(self, low: int, high: int, step: int = 1, log: bool = False, when: When = None):
        self.when = _read_when(when)
        what = "The ends and step of an Integer"
        given = [_finite_number(number, what) for number in (low, high, step)]
        whole = all(number == int(number) for number in given)
        exact = all(abs(number) <= _LARGEST_EXACT_INTEGER for number in given)
        if not whole or not exact or step < 1:
            raise ValueError(
                f"Integer({low}, {high}, step={step}) needs whole numbers within ±2**53, and a "
                "step of at least 1. For other steps use Levels."
            )
        low, high, step = map(int, given)
        self.step = step
        self._set_range(low, high, log)
        self.count = (high - low) // step + 1
        self.high = low + (self.count - 1) * step

    def arguments(self) -> dict[str, Any]:
        arguments = {"low": self.low, "high": self.high, "step": self.step, "log": self.log}
        return self._with_when(arguments)

    def value(self, x: float) -> object:
        return int(x) if x == int(x) else x

    def at(self, index: np.ndarray) -> np.ndarray:
        return self.low + self.step * index.astype(float)

    def index(self, x: np.ndarray) -> np.ndarray:
        steps = np.rint((x - self.low) / self.step)
        return steps.clip(0, self.count - 1).astype(np.int64)

    def share(self, v: np.ndarray) -> np.ndarray:
        """Map ``v`` in [0, 1) to the input's numbers, uniformly on its linear or log scale."""
        if not self.log:
            return super().share(v)
        # Each end gets half a step beyond it, as the other values do, but the range stays positive.
        low = max(self.low - self.step / 2, self.low / 2)
        high = self.high + self.step / 2
        log_uniform = low * (high / low) ** v
        return self.at(self.index(log_uniform))


def _distinct_options(options: Iterable[Any], class_name: str) -> list[Any]:
    """Return the options as a list, after checking that there are some and that none repeats."""
    if isinstance(options, str | bytes | Mapping) or not isinstance(options, Iterable):
        raise ValueError(f"{class_name} takes a list of options, not {options!r}.")
    if isinstance(options, set | frozenset):  # Its order may differ from one process to the next.
        options = sorted(options, key=repr)
    listed = [_python_scalar(option) for option in options]
    if not listed:
        raise ValueError(f"{class_name} has no options. Give at least one.")
    seen = set()
    for option in listed:
        if key(option) in seen:
            raise ValueError(f"{class_name} has the repeated option {option!r}. List each once.")
        seen.add(key(option))
    return listed


class Levels(Discrete):
    """Some numbers, whose distances mean something.

    Args:
        values: The numbers, in any order.
        log: Whether it is their ratios that mean something, and not their differences.
        when: The values that other inputs must have for this one to exist. See ``Real``.
    """

    kind = "levels"

    def __init__(self, values: Iterable[float], log: bool = False, when: When = None):
        self.when = _read_when(when)
        what = "The values of Levels (for others use Choice)"
        listed = _distinct_options(values, "Levels")
        self.values = sorted(_finite_number(value, what) for value in listed)
        self.count = len(self.values)
        self._numbers = np.array(self.values, float)
        self._set_range(self.values[0], self.values[-1], log)

    def arguments(self) -> dict[str, Any]:
        return self._with_when({"values": self.values, "log": self.log})

    def value(self, x: float) -> object:
        # A level that was given as an int comes back as one. A told number between levels is kept.
        nearest = self.values[self.index(np.array(x))]
        return nearest if nearest == x else x

    def at(self, index: np.ndarray) -> np.ndarray:
        return self._numbers[index]

    def index(self, x: np.ndarray) -> np.ndarray:
        midpoints = (self._numbers[1:] + self._numbers[:-1]) / 2
        return np.searchsorted(midpoints, x)


class Choice(Discrete):
    """Options without an order.

    Args:
        options: Any values. A journal needs ones that JSON can hold.
        features: Numbers that describe each option, so that similar options inform one another:
            a row for each in their order, or a dict or DataFrame with the options as labels.
        when: The values that other inputs must have for this one to exist. See ``Real``.
    """

    kind = "choice"

    def __init__(self, options: Iterable[Any], features: Table | None = None, when: When = None):
        self.when = _read_when(when)
        self.options = _distinct_options(options, "Choice")
        self.features = None if features is None else read_features(features, self.options)
        self.count = len(self.options)
        self.low = 0
        self.high = self.count - 1
        # In this order, the design is the same however the options are listed.
        texts = [_sorting_text(option) for option in self.options]
        self._sorted_indices = np.argsort(texts, kind="stable")

    def arguments(self) -> dict[str, Any]:
        features = None if self.features is None else self.features.tolist()
        return self._with_when({"options": self.options, "features": features})

    def value(self, x: float) -> object:
        return self.options[int(x)]

    def at(self, index: np.ndarray) -> np.ndarray:
        return index.astype(float)

    def index(self, x: np.ndarray) -> np.ndarray:
        return np.rint(x).clip(0, self.high).astype(np.int64)

    def share(self, v: np.ndarray) -> np.ndarray:
        ranks = super().share(v).astype(np.int64)
        return self.at(self._sorted_indices[ranks])

    def moved(self, x: np.ndarray, by: np.ndarray) -> np.ndarray:
        """Return the indices that lie ``by`` places from ``x``, going round from last to first."""
        return (x + by) % self.count

    def strides(self) -> np.ndarray:
        """Return the moves that lead to each of the other options."""
        return np.arange(1, self.count)


def _sorting_text(option: object) -> str:
    """Return text to sort an option by. Unlike a ``repr``, it never holds a memory address."""
    return json.dumps(option, default=lambda _: None, skipkeys=True)


KINDS: dict[str, type[Input]] = {cls.kind: cls for cls in (Real, Integer, Levels, Choice)}


def stored(spec: Input) -> list[float] | dict[str, Any]:
    """Describe an input as plain data, for a journal or a pickle.

    Returns:
        ``[low, high]`` for a ``Real`` on a linear scale with no condition, and otherwise a dict of
        the input's kind and its arguments.
    """
    if isinstance(spec, Real) and not spec.log and not spec.when:
        return [spec.low, spec.high]
    return {"kind": spec.kind} | spec.arguments()


def restore(plain: Any) -> Input:
    """Build the input that ``stored`` described as ``plain``."""
    if not isinstance(plain, dict):
        return Real(*plain)
    arguments = dict(plain)
    kind = arguments.pop("kind")
    return KINDS[kind](**arguments)
