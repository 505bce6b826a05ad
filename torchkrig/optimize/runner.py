"""The loop over ask and tell."""

import contextlib
import reprlib
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
from tqdm.auto import tqdm

from torchkrig.data import checks
from torchkrig.data.points import Point, read_outputs
from torchkrig.data.tables import Array, Table, as_float64
from torchkrig.optimize.result import Result
from torchkrig.optimize.trials import State, Trial, outlooks

Objective = Callable[[Point], Any]

_FIRST_FAILURES = 8
_POLL = 0.5  # seconds; a wait without a limit can miss Ctrl-C
_QUIET_STEPS = 5  # A region's cycle, so that one of them has looked everywhere.


class AskAndTell(Protocol):
    """All that the loop uses of an ``Optimizer``."""

    @property
    def trials(self) -> list[Trial]: ...
    @property
    def nfev(self) -> int: ...
    def ask(self, count: int) -> Array | list[Point]: ...
    def tell(self, X: Table, Y: Table, errors: list[str | None]) -> None: ...
    def forget(self, X: Table) -> None: ...
    def result(self, *, observed: bool = False) -> Result: ...


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C until the block ends."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    received: list[Any] = []
    signal.signal(signal.SIGINT, lambda *details: received.append(details))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
    if received:
        handler(*received[0])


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


class _Run:
    """Evaluates what the optimiser asks for, and decides when to stop."""

    def __init__(
        self, fun: Objective, optimizer: AskAndTell, options: RunOptions, outputs: int, bar: tqdm
    ):
        assert options.budget is not None
        self.fun, self.optimizer, self.budget = fun, optimizer, options.budget
        self.callback, self.tolerance, self.bar = options.callback, options.tolerance, bar
        self.outputs = outputs
        self.stopped: str | None = None
        self.running: dict[Future[Any], Trial] = {}
        self.failures: list[Exception] = []

    def room(self, batch_size: int) -> int:
        """How many more evaluations may start now."""
        left = 0 if self.stopped else self.budget - self.optimizer.nfev
        return min(batch_size, left) - len(self.running)

    def ask(self, count: int) -> list[tuple[Trial, Point]]:
        points, trials = self.optimizer.ask(count), self.optimizer.trials
        recent = [outlook.improvement for outlook in outlooks(trials)[-_QUIET_STEPS:]]
        if (
            self.tolerance is not None
            and len(recent) == _QUIET_STEPS
            and max(recent) < self.tolerance
        ):
            self.stopped = "the expected improvement fell below the tolerance"
        return list(zip(trials[-count:], points, strict=True))

    def record(self, trial: Trial, outcome: Callable[[], Any]) -> None:
        """Tell the optimiser what ``outcome`` returns or raises."""
        outputs, error, misshapen = self.outputs, None, False
        try:
            value = outcome()
        except BrokenExecutor:  # Nothing says that this point was the cause.
            raise
        except Exception as raised:
            value, error = np.nan, raised
        with uninterrupted():
            try:
                y = read_outputs(value, 1, outputs, "What fun returned")
            except ValueError as raised:
                y, misshapen = np.full((1, outputs), np.nan), True
                error = ValueError(f"{raised} It was {_shown(value)}.")
            message = None if error is None else f"{type(error).__name__}: {error}"
            self.optimizer.tell([trial.x], y, [message])
            self.running = {future: own for future, own in self.running.items() if own is not trial}
        if not any(own.y for own in self.optimizer.trials) and not self.stopped:
            self.failures.append(
                ValueError(f"fun returned {value}, which is not finite.")
                if error is None
                else error
            )
            if misshapen or len(self.failures) >= min(_FIRST_FAILURES, self.budget):
                self.failures[-1].add_note(
                    "Every evaluation so far has failed, so the search stopped."
                )
                raise self.failures[-1]

    def report(self) -> None:
        if not self.bar.disable:
            found = self.optimizer.result(observed=True)
            best = (
                f"best {found.fun:.6g}"
                if isinstance(found.fun, float)
                else f"front of {len(found.pareto_X)}"
            )
            failed = f", {len(found.errors)} failed" if found.errors else ""
            self.bar.set_postfix_str(
                (best if found.feasible else "none feasible") + failed, refresh=False
            )
            self.bar.update()
        if self.callback is not None and not self.stopped:
            try:
                stop = self.callback(self.optimizer.result())
            except StopIteration:
                stop = True
            self.stopped = "the callback stopped it" if stop else None

    def in_this_process(self, batch_size: int) -> None:
        while (count := self.room(batch_size)) > 0:
            for trial, point in self.ask(count):
                if not self.stopped:
                    self.record(trial, partial(self.fun, point))
                    self.report()

    def on(self, executor: Executor, batch_size: int) -> None:
        while self.running or self.room(batch_size) > 0:
            if self.room(batch_size) > 0:
                ((trial, point),) = self.ask(1)
                if not self.stopped:
                    self.running[executor.submit(self.fun, point)] = trial
            done, _ = wait(self.running, 0 if self.room(batch_size) > 0 else _POLL, FIRST_COMPLETED)
            for future in [future for future in self.running if future in done]:
                self.record(self.running[future], future.result)
                self.report()

    def collect(self, patiently: bool) -> None:
        """On the way out, keep what has finished or, if ``patiently``, what is still to."""
        self.stopped = self.stopped or "an error"
        try:
            while self.running:
                if not patiently:
                    for future in self.running:
                        future.cancel()
                finished = [future for future in self.running if future.done()]
                for future in finished:
                    trial = self.running.pop(future)
                    if not future.cancelled() and future.exception() is None:
                        self.record(trial, future.result)
                if not patiently:
                    break
                wait(self.running, _POLL, FIRST_COMPLETED)
        except KeyboardInterrupt:
            self.collect(patiently=False)


def _shown(value: Any) -> str:
    """A returned value in full if it is numbers, since it may be the only copy."""
    with contextlib.suppress(ValueError):
        return str(as_float64(value, "value").tolist())
    return reprlib.Repr().repr(value)


def run_until_done(
    fun: Objective, optimizer: AskAndTell, options: RunOptions, outputs: int
) -> Result:
    """Spend the budget. However that ends, the caller gets what was finished."""
    if not callable(fun):
        raise TypeError("fun must be a function of a point.")
    if options.budget is None:
        raise ValueError("There is no budget. Give the number of evaluations as budget.")
    hidden = None if options.progress is None else not options.progress
    done = min(optimizer.nfev, options.budget)
    with tqdm(total=options.budget, initial=done, unit="eval", disable=hidden) as bar:
        run, before = _Run(fun, optimizer, options, outputs, bar), len(optimizer.trials)
        try:
            if options.executor is None:
                run.in_this_process(options.batch_size)
            else:
                run.on(options.executor, options.batch_size)
        except KeyboardInterrupt:
            run.stopped = "interrupted"
            run.collect(patiently=False)
        except BaseException as error:
            with contextlib.suppress(Exception):
                run.collect(patiently=isinstance(error, Exception))
            with contextlib.suppress(AttributeError):
                error.result = optimizer.result(observed=True)  # type: ignore[attr-defined]
                error.add_note(
                    f"The {optimizer.nfev} finished evaluations are in this error's .result."
                )
            raise
        finally:
            # What was proposed and never evaluated must not steer a later run.
            own = [trial for trial in optimizer.trials if trial.id >= before]
            optimizer.forget([trial.x for trial in own if trial.state == State.PENDING])
    try:
        result = optimizer.result()
    except KeyboardInterrupt:
        result = optimizer.result(observed=True)
    result.message = run.stopped or "the budget is spent"
    return result
