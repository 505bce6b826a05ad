"""Options as text: how one is written in a CSV file, and which one a cell of such a file means.

A file has no types. The option ``"304"`` comes back as a number, ``1`` as text, and ``"007"`` as 7.
"""

import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np

from torchkrig.data.categories.options import is_missing, key

_TEXT_MARK = "'"  # With this in front, a spreadsheet leaves a cell alone.
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_PLAIN_NUMBER = re.compile(r"0|[1-9]\d{0,10}")
_ALTERED_BY_SPREADSHEETS = re.compile(
    rf"""[=+\-@'\s].*                               # a formula
    | [$€£(]?[.,]?\d[\d.,:/\-\s]*(e[+-]?\d+|[%)]|[ap]m)?    # a number, a date or a time
    | {_MONTH}[-/\s]?\d+ | \d+[-/\s]?{_MONTH}.*
    | true | false""",
    re.VERBOSE | re.IGNORECASE | re.DOTALL,
)


def written(value: object) -> str:
    """Return a value as a cell. Text that a spreadsheet would alter or run is marked as text."""
    if not isinstance(value, str):
        return str(value)
    is_safe = _PLAIN_NUMBER.fullmatch(value) or not _ALTERED_BY_SPREADSHEETS.fullmatch(value)
    return value if is_safe else _TEXT_MARK + value


def folded(text: object) -> str:
    """Return text without what typing varies: case, spacing, a text mark and accents' form."""
    bare = str(text).strip().removeprefix(_TEXT_MARK)
    return " ".join(unicodedata.normalize("NFC", bare).casefold().split())


def meant_by(cell: object, options: Sequence[object], loosely: bool = False) -> list[object]:
    """Return the options that a cell could be, by the strictest comparison that finds any.

    Args:
        cell: Text, or the number or truth value that a reader has made of it.
        options: The options of a ``Choice``.
        loosely: Whether case and spacing may differ too.
    """
    comparisons: list[Callable[[object], bool]] = [
        lambda option: isinstance(cell, str) and written(option) == cell,
        lambda option: key(option) == key(cell),
    ]
    if isinstance(cell, str):
        comparisons.append(lambda option: str(option) == cell)
    if loosely or isinstance(cell, bool | np.bool_):
        comparisons.append(lambda option: folded(option) == folded(cell))
    if not is_missing(cell) and _number(cell) is not None:
        comparisons.append(lambda option: _number(option) == _number(cell))
    for is_meant in comparisons:
        meant = [option for option in options if is_meant(option)]
        if meant:
            return meant
    return []


def _number(value: object) -> float | None:
    """Return the number that a value's text spells, if it spells one. True is 1."""
    try:
        return float(value if isinstance(value, bool) else str(value))
    except ValueError:
        return None
