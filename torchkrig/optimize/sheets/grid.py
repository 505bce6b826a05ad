"""Turns a CSV file, however it was saved, into a header and rows of text."""

import codecs
import csv
import io
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from torchkrig.data.categories.spelling import folded

SEPARATORS = (",", ";", "\t", "|")
# UTF-32's marks start with UTF-16's, so they come first.
_ENCODING_OF_BOM = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORKBOOK_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # .xlsx or .ods, and .xls
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))  # a mark, a space and DOS's end of file


class Line(NamedTuple):
    """A row of the file."""

    number: int  # as a spreadsheet shows it
    cells: list[str]


class Grid(NamedTuple):
    """A file's table: its header, and the rows below that have anything in them."""

    header: Line
    rows: list[Line]
    separator: str


def read_grid(path: Path, headings: Collection[str], encoding: str | None) -> Grid:
    """Find the table in a file.

    Args:
        path: The file.
        headings: The expected headings, folded. The header is the first row with the most of them,
            and the separator is the one that gives it the most.
        encoding: The file's encoding, or None to find it out.
    """
    text = _decode(path, encoding).translate(_INVISIBLE)

    def num_known(line: Line) -> int:
        return len({folded(cell) for cell in line.cells}.intersection(headings))

    tables = {separator: _split(text, separator, strict=False) for separator in SEPARATORS}
    if not any(tables.values()):
        raise ValueError(f"{path} is empty.")
    separator = max(SEPARATORS, key=lambda mark: max(map(num_known, tables[mark]), default=0))
    try:
        lines = _split(text, separator, strict=True)
    except csv.Error:
        lines = tables[separator]
        _require_closed_quotes(path, lines, separator)

    header = max(lines, key=num_known)
    below = [line for line in lines if line.number > header.number and line.cells != header.cells]
    return Grid(header, below, separator)


def _decode(path: Path, encoding: str | None) -> str:
    raw = path.read_bytes()
    if raw.startswith(_WORKBOOK_STARTS):
        raise ValueError(f"{path} is a workbook. Save it as CSV.")
    if encoding is not None:
        return raw.decode(encoding)
    for mark, marked_encoding in _ENCODING_OF_BOM.items():
        if raw.startswith(mark):
            return raw.decode(marked_encoding)
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:  # This is Excel's plain CSV in western Europe and the Americas.
        return raw.decode("cp1252", errors="replace")


def _split(text: str, separator: str, strict: bool) -> list[Line]:
    """Return the rows that are not empty."""
    file = io.StringIO(text, newline=None)
    reader = csv.reader(file, delimiter=separator, skipinitialspace=True, strict=strict)
    try:
        lines = [Line(number, cells) for number, cells in enumerate(reader, start=1)]
    except csv.Error:
        if strict:
            raise
        return []
    return [line for line in lines if any(cell.strip() for cell in line.cells)]


def _require_closed_quotes(path: Path, lines: list[Line], separator: str) -> None:
    """Refuse a file in which a stray quotation mark has swallowed the rows after it."""
    for line in lines:
        if any("\n" in cell.strip() and separator in cell for cell in line.cells):
            raise ValueError(f"Row {line.number} of {path} has an unclosed quote. Close it.")
