"""``jac=True`` and ``tell(gradients=...)``: a search that uses slopes."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.spatial
import torch

import torchkrig as tk
from torchkrig.search.settings import Settings
from torchkrig.search.vector.sloped import SlopedModel

D = 8
BOX = [(-1, 2)] * D
WEIGHTS = np.linspace(1, 5, D)


def smooth(x):
    """Its least value is 0, at 1.2 in each input."""
    u = np.asarray(x) - 1.2
    return WEIGHTS @ (np.expm1(u) - u), WEIGHTS * np.expm1(u)


def test_the_model_has_the_slopes_that_it_was_given_and_the_jacobian_of_its_mean():
    X = 0.2 * np.random.default_rng(0).normal(size=(5, D))
    values, slopes = map(np.array, zip(*map(smooth, X), strict=True))
    Y = np.column_stack([values, X[:, 0] ** 2])
    slopes = np.stack([slopes, np.full_like(slopes, np.nan)], axis=1)
    model = SlopedModel.fit(X, Y, slopes, 1, Settings(slope_errors=(0.0,)))
    points = torch.from_numpy(X)[None]
    change, jacobian = model.predict(points)
    np.testing.assert_allclose(change[0], Y - Y[0], atol=1e-3)
    np.testing.assert_allclose(jacobian[0, :, 0], slopes[:, 0], atol=1e-3)
    shift = 1e-3 * torch.eye(D, dtype=torch.float64)[2]
    differences = (model.change(points + shift) - model.change(points - shift)) / 2e-3
    np.testing.assert_allclose(jacobian[..., 2], differences, atol=1e-4)


def test_a_few_gradients_reach_the_optimum_and_the_results_model_has_them():
    result = tk.minimize(smooth, BOX, budget=14, jac=True, seed=0)
    assert result.X[0].tolist() == [0.5] * D
    assert result.fun < 1e-3
    assert result.responses is None
    assert isinstance(result.model, tk.GradientKriging)
    beside = result.X[0] + 0.05 * np.eye(D)[-1]
    assert result.model.predict(beside)[0].item() == pytest.approx(smooth(beside)[0], abs=0.02)


@pytest.mark.slow
def test_gradients_come_by_name_in_the_users_units_and_signs():
    def fun(x):
        u = np.log(x["rate"] / 0.003)
        value = -(u**2) - (x["size"] - 30) ** 2 / 100 - (x["kind"] != "b")
        return value, {"rate": -2 * u / x["rate"], "size": -(x["size"] - 30) / 50}

    bounds = {"rate": tk.Real(1e-4, 1, log=True), "size": (0, 100), "kind": tk.Choice(["a", "b"])}
    result = tk.maximize(fun, bounds, budget=18, jac=True, seed=0)
    assert result.fun > -1e-3
    assert result.model.predict(result.x)[0].item() == pytest.approx(result.fun, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("has_gradient, budget", [(True, 16), (False, 45)])
def test_a_constraint_may_have_a_gradient_or_none(has_gradient, budget):
    def fun(x):
        value, gradient = smooth(x)
        return (value, x @ x - 4), [gradient, 2 * x if has_gradient else None]

    limit = {"type": "ineq", "fun": lambda x: 4 - x @ x}
    expected = scipy.optimize.minimize(smooth, np.zeros(D), jac=True, constraints=limit)
    result = tk.minimize(fun, BOX, budget=budget, jac=True, num_constraints=1, seed=0)
    assert result.feasible
    assert result.fun == pytest.approx(expected.fun, rel=0.01)


def test_with_a_loss_the_gradients_are_the_vectors_jacobian():
    A = np.random.default_rng(0).normal(size=(20, D))

    def fun(x):
        return np.sinh(A @ (x - 0.7) / 3), np.cosh(A @ (x - 0.7) / 3)[:, None] * A / 3

    assert tk.least_squares(fun, BOX, budget=7, jac=True, seed=0).fun < 1e-5


@pytest.mark.slow
def test_the_jacobian_serves_the_results_model_and_covariance_with_fewer_runs_than_inputs():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(20, D))
    data = A @ np.full(D, 0.7) + 0.1 * rng.normal(size=20)
    result = tk.least_squares(lambda x: (A @ x - data, A), BOX, budget=5, jac=True, seed=0)
    expected = result.fun / (20 - D) * np.linalg.inv(A.T @ A)
    np.testing.assert_allclose(result.covariance, expected)
    steps = 0.01 * np.eye(D)
    model = pickle.loads(pickle.dumps(result)).model
    slopes = (model.predict(result.X[0] + steps)[0] - model.predict(result.X[0] - steps)[0]) / 0.02
    exact = 2 * A.T @ (A @ result.X[0] - data)
    np.testing.assert_allclose(slopes[:, 0], exact, atol=0.02 * abs(exact).max())


@pytest.mark.slow
def test_inexact_and_missing_slopes_are_used_without_complaint():
    rng = np.random.default_rng(0)

    def fun(x):
        value, gradient = smooth(x)
        gradient = gradient * (1 + 0.2 * rng.normal(size=D))
        return value, np.where(rng.random(D) < 0.2, np.nan, gradient)

    assert tk.minimize(fun, BOX, budget=20, jac=True, seed=0).fun < 0.01


@pytest.mark.slow
def test_wrong_gradients_get_a_warning_and_the_values_guide_the_search():
    def fun(x):
        return np.square(x - 0.2).sum(), -2 * (x - 0.2)

    with pytest.warns(UserWarning, match="gradient of output 0 disagrees"):
        result = tk.minimize(fun, [(0, 1)] * 3, budget=25, jac=True, seed=0)
    assert result.fun < 1e-3


def test_unreadable_gradients_do_not_cost_the_values():
    with pytest.warns(UserWarning, match="3 slopes, for 8 inputs"):
        result = tk.minimize(lambda x: (x.sum(), x[:3]), BOX, budget=2, jac=True)
    np.testing.assert_allclose(result.Y[:, 0], result.X.sum(axis=1))
    with pytest.raises(ValueError, match="must return a pair"):
        tk.minimize(np.sum, BOX, budget=2, jac=True)


def test_told_gradients_survive_a_journal_and_a_pickle(tmp_path):
    X = np.random.default_rng(0).random((3, D))
    values, slopes = map(np.array, zip(*map(smooth, X), strict=True))
    slopes[1, 2] = np.nan
    with tk.Optimizer(BOX, initial=0, journal=tmp_path / "run.jsonl", seed=0) as optimizer:
        optimizer.tell(X, values, gradients=slopes)
    with tk.Optimizer(BOX, journal=tmp_path / "run.jsonl") as resumed:
        np.testing.assert_array_equal([trial.gradients[0] for trial in resumed.trials], slopes)
        expected = resumed.ask(2)

    plain = tk.Optimizer(BOX, initial=0, seed=0)
    for x, value, gradient in zip(X, values, slopes, strict=True):
        plain.tell(x, value, gradients=gradient)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(plain)).ask(2), expected)
    assert smooth(expected[0])[0] < 0.5 * values.min()
    with pytest.raises(ValueError, match="an entry for each of the 3"):
        plain.tell(X, values, gradients=slopes[:2])
    assert plain.nfev == 3


@pytest.mark.parametrize(
    "options", [{"num_objectives": 2}, {"objectives": "mass"}, {"region": "turbo"}]
)
def test_what_cannot_use_gradients_is_refused_by_name(options):
    with pytest.raises(ValueError, match=f"jac and gradients.*{next(iter(options))}"):
        tk.Optimizer(BOX, jac=True, **options)


def test_a_model_of_gradients_that_gets_none_says_so():
    with pytest.warns(UserWarning, match="jac=True"):
        tk.Optimizer(BOX, model=tk.GradientKriging)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_options_in_random_combinations(seed, tmp_path):
    rng = np.random.default_rng(seed)
    fails, has_integer, has_limits, is_known, has_baseline = rng.random(5) < 0.5

    def fun(x):
        if fails and x[1] > 1.4:
            raise RuntimeError("diverged")
        value, gradient = smooth(x)
        if has_limits:
            return (value, np.tile(x, 2) - 1.5), (gradient, np.tile(np.eye(D), (2, 1)))
        return value, gradient

    bounds = [tk.Integer(-1, 2), *BOX[1:]] if has_integer else BOX
    options = {
        "jac": True,
        "num_constraints": 2 * D * int(has_limits),
        "known_constraints": (lambda x: x[2] + x[3] - 3) if is_known else None,
        "x0": [0] * D if has_baseline else None,
        "batch_size": int(rng.choice([1, 2])),
        "journal": tmp_path / "run.jsonl",
    }
    tk.minimize(fun, bounds, budget=12, seed=seed, **options)
    result = tk.minimize(fun, bounds, budget=30, **options)
    assert result.feasible
    assert result.fun < 0.1


def test_a_journals_gradients_are_not_ignored_in_silence(tmp_path):
    path = tmp_path / "run.jsonl"
    tk.minimize(smooth, BOX, budget=1, jac=True, journal=path)
    with pytest.warns(UserWarning, match="The journal has gradients"):
        tk.Optimizer(BOX, region="turbo", journal=path).close()


@pytest.mark.slow
def test_a_descent_that_goes_well_spends_nothing_on_a_check_for_noise():
    result = tk.minimize(smooth, BOX, budget=12, jac=True, x0=[-0.5] * D, seed=0)
    assert scipy.spatial.distance.pdist(result.X[:10]).min() > 1e-4
