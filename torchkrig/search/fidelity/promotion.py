"""Which of the points that a cheaper level has evaluated is worth a dearer run."""

import numpy as np

from torchkrig.search.fidelity.ladder import Merged
from torchkrig.search.goals import Goal
from torchkrig.search.history import History

_MOST_ROWS = 128  # that are weighed, and that they are weighed against
_DRAWS = 64
_TAILS = 3  # degrees of freedom, since the discrepancy is judged from few pairs


def most_promising(
    goal: Goal,
    merged: Merged,
    candidates: np.ndarray,
    promoted: np.ndarray,
    rng: np.random.Generator,
) -> int:
    """The candidate that is expected to improve most on the promoted rows, by the goal's measure.

    Args:
        goal: What is wanted of the outputs.
        merged: The corrected evaluations.
        candidates: Some of its rows, from the best to the worst.
        promoted: Those of its rows that the dearer level has, or soon will.
        rng: The source of the draws of the discrepancy.
    """
    candidates = candidates[:_MOST_ROWS]
    chosen = merged.history.of_rows(candidates[None])
    spread = np.sqrt(merged.variances[:, candidates])
    above = chosen.with_responses(chosen.responses + spread, goal.loss).Y
    below = chosen.with_responses(chosen.responses - spread, goal.loss).Y
    deviations = np.nan_to_num(abs(above - below) / 2)

    outputs = chosen.Y.shape[-1]
    errors = rng.standard_t(_TAILS, size=(_DRAWS // 2, 1, outputs))
    draws = chosen.Y + deviations * np.concatenate([errors, -errors])

    # Each draw of each candidate is the last row of an imagined run. Progress needs no inputs.
    runs = _DRAWS * len(candidates)
    known = merged.history.of_rows(promoted[None, -_MOST_ROWS:])
    before = History(known.X[..., :0], known.Y, known.inside).of_runs(np.zeros(runs, int))
    last = History(np.empty((runs, 1, 0)), draws.reshape(runs, 1, -1), np.ones((runs, 1), bool))
    progress = goal.progress(before.followed_by(last)).reshape(_DRAWS, -1)
    return candidates[progress.mean(axis=0).argmax()]


def most_unlike(order: np.ndarray, candidates: np.ndarray, promoted: np.ndarray) -> int:
    """The candidate whose place in the ``order`` is farthest from the promoted rows', or the best.

    The first pairs are to show a link, which takes a spread of values.
    """
    places = np.argsort(order)
    gaps = abs(places[candidates, None] - places[promoted])
    return candidates[gaps.min(axis=1, initial=len(order)).argmax()]
