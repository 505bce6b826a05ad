"""Writes the sheet of some pending trials, for people to fill in."""

import csv
import io
import os
from pathlib import Path

import numpy as np

from torchkrig.data import checks
from torchkrig.data.categories import spelling
from torchkrig.optimize.campaign import Campaign
from torchkrig.optimize.sheets.grid import SEPARATORS
from torchkrig.optimize.sheets.reading import read_sheet
from torchkrig.optimize.telling import TRIAL, input_names
from torchkrig.optimize.trials import Trial

_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods", ".numbers")


def check_target(path: Path, campaign: Campaign, separator: str) -> None:
    """Refuse a sheet that could not be told back, or would replace one that is still needed."""
    checks.one_of(separator, "separator", SEPARATORS)
    if path.suffix.lower() in _WORKBOOK_SUFFIXES:
        raise ValueError(f"A sheet is a CSV file. Call it {path.with_suffix('.csv').name}.")
    headings = _headings(campaign)
    for heading in headings:
        if headings.count(heading) > 1:
            raise ValueError(
                f"A sheet cannot have two columns called {heading!r}. Rename the input."
            )
    for column, options in campaign.space.notation.options.items():
        for option in options:
            text = spelling.written(option).strip()
            if text and len(spelling.meant_by(text, options, loosely=True)) != 1:
                raise ValueError(
                    f"In a sheet, the option {option!r} of {campaign.space.label(column)!r} would "
                    "look like another. Rename one."
                )
    if path.exists() and path.stat().st_size and not _is_recorded(path, campaign):
        raise FileExistsError(
            f"{path} exists, and has rows that this campaign has not recorded. Tell it with "
            "tell_sheet once it is filled in, or choose another path."
        )


def _headings(campaign: Campaign) -> list[str]:
    return [TRIAL, *map(str, input_names(campaign.space)), *campaign.outputs.headings]


def _is_recorded(path: Path, campaign: Campaign) -> bool:
    """Whether a file is a sheet that has been told, and to which nothing is still to be added."""
    try:
        sheet = read_sheet(path, campaign)
    except ValueError:
        return False
    changes = sheet.changes
    is_open = changes.new or changes.corrected or sheet.pending or sheet.remarks
    return not is_open and not sheet.has_plans


def write_sheet(path: Path, campaign: Campaign, trials: list[Trial], separator: str) -> None:
    """Write a row for each trial: its id, its settings in full, and empty cells for outputs."""
    decimal = "," if separator == ";" else "."
    notation = campaign.space.notation
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator)
    writer.writerow(map(spelling.written, _headings(campaign)))
    for trial in trials:
        values = notation.user_values(trial.x)
        active = notation.conditions.active(np.array(trial.x))
        settings = [_cell(value, decimal) if active[i] else "" for i, value in enumerate(values)]
        writer.writerow([trial.id, *settings, *[""] * len(campaign.outputs.names)])

    # Without a byte-order mark, Excel takes UTF-8 for the system's code page.
    encoding = "ascii" if text.getvalue().isascii() else "utf-8-sig"
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        unfinished.write_bytes(text.getvalue().encode(encoding))
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def _cell(value: object, decimal: str) -> str:
    if not isinstance(value, float):
        return spelling.written(value)
    text = repr(value)
    # With exactly three decimals, the mark could be taken to group thousands.
    if len(text.partition(".")[2]) == 3:
        text += "0"
    return text.replace(".", decimal)
