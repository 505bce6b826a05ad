"""The search as an Optuna sampler.

Optuna's study takes the place of a campaign. For each proposal its distributions are read as a
``Space`` and its trials as a ``History``, and the search's row is turned back into parameters.
"""

from __future__ import annotations

import json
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
from torchkrig.search.history import History, signs
from torchkrig.search.options import SearchOptions
from torchkrig.search.search import Outlook, Search
from torchkrig.search.surrogates import ModelFactory
from torchkrig.space.inputs import Choice, Input, Integer, Real
from torchkrig.space.space import Space, UsedUp

require("optuna", "optuna")

from optuna import Study  # noqa: E402
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution  # noqa: E402
from optuna.samplers import BaseSampler, RandomSampler  # noqa: E402
from optuna.samplers._base import _process_constraints_after_trial  # noqa: E402
from optuna.search_space import intersection_search_space  # noqa: E402
from optuna.trial import FrozenTrial, TrialState  # noqa: E402

__all__ = ["KrigingSampler"]

Distributions = dict[str, BaseDistribution]

_FORMAT = 2
_DEFAULT_STARTUP_TRIALS = 10
# Each trial moves the seed on by this much, so that no two trials share a stream.
_SEED_STRIDE = 2**32
# A proposal is stored as JSON in its trial's system attributes, in numbered pieces under this key.
_PROPOSAL_KEY = "torchkrig:proposed"
_PIECE_LENGTH = 2_000  # Some databases hold no longer text.
# The index of a stepped float is rounded to this many decimals, to remove the error of division.
_INDEX_DECIMALS = 6


class KrigingSampler(BaseSampler):
    """An Optuna sampler that takes the place of ``GPSampler``.

    Use it as ``optuna.create_study(sampler=KrigingSampler())``.

    Proposals keep away from running trials, and steer away from failed and pruned ones. All that
    it knows is in the study, so a stored one resumes, and several processes can share it.

    Args:
        seed: Makes a study with one job repeatable.
        n_startup_trials: How many trials spread out before there is a model. None is 10.
        constraints_func: Gives a finished trial's constraints, which hold at ``<= 0``. Those of
            ``Trial.set_constraint`` count too.
        independent_sampler: For parameters that not every trial has. None is a random one.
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
            **vars(self._options),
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
        """Return the parameters to search: those that every complete trial has, and can vary."""
        shared = intersection_search_space(study.get_trials(deepcopy=False))
        return {
            name: distribution for name, distribution in shared.items() if not distribution.single()
        }

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: Distributions
    ) -> dict[str, Any]:
        """Return the trial's value for each parameter of the search space, by name."""
        if not search_space:
            return {}
        with self._lock:
            x = self._propose(study, trial, search_space)
            params = {}
            for (name, distribution), number in zip(search_space.items(), x.tolist(), strict=True):
                params[name] = _to_parameter(distribution, number)
            _store_proposal(study, trial, params)
        return params

    def _propose(
        self, study: Study, trial: FrozenTrial, distributions: Distributions
    ) -> np.ndarray:
        """Return the row to evaluate next, ``d``, given the study's other trials."""
        trials = study.get_trials(deepcopy=False)
        others = [other for other in trials if other.number != trial.number]
        directions = [direction.name.lower() for direction in study.directions]
        history, pending = _read_trials(others, distributions, directions)
        search = self._search_for(distributions, len(directions), history.Y.shape[-1])
        seed = self._seed + _SEED_STRIDE * trial.number
        rng = np.random.default_rng(seed)
        try:
            if history.complete.sum() < self._startup:
                return search.explore(history, pending[None], rng)
            x, outlook = search.propose_one(history, pending, self._last_outlook, seed)
        except UsedUp:  # A study goes on for as many trials as it was asked to.
            return search.setup.space.farthest(history.X[0], rng, repeats=True)
        if outlook is not None:
            self._last_outlook = outlook
        return x

    def _search_for(self, distributions: Distributions, m: int, outputs: int) -> Search:
        """Return the cached search, or a new one if the parameters or the outputs have changed."""
        problem = (list(distributions.items()), m, outputs)
        if self._search is None or problem != self._problem:
            inputs = [_to_input(distribution) for distribution in distributions.values()]
            space = Space(inputs, Notation(len(inputs), list(distributions), None))
            self._options.check(space)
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
        """Return the independent sampler's value for a parameter outside the search space."""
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


def _is_stepped_float(distribution: Any) -> bool:
    if isinstance(distribution, CategoricalDistribution | IntDistribution):
        return False
    return distribution.step is not None


def _to_input(distribution: Any) -> Input:
    """Return a distribution as an input. A categorical and a stepped float become indices."""
    if isinstance(distribution, CategoricalDistribution):
        return Choice(range(len(distribution.choices)))
    if isinstance(distribution, IntDistribution):
        return Integer(distribution.low, distribution.high, distribution.step, distribution.log)
    if _is_stepped_float(distribution):
        num_steps = round((distribution.high - distribution.low) / distribution.step)
        return Integer(0, num_steps)
    return Real(distribution.low, distribution.high, distribution.log)


def _to_parameter(distribution: Any, number: float) -> Any:
    """Turn an entry of the search's row into the value of Optuna's parameter."""
    if _is_stepped_float(distribution):
        return min(distribution.low + number * distribution.step, distribution.high)
    return distribution.to_external_repr(number)


def _to_number(distribution: Any, parameter: Any) -> float:
    """Turn the value of Optuna's parameter into an entry of the search's row."""
    number = distribution.to_internal_repr(parameter)
    if _is_stepped_float(distribution):
        return round((number - distribution.low) / distribution.step, _INDEX_DECIMALS)
    return number


def _store_proposal(study: Study, trial: FrozenTrial, params: dict[str, Any]) -> None:
    """Put a proposal in the study, where other jobs see it before the objective asks for it."""
    text = json.dumps(params)
    for index, start in enumerate(range(0, len(text), _PIECE_LENGTH)):
        piece = text[start : start + _PIECE_LENGTH]
        study._storage.set_trial_system_attr(trial._trial_id, f"{_PROPOSAL_KEY}:{index}", piece)


def _stored_proposal(trial: FrozenTrial) -> dict[str, Any]:
    """Return what ``_store_proposal`` stored, or an empty dict if that is absent or incomplete."""
    attributes = trial.system_attrs
    pieces = [attributes.get(f"{_PROPOSAL_KEY}:{index}", "") for index in range(len(attributes))]
    try:
        return json.loads("".join(pieces))
    except ValueError:
        return {}


def _row(trial: FrozenTrial, distributions: Distributions) -> list[float] | None:
    """Return a trial's row, or None if it has no valid value for some parameter.

    The stored proposal supplies the parameters that the objective has not asked for.
    """
    params = trial.params
    if any(name not in params for name in distributions):
        params = _stored_proposal(trial) | params
    try:
        return [_to_number(distributions[name], params[name]) for name in distributions]
    except (KeyError, ValueError):  # The parameters have been changed since, for instance.
        return None


def _outputs(finished: list[FrozenTrial], directions: list[str]) -> np.ndarray:
    """Return the objectives, to be minimised, and then the constraints, ``n x outputs``.

    What is missing or not finite is NaN, and so is the whole row of a failed or pruned trial.
    """
    complete = {i: trial for i, trial in enumerate(finished) if trial.state == TrialState.COMPLETE}
    constraints = {i: trial.constraints for i, trial in complete.items()}
    names = sorted(set().union(*constraints.values()))
    m = len(directions)
    Y = np.full((len(finished), m + len(names)), np.nan)
    for i, trial in complete.items():
        Y[i, :m] = trial.values
        Y[i, m:] = [constraints[i].get(name, np.nan) for name in names]
    Y[:, m:] = np.where(Y[:, m:] == -np.inf, 0, Y[:, m:])  # Such a constraint holds.
    Y = np.where(np.isfinite(Y), Y, np.nan)
    return Y * signs(directions, Y.shape[1])


def _read_trials(
    trials: list[FrozenTrial], distributions: Distributions, directions: list[str]
) -> tuple[History, np.ndarray]:
    """Read Optuna's trials for the search, leaving out those that have no row.

    Returns:
        The finished trials in the order in which they ended, and the rows of the running ones.
    """
    rows = {trial.number: _row(trial, distributions) for trial in trials}
    usable = [trial for trial in trials if rows[trial.number] is not None]
    running = [trial for trial in usable if trial.state == TrialState.RUNNING]
    finished = [trial for trial in usable if trial.state.is_finished()]
    finished.sort(key=lambda trial: (str(trial.datetime_complete), trial.number))

    def inputs(chosen: list[FrozenTrial]) -> np.ndarray:
        X = np.array([rows[trial.number] for trial in chosen], dtype=float)
        return X.reshape(-1, len(distributions))

    history = History.of_one_run(
        X=inputs(finished),
        Y=_outputs(finished, directions),
        inside=np.ones(len(finished), dtype=bool),
    )
    return history, inputs(running)
