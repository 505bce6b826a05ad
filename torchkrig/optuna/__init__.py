"""The search as an Optuna sampler.

Optuna's study takes the place of a campaign. For each proposal its ``distributions`` and their
``structure`` are read as a ``Space``, and its ``trials`` as a ``History``. The search's row is then
turned back into parameters.
"""

from __future__ import annotations

import contextlib
import secrets
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from torchkrig.acquisition.criteria import CriterionFactory
from torchkrig.data import checks
from torchkrig.data.points import Notation
from torchkrig.extras import require
from torchkrig.models.adaptive import AdaptiveKriging
from torchkrig.optimize import portable
from torchkrig.search.goals import goal_for
from torchkrig.search.history import History
from torchkrig.search.options import SearchOptions
from torchkrig.search.search import Outlook, Search
from torchkrig.search.surrogates import ModelFactory
from torchkrig.space.inputs import Input
from torchkrig.space.space import Space, UsedUp

require("optuna", "optuna")

from optuna import Study  # noqa: E402
from optuna.distributions import BaseDistribution  # noqa: E402
from optuna.samplers import BaseSampler, RandomSampler  # noqa: E402
from optuna.samplers._base import _process_constraints_after_trial  # noqa: E402
from optuna.trial import FrozenTrial, TrialState  # noqa: E402

from torchkrig.optuna.distributions import (  # noqa: E402
    Distributions,
    current_distributions,
    nearest_parameter,
    to_parameter,
)
from torchkrig.optuna.structure import infer_structure, numbers_of  # noqa: E402
from torchkrig.optuna.trials import (  # noqa: E402
    all_trials,
    can_move,
    enqueued,
    read_trials,
    store_proposal,
    stored_proposal,
)

__all__ = ["KrigingSampler"]

_FORMAT = 2
_SEARCH_ARGUMENTS = ("model", "acquisition", "region", "warp", "noisy", "device")
_DEFAULT_STARTUP_TRIALS = 10
# Each trial moves the seed on by this much, so that no two trials share a stream.
_SEED_STRIDE = 2**32


class KrigingSampler(BaseSampler):
    """An Optuna sampler that takes the place of ``GPSampler``.

    Use it as ``optuna.create_study(sampler=KrigingSampler())``.

    Proposals keep away from running trials, and steer away from failed and pruned ones. All that
    it knows is in the study, so a stored one resumes, and several processes can share it.

    It models parameters that only some trials ask for, and ranges that change. The parameters that
    an enqueued trial leaves open are chosen to suit those that it fixes.

    Args:
        seed: Makes a study with one job repeatable.
        n_startup_trials: How many trials spread out before there is a model. None is 10.
        constraints_func: Gives a finished trial's constraints, which hold at ``<= 0``. Those of
            ``Trial.set_constraint`` count too.
        independent_sampler: For a parameter that the trials so far gave no reason to expect. None
            is a random one.
        deterministic_objective: As for ``GPSampler``; the same as ``noisy=False``.
        warn_independent_sampling: Accepted as ``GPSampler`` accepts it. This one never warns.
        model: The surrogate, as for ``minimize``.
        acquisition: The criterion, as for ``minimize``.
        region: The kind of trust region, as for ``minimize``.
        warp: ``"auto"`` to choose a warp of the outputs by evidence, or None.
        noisy: Whether the objective is noisy. By default the search finds out.
        device: Where models and criteria are computed. None is the CPU.
    """

    def __init__(
        self,
        *,
        seed: int | None = None,
        n_startup_trials: int | None = None,
        constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None,
        independent_sampler: BaseSampler | None = None,
        deterministic_objective: bool = False,
        warn_independent_sampling: bool = True,
        model: ModelFactory = AdaptiveKriging,
        acquisition: str | CriterionFactory = "auto",
        region: str | None = "auto",
        warp: str | None = "auto",
        noisy: bool | None = None,
        device: torch.device | str | None = None,
    ):
        self._seed = secrets.randbits(31) if seed is None else checks.whole_number(seed, "seed", 0)
        if n_startup_trials is None:
            n_startup_trials = _DEFAULT_STARTUP_TRIALS
        self._startup = checks.whole_number(n_startup_trials, "n_startup_trials", 0)
        self._constraints_func = constraints_func
        if independent_sampler is None:
            independent_sampler = RandomSampler(seed=self._seed % 2**32)  # It takes 32 bits.
        self._independent = independent_sampler
        if deterministic_objective:
            noisy = False
        device = checks.usable_device(device or "cpu")
        self._options = SearchOptions(model, acquisition, region, warp, noisy, device)
        self._options.check(None)

        # These are caches, and a pickle leaves them out. The lock guards them among Optuna's jobs.
        self._lock = threading.Lock()
        self._problem: object = None
        self._search: Search | None = None
        self._last_outlook: Outlook | None = None

    def __getstate__(self) -> dict[str, Any]:
        arguments = {
            "seed": self._seed,
            "n_startup_trials": self._startup,
            "constraints_func": self._constraints_func,
            "independent_sampler": self._independent,
            **{name: getattr(self._options, name) for name in _SEARCH_ARGUMENTS},
        }
        return portable.packed({"format": _FORMAT, "arguments": arguments}, self._options.device)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        checks.known_format(stored["format"], _FORMAT, "KrigingSampler")
        arguments = portable.unpacked(stored)["arguments"]
        device = portable.device_or_cpu(arguments["device"])  # Format 1 was not packed.
        KrigingSampler.__init__(self, **arguments | {"device": device})

    def reseed_rng(self) -> None:
        """Reseed the independent sampler. A proposal's seed depends on its trial already."""
        self._independent.reseed_rng()

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> Distributions:
        """Return the parameters to search: all that any trial has asked for, and that can vary."""
        current = current_distributions(all_trials(study))
        return {
            name: distribution
            for name, distribution in current.items()
            if not distribution.single()
        }

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: Distributions
    ) -> dict[str, Any]:
        """Return the trial's value for each parameter that it is expected to ask for, by name."""
        if not search_space:
            return {}
        with self._lock:
            params = self._propose(study, trial, search_space)
            store_proposal(study, trial, params)
        return params

    def _propose(
        self, study: Study, trial: FrozenTrial, distributions: Distributions
    ) -> dict[str, Any]:
        """Return the parameters to evaluate next, given the study's other trials."""
        others = [other for other in all_trials(study) if other.number != trial.number]
        structure = infer_structure(others, distributions)
        if len(structure.lost) == len(distributions):
            return {}
        space = self._space_for(structure.inputs)
        directions = [direction.name.lower() for direction in study.directions]
        history, pending = read_trials(others, distributions, structure, space, directions)
        search = self._search_for(space, len(directions), history.Y.shape[-1])
        within = _part_to_search(space, numbers_of([enqueued(trial)], distributions)[0])
        x = self._next_row(search, history, pending, within, trial.number)

        is_active = space.conditions.active(x)
        return {
            name: to_parameter(distribution, x[i].item())
            for i, (name, distribution) in enumerate(distributions.items())
            if is_active[i] and name not in structure.lost
        }

    def _next_row(
        self,
        search: Search,
        history: History,
        pending: np.ndarray,
        within: Space | None,
        trial_number: int,
    ) -> np.ndarray:
        """Return the row of a trial, ``d``: far from the others at first, and then the search's."""
        seed = self._seed + _SEED_STRIDE * trial_number
        rng = np.random.default_rng(seed)
        try:
            if history.complete.sum() < self._startup:
                return search.explore(history, pending[None], rng, within)
            x, outlook = search.propose_one(history, pending, self._last_outlook, seed, within)
        except UsedUp:  # A study goes on for as many trials as it was asked to.
            return (within or search.setup.space).farthest(history.X[0], rng, repeats=True)
        if outlook is not None:
            self._last_outlook = outlook
        return x

    def _space_for(self, inputs: list[Input]) -> Space:
        """Return the cached search's space, or a new one if the inputs have changed."""
        if self._search is not None and self._search.setup.space.inputs == inputs:
            return self._search.setup.space
        space = Space(inputs, Notation(len(inputs), list(range(len(inputs))), None))
        self._options.check(space)
        return space

    def _search_for(self, space: Space, m: int, outputs: int) -> Search:
        """Return the cached search, or a new one if the space or the outputs have changed."""
        problem = (space, m, outputs)
        if self._search is None or problem != self._problem:
            goal = goal_for(m, outputs - m)
            self._search = Search(space, goal, self._options, self._startup, self._seed)
            self._problem = problem
        return self._search

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """Return a value for a parameter that was not proposed, or not within this range.

        That is the nearest to the proposal if there was one, and else the independent sampler's.
        """
        # The trial that Optuna passes may date from before its proposal was stored.
        proposed: Any = stored_proposal(study._storage.get_trial(trial._trial_id)).get(param_name)
        if can_move(proposed, param_distribution):
            return nearest_parameter(param_distribution, proposed)
        return self._independent.sample_independent(study, trial, param_name, param_distribution)

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        """Tell the independent sampler that a trial begins."""
        self._independent.before_trial(study, trial)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        """Store the trial's constraints where Optuna looks for them."""
        if self._constraints_func is not None:
            _process_constraints_after_trial(self._constraints_func, study, trial, state)
        self._independent.after_trial(study, trial, state, values)


def _part_to_search(space: Space, enqueued_numbers: np.ndarray) -> Space | None:
    """Return the part of the space that an enqueued trial leaves open, or None if that is all.

    Args:
        space: The whole space.
        enqueued_numbers: The trial's number for each parameter, or NaN where it has none.
    """
    positions = np.flatnonzero(~np.isnan(enqueued_numbers))
    row = space.low.copy()
    row[positions] = enqueued_numbers[positions]
    nearest = space.rounded_to_inputs(row[None])[0]  # Optuna runs a value outside the range too.
    fixed: dict[int, float] = {}
    within = None
    for i in positions.tolist():
        # The objective will not ask for a parameter that the earlier ones make inactive.
        with contextlib.suppress(ValueError):
            within = space.narrowed(fixed | {i: nearest[i]})
            fixed[i] = nearest[i]
    return within
