"""The search as an Optuna sampler."""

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
from torchkrig.search.belief import SearchOptions
from torchkrig.search.history import History, signs
from torchkrig.search.search import Outlook, Search
from torchkrig.search.surrogate import ModelFactory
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
_STARTUP = 10
_PROPOSED, _PIECE = "torchkrig:proposed", 2_000  # Some databases hold no longer text.


class KrigingSampler(BaseSampler):
    """Takes the place of ``GPSampler``: ``optuna.create_study(sampler=KrigingSampler())``.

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
        model: As for ``minimize``, like the rest.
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
        startup = _STARTUP if n_startup_trials is None else n_startup_trials
        self._startup = checks.whole_number(startup, "n_startup_trials", 0)
        self._constraints_func = constraints_func
        self._independent = independent_sampler or RandomSampler(self._seed % 2**32)
        noisy, device = (
            False if deterministic_objective else noisy,
            checks.usable_device(device or "cpu"),
        )
        self._options = SearchOptions(model, acquisition, region, warp, noisy, device)
        self._options.check(None)
        self._forget()

    def _forget(self) -> None:
        """Start without caches."""
        self._lock = threading.Lock()
        self._problem: object = None
        self._search: Search | None = None
        self._last: Outlook | None = None

    def __getstate__(self) -> dict[str, Any]:
        own: dict[str, Any] = {"seed": self._seed, "n_startup_trials": self._startup}
        own |= {
            "constraints_func": self._constraints_func,
            "independent_sampler": self._independent,
        }
        return {"format": 1, "arguments": own | vars(self._options)}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        checks.known_format(stored["format"], 1, "KrigingSampler")
        KrigingSampler.__init__(self, **stored["arguments"])

    def reseed_rng(self) -> None:
        """A proposal's seed has its trial's number, so only the independent sampler needs this."""
        self._independent.reseed_rng()

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> Distributions:
        """The parameters that every complete trial has, and that can vary."""
        shared = intersection_search_space(study.get_trials(deepcopy=False))
        return {name: own for name, own in shared.items() if not own.single()}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: Distributions
    ) -> dict[str, Any]:
        """The next values of those parameters."""
        if not search_space:
            return {}
        with self._lock:
            others = [own for own in study.get_trials(deepcopy=False) if own.number != trial.number]
            directions = [direction.name.lower() for direction in study.directions]
            history, pending = _history(others, search_space, directions)
            search = self._search_for(search_space, history)
            seed = self._seed + 2**32 * trial.number
            rng = np.random.default_rng(seed)
            try:
                if len(history.succeeded) < self._startup:
                    x = search.explore(history, pending, rng)
                else:
                    x, outlook = search.propose(history, pending, self._last, seed)
                    self._last = outlook or self._last
            except UsedUp:  # A study goes on for as many trials as it was asked to.
                x = search.space.farthest(history.X, rng, repeats=True)
            values = zip(search_space.items(), x.tolist(), strict=True)
            params = {name: _value(own, number) for (name, own), number in values}
            text = json.dumps(params)  # Other jobs see it before the objective has asked for it.
            for start in range(0, len(text), _PIECE):
                piece = f"{_PROPOSED}:{start // _PIECE}", text[start : start + _PIECE]
                study._storage.set_trial_system_attr(trial._trial_id, *piece)
        return params

    def _search_for(self, distributions: Distributions, history: History) -> Search:
        problem = list(distributions.items()), history.num_objectives, history.Y.shape[1]
        if self._search is None or problem != self._problem:
            kinds = [_input(own) for own in distributions.values()]
            space = Space(kinds, Notation(len(kinds), list(distributions), None))
            self._options.check(space)
            self._problem, self._search = problem, Search(space, self._options, self._startup)
        return self._search

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """A parameter that the search does not cover."""
        return self._independent.sample_independent(study, trial, param_name, param_distribution)

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        """Pass it on."""
        self._independent.before_trial(study, trial)

    def after_trial(
        self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None
    ) -> None:
        """Store the trial's constraints where Optuna looks for them."""
        if self._constraints_func is not None:
            _process_constraints_after_trial(self._constraints_func, study, trial, state)
        self._independent.after_trial(study, trial, state, values)


def _input(own: Any) -> Input:
    """A categorical is its index, and so is a float with a step."""
    if isinstance(own, CategoricalDistribution):
        return Choice(range(len(own.choices)))
    if isinstance(own, IntDistribution):
        return Integer(own.low, own.high, own.step, own.log)
    if own.step is not None:
        return Integer(0, round((own.high - own.low) / own.step))
    return Real(own.low, own.high, own.log)


def _has_step(own: Any) -> bool:
    return not isinstance(own, CategoricalDistribution | IntDistribution) and own.step is not None


def _value(own: Any, number: float) -> Any:
    return (
        min(own.low + number * own.step, own.high)
        if _has_step(own)
        else own.to_external_repr(number)
    )


def _row(trial: FrozenTrial, distributions: Distributions) -> list[float] | None:
    """Its parameters, or what was proposed for those that it has not asked for; if that is all."""
    params = trial.params
    if not distributions.keys() <= params.keys():
        pieces = (
            trial.system_attrs.get(f"{_PROPOSED}:{i}", "") for i in range(len(trial.system_attrs))
        )
        try:
            params = json.loads("".join(pieces)) | params
        except ValueError:
            return None
    try:
        numbers = [(own, own.to_internal_repr(params[name])) for name, own in distributions.items()]
    except (KeyError, ValueError):  # It is from before the parameters were changed.
        return None
    return [round((x - own.low) / own.step, 6) if _has_step(own) else x for own, x in numbers]


def _history(
    trials: list[FrozenTrial], distributions: Distributions, directions: list[str]
) -> tuple[History, np.ndarray]:
    """The finished trials in the order in which they ended, and the rows of those that run."""
    rows = {trial.number: _row(trial, distributions) for trial in trials}
    trials = [trial for trial in trials if rows[trial.number] is not None]
    ended = [trial for trial in trials if trial.state.is_finished()]
    ended.sort(key=lambda trial: (str(trial.datetime_complete), trial.number))
    complete = [trial.state == TrialState.COMPLETE for trial in ended]
    limits: list[dict[str, float]] = [
        trial.constraints if own else {} for trial, own in zip(ended, complete, strict=True)
    ]
    names, m = sorted({name for own in limits for name in own}), len(directions)
    Y = np.full((len(ended), m + len(names)), np.nan)
    for y, trial, own, whole in zip(Y, ended, limits, complete, strict=True):
        if whole:
            y[:] = [*trial.values, *(own.get(name, np.nan) for name in names)]
    Y[:, m:] = np.where(Y[:, m:] == -np.inf, 0, Y[:, m:])
    Y = np.where(np.isfinite(Y), Y, np.nan) * signs(directions, Y.shape[1])
    X = np.array([rows[trial.number] for trial in ended], float).reshape(-1, len(distributions))
    running = [rows[trial.number] for trial in trials if trial.state == TrialState.RUNNING]
    history = History(m, X, Y, np.ones(len(X), bool), (None,) * len(X))
    return history, np.array(running, float).reshape(-1, len(distributions))
