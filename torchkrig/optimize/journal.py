"""An append-only record of evaluations in JSON Lines. The format is in docs/campaigns.md."""

import codecs
import contextlib
import json
import math
import os
import re
import sys
import warnings
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

FORMAT = 1
_OPENING = '{"journal": "torchkrig"'
_MARKS = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
_PROBLEM = ("bounds", "names", "num_objectives", "num_constraints")
_open_journals: "weakref.WeakSet[Journal]" = weakref.WeakSet()


class Entry(NamedTuple):
    """One finished evaluation. A failed one has an error in place of ``y``."""

    x: Sequence[float]
    y: Sequence[float] | None
    error: str | None


def _lock(file: IO[bytes]) -> None:
    if sys.platform == "win32":
        import msvcrt

        file.seek(2**31 - 2)  # Windows bars readers from a locked byte, so lock one past the end.
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _release_in_child() -> None:
    """A forked worker that outlives a killed run must not keep its journal locked."""
    for journal in list(_open_journals):
        journal.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_release_in_child)


def _numbers(values: Any, count: int) -> bool:
    return (
        isinstance(values, list)
        and len(values) == count
        and all(type(v) in (int, float) and math.isfinite(v) for v in values)
    )


def _was_whole(line: str, rest: str) -> bool:
    """Whether a last line that does not parse was finished once, and so is damaged, not torn."""
    with contextlib.suppress(ValueError):
        return bool(json.JSONDecoder().raw_decode(line))
    return line.endswith("}") and "\n" in rest


class Journal:
    """A journal, locked for writing, with the ``header`` and ``entries`` that it held.

    ``header`` describes the problem. The file is not changed until every check has passed.
    """

    def __init__(self, path: str | os.PathLike[str], header: dict[str, Any]):
        self.path = Path(path).expanduser().absolute()
        self.header: dict[str, Any] = {"journal": "torchkrig", "format": FORMAT} | header
        self.entries: list[Entry] = []
        self._encoding = "utf-8"
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._file = self._open()
        self._finalizer = weakref.finalize(self, self._file.close)
        _open_journals.add(self)
        try:
            self._load()
        except BaseException:
            self.close()
            raise

    def _open(self) -> IO[bytes]:
        file = self.path.open("a+b", buffering=0)
        try:
            _lock(file)
        except (BlockingIOError, PermissionError):
            file.close()
            raise RuntimeError(
                f"The journal {self.path} is in use by another run. Let that one finish, close() "
                "its Optimizer, or choose another path."
            ) from None
        except OSError as error:  # Some network file systems have no locks.
            warnings.warn(
                f"{self.path} cannot be locked ({error}). Keep to one writer.", stacklevel=2
            )
        return file

    def _refuse(self, problem: str, cure: str) -> ValueError:
        return ValueError(f"The journal {self.path} {problem}. {cure} The file was left as it was.")

    def _load(self) -> None:
        self._file.seek(0)
        raw = self._file.read()
        self._encoding = _MARKS.get(raw[:2], "utf-8")
        text = raw.decode(
            self._encoding, "surrogateescape" if self._encoding == "utf-8" else "ignore"
        )
        lines = [
            (number, match.start(), line)
            for number, match in enumerate(re.finditer(r"[^\r\n]*(?:\r\n|\r|\n|$)", text), 1)
            if (line := match.group().replace("\ufeff", "").strip().strip("\0"))
        ]
        records, torn = [], None
        for index, (number, start, line) in enumerate(lines):
            try:
                records.append((number, json.loads(line)))
            except ValueError:
                ours = index or line.startswith(_OPENING) or _OPENING.startswith(line)
                if not ours:
                    raise self._refuse(
                        "is not a torchkrig journal", "Choose another path."
                    ) from None
                if index < len(lines) - 1 or _was_whole(line, text[start:]):
                    raise self._refuse(
                        f"is damaged at line {number}", "Repair or delete that line."
                    ) from None
                torn = start, line
        if records:
            self._adopt_header(records[0][1])
            self.entries = [self._entry(*record) for record in records[1:]]
        if torn is not None:
            warnings.warn(
                f"{self.path} ends in an unfinished line, now dropped: {torn[1]!r}", stacklevel=2
            )
            self._file.truncate(len(text[: torn[0]].encode(self._encoding, "surrogateescape")))
        if not records:
            self._write([self.header])
            _sync_folder(self.path.parent)

    def _adopt_header(self, found: Any) -> None:
        version = found.get("format") if isinstance(found, dict) else None
        if not isinstance(version, int) or found.get("journal") != "torchkrig":
            raise self._refuse("is not a torchkrig journal", "Choose another path.")
        if version > FORMAT:
            problem = f"has format {version}, newer than the {FORMAT} that this release reads"
            raise self._refuse(problem, "Upgrade torchkrig.")
        if not all(type(found.get(key)) is int for key in ("seed", "initial")):
            raise self._refuse("is damaged in its header", "Restore its seed and initial.")
        for key in _PROBLEM:
            theirs, ours = found.get(key), self.header[key]
            if theirs != ours and not (key == "names" and None in (theirs, ours)):
                problem = f"was written with different {key}: {theirs}, not {ours}"
                raise self._refuse(problem, "Use the same, or choose another path.")
        self.header = found

    def _entry(self, number: int, record: Any) -> Entry:
        outputs = self.header["num_objectives"] + self.header["num_constraints"]
        if isinstance(record, dict) and _numbers(record.get("x"), len(self.header["bounds"])):
            if _numbers(record.get("y"), outputs):
                return Entry(record["x"], record["y"], None)
            if record.get("y") is None and isinstance(record.get("error"), str):
                return Entry(record["x"], None, record["error"])
        cure = "It needs every input in x, and every output in y or an error. Repair or delete it."
        raise self._refuse(f"is damaged at line {number}", cure)

    def _write(self, records: list[dict[str, Any]]) -> None:
        newline, size = "\n".encode(self._encoding), self._file.seek(0, os.SEEK_END)
        self._file.seek(max(size - len(newline), 0))
        opening = "" if self._file.read() in (b"", newline) else "\n"
        data = (opening + "".join(json.dumps(r, allow_nan=False) + "\n" for r in records)).encode(
            self._encoding
        )
        try:
            while data:
                data = data[self._file.write(data) :]
            os.fsync(self._file.fileno())
        except OSError:
            self._file.truncate(size)  # A later line must not follow half of this one.
            raise

    def append(self, entries: list[Entry]) -> None:
        """Put evaluations on disk before returning."""
        if self._file.closed:
            raise ValueError(f"The journal {self.path} is closed. Open a new Optimizer on it.")
        records = []
        if not (
            self.path.exists() and os.path.samestat(self.path.stat(), os.fstat(self._file.fileno()))
        ):
            # An editor replaced the file, or it was deleted: follow the name.
            self.close()
            self._file = self._open()
            self._finalizer = weakref.finalize(self, self._file.close)
            self._file.seek(0)
            self._encoding = _MARKS.get(start := self._file.read(2), "utf-8")
            if not start:
                records = [self.header, *map(_record, self.entries)]
        self._write(records + [_record(entry) for entry in entries])
        self.entries += entries

    def close(self) -> None:
        """Release the file."""
        self._finalizer()


def _record(entry: Entry) -> dict[str, Any]:
    return {"x": entry.x, "y": entry.y} | ({} if entry.error is None else {"error": entry.error})


def _sync_folder(folder: Path) -> None:
    """Make a new file's name survive a power cut, where the system allows it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
