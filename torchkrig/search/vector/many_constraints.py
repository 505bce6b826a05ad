"""Many constraints at the cost of one.

The main models see only the worst of them. All of them become the history's vector, whose entries
share the one covariance of a local model.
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


def condensed_setup(setup: Setup) -> Setup:
    """The setup with a single constraint, if it has many and is the default search; else itself."""
    goal = setup.goal
    options = setup.options
    is_default = options.model is AdaptiveKriging and options.criterion is None
    is_default &= options.region == "auto"
    has_many = goal.num_constraints > setup.settings.most_constraints
    if not (is_default and has_many and goal.has_one_optimum):
        return setup
    return replace(setup, goal=goal_for(1, 1, goal.loss or Loss(first_entry)))


def condensed(history: History) -> History:
    """The history of the objective and the worst constraint, each constraint on its own scale."""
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
        vectors=history.Y if history.vectors is None else history.vectors,
    )
