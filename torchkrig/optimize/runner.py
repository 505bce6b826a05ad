"""The loop over ask and tell. It blames a point only for what it did: see docs/campaigns.md."""

import contextlib
import reprlib
import threading
from collections import Counter, deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from tqdm.auto import tqdm

from torchkrig.data import checks
from torchkrig.data.tables import Table, as_float64
from torchkrig.optimize.interrupts import uninterrupted
from torchkrig.optimize.result import Result
from torchkrig.optimize.trials import Row, State, Trial, outlooks
from torchkrig.optimize.workers import Fate, Objective, Outcome, Workers
from torchkrig.space.space import Space, UsedUp

DIED = "its worker died"
_BY_CALLBACK = "the callback stopped it"
MIN_OUTAGE_FAILURES = 3  # failures in a row, where there is no more to go by
_PATIENCE = 8  # failures in a row, before the set-up is doubted
_ATTEMPTS = 3  # to send an evaluation that never runs
_POLL = 0.5  # seconds; a wait without a limit can miss Ctrl-C
_QUIET_STEPS = 5  # A region's cycle, so that one of them has looked everywhere.


class AskAndTell(Protocol):
    """All that the loop uses of an ``Optimizer``."""

    @property
    def trials(self) -> list[Trial]: ...
    @property
    def nfev(self) -> int: ...
    def ask(self, count: int, *, remember: bool) -> object: ...
    def tell(self, X: Sequence[Trial], Y: Table | None, errors: list[str | None]) -> None: ...
    def forget(self, X: Sequence[Trial], reason: str | None = None) -> None: ...
    def retract(self, X: Sequence[Trial], reason: str | None = None) -> None: ...
    def result(self, *, observed: bool = False) -> Result: ...


@dataclass(frozen=True)
class RunOptions:
    """How evaluations are run, and when they stop. See ``minimize``."""

    budget: int | None
    batch_size: int
    executor: Executor | None
    progress: bool | None
    callback: Callable[[Result], object] | None
    tolerance: float | None

    def __post_init__(self) -> None:
        checks.whole_number(self.batch_size, "batch_size")
        if self.budget is not None:
            checks.whole_number(self.budget, "budget")
        if not (self.callback is None or callable(self.callback)):
            raise TypeError("callback must be a function of the Result.")
        if not isinstance(self.executor, Executor | None):
            raise TypeError(
                "executor must be a concurrent.futures.Executor. For Dask, pass "
                "client.get_executor()."
            )


class _Bar(tqdm):
    monitor_interval = 0  # Or it leaves a thread behind.
    # tqdm's own lock fixes multiprocessing's start method, and a killed child keeps it for ever.
    _lock = threading.RLock()


@dataclass
class _Job:
    trial: Trial
    alone: bool = False  # Its worker died before, so nothing else may share the blame.
    probe: bool = False  # It worked before, and tests the set-up.


class Runner:
    """Evaluates what the optimiser asks for, and decides when to stop.

    ``read`` turns what ``fun`` returned into a row of outputs.
    """

    def __init__(
        self,
        fun: Objective,
        optimizer: AskAndTell,
        options: RunOptions,
        space: Space,
        read: Callable[[Any], np.ndarray],
    ):
        if not callable(fun):
            raise TypeError("fun must be a function of a point.")
        if options.budget is None:
            raise ValueError("There is no budget. Give the number of evaluations as budget.")
        self._optimizer, self._options, self._space, self._read = optimizer, options, space, read
        self._budget, self._workers = options.budget, Workers(fun, options.executor)
        self._capacity = 1 if options.executor is None else options.batch_size
        self._stopped: str | None = None
        self._asked: list[Trial] = []
        self._queue: deque[_Job] = deque()
        self._running: dict[Future[Any], _Job] = {}
        self._streak: list[tuple[Trial, Outcome]] = []  # the failures since the last success
        self._patience, self._unsent = _PATIENCE, Counter[Row]()
        self._broken: BaseException | None = None
        last = {trial.x: trial for trial in optimizer.trials}
        died = [t for t in last.values() if (t.state, t.error) == (State.FORGOTTEN, DIED)]
        self._suspects = [_Job(t, alone=True) for t in died if space.contains(np.array([t.x]))[0]]

    def until_done(self) -> Result:
        """Spend the budget. However that ends, the caller gets what was finished."""
        optimizer, progress = self._optimizer, self._options.progress
        shown = {"unit": "eval", "disable": None if progress is None else not progress}
        try:
            with _Bar(
                total=self._budget, initial=min(optimizer.nfev, self._budget), **shown
            ) as self._bar:
                self._loop()
        except KeyboardInterrupt:
            self._stopped = "interrupted"
            self._salvage(patiently=False)
        except BaseException as error:
            self._salvage(patiently=isinstance(error, Exception))
            with contextlib.suppress(AttributeError):
                result = error.result = self._last_result(error)  # type: ignore[attr-defined]
                error.add_note(
                    f"The {result.nfev} finished evaluations are in this error's .result."
                )
            raise
        finally:
            self._workers.close()
            # What was proposed and never evaluated must not steer a later run.
            waiting = {trial.id for trial in optimizer.trials if trial.state == State.PENDING}
            optimizer.forget([trial for trial in self._asked if trial.id in waiting])
        try:
            result = optimizer.result()
        except KeyboardInterrupt:
            result = optimizer.result(observed=True)
        result.message = self._stopped or "the budget is spent"
        return result

    def _loop(self) -> None:
        while True:
            job = None if self._stopped else self._next_job()
            if job is not None:
                point = self._space.notation.point(np.array(job.trial.x))
                self._running[self._workers.start(point, job.alone)] = job
            elif self._running:
                wait(self._running, _POLL, FIRST_COMPLETED)
            elif self._streak and self._stopped != _BY_CALLBACK and not self._worked():
                raise self._outage(self._streak[-1][1], "Every evaluation so far has failed")
            else:
                return
            for future, job in list(self._running.items()):
                if (outcome := self._workers.outcome(future)) is not None:
                    self._settle(future, job, outcome)

    def _next_job(self) -> _Job | None:
        """What to start now, if anything."""
        running = list(self._running.values())
        left = self._budget - self._optimizer.nfev - len(running)
        if left <= 0 or len(running) >= self._capacity or any(job.probe for job in running):
            return None
        if self._suspects or any(job.alone for job in running):
            free = all(job.alone for job in running) and len(running) < self._workers.isolation
            return self._suspects.pop(0) if free and self._suspects else None
        if len(self._streak) >= (MIN_OUTAGE_FAILURES if left == 1 else self._patience):
            good = self._known_good()
            if good is not None or len(self._streak) >= self._patience:
                if running:  # Failures come back sooner than successes do, so hear from all first.
                    return None
                if good is None:
                    raise self._outage(self._streak[-1][1], "Every evaluation so far has failed")
                return _Job(good, probe=True)
        if not self._queue:
            self._ask(1 if self._options.executor else min(self._options.batch_size, left))
        return self._queue.popleft() if self._queue and not self._stopped else None

    def _ask(self, count: int) -> None:
        before = {trial.id for trial in self._optimizer.trials}
        try:
            self._optimizer.ask(count, remember=False)
        except UsedUp as error:
            self._stopped = None if self._running else str(error)
        trials, tolerance = self._optimizer.trials, self._options.tolerance
        self._asked += (
            new := [t for t in trials if t.id not in before and t.state == State.PENDING]
        )
        self._queue.extend(_Job(trial) for trial in new)
        recent = [outlook.improvement for outlook in outlooks(trials)[-_QUIET_STEPS:]]
        if tolerance is not None and len(recent) == _QUIET_STEPS and max(recent) < tolerance:
            self._stopped = "the expected improvement fell below the tolerance"

    def _worked(self) -> list[Trial]:
        return [t for t in self._optimizer.trials if t.y and t.state != State.RETRACTED]

    def _known_good(self) -> Trial | None:
        """The last point that gave values and may be evaluated again."""
        worked = reversed(self._worked())
        return next((t for t in worked if self._space.contains(np.array([t.x]))[0]), None)

    def _settle(self, future: Future[Any], job: _Job, outcome: Outcome) -> None:
        if outcome.fate == Fate.NOT_RUN:
            del self._running[future]
            self._unsent[job.trial.x] += 1
            if self._unsent[job.trial.x] >= _ATTEMPTS and outcome.error is not None:
                outcome.error.add_note(
                    "The executor could not run this evaluation, so no point is to blame. With "
                    "processes, fun and what it returns must pickle: define it in a module."
                )
                raise outcome.error
            if job.alone:
                self._suspects.append(job)
            elif not job.probe:
                self._queue.appendleft(job)
        elif outcome.fate == Fate.DIED and not (job.alone or job.probe):
            del self._running[future]
            if not self._suspects:
                self._workers.require_sound()
            self._suspects.append(_Job(job.trial, alone=True))
            self._optimizer.forget([job.trial], DIED)
        else:
            self._record(future, job, outcome)
            self._report()

    def _record(self, future: Future[Any], job: _Job, outcome: Outcome) -> None:
        """Tell the optimiser what ``fun`` returned or raised."""
        y, misshapen = None, False
        with uninterrupted():
            del self._running[future]  # First, so that a full disk cannot make it count twice.
            if outcome.error is None:
                try:
                    y = self._read(outcome.value)
                except ValueError as raised:
                    error, misshapen = ValueError(f"{raised} It was {_shown(outcome.value)}."), True
                    outcome = outcome._replace(error=error, message=f"ValueError: {error}")
            worked = y is not None and bool(np.isfinite(y).any())
            if job.probe and not worked:
                raise self._outage(outcome, "A point that worked before now fails too")
            self._optimizer.tell([job.trial], y, [outcome.message])
        if worked:
            self._streak, self._patience = [], self._patience * (2 if job.probe else 1)
        else:
            self._streak.append((self._optimizer.trials[-1], outcome))
        if misshapen and not self._worked():
            raise self._outage(outcome, "Every evaluation so far has failed")

    def _outage(self, outcome: Outcome, finding: str) -> BaseException:
        """The error that ends a run whose set-up is broken."""
        error = outcome.error
        if not isinstance(error, Exception):
            error = ValueError(
                outcome.message or f"fun returned {outcome.value}, which is not finite."
            )
        error.add_note(
            f"{finding}, so the search stopped. Mend the cause and run it again: the last "
            f"{len(self._streak)} failures will cost no budget."
        )
        self._broken = error
        return error

    def _last_result(self, error: BaseException) -> Result:
        """With the errors of ``fun`` to read, though in an outage they count no longer."""
        excused = self._streak if error is self._broken else []
        self._excuse([trial for trial, outcome in excused if outcome.fate != Fate.RAN])
        result = self._optimizer.result(observed=True)
        self._excuse([trial for trial, outcome in excused if outcome.fate == Fate.RAN])
        return result

    def _excuse(self, trials: list[Trial]) -> None:
        with contextlib.suppress(OSError):
            self._optimizer.retract(trials, "the set-up was broken")

    def _report(self) -> None:
        if not self._bar.disable:
            found = self._optimizer.result(observed=True)
            best = (
                f"best {found.fun:.6g}"
                if isinstance(found.fun, float)
                else f"front of {len(found.pareto_X)}"
            )
            failed = f", {len(found.errors)} failed" if found.errors else ""
            self._bar.set_postfix_str(
                (best if found.feasible else "none feasible") + failed, refresh=False
            )
            self._bar.update()
        if self._options.callback is not None and not self._stopped:
            try:
                stop = self._options.callback(self._optimizer.result())
            except StopIteration:
                stop = True
            self._stopped = _BY_CALLBACK if stop else None

    def _salvage(self, patiently: bool) -> None:
        """On the way out, keep the values that have come or, if ``patiently``, are still to."""
        try:
            while self._running:
                for future, job in list(self._running.items()):
                    if not patiently:
                        future.cancel()
                    try:
                        outcome = self._workers.outcome(future)
                        if outcome and outcome.error is None:
                            self._record(future, job, outcome)
                    except Exception:  # A full disk, say: the value is in the result all the same.
                        outcome = Outcome(Fate.NOT_RUN)
                    if outcome or not patiently:
                        self._running.pop(future, None)
                wait(self._running, _POLL, FIRST_COMPLETED)
        except KeyboardInterrupt:
            self._running = {f: job for f, job in self._running.items() if not _interrupted(f)}
            self._salvage(patiently=False)


def _interrupted(future: Future[Any]) -> bool:
    return future.done() and not future.cancelled() and future.exception() is not None


def _shown(value: Any) -> str:
    """A returned value in full if it is numbers, since it may be the only copy."""
    with contextlib.suppress(ValueError):
        return str(value if isinstance(value, dict) else as_float64(value, "value").tolist())
    return reprlib.Repr().repr(value)
