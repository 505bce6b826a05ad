"""Noticing that an evaluation has ended, even while the search is busy.

An executor's thread reports each end. The evaluation is journalled there and then, and the runner
tells the optimiser when it is free, in the same order.
"""

import contextlib
import itertools
import queue
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from torchkrig.optimize.trials import Trial
from torchkrig.optimize.workers import answer

# A wait without a limit can miss Ctrl-C.
_POLL_SECONDS = 0.5

RecordAhead = Callable[[Trial, Any, str | None], bool]
"""Journals a pending trial's value or error from any thread, and returns whether it did."""


class Arrivals:
    """The evaluations that have ended, in the order in which they did.

    Args:
        record_ahead: Journals an evaluation before the optimiser is told of it.

    Attributes:
        journalled: The ids of the trials that were journalled ahead.
    """

    def __init__(self, record_ahead: RecordAhead):
        self._record_ahead = record_ahead
        self._is_journalling = True
        self.journalled: set[int] = set()

        self._ranks: WeakKeyDictionary[Future[Any], int] = WeakKeyDictionary()
        self._counter = itertools.count()
        self._lock = threading.Lock()
        # Unlike an Event, this cannot be left locked by Ctrl-C.
        self._bell: queue.SimpleQueue[None] = queue.SimpleQueue()

    def watch(self, future: Future[Any], trial: Trial | None) -> None:
        """Note when a future ends, and journal its answer as the trial's, if there is one."""
        future.add_done_callback(partial(self._arrive, trial))

    def _arrive(self, trial: Trial | None, future: Future[Any]) -> None:
        with self._lock:
            if trial is not None and self._is_journalling:
                self._journal(trial, future)
            self._ranks[future] = next(self._counter)
        self._bell.put(None)

    def _journal(self, trial: Trial, future: Future[Any]) -> None:
        """Journal what ``fun`` returned or raised. The runner meets any error again as it tells."""
        outcome = answer(future)
        if outcome is None:
            return
        try:
            journalled = self._record_ahead(trial, outcome.value, outcome.message)
        except OSError:  # The line waits for room on the disk.
            journalled = True
        except Exception:  # The value cannot be read.
            journalled = False
        if journalled:
            self.journalled.add(trial.id)

    def among(self, futures: Iterable[Future[Any]]) -> list[Future[Any]]:
        """Return those of the futures that have ended, the earliest first."""
        with self._lock:
            ended = [future for future in futures if future in self._ranks]
            return sorted(ended, key=self._ranks.__getitem__)

    def wait(self) -> None:
        """Wait a moment, or until an evaluation ends."""
        with contextlib.suppress(queue.Empty):
            self._bell.get(timeout=_POLL_SECONDS)

    def stop_journalling(self) -> None:
        """Leave the journal to the calling thread, once any line in progress is written."""
        with self._lock:
            self._is_journalling = False
