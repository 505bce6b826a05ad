"""Ask for points, and tell their values.

``Optimizer`` is the public face of a ``Campaign``. It reads and checks what the user passes, gives
that to the campaign as rows, and writes each change to the journal.
"""

from __future__ import annotations

import contextlib
import numbers
import os
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import torch

from torchkrig import legacy
from torchkrig.acquisition.criteria import CriterionFactory
from torchkrig.data import checks, outputs, tables
from torchkrig.data.points import Point, is_evaluated
from torchkrig.data.ranges import Bounds
from torchkrig.data.tables import Array, Table
from torchkrig.models.adaptive import AdaptiveKriging
from torchkrig.optimize import portable
from torchkrig.optimize.campaign import Campaign
from torchkrig.optimize.interrupts import uninterrupted
from torchkrig.optimize.journal import Journal
from torchkrig.optimize.result import Result
from torchkrig.optimize.runner import MIN_OUTAGE_FAILURES, Runner, RunOptions
from torchkrig.optimize.trials import Evaluation, State, Trial
from torchkrig.optimize.workers import Objective
from torchkrig.search.goals import Goal, goal_for
from torchkrig.search.options import SearchOptions
from torchkrig.search.search import Search
from torchkrig.search.surrogates import ModelFactory
from torchkrig.space.known import Constraint
from torchkrig.space.reading import read_space
from torchkrig.space.space import Space, UsedUp

FORMAT = 2
Initial: TypeAlias = int | Table | tuple[Table, Table] | None


class _InitialDesign(NamedTuple):
    """What the argument ``initial`` asks for."""

    size: int
    rows: np.ndarray | None  # size x d, or None if they are to be drawn
    evaluations: list[Evaluation]  # of those rows, if they come with values
    central: bool = False  # whether to draw them near the centre


class Optimizer:
    """Bayesian optimisation for callers who run the evaluations themselves.

    The options are those of ``minimize``. ``budget`` sizes the initial design and does not limit
    ``ask``; ``executor``, ``progress``, ``callback`` and ``tolerance`` concern only ``run``. With a
    ``journal``, ``close`` the optimiser or use it in a ``with`` block to let another open the file.
    """

    _first_new_id = 0  # Trials with smaller ids came from the journal.
    _in_run = False  # Whether ``run`` is under way.
    _reporting: Trial | None = None  # The trial whose value ``run`` is telling.

    def __init__(
        self,
        bounds: Bounds | None,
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
        executor: Executor | None = None,
        journal: str | os.PathLike[str] | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
        progress: bool | None = None,
        callback: Callable[[Result], object] | None = None,
        noisy: bool | None = None,
        tolerance: float | None = None,
        known_constraints: Constraint | Sequence[Constraint] | None = None,
        candidates: Table | None = None,
        directions: str | Sequence[str] | None = None,
    ):
        num_objectives = checks.whole_number(num_objectives, "num_objectives")
        num_constraints = checks.whole_number(num_constraints, "num_constraints", 0)
        directions = outputs.read_directions(directions, num_objectives)
        if tolerance is not None:
            _check_tolerance(tolerance, num_objectives, acquisition)
        self._run_options = RunOptions(budget, batch_size, executor, progress, callback, tolerance)

        space = read_space(bounds, known_constraints, candidates)
        device = checks.usable_device(space.notation.device if device is None else device)
        options = SearchOptions(model, acquisition, region, warp, noisy, device)
        options.check(space)

        self._output_names = outputs.output_names(num_objectives, num_objectives + num_constraints)
        self._output_labels: list[Hashable] | None = None  # The user's, once outputs have had any.
        goal = goal_for(num_objectives, num_constraints)
        design = self._read_initial(initial, space, goal, budget)
        seed_is_given = seed is not None
        seed = read_seed(seed)

        self._journal: Journal | None = None
        if journal is not None:
            self._journal = Journal(
                journal, space, directions, num_constraints, seed, design.size, design.central
            )
            # What the caller left open is as it was when the journal was begun.
            header = self._journal.header
            if not seed_is_given:
                seed = header["seed"]
            if initial is None:
                design = design._replace(size=header["initial"], central=header["central"])

        rows = design.rows
        if rows is None:
            rows = space.design(design.size, seed, design.central)
        self._campaign = Campaign(
            space, directions, num_constraints, options, seed, rows, given=design.rows is not None
        )
        with self._closing_on_error():
            if self._journal is not None:
                self._journal.replay(self._campaign)
            self._first_new_id = self._campaign.trials.next_id
            self._tell(self._not_in_journal(design.evaluations))

    def _read_initial(
        self, initial: Any, space: Space, goal: Goal, budget: int | None
    ) -> _InitialDesign:
        """Read ``initial``, which is None, a size, points, or points with their values."""
        central = False
        if initial is None:
            initial, central = Search.default_design(space, goal, budget)

        if isinstance(initial, numbers.Number):
            size = checks.whole_number(initial, "initial", 0)
            if budget is not None:
                size = min(size, budget)
            return _InitialDesign(size, rows=None, evaluations=[], central=central)

        if is_evaluated(initial):
            X, Y = initial
            rows = _read_rows(space, X, "initial X")
            if len(rows) > 1:
                tables.require_same_rows({"X": X, "Y": Y})
            told = self._read_evaluations(rows, Y, "initial Y")
            rows = np.reshape([evaluation.x for evaluation in told], (-1, space.d))
            return _InitialDesign(len(rows), rows, evaluations=told)

        rows = space.notation.rounded(space.notation.read(initial, "initial"))
        inside = space.contains(rows)
        if not inside.all():
            raise ValueError(
                f"Row {inside.argmin()} of initial is outside bounds, or breaks known_constraints. "
                "Widen them, or drop it."
            )
        return _InitialDesign(len(rows), rows, evaluations=[])

    def _not_in_journal(self, told: list[Evaluation]) -> list[Evaluation]:
        """Return the evaluations that the journal lacks. Each line of it accounts for one."""
        replayed = self._campaign.trials.having(State.DONE, State.FAILED, State.RETRACTED)
        unclaimed = Counter(trial.x for trial in replayed)
        new = []
        for evaluation in told:
            if unclaimed[evaluation.x] > 0:
                unclaimed[evaluation.x] -= 1
            else:
                new.append(evaluation)
        return new

    @property
    def trials(self) -> list[Trial]:
        """Every point that was asked for or told, in the order of its last change."""
        return list(self._campaign.trials)

    @property
    def nfev(self) -> int:
        """The number of evaluations told so far."""
        return len(self._campaign.trials.finished)

    @property
    def pending(self) -> Array | list[Point]:
        """The points that were asked for and not yet told."""
        return self._points(self._campaign.trials.having(State.PENDING))

    def _points(self, trials: list[Trial]) -> Array | list[Point]:
        """Return the trials' inputs as the user's kind of point."""
        rows = self._campaign.rows(trials)
        return self._campaign.space.notation.points(rows)

    def ask(self, count: int | None = None, *, remember: bool = True) -> Array | list[Point]:
        """Propose new points to evaluate.

        They stay pending, and later proposals keep away from them, until told or forgotten.

        Args:
            count: How many points. The default is ``batch_size``.
            remember: Whether the journal keeps them pending through a restart.

        Returns:
            The points, ``count x d``; for dict bounds, a list of dicts. A finite space gives fewer
            once it runs out.

        Raises:
            RuntimeError: If a finite space has no point left.
        """
        if count is None:
            count = self._run_options.batch_size
        count = checks.whole_number(count, "count")
        asked: list[Trial] = []
        try:
            asked.append(self._campaign.ask())
            with contextlib.suppress(UsedUp):
                while len(asked) < count:
                    asked.append(self._campaign.ask())
            if remember:
                self._record(asked)
        except BaseException:
            # The caller never gets these points, so they must not stay pending.
            with contextlib.suppress(OSError, ValueError):
                self.forget(asked)
            raise
        return self._points(asked)

    def tell(
        self,
        X: Table | Sequence[Trial],
        Y: Table | None,
        errors: Sequence[str | None] | None = None,
        *,
        Yvar: Table | None = None,
    ) -> None:
        """Record evaluations, asked for or not, and put them in the journal.

        Args:
            X: The points, ``n x d``. One that could be a pending one, rounded, is taken to be that
                one. Entries of ``trials`` need no such matching: a pending one is finished, and any
                other counts as evaluated again, in a new trial.
            Y: Each point's objectives and then its constraints, ``n x outputs``. What is NaN,
                infinite, None or masked is missing: the other outputs are kept, but the row cannot
                win.
            errors: For each point, why it failed, or None.
            Yvar: The known variance of the noise in each value; NaN where it is not known.
        """
        space = self._campaign.space
        named = _as_trials(X)
        ids = None
        if named:
            self._require_known(named)
            ids = [trial.id for trial in named]
            rows = self._campaign.rows(named)
        else:
            rows = _read_rows(space, X, "X")
            if self._reporting and [self._reporting.x] == list(map(tuple, rows.tolist())):
                ids = [self._reporting.id]
        if len(rows) > 1:
            tables.require_same_rows({"X": X, "Y": Y, "errors": errors, "Yvar": Yvar})
        told = self._read_evaluations(rows, Y, "Y", errors, Yvar)
        if self._is_retry(told):
            self._tell([])  # This writes what is waiting.
            return
        for trial in self._tell(told, ids):
            complaint = space.describe_off_grid(np.array(trial.x))
            if complaint:
                warnings.warn(
                    f"{complaint} The evaluation is kept and informs the model, but cannot win.",
                    stacklevel=2,
                )

    def _require_known(self, trials: list[Trial]) -> None:
        """Refuse trials that another optimiser made, and any that is listed twice."""
        for trial in trials:
            known = self._campaign.trials.get(trial.id)
            if known is None or trial.x not in (known.x, known.asked):
                raise ValueError(
                    f"Trial {trial.id} is not one of this optimiser's trials. Tell its point."
                )
        if len({trial.id for trial in trials}) < len(trials):
            raise ValueError("X lists a trial twice. Tell the repeat in a call of its own.")

    def _read_evaluations(
        self, rows: np.ndarray, Y: Any, name: str, errors: Any = None, Yvar: Any = None
    ) -> list[Evaluation]:
        """Read what was told of ``n x d`` rows. An error message calls ``Y`` by ``name``."""
        n = len(rows)
        values = self._read_outputs(Y, n, name)
        labels = outputs.output_labels(Yvar, n, self._output_names, self._output_labels)
        variances = outputs.read_variances(Yvar, n, len(self._output_names), labels)
        messages = outputs.read_errors(errors, n)
        return [
            Evaluation.of(x, y, message, variance)
            for x, y, message, variance in zip(rows, values, messages, variances, strict=True)
        ]

    def _read_outputs(self, Y: Any, n: int = 1, name: str = "What fun returned") -> np.ndarray:
        """Read the outputs of ``n`` points as an ``n x outputs`` array.

        The first labels that outputs come with fix their order for all later ones.
        """
        labels = outputs.output_labels(Y, n, self._output_names, self._output_labels)
        values = outputs.read_outputs(Y, n, len(self._output_names), name, labels)
        if self._output_labels or labels is None:
            return values
        if len(labels) > 1 and list(labels) != self._output_names:
            self._output_labels = list(labels)
        return values

    def _is_retry(self, told: list[Evaluation]) -> bool:
        """Whether the user is telling evaluations again because a full disk refused them."""
        if self._in_run or self._journal is None:
            return False
        ids = self._journal.unwritten
        if not ids:
            return False
        waiting = [trial for trial in self._campaign.trials.finished if trial.id in ids]
        # They are compared as text, in which NaN equals NaN.
        waiting_counts = Counter(repr((trial.x, trial.y)) for trial in waiting)
        told_counts = Counter(repr((evaluation.x, evaluation.y)) for evaluation in told)
        return told_counts <= waiting_counts

    def _tell(self, told: list[Evaluation], ids: list[int] | None = None) -> list[Trial]:
        """Give evaluations to the campaign and the journal, and return their trials."""
        with uninterrupted():
            trials = self._campaign.tell(told, ids)
            try:
                self._record(trials, flush=True)
            except OSError as error:
                error.add_note(
                    "The evaluations are kept in memory, and are written once the journal can be."
                )
                raise
        return trials

    def _record(self, trials: list[Trial], flush: bool = False) -> None:
        """Write the trials' new states to the journal, if there is one."""
        if self._journal is not None:
            self._journal.record(trials, flush=flush)

    def forget(self, X: Table | Sequence[Trial], reason: str | None = None) -> None:
        """Give up on pending points that will never be told.

        Args:
            X: The points, ``n x d``, or their entries in ``trials``.
            reason: Why, for the trials' ``error`` and the journal.
        """
        named = _as_trials(X)
        if named is not None:
            trials = self._still_in(named, State.PENDING)
        else:
            rows = _read_rows(self._campaign.space, X, "X")
            trials = list(self._campaign.pending_at(rows).values())
        self._withdraw(trials, reason)

    def retract(self, X: Table | Sequence[Trial], reason: str | None = None) -> None:
        """Withdraw evaluations. They then cost no budget and steer nothing.

        The journal gets a new line, and keeps the old one. To correct a value, retract it and tell
        it again.

        Args:
            X: The points, ``n x d``, or their entries in ``trials``. Of several evaluations at one
                point, the last goes.
            reason: Why, for the trials' ``error`` and the journal.
        """
        named = _as_trials(X)
        if named is not None:
            trials = self._still_in(named, State.DONE, State.FAILED)
        else:
            rows = self._campaign.space.notation.read(X, "X")
            trials = self._campaign.finished_at(rows)
        self._withdraw(trials, reason)

    def _still_in(self, trials: list[Trial], *states: State) -> list[Trial]:
        """Return the campaign's latest version of each trial, if that is in one of the states."""
        ids = {trial.id for trial in trials}
        return [trial for trial in self._campaign.trials.having(*states) if trial.id in ids]

    def _withdraw(self, trials: list[Trial], reason: str | None) -> None:
        if reason is not None:
            reason = str(reason)
        with uninterrupted():
            withdrawn = [self._campaign.withdraw(trial, reason) for trial in trials]
            self._record(withdrawn)

    def run(self, fun: Objective) -> Result:
        """Ask, evaluate and tell until the budget is spent, as ``minimize`` does.

        Args:
            fun: Maps a point to a number, or to the objectives and then the constraints.

        Returns:
            What has been found, with why the search stopped.
        """
        self._retract_journalled_outage()
        self._in_run = True
        # The tolerance is compared with the improvement that each proposal expects.
        self._campaign.search.reports_improvement = self._run_options.tolerance is not None
        try:
            runner = Runner(
                fun,
                self,
                self._run_options,
                self._campaign.space,
                self._read_outputs,
                tell=self._tell_from_run,
                reopen=self._campaign.reopen,
                record_ahead=self._record_ahead,
                journal_path=None if self._journal is None else self._journal.path,
            )
            return runner.until_done()
        finally:
            self._in_run = False

    def _tell_from_run(self, trial: Trial, value: Any, error: str | None) -> None:
        """Tell what ``fun`` returned for a trial, through any ``tell`` that a subclass has.

        That is given a point and numbers, so the trial waits in ``_reporting`` meanwhile.
        """
        y = None if value is None else self._read_outputs(value)
        self._reporting = trial
        try:
            self.tell([trial.x], y, [error])
        finally:
            self._reporting = None

    def _record_ahead(self, trial: Trial, value: Any, error: str | None) -> bool:
        """Journal what ``fun`` returned for a pending trial, and return whether that was done.

        A worker's thread calls this while the search is busy, so the campaign is left alone.
        """
        # A subclass's ``tell`` may change the values, and so must see them first.
        if self._journal is None or type(self).tell is not Optimizer.tell:
            return False
        rows = self._campaign.rows([trial])
        [evaluation] = self._read_evaluations(rows, value, "What fun returned", [error])
        self._journal.record_ahead(self._campaign.finished_with(trial, evaluation))
        return True

    def _retract_journalled_outage(self) -> None:
        """If the journal has only failures, blame the set-up for them and not their points."""
        finished = self._campaign.trials.finished
        journalled = [trial for trial in finished if trial.id < self._first_new_id]
        any_worked = any(trial.y for trial in finished)
        if len(journalled) >= MIN_OUTAGE_FAILURES and not any_worked:
            self.retract(journalled, "nothing had worked when the run was resumed")

    def result(self, *, observed: bool = False) -> Result:
        """Report what has been found so far.

        Args:
            observed: Whether to rank noisy evaluations by their values, not by a model's estimates.

        Returns:
            The best point and its value, and every evaluation.
        """
        return self._campaign.result(observed)

    def close(self) -> None:
        """Release the journal, so that another optimiser can open it."""
        if self._journal is not None:
            self._journal.close()

    @contextlib.contextmanager
    def _closing_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.__exit__(type(error))
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if kind is None:
            self.close()
            return
        # A full disk must not hide the error that has the result.
        with contextlib.suppress(OSError, RuntimeError):
            self.close()

    def __getstate__(self) -> dict[str, Any]:
        if self._journal is not None:
            raise TypeError(
                f"An Optimizer with a journal cannot be pickled or copied: two would write to "
                f"{self._journal.path}. The journal is its stored form, so open a new one on it."
            )
        if self._run_options.executor is not None:
            warnings.warn("The executor is left out of the copy of an Optimizer.", stacklevel=2)
        campaign = self._campaign
        state = {
            "format": FORMAT,
            "running": vars(self._run_options) | {"executor": None},
            "labels": self._output_labels,
            "campaign": campaign.stored(),
        }
        return portable.packed(state, campaign.options.device, campaign.space.notation.device)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if "format" not in stored:
            stored = legacy.optimizer(stored)
        checks.known_format(stored["format"], FORMAT, "Optimizer")
        stored = portable.unpacked(stored)
        if stored["format"] == 1:
            stored = legacy.optimizer_of_format_1(stored)
        self._run_options = RunOptions(**stored["running"])
        self._journal = None
        self._campaign = Campaign.restore(stored["campaign"])
        num_objectives = len(self._campaign.directions)
        self._output_names = outputs.output_names(num_objectives, self._campaign.num_outputs)
        self._output_labels = stored.get("labels")

    def __repr__(self) -> str:
        d = self._campaign.space.d
        return f"Optimizer(d={d}, told={self.nfev}, pending={len(self.pending)})"


def _check_tolerance(tolerance: float, num_objectives: int, acquisition: object) -> None:
    if not (tolerance >= 0 and num_objectives == 1 and acquisition == "auto"):
        raise ValueError("tolerance must be >= 0, with one objective and acquisition='auto'.")


def read_seed(seed: int | None) -> int:
    """Check the seed, or draw one from torch's global generator."""
    if seed is None:
        return int(torch.randint(2**31, size=(), device="cpu"))
    return checks.whole_number(seed, "seed", 0)


def _read_rows(space: Space, X: Any, name: str) -> np.ndarray:
    """Read the user's points as ``n x d`` rows. They may lie outside the bounds."""
    rows = space.notation.read(X, name)
    space.require_codable(rows, name)
    return rows


def _as_trials(X: object) -> list[Trial] | None:
    """Return ``X`` as a list if it is one or several trials, and None if it is points."""
    if isinstance(X, Trial):
        return [X]
    if isinstance(X, list | tuple) and all(isinstance(entry, Trial) for entry in X):
        return list(X)
    return None
