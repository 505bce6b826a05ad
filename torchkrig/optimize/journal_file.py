"""A locked, append-only file of JSON lines that survives kills, full disks and editors.

``Journal`` gives the records their meaning. Here they are any JSON values, and what matters is that
each one reaches the disk whole, and stays there.
"""

import codecs
import contextlib
import errno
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

from torchkrig.optimize.running_note import RunningNote

_HEADER_START = '{"journal": "torchkrig"'
_ENCODING_OF_BOM = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n|$)")  # with any ending, or none
# Windows bars readers from a locked byte, so the lock is on one far past the end.
_WINDOWS_LOCK_OFFSET = 2**31 - 2
# The errors of a file system that cannot flush its drive, such as a network's.
_UNSUPPORTED = {errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, errno.ENOTTY}

_open_files: "weakref.WeakSet[JournalFile]" = weakref.WeakSet()


def _lock(file: IO[bytes]) -> None:
    """Take the file's exclusive lock, or raise an ``OSError`` at once."""
    if sys.platform == "win32":
        import msvcrt

        file.seek(_WINDOWS_LOCK_OFFSET)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _unlock_and_close(file: IO[bytes], owner_pid: int) -> None:
    """Close a file, and free its lock if this process took it.

    A forked child shares the lock. Closing alone would leave it held until the child has closed its
    copy too, and a child that unlocked would take it from its parent.
    """
    if sys.platform != "win32" and os.getpid() == owner_pid:
        import fcntl

        with contextlib.suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_UN)
    file.close()


def _sync(descriptor: int) -> None:
    """Make what was written survive a power cut. On macOS, ``fsync`` stops at the drive's cache."""
    if sys.platform == "darwin":
        import fcntl

        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
        else:
            return
    os.fsync(descriptor)


def _release_in_child() -> None:
    """A forked worker that outlives a killed run must not keep its journal locked."""
    for file in list(_open_files):
        file.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_release_in_child)


class _TornLine(NamedTuple):
    """A last line whose writing was cut short."""

    offset: int  # of its start, in bytes
    text: str


class _Contents(NamedTuple):
    records: dict[int, Any]  # by line number
    damaged: list[int]  # the numbers of the finished lines that do not parse
    torn: _TornLine | None
    foreign: bool  # whether the first line shows that the file is no journal


class _Stamp(NamedTuple):
    """What changes when somebody saves or replaces a file."""

    inode: int
    size: int
    modified_ns: int


# No file has this stamp, so the next write begins by reading the file again.
_OUT_OF_DATE = _Stamp(inode=-1, size=-1, modified_ns=-1)


def _parse(raw: bytes, encoding: str) -> _Contents:
    """Sort a file's lines into records, damaged lines and a torn last one, skipping blank ones."""
    text = raw.decode(encoding, errors="surrogateescape" if encoding == "utf-8" else "ignore")
    lines = []
    for number, match in enumerate(_LINE.finditer(text), start=1):
        # An editor may add a byte-order mark, and a power cut may leave zeros.
        line = match.group().replace("\ufeff", "").strip().strip("\0")
        if line:
            lines.append((number, match.start(), line))

    records = {}
    damaged = []
    torn = None
    foreign = False
    for index, (number, start, line) in enumerate(lines):
        try:
            records[number] = json.loads(line)
        except ValueError:
            if index == 0 and not _could_be_header(line):
                foreign = True
            elif index < len(lines) - 1 or _was_finished(line, text[start:]):
                damaged.append(number)
            else:
                offset = len(text[:start].encode(encoding, errors="surrogateescape"))
                torn = _TornLine(offset, line)
    return _Contents(records, damaged, torn, foreign)


def _could_be_header(line: str) -> bool:
    return line.startswith(_HEADER_START) or _HEADER_START.startswith(line)


def _was_finished(line: str, rest_of_file: str) -> bool:
    """Whether a last line that does not parse was whole once, and so is damaged and not torn."""
    try:
        json.JSONDecoder().raw_decode(line)
    except ValueError:
        return line.endswith("}") and "\n" in rest_of_file
    return True  # It is a whole value with something after it.


class JournalFile:
    """A file of records, open and locked. Nothing in it is changed until ``begin``.

    Args:
        path: The file, which is made if it does not exist.
        identity: Maps a record to what stays the same if somebody edits it. This shows which
            records an editor's older copy lacks.

    Attributes:
        path: The file's absolute path.
        found: The records that the file had when it was opened, by line number.
        unwritten: The records that could not be written yet.
    """

    def __init__(self, path: str | os.PathLike[str], identity: Callable[[Any], Hashable]):
        self.path = Path(path).expanduser().absolute()
        self._identity = identity
        self._open()
        _open_files.add(self)

        contents = self._read()
        self.found = contents.records
        self.unwritten: list[Any] = []
        self._written: list[Any] = list(self.found.values())
        self._torn = contents.torn
        # The file's stamp as this object last left it, or None once it is released.
        self._stamp = self._stamp_on_disk()
        if contents.foreign:
            raise self.refuse_as_foreign()
        if contents.damaged:
            problem = f"is damaged at line {contents.damaged[0]}"
            raise self.refuse(problem, "Repair or delete that line.")

    def _open(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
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
        self._file = file
        self._close_file = weakref.finalize(self, _unlock_and_close, file, os.getpid())

    def refuse(self, problem: str, cure: str) -> ValueError:
        """Release the file, and return an error to raise that says what is wrong with it."""
        self.release()
        return ValueError(f"The journal {self.path} {problem}. {cure} The file was left as it was.")

    def refuse_as_foreign(self) -> ValueError:
        """Release the file, and return an error to raise that says it is no journal."""
        cure = "Choose another path, or restore its first line."
        return self.refuse("is not a torchkrig journal", cure)

    def _read(self) -> _Contents:
        """Read the whole file, and adopt its encoding for what is written later."""
        self._file.seek(0)
        raw = self._file.read()
        self._encoding = _ENCODING_OF_BOM.get(raw[:2], "utf-8")
        return _parse(raw, self._encoding)

    def _stamp_on_disk(self) -> _Stamp | None:
        """Return the stamp of whatever file is at the path, or None if there is none."""
        try:
            status = self.path.stat()
        except FileNotFoundError:
            return None
        return _Stamp(status.st_ino, status.st_size, status.st_mtime_ns)

    def begin(self, header: dict[str, Any]) -> None:
        """Drop an unfinished last line, and give a new file its header."""
        if self._torn is not None:
            warnings.warn(
                f"{self.path} ends in an unfinished line, now dropped: {self._torn.text!r}",
                stacklevel=4,  # the call of Optimizer
            )
            self._file.truncate(self._torn.offset)
            self._stamp = self._stamp_on_disk()
        if not self.found:
            RunningNote(self.path).remove()  # Any note is of a journal that was deleted.
            self.append([header])
            _sync_folder(self.path.parent)

    def append(self, records: list[Any]) -> None:
        """Put records on disk before returning. What cannot be written is tried again next time."""
        self.unwritten += records
        if self._file.closed and self._stamp is None:
            raise ValueError(f"The journal {self.path} is closed. Open a new Optimizer on it.")
        if self._file.closed or self._stamp_on_disk() != self._stamp:
            self._reopen_and_restore()
        self._write(self.unwritten)
        self._written += self.unwritten
        self.unwritten = []

    def _reopen_and_restore(self) -> None:
        """Open the file that somebody has put at the path, and write again whatever it lacks."""
        self._close_file()
        self._open()
        contents = self._read()
        if contents.torn is not None:
            self._file.truncate(contents.torn.offset)
        present = Counter(self._identity(record) for record in contents.records.values())
        lost = []
        for record in self._written:
            identity = self._identity(record)
            if present[identity] > 0:
                present[identity] -= 1
            else:
                lost.append(record)
        self._write(lost)

    def _write(self, records: list[Any]) -> None:
        """Append all the records and sync them to disk, or else leave the file as it was."""
        size = self._file.seek(0, os.SEEK_END)
        lines = [json.dumps(record, allow_nan=False, ensure_ascii=False) for record in records]
        text = "".join(f"{line}\n" for line in lines)
        if records and self._lacks_last_newline(size):
            text = "\n" + text
        remaining = text.encode(self._encoding, errors="backslashreplace")

        was_up_to_date = self._stamp_on_disk() == self._stamp
        try:
            while remaining:
                num_written = self._file.write(remaining)
                remaining = remaining[num_written:]
            _sync(self._file.fileno())
        except OSError:
            self._file.truncate(size)  # A later line must not follow half of this one.
            self._stamp = self._stamp_on_disk() if was_up_to_date else _OUT_OF_DATE
            raise
        self._stamp = self._stamp_on_disk()

    def _lacks_last_newline(self, size: int) -> bool:
        newline = "\n".encode(self._encoding)
        self._file.seek(max(size - len(newline), 0))
        return self._file.read() not in (b"", newline)

    def close(self) -> None:
        """Write what is still missing, and release the file."""
        try:
            if self._stamp is not None and (self.unwritten or self._was_saved_over()):
                self.append([])
        finally:
            self.release()

    def _was_saved_over(self) -> bool:
        """Whether somebody has changed or replaced the file. Deleting it does not count."""
        stamp = self._stamp_on_disk()
        return stamp is not None and stamp != self._stamp

    def release(self) -> None:
        """Close and unlock the file as it is."""
        self._stamp = None
        self._close_file()


def _sync_folder(folder: Path) -> None:
    """Make a new file's name survive a power cut, where the system allows it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            _sync(descriptor)
        finally:
            os.close(descriptor)
