"""Options without an order, which are matched by value and stored as their index."""

import difflib
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from torch import Tensor


def is_missing(value: object) -> bool:
    """Whether it is None, NaN, ``pd.NA``, ``pd.NaT`` or masked."""
    if isinstance(value, float | np.floating):
        return bool(np.isnan(value))
    return value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType")


def key(value: Any) -> Hashable:
    """Equal for equal options, however they were stored. A truth value is not a number."""
    if is_missing(value):
        return None
    if isinstance(value, np.generic | np.ndarray | Tensor):
        return key(value.tolist())
    if isinstance(value, Mapping):
        return dict, frozenset((name, key(own)) for name, own in value.items())
    if isinstance(value, list | tuple):
        return list, tuple(map(key, value))
    if isinstance(value, bool):
        return bool, value
    return value if isinstance(value, Hashable) else (object, id(value))


class Categories:
    """Turns a value, or a column of them, into indices of ``options``.

    One that is not among them is refused, unless ``unknown`` gives an index for all such.
    """

    def __init__(self, options: Iterable[Any], unknown: float | None = None):
        self.options, self.unknown = list(options), unknown
        self._indices = {key(option): float(i) for i, option in enumerate(self.options)}
        for truth in False, True:  # A spreadsheet turns one into the other.
            for have, lack in (key(truth), int(truth)), (int(truth), key(truth)):
                if have in self._indices:
                    self._indices.setdefault(lack, self._indices[have])

    def __call__(self, values: Any, name: str) -> np.ndarray:
        column = isinstance(values, list | tuple) or getattr(values, "ndim", 0) > 0
        if column and not (len(values) < 100 and key(values) in self._indices):
            return np.array([self.index(value, name) for value in values])
        return np.array(self.index(values, name))

    def index(self, value: object, name: str) -> float:
        """That of one value. ``name`` says where it stands."""
        found = self._indices.get(key(value), self.unknown)
        if found is None and is_missing(value):
            raise ValueError(f"{name} has an empty cell. Fill it in, or drop that row.")
        if found is None:
            raise ValueError(
                f"{name} has the unknown option {value!r}. The nearest is "
                f"{self._nearest(value)!r}. Correct it, or add it to the options."
            )
        return found

    def _nearest(self, value: Any) -> object:
        numbers = [option for option in self.options if isinstance(option, int | float)]
        if numbers and isinstance(value, int | float | np.number):
            return min(numbers, key=lambda option: abs(option - value))
        texts = {str(option).lower(): option for option in self.options}
        return texts[difflib.get_close_matches(str(value).lower(), texts, 1, 0)[0]]
