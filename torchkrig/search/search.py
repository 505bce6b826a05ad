"""The entrance to the search: the next row of every run, from the evaluations so far."""

import copy
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torchkrig.core.linalg import blocks
from torchkrig.data.checks import OptionError
from torchkrig.search import arrays, noise
from torchkrig.search.belief import Belief, believe
from torchkrig.search.cohorts import Memory, Record
from torchkrig.search.goals import Goal
from torchkrig.search.history import History
from torchkrig.search.isolation import isolated
from torchkrig.search.options import SearchOptions, Setup
from torchkrig.search.penalties import without_penalties
from torchkrig.search.regions import TrustRegion
from torchkrig.search.relevance import relevant_rows
from torchkrig.search.rules import Situation, strategy
from torchkrig.search.settings import Settings
from torchkrig.search.step import Proposals, narrowed, step
from torchkrig.search.surrogates import Earlier, factory
from torchkrig.search.vector import gradients, reduction
from torchkrig.space.box import Generators
from torchkrig.space.space import Space, UsedUp

_MISTAKES = (TypeError, NameError, AttributeError, ImportError)
# So many proposals of a run may fail in a row, before any has worked and after.
_FIRST_FAILURES = 3
_LATER_FAILURES = 10
_FEWEST_ROWS_TO_ESTIMATE = 3
_LONGEST_REPLAY = 1_000  # evaluations; a trust region has long forgotten those before them
_SUBMODELS = 4  # about how many covariance matrices an output needs at once


class Outlook(NamedTuple):
    """What was expected of one run's proposal."""

    improvement: float  # in the user's units
    stalled: bool  # It was below the model's resolution, so the next one looks for a real gain.


class _Request(NamedTuple):
    """One call for proposals."""

    history: History  # without penalties
    rows: History  # those of its evaluations that the models see
    pending: np.ndarray
    stalled: np.ndarray
    seeds: Sequence[int]
    within: Space | None  # the part of the space to keep to

    def generators(self, runs: np.ndarray) -> Generators:
        """New generators for some runs, which depend on their seeds and on the place in the run."""
        place = (self.history.n, self.pending.shape[1])
        return Generators([np.random.default_rng([self.seeds[run], *place]) for run in runs])


class Search:
    """Proposes a row for each of some runs, after a design of ``design_size`` evaluations.

    A proposal depends on the run's history and seed, and on its last fits, from which the next
    ones start. Those are all that a search keeps, beside caches and a count of failed proposals.

    Attributes:
        asked_for: The setup with the user's goal. ``setup`` has the one that is pursued.
        reports_improvement: Whether to work out the expected improvement of every proposal.
        most_runs: How many runs may be fitted as one batch; None leaves it to the memory.
    """

    settings = Settings()
    reports_improvement = False
    most_runs: int | None = None

    def __init__(
        self,
        space: Space,
        goal: Goal,
        options: SearchOptions,
        design_size: int,
        seed: int,
        runs: int = 1,
    ):
        self.asked_for = Setup(space, goal, options, self.settings, seed, goal.num_constraints)
        self.setup = reduction.reduced_setup(self.asked_for)
        self.design_size = design_size
        self._region_kind, self._rules = strategy(self.setup)
        self._memory = Memory(runs)
        self._replayed: tuple[History, TrustRegion] | None = None
        self._failures = np.zeros(runs, int)
        self._has_worked = False

    @classmethod
    def default_design(
        cls, space: Space, goal: Goal, budget: int | None, has_baseline: bool = False
    ) -> tuple[int, bool]:
        """How many points to evaluate before there is a model, and whether to keep to the middle.

        No design fills a box of many inputs, so a search learns more by starting sooner, from
        points near enough to inform each other. A front, or a set of options, needs the spread.
        """
        settings = cls.settings
        size = 2 * space.width + 2
        central = space.is_nearly_box and goal.has_one_optimum and size > settings.central_points
        if central or has_baseline:
            size = min(size, settings.central_points)
        if goal.loss is not None and space.is_nearly_box:  # Each vector teaches a great deal.
            size = 1 + max(round(settings.vector_design_share * space.width), 2)
            central = True
        if budget is None:
            return min(size, settings.largest_design), central
        share = max(int(budget * settings.design_share), settings.smallest_design)
        return min(size, share, budget), central

    def propose(
        self,
        history: History,
        pending: np.ndarray,
        stalled: np.ndarray,
        seeds: Sequence[int],
        within: Space | None = None,
    ) -> Proposals:
        """The next row of every run.

        Args:
            history: The finished evaluations.
            pending: The rows that were proposed and are not yet finished, ``runs x k x d``.
            stalled: For each run, what the last proposal with an improvement said.
            seeds: One for each run.
            within: A part of the space to keep to, from ``Space.narrowed``.

        Raises:
            UsedUp: If a run has no point left in a finite space.
        """
        history = self._prepared(history)
        request = _Request(history, self._relevant(history), pending, stalled, seeds, within)
        self._memory = self._memory.current(history)
        proposals = Proposals.none(history.runs, self.setup.space.d)
        replaces_design = within is not None and history.n + pending.shape[1] < self.design_size
        guided = np.flatnonzero(self._can_guide(request.rows) & (not replaces_design))
        for cohort in self._memory.cohorts(self.setup, request.rows, guided):
            for runs in self._chunks(cohort, request.rows.n):
                self._propose_for(runs, request, proposals)
        for runs in np.argwhere(np.isnan(proposals.X[:, 0])):  # one at a time
            rng = request.generators(runs).each[0]
            proposals.X[runs] = self._unguided(history.of_runs(runs), pending[runs], rng, within)
        return proposals

    def propose_one(
        self,
        history: History,
        pending: np.ndarray,
        last: Outlook | None,
        seed: int,
        within: Space | None = None,
    ) -> tuple[np.ndarray, Outlook | None]:
        """``propose`` for a single run, whose ``pending`` rows are ``k x d``."""
        stalled = np.array([last is not None and last.stalled])
        proposals = self.propose(history, pending[None], stalled, [seed], within)
        (x,), (improvement,), (stalls,) = proposals
        if np.isnan(improvement) or within is not None:  # A part says nothing of the whole.
            return x, None
        return x, Outlook(float(improvement), bool(stalls))

    def _unguided(
        self, history: History, pending: np.ndarray, rng: np.random.Generator, within: Space | None
    ) -> np.ndarray:
        """The row of a single run that no model guides."""
        if self.setup.goal.loss is not None and within is None:
            x = gradients.steepest_step(history, self.setup)
            if x is not None and self.setup.space.is_new(x[None], history.taken(pending)[0])[0]:
                return x
        return self.explore(history, pending, rng, within)

    def explore(
        self,
        history: History,
        pending: np.ndarray,
        rng: np.random.Generator,
        within: Space | None = None,
    ) -> np.ndarray:
        """A row far from all those of a single run. A noisy run may repeat one if it must."""
        may_repeat = bool(self.setup.options.noisy or self._noisy_outputs(history).any())
        return (within or self.setup.space).farthest(history.taken(pending)[0], rng, may_repeat)

    def estimates(self, history: History, run: int = 0) -> History | None:
        """One run's evaluations with the model's values, if it is noisy. No fit is kept."""
        if self.setup.goal.num_constraints < self.setup.vector_constraints:
            return self._estimates_of_each_output(history, run)
        runs = np.array([run])
        observed = history.of_runs(runs)
        plain = self._prepared(observed)
        if plain.complete.sum() < _FEWEST_ROWS_TO_ESTIMATE or not self._noisy_outputs(plain).any():
            return None
        earlier = self._memory.current(self._prepared(history)).recall(runs)
        kept = relevant_rows(plain, self.setup.space, self.setup.goal, self.setup.most_rows)
        # If the model cannot be fitted, the observed values stand.
        with suppress(Exception), self._isolated(plain, earlier, self.setup.seed):
            estimated = self._believe(plain, plain.of_rows(kept), earlier)[1].rows.Y
            observed = observed.of_rows(kept)
            return replace(observed, Y=np.where(np.isnan(estimated), observed.Y, estimated))
        return None

    def _estimates_of_each_output(self, history: History, run: int) -> History | None:
        """``estimates`` by a search that has a model of each constraint."""
        plain = copy.copy(self)
        plain.setup = self.asked_for
        plain._memory = Memory(history.runs)
        return plain.estimates(history, run)

    def stored(self, history: History) -> list[dict[str, Any]]:
        """The last fits as plain data, from which a copy goes on exactly as this search would."""
        return self._memory.current(self._prepared(history)).stored()

    def restore(self, stored: list[dict[str, Any]], history: History) -> None:
        """Take over the fits that ``stored`` gave for this history."""
        self._memory = Memory.restore(stored, self._prepared(history))

    def _prepared(self, history: History) -> History:
        """The history as the models are to see it."""
        history = reduction.reduced(history, self.setup)
        return without_penalties(history, self.setup.goal.is_objective, self.settings)

    def _noisy_outputs(self, history: History) -> np.ndarray:
        is_objective = self.setup.goal.is_objective
        return noise.noisy_outputs(history, is_objective, self.setup.options.noisy, self.settings)

    def _relevant(self, history: History) -> History:
        setup = self.setup
        if history.n <= setup.most_rows:
            return history
        return history.of_rows(relevant_rows(history, setup.space, setup.goal, setup.most_rows))

    def _can_guide(self, history: History) -> np.ndarray:
        """Whether each run has the values for a model, and they say anything of where to go."""
        has_values = history.complete.any(axis=1) & (arrays.count(history.Y) >= 2).all(axis=(1, 2))
        return has_values & self.setup.goal.can_guide(history)

    def _chunks(self, cohort: np.ndarray, n: int) -> list[np.ndarray]:
        """Split a cohort into as few equal parts as the device's memory allows."""
        outputs = len(self.setup.goal.is_objective)
        size = _SUBMODELS * outputs * n * max(n, 2 * self.settings.raw_samples)
        count = len(list(blocks(len(cohort), size, self.setup.options.device)))
        if self.most_runs is not None:
            count = max(count, -(-len(cohort) // self.most_runs))
        return np.array_split(cohort, count)

    def _propose_for(self, runs: np.ndarray, request: _Request, proposals: Proposals) -> None:
        """Fill in the proposals of a cohort. If its step fails, find the runs that are to blame."""
        try:
            found = self._step(runs, request)
        except (OptionError, UsedUp):
            raise
        except Exception as error:
            if len(runs) == 1:
                self._give_up_step(runs, error)
                return
            if isinstance(error, torch.OutOfMemoryError | MemoryError):
                self.most_runs = (len(runs) + 1) // 2
        else:
            for whole, part in zip(proposals, found, strict=True):
                whole[runs] = part
            self._failures[runs] = 0
            self._has_worked = True
            return
        for half in np.array_split(runs, 2):  # out here, where the error's tensors are free
            self._propose_for(half, request, proposals)

    def _step(self, runs: np.ndarray, request: _Request) -> Proposals:
        history = request.history.of_runs(runs)
        earlier = self._memory.recall(runs)
        rng = request.generators(runs)
        trust_region = self._trust_region(request.history).of_runs(runs)
        torch_seed = rng.each[0].bit_generator.seed_seq.generate_state(1).item()
        with self._isolated(history, earlier, torch_seed):
            setup, belief = self._believe(history, request.rows.of_runs(runs), earlier)
            situation = Situation(setup, belief, request.pending[runs], trust_region, rng)
            if request.within is not None:
                situation = narrowed(situation, request.within)
            proposals = step(
                situation, self._rules, request.stalled[runs], self.reports_improvement
            )
        self._memory.keep(Record(runs, belief.fits, belief))
        return proposals

    def _believe(
        self, history: History, rows: History, earlier: list[Earlier[Record]]
    ) -> tuple[Setup, Belief]:
        """The belief of a cohort, and the setup in whose codes it is."""
        setup = self.setup
        space = setup.space.including_observed(history.X[0])
        if space is not setup.space:
            setup = replace(setup, space=space)
        if len(earlier) == 1:
            record = earlier[0].source
            is_unchanged = record.fits.history.Y.shape == history.Y.shape
            if is_unchanged and record.belief is not None:
                return setup, record.belief
        fits = [Earlier(record.fits, positions) for record, positions in earlier]
        return setup, believe(setup, history, rows, fits)

    def _trust_region(self, history: History) -> TrustRegion:
        """The regions after the progress of each evaluation that followed the design."""
        if self._replayed is not None and self._replayed[0] is history:
            return self._replayed[1]
        if self._replayed is not None and history.extends(self._replayed[0]).all():
            seen = max(self._replayed[0].n, self.design_size)
            region = self._replayed[1]
        else:
            seen = max(self.design_size, history.n - _LONGEST_REPLAY)
            region = self._region_kind(history.runs, self.setup.space.width, self.settings)
        self._replayed = None  # An interrupt must not leave a region half updated.
        if not region.steps:
            region.begin(history.first(seen), self.setup.goal)
        for n in range(seen, history.n):
            region.observe(history.first(n + 1), self.setup.goal, self.setup.space)
        self._replayed = history, region
        return region

    def _isolated(
        self, history: History, earlier: list[Earlier[Record]], seed: int
    ) -> AbstractContextManager[None]:
        options = self.setup.options
        # What a function builds is known only once it has been called.
        model = earlier[0].source.fits.parts[0].model if earlier else factory.kind_of(options.model)
        is_foreign = options.criterion is not None or not factory.scales_itself(model)
        return isolated(history.runs, history.n, seed, is_foreign)

    def _give_up_step(self, runs: np.ndarray, error: Exception) -> None:
        """Warn of one run's failed proposal, or stop if it seems that none will work."""
        self._memory.forget(runs)
        self._failures[runs] += 1
        cause = f"The model's proposal failed ({type(error).__name__}: {error})."
        is_mistake = isinstance(error, _MISTAKES) and not self._has_worked
        allowed = _LATER_FAILURES if self._has_worked else _FIRST_FAILURES
        if is_mistake or self._failures[runs].item() >= allowed:
            raise OptionError(
                f"{cause} No later one would work: check model and acquisition."
            ) from error
        warnings.warn(f"{cause} Taking a space-filling point.", RuntimeWarning, stacklevel=7)
