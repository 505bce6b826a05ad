"""Reading the tables of the ``--data`` folder, which is not part of this repository."""

import csv
from pathlib import Path

import numpy as np


def read_numbers(path: Path) -> np.ndarray:
    """Return the ``rows x columns`` numbers below the header of a CSV file."""
    try:
        return np.loadtxt(path, delimiter=",", skiprows=1, encoding="utf-8-sig")
    except (OSError, ValueError) as error:
        message = f"{path} must be a header and rows of numbers with commas: {error}"
        raise SystemExit(message) from None


def read_cells(path: Path) -> tuple[list[str], list[list[str]]]:
    """Return the header and the rows of a CSV file, as text."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            header, *rows = csv.reader(file)
    except OSError as error:
        raise SystemExit(f"{path} cannot be read: {error}") from None
    return header, rows
