"""Gives the cells of a sheet their meaning. Whatever is in doubt is refused by row and column."""

import difflib
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from torchkrig.data import checks
from torchkrig.data.categories import spelling
from torchkrig.data.categories.options import key
from torchkrig.data.categories.spelling import folded
from torchkrig.optimize import identity, telling
from torchkrig.optimize.campaign import Campaign
from torchkrig.optimize.outputs import Outputs
from torchkrig.optimize.sheets.grid import Grid, Line, read_grid
from torchkrig.optimize.sheets.numerals import MARKS, NoNumber, Numerals
from torchkrig.optimize.telling import TRIAL, ForeignTrials
from torchkrig.optimize.trials import State, Trial

_ERROR = "error"  # the heading of the column that says why an experiment failed
_Value = TypeVar("_Value")


class Receipt(NamedTuple):
    """What telling a sheet did, as the ids of trials."""

    added: list[int]
    corrected: list[int]
    unchanged: list[int]
    pending: list[int]


class Sheet(NamedTuple):
    """A sheet that has been read and compared with its campaign."""

    changes: identity.Changes
    outputs: Outputs
    pending: list[int]  # the trials whose rows are not filled in
    remarks: list[str]  # on the rows that have something in them, and are not recorded
    has_plans: bool  # whether an extra experiment is listed, and not filled in


class _Columns(NamedTuple):
    """Where everything is in a sheet, by the index of its column."""

    trial: int | None
    inputs: dict[Hashable, int]  # empty if the sheet leaves the settings as they were asked for
    outputs: dict[str, int]
    error: int | None
    extras: dict[str, int]


def read_sheet(
    path: Path, campaign: Campaign, decimal: str | None = None, encoding: str | None = None
) -> Sheet:
    """Read a sheet, and leave the campaign as it is. The arguments are ``tell_sheet``'s."""
    checks.one_of(decimal, "decimal", (None, *MARKS))
    outputs = campaign.outputs
    headings = [TRIAL, *telling.input_names(campaign.space), *outputs.names, *outputs.headings]
    try:
        grid = read_grid(path, {folded(heading) for heading in headings}, encoding)
        return _Reader(path, campaign, grid, decimal).sheet()
    except ValueError as problem:
        raise ValueError(f"{problem} Nothing was recorded.") from None


class _Header:
    """Finds columns by their headings, and remembers which it has given out."""

    def __init__(self, path: Path, line: Line):
        self._path = path
        self._line = line
        self._unclaimed = {index: cell.strip() for index, cell in enumerate(line.cells)}

    def find(self, *names: Hashable) -> int | None:
        """Return the column with the first of the names: exactly, or else however it is typed."""
        for name in names:
            alike = [i for i, cell in self._unclaimed.items() if folded(cell) == folded(name)]
            exact = [i for i in alike if self._unclaimed[i] == spelling.written(str(name))]
            found = exact or alike
            if len(found) > 1:
                raise ValueError(
                    f"Row {self._line.number} of {self._path} has several columns called {name!r}. "
                    "Rename all but one."
                )
            if found:
                del self._unclaimed[found[0]]
                return found[0]
        return None

    def lacking(self, name: Hashable) -> ValueError:
        """Return the error for a column that is not there."""
        return ValueError(
            f"{self._path} lacks the column {name!r}: row {self._line.number} has "
            f"{self._line.cells}. Add it, or correct its heading."
        )

    def rest(self) -> dict[str, int]:
        """Return the other columns by name. A first one without a heading only numbers the rows."""
        columns: dict[str, int] = {}
        for index, heading in self._unclaimed.items():
            if heading and heading not in columns:
                columns[heading] = index
            elif index > 0:
                columns[f"{heading} column {index + 1}".strip()] = index
        return columns


def _find_columns(header: _Header, campaign: Campaign) -> _Columns:
    names = telling.input_names(campaign.space)
    found = {name: header.find(name) for name in names}
    trial = None if TRIAL in names else header.find(TRIAL)
    inputs = {name: index for name, index in found.items() if index is not None}
    if len(inputs) < len(names) and (inputs or trial is None):
        raise header.lacking(next(name for name in names if name not in inputs))

    outputs: dict[str, int] = {}
    for name, heading in zip(campaign.outputs.names, campaign.outputs.headings, strict=True):
        index = header.find(heading, name)
        # An array whose size is not known yet has as many entries as the sheet gives it.
        columns = _find_entries(header, name) if index is None else {name: index}
        if not columns:
            raise header.lacking(heading)
        outputs |= columns
    error = header.find(_ERROR)
    return _Columns(trial, inputs, outputs, error, header.rest())


def _find_entries(header: _Header, name: str) -> dict[str, int]:
    """Return the columns ``name[0]``, ``name[1]`` and so on."""
    entries: dict[str, int] = {}
    while (index := header.find(f"{name}[{len(entries)}]")) is not None:
        entries[f"{name}[{len(entries)}]"] = index
    return entries


class _Reader:
    """Reads the rows of one sheet."""

    def __init__(self, path: Path, campaign: Campaign, grid: Grid, decimal: str | None):
        self._path = path
        self._campaign = campaign
        self._grid = grid
        self._columns = _find_columns(_Header(path, grid.header), campaign)

        names = telling.input_names(campaign.space)
        self._options = {names[i]: listed for i, listed in campaign.space.notation.options.items()}
        numeric = [i for name, i in self._columns.inputs.items() if name not in self._options]
        numeric += self._columns.outputs.values()
        cells = [_text(line, index) for line in grid.rows for index in numeric]
        self._numerals = Numerals(cells, grid.separator, decimal)

    def sheet(self) -> Sheet:
        """Read every row, and compare the rows that are filled in with the campaign."""
        remarks = [self._remark_on(line) for line in self._grid.rows]
        lines = [line for line in self._grid.rows if not self._is_text(line)]
        for line in lines:
            self._require_width(line)
        ids = [self._cell(line, self._columns.trial, self._read_id) for line in lines]
        try:
            trials = identity.trials_named(self._campaign, ids)
        except ForeignTrials as problem:
            raise self._foreign(problem, lines) from None

        values = [self._values(line) for line in lines]
        filled = [row for row, line in enumerate(lines) if self._is_filled(line)]
        filled_lines = [lines[row] for row in filled]
        filled_ids = [ids[row] for row in filled]
        told = self._told(filled_lines, filled_ids, [values[row] for row in filled])

        source = tuple(id for id in ids if id is not None) or (self._path.name,)
        try:
            changes = identity.changes_of(
                self._campaign,
                told.evaluations,
                filled_ids,
                source,
                by_point=self._columns.trial is None,
            )
        except ForeignTrials as problem:
            raise self._foreign(problem, filled_lines) from None
        waiting = [trial.id for trial in trials if trial and trial.state == State.PENDING]
        pending = sorted(set(waiting).difference(filled_ids))
        has_plans = ids.count(None) > filled_ids.count(None)
        return Sheet(changes, told.outputs, pending, list(filter(None, remarks)), has_plans)

    def _place(self, line: Line, column: int | None = None) -> str:
        if column is None:
            return f"Row {line.number} of {self._path}"
        return f"Row {line.number}, column {_text(self._grid.header, column)!r}, of {self._path}"

    def _foreign(self, problem: ForeignTrials, lines: list[Line]) -> ValueError:
        return ValueError(
            f"{self._place(lines[problem.row], self._columns.trial)}: {problem}. Tell a sheet to "
            "the campaign or the journal that made it. An extra experiment has an empty trial."
        )

    def _is_text(self, line: Line) -> bool:
        """Whether a row is only words in its first cell, as a comment or a footnote is."""
        first = _text(line, 0)
        is_alone = not any(cell.strip() for cell in line.cells[1:])
        return first.startswith("# ") or (is_alone and not first[:1].isdecimal())

    def _is_filled(self, line: Line) -> bool:
        """Whether a row has every output, or says why not."""
        has_outputs = all(_text(line, index) for index in self._columns.outputs.values())
        return has_outputs or bool(_text(line, self._columns.error))

    def _remark_on(self, line: Line) -> str | None:
        """Say so if a row has values that are not recorded."""
        if self._is_text(line) or self._is_filled(line):
            return None
        empty = [name for name, index in self._columns.outputs.items() if not _text(line, index)]
        if len(empty) == len(self._columns.outputs):
            return None
        return (
            f"{self._place(line)} lacks {empty}, so it is not recorded yet. Fill it in, or say why "
            f"it failed in a column {_ERROR!r}."
        )

    def _require_width(self, line: Line) -> None:
        width = len(self._grid.header.cells)
        if any(cell.strip() for cell in line.cells[width:]):
            raise ValueError(
                f"{self._place(line)} has {len(line.cells)} cells, and the header has {width}. "
                f"Give each column a heading, and quote a cell with {self._grid.separator!r} in it."
            )

    def _cell(self, line: Line, column: int | None, read: Callable[[str], _Value]) -> _Value | None:
        """Read a cell, which gives None if it is empty. An error says where it is."""
        text = _text(line, column)
        if not text:
            return None
        try:
            return read(text)
        except ValueError as problem:
            raise ValueError(f"{self._place(line, column)} {problem}") from None

    def _read_id(self, text: str) -> int:
        try:
            number = self._numerals.read(text)
        except ValueError:
            number = np.nan
        if not number.is_integer():
            raise ValueError(
                f"has {text!r}, which is no trial's id. Leave it empty for an extra experiment, or "
                "delete the row."
            )
        return int(number)

    def _read_output(self, text: str) -> float:
        try:
            return self._numerals.read(text)
        except NoNumber as problem:
            raise ValueError(
                f"{problem} If the experiment failed, leave it empty and say why in a column "
                f"{_ERROR!r}."
            ) from None

    def _read_option(self, options: Sequence[object], text: str) -> object:
        meant = spelling.meant_by(text, options, loosely=True)
        meant = meant or spelling.meant_by(text.replace(",", "."), options)
        if len(meant) == 1:
            return meant[0]
        if meant:
            raise ValueError(f"has {text!r}, which could be any of {meant}. Type one exactly.")
        [nearest] = difflib.get_close_matches(text, list(map(str, options)), n=1, cutoff=0)
        raise ValueError(
            f"has the unknown option {text!r}. The nearest is {nearest!r}. Correct it."
        )

    def _values(self, line: Line) -> dict[str, float | None]:
        columns = self._columns.outputs
        return {name: self._cell(line, i, self._read_output) for name, i in columns.items()}

    def _row(self, line: Line, id: int | None) -> np.ndarray:
        """Return a row's settings, ``d``: as typed or, without any, as the trial has them."""
        trial = self._campaign.trials.get(id)
        if not self._columns.inputs:
            if trial is None:
                raise ValueError(f"{self._place(line)} has neither a trial nor settings. Add one.")
            return np.array(trial.x)

        point: dict[Hashable, Any] = {}
        for name, column in self._columns.inputs.items():
            if name in self._options:
                read = partial(self._read_option, self._options[name])
                point[name] = self._cell(line, column, read)
            else:
                point[name] = self._cell(line, column, self._numerals.read)
        self._check_empty_settings(line, point, trial)
        return telling.read_rows(self._campaign.space, [point], self._place(line))[0]

    def _check_empty_settings(
        self, line: Line, point: dict[Hashable, Any], trial: Trial | None
    ) -> None:
        """Require that just the inactive inputs are empty, and fill in an empty option.

        That is ``""``, or a None that the trial has: pandas saves the word as an empty cell.
        """
        notation = self._campaign.space.notation
        coders = notation.coders()
        numbers = np.full(notation.d, np.nan)
        for i, (name, column) in enumerate(self._columns.inputs.items()):
            options = self._options.get(name, ())
            had_none = trial and options and options[int(trial.x[i])] is None
            if not _text(line, column) and not had_none:
                if "" not in map(key, options):
                    continue
                point[name] = ""
            numbers[i] = coders[i].index(point[name], "It") if i in coders else point[name]

        active = notation.conditions.active(notation.conditions.canonical(numbers[None]))[0]
        for i, column in enumerate(self._columns.inputs.values()):
            if active[i] and np.isnan(numbers[i]):
                raise ValueError(f"{self._place(line, column)} is empty. Type the setting.")
            if not active[i] and _text(line, column):
                raise ValueError(
                    f"{self._place(line, column)} has a value, but that input is inactive there. "
                    "Empty the cell, or correct the settings that it depends on."
                )

    def _told(
        self, lines: list[Line], ids: list[int | None], values: list[dict[str, float | None]]
    ) -> telling.Told:
        """Return the evaluations of the rows that are filled in."""
        space = self._campaign.space
        if not lines:
            return telling.Told([], self._campaign.outputs)
        rows = np.array([self._row(line, id) for line, id in zip(lines, ids, strict=True)])
        told = telling.read_told(space, self._campaign.outputs, rows, values, str(self._path))

        evaluations = []
        for line, evaluation in zip(lines, told.evaluations, strict=True):
            columns = self._columns.extras | {_ERROR: self._columns.error}
            notes = {name: _text(line, i) for name, i in columns.items() if _text(line, i)}
            evaluations.append(telling.with_extras(evaluation, notes))
        return told._replace(evaluations=evaluations)


def _text(line: Line, column: int | None) -> str:
    """Return a cell without the space around it. A row may end before its empty cells."""
    if column is None or column >= len(line.cells):
        return ""
    return line.cells[column].strip()
