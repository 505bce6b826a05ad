"""CSV files that people fill in: ``Optimizer.ask_sheet`` and ``Optimizer.tell_sheet``.

``grid`` turns a file into rows of text, ``numerals`` turns text into numbers, ``reading`` gives the
cells their meaning, and ``writing`` makes a new sheet.
"""

from torchkrig.optimize.sheets.reading import Receipt, Sheet, read_sheet
from torchkrig.optimize.sheets.writing import check_target, write_sheet

__all__ = ["Receipt", "Sheet", "check_target", "read_sheet", "write_sheet"]
