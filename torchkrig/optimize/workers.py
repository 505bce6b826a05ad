"""Getting one point evaluated, in this process or on the user's executor.

The runner starts each evaluation with ``Workers.start`` and reads it with ``Workers.outcome``,
which tells an error of ``fun`` from one of the executor.
"""

import os
import pickle
import traceback
import types
import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ProcessPoolExecutor
from concurrent.futures.thread import BrokenThreadPool
from enum import Enum, auto
from typing import Any, NamedTuple

from torchkrig.core.threads import release_threads
from torchkrig.data.points import Point

Objective = Callable[[Point], Any]


class Status(Enum):
    """How an evaluation ended."""

    RAN = auto()  # fun returned or raised.
    WORKER_DIED = auto()  # A worker died, perhaps of this point.
    KILLED_WORKERS = auto()  # This point has killed several workers.
    NOT_RUN = auto()  # It was cancelled, or could not be sent or brought back.


class Outcome(NamedTuple):
    """The end of an evaluation: what ``fun`` returned, or an error and its text for the journal."""

    status: Status
    value: object = None
    error: BaseException | None = None
    message: str | None = None


def evaluate(fun: Objective, point: Point, sender_pid: int, call_id: str) -> tuple[object, ...]:
    """Call ``fun`` on a worker and catch its errors, so that any other error is the executor's.

    This may be sent as code to a worker without torchkrig, and so uses only the standard library.

    Args:
        fun: The user's function.
        point: Its argument.
        sender_pid: The id of the search's process.
        call_id: Unique to this call, so that an executor cannot answer it from a cache.

    Returns:
        The ``value``, ``error`` and ``message`` of an ``Outcome``.
    """

    def without_tensors(value: Any) -> object:  # They would travel by shared memory, if at all.
        if type(value) in (list, tuple):
            return [without_tensors(entry) for entry in value]
        return value.tolist() if hasattr(value, "requires_grad") else value

    try:
        return without_tensors(fun(point)), None, None
    except (Exception, SystemExit) as error:
        message = f"{type(error).__name__}: {error}"
        if os.getpid() == sender_pid:
            return None, error, message
        try:
            portable = pickle.loads(pickle.dumps(error))
        except Exception:  # It would break the pool on the way back.
            portable = RuntimeError(message)
        portable.add_note("On the worker:\n" + "".join(traceback.format_exception(error)))
        return None, portable, message


class Workers:
    """Evaluates ``fun`` on the user's executor, and replaces a process pool that breaks.

    Args:
        fun: The user's function of a point.
        executor: Where to evaluate it. None is this process.

    Attributes:
        max_isolated: How many points can be evaluated at once, each in a pool of its own.
    """

    def __init__(self, fun: Objective, executor: Executor | None):
        self._fun = fun
        self._executor = executor
        self._replacement_pool: Executor | None = None
        self._isolated_pools: dict[Future[Any], Executor] = {}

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

    def start(self, point: Point, alone: bool) -> Future[Any]:
        """Begin an evaluation.

        Args:
            point: The argument of ``fun``.
            alone: Whether to give it a pool of its own, if one can be made.

        Returns:
            A future to pass to ``outcome``. Without an executor it is already done.
        """
        if self._executor is None:
            return self._evaluate_here(point)
        release_threads()  # A pool forks as it is given work.
        if alone and self._can_replace:
            pool = self._new_pool(size=1)
            future = self._submit(pool, point)
            self._isolated_pools[future] = pool
            return future
        try:
            return self._submit(self._executor, point)
        except BrokenExecutor:
            if not self._can_replace:
                raise
            self._replacement_pool = self._new_pool(size=self.max_isolated)
            self._executor = self._replacement_pool
            return self._submit(self._executor, point)

    def _evaluate_here(self, point: Point) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result((self._fun(point), None, None))
        except Exception as error:
            future.set_result((None, error, _message(error)))
        return future

    def _submit(self, executor: Executor, point: Point) -> Future[Any]:
        return executor.submit(self._evaluate, self._fun, point, os.getpid(), uuid.uuid4().hex)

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

    def outcome(self, future: Future[Any]) -> Outcome | None:
        """Return what became of an evaluation that ``start`` began, or None while it runs."""
        if not future.done():
            if getattr(self._dask_client, "status", None) == "closed":  # Its futures never end.
                raise RuntimeError("The Dask client was closed, so no evaluation can finish.")
            return None
        if future in self._isolated_pools:
            self._isolated_pools.pop(future).shutdown()
        if future.cancelled():
            cancelled = CancelledError("The executor cancelled the evaluation.")
            return Outcome(Status.NOT_RUN, error=cancelled)
        error = future.exception()
        if error is None:
            return Outcome(Status.RAN, *future.result())
        if isinstance(error, KeyboardInterrupt):
            raise error
        return Outcome(_status_after(error), error=error, message=_message(error))

    def close(self) -> None:
        """End the pools that were made here. The user's executor is left as it is."""
        for pool in [self._replacement_pool, *self._isolated_pools.values()]:
            if pool is not None:
                pool.shutdown(wait=False, cancel_futures=True)


def _status_after(error: BaseException) -> Status:
    """Classify an error that the executor raised in place of an answer."""
    if type(error).__name__ == "KilledWorker":  # Dask has tried the point on several workers.
        return Status.KILLED_WORKERS
    # A thread pool breaks only when its initializer fails.
    if isinstance(error, BrokenExecutor) and not isinstance(error, BrokenThreadPool):
        return Status.WORKER_DIED
    return Status.NOT_RUN


def _message(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"
