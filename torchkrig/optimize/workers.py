"""Getting one point evaluated, in this process or on the user's executor.

The runner starts each evaluation with ``Workers.start`` and reads it with ``Workers.outcome``,
which tells an error of ``fun`` from one of the executor.
"""

import io
import os
import pickle
import signal
import threading
import traceback
import types
import uuid
from collections.abc import Callable
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from concurrent.futures.thread import BrokenThreadPool
from enum import Enum, auto
from typing import Any, NamedTuple

from torchkrig.core.threads import release_threads
from torchkrig.optimize.command import Command

Objective = Callable[..., Any]
"""A function of a point and, with ``fidelities``, of the name of a level."""

Call = tuple[object, ...]
"""The arguments of such a function."""


class Status(Enum):
    """How an evaluation ended."""

    RAN = auto()  # fun returned or raised.
    EXITED = auto()  # fun called sys.exit, or the like, on the search's own thread.
    WORKER_DIED = auto()  # A worker died, perhaps of this point.
    KILLED_WORKERS = auto()  # This point has killed several workers.
    NOT_RUN = auto()  # It was cancelled, or could not be sent or brought back.


class Outcome(NamedTuple):
    """The end of an evaluation: what ``fun`` returned, or an error and its text for the journal."""

    status: Status
    value: object = None
    error: BaseException | None = None
    message: str | None = None


def evaluate(
    fun: Objective,
    call: Call,
    trial_id: int,
    run_ended: threading.Event | None,
    sender_pid: int | None,
    call_id: str,
) -> tuple[object, ...]:
    """Call ``fun`` on a worker and catch its errors, so that any other error is the executor's.

    This may be sent as code to a worker without torchkrig, and so uses only the standard library.

    Args:
        fun: The user's function.
        call: Its arguments.
        trial_id: The id of its trial, for ``current.trial_id``.
        run_ended: Set once nobody waits for the answer, for ``current.is_abandoned``.
        sender_pid: The id of the search's process, or None if the answer is pickled even there.
        call_id: Unique to this call, so that an executor cannot answer it from a cache.

    Returns:
        The ``value``, ``error`` and ``message`` of an ``Outcome``.
    """

    def without_tensors(value: Any, fallback: object) -> Any:
        """Copy a value with an array for each tensor, which would need shared memory to travel."""
        arrays = []

        class Pickler(pickle.Pickler):
            def persistent_id(self, part: Any) -> int | None:
                if not hasattr(type(part), "requires_grad"):
                    return None
                tensor = part.detach().cpu()
                if tensor.is_floating_point():  # NumPy lacks some of torch's precisions.
                    tensor = tensor.double()
                arrays.append(tensor.numpy())
                return len(arrays) - 1

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, index: int) -> object:
                return arrays[index]

        stream = io.BytesIO()
        try:
            Pickler(stream).dump(value)
            return Unpickler(io.BytesIO(stream.getvalue())).load()
        except Exception:
            return fallback

    is_remote = os.getpid() != sender_pid
    marks = vars(threading.current_thread())
    outer_id = marks.get("torchkrig_trial_id")  # One search may run inside another's fun.
    outer_ended = marks.get("torchkrig_run_ended")
    marks.update(torchkrig_trial_id=trial_id, torchkrig_run_ended=run_ended or outer_ended)
    try:
        value = fun(*call)
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        message = f"{type(error).__name__}: {error}"
        if not is_remote:
            return None, error, message
        # An error that cannot be unpickled would break the pool on the way back.
        portable = without_tensors(error, fallback=RuntimeError(message))
        portable.add_note("On the worker:\n" + "".join(traceback.format_exception(error)))
        return None, portable, message
    finally:
        marks.update(torchkrig_trial_id=outer_id, torchkrig_run_ended=outer_ended)
    if is_remote:
        value = without_tensors(value, fallback=value)  # The executor's pickler may do better.
    return value, None, None


def answer(future: Future[Any]) -> Outcome | None:
    """Return what ``fun`` returned or raised, or None if the future ended without its answer."""
    if future.cancelled() or future.exception() is not None:
        return None
    return Outcome(Status.RAN, *future.result())


class Workers:
    """Evaluates ``fun`` on the user's executor, and replaces a process pool that breaks.

    Args:
        fun: The user's function of a point.
        executor: Where to evaluate it. None is this process.

    Attributes:
        max_isolated: How many points can be evaluated at once, each in a pool of its own.
        can_end_process: Whether ``fun`` works in this process, so that its crash ends the search.
    """

    def __init__(self, fun: Objective, executor: Executor | None):
        self._fun = fun
        self._executor = executor
        self._replacement_pool: Executor | None = None
        self._isolated_pools: dict[Future[Any], Executor] = {}

        in_process = isinstance(executor, ThreadPoolExecutor | None)
        self.can_end_process = in_process and not isinstance(fun, Command)
        self._run_ended = threading.Event() if isinstance(executor, ThreadPoolExecutor) else None

        # A process pool shows its settings only in private attributes.
        pool: Any = executor
        # An initializer may hand out something that only the first workers can have.
        self._can_replace = type(pool) is ProcessPoolExecutor and pool._initializer is None
        self._mp_context = getattr(pool, "_mp_context", None)
        self._max_tasks_per_child = getattr(pool, "_max_tasks_per_child", None)
        self.max_isolated: int = pool._max_workers if self._can_replace else 1

        self._dask_client = getattr(executor, "_client", None)
        self._evaluate = evaluate
        if self._dask_client is not None:
            # Dask cannot import this copy by name, and so sends its code.
            self._evaluate = types.FunctionType(evaluate.__code__, evaluate.__globals__)

    def start(self, call: Call, trial_id: int, alone: bool) -> Future[Any]:
        """Begin an evaluation.

        Args:
            call: The arguments of ``fun``.
            trial_id: The id of its trial.
            alone: Whether to give it a pool of its own, if one can be made.

        Returns:
            A future to pass to ``outcome``. Without an executor it is already done.
        """
        if self._executor is None:
            return self._evaluate_here(call, trial_id)
        release_threads()  # A pool forks as it is given work.
        if alone and self._can_replace:
            pool = self._new_pool(size=1)
            future = self._submit(pool, call, trial_id)
            self._isolated_pools[future] = pool
            return future
        try:
            return self._submit(self._executor, call, trial_id)
        except BrokenExecutor:
            if not self._can_replace:
                raise
            self._replacement_pool = self._new_pool(size=self.max_isolated)
            self._executor = self._replacement_pool
            return self._submit(self._executor, call, trial_id)

    def _evaluate_here(self, call: Call, trial_id: int) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(evaluate(*self._arguments(call, trial_id)))
        return future

    def _submit(self, executor: Executor, call: Call, trial_id: int) -> Future[Any]:
        return executor.submit(self._evaluate, *self._arguments(call, trial_id))

    def _arguments(self, call: Call, trial_id: int) -> tuple[Any, ...]:
        """Return the arguments of ``evaluate``."""
        sender_pid = os.getpid() if self._dask_client is None else None
        return self._fun, call, trial_id, self._run_ended, sender_pid, uuid.uuid4().hex

    def _new_pool(self, size: int) -> Executor:
        """Return a process pool with the settings of the user's."""
        return ProcessPoolExecutor(
            max_workers=size,
            mp_context=self._mp_context,
            max_tasks_per_child=self._max_tasks_per_child,
        )

    def require_fun_loads(self) -> None:
        """Raise if a new worker dies from merely loading ``fun``, which is no point's fault."""
        if not self._can_replace:
            return
        with self._new_pool(size=1) as pool:
            try:
                pool.submit(callable, self._fun).result()
            except BrokenExecutor as error:
                error.add_note("A worker dies as it loads fun. Define it in a module.")
                raise

    def require_open(self) -> None:
        """Raise if the executor's futures will never end."""
        if getattr(self._dask_client, "status", None) == "closed":
            raise RuntimeError("The Dask client was closed, so no evaluation can finish.")

    def outcome(self, future: Future[Any]) -> Outcome:
        """Return what became of an evaluation that ``start`` began, and that has ended."""
        if future in self._isolated_pools:
            self._isolated_pools.pop(future).shutdown()
        outcome = answer(future)
        if outcome is None:
            return _without_answer(future)
        if self._executor is not None or isinstance(outcome.error, Exception | None):
            return outcome
        if _came_from_signal(outcome.error):  # Somebody else wants the process to end.
            raise outcome.error
        return outcome._replace(status=Status.EXITED)

    def close(self) -> None:
        """End the pools that were made here. The user's executor is left as it is."""
        if self._run_ended is not None:
            self._run_ended.set()
        for pool in [self._replacement_pool, *self._isolated_pools.values()]:
            if pool is not None:
                pool.shutdown(wait=False, cancel_futures=True)


def _came_from_signal(error: BaseException) -> bool:
    """Whether the handler of a signal raised an error, in the middle of whatever was running."""
    handlers = [signal.getsignal(number) for number in signal.valid_signals()]
    codes = [getattr(handler, "__code__", None) for handler in handlers]
    return any(frame.f_code in codes for frame, _ in traceback.walk_tb(error.__traceback__))


def _without_answer(future: Future[Any]) -> Outcome:
    """Return the outcome of a future that was cancelled, or that holds the executor's error."""
    if future.cancelled():
        cancelled = CancelledError("The executor cancelled the evaluation.")
        return Outcome(Status.NOT_RUN, error=cancelled)
    error = future.exception()
    if isinstance(error, KeyboardInterrupt):
        raise error
    return Outcome(_status_after(error), error=error, message=f"{type(error).__name__}: {error}")


def _status_after(error: BaseException | None) -> Status:
    """Classify an error that the executor raised in place of an answer."""
    if type(error).__name__ == "KilledWorker":  # Dask has tried the point on several workers.
        return Status.KILLED_WORKERS
    # A thread pool breaks only when its initializer fails.
    if isinstance(error, BrokenExecutor) and not isinstance(error, BrokenThreadPool):
        return Status.WORKER_DIED
    return Status.NOT_RUN
