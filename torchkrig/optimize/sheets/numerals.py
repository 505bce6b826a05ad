"""Reads numbers as people type them, with a decimal point or comma and with grouped digits."""

import math
import re
from collections.abc import Iterable

MARKS = (".", ",")
# A minus sign, a dash, three kinds of space, a curly apostrophe, and a full-width point and minus.
_SAME_SIGNS = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019\uff0e\uff0d", "--   '.-")
_PARTS = re.compile(r"(?P<sign>[+-]?)(?P<digits>[\d.,' ]*\d[.,]?)(?P<exponent>[eE][+-]?\d+)?")
_WHOLE = re.compile(r"\d*|[1-9]\d{0,2}([.,' ])\d{3}(\1\d{3})*")


class NoNumber(ValueError):
    """A cell is a number with neither decimal mark."""


def _reading(text: str, mark: str) -> float | None:
    """Return the number that the text is if ``mark`` is the decimal mark, or None if it is none."""
    parts = _PARTS.fullmatch(text.translate(_SAME_SIGNS).strip().removeprefix("'"))
    if parts is None:
        return None
    whole, _, fraction = parts["digits"].partition(mark)
    if not _WHOLE.fullmatch(whole) or (fraction and not fraction.isdecimal()):
        return None
    digits = "".join(filter(str.isdecimal, whole))
    number = float(f"{parts['sign']}{digits}.{fraction}{parts['exponent'] or ''}")
    return number if math.isfinite(number) else None


class Numerals:
    """The way in which one file writes numbers.

    Most numbers can be read in only one way. One such as ``1,234`` takes its mark for the decimal
    mark if that is what the file's other numbers show, and is refused otherwise.

    Args:
        cells: The file's cells that should be numbers.
        separator: What separates its cells.
        decimal: Its decimal mark, if the user has said.
    """

    def __init__(self, cells: Iterable[str], separator: str, decimal: str | None):
        self._marks = MARKS if decimal is None else (decimal,)
        self._shown_marks = set()
        for text in cells:
            possible = [mark for mark in MARKS if _reading(text, mark) is not None]
            if len(possible) == 1:
                self._shown_marks.add(possible[0])
        if separator == "," and not self._shown_marks:
            self._shown_marks = {"."}

    def read(self, text: str) -> float:
        """Return a cell's number, or raise a ``ValueError`` that ends a sentence about the cell."""
        readings = {mark: _reading(text, mark) for mark in self._marks}
        numbers = {mark: number for mark, number in readings.items() if number is not None}
        if not numbers:
            raise NoNumber(f"has {text!r}, which is no number. Type the number alone.")
        if len(set(numbers.values())) == 1:
            return next(iter(numbers.values()))
        mark = "," if "," in text else "."
        if self._shown_marks == {mark}:
            return numbers[mark]
        low, high = sorted(numbers.values(), key=abs)
        raise ValueError(
            f"has {text!r}, which could be {low:g} or {high:g}. Pass decimal='.' or decimal=',', "
            "or type it with another number of digits."
        )
