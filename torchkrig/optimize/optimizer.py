"""Ask for points, and tell their values.

``Optimizer`` is the public face of a ``Campaign``. It reads and checks what the user passes, gives
that to the campaign as rows, and writes each change to the journal.
"""

from __future__ import annotations

import contextlib
import os
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import torch

from torchkrig import legacy
from torchkrig.acquisition.criteria import CriterionFactory
from torchkrig.data import checks, tables
from torchkrig.data.points import Point
from torchkrig.data.ranges import Bounds
from torchkrig.data.tables import Array, Table
from torchkrig.models.adaptive import AdaptiveKriging
from torchkrig.optimize import arguments, identity, portable, remarks, sheets, telling
from torchkrig.optimize.campaign import Campaign
from torchkrig.optimize.fidelities import Fidelities, Fidelity, required
from torchkrig.optimize.fidelity_campaign import FidelityCampaign, restore_campaign
from torchkrig.optimize.gradients import with_told
from torchkrig.optimize.identity import Changes
from torchkrig.optimize.initial import Initial, compare_with_journal, read_initial
from torchkrig.optimize.interrupts import uninterrupted
from torchkrig.optimize.journal import Journal
from torchkrig.optimize.outputs import Limits, Objectives, Outputs, outputs_for
from torchkrig.optimize.result import Result
from torchkrig.optimize.returns import Returns
from torchkrig.optimize.runner import MIN_OUTAGE_FAILURES, Runner, RunOptions
from torchkrig.optimize.telling import ForeignTrials, at_levels
from torchkrig.optimize.trials import FINISHED, State, Trial
from torchkrig.optimize.workers import Objective
from torchkrig.search.loss import LossFunction
from torchkrig.search.options import SearchOptions
from torchkrig.search.surrogates import ModelFactory
from torchkrig.space.known import Constraint
from torchkrig.space.reading import read_space
from torchkrig.space.space import UsedUp

FORMAT = 3
_NAME_TRIALS = "To leave no doubt, give the table a column 'trial', or pass entries of trials."


class Optimizer:
    """Bayesian optimisation for callers who run the evaluations themselves.

    The options are those of ``minimize``. ``budget`` sizes the initial design and does not limit
    ``ask``; ``executor``, ``progress``, ``callback`` and ``tolerance`` concern only ``run``. With a
    ``journal``, ``close`` the optimiser or use it in a ``with`` block to let another open the file.
    """

    _first_new_id = 0  # Trials with smaller ids came from the journal.
    _returns: Returns | None = None  # while ``run`` is under way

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
        objectives: Objectives | None = None,
        limits: Limits | None = None,
        x0: Table | None = None,
        loss: str | LossFunction | None = None,
        jac: bool = False,
        fidelities: Mapping[Any, float] | None = None,
    ):
        outputs = outputs_for(num_objectives, num_constraints, directions, objectives, limits, loss)
        if tolerance is not None:
            arguments.check_tolerance(tolerance, len(outputs.directions), acquisition)
        self._run_options = RunOptions(
            budget, batch_size, executor, progress, callback, tolerance, jac
        )

        space = read_space(bounds, known_constraints, candidates)
        device = checks.usable_device(space.notation.device if device is None else device)
        options = SearchOptions(model, acquisition, region, warp, noisy, device)
        levels = Fidelities.read(fidelities)
        if levels is not None:
            arguments.check_fidelities(options, tolerance)
        options.check(space)
        arguments.check_jac(jac, outputs, options)

        telling.require_distinct_names(space, outputs)
        most_runs = budget if levels is None else levels.cheapest_runs(budget)
        design = read_initial(initial, x0, space, outputs, most_runs, jac)
        seed_is_given = seed is not None
        seed = arguments.read_seed(seed)

        self._journal: Journal | None = None
        if journal is not None:
            self._journal = Journal(journal, space, outputs, seed, design, levels)
            space = self._journal.space
            outputs = self._journal.outputs
            # What the caller left open is as it was when the journal was begun.
            header = self._journal.header
            if not seed_is_given:
                seed = header["seed"]
            if initial is None:
                design = design._replace(size=header["initial"], central=header["central"])
            if x0 is None:
                design = design._replace(baseline=self._journal.baseline)

        options = replace(options, has_baseline=design.baseline is not None)
        rows = design.settled(space, seed)
        basics = (space, outputs, options, seed, rows, design.is_given)
        if levels is None:
            self._campaign = Campaign(*basics)
        else:
            given = design.count_given(rows)
            self._campaign = FidelityCampaign(
                *basics, fidelities=levels, budget=budget, slots_at_truth=given
            )
        with self._closing_on_error():
            if self._journal is not None:
                self._journal.replay(self._campaign)
                arguments.warn_of_unused_gradients(self._campaign)
            self._first_new_id = self._campaign.trials.next_id
            told = design.told(space, outputs)
            self._adopt(told.outputs)
            truth = None if levels is None else levels.names[-1]
            evaluations = at_levels(told.evaluations, truth, levels)
            new, differences = compare_with_journal(evaluations, self._campaign.trials)
            self._apply(Changes(new, new_ids=[None] * len(new)))
            remarks.warn(differences, "The journal's stand. To replace them, retract those points.")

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
        return self._points(self._campaign.trials.pending)

    @property
    def _fidelities(self) -> Fidelities | None:
        campaign = self._campaign
        return campaign.fidelities if isinstance(campaign, FidelityCampaign) else None

    def _points(self, trials: list[Trial]) -> Array | list[Point]:
        """Return the trials' inputs as the user's kind of point."""
        rows = self._campaign.rows(trials)
        return self._campaign.space.notation.points(rows)

    def ask(
        self,
        count: int | None = None,
        *,
        remember: bool = True,
        fixed: Mapping[Any, Any] | None = None,
        fidelity: Fidelity | None = None,
    ) -> Any:
        """Propose new points to evaluate.

        They stay pending, and later proposals keep away from them, until told or forgotten.

        Args:
            count: How many points. The default is ``batch_size``.
            remember: Whether the journal keeps them pending through a restart.
            fixed: Values of some inputs, for these points only, by name or else by position. The
                other inputs are chosen to suit them.
            fidelity: With ``fidelities``, the level of these points. By default it is chosen.

        Returns:
            The points, ``count x d``; for dict bounds, a list of dicts. A finite space gives fewer
            once it runs out. With ``fidelities``, a pair: the points, and a list of their levels.

        Raises:
            RuntimeError: If a finite space has no point left.
        """
        if count is None:
            count = self._run_options.batch_size
        count = checks.whole_number(count, "count")
        campaign = self._campaign
        within = campaign.space.narrowed(fixed)
        ask = partial(campaign.ask, within)
        if fidelity is not None:
            level = required(self._fidelities).named(fidelity)
            assert isinstance(campaign, FidelityCampaign)
            ask = partial(campaign.ask_at, level, within)
        asked: list[Trial] = []
        with self._forgetting_on_error(asked):
            asked.append(ask())
            with contextlib.suppress(UsedUp):
                while len(asked) < count:
                    asked.append(ask())
            if remember:
                self._record(asked)
        if self._fidelities is None:
            return self._points(asked)
        return self._points(asked), [trial.fidelity for trial in asked]

    @contextlib.contextmanager
    def _forgetting_on_error(self, asked: list[Trial]) -> Iterator[None]:
        """After an error the caller never gets these trials, so they must not stay pending."""
        try:
            yield
        except BaseException:
            with contextlib.suppress(OSError, ValueError):
                self.forget(asked)
            raise

    def tell(
        self,
        X: Table | Sequence[Trial],
        Y: Table | None,
        errors: Sequence[str | None] | None = None,
        *,
        Yvar: Table | None = None,
        gradients: Any = None,
        fidelity: Fidelity | Sequence[Fidelity] | None = None,
    ) -> None:
        """Record evaluations, asked for or not, and put them in the journal.

        Args:
            X: The points, ``n x d``. A table with a column ``trial`` is matched by that, and may be
                told again: a changed row is a correction. Otherwise a point that could be a pending
                one, rounded, is taken to be that one, with a warning unless it is within 1% of
                each range. Of entries of ``trials``, a pending one is finished, and any other
                counts as evaluated again, in a new trial.
            Y: Each point's objectives and then its constraints, ``n x outputs``; with
                ``objectives``, dicts or a table. What is NaN, infinite, None or masked is missing:
                the other outputs are kept, but the row cannot win.
            errors: For each point, why it failed, or None.
            Yvar: The known variance of the noise in each value; NaN where it is not known.
            gradients: For each point, ``d`` slopes, ``outputs x d``, or a dict by input; NaN where
                one is not known.
            fidelity: With ``fidelities``, the level of each point, or one for all. Entries of
                ``trials`` have their own.
        """
        campaign = self._campaign
        named = _as_trials(X)
        if named:
            self._require_known(named)
            rows = campaign.rows(named)
        else:
            rows = identity.rows_of_table(campaign, X)
        if len(rows) > 1:
            tables.require_same_rows({"X": X, "Y": Y, "errors": errors, "Yvar": Yvar})
        told = telling.read_told(campaign.space, campaign.outputs, rows, Y, "Y", errors, Yvar)
        waiting = self._returns and self._returns.waiting
        if fidelity is None:
            asked = named or ([waiting.trial] if waiting else [])
            fidelity = [trial.fidelity for trial in asked if trial.fidelity is not None] or None
        evaluations = at_levels(told.evaluations, fidelity, self._fidelities)
        if gradients is not None:
            arguments.require_gradients_usable(told.outputs, campaign.options)
            count = len(told.outputs.names)
            evaluations = with_told(evaluations, gradients, campaign.space, count)

        changes = Changes(evaluations, new_ids=[None] * len(evaluations))
        doubts = []
        if named:
            changes = Changes(evaluations, new_ids=[trial.id for trial in named])
        elif self._returns and waiting and [waiting.trial.x] == [told.x for told in evaluations]:
            returned = replace(evaluations[0], extras=waiting.extras)
            changes = Changes([returned], new_ids=[waiting.trial.id])
            self._returns.waiting = None
        else:
            try:
                changes = identity.changes_of_table(campaign, X, Y, evaluations) or changes
            except ForeignTrials as problem:
                doubts = [f"The column 'trial' was not used: in row {problem.row}, {problem}."]

        if self._is_retry(changes):
            changes = Changes()  # This writes what is waiting.
        self._adopt(told.outputs)
        applied = self._apply(changes)
        remarks.warn(remarks.on_errors(errors), "If they are variances, tell them as Yvar.")
        remarks.warn(doubts, "The rows were matched by their points.")
        remarks.warn(applied.guesses, _NAME_TRIALS)
        remarks.warn(applied.remarks)

    def ask_sheet(
        self,
        count: int | None,
        path: str | os.PathLike[str],
        *,
        fixed: Mapping[Any, Any] | None = None,
        separator: str = ",",
    ) -> Array | list[Point]:
        """Propose new points, and write them to a CSV file for people to fill in.

        It has a column ``trial``, the inputs, and an empty column for each output.

        Args:
            count: How many points. None is ``batch_size``.
            path: The file. One that exists is replaced only if all of it has been told.
            fixed: Values of some inputs, as in ``ask``.
            separator: What separates the cells. With ``";"``, numbers have decimal commas.

        Returns:
            The points, as ``ask`` does.

        Raises:
            FileExistsError: If the file has anything that is not recorded. No point is proposed.
        """
        path = Path(path).expanduser()
        arguments.require_sheets_usable(self._campaign)
        sheets.check_target(path, self._campaign, separator)
        first_id = self._campaign.trials.next_id
        # A subclass's ``ask`` need not take ``fixed``.
        points = self.ask(count) if fixed is None else self.ask(count, fixed=fixed)
        asked = [trial for trial in self._campaign.trials.pending if trial.id >= first_id]
        with self._forgetting_on_error(asked):
            sheets.write_sheet(path, self._campaign, asked, separator)
        return points

    def tell_sheet(
        self,
        path: str | os.PathLike[str],
        *,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> sheets.Receipt:
        """Record a CSV file that ``ask_sheet`` wrote and people have filled in.

        Rows are matched by ``trial``, and their settings are kept as typed. Telling a sheet again
        is harmless: a new value is added, a changed one is a correction, and an empty one stays
        pending. A row without a trial is an extra experiment.

        Args:
            path: The file.
            decimal: ``"."`` or ``","``. It is needed only if the file leaves that in doubt.
            encoding: The file's encoding, if that is not Unicode or Windows-1252.

        Returns:
            The ids of the sheet's trials, in the lists ``added``, ``corrected``, ``unchanged`` and
            ``pending``.

        Raises:
            ValueError: If a cell is in doubt, with its row and column. Nothing is recorded.
        """
        arguments.require_sheets_usable(self._campaign)
        sheet = sheets.read_sheet(Path(path).expanduser(), self._campaign, decimal, encoding)
        changes = sheet.changes
        self._adopt(sheet.outputs)
        applied = self._apply(changes)
        remarks.warn(sheet.remarks)
        remarks.warn(applied.guesses, "To leave no doubt, type its id in the column 'trial'.")
        remarks.warn(applied.remarks)
        added = [trial.id for trial in applied.new]
        return sheets.Receipt(added, list(changes.corrected), changes.unchanged, sheet.pending)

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

    def _is_retry(self, changes: Changes) -> bool:
        """Whether the user is telling evaluations again because a full disk refused them."""
        if self._returns is not None or self._journal is None:
            return False
        ids = self._journal.unwritten
        if not ids or changes.corrected:
            return False
        waiting = [trial for trial in self._campaign.trials.finished if trial.id in ids]
        # They are compared as text, in which NaN equals NaN.
        waiting_counts = Counter(repr((trial.x, trial.y, trial.fidelity)) for trial in waiting)
        told_counts = Counter(repr((told.x, told.y, told.fidelity)) for told in changes.new)
        return told_counts <= waiting_counts

    def _adopt(self, outputs: Outputs) -> None:
        """Go on with outputs that may have learned something from what was told."""
        if outputs is self._campaign.outputs:
            return
        with uninterrupted():
            if self._journal is not None:
                self._journal.adopt(outputs)
            self._campaign.adopt(outputs)

    def _apply(self, changes: Changes) -> identity.Applied:
        """Give evaluations to the campaign and the journal."""
        with uninterrupted():
            applied = identity.apply(self._campaign, changes)
            try:
                if self._journal is not None:
                    self._journal.record(applied.new, applied.corrected, flush=True)
            except OSError as error:
                error.add_note(
                    "The evaluations are kept in memory, and are written once the journal can be."
                )
                raise
        return applied

    def _record(self, trials: list[Trial]) -> None:
        """Write the trials' new states to the journal, if there is one."""
        if self._journal is not None:
            self._journal.record(trials)

    def forget(self, X: Table | Sequence[Trial], reason: str | None = None) -> None:
        """Give up on pending points that will never be told.

        Args:
            X: The points, ``n x d``, a table with a column ``trial``, or entries of ``trials``.
            reason: Why, for the trials' ``error`` and the journal.
        """
        named = self._trials_named(X)
        if named is not None:
            self._withdraw(self._still_in(named, State.PENDING), reason)
            return
        rows = telling.read_rows(self._campaign.space, X, "X")
        matches = self._campaign.pending_at(rows)
        trials = list(matches.values())
        self._withdraw(trials, reason)
        guesses = remarks.on_guesses(self._campaign.space, rows[list(matches)], trials)
        remarks.warn(guesses, _NAME_TRIALS)

    def retract(self, X: Table | Sequence[Trial], reason: str | None = None) -> None:
        """Withdraw evaluations. They then cost no budget and steer nothing.

        The journal gets a new line, and keeps the old one. To correct a value, retract it and tell
        it again.

        Args:
            X: The points, ``n x d``, a table with a column ``trial``, or entries of ``trials``. Of
                several evaluations at one point, the last goes.
            reason: Why, for the trials' ``error`` and the journal.
        """
        named = self._trials_named(X)
        if named is not None:
            self._withdraw(self._still_in(named, *FINISHED), reason)
            return
        rows = telling.read_rows(self._campaign.space, X, "X")
        trials = self._campaign.finished_at(rows)
        self._withdraw(trials, reason)
        remarks.warn(remarks.on_guesses(self._campaign.space, rows, trials), _NAME_TRIALS)

    def _trials_named(self, X: Any) -> list[Trial] | None:
        """Return the trials that ``X`` is or names in every row, or None if it is only points."""
        named = _as_trials(X)
        return identity.trials_of_table(self._campaign, X) if named is None else named

    def _still_in(self, trials: list[Trial], *states: State) -> list[Trial]:
        """Return the campaign's latest version of each trial, if that is in one of the states."""
        ids = dict.fromkeys(trial.id for trial in trials)
        latest = map(self._campaign.trials.get, ids)
        return [trial for trial in latest if trial is not None and trial.state in states]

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
        # A subclass's ``tell`` may change the values, and so must see them before the journal does.
        journal = self._journal if type(self).tell is Optimizer.tell else None
        jac = self._run_options.jac
        self._returns = Returns(self._campaign, jac, self.tell, self._adopt, journal)
        # The tolerance is compared with the improvement that each proposal expects.
        self._campaign.search.reports_improvement = self._run_options.tolerance is not None
        try:
            runner = Runner(
                fun,
                self,
                self._run_options,
                self._campaign.space,
                self._returns.read_outputs,
                tell=self._returns.tell,
                reopen=self._campaign.reopen,
                record_ahead=self._returns.record_ahead,
                journal_path=None if self._journal is None else self._journal.path,
                fidelities=self._fidelities,
            )
            return runner.until_done()
        finally:
            self._returns = None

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
        self._campaign = restore_campaign(stored["campaign"])

    def __repr__(self) -> str:
        d = self._campaign.space.d
        return f"Optimizer(d={d}, told={self.nfev}, pending={len(self.pending)})"


def _as_trials(X: object) -> list[Trial] | None:
    """Return ``X`` as a list if it is one or several trials, and None if it is points."""
    if isinstance(X, Trial):
        return [X]
    if isinstance(X, list | tuple) and all(isinstance(entry, Trial) for entry in X):
        return list(X)
    return None
