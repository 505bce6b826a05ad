"""A locked, append-only file of JSON lines that survives kills, full disks and editors."""

import codecs
import contextlib
import json
import os
import re
import sys
import warnings
import weakref
from collections import Counter
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import IO, Any, NamedTuple

FOREIGN = "is not a torchkrig journal", "Choose another path, or restore its first line."
_OPENING = '{"journal": "torchkrig"'
_MARKS = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
_open_files: "weakref.WeakSet[JournalFile]" = weakref.WeakSet()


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
    for file in list(_open_files):
        file.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_release_in_child)


def _was_whole(line: str, rest: str) -> bool:
    """Whether a last line that does not parse was finished once, and so is damaged, not torn."""
    with contextlib.suppress(ValueError):
        return bool(json.JSONDecoder().raw_decode(line))
    return line.endswith("}") and "\n" in rest


class _Contents(NamedTuple):
    records: dict[int, Any]  # by line number
    damaged: list[int]
    torn: tuple[int, str] | None  # where an unfinished last line starts, in bytes, and its text
    foreign: bool


class JournalFile:
    """``found`` has its records by line number. Nothing is changed until ``begin``.

    ``identity`` says which records are the same one, though somebody may have edited it.
    """

    def __init__(self, path: str | os.PathLike[str], identity: Callable[[Any], Hashable]):
        self.path, self._identity = Path(path).expanduser().absolute(), identity
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._open()
        _open_files.add(self)
        self._contents = self._read()
        self.found, self._stamp = self._contents.records, self._look()
        self._written: list[Any] = list(self.found.values())
        self.unwritten: list[Any] = []
        if self._contents.foreign:
            raise self.refuse(*FOREIGN)
        if damaged := self._contents.damaged:
            raise self.refuse(f"is damaged at line {damaged[0]}", "Repair or delete that line.")

    def _open(self) -> None:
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
        self._file, self._finalizer = file, weakref.finalize(self, file.close)

    def refuse(self, problem: str, cure: str) -> ValueError:
        """Let go of the file, and return the error to raise."""
        self.release()
        return ValueError(f"The journal {self.path} {problem}. {cure} The file was left as it was.")

    def _read(self) -> _Contents:
        self._file.seek(0)
        raw = self._file.read()
        self._encoding = encoding = _MARKS.get(raw[:2], "utf-8")
        text = raw.decode(encoding, "surrogateescape" if encoding == "utf-8" else "ignore")
        lines = [
            (number, match.start(), line)
            for number, match in enumerate(re.finditer(r"[^\r\n]*(?:\r\n|\r|\n|$)", text), 1)
            if (line := match.group().replace("\ufeff", "").strip().strip("\0"))
        ]
        records, damaged, torn, foreign = {}, [], None, False
        for index, (number, start, line) in enumerate(lines):
            try:
                records[number] = json.loads(line)
            except ValueError:
                if not (index or line.startswith(_OPENING) or _OPENING.startswith(line)):
                    foreign = True
                elif index < len(lines) - 1 or _was_whole(line, text[start:]):
                    damaged.append(number)
                else:
                    torn = len(text[:start].encode(encoding, "surrogateescape")), line
        return _Contents(records, damaged, torn, foreign)

    def _look(self) -> tuple[int, ...] | None:
        """What tells that somebody else has saved, replaced or deleted the file."""
        try:
            status = self.path.stat()
        except FileNotFoundError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns

    def begin(self, header: dict[str, Any]) -> None:
        """Drop an unfinished last line, and give a new file its header."""
        if (torn := self._contents.torn) is not None:
            warnings.warn(
                f"{self.path} ends in an unfinished line, now dropped: {torn[1]!r}", stacklevel=4
            )
            self._file.truncate(torn[0])
            self._stamp = self._look()
        if not self.found:
            self.append([header])
            _sync_folder(self.path.parent)

    def append(self, records: list[Any]) -> None:
        """Put records on disk before returning. What cannot be written now is tried again later."""
        self.unwritten += records
        if self._file.closed and self._stamp is None:
            raise ValueError(f"The journal {self.path} is closed. Open a new Optimizer on it.")
        if self._file.closed or self._look() != self._stamp:
            self._restore()
        self._write(self.unwritten)
        self._written, self.unwritten = self._written + self.unwritten, []

    def _restore(self) -> None:
        """Follow the file's name, and write again whatever the copy there lacks."""
        self._finalizer()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._open()
        contents = self._read()
        if contents.torn is not None:
            self._file.truncate(contents.torn[0])
        present, lost = Counter(map(self._identity, contents.records.values())), []
        for record in self._written:
            present[own := self._identity(record)] -= 1
            if present[own] < 0:
                lost.append(record)
        self._write(lost)

    def _write(self, records: list[Any]) -> None:
        newline, size = "\n".encode(self._encoding), self._file.seek(0, os.SEEK_END)
        self._file.seek(max(size - len(newline), 0))
        opening = "" if self._file.read() in (b"", newline) or not records else "\n"
        lines = (json.dumps(own, allow_nan=False, ensure_ascii=False) + "\n" for own in records)
        data, current = (
            (opening + "".join(lines)).encode(self._encoding, "backslashreplace"),
            self._look() == self._stamp,
        )
        try:
            while data:
                data = data[self._file.write(data) :]
            os.fsync(self._file.fileno())
        except OSError:
            self._file.truncate(size)  # A later line must not follow half of this one.
            self._stamp = self._look() if current else ()
            raise
        self._stamp = self._look()

    def close(self) -> None:
        """Write what is still missing, and let go."""
        try:
            if self._stamp is not None and (
                self.unwritten or self._look() not in (None, self._stamp)
            ):
                self.append([])
        finally:
            self.release()

    def release(self) -> None:
        """Let go of the file as it is."""
        self._stamp = None
        self._finalizer()


def _sync_folder(folder: Path) -> None:
    """Make a new file's name survive a power cut, where the system allows it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
