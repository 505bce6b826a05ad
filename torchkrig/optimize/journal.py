"""The record of a campaign, a line for each change to a trial. See docs/campaigns.md."""

import json
import math
import os
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from torchkrig.data.categories.options import Categories, key
from torchkrig.optimize.campaign import Campaign
from torchkrig.optimize.journal_file import FOREIGN, JournalFile
from torchkrig.optimize.trials import Evaluation, Row, State, Trial
from torchkrig.space import inputs
from torchkrig.space.space import Space

FORMAT = 2
_KINDS = ("x", "ask", "forget", "retract")
_KIND_OF = {State.PENDING: "ask", State.FORGOTTEN: "forget", State.RETRACTED: "retract"}


def _kind(record: Any) -> str | None:
    return next((kind for kind in _KINDS if isinstance(record, dict) and kind in record), None)


def _identity(record: Any) -> Hashable:
    if (kind := _kind(record)) is None:
        return "header", isinstance(record, dict) and repr(record.get("format"))
    return kind, repr(record.get("trial")) if "trial" in record else key(record[kind])


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _described(space: Space) -> list[Any]:
    """The inputs for the header. Refuse options that would not come back as they are."""
    for i, options in space.notation.options.items():
        for option in options:
            try:
                same = key(json.loads(json.dumps(option, allow_nan=False))) == key(option)
            except (TypeError, ValueError):
                same = False
            if not same:
                raise ValueError(
                    f"A journal cannot hold the option {option!r} of {space.label(i)!r}. "
                    "Use text, numbers, True, False, None, or lists or dicts of those: give it a "
                    "name, and look that up inside fun."
                )
    if space.inferred:
        return [{"kind": "column"}] * space.d
    entries = [inputs.stored(own) for own in space.inputs]
    return [
        {k: v for k, v in own.items() if k != "features"} if isinstance(own, dict) else own
        for own in entries
    ]


def _same_input(theirs: Any, ours: Any) -> bool:
    """Options are matched by value, and a table may grow, so those need not be the same."""
    kinds = [own.get("kind") if isinstance(own, dict) else None for own in (theirs, ours)]
    return theirs == ours or "column" in kinds or (kinds[0] == kinds[1] in ("choice", "levels"))


class Journal:
    """A journal, locked for writing. ``header`` is the one that it has, if it is not new."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        space: Space,
        directions: list[str],
        num_constraints: int,
        seed: int,
        initial: int,
        central: bool,
    ):
        names = space.notation.names
        self._space, self._outputs = space, len(directions) + num_constraints
        self.header: dict[str, Any] = {
            "journal": "torchkrig",
            "format": FORMAT,
            "bounds": _described(space),
            "names": names and [str(name) for name in names],
            "num_objectives": len(directions),
            "num_constraints": num_constraints,
            "directions": directions,
            "seed": seed,
            "initial": initial,
            "central": central,
        }
        self._file = JournalFile(path, _identity)
        self.path, self._format = self._file.path, FORMAT
        self._asked: set[int] = set()
        self._coders = {i: Categories(own) for i, own in space.notation.options.items()}
        self._lines = []
        for place, (number, record) in enumerate(self._file.found.items()):
            if not place or (isinstance(record, dict) and "journal" in record):
                self._adopt(record)
            else:
                self._lines.append(self._read(number, record))

    def _adopt(self, found: Any) -> None:
        refuse, version = (
            self._file.refuse,
            found.get("format") if isinstance(found, dict) else None,
        )
        if not isinstance(version, int) or found.get("journal") != "torchkrig":
            raise refuse(*FOREIGN)
        if version > FORMAT:
            problem = f"has format {version}, newer than the {FORMAT} that this release reads"
            raise refuse(problem, "Upgrade torchkrig.")
        if not all(type(found.get(name)) is int for name in ("seed", "initial")):
            raise refuse("is damaged in its header", "Restore its seed and initial.")
        found = {"directions": ["minimize"] * self.header["num_objectives"]} | found
        for name in ("bounds", "names", "num_objectives", "num_constraints", "directions"):
            theirs, ours = found.get(name), self.header[name]
            same = theirs == ours or (name == "names" and None in (theirs, ours))
            if name == "bounds" and isinstance(theirs, list) and len(theirs) == len(ours):
                same = all(map(_same_input, theirs, ours))
            if not same:
                problem = f"was written with different {name}: {theirs}, not {ours}"
                raise refuse(problem, "Use the same, or choose another path.")
        self.header |= {"seed": found["seed"], "initial": found["initial"]}
        self.header["central"] = found.get("central") is True
        self._format = version

    def _read(self, number: int, record: Any) -> tuple[str, int | None, Evaluation]:
        """A line's kind, its trial's id if it has one, and what it says."""
        try:
            kind = _kind(record)
            if kind is None or not isinstance(id := record.get("trial"), int | None):
                raise ValueError("It is none of a journal's lines.")
            x, error = self._row(record[kind]), record.get("error" if kind == "x" else "reason")
            if not isinstance(error, str | None):
                raise ValueError("Its error must be text.")
            if kind != "x":
                return kind, id, Evaluation(x, error=error)
            y, variance = (
                self._values(record.get("y"), "y"),
                self._values(record.get("yvar"), "yvar"),
            )
            if record.get("y") is None and error is None:
                raise ValueError("It needs every output in y, or an error.")
            if (variance < 0).any():
                raise ValueError("Its yvar is negative.")
            return kind, id, Evaluation.of(np.array(x), y, error, variance)
        except ValueError as problem:
            cure = f"{problem} Repair or delete that line."
            raise self._file.refuse(f"is damaged at line {number}", cure) from None

    def _row(self, values: Any) -> Row:
        if not isinstance(values, list) or len(values) != self._space.d:
            raise ValueError(f"It needs a value for each of the {self._space.d} inputs.")
        row = [
            self._coders[i].index(own, f"Its {self._space.label(i)!r}")
            if i in self._coders
            else own
            for i, own in enumerate(values)
        ]
        if not all(map(_is_number, row)):
            raise ValueError("Its inputs must be numbers.")
        self._space.require_codable(np.array([row], float), "It")
        return tuple(map(float, row))

    def _values(self, values: Any, name: str) -> np.ndarray:
        values = [None] * self._outputs if values is None else values
        fits = isinstance(values, list) and len(values) == self._outputs
        if not fits or not all(own is None or _is_number(own) for own in values):
            raise ValueError(
                f"Its {name} needs a number or null for each of {self._outputs} outputs."
            )
        return np.array(values, float)

    def replay(self, campaign: Campaign) -> None:
        """Give the campaign the trials on file, and get ready to write."""
        told: list[tuple[Evaluation, int | None]] = []
        for kind, id, line in [*self._lines, ("end", None, Evaluation(()))]:
            if kind == "x":
                told.append((line, id))
                continue
            if told:
                # A line that was pasted twice is one evaluation.
                once = {repr(own) if own[1] is not None else i: own for i, own in enumerate(told)}
                campaign.tell(*map(list, zip(*once.values(), strict=True)))
                told = []
            if kind == "ask":
                self._asked.add(campaign.reopen(id, line.x).id)
            elif kind != "end" and (trial := _withdrawn(campaign, kind, id, line.x)):
                campaign.withdraw(trial, line.error)
        self._lines = []
        self._file.begin(self.header)

    def record(self, trials: Sequence[Trial], flush: bool = False) -> None:
        """Write the new state of each. If that fails, they are written with the next ones."""
        self._asked |= {trial.id for trial in trials if trial.state == State.PENDING}
        worth = (t for t in trials if t.state != State.FORGOTTEN or t.id in self._asked or t.error)
        records = [self._record(trial) for trial in worth]
        plain = all(
            set(own) <= {"trial", "x", "y", "error"} and None not in (own["y"] or ())
            for own in records
        )
        if self._format < FORMAT and not plain:
            records, self._format = [self.header, *records], FORMAT
        if records or (flush and self._file.unwritten):
            self._file.append(records)

    def _record(self, trial: Trial) -> dict[str, Any]:
        def nullable(values: Row | None) -> list[float | None] | None:
            return None if values is None else [None if math.isnan(v) else v for v in values]

        kind = _KIND_OF.get(trial.state, "x")
        record = {"trial": trial.id, kind: self._space.notation.own_values(trial.x)}
        if kind != "x":
            return record | ({} if trial.error is None else {"reason": trial.error})
        extra = {"yvar": nullable(trial.variance), "error": trial.error}
        return record | {"y": nullable(trial.y)} | {k: v for k, v in extra.items() if v is not None}

    @property
    def unwritten(self) -> set[int]:
        """The ids of the evaluations that a full disk has kept from the file."""
        return {record["trial"] for record in self._file.unwritten if "x" in record}

    def close(self) -> None:
        """Write what is still missing, and release the file."""
        self._file.close()


def _withdrawn(campaign: Campaign, kind: str, id: int | None, x: Row) -> Trial | None:
    """The trial that a line withdraws. Ids shift if somebody deletes a line that has none."""
    living = campaign.trials.having(State.PENDING) if kind == "forget" else campaign.trials.finished
    there = [trial for trial in living if trial.x == x]
    if not there and kind == "forget":  # It was in flight, and its worker died.
        return campaign.reopen(id, x)
    return next((trial for trial in there if trial.id == id), there[-1] if there else None)
