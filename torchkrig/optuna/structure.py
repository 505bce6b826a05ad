"""Works out a study's space from which trials had which parameters.

An objective declares nothing, so its conditions are inferred: where a complete trial lacks a
parameter, the values of earlier discrete ones should explain why. A wrong guess corrects itself,
since the objective then asks for a parameter that was not proposed, or leaves out one that was.

What they do not explain may be a change of the objective, which gained or lost the parameter at
some trial. The space then gets a fixed input that is 1 from that trial on and 0 before, and the
model learns how much the earlier trials still say. Any other parameter counts as always active.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from optuna.trial import FrozenTrial, TrialState

from torchkrig.optuna.distributions import Distributions, to_input, to_number
from torchkrig.space.inputs import Choice, Discrete, Input, Levels, Real
from torchkrig.space.when import middle

# An ordered input with more values would explain any absence by chance.
_MOST_VALUES_OF_A_PARENT = 16


@dataclass(frozen=True)
class Structure:
    """The inputs that stand for a study's parameters. Conditions name their parents by position.

    Attributes:
        inputs: One for each parameter, in order, and then one for each of the ``changes``.
        changes: The numbers of the trials at which the objective gained or lost a parameter.
        lost: The names that it no longer asks for. Their inputs are fixed.
    """

    inputs: list[Input]
    changes: list[int]
    lost: list[str]


def asked_numbers(trials: list[FrozenTrial], distributions: Distributions) -> np.ndarray:
    """Return what the trials asked for, ``n x parameters``, with NaN for what they did not."""
    return numbers_of([trial.params for trial in trials], distributions)


def numbers_of(points: list[dict[str, Any]], distributions: Distributions) -> np.ndarray:
    """Return dicts of parameters as numbers, ``n x parameters``, with NaN for what they lack."""
    table = np.full((len(points), len(distributions)), np.nan)
    for i, (name, distribution) in enumerate(distributions.items()):
        for row, point in enumerate(points):
            if name in point:
                table[row, i] = to_number(distribution, point[name])
    return table


def infer_structure(trials: list[FrozenTrial], distributions: Distributions) -> Structure:
    """Infer the conditions of some parameters, and the changes of the objective, from trials."""
    table = asked_numbers(trials, distributions)
    trial_numbers = np.array([trial.number for trial in trials], int)
    # Any other trial may have ended, or may still be, before the line that asks for a parameter.
    is_complete = np.array([trial.state == TrialState.COMPLETE for trial in trials], bool)

    inputs: list[Input] = []
    changes = set()
    lost = []
    for i, (name, distribution) in enumerate(distributions.items()):
        has_it = ~np.isnan(table[:, i])
        when, is_unexplained = _explain(inputs, table, has_it, lacks_it=is_complete & ~has_it)
        spec = to_input(distribution, when)
        having = trial_numbers[has_it]
        lacking = trial_numbers[is_unexplained]
        if len(lacking) and (having > lacking.max()).all():
            changes.add(int(lacking.max()) + 1)
        elif len(lacking) and (having < lacking.min()).all():
            changes.add(int(lacking.min()))
            lost.append(name)
            spec = Levels([middle(spec)], when=when)
        inputs.append(spec)
    return Structure(inputs + [Real(1, 1)] * len(changes), sorted(changes), lost)


def _explain(
    earlier: list[Input], table: np.ndarray, has_it: np.ndarray, lacks_it: np.ndarray
) -> tuple[dict[int, list[float]], np.ndarray]:
    """Find a parameter's condition, by taking the parent that explains most until none does.

    Args:
        earlier: The inputs before it, which may be its parents.
        table: The trials' numbers, ``n x parameters``, with NaN for what was not asked for.
        has_it: A mask of the trials that asked for it, ``n``.
        lacks_it: A mask of those that surely did not, ``n``.

    Returns:
        Its ``when``, and a mask, ``n``, of the trials that lack it although that holds.
    """
    if not has_it.any() or not lacks_it.any():
        return {}, lacks_it
    values = {parent: np.unique(table[has_it, parent]) for parent in range(len(earlier))}
    rules_out = {
        parent: ~np.isin(table[:, parent], values[parent])
        for parent in _likeliest_first(earlier)
        if np.isin(values[parent], _numbers(earlier[parent])).all()
    }
    when = {}
    while rules_out:
        explained = {parent: (ruled & lacks_it).sum() for parent, ruled in rules_out.items()}
        best = max(explained, key=explained.__getitem__)
        if not explained[best]:
            break
        when[best] = values[best].tolist()
        lacks_it = lacks_it & ~rules_out.pop(best)
    return when, lacks_it


def _likeliest_first(inputs: list[Input]) -> list[int]:
    """Return the positions of the inputs that could be parents: choices, and then few values."""
    ranks = {
        i: (not isinstance(spec, Choice), spec.count)
        for i, spec in enumerate(inputs)
        if isinstance(spec, Discrete)
        and (isinstance(spec, Choice) or spec.count <= _MOST_VALUES_OF_A_PARENT)
    }
    return sorted(ranks, key=ranks.__getitem__)


def _numbers(spec: Input) -> np.ndarray:
    """Return all the numbers of a discrete input."""
    assert isinstance(spec, Discrete)
    return spec.at(np.arange(spec.count))
