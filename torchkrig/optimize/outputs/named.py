"""Outputs that are known by name: what ``objectives`` and ``limits`` describe."""

import copy
import math
import numbers
import re
import reprlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
from torch import Tensor

from torchkrig.data import outputs, tables
from torchkrig.data.categories.options import is_missing
from torchkrig.data.records import Record, records
from torchkrig.optimize.outputs.base import Extras, Limit, OtherProblem, Outputs

Objectives: TypeAlias = str | Sequence[str] | Mapping[str, str]
Limits: TypeAlias = Mapping[str, tuple[float | None, float | None]]

_ENTRY = re.compile(r"(.*)\[\d+\]")  # the name of one entry of an array, such as stress[3]


@dataclass(frozen=True)
class Named(Outputs):
    """The objectives, and then the other outputs that are limited.

    An array has a column for each entry. Until its size is known, it has one.

    Attributes:
        objectives: Their names.
        directions: ``"minimize"`` or ``"maximize"``, for each objective.
        ranges: The least and the greatest value of each limited output. None is no limit.
        sizes: The number of entries of each output, once it has had a value.
    """

    kind = "named"
    objectives: list[str]
    directions: list[str]
    ranges: dict[str, tuple[float | None, float | None]]
    sizes: dict[str, int]

    @classmethod
    def of(
        cls, objectives: Objectives, directions: str | Sequence[str] | None, limits: Limits | None
    ) -> Self:
        """Check the arguments of ``minimize`` that have these names."""
        names = _read_names(objectives)
        if isinstance(objectives, Mapping):
            if directions is not None:
                raise ValueError("objectives has the directions already. Leave directions out.")
            directions = list(objectives.values())
        if not isinstance(limits, Mapping | None):
            raise ValueError("limits must be a dict, as in limits={'stress': (None, 250)}.")
        ranges = {name: _read_range(name, ends) for name, ends in (limits or {}).items()}
        directions = outputs.read_directions(directions, len(names))
        return cls(names, directions, ranges, sizes=dict.fromkeys(names, 1))

    @cached_property
    def _columns(self) -> dict[str, range]:
        """The columns of each output among the values."""
        columns = {}
        start = 0
        for name in dict.fromkeys([*self.objectives, *self.ranges]):
            stop = start + self.sizes.get(name, 1)
            columns[name] = range(start, stop)
            start = stop
        return columns

    @cached_property
    def names(self) -> list[str]:
        names = []
        for name, columns in self._columns.items():
            names += [name] if len(columns) == 1 else [f"{name}[{i}]" for i in range(len(columns))]
        return names

    @property
    def given_names(self) -> list[str]:
        return list(self._columns)

    @property
    def limits(self) -> list[Limit]:
        limits = []
        for name, (low, high) in self.ranges.items():
            if low is not None:
                limits.append(Limit(name, self._columns[name], low, sign=-1))
            if high is not None:
                limits.append(Limit(name, self._columns[name], high, sign=1))
        return limits

    def adapted_to(self, Y: Any, n: int) -> Self:
        unknown = [name for name in self._columns if name not in self.sizes]
        if not unknown:
            return self
        sizes = dict(self.sizes)
        for record in self._records(Y, n) or ():
            for name in unknown:
                entries = _entries(record, name, "The outputs")
                if entries is not None and not outputs.is_failure(entries):
                    sizes.setdefault(name, len(entries))
        return self if sizes == self.sizes else replace(self, sizes=sizes)

    def _records(self, Y: Any, n: int) -> list[Record | None] | None:
        """Return a dict for each point, or None if ``Y`` is numbers in the order of ``names``."""
        is_lone_column = tables.is_series(Y) and len(self.names) == 1
        if is_lone_column and self.names[0] not in Y.index:
            return None
        return records(Y, n)

    def read(self, Y: Any, n: int, name: str) -> np.ndarray:
        rows = self._records(Y, n)
        if rows is None:
            return outputs.read_outputs(Y, n, len(self.names), name, expected=self._expected)
        if len(rows) != n:
            raise ValueError(f"{name} has {len(rows)} rows, for {n} points. Give one for each.")
        values = np.full((n, len(self.names)), np.nan)
        for row, record in enumerate(rows):
            if record is not None:
                values[row] = self._read_record(record, name if n == 1 else f"Row {row} of {name}")
        return values

    @property
    def _expected(self) -> str:
        """What an error asks the user to give."""
        return f"the outputs {list(self._columns)}. Give a dict or a table with those names."

    def _read_record(self, record: Record, name: str) -> np.ndarray:
        """Return one point's values, ``columns``."""
        values = np.full(len(self.names), np.nan)
        for output, columns in self._columns.items():
            entries = _entries(record, output, name)
            if entries is None:
                raise ValueError(
                    f"{name} lacks {output!r}: it has {reprlib.repr(list(record))}. Give all of "
                    f"{list(self._columns)}, with None for any that failed."
                )
            if len(entries) == len(columns):
                values[columns] = entries
            elif output in self.objectives:
                raise ValueError(
                    f"{name} has {len(entries)} numbers for the objective {output!r}. Give one."
                )
            elif not outputs.is_failure(entries):
                raise ValueError(
                    f"{name} has {len(entries)} numbers for {output!r}, which had {len(columns)} "
                    "before. Give as many each time, or only the worst of them."
                )
        return values

    def read_variances(self, Yvar: Any, n: int) -> np.ndarray:
        rows = self._records(Yvar, n)
        if rows is None:
            return outputs.read_variances(Yvar, n, len(self.names), labels=None)
        # An output that is left out has no known variance, and one number serves a whole array.
        variances = np.full((n, len(self.names)), np.nan)
        for row, record in zip(variances, rows, strict=False):
            given = {name: _entries(record, name, "Yvar") for name in self._columns}
            if record is not None and all(entries is None for entries in given.values()):
                raise ValueError(f"Yvar has none of {self._expected}")
            for name, entries in given.items():
                if entries is None:
                    continue
                if len(entries) not in (1, len(self._columns[name])):
                    raise ValueError(f"Yvar needs one number for {name!r}, or one for each entry.")
                row[self._columns[name]] = entries
        return outputs.read_variances(variances[: len(rows)], n, len(self.names), labels=None)

    def read_extras(self, Y: Any, n: int) -> list[Extras]:
        extras = []
        for record in self._records(Y, n) or [None] * n:
            others = {key: value for key, value in (record or {}).items() if self._is_extra(key)}
            extras.append({str(key): _snapshot(value) for key, value in others.items()})
        return extras

    def _is_extra(self, key: Hashable) -> bool:
        entry = _ENTRY.fullmatch(str(key))
        return key not in self._columns and not (entry and entry[1] in self._columns)

    def widened(self, values: np.ndarray, earlier: Self) -> np.ndarray:
        repeats: list[int] = []
        for name, columns in earlier._columns.items():
            repeats += [len(self._columns[name]) // len(columns)] * len(columns)
        return np.repeat(values, repeats, axis=1)

    def header(self) -> dict[str, Any]:
        return {
            "objectives": self.objectives,
            "num_objectives": len(self.objectives),
            "directions": self.directions,
            "limits": self.ranges,
        }

    def to_json(self, y: list[float | None]) -> Any:
        by_name = {name: y[c.start : c.stop] for name, c in self._columns.items()}
        return {name: values if len(values) > 1 else values[0] for name, values in by_name.items()}

    def from_json(self, stored: Any) -> np.ndarray:
        if not isinstance(stored, dict):
            raise ValueError(f"Its y needs the outputs by name: {list(self._columns)}.")
        lacking = [name for name in self._columns if name not in stored]
        if lacking:
            raise OtherProblem(f"It has no {lacking[0]!r}. Leave that out of limits.")
        return self._read_record(stored, "Its y")


def _read_names(objectives: Objectives) -> list[str]:
    """Return the names in the argument ``objectives``."""
    names = list(objectives) if isinstance(objectives, Mapping | list | tuple) else [objectives]
    texts = [name for name in names if isinstance(name, str)]
    if not names or len(set(texts)) < len(names):
        raise ValueError(
            "objectives must be a name, a list of different names, or a dict of names and "
            f"directions, not {objectives!r}."
        )
    return texts


def _read_range(name: object, ends: Any) -> tuple[float | None, float | None]:
    """Check one entry of the argument ``limits``. An infinite end becomes None."""
    is_pair = isinstance(ends, list | tuple | np.ndarray) and len(ends) == 2
    is_readable = is_pair and all(isinstance(end, numbers.Real | None) for end in ends)
    if not isinstance(name, str) or not is_readable:
        raise ValueError(
            f"limits has {name!r}: {ends!r}. Give a name and a pair of numbers (low, high), with "
            "None for no limit."
        )
    low = -math.inf if ends[0] is None else float(ends[0])
    high = math.inf if ends[1] is None else float(ends[1])
    if not low <= high:
        raise ValueError(f"limits has {name!r}: {ends!r}, which nothing meets. Give low <= high.")
    if math.isinf(low) and math.isinf(high):
        raise ValueError(
            f"limits has {name!r}: {ends!r}, which is no limit. Leave it out: it is still kept."
        )
    return (None if math.isinf(low) else low), (None if math.isinf(high) else high)


def _entries(record: Record | None, output: str, name: str) -> np.ndarray | None:
    """Return the numbers of one output as a vector, or None if the record lacks that output.

    An array is under its name, or has an entry under each of ``output[0]``, ``output[1]``, ...
    """
    if record is None:
        return None
    if output in record:
        value = record[output]
    else:
        value = []
        while f"{output}[{len(value)}]" in record:
            value.append(record[f"{output}[{len(value)}]"])
        if not value:
            return None

    if type(value) in (float, int):  # the usual case, which must be quick
        return np.array([value], dtype=float)
    try:
        entries = tables.as_float64(value, name).detach().cpu().numpy().ravel()
    except ValueError:
        raise ValueError(
            f"{name} has {reprlib.repr(value)} for {output!r}. Give numbers, or None if it failed."
        ) from None
    return entries if len(entries) else np.array([np.nan])


def _snapshot(value: Any) -> Any:
    """Return an extra in a form that holds no graph or device, and that ``fun`` cannot change."""
    if is_missing(value):
        return None
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _snapshot(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_snapshot(entry) for entry in value]
    return copy.copy(value) if isinstance(value, set | bytearray) else value
