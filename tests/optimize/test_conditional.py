"""Campaigns whose inputs depend on others, and ``ask(fixed=...)``."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import qUpperConfidenceBound

from torchkrig import Choice, Integer, Kriging, Optimizer, Real, Replicates, minimize

PANEL = {
    "kind": Choice(["plain", "rib", "foam"]),
    "height": Real(0, 1, when={"kind": "rib"}),
    "count": Integer(1, 8, when={"kind": ["rib", "foam"]}),
    "core": Choice(["cork", None], when={"kind": "foam"}),
    "skin": (0, 1),
}
NAMES = {
    "plain": {"kind", "skin"},
    "rib": {"kind", "skin", "height", "count"},
    "foam": {"kind", "skin", "count", "core"},
}


def cost(x):
    assert set(x) == NAMES[x["kind"]]
    floor = {"plain": 0.5, "rib": 0, "foam": 0.3}[x["kind"]]
    stiffeners = (x.get("height", 0.8) - 0.8) ** 2 + 0.01 * (x.get("count", 3) - 3) ** 2
    return floor + stiffeners + (x["skin"] - 0.3) ** 2


def after_design(bounds=PANEL, size=12, fun=cost, **options):
    optimizer = Optimizer(bounds, initial=size, seed=0, **options)
    points = optimizer.ask(size)
    optimizer.tell(points, [fun(x) for x in points])
    return optimizer


@pytest.mark.slow
def test_a_search_finds_the_best_branch_and_its_settings():
    result = minimize(cost, PANEL, budget=20, seed=0)
    best = {"kind": "rib", "height": 0.8, "count": 3, "skin": 0.3}
    assert result.x == pytest.approx(best, abs=0.03)


def test_a_result_has_nan_for_inactive_inputs_and_can_be_told_again():
    result = after_design().result()
    assert np.array_equal(np.isnan(result.X[:, 1]), result.X[:, 0] != 1)
    frame = result.to_dataframe()
    assert frame["count"].isna().tolist() == (frame["kind"] == "plain").tolist()
    for points in result.X, frame[list(PANEL)]:
        again = Optimizer(PANEL, initial=(points, result.Y)).result()
        assert np.array_equal(again.X, result.X, equal_nan=True)
    assert np.array_equal(pickle.loads(pickle.dumps(result)).X, result.X, equal_nan=True)


def test_a_finite_space_is_used_up_by_its_distinct_points():
    bounds = {"kind": Choice(["plain", "rib"]), "count": Integer(1, 4, when={"kind": "rib"})}
    result = minimize(lambda x: x.get("count", 0), bounds, budget=8, initial=8, seed=0)
    assert (result.nfev, result.x) == (5, {"kind": "plain"})


def test_a_journal_has_null_for_inactive_inputs_and_needs_the_same_conditions(tmp_path):
    path = tmp_path / "panel.jsonl"
    with after_design(size=6, journal=path) as optimizer:
        X = optimizer.result().X
    records = [json.loads(line) for line in path.read_text().splitlines()]
    assert ["plain", None, None, None] in [record.get("x", [])[:4] for record in records]

    reordered = {"count": Integer(1, 8, when={"kind": ["foam", "rib"]})}
    with Optimizer(PANEL | reordered, journal=path) as optimizer:
        assert np.array_equal(optimizer.result().X, X, equal_nan=True)
    with pytest.raises(ValueError, match="different conditions"):
        Optimizer(PANEL | {"core": Choice(["cork", None], when={"kind": "rib"})}, journal=path)


def test_a_copy_goes_on_as_the_original_does():
    optimizer = after_design()
    optimizer.ask(fixed={"kind": "foam"})
    assert pickle.loads(pickle.dumps(optimizer)).ask() == optimizer.ask()


@pytest.mark.parametrize("model", [Kriging, None])
def test_the_model_of_a_result_takes_points_without_their_inactive_inputs(model):
    result = after_design(**{"model": model} if model else {}).result()
    fitted = pickle.loads(pickle.dumps(result.model))
    frame = result.to_dataframe()[list(PANEL)]
    for points in result.X, frame, frame.to_dict("records"):
        assert fitted.predict(points)[0] == pytest.approx(result.Y, abs=0.1)
    assert fitted.predict(result.x)[0].item() == pytest.approx(result.fun, abs=0.1)

    plain = torch.tensor([[0, 0.1, 2, 0, 0.4], [0, 0.9, torch.nan, 1, 0.4]], dtype=torch.float64)
    first, second = fitted.posterior(plain[:, None]).mean.flatten().tolist()
    assert first == pytest.approx(second, abs=1e-12)
    with pytest.raises(ValueError, match="no value for 'height'"):
        fitted.predict({"kind": "rib", "count": 2, "skin": 0.5})


def test_replicates_hand_out_nan_and_take_it_back():
    def fun(X):
        assert torch.equal(X[..., 1].isnan(), X[..., 0] != 1)
        return X.nansum(dim=-1)

    runs = Replicates(PANEL, 2, initial=6, seed=0).run(fun, budget=6)
    X = runs.ask()
    runs.tell(X, fun(X))
    assert not runs.pending.numel()
    assert np.array_equal(runs.X[1], runs[1].X, equal_nan=True)


def test_the_open_inputs_suit_the_fixed_ones_and_only_for_that_call():
    def fun(x):
        return (x[0] - x[1]) ** 2 + 0.5 * (x[1] - 0.1) ** 2

    optimizer = after_design([(0, 1)] * 2, 25, fun)
    ((first, second),) = optimizer.ask(fixed={1: 0.7})
    assert second == 0.7
    assert first == pytest.approx(0.7, abs=0.1)
    assert optimizer.ask()[0, 1] < 0.4


def test_a_fixed_value_reaches_a_users_criterion_in_single_precision():
    bounds = torch.tensor([[0.0, 0, 0], [1, 1, 1]])
    optimizer = after_design(
        bounds, 6, sum, acquisition=lambda model: qUpperConfidenceBound(model, 2)
    )
    assert torch.equal(optimizer.ask(fixed={2: 0.1})[:, 2], torch.tensor([0.1]))


def test_fixed_values_hold_during_the_design_and_a_part_can_be_used_up():
    optimizer = Optimizer(PANEL, seed=0)
    points = optimizer.ask(3, fixed={"height": 0.25})
    assert {(x["kind"], x["height"]) for x in points} == {("rib", 0.25)}
    assert len(pd.DataFrame(points).drop_duplicates()) == 3
    plain = {"kind": "plain", "skin": 0.5}
    assert optimizer.ask(2, fixed=plain) == [plain]
    with pytest.raises(RuntimeError, match="used up"):
        optimizer.ask(fixed=plain)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_conditions_and_fixed_values_go_with_other_options(seed):
    rng = np.random.default_rng(seed)
    choices = {
        "num_objectives": [1, 2],
        "num_constraints": [0, 1],
        "noisy": [None, True],
        "region": ["auto", "turbo"],
        "known_constraints": [None, lambda x: x["skin"] + x.get("height", 0) - 1.2],
    }
    options = {name: values[rng.integers(2)] for name, values in choices.items()}
    outputs = options["num_objectives"] + options["num_constraints"]
    if outputs == 1:
        options["acquisition"] = lambda model: qUpperConfidenceBound(model, beta=2)

    def fun(x):
        values = [cost(x), x["skin"] - 0.6, x["skin"] - 0.8][:outputs]
        return [np.nan] * outputs if x["skin"] > 0.9 else values

    optimizer = after_design(size=9, fun=fun, **options)
    fixed = [{"kind": "foam"}, {"height": 0.4}, {"count": 7, "skin": 0.2}][seed % 3]
    points = optimizer.ask(2, fixed=fixed)
    assert points[0] != points[1]
    assert all(x.items() >= fixed.items() for x in points)
    for x in points + optimizer.ask():
        assert set(x) == NAMES[x["kind"]]
        assert options["known_constraints"] is None or options["known_constraints"](x) <= 0
