"""Matches options by value, however a table stored them, and turns them into indices."""

import difflib
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from torch import Tensor

_LONGEST_OPTION = 99  # A list of more entries than this is taken for a column, without looking.


def is_missing(value: object) -> bool:
    """Tell whether a cell is None, NaN, ``pd.NA``, ``pd.NaT`` or masked."""
    if isinstance(value, float | np.floating):
        return bool(np.isnan(value))
    return value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType")


def key(value: Any) -> Hashable:
    """Return a dict key that is equal for equal options, however they were stored.

    All missing values are one option. A list, a tuple and an array with the same entries are one
    option. A truth value is not a number. An object that cannot be hashed equals only itself.
    """
    if is_missing(value):
        return None
    if isinstance(value, np.generic | np.ndarray | Tensor):
        return key(value.tolist())
    if isinstance(value, Mapping):
        return dict, frozenset((name, key(entry)) for name, entry in value.items())
    if isinstance(value, list | tuple):
        return list, tuple(key(entry) for entry in value)
    if isinstance(value, bool):
        return bool, value
    if isinstance(value, Hashable):
        return value
    return object, id(value)


class OptionCoder:
    """Turns a value, or a column of them, into indices of options.

    Args:
        options: The options, in the order of their indices.
        unknown: The index for any value that is not an option. By default such a value is refused.
    """

    def __init__(self, options: Iterable[Any], unknown: float | None = None):
        self.options = list(options)
        self.unknown = unknown
        self._indices = {key(option): float(i) for i, option in enumerate(self.options)}
        # A spreadsheet turns True into 1 and back, so each stands for the other unless both occur.
        for truth in False, True:
            as_bool = key(truth)
            as_number = int(truth)
            if as_bool in self._indices:
                self._indices.setdefault(as_number, self._indices[as_bool])
            elif as_number in self._indices:
                self._indices[as_bool] = self._indices[as_number]

    def __call__(self, values: Any, name: str) -> np.ndarray:
        """Look up one value, or a column of ``n``.

        Args:
            values: The value or the column. A list that is itself an option counts as one value.
            name: What errors call the column.

        Returns:
            The indices as floats: a 0-d array, or ``n``.
        """
        if self._is_column(values):
            return np.array([self.index(value, name) for value in values])
        return np.array(self.index(values, name))

    def _is_column(self, values: Any) -> bool:
        is_sequence = isinstance(values, list | tuple) or getattr(values, "ndim", 0) > 0
        if not is_sequence:
            return False
        return len(values) > _LONGEST_OPTION or key(values) not in self._indices

    def index(self, value: object, name: str) -> float:
        """Return the index of one value. ``name`` is what errors call its column."""
        index = self._indices.get(key(value), self.unknown)
        if index is not None:
            return index
        if is_missing(value):
            raise ValueError(f"{name} has an empty cell. Fill it in, or drop that row.")
        raise ValueError(
            f"{name} has the unknown option {value!r}. The nearest is "
            f"{self._nearest(value)!r}. Correct it, or add it to the options."
        )

    def _nearest(self, value: Any) -> object:
        """Guess which option was meant: the nearest number, or else the most similar text."""
        numbers = [option for option in self.options if isinstance(option, int | float)]
        if numbers and isinstance(value, int | float | np.number):
            return min(numbers, key=lambda option: abs(option - value))
        by_text = {str(option).lower(): option for option in self.options}
        matches = difflib.get_close_matches(str(value).lower(), by_text, n=1, cutoff=0)
        return by_text[matches[0]]
