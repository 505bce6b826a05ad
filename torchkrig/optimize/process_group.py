"""Running a program so that neither it nor its children outlive the wait for it."""

import contextlib
import math
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

from torchkrig.optimize.current import is_abandoned
from torchkrig.optimize.interrupts import uninterrupted

_POLL_SECONDS = 0.05
# The time that a group has to clean up, between being asked to end and being killed.
_GRACE_SECONDS = 2
# This ends the group $1 if its input closes without a line, as it does when this process dies.
_GUARD_SCRIPT = (
    f'read line || {{ kill -s TERM -- "-$1" && sleep {_GRACE_SECONDS} && kill -s KILL -- "-$1"; }}'
)


def run(arguments: list[str], timeout: float | None, **options: Any) -> int | None:
    """Run a program in a new process group, and end the group if the wait is cut short.

    Args:
        arguments: The program and its arguments.
        timeout: The seconds to wait. None is no limit.
        options: Further arguments of ``subprocess.Popen``.

    Returns:
        The program's exit status, or None if its time ran out.
    """
    process = None
    with contextlib.ExitStack() as guards:
        try:
            with uninterrupted():  # Ctrl-C inside Popen would lose a program that has started.
                process = subprocess.Popen(
                    arguments, stdin=subprocess.DEVNULL, start_new_session=True, **options
                )
                if sys.platform != "win32":
                    guards.enter_context(_ended_if_we_die(process.pid))
            return _wait(process, timeout)
        finally:
            if process is not None and process.returncode is None:
                _end_group(process)


def _wait(process: subprocess.Popen[bytes], timeout: float | None) -> int | None:
    """Return the exit status, or None after the timeout."""
    deadline = math.inf if timeout is None else time.monotonic() + timeout
    while time.monotonic() < deadline:
        # Ctrl-C reaches neither another group nor a pool's thread.
        if is_abandoned():
            raise CancelledError("The search has ended.")
        with contextlib.suppress(subprocess.TimeoutExpired):
            return process.wait(_POLL_SECONDS)
    return None


@contextlib.contextmanager
def _ended_if_we_die(group: int) -> Iterator[None]:
    """Keep a guard that ends a process group if this process is killed during the block."""
    guard = subprocess.Popen(
        ["/bin/sh", "-c", _GUARD_SCRIPT, "torchkrig-guard", str(group)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        yield
    finally:
        guard.communicate(b"\n")


def _end_group(process: subprocess.Popen[bytes]) -> None:
    """Ask a program and all that it started to end, and kill whatever does not."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True)
        process.wait()
        return

    deadline = time.monotonic() + _GRACE_SECONDS
    any_left = True
    try:
        any_left = _signal_group(process.pid, signal.SIGTERM)
        while any_left and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
            process.poll()  # It stays in the group until its status is read.
            any_left = _signal_group(process.pid, 0)
    finally:
        if any_left:
            _signal_group(process.pid, signal.SIGKILL)
        process.wait()


def _signal_group(group: int, number: int) -> bool:
    """Send a signal to a process group, and return whether it has a member. Signal 0 only asks."""
    try:
        os.killpg(group, number)
    except (ProcessLookupError, PermissionError):  # macOS raises the second if all have exited.
        return False
    return True
