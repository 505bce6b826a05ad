"""Ask for points, and tell their values."""

from __future__ import annotations

import contextlib
import numbers
import os
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, Self, TypeAlias

import numpy as np
import torch

from torchkrig import legacy
from torchkrig.acquisition.criteria import CriterionFactory
from torchkrig.data import checks, outputs, tables
from torchkrig.data.points import Point, is_evaluated
from torchkrig.data.ranges import Bounds
from torchkrig.data.tables import Array, Table
from torchkrig.models.adaptive import AdaptiveKriging
from torchkrig.optimize.campaign import Campaign
from torchkrig.optimize.interrupts import uninterrupted
from torchkrig.optimize.journal import Journal
from torchkrig.optimize.result import Result
from torchkrig.optimize.runner import SUSPICIOUS, Run, RunOptions
from torchkrig.optimize.trials import Evaluation, State, Trial
from torchkrig.optimize.workers import Objective
from torchkrig.search.belief import SearchOptions
from torchkrig.search.search import default_design
from torchkrig.search.surrogate import ModelFactory
from torchkrig.space.known import Constraint
from torchkrig.space.reading import read_space
from torchkrig.space.space import Space, UsedUp

FORMAT = 1
Initial: TypeAlias = int | Table | tuple[Table, Table] | None


class Optimizer:
    """Bayesian optimisation for callers who run the evaluations themselves.

    The options are those of ``minimize``. ``budget`` sizes the initial design and does not limit
    ``ask``; ``executor``, ``progress``, ``callback`` and ``tolerance`` concern only ``run``. With a
    ``journal``, ``close`` the optimiser or use it in a ``with`` block to let another open the file.
    """

    _inherited = 0  # Trials with smaller ids came from the journal.
    _busy = False  # in ``run``, where nothing is told twice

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
        m = checks.whole_number(num_objectives, "num_objectives")
        c = checks.whole_number(num_constraints, "num_constraints", 0)
        directions = outputs.read_directions(directions, m)
        if tolerance is not None and not (tolerance >= 0 and m == 1 and acquisition == "auto"):
            raise ValueError("tolerance must be >= 0, with one objective and acquisition='auto'.")
        self._running = RunOptions(budget, batch_size, executor, progress, callback, tolerance)
        space = read_space(bounds, known_constraints, candidates)
        device = getattr(space.notation.like, "device", "cpu") if device is None else device
        options = SearchOptions(
            model, acquisition, region, warp, noisy, checks.usable_device(device)
        )
        options.check(space)
        self._names = outputs.output_names(m, m + c)
        self._labels: list[Hashable] | None = None
        count, central = default_design(space, m, budget)
        own = count if initial is None else initial
        count, given, told = self._read_initial(own, space, budget)
        central = central and initial is None
        own_seed = int(torch.randint(2**31, (), device="cpu")) if seed is None else seed
        own_seed = checks.whole_number(own_seed, "seed", 0)

        self._journal: Journal | None = None
        if journal is not None:
            self._journal = Journal(journal, space, directions, c, own_seed, count, central)
            own_seed = self._journal.header["seed"] if seed is None else own_seed
            if initial is None:
                count, central = self._journal.header["initial"], self._journal.header["central"]
        design = space.design(count, own_seed, central) if given is None else given
        self._campaign = Campaign(
            space, directions, c, options, own_seed, design, given is not None
        )
        with self._closing_on_error():
            if self._journal is not None:
                self._journal.replay(self._campaign)
            self._inherited = self._campaign.trials.next_id
            self._tell(self._unseen(told))

    def _read_initial(
        self, initial: Any, space: Space, budget: int | None
    ) -> tuple[int, np.ndarray | None, list[Evaluation]]:
        """The size of the design, any given points, and any evaluations of them."""
        if isinstance(initial, numbers.Number):
            count = checks.whole_number(initial, "initial", 0)
            return min(count, budget or count), None, []
        if is_evaluated(initial):
            told = self._read(space, initial[0], initial[1], None, None, "initial ")
            return len(told), np.reshape([own.x for own in told], (-1, space.d)), told
        X = space.notation.rounded(space.notation.read(initial, "initial"))
        if not (inside := space.contains(X)).all():
            raise ValueError(
                f"Row {inside.argmin()} of initial is outside bounds, or breaks known_constraints. "
                "Widen them, or drop it."
            )
        return len(X), X, []

    def _unseen(self, told: list[Evaluation]) -> list[Evaluation]:
        """Those that the journal does not have yet; a repeat counts each time."""
        states = State.DONE, State.FAILED, State.RETRACTED
        seen, new = Counter(trial.x for trial in self._campaign.trials.having(*states)), []
        for evaluation in told:
            seen[evaluation.x] -= 1
            new += [evaluation] * (seen[evaluation.x] < 0)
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
        return self._campaign.space.notation.points(self._campaign.rows(trials))

    def ask(self, count: int | None = None, *, remember: bool = True) -> Array | list[Point]:
        """New points to evaluate, ``count x d``; for dict bounds, a list of dicts.

        They stay pending, and later proposals keep away from them, until told or forgotten. The
        default count is ``batch_size``. A finite space gives fewer once it runs out, and raises a
        ``RuntimeError`` if it has none. Unless ``remember`` is False, the journal keeps them
        pending through a restart.
        """
        count = self._running.batch_size if count is None else checks.whole_number(count, "count")
        asked: list[Trial] = []
        try:
            with contextlib.suppress(UsedUp):
                asked.extend(self._campaign.ask() for _ in range(count))
            asked = asked or [self._campaign.ask()]
            if remember:
                self._record(asked)
        except BaseException:
            with contextlib.suppress(OSError, ValueError):
                self.forget(asked)
            raise
        return self._points(asked)

    def tell(
        self,
        X: Table,
        Y: Table | None,
        errors: Sequence[str | None] | None = None,
        *,
        Yvar: Table | None = None,
    ) -> None:
        """Record evaluations, asked for or not, and put them in the journal.

        Args:
            X: The points. One that could be a pending one, rounded, is taken to be that one.
            Y: Each point's objectives and then its constraints. What is NaN, infinite, None or
                masked is missing: the other outputs are kept, but the row cannot win.
            errors: For each point, why it failed, or None.
            Yvar: The known variance of the noise in each value; NaN where it is not known.
        """
        space = self._campaign.space
        told = self._read(space, X, Y, errors, Yvar, "")
        for trial in self._tell(self._not_waiting(told)):
            if off := space.between_levels(np.array(trial.x)):
                warnings.warn(
                    f"{off} The evaluation is kept and informs the model, but cannot win.",
                    stacklevel=2,
                )

    def _read(
        self, space: Space, X: Table, Y: Any, errors: Any, Yvar: Any, prefix: str
    ) -> list[Evaluation]:
        rows, count = space.notation.read(X, f"{prefix}X"), len(self._names)
        space.require_codable(rows, f"{prefix}X")
        if len(rows) > 1:
            tables.require_same_rows({"X": X, "Y": Y, "errors": errors, "Yvar": Yvar})
        values = self._read_outputs(Y, len(rows), f"{prefix}Y")
        labels = outputs.output_labels(Yvar, len(rows), self._names, self._labels)
        variances = outputs.read_variances(Yvar, len(rows), count, labels)
        return list(
            map(Evaluation.of, rows, values, outputs.read_errors(errors, len(rows)), variances)
        )

    def _read_outputs(self, Y: Any, rows: int = 1, name: str = "What fun returned") -> np.ndarray:
        """The first labels that outputs have fix their order for all later ones."""
        labels = outputs.output_labels(Y, rows, self._names, self._labels)
        values = outputs.read_outputs(Y, rows, len(self._names), name, labels)
        if labels is not None and len(labels) > 1 and list(labels) != self._names:
            self._labels = self._labels or list(labels)
        return values

    def _not_waiting(self, told: list[Evaluation]) -> list[Evaluation]:
        """Less those that are told again because a full disk refused them."""
        ids = self._journal.unwritten if self._journal else ()
        trials = (
            [trial for trial in self._campaign.trials.finished if trial.id in ids] if ids else []
        )
        same = Counter(repr((t.x, t.y)) for t in trials) >= Counter(repr((t.x, t.y)) for t in told)
        return [] if same and not self._busy else told

    def _tell(self, told: list[Evaluation]) -> list[Trial]:
        with uninterrupted():
            trials = self._campaign.tell(told)
            self._record(trials, evaluations=True)
        return trials

    def _record(self, trials: list[Trial], evaluations: bool = False) -> None:
        try:
            if self._journal is not None:
                self._journal.record(trials, flush=evaluations)
        except OSError as error:
            if evaluations:
                error.add_note(
                    "The evaluations are kept in memory, and are written once the journal can be."
                )
            raise

    def forget(self, X: Table | Sequence[Trial], reason: str | None = None) -> None:
        """Give up on pending points, or ``trials``, that will never be told."""
        if (trials := self._as_trials(X, State.PENDING)) is None:
            rows = self._campaign.space.notation.read(X, "X")
            self._campaign.space.require_codable(rows, "X")
            trials = list(self._campaign.pending_at(rows).values())
        self._withdraw(trials, reason)

    def retract(self, X: Table | Sequence[Trial], reason: str | None = None) -> None:
        """Withdraw told points, or ``trials``. They then cost no budget and steer nothing.

        Of several evaluations at one point, the last goes. The journal gets a new line, and keeps
        the old one. To correct a value, retract it and tell it again.
        """
        if (trials := self._as_trials(X, State.DONE, State.FAILED)) is None:
            trials = self._campaign.finished_at(self._campaign.space.notation.read(X, "X"))
        self._withdraw(trials, reason)

    def _as_trials(self, X: object, *states: State) -> list[Trial] | None:
        """Those that are still in one of the states, if ``X`` is trials."""
        given = [X] if isinstance(X, Trial) else X
        if not isinstance(given, list | tuple) or not all(isinstance(own, Trial) for own in given):
            return None
        ids = {trial.id for trial in given}
        return [trial for trial in self._campaign.trials.having(*states) if trial.id in ids]

    def _withdraw(self, trials: list[Trial], reason: str | None) -> None:
        with uninterrupted():
            reason = None if reason is None else str(reason)
            self._record([self._campaign.withdraw(trial, reason) for trial in trials])

    def run(self, fun: Objective) -> Result:
        """Ask, evaluate and tell until the budget is spent, as ``minimize`` does."""
        finished = self._campaign.trials.finished
        inherited = [trial for trial in finished if trial.id < self._inherited]
        if len(inherited) >= SUSPICIOUS and not any(trial.y for trial in finished):
            self.retract(inherited, "nothing had worked when the run was resumed")
        self._busy, self._campaign.search.foresees = True, self._running.tolerance is not None
        try:
            return Run(
                fun, self, self._running, self._campaign.space, self._read_outputs
            ).until_done()
        finally:
            self._busy = False

    def result(self, *, observed: bool = False) -> Result:
        """What has been found so far. With ``observed``, no model is asked to see through noise."""
        return self._campaign.result(observed)

    def close(self) -> None:
        """Release the journal."""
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
        # A full disk must not hide the error that has the result.
        with contextlib.suppress(*[OSError, RuntimeError] * (kind is not None)):
            self.close()

    def __getstate__(self) -> dict[str, Any]:
        if self._journal is not None:
            raise TypeError(
                f"An Optimizer with a journal cannot be pickled or copied: two would write to "
                f"{self._journal.path}. The journal is its stored form, so open a new one on it."
            )
        if self._running.executor is not None:
            warnings.warn("The executor is left out of the copy of an Optimizer.", stacklevel=2)
        running = vars(self._running) | {"executor": None}
        return {
            "format": FORMAT,
            "running": running,
            "labels": self._labels,
            "campaign": self._campaign.stored(),
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        stored = stored if "format" in stored else legacy.optimizer(stored)
        checks.known_format(stored["format"], FORMAT, "Optimizer")
        self._running, self._journal = RunOptions(**stored["running"]), None
        self._campaign = campaign = Campaign.restore(stored["campaign"])
        self._names = outputs.output_names(len(campaign.directions), campaign.outputs)
        self._labels = stored.get("labels")

    def __repr__(self) -> str:
        d = self._campaign.space.d
        return f"Optimizer(d={d}, told={self.nfev}, pending={len(self.pending)})"
