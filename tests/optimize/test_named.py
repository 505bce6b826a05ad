"""Outputs by name: ``objectives`` and ``limits``."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models import SingleTaskGP

from torchkrig import AdaptiveKriging, Optimizer, RelaxedGP, maximize, minimize

BOUNDS = {"w": (0.1, 1), "h": (0.1, 1)}
BEAM = {"objectives": "mass", "limits": {"stress": (None, 4), "lift": (0.3, None)}}


def beam(x):
    w, h = x["w"], x["h"]
    return {"lift": w, "note": "ok", "stress": np.array([1 / h, 1 / w]), "mass": w + h}


def told(**options):
    """A campaign in which the lightest row breaks each limit in turn, and the third is best."""
    lab = Optimizer(BOUNDS, seed=0, **BEAM | options)
    points = [{"w": w, "h": h} for w, h in [(0.3, 0.2), (0.26, 0.3), (0.3, 0.3), (0.9, 0.8)]]
    lab.tell(points, [beam(x) for x in points])
    return lab


def test_the_result_has_the_raw_values_under_the_users_names():
    result = told().result()
    table = result.to_dataframe()
    assert list(table) == ["w", "h", "mass", "stress[0]", "stress[1]", "lift", "note"]
    assert result.output_names == list(table)[2:-1]
    assert result.Y[0].tolist() == [0.5, 5, 1 / 0.3, 0.3]
    assert result.within_limits.tolist() == [False, False, True, True]
    assert result.output_limits[2:].tolist() == [[-np.inf, 4], [0.3, np.inf]]
    assert (result.x, result.fun) == ({"w": 0.3, "h": 0.3}, 0.6)
    assert "lift: 0.3 (at least 0.3, active)" in repr(result)
    assert "stress[0]: 3.33333 (at most 4)" in repr(result)
    copy = pickle.loads(pickle.dumps(result))
    assert copy.to_dataframe().equals(table) and repr(copy) == repr(result)


@pytest.mark.slow
def test_the_search_is_that_of_the_same_constraints_in_order():
    def listed(x):
        y = beam(x)
        return [y["mass"], *(y["stress"] - 4), 0.3 - y["lift"]]

    options = {"budget": 9, "initial": 6, "seed": 0}
    named = minimize(beam, BOUNDS, **BEAM, **options)
    plain = minimize(listed, BOUNDS, num_constraints=3, **options)
    np.testing.assert_array_equal(named.X, plain.X)
    assert named.feasible and named.fun == plain.fun


@pytest.mark.slow
@pytest.mark.parametrize("model", [AdaptiveKriging, RelaxedGP, SingleTaskGP])
def test_the_model_predicts_the_raw_outputs_by_name_without_a_penalty(model):
    X = np.linspace(0, 1, 12)
    Y = {"mass": X, "lift": np.where(X[3] == X, -1e10, 50 + 9 * X)}
    options = {"objectives": "mass", "limits": {"lift": (55, None)}, "model": model, "seed": 0}
    result = Optimizer([(0, 1)], initial=(X[:, None], Y), **options).result()
    for fitted in result.model, pickle.loads(pickle.dumps(result.model)):
        assert fitted.output_names == ["mass", "lift"]
        np.testing.assert_allclose(fitted.predict([0.7])[0], [[0.7, 56.3]], atol=0.1)


def test_the_summary_shows_every_input():
    lab = Optimizer(torch.tensor([[0.0], [1.0]]).expand(2, 1100))
    lab.tell(torch.full((1100,), 0.5), 1.0)
    assert repr(lab.result()).count("0.5") == 1100


@pytest.mark.parametrize(
    "form",
    [
        lambda rows: pd.DataFrame(rows),
        lambda rows: pd.DataFrame(rows).to_dict("list"),
        lambda rows: [pd.Series(row) for row in rows],
        lambda rows: [row | {"mass": torch.tensor(row["mass"]).double()} for row in rows],
    ],
)
def test_every_form_of_table_gives_the_same(form):
    expected = told().result().to_dataframe()
    points = expected[["w", "h"]].to_dict("records")
    lab = Optimizer(BOUNDS, **BEAM)
    lab.tell(points, form([beam(x) for x in points]))
    pd.testing.assert_frame_equal(lab.result().to_dataframe(), expected)


def test_a_results_table_starts_another_campaign():
    lab = told()
    lab.tell({"w": 0.5, "h": 0.5}, None, ["it broke"])
    table = lab.result().to_dataframe()
    again = Optimizer(BOUNDS, initial=(table, table), **BEAM).result()
    pd.testing.assert_frame_equal(again.to_dataframe(), table)


def test_an_array_may_come_after_failures_and_survives_a_journal(tmp_path):
    x = {"w": 0.5, "h": 0.25}
    with Optimizer(BOUNDS, journal=tmp_path / "run", **BEAM) as lab:
        lab.tell(x, {"mass": 1, "stress": None, "lift": 2}, Yvar={"lift": 0.5})
        lab.tell(x, beam(x) | {"folder": Path("runs"), "gap": np.inf}, Yvar={"stress": 0.1})
        before = lab.result(observed=True).Y
    np.testing.assert_equal(before, [[1, np.nan, np.nan, 2], [0.75, 4, 2, 0.5]])
    last = json.loads((tmp_path / "run").read_text().splitlines()[-1])
    assert last["y"] == {"mass": 0.75, "stress": [4, 2], "lift": 0.5}
    with Optimizer(BOUNDS, journal=tmp_path / "run", **BEAM) as lab:
        np.testing.assert_equal(lab.result(observed=True).Y, before)
        np.testing.assert_equal(lab.trials[1].variance, [np.nan, 0.1, 0.1, np.nan])
        assert lab.trials[1].extras == {"note": "ok", "folder": "runs", "gap": "inf"}


def test_limits_may_change_between_runs_but_objectives_may_not(tmp_path):
    told(journal=tmp_path / "run", limits={"lift": (0.3, None)}).close()

    def reopened(**options):
        with Optimizer(BOUNDS, journal=tmp_path / "run", **BEAM | options) as lab:
            return lab.result()

    assert reopened().fun == 0.6
    assert reopened(limits=None).fun == 0.5
    assert "lift" in reopened(limits=None).to_dataframe()
    with pytest.raises(ValueError, match="different objectives"):
        reopened(objectives="lift")
    with pytest.raises(ValueError, match="does not fit.*no 'drag'"):
        reopened(limits={"drag": (0, 1)})


def test_every_entry_of_a_long_array_is_limited():
    lab = Optimizer([(0, 1)], objectives="f", limits={"field": (-1, 1)})
    fields = np.zeros((3, 20, 10))
    fields[0, 7, 3] = 2
    fields[1, 19, 9] = -2
    lab.tell([[0.1], [0.2], [0.3]], {"f": [1, 2, 3], "field": fields})
    assert lab.result().fun == 3 and lab.result().Y.shape == (3, 201)


def test_directions_and_a_limit_on_an_objective():
    def fun(x):
        return {"gain": x[0], "cost": x[0] ** 2}

    options = {"bounds": [(0, 1)], "budget": 3, "initial": [[0.2], [0.5], [0.9]]}
    assert maximize(fun, objectives="gain", limits={"gain": (0, 0.6)}, **options).fun == 0.5
    both = maximize(fun, objectives={"gain": "maximize", "cost": "minimize"}, **options)
    assert len(both.pareto_X) == 3 and both.output_names == ["gain", "cost"]
    assert minimize(lambda x: x[0], objectives="gain", **options).fun == 0.2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objectives": None}, "limits needs objectives"),
        ({"objectives": ["a", "a"]}, "different names"),
        ({"objectives": "w"}, "name of an input"),
        ({"objectives": {"mass": "down"}}, "'down'"),
        ({"objectives": {"mass": "minimize"}, "directions": "maximize"}, "Leave directions out"),
        ({"limits": {"stress": 250}}, "pair of numbers"),
        ({"limits": {"stress": (2, 1)}}, "nothing meets"),
        ({"limits": {"stress": (None, None)}}, "no limit"),
        ({"num_constraints": 2}, "does not go with objectives"),
        ({"num_objectives": 2}, "Leave num_objectives out"),
    ],
)
def test_bad_options_are_refused_before_any_evaluation(options, message):
    with pytest.raises(ValueError, match=message):
        minimize(pytest.fail, BOUNDS, budget=3, **BEAM | options)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ({"mass": 1, "lift": 1}, "lacks 'stress'"),
        ({"mass": 1, "lift": "high", "stress": [1, 2]}, "'high' for 'lift'"),
        ({"mass": [1, 2], "lift": 1, "stress": [1, 2]}, "objective 'mass'"),
        ({"mass": 1, "lift": 1, "stress": [1, 2, 3]}, "had 2 before"),
        ([1, 2], "dict or a table with those names"),
    ],
)
def test_bad_outputs_are_named(y, message):
    lab = told()
    with pytest.raises(ValueError, match=message):
        lab.tell({"w": 0.5, "h": 0.5}, y)
    assert lab.nfev == 4


def test_a_run_keeps_extras_in_a_pickle_and_apart_from_other_columns():
    def fun(x):
        return beam(x) | {"w": 7, "h": x["h"], "error": 0.01}

    lab = Optimizer(BOUNDS, budget=2, initial=4, seed=0, **BEAM)
    lab.run(fun)
    lab = pickle.loads(pickle.dumps(lab))
    lab.tell(lab.ask(), None)
    assert list(lab.result().to_dataframe())[6:] == ["note", "w_", "error", "error_"]
