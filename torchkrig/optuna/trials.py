"""Reads Optuna's trials as a ``History``, and keeps each proposal in its trial."""

import json
from typing import Any

import numpy as np
from optuna import Study
from optuna.distributions import CategoricalDistribution
from optuna.trial import FrozenTrial, TrialState

from torchkrig.optuna.distributions import Distributions, nearest_parameter
from torchkrig.optuna.structure import Structure, numbers_of
from torchkrig.search.history import History, signs
from torchkrig.space.inputs import is_number
from torchkrig.space.space import Space
from torchkrig.space.when import middle

# A proposal is stored as JSON in its trial's system attributes, in numbered pieces under this key.
_PROPOSAL_KEY = "torchkrig:proposed"
_PIECE_LENGTH = 2_000  # Some databases hold no longer text.
# An infinitely good value beats the best finite one by this share of their range.
_LEAD_OF_INFINITY = 0.1


def all_trials(study: Study) -> list[FrozenTrial]:
    """Return every trial. Under ``HyperbandPruner``, ``get_trials`` has only one bracket's."""
    return study._get_trials(deepcopy=False, use_cache=False)


def enqueued(trial: FrozenTrial) -> dict[str, Any]:
    """Return the parameters that ``enqueue_trial`` fixed for a trial."""
    return trial.system_attrs.get("fixed_params", {})


def store_proposal(study: Study, trial: FrozenTrial, params: dict[str, Any]) -> None:
    """Put a proposal in the study, where other jobs see it before the objective asks for it."""
    text = json.dumps(params)
    for index, start in enumerate(range(0, len(text), _PIECE_LENGTH)):
        piece = text[start : start + _PIECE_LENGTH]
        study._storage.set_trial_system_attr(trial._trial_id, f"{_PROPOSAL_KEY}:{index}", piece)


def stored_proposal(trial: FrozenTrial) -> dict[str, Any]:
    """Return what ``store_proposal`` stored, or an empty dict if that is absent or incomplete."""
    attributes = trial.system_attrs
    pieces = [attributes.get(f"{_PROPOSAL_KEY}:{index}", "") for index in range(len(attributes))]
    try:
        return json.loads("".join(pieces))
    except ValueError:
        return {}


def _point(trial: FrozenTrial, distributions: Distributions) -> dict[str, Any]:
    """Return the parameters at which the model is to see a trial.

    The proposal supplies what the objective has not asked for. It also stands for a value that had
    to be moved into a narrower range, or else the search would keep coming back for it.
    """
    proposal = stored_proposal(trial)
    asked = dict(trial.params)
    for name in asked.keys() & proposal.keys() & distributions.keys():
        searched: Any = distributions[name]
        asked_from = trial.distributions.get(name, searched)
        is_numerical = not isinstance(searched, CategoricalDistribution)
        if asked_from == searched or not is_numerical or not can_move(proposal[name], asked_from):
            continue
        is_searched = searched.low <= proposal[name] <= searched.high
        if is_searched and asked[name] == nearest_parameter(asked_from, proposal[name]):
            del asked[name]
    return proposal | enqueued(trial) | asked


def can_move(proposed: Any, distribution: Any) -> bool:
    """Tell whether a proposed value has a nearest one in a distribution."""
    return is_number(proposed) and not isinstance(distribution, CategoricalDistribution)


def read_trials(
    trials: list[FrozenTrial],
    distributions: Distributions,
    structure: Structure,
    space: Space,
    directions: list[str],
) -> tuple[History, np.ndarray]:
    """Read Optuna's trials for the search.

    Args:
        trials: All but the one that needs a proposal.
        distributions: The parameters that are searched.
        structure: Their inputs.
        space: The space of those inputs.
        directions: ``"minimize"`` or ``"maximize"``, for each objective.

    Returns:
        The finished trials in the order in which they ended, and the rows of the running and the
        waiting ones, ``k x d``. A trial that has none of the parameters is left out, and so is a
        waiting one whose point is not settled.
    """
    trials = sorted(trials, key=lambda trial: (str(trial.datetime_complete), trial.number))
    numbers = numbers_of([_point(trial, distributions) for trial in trials], distributions)
    has_any = ~np.isnan(numbers).all(axis=1)
    numbers = _without_lost(numbers, trials, distributions, structure)
    trial_numbers = np.array([trial.number for trial in trials])
    is_after_change = trial_numbers[:, None] >= np.array(structure.changes)
    X = space.conditions.canonical(np.hstack([numbers, is_after_change]))
    is_settled = ~np.isnan(X).any(axis=1)
    middles = [middle(spec) for spec in space.inputs]
    X = space.conditions.canonical(np.where(np.isnan(X), middles, X))

    is_finished = np.array([trial.state.is_finished() for trial in trials], bool)
    is_waiting = np.array([trial.state == TrialState.WAITING for trial in trials], bool)
    finished = np.flatnonzero(has_any & is_finished)
    history = History.of_one_run(
        X=X[finished],
        Y=_outputs([trials[row] for row in finished], directions),
        inside=space.contains(X[finished]),
    )
    return history, X[has_any & ~is_finished & (is_settled | ~is_waiting)]


def _without_lost(
    numbers: np.ndarray,
    trials: list[FrozenTrial],
    distributions: Distributions,
    structure: Structure,
) -> np.ndarray:
    """Blank what was proposed for a parameter that the objective had stopped asking for."""
    numbers = numbers.copy()
    for name in structure.lost:
        lacks_it = [name not in trial.params for trial in trials]
        numbers[lacks_it, list(distributions).index(name)] = np.nan
    return numbers


def _outputs(finished: list[FrozenTrial], directions: list[str]) -> np.ndarray:
    """Return the objectives, to be minimised, and then the constraints, ``n x outputs``.

    What is infinitely bad is NaN, and so is the whole row of a failed or pruned trial.
    """
    complete = {i: trial for i, trial in enumerate(finished) if trial.state == TrialState.COMPLETE}
    constraints = {i: trial.constraints for i, trial in complete.items()}
    names = sorted(set().union(*constraints.values()))
    m = len(directions)
    Y = np.full((len(finished), m + len(names)), np.nan)
    for i, trial in complete.items():
        Y[i, :m] = trial.values
        # To Optuna, a constraint that was not set holds.
        Y[i, m:] = [constraints[i].get(name, -np.inf) for name in names]
    Y *= signs(directions, Y.shape[1])

    for j, column in enumerate(Y.T):
        finite = column[np.isfinite(column)]
        column[column == -np.inf] = _beyond_best(finite) if j < m else _typical_slack(finite)
    return np.where(np.isfinite(Y), Y, np.nan)


def _beyond_best(finite: np.ndarray) -> float:
    """Return a value of an objective that is better than all its finite ones."""
    if not len(finite):
        return 0.0
    spread = np.ptp(finite) or abs(finite[0]) or 1.0
    return finite.min() - _LEAD_OF_INFINITY * spread


def _typical_slack(finite: np.ndarray) -> float:
    """Return a value at which a constraint holds: the median of those that do, or else 0."""
    holding = finite[finite <= 0]
    return float(np.median(holding)) if len(holding) else 0.0
