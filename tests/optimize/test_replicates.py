"""Many searches as one batch: each is the search that it would have been alone."""

import pickle
from functools import partial

import numpy as np
import pytest
import torch
from botorch.acquisition import UpperConfidenceBound
from botorch.models import SingleTaskGP
from botorch.test_functions import Branin

import torchkrig as tk
from tests.support import MODELS, close
from torchkrig import Replicates
from torchkrig.search import search

CUBE = [(0, 1)] * 3


def wavy(X):
    return (X - 0.3).square().sum(-1) + 0.2 * (7 * X[..., 0] + 3 * X[..., 1]).sin()


def outputs(X, count):
    """The objective, and then others that can serve as objectives or as constraints."""
    others = [(X - 0.7).square().sum(-1) - 0.5, (4 * X[..., 2]).cos() * X[..., 1] - 0.2]
    return torch.stack([wavy(X), *others][:count], -1)


def failing(X):
    return wavy(X).where((23 * X.sum(-1)).sin() < 0.6, torch.nan)


@pytest.fixture
def cohorts(monkeypatch):
    """The number of runs in each step that was tried."""
    sizes, step = [], search.Search._step

    def counted(self, runs, request):
        sizes.append(len(runs))
        return step(self, runs, request)

    monkeypatch.setattr(search.Search, "_step", counted)
    return sizes


def test_the_members_have_their_shapes_and_a_run_is_an_ordinary_result():
    problem = Branin()
    runs = Replicates(problem.bounds, 3, seed=0).run(problem, budget=9)
    assert (runs.X.shape, runs.Y.shape, runs.best.shape) == ((3, 9, 2), (3, 9, 1), (3, 9))
    assert torch.equal(runs.Y[..., 0], problem(runs.X))
    assert torch.equal(runs.best, runs.Y[..., 0].cummin(1).values)
    assert [result.fun for result in runs] == runs.best[:, -1].tolist()
    assert torch.equal(runs[-1].X, runs.X[2]) and runs[2].message == "the budget is spent"
    close(runs[1].model.predict(runs.X[1])[0], runs.Y[1], 0.2)
    assert "3 runs after 9 evaluations" in repr(runs)


CASES = {
    "plain": (wavy, {}),
    "batches": (wavy, {"batch_size": 2, "region": "trego", "directions": "maximize"}),
    "failures": (failing, {"initial": 7}),
    "noise": (wavy, {"noisy": True, "region": "turbo"}),
    "constraints": (partial(outputs, count=2), {"num_constraints": 1}),
    "front": (partial(outputs, count=3), {"num_objectives": 2, "num_constraints": 1}),
    "three objectives": (partial(outputs, count=3), {"num_objectives": 3, "batch_size": 2}),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "plain")) for n in CASES]
)
def test_a_run_is_the_same_in_any_batch_and_the_first_is_that_of_minimize(name, cohorts):
    fun, options = CASES[name]
    options = {"seed": 3, "initial": 8} | options
    together = Replicates(CUBE, 4, **options).run(fun, 12)
    assert max(cohorts) > 1 if name == "failures" else set(cohorts) == {4}
    one_by_one = Replicates(CUBE, 3, chunk_size=1, **options).run(fun, 12)
    close(together.X[:3], one_by_one.X, 1e-3)
    alone = tk.minimize(lambda x: fun(torch.tensor(x)), CUBE, budget=12, **options)
    close(together.X[0], alone.X, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_every_model_runs_as_one_batch_whose_runs_do_not_mix(name, cohorts):
    options = {"model": MODELS[name], "initial": 9, "seed": 1}
    together = Replicates(CUBE, 3, **options).run(wavy, 11)
    assert cohorts == [3, 3]
    close(together.X[:2], Replicates(CUBE, 2, chunk_size=1, **options).run(wavy, 11).X, 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("model", [tk.AdaptiveKriging, tk.KPLS])
def test_failures_in_some_runs_do_not_disturb_the_others(model, cohorts):
    def fun(X):
        calls.append(1)
        Y = wavy(X)
        Y[1] = torch.nan  # never a success
        if len(calls) == 10:
            Y[2] = torch.inf
        if len(calls) == 11:  # It meets run 2 again.
            Y[3] = torch.nan
        return Y

    calls = []
    options = {"initial": 8, "seed": 0, "model": model}
    runs = Replicates(CUBE, 5, **options).run(fun, 14)
    assert cohorts[-2:] == [2, 2]
    close(runs.X[[0, 4]], Replicates(CUBE, 5, **options).run(wavy, 14).X[[0, 4]], 1e-3)
    assert runs.best[1].isnan().all() and runs[1].x is None
    assert [list(result.errors) for result in runs][2:] == [[9], [10], []]
    calls.clear()
    close(runs.X, Replicates(CUBE, 5, chunk_size=1, **options).run(fun, 14).X, 1e-3)


def test_a_step_that_fails_for_one_run_is_taken_by_the_others(monkeypatch):
    def believe(setup, history, *rest):
        if (history.Y > 100).any():
            raise FloatingPointError("no luck")
        return original(setup, history, *rest)

    def fun(X):
        return wavy(X) + 200 * (torch.arange(3) == 1)[:, None]

    expected = Replicates(CUBE, 3, initial=8, seed=0).run(fun, 9).X
    original = search.believe
    monkeypatch.setattr(search, "believe", believe)
    with pytest.warns(RuntimeWarning, match="no luck") as said:
        X = Replicates(CUBE, 3, initial=8, seed=0).run(fun, 9).X
    assert len(said) == 1
    close(X[[0, 2]], expected[[0, 2]], 1e-6)


def test_a_batch_that_is_too_large_for_the_memory_is_halved_for_good(monkeypatch, cohorts):
    def believe(setup, history, *rest):
        if history.runs > 2:
            raise torch.OutOfMemoryError
        return original(setup, history, *rest)

    original = search.believe
    monkeypatch.setattr(search, "believe", believe)
    Replicates(CUBE, 4, initial=8, seed=0).run(wavy, 10)
    assert cohorts == [4, 2, 2, 2, 2]


@pytest.mark.slow
@pytest.mark.parametrize(
    "bounds, options",
    [
        ({"a": tk.Integer(0, 9), "b": tk.Choice(["x", "y"]), "c": tk.Real(0.1, 1, log=True)}, {}),
        (CUBE, {"known_constraints": lambda x: x.sum() - 1.2}),
        (None, {"candidates": np.random.default_rng(0).random((30, 3))}),
        (CUBE, {"model": SingleTaskGP}),
        (CUBE, {"model": lambda X, Y: tk.KPLS(X, Y)}),
        (CUBE, {"acquisition": UpperConfidenceBound}),
    ],
)
def test_other_spaces_models_and_criteria_run_one_at_a_time(bounds, options):
    def fun(x):
        if isinstance(x, dict):
            x = [x["a"], x["b"] == "y", x["c"]]
        return wavy(torch.tensor(x, dtype=torch.float64))

    options = options | {"initial": 6, "seed": 0}
    runs = Replicates(bounds, 2, **options).run(wavy, 8)
    close(runs.X[0], tk.minimize(fun, bounds, budget=8, **options).X, 1e-9)
    assert not torch.equal(*runs.X)


def test_a_finite_space_ends_the_run():
    runs = Replicates([tk.Integer(0, 2)] * 2, 2, batch_size=2, initial=7, seed=0).run(wavy, 20)
    assert runs.nfev == 9 and "used up" in runs.message
    assert [len(X.unique(dim=0)) for X in runs.X] == [9, 9]


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_a_run_that_was_stopped_and_saved_goes_on_as_an_unbroken_one(error):
    def fun(X):
        if runs.nfev == 10:
            raise error
        return wavy(X)

    runs = Replicates(CUBE, 2, initial=8, seed=0)
    if error is KeyboardInterrupt:
        assert runs.run(fun, 12).message == "interrupted"
    else:
        pytest.raises(error, runs.run, fun, 12)
    assert runs.X.shape == (2, 10, 3) and runs.pending.shape == (2, 1, 3)
    unbroken = Replicates(CUBE, 2, initial=8, seed=0).run(wavy, 12)
    close(pickle.loads(pickle.dumps(runs)).run(wavy, 12).X, unbroken.X, 1e-6)


def test_points_are_told_in_any_order_rounded_or_unasked():
    runs = Replicates(CUBE, 2, initial=6, seed=0)
    X = runs.ask(4)
    told = X[:, [2, 0]].round(decimals=4)
    runs.tell(told, wavy(told))
    extra = torch.full((2, 1, 3), 2.0)
    runs.tell(extra, [[-9.0], [-9.0]], Yvar=0.01)
    assert torch.equal(runs.pending, X[:, [1, 3]]) and runs.nfev == 3
    assert (runs.best > -9).all()  # It lies outside the bounds.
    with pytest.raises(ValueError, match="1 of the pending points of run 0, but 0"):
        runs.tell(torch.stack([X[0, 1:2], extra[1]]), torch.zeros(2, 1))
    runs.forget()
    assert torch.equal(runs.ask(2), X[:, [1, 3]])


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("evaluated", [True, False])
def test_initial_points_come_first_and_count(shared, evaluated):
    X = torch.rand(2, 2, 3, dtype=torch.float64)
    X = X[0] if shared else X
    initial = (X, wavy(X)) if evaluated else X
    calls = []
    runs = Replicates(CUBE, 2, initial=initial, seed=0)
    runs.run(lambda X: calls.append(X) or wavy(X), 3)
    assert torch.equal(runs.X[:, :2], X.expand(2, 2, 3))
    assert len(calls) == (1 if evaluated else 3)


def test_best_keeps_to_the_feasible_values_and_the_users_sign():
    runs = Replicates(CUBE, 1, num_constraints=1, directions="maximize", seed=0)
    runs.tell(torch.rand(1, 4, 3), [[[5, 1], [2, 0], [9, np.nan], [3, -1]]])
    np.testing.assert_array_equal(runs.best, [[np.nan, 2, 2, 3]])


def test_values_of_a_wrong_shape_are_refused_and_kept():
    runs = Replicates(CUBE, 2, seed=0)
    with pytest.raises(ValueError, match=r"shape \(2, 1, 2\). Give 2 x 1:") as caught:
        runs.run(partial(outputs, count=2), 5)
    runs.tell(runs.pending, caught.value.returned[..., 0])
    assert runs.nfev == 1 and not runs.pending.numel()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"runs": 0}, "runs must be"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"initial": torch.zeros(3, 2, 3)}, "Give 2 x q x 3"),
        ({"initial": [[0, 0, 0], [0, 0, 5]]}, "Row 1 of initial"),
        ({"model": partial(tk.Kriging, noise=0.1)}, "working units"),
        ({"budget": None}, "needs a budget"),
    ],
)
def test_a_bad_setup_is_refused_before_any_evaluation(options, message):
    with pytest.raises(ValueError, match=message):
        Replicates(CUBE, **{"runs": 2, "budget": 5} | options).run(pytest.fail)


def test_the_progress_bar(capsys):
    Replicates(CUBE, 2, progress=True).run(wavy, 3)
    shown = capsys.readouterr().err
    assert "3/3" in shown and "median best" in shown


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_options_in_random_combinations(seed):
    rng = np.random.default_rng(seed)

    def pick(*values):
        return values[rng.integers(len(values))]

    m, c = pick((1, 0), (1, 1), (2, 0), (1, 2), (2, 1))
    options = {
        "num_objectives": m,
        "num_constraints": c,
        "model": pick(tk.AdaptiveKriging, tk.AdaptiveKriging, tk.KPLS, tk.CombinedKriging),
        "region": pick("auto", "trego", "turbo", None),
        "warp": pick("auto", None),
        "noisy": pick(None, True, False),
        "directions": pick("minimize", "maximize"),
        "initial": 8,
        "seed": seed,
    }
    bounds = pick(CUBE, [(0, 1), (0.5, 0.5), tk.Real(0.1, 1, log=True)])
    q, Yvar, missing = pick(1, 2), pick(None, None, 1e-3), pick(0, 0.15)
    gaps = torch.from_numpy(rng.random((3, 12, m + c)) < missing)

    def search_with(**more):
        runs = Replicates(bounds, 3, **options | more)
        while runs.nfev < 12:
            X = runs.ask(q)
            Y = outputs(X, m + c).masked_fill(gaps[:, runs.nfev : runs.nfev + q], torch.nan)
            runs.tell(X, Y, Yvar=Yvar)
            runs = pickle.loads(pickle.dumps(runs)) if more else runs
        return runs

    runs = search_with()
    assert ((runs.X >= 0) & (runs.X <= 1)).all()
    assert all(len(result.pareto_X) > 0 or c for result in runs)
    close(search_with(chunk_size=1).X, runs.X, 2e-2)
