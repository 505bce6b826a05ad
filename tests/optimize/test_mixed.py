"""Searches over integers, levels, choices, log scales, known constraints and tables."""

import itertools
import json
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import qKnowledgeGradient, qUpperConfidenceBound
from botorch.models import MixedSingleTaskGP, SingleTaskGP
from scipy.optimize import LinearConstraint, NonlinearConstraint

import torchkrig as tk
from tests.support import MODELS, close
from torchkrig import Choice, Integer, Levels, Optimizer, Real, maximize, minimize

BOUNDS = {
    "span": (1, 3),
    "rate": Real(1e-5, 1, log=True),
    "plies": Integer(2, 40, step=2),
    "gauge": Levels([0.5, 0.8, 2.0]),
    "solvent": Choice(["water", "DMF", None]),
}
GRID = {"a": Choice([*"xyz"]), "b": Integer(0, 3)}


def panel(x):
    assert (
        type(x["plies"]) is int and x["plies"] in range(2, 41, 2) and x["gauge"] in (0.5, 0.8, 2.0)
    )
    cost = (
        (x["span"] - 2.2) ** 2 + (np.log10(x["rate"]) + 3) ** 2 / 4 + (x["plies"] - 30) ** 2 / 200
    )
    return cost + abs(x["gauge"] - 0.8) + {"water": 1, "DMF": 0.5, None: 0}[x["solvent"]]


def cell(x):
    return "yxz".index(x["a"]) + (x["b"] - 2) ** 2


def distinct(result):
    return len(np.unique(result.X, axis=0)) == result.nfev


@pytest.mark.slow
def test_a_mixed_search_finds_the_best_and_hands_out_the_users_values():
    result = minimize(panel, BOUNDS, budget=36, seed=0)
    assert (result.x["gauge"], result.x["solvent"], result.errors) == (0.8, None, {})
    assert result.fun == panel(result.x) < 0.03 and distinct(result)
    frame = result.to_dataframe()
    assert frame["solvent"].tolist() == [["water", "DMF", None][int(i)] for i in result.X[:, 4]]
    assert frame["plies"].dtype.kind == "i"
    for own in result, pickle.loads(pickle.dumps(result)):
        for form in frame, result.X, frame.to_dict("records"), frame[list(BOUNDS)].to_numpy():
            close(own.model.predict(form)[0], result.Y, 0.03)
        assert own.model.predict(own.x)[0].item() == pytest.approx(result.fun, abs=0.02)
    assert result.model.importance.share.shape == (5,)
    for X in frame, result.X, [row for _, row in frame.iterrows()]:
        assert np.array_equal(
            Optimizer(BOUNDS, initial=(X, frame[["objective"]])).result().X, result.X
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:GradientKriging gets no gradients")
@pytest.mark.parametrize("name", [*MODELS, "SingleTaskGP", "MixedSingleTaskGP", "lambda"])
def test_every_model_drives_a_mixed_search(name):
    others = {"SingleTaskGP": SingleTaskGP, "MixedSingleTaskGP": MixedSingleTaskGP}
    model = (MODELS | others).get(name, lambda X, Y: tk.Kriging(X, Y))
    budget = 17 if name == "MixedSingleTaskGP" else 22  # It takes seconds to fit.
    result = maximize(lambda x: -panel(x), BOUNDS, budget=budget, initial=14, model=model, seed=0)
    assert result.fun > result.Y[:14].max() and distinct(result)
    assert result.model.predict(result.x)[0].item() == pytest.approx(result.fun, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"batch_size": 4},
        {"batch_size": 3, "executor": True},
        {"noisy": True},
        {"region": "turbo"},
        {"region": "trego"},
        {"acquisition": qUpperConfidenceBound, "batch_size": 2},
        {"num_constraints": 1},
        {"num_objectives": 2},
        {"fails": True},
    ],
    ids=str,
)
def test_mixed_inputs_and_known_constraints_go_with_everything_else(options):
    options, calls = dict(options), []
    fails, second = (
        options.pop("fails", False),
        {"num_constraints", "num_objectives"} & set(options),
    )

    def fun(x):
        calls.append(x)
        if fails and x["solvent"] == "DMF":
            return None
        return (panel(x), x["span"] - 2.5) if second else panel(x)

    with ThreadPoolExecutor(3) as pool:
        options["executor"] = pool if options.get("executor") else None
        limit = [lambda x: x["plies"] * x["gauge"] - 20]
        result = minimize(
            fun, BOUNDS, budget=28, initial=12, known_constraints=limit, seed=0, **options
        )
    assert max(x["plies"] * x["gauge"] for x in calls) <= 20
    assert result.nfev == 28 and (distinct(result) or "noisy" in options)
    assert np.nanmin(result.Y[12:, 0]) < min(np.nanmin(result.Y[:12, 0]), 0.6)


def test_kinds_may_stand_in_a_list():
    bounds = [Integer(0, 9), (0, 1), Levels([1, 2, 4]), Real(0.1, 10, log=True)]
    result = minimize(lambda x: np.square(x - [7, 0.5, 2, 1]).sum(), bounds, budget=26, seed=0)
    assert result.x[[0, 2]].tolist() == [7, 2] and result.fun < 0.1


def test_the_criterion_is_maximised_over_the_valid_points():
    """The same proposal as brute force, in a space that is too large to be enumerated."""
    seen = []

    def criterion(model, best_f):
        seen.append(tk.acquisition.MixedLogExpectedImprovement(model, best_f))
        return seen[-1]

    bounds, gaps = {f"c{i}": Choice(range(4)) for i in range(5)} | {"n": Integer(0, 24)}, []
    grid = torch.tensor(list(itertools.product(*[range(4)] * 5, range(25)))) / torch.tensor(
        [1] * 5 + [24.0]
    )
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X, effects = rng.integers([4] * 5 + [25], size=(30, 6)), rng.normal(size=(5, 4))
        y = effects[range(5), X[:, :5]].sum(1) + np.sin(X[:, 5] / 4)
        (x,) = Optimizer(
            bounds, initial=(X, y), acquisition=criterion, region=None, noisy=False, seed=0
        ).ask()
        with torch.no_grad():
            values = seen[-1](grid.double().unsqueeze(-2))
        gaps.append(values.max() - values[np.ravel_multi_index(list(x.values()), [4] * 5 + [25])])
    assert max(gaps) < 0.01


def test_features_let_options_inform_one_another():
    sizes = np.random.default_rng(0).permutation(60)
    names = [f"option{i}" for i in range(60)]
    table = pd.DataFrame({"size": sizes}, index=names).iloc[::-1]
    result = minimize(
        lambda x: (sizes[names.index(x["o"])] - 41) ** 2,
        {"o": Choice(names, table)},
        budget=9,
        seed=0,
    )
    assert result.fun == 0


@pytest.mark.parametrize("batch_size", [1, 5])
@pytest.mark.parametrize("fun", [cell, lambda x: 1.0])
def test_a_finite_space_is_used_up_without_a_repeat(fun, batch_size):
    result = minimize(fun, GRID, budget=30, batch_size=batch_size, seed=0)
    assert result.nfev == 12 and distinct(result) and "used up" in result.message
    with ThreadPoolExecutor(3) as pool:
        result = minimize(fun, GRID, budget=30, batch_size=batch_size, executor=pool, seed=0)
    assert result.nfev == 12 and distinct(result) and "used up" in result.message


def test_ask_gives_what_is_left_and_noise_allows_repeats():
    optimizer = Optimizer(GRID, seed=0)
    assert len(optimizer.ask(20)) == 12
    with pytest.raises(RuntimeError, match="used up"):
        optimizer.ask()
    rng = np.random.default_rng(0)
    noisy = minimize(lambda x: cell(x) + 0.3 * rng.normal(), GRID, budget=20, noisy=True, seed=0)
    assert (noisy.nfev, noisy.noisy, noisy.x) == (20, True, {"a": "y", "b": 2})


@pytest.mark.parametrize("form", ["function", "linear", "nonlinear"])
@pytest.mark.slow
def test_an_optimum_on_a_known_constraint_is_reached_and_never_passed(form):
    limit = {
        "function": lambda x: x @ [1, 2, 1] - 1,
        "linear": LinearConstraint([1, 2, 1], ub=1),
        "nonlinear": NonlinearConstraint(lambda x: 1 - x @ [1, 2, 1], 0, np.inf),
    }[form]
    result = minimize(
        lambda x: np.square(x - 0.5).sum(),
        [(0, 1)] * 3,
        budget=20,
        known_constraints=[limit],
        seed=0,
    )
    assert (result.X @ [1, 2, 1]).max() <= 1
    assert result.fun == pytest.approx(1 / 6, abs=1e-3)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.slow
def test_a_mixture_keeps_its_sum(dtype):
    best, box = torch.tensor([0.5, 0.3, 0.2, 0, 0]), torch.tensor([[0] * 5, [1] * 5], dtype=dtype)
    total = LinearConstraint(np.ones(5), 1, 1)
    result = minimize(
        lambda x: (x - best).square().sum(), box, budget=24, known_constraints=total, seed=0
    )
    assert (result.X.double().sum(1) - 1).abs().max() < 20 * torch.finfo(dtype).eps + 1e-11
    assert result.fun < 1e-3


def screen():
    rows = itertools.product(
        ["KOH", "CsF", "NEt3"], [40, 60, 80, 100], [0.1, 0.25, 0.7], [False, True]
    )
    return pd.DataFrame(rows, columns=["base", "heat", "load", "dry"]).sample(50, random_state=0)


def crop(x):
    return 9 * (x["base"] == "CsF") - (x["heat"] - 70) ** 2 / 100 + 5 * x["load"] + x["dry"]


def test_candidates_are_read_from_a_table_and_chosen_as_they_are():
    table, calls = screen(), []
    result = maximize(
        lambda x: calls.append(x) or crop(x), None, candidates=table, budget=18, seed=0
    )
    rows = table.to_dict("records")
    assert all(x in rows and list(map(type, x.values())) == [str, int, float, bool] for x in calls)
    assert result.fun == max(map(crop, rows)) and distinct(result)
    assert max(pd.DataFrame(calls[:6])["base"].value_counts()) == 2
    few = maximize(crop, None, candidates=pd.concat([table[:7]] * 2), budget=18, seed=0)
    assert few.nfev == 7 and "candidates is used up" in few.message


def test_candidates_with_bounds_and_known_constraints():
    bounds = {
        "load": Real(0.1, 1, log=True),
        "heat": (50, 100),
        "base": Choice(["NEt3", "KOH", "CsF"]),
        "dry": Choice([True, False]),
    }
    table = screen().assign(note="ignored")
    allowed = table[(table.heat >= 50) & (table.load < 0.5)]
    limit = [lambda x: x["load"] - 0.5]
    result = maximize(
        crop, bounds, candidates=table, known_constraints=limit, budget=99, warp=None, seed=0
    )
    assert sorted(result.Y[:, 0]) == sorted(map(crop, allowed.to_dict("records")))


def test_a_candidate_that_is_told_rounded_is_not_asked_for_again():
    table = np.random.default_rng(0).random((8, 2))
    optimizer, asked = Optimizer(None, candidates=table, initial=3, seed=0), []
    for _ in table:
        asked.append(optimizer.ask()[0])
        optimizer.tell(asked[-1].round(2), asked[-1].sum())
    assert sorted(map(tuple, asked)) == sorted(map(tuple, table)) and not len(optimizer.pending)


@pytest.mark.slow
def test_a_million_candidates_take_little_memory():
    table = np.random.default_rng(0).random((1_000_000, 4))
    tracemalloc.start()
    result = minimize(
        lambda x: np.square(x - 0.3).sum(), None, candidates=table, budget=17, initial=15, seed=0
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * table.nbytes
    assert result.fun < 0.01 and (table == result.x).all(1).any()


def test_directions_keep_the_users_signs_everywhere(tmp_path):
    def fun(x):
        return x[0] ** 2 + x[1] ** 2, 5 - (x[0] - 1) ** 2 - x[1] ** 2, x[0] - 0.9

    options = {"num_objectives": 2, "num_constraints": 1, "budget": 10, "seed": 0}
    plain = minimize(lambda x: np.multiply(fun(x), [1, -1, 1]), [(-1, 1)] * 2, **options)
    options |= {"directions": ["minimize", "maximize"], "journal": tmp_path / "run"}
    result = minimize(fun, [(-1, 1)] * 2, **options)
    assert np.array_equal(result.X, plain.X) and np.array_equal(result.Y, list(map(fun, result.X)))
    assert np.array_equal(result.pareto_Y, plain.pareto_Y * [1, -1])
    assert np.array_equal(result.to_dataframe().iloc[:, 2:], result.Y)
    assert [
        json.loads(line)["y"] for line in (tmp_path / "run").read_text().splitlines()[1:]
    ] == result.Y.tolist()
    assert tuple(pickle.loads(pickle.dumps(result)).fun) == fun(result.x)[:2]
    close(result.model.predict(result.X)[0], result.Y, 0.01)
    with pytest.raises(ValueError, match="different directions"):
        minimize(fun, [(-1, 1)] * 2, **options | {"directions": None})


def test_a_journal_has_the_users_values_and_matches_options_by_value(tmp_path):
    def fun(x):
        return len(str(x["layers"])) + x["n"]

    def bounds(*options):
        return {"layers": Choice(options), "n": Integer(1, 9)}

    path = tmp_path / "run"
    first = minimize(fun, bounds("水", (64, 64), None), budget=6, journal=path, seed=0)
    lines = [json.loads(line)["x"] for line in path.read_text(encoding="utf-8").splitlines()[1:]]
    assert {str(x[0]) for x in lines} == {"水", "[64, 64]", "None"} and type(lines[0][1]) is int
    assert "水" in path.read_text(encoding="utf-8")
    more = minimize(fun, bounds(None, "new", (64, 64), "水"), budget=12, journal=path)
    assert more.to_dataframe()[:6].equals(first.to_dataframe())
    assert distinct(more) and more.Y[:, 0].tolist() == [
        fun(x) for x in more.to_dataframe().to_dict("records")
    ]
    with pytest.raises(ValueError, match="line .*unknown option '水'"):
        minimize(fun, bounds(None, "new", (64, 64)), budget=12, journal=path)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Real(0, 1, log=True), "log scale through 0"),
        (lambda: Integer(0, 9, log=True), "log scale through 0"),
        (lambda: Real(2, 1), "Swap"),
        (lambda: Real(0, np.inf), "finite"),
        (lambda: Integer(0.5, 3), "whole numbers"),
        (lambda: Integer(0, 3, step=0), "step of at least 1"),
        (lambda: Levels([1, 2, 1.0]), "repeated option 1.0"),
        (lambda: Levels(["a"]), "use Choice"),
        (lambda: Choice(["a", "b", "a"]), "repeated option 'a'"),
        (lambda: Choice("abc"), "list of options"),
        (lambda: Choice([]), "no options"),
        (lambda: Choice(["a", "b"], [[1]]), "row for each of 2"),
        (lambda: Choice(["a", "b"], {"a": [1]}), r"lacks the options \['b'\]"),
        (lambda: {"bounds": [Choice(["a", "b"])]}, "as a dict"),
        (lambda: {"bounds": None}, "bounds is None"),
        (lambda: {"known_constraints": [lambda x: 5 - x["span"]]}, "seems to be empty"),
        (lambda: {"known_constraints": [lambda x: 1]}, "seems to be empty"),
        (
            lambda: {"known_constraints": LinearConstraint([1, 0, 0, 0, 0], 7, 7)},
            "seems to be empty",
        ),
        (lambda: {"bounds": GRID, "known_constraints": [lambda x: 9 - x["b"]]}, "set is empty"),
        (lambda: {"known_constraints": [lambda x: x["span"] < 2]}, "Return a number"),
        (lambda: {"known_constraints": [LinearConstraint([1, 1], ub=1)]}, "each of 5 inputs"),
        (lambda: {"known_constraints": [NonlinearConstraint(np.prod, 1, 1)]}, "nonlinear equality"),
        (lambda: {"known_constraints": [{"type": "ineq"}]}, "Give a function"),
        (
            lambda: {
                "bounds": GRID,
                "initial": [{"a": "x", "b": 1}],
                "known_constraints": [lambda x: x["b"]],
            },
            "breaks",
        ),
        (
            lambda: {"bounds": GRID, "initial": ([{"a": "Y", "b": 1}], [0])},
            "'Y'. The nearest is 'y'",
        ),
        (lambda: {"bounds": GRID, "initial": ([[3, 1]], [0])}, "index of an option"),
        (lambda: {"initial": ([[2, 0, 2, 0.5, 0]], [0])}, "'rate', which is on a log scale"),
        (lambda: {"bounds": None, "candidates": screen()[:0]}, "no rows"),
        (lambda: {"bounds": None, "candidates": {"a": [1.0, None, 3]}}, "'a'.*row 1"),
        (lambda: {"bounds": {"a": Choice([len, sum])}, "journal": "run"}, "journal cannot hold"),
        (lambda: {"directions": ["minimize", "maximize"]}, "num_objectives is 1"),
        (lambda: {"directions": ["up"]}, "directions must be one of"),
    ],
)
def test_bad_input_is_refused_before_any_evaluation(make, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=message):
        minimize(pytest.fail, **{"bounds": BOUNDS, "budget": 5} | make())
    assert not list(tmp_path.iterdir())


def test_a_one_shot_criterion_is_refused_for_a_discrete_space():
    with pytest.raises(ValueError, match="box of real inputs only"):
        minimize(cell, GRID, budget=6, acquisition=qKnowledgeGradient)


def test_a_number_between_levels_is_kept_but_cannot_win():
    optimizer = Optimizer({"gauge": Levels([0.5, 0.8]), "t": (0, 1)})
    optimizer.tell({"gauge": 0.5, "t": 0.1}, 2.0)
    with pytest.warns(UserWarning, match="'gauge' has no value 0.7; the nearest is 0.8"):
        optimizer.tell({"gauge": 0.7, "t": 0.1}, 1.0)
    assert (optimizer.nfev, optimizer.result().fun) == (2, 2)
