"""The record of a campaign on disk, with a line for each change to a trial.

``journal_lines`` says what a line means, ``journal_header`` has the first one, ``journal_file``
keeps the file safe, and docs/reference/journal.md shows the format.
"""

import itertools
import os
import threading
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from torchkrig.optimize import journal_lines
from torchkrig.optimize.campaign import Campaign
from torchkrig.optimize.fidelities import Fidelities
from torchkrig.optimize.initial import InitialDesign
from torchkrig.optimize.journal_file import JournalFile
from torchkrig.optimize.journal_header import FORMAT, check_header, new_header
from torchkrig.optimize.journal_lines import ASK, CORRECT, FORGET, TELL, Line, LineReader
from torchkrig.optimize.outputs import OtherProblem, Outputs
from torchkrig.optimize.trials import FINISHED, State, Trial
from torchkrig.space.space import Space


class Journal:
    """A journal, locked for writing. Call ``replay`` before ``record``.

    Args:
        path: The file, which is made if it does not exist.
        space: The inputs.
        outputs: The outputs.
        seed: The campaign's seed.
        design: Its initial design.
        fidelities: Its levels of fidelity, if it has any.

    Attributes:
        path: The file's absolute path.
        header: The first line. If the file had one, the seed and the design are the file's.
        baseline: The header's ``x0`` as a row, if it has one.
        space: The inputs, with any options that the file has and a table of candidates has lost.
        outputs: The outputs, with what they have learned from the file.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        space: Space,
        outputs: Outputs,
        seed: int,
        design: InitialDesign,
        fidelities: Fidelities | None,
    ):
        self._fidelities = fidelities
        self.outputs = outputs
        self.header = new_header(space, outputs, seed, design, fidelities)
        self._file = JournalFile(path, journal_lines.identity)
        self.path = self._file.path
        self._file_format = FORMAT
        self._header_is_due = False
        self._asked_ids: set[int] = set()  # of the trials that have an "ask" line
        self._ahead_ids: set[int] = set()  # of the trials that were written before they were told
        self._lock = threading.RLock()

        records = {}
        for index, (line_number, record) in enumerate(self._file.found.items()):
            # A file has another header where its format rose, or its outputs got labels.
            if index == 0 or (isinstance(record, dict) and "journal" in record):
                self._adopt_header(record)
            else:
                records[line_number] = record

        self.space = journal_lines.with_options_of(records.values(), space)
        self.outputs = journal_lines.adapted_to(records.values(), self.outputs)
        self.header |= self.outputs.header()
        self._lines = self._read_lines(records)
        self.baseline = self._read_baseline()

    def _adopt_header(self, found: Any) -> None:
        """Check a header in the file, and take over its seed, its design and its format."""
        check_header(found, self.header, self._file)
        self.header["seed"] = found["seed"]
        self.header["initial"] = found["initial"]
        self.header["central"] = found.get("central") is True
        self.header["x0"] = found.get("x0")
        self.outputs = self.outputs.resumed(found)
        self._file_format = found["format"]

    def _read_baseline(self) -> np.ndarray | None:
        if self.header["x0"] is None:
            return None
        try:
            return np.array(LineReader(self.space, self.outputs).read_row(self.header["x0"]))
        except ValueError as problem:
            cure = f"{problem} Repair its x0, or make that null."
            raise self._file.refuse("does not fit this call in its header", cure) from None

    def _read_lines(self, records: dict[int, Any]) -> list[Line]:
        """Read the records, by their line numbers, or refuse the file."""
        reader = LineReader(self.space, self.outputs, self._fidelities)
        lines = []
        for number, record in records.items():
            try:
                lines.append(reader.read(record))
            except OtherProblem as problem:
                cure = f"{problem} Or choose another path."
                raise self._file.refuse(f"does not fit this call at line {number}", cure) from None
            except ValueError as problem:
                cure = f"{problem} Repair or delete that line."
                raise self._file.refuse(f"is damaged at line {number}", cure) from None
        return lines

    def replay(self, campaign: Campaign) -> None:
        """Give the campaign the trials on file, and get ready to write."""
        for kind, lines in itertools.groupby(self._lines, key=lambda line: line.kind):
            if kind == TELL:
                _replay_evaluations(campaign, lines)
                continue
            for line in lines:
                if kind == ASK:
                    trial = campaign.reopen(line.id, line.content.x, line.content.fidelity)
                    self._asked_ids.add(trial.id)
                elif kind == CORRECT and line.id is not None:
                    campaign.correct(line.id, line.content)
                else:
                    _replay_withdrawal(campaign, line)
        self._lines = []
        self._file.begin(self.header)

    def adopt(self, outputs: Outputs) -> None:
        """Go on with outputs that have learned something. The next record writes that down."""
        with self._lock:
            header = self.header | outputs.header()
            self._header_is_due |= header != self.header
            self.header = header
            self.outputs = outputs

    def record(
        self, trials: Sequence[Trial], corrected: Sequence[Trial] = (), flush: bool = False
    ) -> None:
        """Write the new state of each trial. If that fails, they are written with the next ones.

        Args:
            trials: The trials that have changed.
            corrected: The trials whose evaluations were replaced.
            flush: Whether to write what is waiting even if these trials need no line.
        """
        with self._lock:
            self._asked_ids.update(trial.id for trial in trials if trial.state == State.PENDING)
            records = [self._to_record(trial) for trial in trials if self._needs_line(trial)]
            records += [self._to_record(trial, CORRECT) for trial in corrected]
            self._ahead_ids.difference_update(trial.id for trial in trials)

            needs_format = max(map(journal_lines.least_format, records), default=0)
            if self._header_is_due or needs_format > self._file_format:
                records.insert(0, self.header)
                self._file_format = FORMAT
                self._header_is_due = False
            if records or (flush and self._file.unwritten):
                self._file.append(records)

    def record_ahead(self, trial: Trial) -> None:
        """Write a finished trial, from any thread, before the campaign is told of it."""
        with self._lock:
            try:
                self.record([trial])
            finally:  # A line that a full disk refused is waiting, and needs no second one.
                self._ahead_ids.add(trial.id)

    def _needs_line(self, trial: Trial) -> bool:
        """Whether a trial's new state is worth a line.

        Every state is, except that of a trial which the file never had as pending, and which is
        forgotten without a reason, and that of an evaluation which was written ahead.
        """
        if trial.state in FINISHED:
            return trial.id not in self._ahead_ids
        if trial.state != State.FORGOTTEN:
            return True
        return trial.id in self._asked_ids or bool(trial.error)

    def _to_record(self, trial: Trial, kind: str | None = None) -> dict[str, Any]:
        with_asked = trial.id not in self._asked_ids
        return journal_lines.to_record(trial, self.space, self.outputs, kind, with_asked)

    @property
    def unwritten(self) -> set[int]:
        """The ids of the evaluations that a full disk has kept from the file."""
        records = self._file.unwritten
        return {record["trial"] for record in records if TELL in record or CORRECT in record}

    def close(self) -> None:
        """Write what is still missing, and release the file."""
        self._file.close()


def _replay_evaluations(campaign: Campaign, lines: Iterable[Line]) -> None:
    """Tell the campaign consecutive evaluations in one call."""
    seen = set()
    distinct = []
    for line in lines:
        # A line with an id that was pasted twice is one evaluation. As text, NaN equals NaN.
        text = repr(line)
        if line.id is None or text not in seen:
            seen.add(text)
            distinct.append(line)
    campaign.tell([line.content for line in distinct], ids=[line.id for line in distinct])


def _replay_withdrawal(campaign: Campaign, line: Line) -> None:
    """Forget or retract the trial that a line names, if it is there.

    The point decides before the id does, since ids shift if somebody deletes a line that has none.
    """
    x = line.content.x
    fidelity = line.content.fidelity
    states = (State.PENDING,) if line.kind == FORGET else FINISHED
    trial = campaign.trials.get(line.id)
    if trial is None or trial.x != x or trial.state not in states:
        at_point = campaign.trials.at(x, *states)
        at_point = [trial for trial in at_point if trial.x == x and trial.fidelity == fidelity]
        if at_point:
            trial = at_point[-1]
        elif line.kind == FORGET:  # It was in flight, which leaves no "ask", and its worker died.
            trial = campaign.reopen(line.id, x, fidelity)
        else:
            return
    campaign.withdraw(trial, reason=line.content.error)
