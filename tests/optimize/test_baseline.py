"""``x0``: the user's baseline comes first, and the design lies around it."""

import json
import pickle

import numpy as np
import pytest
import torch

import torchkrig as tk

BOX = [(0, 10)] * 6
X0 = [1.0, 9.5, 5.0, 0.0, 3.0, 7.0]
MIXED = {
    "rate": tk.Real(1e-4, 1, log=True),
    "layers": tk.Integer(1, 20),
    "solver": tk.Choice(["a", "b", "c"]),
    "dose": tk.Levels([1, 2, 5, 10]),
}
RECIPE = {"rate": 0.01, "layers": 4, "solver": "c", "dose": 2}


def bowl(x):
    return np.square(np.asarray(x) - 4).sum(-1)


@pytest.mark.parametrize("initial, size", [(None, 10), (4, 4), (0, 1)])
def test_the_baseline_comes_first_and_the_design_lies_around_it(initial, size):
    optimizer = tk.Optimizer(BOX, x0=X0, initial=initial, seed=0)
    X = optimizer.ask(size + 1)
    assert X[0].tolist() == X0
    assert len(np.unique(X, axis=0)) == size + 1
    assert (X >= 0).all()
    assert np.abs(X[:size] - X0).max() <= 1.5
    assert np.abs(X[size] - X0).max() > 1.5


def test_a_mixed_design_keeps_near_the_baseline_and_within_known_constraints():
    optimizer = tk.Optimizer(MIXED, x0=RECIPE, known_constraints=lambda x: 4 - x["layers"], seed=0)
    first, *others = optimizer.ask(10)
    assert first == RECIPE
    assert len({tuple(x.values()) for x in others}) == 9
    assert all(4 <= x["layers"] <= 7 and 0.002 < x["rate"] < 0.05 for x in others)


def test_a_baseline_among_candidates_has_its_nearest_rows_around_it():
    table = np.random.default_rng(0).random((500, 3))
    X = tk.Optimizer(None, candidates=table, x0=table[7], seed=0).ask(8)
    distances = np.linalg.norm(table - table[7], axis=1)
    assert X[0].tolist() == table[7].tolist()
    assert np.linalg.norm(X - table[7], axis=1).max() < np.quantile(distances, 0.2)


def test_a_space_smaller_than_the_design_is_used_up():
    result = tk.minimize(bowl, [tk.Integer(0, 1)] * 2, x0=[1, 0], budget=30, noisy=False)
    assert result.X[0].tolist() == [1, 0]
    assert len(np.unique(result.X, axis=0)) == result.nfev == 4


@pytest.mark.parametrize("has_values", [False, True])
@pytest.mark.parametrize("has_baseline", [False, True])
def test_the_baseline_is_evaluated_once_beside_given_points(has_values, has_baseline):
    points = np.array([[2.0] * 6, X0 if has_baseline else [3.0] * 6])
    initial = (points, bowl(points)) if has_values else points
    budget = 2 if has_baseline else 3
    calls = []
    single = tk.minimize(
        lambda x: calls.append(x.tolist()) or bowl(x), BOX, x0=X0, initial=initial, budget=budget
    )
    batch = tk.Replicates(BOX, 2, x0=X0, initial=initial).run(bowl, budget)
    assert len(calls) == budget - 2 * has_values
    assert calls[:1] == [X0][: len(calls)]
    for result in [single, *batch]:
        assert sorted(result.X.tolist()) == np.unique([X0, *points], axis=0).tolist()


def test_a_journal_remembers_the_baseline(tmp_path):
    path = tmp_path / "run.jsonl"
    with tk.Optimizer(MIXED, x0=RECIPE, journal=path) as optimizer:
        optimizer.tell(optimizer.ask(3), [3.0, 2.0, 1.0])
    header = json.loads(path.read_text().splitlines()[0])
    whole = tk.Optimizer(MIXED, x0=RECIPE, seed=header["seed"]).ask(10)
    with tk.Optimizer(MIXED, journal=path) as resumed:
        assert resumed.ask(7) == whole[3:]


def test_each_run_may_have_its_own_baseline_and_the_first_repeats_a_single_search():
    starts = torch.tensor([X0, X0[::-1]])
    runs = pickle.loads(pickle.dumps(tk.Replicates(BOX, 2, x0=starts, seed=3)))
    X = runs.ask(10)
    assert X[:, 0].tolist() == starts.tolist()
    assert (X - starts[:, None]).abs().max() <= 1.5
    assert X[0].tolist() == tk.Optimizer(BOX, x0=X0, seed=3).ask(10).tolist()


@pytest.mark.parametrize(
    "x0, complaint",
    [([11] * 6, "x0 is outside"), ([X0] * 3, "x0 has 3"), ([1, 2], "x0"), ([np.nan] * 6, "x0")],
)
def test_a_bad_baseline_is_refused_by_name(x0, complaint):
    with pytest.raises(ValueError, match=complaint):
        tk.Optimizer(BOX, x0=x0)
    with pytest.raises(ValueError, match=complaint):
        tk.Replicates(BOX, 2, x0=x0)
