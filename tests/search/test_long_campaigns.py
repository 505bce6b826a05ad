"""A campaign with more rows than a model takes goes on from those that matter."""

from functools import partial

import numpy as np
import pytest

from torchkrig import AdaptiveKriging, Kriging, Optimizer
from torchkrig.search.goals import goal_for
from torchkrig.search.history import History
from torchkrig.search.relevance import relevant_rows
from torchkrig.space.reading import read_space

CUBE = [(0, 1)] * 3


def sphere(X):
    return np.square(X - 0.3).sum(-1)


def test_the_rows_kept_hold_the_best_their_neighbours_the_latest_and_a_spread():
    X = np.random.default_rng(0).random((2, 500, 3))
    y = sphere(X) + np.sin(40 * X[..., 0])
    history = History(X, y[..., None], np.ones((2, 500), bool))
    kept = relevant_rows(history, read_space(CUBE), goal_for(1, 0), 80)
    for run, rows in enumerate(kept):
        nearest = np.linalg.norm(X[run] - X[run, y[run].argmin()], axis=1).argsort()
        assert len(set(rows)) == 80
        assert {*y[run].argsort()[:20], *nearest[:20], *range(480, 500)} <= set(rows)
    one_earlier = relevant_rows(history.first(499), read_space(CUBE), goal_for(1, 0), 80)
    assert len(set(kept[0]) - set(one_earlier[0])) <= 3


@pytest.mark.parametrize("Model", [AdaptiveKriging, Kriging])
def test_max_rows_bounds_the_models_of_a_search_and_of_its_result(Model):
    X = np.random.default_rng(0).random((300, 3))
    optimizer = Optimizer(CUBE, model=partial(Model, max_rows=40), seed=0)
    optimizer.tell(X, sphere(X))
    for _ in range(2):
        asked = optimizer.ask(2)
        optimizer.tell(asked, sphere(asked))
    result = optimizer.result()
    assert result.nfev == 304 and result.fun < sphere(X).min() / 10
    with pytest.warns(UserWarning, match="40 of the 304 evaluations"):
        assert len(result.model.train_X) == 40
