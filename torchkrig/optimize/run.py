"""The loop over ask and tell."""

import contextlib
import os
import reprlib
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from torchkrig.models import checks
from torchkrig.models.adaptive import AdaptiveKriging
from torchkrig.optimize.history import read_outputs
from torchkrig.optimize.optimizer import Optimizer, uninterrupted
from torchkrig.optimize.result import Result

_FIRST_FAILURES = 8
_POLL = 0.5  # seconds; a wait without a limit can miss Ctrl-C
_QUIET_STEPS = 5  # A region's cycle, so that one of them has looked everywhere.


class _Run:
    """Evaluates what the optimiser asks for, and decides when to stop."""

    def __init__(
        self,
        fun: Callable[[Any], Any],
        optimizer: Optimizer,
        budget: int,
        callback: Callable[[Result], Any] | None,
        tolerance: float | None,
        bar: Any,
    ):
        self.fun, self.optimizer, self.budget = fun, optimizer, budget
        self.callback, self.tolerance, self.bar = callback, tolerance, bar
        self.stopped: str | None = None
        self.running: dict[Future[Any], np.ndarray] = {}
        self.failures: list[Exception] = []

    def room(self, batch_size: int) -> int:
        """How many more evaluations may start now."""
        left = 0 if self.stopped else self.budget - self.optimizer.nfev
        return min(batch_size, left) - len(self.running)

    def ask(self, count: int) -> np.ndarray:
        X = self.optimizer._space.read(self.optimizer.ask(count), "X")
        recent = self.optimizer._strategy.improvements[-_QUIET_STEPS:]
        if (
            self.tolerance is not None
            and len(recent) == _QUIET_STEPS
            and max(recent) < self.tolerance
        ):
            self.stopped = "the expected improvement fell below the tolerance"
        return X

    def record(self, x: np.ndarray, outcome: Callable[[], Any]) -> None:
        """Tell the optimiser what ``outcome`` returns or raises."""
        outputs, error, misshapen = self.optimizer._history.Y.shape[1], None, False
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
            self.optimizer.tell(
                x[None], y, [None if error is None else f"{type(error).__name__}: {error}"]
            )
            self.running = {future: own for future, own in self.running.items() if own is not x}
        if not len(self.optimizer._history.succeeded) and not self.stopped:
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
            found = self.optimizer._result(None)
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
            for x in self.ask(count):
                if not self.stopped:
                    self.record(x, lambda x=x: self.fun(self.optimizer._space.point(x)))  # type: ignore[misc]
                    self.report()

    def on(self, executor: Executor, batch_size: int) -> None:
        while self.running or self.room(batch_size) > 0:
            if self.room(batch_size) > 0:
                (x,) = self.ask(1)
                if not self.stopped:
                    self.running[executor.submit(self.fun, self.optimizer._space.point(x))] = x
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
                    x = self.running.pop(future)
                    if not future.cancelled() and future.exception() is None:
                        self.record(x, future.result)
                if not patiently:
                    break
                wait(self.running, _POLL, FIRST_COMPLETED)
        except KeyboardInterrupt:
            self.collect(patiently=False)


def _shown(value: Any) -> str:
    """A returned value in full if it is numbers, since it may be the only copy."""
    with contextlib.suppress(ValueError):
        return str(checks.as_float64(value, "value").tolist())
    return reprlib.Repr().repr(value)


def minimize(
    fun: Callable[[Any], Any],
    bounds: Any,
    *,
    budget: int,
    initial: Any = None,
    model: Any = AdaptiveKriging,
    acquisition: Any = "auto",
    region: str | None = "auto",
    warp: str | None = "auto",
    num_objectives: int = 1,
    num_constraints: int = 0,
    batch_size: int = 1,
    executor: Executor | None = None,
    journal: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    device: Any = None,
    progress: bool | None = None,
    callback: Callable[[Result], Any] | None = None,
    noisy: bool | None = None,
    tolerance: float | None = None,
) -> Result:
    """Minimise an expensive function by Bayesian optimisation. See docs/campaigns.md.

    Ctrl-C returns the result so far. An error that ends the run has that as its ``result``.

    Args:
        fun: Maps a point to a number, or to the objectives and then the constraints, which hold
            at ``<= 0``. An exception, NaN or infinity is recorded as a failure.
        bounds: A ``2 x d`` tensor (``fun`` gets a tensor), ``d`` pairs or SciPy's ``Bounds`` (a
            NumPy vector), or a dict of ``name: (low, high)`` (a dict).
        budget: The number of evaluations, the initial and the journalled ones included.
        initial: The size of a Latin hypercube, points to evaluate first, or ``(X, Y)`` already
            evaluated.
        model: Any ``(train_X, train_Y) -> BoTorch model``. It gets inputs in the unit cube and
            objectives that are warped, standardised and negated.
        acquisition: ``"auto"``, a BoTorch acquisition class, or a function that builds one.
        region: ``"auto"``, ``"trego"``, ``"turbo"`` or None.
        warp: ``"auto"`` to choose a warp of the outputs by evidence, or None.
        num_objectives: How many objectives ``fun`` returns.
        num_constraints: How many constraints follow them.
        batch_size: How many evaluations are in flight, or proposed together.
        executor: A ``concurrent.futures.Executor`` to evaluate on.
        journal: A file that records each evaluation. The same call again resumes from it.
        seed: Makes a run without an executor repeatable.
        device: Where models and criteria are computed. By default, where the bounds are.
        progress: Whether to show a progress bar. By default, in a terminal or a notebook.
        callback: Gets the ``Result`` after each evaluation, and returns True to stop.
        noisy: Whether ``fun`` is noisy. By default the search finds out.
        tolerance: Stop when five proposals in a row expect less improvement than this.
    """
    budget = checks.whole_number(budget, "budget")
    if not callable(fun) or not (callback is None or callable(callback)):
        raise TypeError("fun, and callback if there is one, must be functions.")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            "executor must be a concurrent.futures.Executor. For Dask, pass client.get_executor()."
        )
    if tolerance is not None and not (
        tolerance >= 0 and num_objectives == 1 and acquisition == "auto"
    ):
        raise ValueError("tolerance must be at least 0, with one objective and acquisition='auto'.")
    optimizer = Optimizer(
        bounds,
        budget=budget,
        initial=initial,
        model=model,
        acquisition=acquisition,
        region=region,
        warp=warp,
        num_objectives=num_objectives,
        num_constraints=num_constraints,
        batch_size=batch_size,
        journal=journal,
        seed=seed,
        device=device,
        noisy=noisy,
    )
    hidden = None if progress is None else not progress
    with (
        optimizer,
        tqdm(total=budget, initial=min(optimizer.nfev, budget), unit="eval", disable=hidden) as bar,
    ):
        run = _Run(fun, optimizer, budget, callback, tolerance, bar)
        try:
            if executor is None:
                run.in_this_process(batch_size)
            else:
                run.on(executor, batch_size)
        except KeyboardInterrupt:
            run.stopped = "interrupted"
            run.collect(patiently=False)
        except BaseException as error:
            with contextlib.suppress(Exception):
                run.collect(patiently=isinstance(error, Exception))
            with contextlib.suppress(AttributeError):
                error.result = optimizer._result(None)  # type: ignore[attr-defined]
                error.add_note(
                    f"The {optimizer.nfev} finished evaluations are in this error's .result."
                )
            raise
    try:
        result = optimizer.result()
    except KeyboardInterrupt:
        result = optimizer._result(None)
    result.message = run.stopped or "the budget is spent"
    return result
