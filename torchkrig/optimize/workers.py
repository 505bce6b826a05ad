"""Getting one point evaluated, here or on an executor, and telling whose fault it is if not."""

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


class Fate(Enum):
    RAN = auto()  # fun returned or raised.
    DIED = auto()  # A worker died, perhaps of this point.
    KILLED = auto()  # This point has killed several workers.
    NOT_RUN = auto()  # It was cancelled, or could not be sent or brought back.


class Outcome(NamedTuple):
    fate: Fate
    value: object = None
    error: BaseException | None = None
    message: str | None = None


def evaluate(fun: Objective, point: Point, ticket: tuple[int, str]) -> tuple[object, ...]:
    """What a worker runs: the value, or the error and its message. So any error is the executor's.

    It may be sent as code to a worker without torchkrig, and so uses only the standard library.
    ``ticket`` has the sender's process, and makes the call unlike any that may be cached.
    """

    def plain(value: Any) -> object:  # A tensor would travel by shared memory, if at all.
        if type(value) in (list, tuple):
            return [plain(own) for own in value]
        return value.tolist() if hasattr(value, "requires_grad") else value

    try:
        return plain(fun(point)), None, None
    except (Exception, SystemExit) as error:
        sent, message = error, f"{type(error).__name__}: {error}"
        if os.getpid() != ticket[0]:
            try:
                sent = pickle.loads(pickle.dumps(error))
            except Exception:  # It would break the pool on the way back.
                sent = RuntimeError(message)
            sent.add_note("On the worker:\n" + "".join(traceback.format_exception(error)))
        return None, sent, message


class Workers:
    """The user's executor, or this process. ``isolation`` points can each have a pool alone."""

    def __init__(self, fun: Objective, executor: Executor | None):
        self._fun, self._executor, self._evaluate = fun, executor, evaluate
        self._own: Executor | None = None
        self._lone: dict[Future[Any], Executor] = {}
        pool: Any = executor
        # An initializer may hand out something that only the first workers can have.
        self._renewable = type(pool) is ProcessPoolExecutor and pool._initializer is None
        self._context = getattr(pool, "_mp_context", None)
        self._tasks = getattr(pool, "_max_tasks_per_child", None)
        self.isolation: int = pool._max_workers if self._renewable else 1
        self._client = getattr(pool, "_client", None)
        if self._client is not None:  # Dask sends a function that it cannot import as code.
            self._evaluate = types.FunctionType(evaluate.__code__, evaluate.__globals__)

    def start(self, point: Point, alone: bool) -> Future[Any]:
        """Begin an evaluation. Without an executor it is done on return."""
        if self._executor is None:
            future: Future[Any] = Future()
            try:
                future.set_result((self._fun(point), None, None))
            except Exception as error:
                future.set_result((None, error, f"{type(error).__name__}: {error}"))
            return future
        release_threads()  # A pool forks as it is given work.
        call: list[Any] = [self._evaluate, self._fun, point, (os.getpid(), uuid.uuid4().hex)]
        if alone and self._renewable:
            pool = self._new_pool(1)
            self._lone[future := pool.submit(*call)] = pool
            return future
        try:
            return self._executor.submit(*call)
        except BrokenExecutor:
            if not self._renewable:
                raise
            self._executor = self._own = self._new_pool(self.isolation)
            return self._executor.submit(*call)

    def _new_pool(self, size: int) -> Executor:
        return ProcessPoolExecutor(size, self._context, max_tasks_per_child=self._tasks)

    def require_sound(self) -> None:
        """After a death, raise if a new worker cannot even load ``fun``: no point's fault."""
        if self._renewable:
            with self._new_pool(1) as pool:
                try:
                    pool.submit(callable, self._fun).result()
                except BrokenExecutor as error:
                    error.add_note("A worker dies as it loads fun. Define it in a module.")
                    raise

    def outcome(self, future: Future[Any]) -> Outcome | None:
        """What became of an evaluation, or None while it runs."""
        if not future.done():
            if getattr(self._client, "status", None) == "closed":  # Its futures never end.
                raise RuntimeError("The Dask client was closed, so no evaluation can finish.")
            return None
        if future in self._lone:
            self._lone.pop(future).shutdown()
        if future.cancelled():
            return Outcome(
                Fate.NOT_RUN, error=CancelledError("The executor cancelled the evaluation.")
            )
        if (error := future.exception()) is None:
            return Outcome(Fate.RAN, *future.result())
        if isinstance(error, KeyboardInterrupt):
            raise error
        message = f"{type(error).__name__}: {error}"
        if type(error).__name__ == "KilledWorker":  # Dask has tried it on several.
            return Outcome(Fate.KILLED, None, error, message)
        died = isinstance(error, BrokenExecutor) and not isinstance(error, BrokenThreadPool)
        return Outcome(Fate.DIED if died else Fate.NOT_RUN, None, error, message)

    def close(self) -> None:
        """End the pools that took the place of a broken one."""
        for pool in filter(None, [self._own, *self._lone.values()]):
            pool.shutdown(wait=False, cancel_futures=True)
