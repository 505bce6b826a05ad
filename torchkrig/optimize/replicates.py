"""Many independent searches at once, as one batch on the CPU or a GPU."""

from __future__ import annotations

import numbers
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchkrig.acquisition.criteria import CriterionFactory
from torchkrig.core.transfer import upload
from torchkrig.data import checks, stacks
from torchkrig.data.points import is_evaluated
from torchkrig.data.ranges import Bounds
from torchkrig.data.tables import Table
from torchkrig.models.adaptive import AdaptiveKriging
from torchkrig.optimize import portable
from torchkrig.optimize.arguments import read_seed
from torchkrig.optimize.initial import Initial
from torchkrig.optimize.interrupts import uninterrupted
from torchkrig.optimize.lockstep import Lockstep
from torchkrig.optimize.outputs import outputs_for
from torchkrig.optimize.outputs.vector import NO_KNOWN_NOISE
from torchkrig.optimize.progress import ProgressBar
from torchkrig.optimize.result import Result
from torchkrig.search import arrays
from torchkrig.search.loss import LossFunction
from torchkrig.search.options import SearchOptions
from torchkrig.search.search import Search
from torchkrig.search.surrogates import ModelFactory
from torchkrig.space.baseline import read_baselines
from torchkrig.space.known import Constraint
from torchkrig.space.reading import read_space
from torchkrig.space.space import UsedUp

FORMAT = 1


class Replicates:
    """Runs the search of ``minimize`` many times over, with all the runs in one batch.

    Points are tensors on the device, ``runs x q x d``, with the columns of ``Result.X``. A run
    depends only on its own values, the seed and its index, up to rounding; the first repeats
    ``minimize`` with that seed. Pickle it to save it. See docs/guides/replicates.md.

    Args:
        bounds: As for ``minimize``. So are the options that are not described here.
        runs: How many searches to run.
        budget: Sizes the design, if you ask and tell, and is the default of ``run``.
        initial: The size of each run's design; points to evaluate first, ``k x d`` for all the
            runs or ``runs x k x d``; or ``(X, Y)``, either kind of points with their values.
        x0: A baseline for all the runs, or one for each, ``runs x d``.
        chunk_size: The most runs to fit as one batch. By default, as many as memory allows.

    Attributes:
        message: Why ``run`` last stopped.
    """

    def __init__(
        self,
        bounds: Bounds | None,
        runs: int,
        *,
        budget: int | None = None,
        initial: Initial = None,
        model: ModelFactory = AdaptiveKriging,
        acquisition: str | CriterionFactory = "auto",
        region: str | None = "auto",
        warp: str | None = "auto",
        num_objectives: int = 1,
        num_constraints: int = 0,
        batch_size: int = 1,
        seed: int | None = None,
        device: torch.device | str | None = None,
        progress: bool | None = None,
        noisy: bool | None = None,
        known_constraints: Constraint | Sequence[Constraint] | None = None,
        candidates: Table | None = None,
        directions: str | Sequence[str] | None = None,
        x0: Table | None = None,
        loss: str | LossFunction | None = None,
        chunk_size: int | None = None,
    ):
        runs = checks.whole_number(runs, "runs")
        described = outputs_for(num_objectives, num_constraints, directions, None, None, loss)
        self._budget = None if budget is None else checks.whole_number(budget, "budget")
        self._batch_size = checks.whole_number(batch_size, "batch_size")
        self._progress = progress
        self.message = "in progress"

        space = read_space(bounds, known_constraints, candidates)
        device = checks.usable_device(space.notation.device if device is None else device)
        options = SearchOptions(model, acquisition, region, warp, noisy, device, x0 is not None)
        options.check(space)
        self._books = Lockstep(space, described, options, read_seed(seed), runs)
        if chunk_size is not None:
            self._books.search.most_runs = checks.whole_number(chunk_size, "chunk_size")
        if x0 is not None:
            self._books.baselines = read_baselines(space, x0, runs)
        if initial is not None:
            self._read_initial(initial)

    def _read_initial(self, initial: Any) -> None:
        books = self._books
        if isinstance(initial, numbers.Number):
            size = checks.whole_number(initial, "initial", 0)
            books.draw_design(min(size, self._budget or size), central=False)
            return
        is_pair = isinstance(initial, tuple) and len(initial) == 2
        has_values = is_evaluated(initial) or (is_pair and _rank(initial[0]) == 3)
        points, values = initial if has_values else (initial, None)
        if _rank(points) == 3:
            X = stacks.read_points(points, len(self), books.space.notation, "initial")
        else:
            X = np.tile(books.space.notation.read(points, "initial"), (len(self), 1, 1))
            if has_values:
                values = [values] * len(self)

        if not has_values:
            X = books.space.notation.rounded(X)
            inside = books.space.contains(X.reshape(-1, books.space.d))
            if not inside.all():
                run, row = divmod(int(inside.argmin()), X.shape[1])
                raise ValueError(
                    f"Row {row} of initial, in run {run}, is outside bounds, or breaks "
                    "known_constraints. Widen them, or drop it."
                )
        books.give_design(X, is_evaluated=has_values)
        if has_values:
            self._tell(X, values, None, "initial Y")

    # Asking and telling

    def ask(self, q: int | None = None) -> Tensor:
        """Propose new points for every run. They stay pending until told or forgotten.

        Args:
            q: How many for each run. The default is ``batch_size``.

        Returns:
            The points, ``runs x q x d``. A finite space gives fewer once it runs out.

        Raises:
            RuntimeError: If a finite space has no point left.
        """
        q = self._batch_size if q is None else checks.whole_number(q, "q")
        books = self._books
        self._settle_design(self._budget)
        before = books.pending.shape[1]
        try:
            books.ask()
            with suppress(UsedUp):
                for _ in range(q - 1):
                    books.ask()
        except BaseException:
            books.forget(keep=before)  # The caller never gets them.
            raise
        return self._points(books.pending[:, before:])

    def tell(self, X: Table, Y: Table, *, Yvar: Table | None = None) -> None:
        """Record equally many evaluations of every run, asked for or not.

        Args:
            X: The points, ``runs x q x d``. One that could be a pending one, rounded, is that one.
            Y: Their objectives and then their constraints, ``runs x q x outputs``, or ``runs x q``
                for one output. With a ``loss``, the vector stands in the place of the objective.
                NaN or infinity is a failure of that run alone.
            Yvar: The known variance of the noise: one number, one for each output, or as ``Y``.
        """
        space = self._books.space
        rows = stacks.read_points(X, len(self), space.notation, "X")
        self._tell(rows, Y, Yvar, "Y")

    def _tell(self, X: np.ndarray, Y: Any, Yvar: Any, name: str) -> None:
        books = self._books
        books.space.require_codable(X.reshape(-1, X.shape[-1]), "X")
        if books.goal.loss is not None:
            if Yvar is not None:
                raise ValueError(NO_KNOWN_NOISE)
            vectors = stacks.joined(Y, len(self), X.shape[1], name)
            with uninterrupted():
                books.tell_vectors(X, vectors)
            return
        shape = (*X.shape[:2], len(books.signs))
        values = stacks.read_values(Y, shape, name)
        variances = None if Yvar is None else stacks.read_variances(Yvar, shape)
        with uninterrupted():
            books.tell(X, values, variances)

    def forget(self) -> None:
        """Give up on all the pending points."""
        self._books.forget()

    def run(self, fun: Callable[[Tensor], Table], budget: int | None = None) -> Self:
        """Ask, evaluate and tell until every run has spent the budget. Call it again to go on.

        Ctrl-C returns what was finished. After that, or an exception from ``fun``, the points of
        the last call stay pending, and are the first that the next ``run`` evaluates.

        Args:
            fun: Maps ``runs x q x d`` points to values, as ``tell`` takes them.
            budget: The number of evaluations of each run, those made so far included.

        Returns:
            These replicates.
        """
        if not callable(fun):
            raise TypeError(f"fun must be a function of runs x q x d points, not {fun!r}.")
        budget = self._budget if budget is None else budget
        if budget is None:
            raise ValueError("run needs a budget. Give the number of evaluations of each run.")
        budget = checks.whole_number(budget, "budget")
        self._settle_design(budget)
        self.message = "in progress"
        try:
            with ProgressBar(budget, self.nfev, self._progress) as bar:
                while self.nfev < budget:
                    count = self._evaluate(fun, min(self._batch_size, budget - self.nfev))
                    if not bar.disable:
                        bar.set_postfix_str(self._summary(), refresh=False)
                    bar.update(count)
            self.message = "the budget is spent"
        except KeyboardInterrupt:
            self.message = "interrupted"
        except UsedUp as error:
            self.message = str(error)
        return self

    def _evaluate(self, fun: Callable[[Tensor], Table], most: int) -> int:
        """Evaluate up to so many points of each run, pending ones first. Return how many."""
        if not self._books.pending.size:
            self.ask(most)
        X = self._books.pending[:, :most]
        returned = fun(self._points(X))
        try:
            self._tell(X, returned, None, "What fun returned")
        except (ValueError, TypeError) as error:
            error.returned = returned  # type: ignore[union-attr]
            error.add_note("It is this error's `returned`. Mend it, and tell it with `pending`.")
            raise
        return X.shape[1]

    def _settle_design(self, budget: int | None) -> None:
        books = self._books
        if books.design is None:
            has_baseline = books.baselines is not None
            books.draw_design(*Search.default_design(books.space, books.goal, budget, has_baseline))

    # What has been found

    @property
    def nfev(self) -> int:
        """The number of evaluations of each run so far."""
        return self._books.history.n

    @property
    def directions(self) -> list[str]:
        """``"minimize"`` or ``"maximize"``, for each objective."""
        return list(self._books.directions)

    @property
    def pending(self) -> Tensor:
        """The points that were asked for and not yet told, ``runs x k x d``."""
        return self._points(self._books.pending)

    @property
    def X(self) -> Tensor:
        """The points that were evaluated, ``runs x nfev x d``."""
        return self._points(self._books.history.X)

    @property
    def Y(self) -> Tensor:
        """Their objectives and constraints, ``runs x nfev x outputs``; NaN where one is missing."""
        return upload(self._books.history.Y * self._books.signs, self._books.options.device)

    @property
    def best(self) -> Tensor:
        """The best feasible value that was observed up to each evaluation, ``runs x nfev``.

        It is NaN before the first. With several objectives it has the best of each, in a last
        dimension.
        """
        return upload(self._best_so_far(), self._books.options.device)

    def _best_so_far(self) -> np.ndarray:
        books = self._books
        Y = books.history.Y
        m = len(books.directions)
        is_feasible = books.goal.is_feasible(books.history)
        values = np.where(is_feasible[..., None], Y[..., :m], np.nan)
        best = np.fmin.accumulate(values, axis=1) * books.signs[:m]
        return best[..., 0] if m == 1 else best

    def _points(self, X: np.ndarray) -> Tensor:
        notation = self._books.space.notation
        dtype = None if notation.like is None else notation.like.dtype
        return upload(notation.conditions.filled(X, np.nan), self._books.options.device, dtype)

    def _summary(self) -> str:
        if not self.nfev or len(self.directions) > 1:
            return ""
        return f"median best {arrays.median(self._best_so_far()[None, :, -1]).item():.6g}"

    def __len__(self) -> int:
        return len(self._books.seeds)

    def __getitem__(self, run: int) -> Result:
        """The ``Result`` of one run."""
        run = operator.index(run)
        if not -len(self) <= run < len(self):
            raise IndexError(f"There is no run {run}. Give an index below {len(self)}.")
        result = self._books.result(run % len(self))
        result.message = self.message
        return result

    def __iter__(self) -> Iterator[Result]:
        return (self[run] for run in range(len(self)))

    def __repr__(self) -> str:
        heading = f"Replicates: {len(self)} runs after {self.nfev} evaluations ({self.message})"
        summary = self._summary()
        return f"{heading}\n  {summary}" if summary else heading

    def __getstate__(self) -> dict[str, Any]:
        books = self._books
        state = {
            "format": FORMAT,
            "books": books.stored(),
            "budget": self._budget,
            "batch_size": self._batch_size,
            "progress": self._progress,
            "chunk_size": books.search.most_runs,
            "attributes": {k: value for k, value in vars(self).items() if not k.startswith("_")},
        }
        return portable.packed(state, books.options.device, books.space.notation.device)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        checks.known_format(stored["format"], FORMAT, "Replicates")
        stored = portable.unpacked(stored)
        self._books = Lockstep.restore(stored["books"])
        self._books.search.most_runs = stored["chunk_size"]
        self._budget = stored["budget"]
        self._batch_size = stored["batch_size"]
        self._progress = stored["progress"]
        vars(self).update(stored["attributes"])


def _rank(table: Any) -> int:
    """The number of dimensions of an array, or of nested lists by their first entries."""
    if isinstance(table, list | tuple):
        return 1 + (_rank(table[0]) if table else 0)
    return getattr(table, "ndim", 0)
