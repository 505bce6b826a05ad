"""The loop that asks for points, has them evaluated, and tells their values.

``Optimizer.run`` drives a ``Runner``, which sends each point to ``Workers``. A point is blamed only
for what it did (docs/reference/failures.md has the cases):

- If the executor did not run it, it is sent again.
- If a worker died while it was in flight, it is a *suspect*, and is tried again alone. So it
  is, on the next run, if the whole process ended.
- After many failures in a row, a point that worked is repeated as a *control*. If that fails too,
  there is an *outage*: the set-up is broken, and those failures are retracted.
"""

import contextlib
import reprlib
from collections import Counter, deque
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from torchkrig.data import checks
from torchkrig.data.tables import as_float64
from torchkrig.optimize import deaths
from torchkrig.optimize.arrivals import Arrivals, RecordAhead
from torchkrig.optimize.command import Command, for_inputs
from torchkrig.optimize.fidelities import Fidelities, Fidelity, whole_runs
from torchkrig.optimize.interrupts import uninterrupted
from torchkrig.optimize.outputs import ChangedLength
from torchkrig.optimize.progress import ProgressBar
from torchkrig.optimize.result import Result
from torchkrig.optimize.running_note import RunningNote
from torchkrig.optimize.trials import FINISHED, Row, State, Trial, outlooks
from torchkrig.optimize.workers import Objective, Outcome, Status, Workers, answer
from torchkrig.space.space import Space, UsedUp

# Failures in a row that suggest an outage, when no more evidence can be had.
MIN_OUTAGE_FAILURES = 3
# Failures in a row before the first control. It doubles each time that a control works.
_FAILURES_BEFORE_CONTROL = 8
# How often a point is sent to an executor that does not run it.
_MAX_SENDS = 3
# Proposals in a row that must be below the tolerance. A region's cycle is this long, so one of
# them has looked everywhere.
_TOLERANCE_WINDOW = 5

_PROCESS_ENDED_TWICE = "The process ended twice while this point was being evaluated."
_STOPPED_BY_CALLBACK = "the callback stopped it"


class AskAndTell(Protocol):
    """All that the loop uses of an ``Optimizer``."""

    @property
    def trials(self) -> list[Trial]: ...
    @property
    def nfev(self) -> int: ...
    def ask(self, count: int, *, remember: bool) -> object: ...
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
    jac: bool = False

    def __post_init__(self) -> None:
        checks.whole_number(self.batch_size, "batch_size")
        if self.budget is not None:
            checks.whole_number(self.budget, "budget")
        if self.callback is not None and not callable(self.callback):
            raise TypeError("callback must be a function of the Result.")
        if not isinstance(self.executor, Executor | None):
            raise TypeError(
                "executor must be a concurrent.futures.Executor. For Dask, pass "
                "client.get_executor()."
            )


@dataclass
class _Job:
    """An evaluation to make, of a pending trial. A suspect or a control repeats an earlier one."""

    trial: Trial
    is_suspect: bool = False  # Its worker died before, so nothing else may share the blame.
    is_control: bool = False  # It worked before, and tests the set-up.


class _Failure(NamedTuple):
    trial: Trial
    outcome: Outcome


class Runner:
    """Evaluates what the optimiser asks for, and decides when to stop.

    Args:
        fun: The user's function of a point.
        optimizer: Proposes the points, and is told their values.
        options: The budget, the executor and the other options of the loop.
        space: The optimiser's inputs.
        read_outputs: Turns what ``fun`` returned into a ``1 x outputs`` array, or raises a
            ``ValueError``.
        tell: Records a trial, what ``fun`` returned for it or None, and any error's message.
        reopen: Adds a pending trial at a row and a level, under the given id if that is free.
        record_ahead: Journals an evaluation while the search is busy.
        journal_path: Where the journal is, if there is one.
        fidelities: The levels of ``fun``, if it has any.
    """

    def __init__(
        self,
        fun: Objective,
        optimizer: AskAndTell,
        options: RunOptions,
        space: Space,
        read_outputs: Callable[[Any], np.ndarray],
        *,
        tell: Callable[[Trial, Any, str | None], None],
        reopen: Callable[[int | None, Row, Fidelity | None], Trial],
        record_ahead: RecordAhead,
        journal_path: Path | None,
        fidelities: Fidelities | None,
    ):
        if not callable(fun):
            raise TypeError("fun must be a function of a point.")
        if options.budget is None:
            raise ValueError("There is no budget. Give the number of evaluations as budget.")
        self._fidelities = fidelities
        self._levels = [] if fidelities is None else fidelities.names
        if isinstance(fun, Command):
            fun = for_inputs(fun, space.notation, self._levels)
        self._optimizer = optimizer
        self._reopen = reopen
        self._options = options
        self._space = space
        self._read_outputs = read_outputs
        self._tell = tell
        self._budget = options.budget
        self._workers = Workers(fun, options.executor)
        self._max_in_flight = 1 if options.executor is None else options.batch_size
        self._arrivals = Arrivals(record_ahead)
        self._note = RunningNote(journal_path)

        self._asked: list[Trial] = []
        self._queue: deque[_Job] = deque()
        self._suspects: list[Trial] = []
        self._in_flight: dict[Future[Any], _Job] = {}
        self._times_not_run: Counter[Row] = Counter()

        self._failures: list[_Failure] = []  # since the last success at their level
        self._failures_before_control = _FAILURES_BEFORE_CONTROL
        self._outage_error: BaseException | None = None
        self._stop_reason: str | None = None

    def _record_last_end(self) -> None:
        """Record the trials that were in flight if the last run ended without warning."""
        earlier = self._optimizer.trials
        recorded = {trial.id for trial in earlier}
        in_flight = self._note.read(self._space.d, self._levels or [None])
        lost = [trial for trial in in_flight if trial.id not in recorded]
        for noted in lost:
            trial = self._reopen(noted.id, noted.x, noted.fidelity)
            reason = deaths.reason_to_forget(trial, len(lost), earlier)
            if reason is None:
                self._tell(trial, None, _PROCESS_ENDED_TWICE)
            else:
                self._optimizer.forget([trial], reason)
        self._note.remove()

    def _take_up_last_run(self) -> None:
        """Arrange to try again the points that were in flight at a death."""
        trials = self._optimizer.trials
        self._suspects = [trial for trial in deaths.suspects(trials) if self._is_in_space(trial)]
        for trial in deaths.bystanders(trials):
            if self._is_in_space(trial):
                self._queue.append(_Job(self._repeat(trial)))

    def _is_in_space(self, trial: Trial) -> bool:
        return bool(self._space.contains(np.array([trial.x]))[0])

    def until_done(self) -> Result:
        """Spend the budget, and return what was found.

        After Ctrl-C that is the result so far. Any other error is raised with it as ``result``.
        """
        self._record_last_end()
        try:
            self._take_up_last_run()
            with ProgressBar(self._budget, self._spent(), self._options.progress) as self._bar:
                self._loop()
        except KeyboardInterrupt:
            self._stop_reason = "interrupted"
            self._collect_in_flight(await_them=False)
        except BaseException as error:
            self._collect_in_flight(await_them=isinstance(error, Exception))
            self._attach_result(error)
            raise
        finally:
            self._workers.close()
            self._note.remove()
            # What was proposed and never evaluated must not steer a later search.
            self._optimizer.forget(self._asked)

        try:
            result = self._optimizer.result()
        except KeyboardInterrupt:  # With noise, that fits a model.
            result = self._optimizer.result(observed=True)
        result.message = self._stop_reason or "the budget is spent"
        return result

    def _loop(self) -> None:
        """Start jobs and handle their outcomes, until none is left to start or to wait for."""
        while True:
            job = None if self._stop_reason else self._next_job()
            if job is not None:
                self._start(job)
            elif self._in_flight:
                self._workers.require_open()
                self._arrivals.wait()
            else:
                break
            for future in self._arrivals.among(self._in_flight):
                self._handle(future, self._in_flight[future], self._workers.outcome(future))

        all_failed = bool(self._failures) and not self._successes()
        if all_failed and self._stop_reason != _STOPPED_BY_CALLBACK:
            raise self._declare_all_failed(self._failures[-1].outcome)

    def _spent(self, in_flight: Sequence[_Job] = ()) -> float:
        """Return how much of the budget is used, by what has finished and by any jobs."""
        if self._fidelities is None:
            return self._optimizer.nfev + len(in_flight)
        trials = [trial for trial in self._optimizer.trials if trial.state in FINISHED]
        trials += [job.trial for job in in_flight]
        return self._fidelities.cost(trial.fidelity for trial in trials)

    def _start(self, job: _Job) -> None:
        point = self._space.notation.point(np.array(job.trial.x))
        if self._workers.can_end_process:
            self._note.write(other.trial for other in [*self._in_flight.values(), job])
        call = (point,) if self._fidelities is None else (point, job.trial.fidelity)
        future = self._workers.start(call, job.trial.id, alone=job.is_suspect)
        self._in_flight[future] = job
        # Without an executor, or beside a control, the search is idle and records it at once.
        search_goes_on = self._options.executor is not None and not job.is_control
        with uninterrupted():
            self._arrivals.watch(future, job.trial if search_goes_on else None)

    def _repeat(self, trial: Trial) -> Trial:
        """Return a new pending trial at the point of an earlier one."""
        repeat = self._reopen(None, trial.x, trial.fidelity)
        self._asked.append(repeat)
        return repeat

    def _next_job(self) -> _Job | None:
        """Return the job to start now, if any: a suspect, a control, or a new point."""
        in_flight = list(self._in_flight.values())
        budget_left = whole_runs(self._budget - self._spent(in_flight))
        if budget_left <= 0 or len(in_flight) >= self._max_in_flight:
            return None
        if any(job.is_control for job in in_flight):
            return None
        if self._suspects or any(job.is_suspect for job in in_flight):
            return self._next_suspect(in_flight)
        if self._outage_is_likely(budget_left):
            # Failures come back sooner than successes do, so hear from all first.
            return None if in_flight else self._control()

        if not self._queue:
            if self._options.executor is None:
                self._ask(min(self._options.batch_size, budget_left))
            else:
                self._ask(1)
        if self._stop_reason or not self._queue:
            return None
        return self._queue.popleft()

    def _next_suspect(self, in_flight: list[_Job]) -> _Job | None:
        """Return a suspect, if one is waiting and can have a pool to itself."""
        only_suspects = all(job.is_suspect for job in in_flight)
        has_room = len(in_flight) < self._workers.max_isolated
        if self._suspects and only_suspects and has_room:
            return _Job(self._repeat(self._suspects.pop(0)), is_suspect=True)
        return None

    @property
    def _streak(self) -> list[_Failure]:
        """The failures in a row at the level of the last. One level may break while others work."""
        last = self._failures[-1].trial.fidelity if self._failures else None
        return [failure for failure in self._failures if failure.trial.fidelity == last]

    def _outage_is_likely(self, budget_left: int) -> bool:
        """Whether enough evaluations have failed in a row to doubt the set-up."""
        if len(self._streak) >= self._failures_before_control:
            return True
        # The last evaluation of the budget is the last chance of a control.
        if budget_left == 1 and len(self._streak) >= MIN_OUTAGE_FAILURES:
            return self._last_repeatable_success() is not None
        return False

    def _control(self) -> _Job:
        """Return a job that repeats a success. If there is none, raise the last failure's error."""
        success = self._last_repeatable_success()
        if success is None:
            raise self._declare_all_failed(self._failures[-1].outcome)
        return _Job(self._repeat(success), is_control=True)

    def _successes(self) -> list[Trial]:
        """Return the evaluations at the level of the last failure that gave at least one value."""
        level = self._failures[-1].trial.fidelity
        trials = [trial for trial in self._optimizer.trials if trial.fidelity == level]
        return [trial for trial in trials if trial.y and trial.state != State.RETRACTED]

    def _last_repeatable_success(self) -> Trial | None:
        """Return the last success inside the space: one that was told may lie outside it."""
        for trial in reversed(self._successes()):
            if self._is_in_space(trial):
                return trial
        return None

    def _ask(self, count: int) -> None:
        """Queue new points, or note why the search should stop."""
        earlier_ids = {trial.id for trial in self._optimizer.trials}
        try:
            self._optimizer.ask(count, remember=False)
        except UsedUp as error:
            if not self._in_flight:
                self._stop_reason = str(error)
        for trial in self._optimizer.trials:
            if trial.id not in earlier_ids and trial.state == State.PENDING:
                self._asked.append(trial)
                self._queue.append(_Job(trial))
        if self._is_below_tolerance():
            self._stop_reason = "the expected improvement fell below the tolerance"

    def _is_below_tolerance(self) -> bool:
        """Whether all of the last few proposals expected less improvement than the tolerance."""
        tolerance = self._options.tolerance
        if tolerance is None:
            return False
        recent = outlooks(self._optimizer.trials)[-_TOLERANCE_WINDOW:]
        if len(recent) < _TOLERANCE_WINDOW:
            return False
        return max(outlook.improvement for outlook in recent) < tolerance

    def _handle(self, future: Future[Any], job: _Job, outcome: Outcome) -> None:
        """Take a job that has ended out of flight, and record it or arrange to try it again."""
        first_try = not (job.is_suspect or job.is_control)
        if outcome.status == Status.NOT_RUN:
            del self._in_flight[future]
            self._send_again(job, outcome)
        elif outcome.status == Status.WORKER_DIED and first_try:
            del self._in_flight[future]
            self._add_suspect(job.trial)
        elif outcome.status == Status.EXITED and first_try and outcome.error is not None:
            del self._in_flight[future]
            self._optimizer.forget([job.trial], deaths.PROCESS_ENDED)
            raise outcome.error
        else:
            self._record(future, job, outcome)
            self._update_progress()
            self._call_back()

    def _send_again(self, job: _Job, outcome: Outcome) -> None:
        """Queue a job that the executor did not run, or raise its error if that keeps happening."""
        x = job.trial.x
        self._times_not_run[x] += 1
        if self._times_not_run[x] >= _MAX_SENDS and outcome.error is not None:
            outcome.error.add_note(
                "The executor could not run this evaluation, so no point is to blame. With "
                "processes, fun and what it returns must pickle: define it in a module."
            )
            raise outcome.error
        if job.is_suspect:
            self._suspects.append(job.trial)
        if job.is_suspect or job.is_control:  # ``_next_job`` makes another repeat.
            self._optimizer.forget([job.trial])
        else:
            self._queue.appendleft(job)

    def _add_suspect(self, trial: Trial) -> None:
        """Queue a trial whose worker died, to be tried again alone."""
        if not self._suspects:
            self._workers.require_fun_loads()
        self._suspects.append(trial)
        # This puts the death in the journal, in case the executor cannot go on.
        self._optimizer.forget([trial], deaths.WORKER_DIED)

    def _record(self, future: Future[Any], job: _Job, outcome: Outcome) -> None:
        """Tell the optimiser what ``fun`` returned or raised."""
        y = None
        unreadable = False
        has_changed_length = False
        with uninterrupted():
            del self._in_flight[future]  # First, so that a full disk cannot make it count twice.
            if outcome.error is None:
                try:
                    y = self._read_outputs(outcome.value)
                except ValueError as problem:
                    unreadable = True
                    error = ValueError(f"{problem} It was {_describe(outcome.value)}.")
                    message = f"ValueError: {error}"
                    if isinstance(problem, ChangedLength):  # The journal keeps all its numbers.
                        has_changed_length = True
                        message = f"ValueError: {problem} It was {problem.args[1]}."
                    outcome = outcome._replace(error=error, message=message)
            succeeded = y is not None and bool(np.isfinite(y).any())
            if job.is_control and not succeeded:
                raise self._declare_outage(outcome, "A point that worked before now fails too")
            self._tell(job.trial, None if y is None else outcome.value, outcome.message)

        if succeeded:
            level = job.trial.fidelity
            self._failures = [each for each in self._failures if each.trial.fidelity != level]
            if job.is_control:
                self._failures_before_control *= 2
        else:
            just_told = self._optimizer.trials[-1]
            self._failures.append(_Failure(just_told, outcome))
        if has_changed_length:
            raise self._declare_outage(outcome, "No loss can be compared across lengths")
        # The wrong number of outputs before any success is a mistake in ``fun``, not a bad point.
        if unreadable and not self._successes():
            raise self._declare_all_failed(outcome)

    def _declare_all_failed(self, outcome: Outcome) -> BaseException:
        level = self._failures[-1].trial.fidelity
        where = "" if level is None else f" at the fidelity {level!r}"
        return self._declare_outage(outcome, f"Every evaluation{where} so far has failed")

    def _declare_outage(self, outcome: Outcome, finding: str) -> BaseException:
        """Return the error that ends a search whose set-up is broken: ``fun``'s, if it raised."""
        error = outcome.error
        if not isinstance(error, Exception):
            message = outcome.message or f"fun returned {outcome.value}, which is not finite."
            error = ValueError(message)
        error.add_note(
            f"{finding}, so the search stopped. Mend the cause and run it again: the last "
            f"{len(self._streak)} failures will cost no budget."
        )
        self._outage_error = error
        return error

    def _attach_result(self, error: BaseException) -> None:
        """Give the error the result so far. If it is an outage, retract the last failures."""
        excused = self._streak if error is self._outage_error else []
        statuses = (Status.RAN, Status.EXITED)
        by_fun = [trial for trial, outcome in excused if outcome.status in statuses]
        by_executor = [trial for trial, outcome in excused if outcome.status not in statuses]
        with contextlib.suppress(AttributeError):  # Some errors take no new attribute.
            self._retract(by_executor)
            # The failures of ``fun`` itself are retracted later, so that the result shows them.
            result = self._optimizer.result(observed=True)
            self._retract(by_fun)
            error.result = result  # type: ignore[attr-defined]
            error.add_note(f"The {result.nfev} finished evaluations are in this error's .result.")

    def _retract(self, trials: list[Trial]) -> None:
        with contextlib.suppress(OSError):  # A full disk must not hide the outage.
            self._optimizer.retract(trials, "the set-up was broken")

    def _update_progress(self) -> None:
        if self._bar.disable:
            return
        result = self._optimizer.result(observed=True)
        if result.x is None:
            summary = "no best yet"
        elif not result.feasible:
            summary = "none feasible"
        elif isinstance(result.fun, float):
            summary = f"best {result.fun:.6g}"
        else:
            summary = f"front of {len(result.pareto_X)}"
        if result.errors:
            summary += f", {len(result.errors)} failed"
        for level, count in Counter(result.fidelities or ()).items():
            summary += f", {count} at {level}"
        self._bar.set_postfix_str(summary, refresh=False)
        self._bar.advance_to(self._spent())

    def _call_back(self) -> None:
        """Give the user's callback the result so far, and stop if it says so."""
        if self._options.callback is None or self._stop_reason:
            return
        try:
            stop = self._options.callback(self._optimizer.result())
        except StopIteration:  # SciPy's callbacks stop in this way.
            stop = True
        if stop:
            self._stop_reason = _STOPPED_BY_CALLBACK

    def _collect_in_flight(self, await_them: bool) -> None:
        """On the way out, record the values that have come. Await the others, or cancel them."""
        try:
            self._arrivals.stop_journalling()
            self._record_ended()
            with contextlib.suppress(RuntimeError):  # The executor has closed.
                while await_them and self._in_flight:
                    self._workers.require_open()
                    self._arrivals.wait()
                    self._record_ended()
            for future in self._in_flight:
                future.cancel()
        except KeyboardInterrupt:
            self._collect_in_flight(await_them=False)

    def _record_ended(self) -> None:
        """Record the values that have come. A failure may be due to whatever is ending the run."""
        in_order = self._arrivals.among(self._in_flight)
        unannounced = [future for future in self._in_flight if future not in in_order]
        for future in in_order + unannounced:
            if not future.done():
                continue
            job = self._in_flight[future]
            outcome = answer(future)
            # On a full disk, say, the value is in the result all the same.
            with contextlib.suppress(Exception):
                if outcome is not None and outcome.error is None:
                    self._record(future, job, outcome)
                elif outcome is not None and job.trial.id in self._arrivals.journalled:
                    self._record_and_retract(future, job, outcome)
            self._in_flight.pop(future, None)

    def _record_and_retract(self, future: Future[Any], job: _Job, outcome: Outcome) -> None:
        """Take back a failure that the journal has already."""
        try:
            self._record(future, job, outcome)
        finally:
            self._optimizer.retract([job.trial], "it failed as the run was ending")


def _describe(value: Any) -> str:
    """Show what ``fun`` returned: in full if it is numbers, since this may be the only copy."""
    with contextlib.suppress(ValueError):
        if isinstance(value, dict):
            return str(value)
        return str(as_float64(value, "value").tolist())
    return reprlib.Repr().repr(value)
