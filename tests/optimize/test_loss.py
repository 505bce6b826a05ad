"""``least_squares``, ``loss`` and many constraints: using all that a simulator returns."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import torch

import torchkrig as tk

TIMES = np.linspace(0, 3, 30)
BOUNDS = [(0, 4), (0.1, 3), (-1, 1)]
TRUTH = np.array([2.5, 1.3, 0.4])


def decay(x, times=TIMES):
    return x[0] * np.exp(-x[1] * times) + x[2]


DATA = decay(TRUTH) + 0.02 * np.random.default_rng(0).normal(size=len(TIMES))


def residuals(x):
    return decay(np.asarray(x)) - DATA


def least_misfit():
    return 2 * scipy.optimize.least_squares(residuals, TRUTH).cost


@pytest.mark.parametrize("bounds", [BOUNDS, [(0, 4), tk.Real(0.01, 10, log=True), (-1, 1)]])
def test_the_fit_and_its_covariance_are_those_of_curve_fit(bounds):
    result = tk.least_squares(residuals, bounds, budget=25, seed=0)
    x, covariance = scipy.optimize.curve_fit(lambda t, *x: decay(x, t), TIMES, DATA, TRUTH)
    errors = np.sqrt(np.diag(covariance))
    assert (abs(result.x - x) < 0.1 * errors).all()
    assert (abs(result.covariance - covariance) < 0.1 * np.outer(errors, errors)).all()
    assert result.undetermined == []
    np.testing.assert_array_equal(result.responses, [residuals(x) for x in result.X])
    np.testing.assert_allclose(result.Y, np.square(result.responses).sum(1, keepdims=True))
    assert result.fun == result.Y.min()

    copy = pickle.loads(pickle.dumps(result))
    np.testing.assert_array_equal(copy.responses, result.responses)
    np.testing.assert_array_equal(copy.covariance, result.covariance)


def test_inputs_that_only_act_together_are_named_as_undetermined():
    def fun(x):
        return residuals([x["a"] + x["b"], x["rate"], 0.4])

    result = tk.least_squares(fun, {"a": (0, 2), "rate": (0.1, 3), "b": (0, 2)}, budget=25, seed=0)
    assert result.undetermined == ["a", "b"]
    assert "not pinned down by the data: ['a', 'b']" in repr(result)


@pytest.mark.slow
def test_a_loss_with_corners_reaches_the_minimax_fit():
    result = tk.minimize(residuals, BOUNDS, budget=30, loss=lambda Y: Y.abs().amax(-1), seed=0)
    brute = scipy.optimize.minimize(
        lambda x: abs(residuals(x)).max(), result.x, method="Nelder-Mead", tol=1e-10
    )
    assert result.fun == abs(residuals(result.x)).max()
    assert result.fun < 1.02 * brute.fun
    assert result.covariance is None


def test_a_tolerance_stops_a_fit_that_has_converged():
    result = tk.least_squares(residuals, BOUNDS, budget=40, tolerance=1e-4, seed=0)
    assert result.nfev < 25
    assert result.fun < least_misfit() + 1e-3


def test_a_loss_may_be_maximised():
    result = tk.maximize(residuals, BOUNDS, budget=16, loss=lambda y: -(y @ y), seed=0)
    assert -1.5 * least_misfit() < result.fun == result.Y.max()


@pytest.mark.slow
def test_constraints_follow_the_vector():
    result = tk.least_squares(
        lambda x: (residuals(x), x[0] * x[1] - 2), BOUNDS, budget=30, num_constraints=1, seed=0
    )
    limit = {"type": "ineq", "fun": lambda x: 2 - x[0] * x[1]}
    expected = scipy.optimize.minimize(
        lambda x: residuals(x) @ residuals(x), TRUTH, constraints=limit
    )
    assert result.feasible
    assert result.Y.shape == (30, 2)
    assert result.fun < 1.01 * expected.fun


@pytest.mark.slow
def test_many_constraints_come_as_an_array_and_are_met_at_scipys_optimum():
    normals = np.random.default_rng(1).normal(size=(40, 4))

    def fun(x):
        return -x.sum(), normals @ x + np.square(x).sum() - 1

    limits = {"type": "ineq", "fun": lambda x: -fun(x)[1]}
    expected = scipy.optimize.minimize(lambda x: fun(x)[0], np.zeros(4), constraints=limits)
    result = tk.minimize(fun, [(-1, 1)] * 4, budget=35, num_constraints=40, seed=0)
    assert result.Y.shape == (35, 41)
    assert (fun(result.x)[1] <= 0).all()
    assert result.fun == pytest.approx(expected.fun, rel=3e-3)


def test_gaps_in_the_data_are_left_out_with_a_warning_and_no_row_wins_by_what_it_lacks():
    def fun(x):
        values = residuals(x)
        values[4] = np.nan
        if x[0] < 2:
            values[1:] = np.nan
        return values

    with pytest.warns(UserWarning, match="No evaluation has 1 of the residuals"):
        result = tk.least_squares(fun, BOUNDS, budget=20, initial=[[3, 1, 0], [1, 1, 0]], seed=0)
    assert result.fun < 1.1 * least_misfit()
    assert list(result.errors) == np.flatnonzero(result.X[:, 0] < 2).tolist()
    assert np.isfinite(result.responses[1, 0])


@pytest.mark.parametrize(
    "loss, complaint",
    [
        (lambda y: y.square(), "not one number"),
        (lambda y: y.square().sum().item(), "no gradient"),
        (lambda y: y.detach().sum(), "no gradient"),
        (lambda y: np.sum(np.square(y)), "torch, not NumPy"),
    ],
)
def test_a_bad_loss_is_refused_and_its_evaluation_is_kept(loss, complaint, tmp_path):
    path = tmp_path / "run.jsonl"
    with pytest.raises(ValueError, match=complaint) as caught:
        tk.minimize(residuals, BOUNDS, budget=9, loss=loss, journal=path)
    (first,) = caught.value.result.responses
    mended = tk.least_squares(lambda x: 1 / 0, BOUNDS, budget=1, journal=path)
    assert mended.fun == pytest.approx(first @ first)


@pytest.mark.parametrize("failure", [1e9, np.nan])
def test_one_number_in_the_place_of_a_vector_is_a_failure_even_at_first(failure):
    answers = iter([failure, DATA, failure])
    result = tk.least_squares(lambda x: next(answers), BOUNDS, budget=3)
    assert list(result.errors) == [0, 2]
    assert result.responses.shape == (3, 30)

    answers = iter([np.full((2, 1), np.nan), np.ones((2, 1, 4)), np.full((2, 1), np.nan)])
    runs = tk.Replicates(BOUNDS, 2, loss="squares").run(lambda X: next(answers), 3)
    np.testing.assert_array_equal(runs.Y[..., 0], [[np.nan, 4, np.nan]] * 2)


def test_a_search_that_never_gets_a_loss_stops_early():
    with pytest.raises(ValueError, match="nansum") as caught:
        tk.minimize(lambda x: [*x, np.nan], BOUNDS, budget=30, loss=lambda y: y.square().sum())
    assert caught.value.result.nfev == 6


def test_a_sheet_is_refused_with_a_loss(tmp_path):
    with pytest.raises(ValueError, match="Sheets do not go with loss"):
        tk.Optimizer(BOUNDS, loss="squares").ask_sheet(2, tmp_path / "round.csv")


def test_a_vector_whose_length_changes_stops_the_run_and_is_kept(tmp_path):
    lengths = iter([30, 30, 29])
    path = tmp_path / "run.jsonl"
    with pytest.raises(ValueError, match="29 numbers for a point, where others had 30") as caught:
        tk.least_squares(lambda x: residuals(x)[: next(lengths)], BOUNDS, budget=9, journal=path)
    assert str(residuals(caught.value.result.X[2])[:29].tolist()) in path.read_text()


@pytest.mark.parametrize(
    "options, complaint",
    [
        ({"loss": "cubes"}, "loss must be"),
        ({"loss": "squares", "directions": "maximize"}, "cannot be maximised"),
        ({"loss": "squares", "num_objectives": 2}, "loss does not go with"),
        ({"loss": "squares", "objectives": "curve"}, "loss does not go with"),
    ],
)
def test_what_does_not_go_with_a_loss_is_refused_by_name(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        tk.Optimizer(BOUNDS, **options)


def test_a_journal_with_a_loss_is_not_taken_for_one_without(tmp_path):
    tk.least_squares(residuals, BOUNDS, budget=1, journal=tmp_path / "run.jsonl")
    with pytest.raises(ValueError, match="has_loss"):
        tk.Optimizer(BOUNDS, journal=tmp_path / "run.jsonl")


def test_replicates_fit_side_by_side_and_the_first_repeats_a_single_search():
    def fun(X):
        return (
            X[..., :1] * (-X[..., 1:2] * torch.tensor(TIMES)).exp()
            + X[..., 2:]
            - torch.tensor(DATA)
        )

    runs = tk.Replicates(BOUNDS, 3, loss="squares", budget=14, seed=5).run(fun, 7)
    runs = pickle.loads(pickle.dumps(runs)).run(fun)
    assert (runs.best[:, -1] < 2 * least_misfit()).all()
    single = tk.least_squares(residuals, BOUNDS, budget=14, seed=5)
    np.testing.assert_allclose(runs[0].X[:8], single.X[:8], atol=1e-5)
    assert runs[2].responses.shape == (14, 30)


SPACES = {
    "box": BOUNDS,
    "integer": [tk.Integer(0, 4), *BOUNDS[1:]],
    "choice": {"a": (0, 4), "rate": (0.1, 3), "level": tk.Choice([-1.0, 0.4, 1.0])},
    "grid": [tk.Integer(0, 4), tk.Levels([0.5, 1.3, 2, 3]), tk.Levels([-1, 0, 0.4])],
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_options_in_random_combinations(seed, tmp_path):
    rng = np.random.default_rng(seed)
    bounds = list(SPACES.values())[seed % len(SPACES)]
    fails, is_noisy, is_limited, is_known, is_threaded, is_custom = rng.random(6) < 0.4

    def row(point):
        return np.array(list(point.values()) if isinstance(point, dict) else point)

    def fun(point):
        x = row(point)
        if fails and x[1] > 2.2:
            raise RuntimeError("diverged")
        values = residuals(x) + 0.01 * is_noisy * rng.normal(size=len(DATA))
        return (values, np.linspace(3.5, 5, 12) * -1 + x[0]) if is_limited else values

    with ThreadPoolExecutor(2) as pool:
        options = {
            "loss": (lambda y: y.square().sum()) if is_custom else "squares",
            "num_constraints": 12 * int(is_limited),
            "known_constraints": (lambda x: row(x)[0] + row(x)[1] - 4.5) if is_known else None,
            "batch_size": int(rng.choice([1, 3])),
            "executor": pool if is_threaded else None,
            "journal": tmp_path / "run.jsonl",
        }
        first = tk.minimize(fun, bounds, budget=10, seed=seed, **options)
        result = tk.minimize(fun, bounds, budget=28, **options)
    assert result.nfev == 28
    assert sorted(map(repr, result.responses[:10])) == sorted(map(repr, first.responses))
    assert not is_known or (result.X[:, :2].sum(axis=1) <= 4.5).all()
    assert result.feasible
    misfit = np.square(residuals(row(result.x))).sum()
    assert misfit < (1.5 if isinstance(bounds, list) and bounds is not BOUNDS else 0.1)
