"""``fidelities=``: a search that chooses the level of each evaluation as well as its point."""

import json
import pickle
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from botorch.models import SingleTaskGP

import torchkrig as tk
from torchkrig import plots

D = 6
BOX = [(-1, 2)] * D
LEVELS = {"coarse": 1, "fine": 10}
WEIGHTS = np.linspace(1, 5, D)


def truth(x):
    """Its least value is 0, at 1.2 in each input."""
    u = np.asarray(x) - 1.2
    return WEIGHTS @ (np.expm1(u) - u)


def simulator(x, level):
    """The coarse level has other units and a slight tilt, and is everywhere below the truth."""
    return truth(x) if level == "fine" else 0.01 * (truth(x) + 0.05 * x[0]) - 5


def rows_at(result, level):
    return np.array(result.fidelities) == level


@pytest.fixture(scope="module")
def result():
    return tk.minimize(simulator, BOX, budget=12, fidelities=LEVELS, seed=0)


@pytest.mark.slow
def test_a_good_source_beats_the_truth_alone_within_the_same_cost(result):
    alone = tk.minimize(truth, BOX, budget=12, seed=0)
    assert result.fun < alone.fun / 10
    assert result.fun == truth(result.x)
    assert result.costs.sum() == pytest.approx(12)
    assert result.Y[:, 0].tolist() == list(map(simulator, result.X, result.fidelities))


@pytest.mark.slow
def test_the_table_the_summary_and_the_pictures_show_levels_and_cost(result):
    fine = rows_at(result, "fine")
    table = result.to_dataframe()
    assert table["fidelity"].tolist() == result.fidelities
    assert table["cost"].tolist() == np.where(fine, 1, 0.1).tolist()
    assert f"cost: 12 ({(~fine).sum()} at 'coarse', {fine.sum()} at 'fine')" in repr(result)

    ax = plots.convergence(result)
    curve, *ticks = ax.lines
    assert curve.get_xdata()[-1] == pytest.approx(12)
    assert curve.get_ydata().min() == result.fun
    assert {line.get_label(): len(line.get_xdata()) for line in ticks} == {
        "fine": fine.sum(),
        "coarse": (~fine).sum(),
    }
    star = plots.slice(result).lines[-1]
    assert star.get_ydata()[0] == pytest.approx(result.fun, abs=0.05)


@pytest.mark.slow
def test_the_results_model_predicts_the_truth_from_every_level(result):
    fine = rows_at(result, "fine")
    points = result.X[~fine]
    expected = np.array([truth(x) for x in points])
    alone = tk.AdaptiveKriging(result.X[fine], result.Y[fine], seed=0)
    restored = pickle.loads(pickle.dumps(result))
    errors = [abs(m.predict(points)[0][:, 0] - expected).mean() for m in (result.model, alone)]
    assert errors[0] < errors[1] / 5
    assert result.model.predict(result.x)[1] < 0.01
    assert restored.fidelities == result.fidelities
    np.testing.assert_allclose(restored.model.predict(points), result.model.predict(points))


@pytest.mark.slow
def test_a_useless_source_soon_gets_no_more():
    def fun(x, level):
        return truth(x) if level == "fine" else np.sin(37 * x).sum()

    spent = []
    for seed in range(3):
        result = tk.minimize(fun, BOX, budget=20, fidelities=LEVELS, seed=seed)
        spent.append(result.costs[rows_at(result, "coarse")].sum())
    assert np.mean(spent) < 0.15 * 20


@pytest.mark.slow
@pytest.mark.parametrize("coarse_has_it", [True, False])
def test_a_constraint_holds_at_the_truth_whatever_the_coarse_level_says(coarse_has_it):
    def fun(x, level):
        if level == "fine":
            return truth(x), x.sum() - 4
        return simulator(x, level), 2 * x.sum() - 11 if coarse_has_it else np.nan

    limit = {"type": "ineq", "fun": lambda x: 4 - x.sum()}
    expected = scipy.optimize.minimize(truth, np.zeros(D), constraints=limit).fun
    result = tk.minimize(fun, BOX, budget=20, fidelities=LEVELS, num_constraints=1, seed=0)
    assert result.x.sum() <= 4
    # Without it, the truth must find the limit by itself, in under twenty runs.
    assert result.fun == pytest.approx(expected, rel=1e-4 if coarse_has_it else 0.15)


@pytest.mark.parametrize("shape", [lambda g: float(g > 0), lambda g: max(g, 0)])
def test_a_constraint_that_is_flat_where_it_holds_stays_so_once_corrected(shape):
    lab = tk.Optimizer([(0, 1)], fidelities=LEVELS, num_constraints=1)
    coarse = np.linspace(0, 1, 21)[:, None]
    lab.tell(coarse, [(x, shape(0.32 - x)) for (x,) in coarse], fidelity="coarse")
    lab.tell(coarse[::4], [(x, shape(0.42 - x)) for (x,) in coarse[::4]], fidelity="fine")
    corrected = lab._campaign._ladder().at_truth()
    assert corrected.n == 21
    assert (corrected.Y[0, 12:, 1] == 0).all()
    assert (corrected.Y[0, :5, 1] > 0).all()


@pytest.mark.slow
def test_gradients_of_both_levels_remove_the_coarse_ones_tilt():
    def fun(x, level):
        slopes = WEIGHTS * np.expm1(x - 1.2)
        return (truth(x), slopes) if level == "fine" else (truth(x) + x.sum(), slopes + 1)

    result = tk.minimize(fun, BOX, budget=9, fidelities=LEVELS, jac=True, seed=0)
    assert result.fun < 1e-3


@pytest.mark.slow
def test_a_calibration_corrects_each_residual_and_takes_its_covariance_from_the_truth():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(20, D))
    data = A @ np.full(D, 0.7) + 0.01 * rng.normal(size=20)
    bias = rng.normal(size=20)

    def fun(x, level):
        return A @ x - data if level == "fine" else 0.8 * (A @ x) - data + bias

    expected, (least,), *_ = np.linalg.lstsq(A, data)
    result = tk.least_squares(fun, BOX, budget=8, fidelities=LEVELS, seed=0)
    np.testing.assert_allclose(result.x, expected, atol=2e-3)
    exact = least / (20 - D) * np.linalg.inv(A.T @ A)
    np.testing.assert_allclose(np.diag(result.covariance), np.diag(exact), rtol=0.3)
    best = plots.residuals(result).lines[1].get_ydata()
    np.testing.assert_array_equal(best, fun(result.x, "fine"))


@pytest.mark.slow
def test_of_three_levels_one_that_misleads_is_passed_over():
    def fun(x, cells):
        return np.sin(37 * x).sum() if cells == 16 else simulator(x, {4: "", 64: "fine"}[cells])

    result = tk.minimize(fun, BOX, budget=15, fidelities={4: 1, 16: 3, 64: 20}, seed=0)
    assert result.fidelities.count(16) < result.fidelities.count(4) / 3
    assert result.fun < 0.2


@pytest.mark.parametrize("budget", [1, 2, pytest.param(5, marks=pytest.mark.slow)])
def test_a_small_budget_ends_at_the_truth_with_the_best_coarse_point(budget):
    result = tk.minimize(simulator, BOX, budget=budget, fidelities=LEVELS, seed=0)
    fine = (budget + 1) // 3 or 1
    assert result.fidelities == ["coarse"] * 10 * (budget - fine) + ["fine"] * fine
    assert result.costs.sum() == pytest.approx(budget)
    assert result.X[-fine].tolist() == result.X[result.Y[:, 0].argmin()].tolist()


def test_a_users_own_points_go_to_the_truth_and_then_to_the_coarse_level():
    lab = tk.Optimizer(BOX, fidelities=LEVELS, x0=np.zeros(D), seed=0)
    X, levels = lab.ask(2)
    assert levels == ["fine", "coarse"]
    lab.tell(X, list(map(simulator, X, levels)), fidelity=levels)
    (x,), levels = lab.ask()
    assert (x.tolist(), levels) == ([0] * D, ["coarse"])


def test_a_told_point_finishes_only_a_trial_of_its_level():
    lab = tk.Optimizer(BOX, fidelities=LEVELS, seed=0)
    X, _ = lab.ask()
    with pytest.raises(ValueError, match="needs the level"):
        lab.tell(X, [1.0])
    with pytest.raises(ValueError, match="'medium', which is none of"):
        lab.tell(X, [1.0], fidelity="medium")
    lab.tell(X, [1.0], fidelity="fine")
    assert len(lab.pending) == 1
    lab.tell(lab.trials[:1], [-3.0])
    assert lab.result().fidelities == ["fine", "coarse"]
    assert lab.result().fun == 1
    assert lab.ask(fidelity="fine")[1] == ["fine"]


def test_no_best_is_reported_before_the_truth_has_run():
    lab = tk.Optimizer(BOX, fidelities=LEVELS, seed=0)
    X, levels = lab.ask(3)
    lab.tell(X, [1, 2, 3], fidelity=levels)
    assert lab.result().x is None


def test_a_journal_may_gain_levels_but_not_lose_them(tmp_path):
    path = tmp_path / "run.jsonl"
    first = tk.minimize(truth, BOX, budget=2, initial=2, journal=path, seed=0)
    with tk.Optimizer(BOX, fidelities=LEVELS, journal=path) as lab:
        assert lab.result().fidelities == ["fine"] * 2
        X, levels = lab.ask()
    with tk.Optimizer(BOX, fidelities={"coarse": 2, "fine": 5}, journal=path) as lab:
        assert lab.trials[-1].fidelity == levels[0] == "coarse"
        lab.tell(X, [-9.0], fidelity=levels)
        assert lab.result().costs.tolist() == [1, 1, 0.4]
        assert lab.result().fun == first.fun
    assert json.loads(path.read_text().splitlines()[-1])["fidelity"] == "coarse"
    for other in None, {"rough": 1, "fine": 10}:
        with pytest.raises(ValueError, match="at the level 'coarse'"):
            tk.Optimizer(BOX, fidelities=other, journal=path)


@pytest.mark.slow
@pytest.mark.parametrize("broken", LEVELS)
def test_a_broken_level_stops_the_search_though_the_other_works(broken, tmp_path):
    def fun(x, level):
        if level == broken:
            raise OSError("no licence")
        return simulator(x, level)

    options = {"budget": 14, "fidelities": LEVELS, "journal": tmp_path / "run.jsonl", "seed": 0}
    with pytest.raises(OSError, match=f"at the fidelity '{broken}' so far has failed"):
        tk.minimize(fun, BOX, **options)
    mended = tk.minimize(simulator, BOX, **options)
    assert not mended.errors
    assert mended.costs.sum() > 13


@pytest.mark.slow
def test_a_program_and_the_progress_bar_are_told_the_level(tmp_path, capsys):
    script = "import os, sys; print(float(sys.argv[1]) + float(os.environ['TORCHKRIG_FIDELITY']))"
    command = tk.Command([sys.executable, "-S", "-c", script, "{fidelity}"], folder=tmp_path)
    result = tk.minimize(command, BOX, budget=2, fidelities={8: 1, 32: 3}, progress=True)
    assert result.Y[:, 0].tolist() == [16, 16, 16, 64]
    last = capsys.readouterr().err.split("\r")[-1]
    assert "2.0/2" in last
    assert "3 at 8, 1 at 32" in last


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fidelities": [1, 10]}, "must be a dict"),
        ({"fidelities": {}}, "is empty"),
        ({"fidelities": {"fine": 10, "coarse": 1}}, "from the cheapest"),
        ({"fidelities": {"coarse": 0, "fine": 1}}, "above 0"),
        ({"fidelities": {None: 1, "fine": 2}}, "by text or by a number"),
        ({"fidelities": LEVELS, "tolerance": 0.1}, "tolerance does not go"),
        ({"fidelities": LEVELS, "model": tk.MultiFidelityKriging}, "of a single level"),
    ],
)
def test_what_cannot_work_is_refused_before_any_evaluation(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tk.minimize(pytest.fail, BOX, budget=5, **options)


def test_a_level_needs_fidelities_and_a_sheet_has_none(tmp_path):
    with pytest.raises(ValueError, match="needs levels"):
        tk.Optimizer(BOX).tell([[0] * D], [1.0], fidelity="fine")
    with pytest.raises(ValueError, match="needs levels"):
        tk.Optimizer(BOX).ask(fidelity="fine")
    with pytest.raises(ValueError, match="Sheets do not go with fidelities"):
        tk.Optimizer(BOX, fidelities=LEVELS).ask_sheet(2, tmp_path / "round.csv")


SPACES = {
    "box": {"a": (0, 1), "b": (0, 1), "c": (0, 1)},
    "mixed": {"a": tk.Real(0.01, 1, log=True), "b": tk.Integer(0, 4), "c": tk.Choice([0, 1])},
    "finite": {"a": tk.Levels([0.1, 0.5, 0.9]), "b": tk.Integer(0, 2), "c": tk.Choice([0, 1])},
    "nested": {"a": (0, 1), "c": tk.Choice([0, 1]), "b": tk.Real(0, 1, when={"c": 1})},
}
OUTPUTS = {
    "value": {},
    "maximised": {"directions": "maximize"},
    "constraint": {"num_constraints": 1},
    "front": {"num_objectives": 2},
    "squares": {"loss": "squares"},
    "named": {"objectives": "mass", "limits": {"stress": (None, 0.3)}},
    "gradient": {"jac": True},
}
OTHERS = [
    {"noisy": True},
    {"batch_size": 3},
    {"x0": {"a": 0.5, "b": 1, "c": 1}},
    {"known_constraints": lambda x: x["a"] - 0.95},
    {"warp": None},
    {"model": tk.KPLS},
]


def combined(kind, fails):
    def fun(x, level):
        bias = {"rough": 0.2, "coarse": 0.1, "fine": 0}[level]
        if fails and (x["a"] > 0.8 if level == "fine" else x["a"] < 0.05):
            raise RuntimeError("diverged")
        u = np.array([x["a"] - 0.4 - bias / 4, x.get("b", 0) - 1, 0.3 * x["c"]])
        value = u @ u - bias
        stress = 0.8 - x["a"] - bias
        return {
            "value": value,
            "maximised": -value,
            "constraint": (value, stress - 0.3),
            "front": (value, stress),
            "squares": u + bias,
            "named": {"mass": value, "stress": stress},
            "gradient": (value, {"a": 2 * u[0]}),
        }[kind]

    return fun


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(7))
def test_options_in_combination_keep_the_budget_and_report_the_truth(seed, tmp_path):
    rng = np.random.default_rng(seed)
    kind = list(OUTPUTS)[seed % len(OUTPUTS)]
    bounds = SPACES[rng.choice(list(SPACES))]
    levels = (
        {"rough": 1, "coarse": 2, "fine": 7} if rng.random() < 0.3 else {"coarse": 1, "fine": 4}
    )
    options = OUTPUTS[kind] | {
        "fidelities": levels,
        "seed": seed,
        "journal": tmp_path / "run.jsonl",
    }
    for other in OTHERS:
        options |= other if rng.random() < 0.25 else {}
    fun = combined(kind, fails=rng.random() < 0.4)

    stop = rng.integers(3, 15)
    first = tk.minimize(fun, bounds, budget=10, callback=lambda r: r.nfev == stop, **options)
    with ThreadPoolExecutor(3) as pool:
        executor = pool if rng.random() < 0.3 else None
        result = tk.minimize(fun, bounds, budget=10, executor=executor, **options)
    assert 9 < result.costs.sum() <= 10 + 1e-9 or "used up" in result.message
    table = result.to_dataframe()
    runs = table[[*bounds, "fidelity"]].astype(str)
    assert set(map(tuple, first.to_dataframe()[runs.columns].astype(str).values)) <= set(
        map(tuple, runs.values)
    )
    at_best = (table["a"] == result.x["a"]) & (table["fidelity"] == "fine")
    assert at_best.any()
    if kind == "value" and not result.noisy:
        assert result.fun == table[table["fidelity"] == "fine"].iloc[:, 3].min()
    reopened = tk.minimize(pytest.fail, bounds, budget=9, **options)
    assert reopened.to_dataframe().equals(table)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "result.model is fitted to the truth alone")
        assert np.isfinite(result.model.predict(result.x)).all()


@pytest.mark.slow
def test_a_copy_goes_on_exactly_as_the_original_does():
    lab = tk.Optimizer(BOX, budget=10, fidelities=LEVELS, seed=0)
    for step in range(22):
        copy = pickle.loads(pickle.dumps(lab)) if step % 4 == 1 else None
        X, levels = lab.ask(2)
        if copy is not None:
            np.testing.assert_equal(copy.ask(2), (X, levels))
        lab.tell(X, list(map(simulator, X, levels)), fidelity=levels)


@pytest.mark.slow
def test_another_kind_of_model_says_that_it_has_only_the_truth():
    lab = tk.Optimizer(BOX, fidelities=LEVELS, model=SingleTaskGP, seed=0)
    X = np.random.default_rng(0).random((8, D))
    for level in LEVELS:
        lab.tell(X, [simulator(x, level) for x in X], fidelity=level)
    with pytest.warns(UserWarning, match="truth alone"):
        mean, _ = lab.result().model.predict(X)
    np.testing.assert_allclose(mean[:, 0], [truth(x) for x in X], rtol=0.1)
