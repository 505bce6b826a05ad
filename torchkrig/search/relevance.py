"""The rows that matter, when a campaign has more than a model can be fitted to."""

import numpy as np

from torchkrig.search import arrays
from torchkrig.search.goals import Goal
from torchkrig.search.history import History
from torchkrig.space.space import Space


def relevant_rows(history: History, space: Space, goal: Goal, most: float) -> np.ndarray:
    """The indices of at most so many rows of each run, ascending: ``runs x min(n, most)``.

    They are taken in equal numbers from the best, the nearest to the best, the latest, and a
    random sample that changes little as the history grows.
    """
    runs, n = history.runs, history.n
    if n <= most:
        return np.tile(np.arange(n), (runs, 1))
    by_value = goal.rank(history).order
    codes = space.encode(history.X)
    offsets = codes - arrays.take_rows(codes, by_value[:, :1])
    offsets = np.where(space.ordered, offsets, offsets != 0)
    by_distance = np.argsort(np.square(offsets).sum(axis=-1), axis=1)
    by_age = np.arange(n)[None, ::-1]
    by_lot = np.argsort(np.random.default_rng(0).random((1, n)), axis=1)

    first_place = np.full((runs, n), n)
    for order in by_value, by_distance, by_age, by_lot:
        first_place = np.minimum(first_place, arrays.positions(order))
    kept = np.argsort(first_place, axis=1, kind="stable")[:, : int(most)]
    return np.sort(kept, axis=1)
