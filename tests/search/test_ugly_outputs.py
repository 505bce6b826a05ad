"""Penalties, passes and fails, plateaus and chaos mislead neither the search nor its result."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from torchkrig import Optimizer, maximize, minimize
from torchkrig.search.history import History
from torchkrig.search.penalties import without_penalties
from torchkrig.search.settings import Settings

SQUARE = [(0, 1)] * 2


def are_penalties(X, y):
    history = History.of_one_run(X, y[:, None], np.ones(len(y), bool))
    return np.isnan(without_penalties(history, np.array([True]), Settings()).Y[0, :, 0])


def rippled(x):
    return float((np.square(x - 0.3) + 0.3 * np.sin(4 * (x - 0.3)) ** 2).sum())


@pytest.mark.parametrize(
    ("penalty", "found"),
    [
        (lambda v: 1e10, True),
        (lambda v: 999.0, True),
        (lambda v: 1e150, True),
        (lambda v: 1e10 + v, True),
        (lambda v: 1e8 * (1 + 9 * v), True),
        (lambda v: np.where(v > 0.8, 1e30, 1e6), True),
        (lambda v: np.exp(30 * v - 18), False),
        (lambda v: 2.0, False),
    ],
)
def test_which_values_are_penalties(penalty, found):
    X = np.random.default_rng(0).random((30, 2))
    invalid = X[:, 0] > 0.6
    y = np.where(invalid, penalty(X[:, 0]), X.sum(1))
    assert np.array_equal(are_penalties(X, y), invalid & found)


@pytest.mark.parametrize("unit", [1, 1e12])
def test_a_search_that_has_converged_leaves_no_penalties(unit):
    rng = np.random.default_rng(0)
    X = np.vstack([rng.random((8, 2)), 0.3 + 1e-6 * rng.normal(size=(12, 2))])
    assert not are_penalties(X, unit * np.square(X - 0.3).sum(1)).any()


@pytest.mark.parametrize(
    ("search", "penalty"), [(minimize, 1e10), (maximize, -np.finfo(float).max)]
)
def test_a_penalty_is_kept_and_steers_as_a_failure_does(search, penalty):
    def run(invalid):
        sign = np.sign(penalty)
        return search(
            lambda x: invalid if x.sum() > 1.2 else sign * rippled(x),
            SQUARE,
            budget=14,
            initial=9,
            seed=1,
        )

    result, failing = run(penalty), run(None)
    assert np.array_equal(result.X, failing.X) and not result.errors
    assert (penalty == result.Y).sum() == len(failing.errors) > 1
    assert result.model.predict(result.x)[0].item() == pytest.approx(result.fun, abs=0.01)


@pytest.mark.parametrize("noisy", [None, True])
@pytest.mark.parametrize("values", [(0, 1), (-1, 1), (0, 1e10)])
def test_an_observed_pass_stands(values, noisy):
    for seed in range(3):
        X = np.random.default_rng(seed).random((30, 3))
        y, broke = np.array(list(map(rippled, X))), np.square(X - 0.6).sum(1) > 0.2
        Y = np.c_[y, np.take(values, broke.astype(int))]
        result = Optimizer(
            [(0, 1)] * 3, num_constraints=1, initial=(X, Y), noisy=noisy, seed=0
        ).result()
        row = abs(X - result.x).max(1).argmin()
        assert result.feasible and not broke[row]
        assert noisy or y[row] == y[~broke].min()


@pytest.mark.slow
@pytest.mark.parametrize(
    "report", [lambda g: float(g > 0), lambda g: max(g, 0)], ids=["0 or 1", "clipped"]
)
def test_a_constraint_that_is_flat_where_it_holds_is_searched_to_its_edge(report):
    def fun(x):
        return x.sum(), report(np.linalg.norm(x - 0.6) - 0.3)

    best = [minimize(fun, SQUARE, budget=35, num_constraints=1, seed=seed).fun for seed in range(3)]
    assert np.median(best) < 1.2 - 0.3 * 2**0.5 + 0.04


def test_while_everything_fails_its_constraint_alike_it_explores():
    result = minimize(
        lambda x: (rippled(x), 1), SQUARE, budget=25, initial=4, num_constraints=1, seed=0
    )
    assert pdist(result.X[4:]).min() > 0.1 and not result.feasible


@pytest.mark.slow
def test_a_well_in_a_plateau_is_found_and_descended():
    def fun(x):
        return min(np.square(x - [0.7, 0.2]).sum(), 0.03)

    assert np.median([minimize(fun, SQUARE, budget=35, seed=seed).fun for seed in range(3)]) < 1e-3


def chaos(x):
    state = 0.1 + 0.4 * x.sum()
    for _ in range(200):
        state = 3.99 * state * (1 - state)
    return rippled(x) + 0.3 * state


def test_chaos_is_never_called_noise():
    said = []
    result = minimize(
        chaos, SQUARE, budget=22, initial=8, seed=0, callback=lambda r: said.append(r.noisy)
    )
    assert not any(said) and result.fun == result.Y.min()
    assert len(np.unique(result.X, axis=0)) == 21
    X = np.random.default_rng(0).random((60, 2))
    assert not Optimizer(SQUARE, initial=(X, list(map(chaos, X)))).result().noisy


def test_only_the_outputs_whose_repeats_differ_are_estimated():
    rng = np.random.default_rng(0)
    X = np.tile(rng.random((12, 2)), (2, 1))
    Y = np.c_[X.sum(1) + 0.1 * rng.normal(size=24), list(map(chaos, X))]
    result = Optimizer(SQUARE, num_objectives=2, initial=(X, Y), seed=0).result()
    assert (
        result.noisy
        and np.isin(result.pareto_Y[:, 1], Y).all()
        and not np.isin(result.pareto_Y[:, 0], Y).any()
    )
