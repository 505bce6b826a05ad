"""Which searches descend on a vector, and what their main models see of it.

Beside a loss's, the vector may be the outputs themselves: if they have gradients, or if there are
many constraints. The main models then see only the worst constraint, at the cost of one.
"""

from dataclasses import replace

import numpy as np

from torchkrig.models.adaptive import AdaptiveKriging
from torchkrig.search import arrays
from torchkrig.search.goals import goal_for
from torchkrig.search.history import HUGE, History
from torchkrig.search.loss import Loss, first_entry
from torchkrig.search.options import Setup

_ROWS_TO_SCALE = 10  # the first so many; scales that went on changing would spoil every warm start


def reduced_setup(setup: Setup) -> Setup:
    """The setup whose goal the search pursues: this one, unless its outputs are to be a vector."""
    goal = setup.goal
    options = setup.options
    if options.criterion is not None or options.region != "auto" or not goal.has_one_optimum:
        return setup
    loss = goal.loss or Loss(first_entry)
    if goal.num_constraints > setup.settings.most_constraints and options.model is AdaptiveKriging:
        return replace(setup, goal=goal_for(1, 1, loss))
    if options.has_gradients:
        return replace(setup, goal=goal_for(1, goal.num_constraints, loss))
    return setup


def reduced(history: History, setup: Setup) -> History:
    """The history as the goal of a ``reduced_setup`` takes it."""
    if setup.goal.loss is not None and history.vectors is None:
        history = replace(history, vectors=history.Y)
    if setup.goal.num_constraints == setup.vector_constraints:
        return history
    return _with_worst_constraint(history)


def _with_worst_constraint(history: History) -> History:
    """The objective and the worst constraint, where each constraint is on its own scale."""
    constraints = history.Y[..., 1:].clip(-HUGE, HUGE)
    scale = arrays.positive_or(arrays.mean(abs(constraints[:, :_ROWS_TO_SCALE])))
    worst = (constraints / scale).argmax(axis=-1, keepdims=True)  # or the first that is missing

    def with_worst(values: np.ndarray, unit: np.ndarray | float) -> np.ndarray:
        chosen = np.take_along_axis(values[..., 1:] / unit, worst, axis=-1)
        return np.concatenate([values[..., :1], chosen], axis=-1)

    return replace(
        history,
        Y=with_worst(history.Y, scale),
        Yvar=None if history.Yvar is None else with_worst(history.Yvar, scale**2),
    )
