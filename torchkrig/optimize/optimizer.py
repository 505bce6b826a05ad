"""Ask for points, and tell their values."""

import contextlib
import numbers
import os
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, Self

import numpy as np
import torch
from scipy.stats import qmc

from torchkrig.models import checks
from torchkrig.models.adaptive import AdaptiveKriging
from torchkrig.optimize.history import History, read_outputs
from torchkrig.optimize.journal import Entry, Journal
from torchkrig.optimize.proposal import space_filling
from torchkrig.optimize.result import Result
from torchkrig.optimize.run import RunOptions, run_until_done, uninterrupted
from torchkrig.optimize.space import Space
from torchkrig.optimize.strategy import Strategy
from torchkrig.optimize.surrogate import OptionError, own_randomness

_SAME_POINT = 0.01  # of each range: users round the points that they were given


def _is_evaluated(initial: Any) -> bool:
    """Whether ``initial`` is ``(X, Y)``, and not two points."""
    if not isinstance(initial, list | tuple) or len(initial) != 2:
        return False
    X, Y = initial
    if isinstance(X, dict):
        return not isinstance(Y, dict)
    rows = isinstance(X, list | tuple) and len(X) > 0 and not isinstance(X[0], numbers.Number)
    return rows or getattr(X, "ndim", 0) == 2


class Optimizer:
    """Bayesian minimisation for callers who run the evaluations themselves.

    The options are those of ``minimize``. ``budget`` sizes the initial design and does not limit
    ``ask``; ``executor``, ``progress``, ``callback`` and ``tolerance`` concern only ``run``. With a
    ``journal``, ``close`` the optimiser or use it in a ``with`` block to let another open the file.
    """

    def __init__(
        self,
        bounds: Any,
        *,
        budget: int | None = None,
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
    ):
        self._space = space = Space(bounds)
        m = checks.whole_number(num_objectives, "num_objectives")
        outputs = m + checks.whole_number(num_constraints, "num_constraints", 0)
        if tolerance is not None and not (tolerance >= 0 and m == 1 and acquisition == "auto"):
            raise ValueError("tolerance must be >= 0, with one objective and acquisition='auto'.")
        self._running = RunOptions(budget, batch_size, executor, progress, callback, tolerance)
        self._model = model
        device = _usable(space.device if device is None else device)
        self._strategy = Strategy(space, m, model, acquisition, region, warp, noisy, device)
        self._history = History(
            m, np.empty((0, len(space.low))), np.empty((0, outputs)), np.empty(0, bool)
        )
        self._pending = self._given = self._history.X
        values, count = self._read_initial(initial, budget)
        self._seed = (
            int(torch.randint(2**31, (), device="cpu"))
            if seed is None
            else checks.whole_number(seed, "seed", 0)
        )

        self._journal: Journal | None = None
        if journal is not None:
            header = {
                "bounds": np.c_[space.low, space.high].tolist(),
                "names": space.names and [str(name) for name in space.names],
                "num_objectives": m,
                "num_constraints": outputs - m,
                "seed": self._seed,
                "initial": count,
            }
            self._journal = Journal(journal, header)
            self._seed = self._journal.header["seed"] if seed is None else self._seed
            count = self._journal.header["initial"] if initial is None else count
        self._design_size, self._design = count, self._given
        if count and not len(self._given):
            sampler = qmc.LatinHypercube(int(space.free.sum()), seed=self._seed)
            self._design = space.from_unit(sampler.random(count))
        if self._journal is not None:
            self._remember(self._journal.entries)
        if values is not None:
            new = self._unseen(self._given)
            self.tell(self._given[new], values[new])

    def _read_initial(self, initial: Any, budget: int | None) -> tuple[np.ndarray | None, int]:
        """Keep any given points. Return their values, if known, and the size of the design."""
        space, values = self._space, None
        if initial is None:
            size = 2 * int(space.free.sum()) + 2
            return None, min(size, 50) if budget is None else min(size, budget, max(budget // 3, 3))
        if isinstance(initial, numbers.Number):
            return None, min(
                checks.whole_number(initial, "initial", 0), budget or np.iinfo(int).max
            )
        if _is_evaluated(initial):
            self._given = space.read(initial[0], "initial X")
            values = read_outputs(
                initial[1], len(self._given), self._history.Y.shape[1], "initial Y"
            )
        else:
            self._given = space.rounded(space.read(initial, "initial"))
            if not (inside := space.contains(self._given)).all():
                raise ValueError(
                    f"Row {inside.argmin()} of initial is outside bounds. Widen them, or drop it."
                )
        return values, len(self._given)

    @property
    def nfev(self) -> int:
        """The number of evaluations told so far."""
        return len(self._history)

    @property
    def pending(self) -> Any:
        """The points that were asked for and not yet told."""
        return self._space.points(self._pending)

    def _unseen(self, X: np.ndarray) -> list[int]:
        """The rows of ``X`` that are neither told nor pending; a repeat counts each time."""
        seen, rows = Counter(map(tuple, [*self._history.X, *self._pending])), []
        for i, key in enumerate(map(tuple, X)):
            seen[key] -= 1
            if seen[key] < 0:
                rows.append(i)
        return rows

    def _step_seed(self) -> int:
        counts = [self._seed, len(self._history), len(self._pending)]
        return int(np.random.SeedSequence(counts).generate_state(1)[0])

    def _next(self) -> np.ndarray:
        space, spoken_for = self._space, len(self._history) + len(self._pending)
        if spoken_for < self._design_size and (waiting := self._unseen(self._design)):
            # Points told in rounded form match nothing, so go by their number as well.
            return self._design[waiting[max(0, len(waiting) - self._design_size + spoken_for)]]
        seed, pending = self._step_seed(), space.to_unit(self._pending)
        rng = np.random.default_rng(seed)
        try:
            with own_randomness(seed, self._strategy.device), torch.enable_grad():
                point = self._strategy.propose(self._history, pending, rng)
        except OptionError:
            raise
        except Exception as error:
            message = f"The model's proposal failed ({type(error).__name__}: {error})."
            warnings.warn(f"{message} Taking a space-filling point.", RuntimeWarning, stacklevel=3)
            point = space_filling(np.vstack([space.to_unit(self._history.X), pending]), rng)
        return space.from_unit(point[None])[0]

    def ask(self, count: int | None = None) -> Any:
        """New points to evaluate, ``count x d``; for dict bounds, a list of dicts.

        The default count is ``batch_size``.
        They stay pending, and later proposals keep away from them, until told or forgotten.
        """
        count = self._running.batch_size if count is None else checks.whole_number(count, "count")
        before = self._pending
        try:
            for _ in range(count):
                self._pending = np.vstack([self._pending, self._next()])
        except BaseException:
            self._pending = before
            raise
        return self._space.points(self._pending[len(before) :])

    def forget(self, X: Any) -> None:
        """Give up on pending points that will never be told."""
        for x in self._space.read(X, "X"):
            if not len(self._pending):
                break
            gaps = abs(self._space.to_unit(self._pending) - self._space.to_unit(x[None])).max(1)
            if gaps.min() <= _SAME_POINT:
                self._pending = np.delete(self._pending, gaps.argmin(), 0)

    def tell(self, X: Any, Y: Any, errors: Sequence[str | None] | None = None) -> None:
        """Record evaluations, asked for or not, and put them in the journal.

        ``Y`` has each point's objectives and then its constraints. NaN or infinity marks a
        failure, which ``errors`` may explain.
        """
        X = self._space.read(X, "X")
        Y = read_outputs(Y, len(X), self._history.Y.shape[1], "Y")
        if errors is not None and (isinstance(errors, str) or len(errors) != len(X)):
            raise ValueError(f"errors must list a message or None for each of the {len(X)} points.")
        entries = [
            Entry(x, y, None)
            if np.isfinite(y).all()
            else Entry(x, None, str(error or f"returned {y}"))
            for x, y, error in zip(X.tolist(), Y.tolist(), errors or [None] * len(X), strict=True)
        ]
        with uninterrupted():
            self._remember(entries)
            self.forget(X)
            if self._journal is not None:
                # From the history, so that what a full disk refused earlier is written now.
                done = self._history.take(np.arange(len(self._journal.entries), self.nfev))
                rows = zip(done.X.tolist(), done.Y.tolist(), done.errors, strict=True)
                self._journal.append(
                    [Entry(x, None if error else y, error) for x, y, error in rows]
                )

    def _remember(self, entries: list[Entry]) -> None:
        if not entries:
            return
        points, values, errors = zip(*entries, strict=True)
        failed, before = [np.nan] * self._history.Y.shape[1], self.nfev
        X, Y = np.array(points), np.array([failed if y is None else y for y in values])
        self._history = self._history.extended(X, Y, self._space.contains(X), errors)
        for n in range(max(before, self._design_size), self.nfev):
            self._strategy.observe(self._history.first(n + 1))

    def run(self, fun: Callable[[Any], Any]) -> Result:
        """Ask, evaluate and tell until the budget is spent, as ``minimize`` does."""
        return run_until_done(fun, self, self._running)

    def result(self) -> Result:
        """What has been found so far."""
        return self._result(self._estimates())

    def _estimates(self) -> History | None:
        """The model's view of the evaluations, if they are noisy."""
        # If the model cannot be fitted, the observed values stand.
        with (
            contextlib.suppress(Exception),
            own_randomness(self._seed, self._strategy.device),
            torch.enable_grad(),
        ):
            return self._strategy.estimates(self._history)
        return None

    def _result(self, estimates: History | None) -> Result:
        # Given points come first and in their order, whichever finished first.
        place = {tuple(x): i for i, x in reversed(list(enumerate(self._given)))}
        if len(place) < len(self._given):
            place = dict.fromkeys(place, 0)
        order = np.argsort(
            [place.get(tuple(x), len(self._given)) for x in self._history.X], kind="stable"
        )
        history, estimates = self._history.take(order), estimates and estimates.take(order)
        return Result(
            self._space, history, estimates, self._model, self._seed, self._strategy.device
        )

    def close(self) -> None:
        """Release the journal."""
        if self._journal is not None:
            self._journal.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: Any) -> None:
        self.close()

    def __repr__(self) -> str:
        return (
            f"Optimizer(d={len(self._space.low)}, told={self.nfev}, pending={len(self._pending)})"
        )


def _usable(device: Any) -> torch.device:
    try:
        return torch.empty(0).to(device).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ValueError(f"device={device!r} cannot be used here ({error}). Try 'cpu'.") from None
