"""The figures and Markdown tables of a report."""

from collections.abc import Iterable

import numpy as np


def geometric_mean(values: Iterable[float]) -> float:
    """Return the geometric mean, which is the fair average of ratios and of times."""
    return float(np.exp(np.mean(np.log(list(values)))))


def significant(value: float, digits: int) -> float:
    """Round to so many significant digits, which keeps a recorded curve short."""
    return float(f"{value:.{digits}g}")


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    if 1e3 <= abs(value) < 1e7:  # These read better in full than with an exponent.
        return f"{value:,.0f}"
    return f"{value:.3g}"


def with_gaps(rows: Iterable[Iterable[object]]) -> list[list[object]]:
    """Return the rows with an empty cell for each NaN, which stands for runs not yet made."""
    return [
        ["" if isinstance(cell, float) and np.isnan(cell) else cell for cell in row] for row in rows
    ]


def table(header: list[str], rows: Iterable[Iterable[object]]) -> str:
    """Return a Markdown table, with floats to three significant digits."""
    lines = [header, ["---"] * len(header)]
    for row in rows:
        lines.append([_cell(value) for value in row])
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)
