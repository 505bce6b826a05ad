"""A small file beside the journal that lists the trials in flight.

A run removes it on the way out. So if the next run finds one, the process ended without warning,
and these trials may be why. The note holds no evaluation, and losing it does no harm.
"""

import contextlib
import json
from collections.abc import Container, Iterable
from pathlib import Path

from torchkrig.optimize.trials import Trial


class RunningNote:
    """The note of a journal. Whoever holds the journal's lock may use it.

    Args:
        journal: The journal's path. With None, nothing is noted.
    """

    def __init__(self, journal: Path | None):
        self._path = None if journal is None else journal.with_name(f"{journal.name}.running")

    def write(self, trials: Iterable[Trial]) -> None:
        """List these trials. They are not synced to disk, since a power cut is no point's fault."""
        if self._path is None:
            return
        entries = [{"trial": t.id, "row": t.x, "fidelity": t.fidelity} for t in trials]
        with contextlib.suppress(OSError):
            self._path.write_text(json.dumps(entries), encoding="utf-8")

    def read(self, d: int, fidelities: Container[object]) -> list[Trial]:
        """Return the listed trials that fit the campaign. A missing or torn note has none."""
        if self._path is None:
            return []
        try:
            entries = json.loads(self._path.read_bytes())
            trials = [
                Trial(entry["trial"], tuple(entry["row"]), fidelity=entry.get("fidelity"))
                for entry in entries
            ]
        except (OSError, ValueError, TypeError, KeyError):
            return []
        return [trial for trial in trials if len(trial.x) == d and trial.fidelity in fidelities]

    def remove(self) -> None:
        """Remove the note, if there is one."""
        if self._path is not None:
            with contextlib.suppress(OSError):
                self._path.unlink()
