"""What is told is read by its labels, matched to its trial, and kept."""

import collections
import json
import os
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models import SingleTaskGP

from tests.support import close
from torchkrig import AdaptiveKriging, Optimizer, minimize

NAMED = {"a": (0, 1), "b": (0, 10)}
Backwards = collections.namedtuple("Backwards", "b a")


@pytest.mark.parametrize(
    "point",
    [
        {"b": 7, "a": 0.2, "note": "x"},
        pd.Series({"b": 7, "a": 0.2}),
        pd.DataFrame({"b": [7], "note": ["x"], "a": [0.2]}),
        pd.DataFrame({"b": [7], "note": ["x"], "a": [0.2]}).iloc[0],
        [pd.Series({"b": 7, "a": 0.2})],
        Backwards(7, 0.2),
        [Backwards(7, 0.2)],
        np.array([(7, 0.2)], [("b", float), ("a", float)]),
        pd.Series([0.2, 7]),
    ],
    ids=lambda point: type(point).__name__,
)
@pytest.mark.parametrize(
    "bounds",
    [
        NAMED,
        pd.DataFrame(NAMED, ["min", "max"]),
        pd.DataFrame(NAMED, ["low", "high"]).T[["high", "low"]],
    ],
    ids=["dict", "by column", "by row"],
)
def test_a_point_is_read_by_its_labels(bounds, point):
    optimizer = Optimizer(bounds)
    optimizer.tell(point, 1.0)
    assert optimizer.result().X.tolist() == [[0.2, 7]] and optimizer.result().feasible


def test_labels_that_do_not_fit_are_refused_and_nothing_is_recorded():
    optimizer, table = Optimizer(NAMED), pd.DataFrame({"a": [0.1, 0.2], "b": [1, 2], "y": [5, 6]})
    for X, Y, message in [
        (pd.Series({"b": 7, "c": 0.2}), 1, r"lacks the columns \['a'\]"),
        (table, table.y[::-1], "different orders"),
        (table.assign(a=[0.1, pd.NA]), table.y, "NaN in row 1"),
        (table, [{"loss": 1}, {"loss": 2}], "which is which"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimizer.tell(X, Y)
    assert optimizer.nfev == 0


def test_outputs_are_read_by_their_labels():
    optimizer = Optimizer([(0, 1)], num_constraints=1)
    optimizer.tell([0.1], {"constraint0": -1, "objective": 5})
    optimizer.tell([[0.2], [0.3]], pd.DataFrame({"mass": [6, 7], "stress": [-2, -3]}))
    optimizer.tell(
        [0.4], pd.Series({"stress": -4, "mass": 8}), Yvar=pd.Series({"stress": 0, "mass": 0.5})
    )
    assert optimizer.result(observed=True).Y.tolist() == [[5, -1], [6, -2], [7, -3], [8, -4]]
    assert optimizer.trials[-1].variance == (0.5, 0)
    with pytest.raises(ValueError, match="as before"):
        optimizer.tell([0.5], pd.Series({"stress": -4, "weight": 8}))


@pytest.mark.parametrize(
    "bounds", [NAMED, list(NAMED.values()), torch.tensor(list(NAMED.values())).T]
)
@pytest.mark.parametrize("model", [AdaptiveKriging, SingleTaskGP])
def test_what_is_handed_out_is_taken_back(bounds, model):
    def fun(x):
        a, b = x.values() if isinstance(x, dict) else x
        return (a - 0.3) ** 2 + b / 10

    result = minimize(fun, bounds, budget=10, initial=10, model=model, seed=0)
    frame = result.to_dataframe().iloc[:, ::-1]
    for point in result.x, result.pareto_X, frame.iloc[frame.objective.argmin()]:
        assert result.model.predict(point)[0].item() == pytest.approx(result.fun, abs=0.05)
    again = Optimizer(bounds, initial=(frame, frame)).result()
    assert np.array_equal(again.X, result.X) and np.array_equal(again.Y, result.Y)


@pytest.mark.parametrize(
    "Y",
    [
        [[1, 2], [0.5, None]],
        [[1, 2], [0.5, pd.NA]],
        [[1, 2], [0.5, np.inf]],
        [[1, 2], [0.5, np.ma.masked]],
        np.ma.masked_equal([[1, 2], [0.5, -9999]], -9999),
        [np.array([1, 2]), np.ma.masked_equal([0.5, -9999], -9999)],
        pd.DataFrame({"u": [1, 0.5], "v": pd.array([2, None], "Int64")}),
    ],
    ids=range(7),
)
def test_outputs_beside_a_missing_one_are_kept_but_cannot_win(Y, tmp_path):
    options = {"bounds": [(0, 1)], "num_objectives": 2, "journal": tmp_path / "run"}
    with Optimizer(**options) as optimizer:
        optimizer.tell([[0.1], [0.3]], Y)
    with Optimizer(**options) as optimizer:
        result = optimizer.result()
    np.testing.assert_equal(result.Y, [[1, 2], [0.5, np.nan]])
    assert result.pareto_X.tolist() == [[0.1]] and list(result.errors) == [1]


def test_a_masked_value_from_fun_is_a_failure():
    result = minimize(
        lambda x: np.ma.masked if x[0] > 0.6 else 5 + x[0], [(0, 1)], budget=5, initial=5
    )
    assert result.fun >= 5 and len(result.errors) == 2


def test_outputs_beside_a_missing_one_are_modelled():
    X = np.linspace(0, 1, 21)[:, None]
    Y = np.c_[np.where(X < 0.5, X, np.nan), np.sin(9 * X) - 2]
    optimizer = Optimizer([(0, 1)], num_constraints=1, initial=(X, Y), seed=0)
    assert optimizer.result().model.predict([0.83])[0][0, 1] == pytest.approx(
        np.sin(7.47) - 2, abs=0.01
    )
    assert optimizer.ask(2).max() < 0.5


def test_old_rows_in_which_a_fixed_input_varied_stay_useful():
    def fun(x):
        return (x[0] - x[1]) ** 2 + (x[2] - x[1]) ** 2

    X = np.random.default_rng(0).random((40, 3))
    result = minimize(
        fun, [(0, 1), (0.9, 0.9), (0, 1)], budget=44, initial=(X, list(map(fun, X))), seed=0
    )
    assert (result.X[40:, 1] == 0.9).all() and result.fun == fun(result.x) < 1e-3


@pytest.mark.parametrize("rounding", [np.round, np.floor, lambda X: X.round(1), np.float32])
@pytest.mark.filterwarnings("ignore:.*was taken for trial")
def test_rounded_points_are_their_trials_in_any_order_and_after_a_restart(rounding, tmp_path):
    options = {"bounds": [(0.6, 7.7), (-30, 30)], "journal": tmp_path / "run"}
    with Optimizer(**options, initial=6, seed=0) as monday:
        asked = monday.ask(4)
    with Optimizer(**options) as friday:
        assert np.array_equal(friday.pending, asked)
        friday.tell(rounding(asked[:1:-1]), [1, 2])
        friday.tell(rounding(asked[0]), 3)
    with Optimizer(**options) as later:
        assert np.array_equal(later.pending, asked[[1]])
        rest = later.ask(2)
    assert sorted(((np.r_[asked, rest][:, 1] + 30) // 10).tolist()) == list(range(6))


def test_a_point_that_is_rounded_past_a_bound_can_win(tmp_path):
    options = {"bounds": [(0.5, 7.6)], "initial": [[7.6], [1]], "journal": tmp_path / "run"}
    with Optimizer(**options) as optimizer:
        with pytest.warns(UserWarning, match=r"\[8.0\] was taken for trial 0"):
            optimizer.tell(optimizer.ask(2).round(), [1, 2])
        optimizer.tell([9], 0)
    with Optimizer(**options) as optimizer:
        assert (optimizer.result().x.tolist(), len(optimizer.pending)) == ([8], 0)


def test_a_rounded_design_in_a_journal_of_format_1_is_not_asked_for_again(tmp_path):
    design = Optimizer([(0, 1)] * 2, initial=6, seed=3).ask(6)
    header = {"journal": "torchkrig", "format": 1, "bounds": [[0.0, 1.0]] * 2, "names": None}
    header |= {"num_objectives": 1, "num_constraints": 0, "seed": 3, "initial": 6}
    lines = [header, *({"x": x, "y": [1.0]} for x in design[[5, 0, 3]].round(2).tolist())]
    (path := tmp_path / "run").write_text(
        before := "".join(json.dumps(own) + "\n" for own in lines)
    )
    with Optimizer([(0, 1)] * 2, journal=path) as optimizer:
        assert np.array_equal(optimizer.ask(3), design[[1, 2, 4]])
        optimizer.retract(design[0].round(2))
    with Optimizer([(0, 1)] * 2, journal=path) as optimizer:
        assert (optimizer.nfev, len(optimizer.pending)) == (2, 3)
    assert path.read_text().startswith(before) and '"format": 4' in path.read_text()


def test_a_retracted_value_is_gone_from_the_result_and_the_search(tmp_path):
    X = np.linspace(0, 1, 8)[:, None]
    y, options = (
        np.square(X - 0.3) + 1,
        {"bounds": [(0, 1)], "journal": tmp_path / "run", "seed": 0},
    )
    initial = X, np.where(X[6] == X, -50, y)
    with Optimizer(**options, initial=initial) as optimizer:
        optimizer.forget(optimizer.ask())
        for wrong, message in (
            ([0.5123], "is no evaluation"),
            ([0.0, 0.5123], "Nothing was"),
            ([0.5], "any of 2"),
        ):
            with pytest.raises(ValueError, match=message):
                optimizer.retract(wrong)
        optimizer.retract(X[6].round(2), "a typo")
        optimizer.tell(X[6], y[6])
        assert optimizer.ask()[0, 0] == pytest.approx(0.3, abs=0.02)
    with Optimizer(**options, initial=initial) as optimizer:
        assert sorted(optimizer.result().Y[:, 0]) == sorted(y[:, 0])
    assert "-50" in (tmp_path / "run").read_text()


@pytest.mark.parametrize("model", [AdaptiveKriging, SingleTaskGP])
def test_known_noise_discounts_a_wild_value(model, tmp_path):
    X = np.linspace(0, 1, 15)[:, None]
    y, variances = 100 * np.square(X[:, 0] - 0.3), np.full(15, 0.01)
    y[12], variances[12] = -20, 2500
    with Optimizer([(0, 1)], model=model, journal=tmp_path / "run", seed=0) as optimizer:
        optimizer.tell(X, y, Yvar=variances)
    with Optimizer([(0, 1)], model=model, journal=tmp_path / "run") as optimizer:
        result = optimizer.result()
        assert result.noisy and result.x == X[4] and abs(result.fun) < 0.5
        assert abs(optimizer.ask(2)[0, 0] - 0.3) < 0.1
        close(result.model.predict(X[12])[0], [[31]], 0.1)
        with pytest.raises(ValueError, match="negative"):
            optimizer.tell([0.5], 1, Yvar=-1)


@pytest.mark.parametrize("save", ["replace", "in place", "UTF-16", "torn"])
@pytest.mark.parametrize("then", ["tell", "close"])
def test_what_an_editors_stale_copy_overwrote_is_written_again(save, then, tmp_path):
    path = tmp_path / "run"
    with Optimizer([(0, 1)], journal=path, seed=0) as optimizer:
        optimizer.tell([0.123], 1)
        stale = path.read_text().replace("[1.0]", "[1.5]")
        optimizer.tell([[0.234], [0.234], [0.456]], [2, 3, 4])
        optimizer.retract([0.456])
        asked = optimizer.ask()
        target = tmp_path / "copy" if save == "replace" else path
        target.write_text(
            stale + '{"trial": 1, "x' * (save == "torn"), "utf-16" if save == "UTF-16" else "utf-8"
        )
        os.replace(target, path)
        if then == "tell":
            optimizer.tell([-0.789], 5)
    with Optimizer([(0, 1)], journal=path) as optimizer:
        assert (
            optimizer.result(observed=True).Y[:, 0].tolist()
            == [1.5, 2, 3, 5][: 3 + (then == "tell")]
        )
        assert np.array_equal(optimizer.pending, asked)


def test_telling_again_after_a_full_disk_does_not_count_twice(tmp_path, monkeypatch):
    with Optimizer([(0, 1)], journal=tmp_path / "run") as optimizer:
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", lambda descriptor: os.stat(tmp_path / "no space"))
            for call in lambda: optimizer.tell([0.5], 1), optimizer.ask:
                with pytest.raises(OSError):
                    call()
        optimizer.tell([0.5], 1)
        shutil.copy(tmp_path / "run", tmp_path / "now")
    with Optimizer([(0, 1)], journal=tmp_path / "now") as optimizer:
        assert (optimizer.nfev, len(optimizer.pending)) == (1, 0)


def test_a_trial_is_told_by_its_id_though_another_waits_at_the_same_point(tmp_path):
    with Optimizer([(0, 1)], initial=[[0.5], [0.5]], journal=tmp_path / "run") as optimizer:
        optimizer.ask(2)
        first, second = optimizer.trials
        optimizer.tell(second, 1.0)
        optimizer.tell([second], [2.0])  # It is finished, so this is a repeat.
        trials = optimizer.trials
    assert [(trial.id, trial.y) for trial in trials] == [(0, None), (1, (1.0,)), (2, (2.0,))]
    assert trials[0] == first
    with Optimizer([(0, 1)], initial=[[0.5], [0.5]], journal=tmp_path / "run") as reopened:
        assert reopened.trials == trials


def test_foreign_and_doubled_trials_are_refused():
    optimizer = Optimizer([(0, 1)], seed=0)
    other = Optimizer([(0, 1)], seed=1)
    optimizer.ask()
    other.ask()
    with pytest.raises(ValueError, match="not one of this optimiser's"):
        optimizer.tell(other.trials, [1.0])
    with pytest.raises(ValueError, match="twice"):
        optimizer.tell(optimizer.trials * 2, [1.0, 2.0])
    assert optimizer.nfev == 0


def test_a_run_leaves_alone_the_callers_pending_trial_at_the_same_point():
    optimizer = Optimizer([(0, 1)], initial=[[0.5], [0.5]], budget=1)
    optimizer.ask()
    optimizer.run(lambda x: 1.0)
    assert [(trial.id, trial.state) for trial in optimizer.trials] == [(0, "pending"), (1, "done")]


def test_a_subclass_that_overrides_tell_gets_points_from_a_run():
    class Doubling(Optimizer):
        def tell(self, X, Y, errors=None):
            seen.append(np.array(X).tolist())
            super().tell(X, 2 * Y, errors)

    seen = []
    optimizer = Doubling([(0, 1)], initial=[[0.5], [0.5]], budget=1)
    optimizer.ask()
    assert optimizer.run(lambda x: 1.0).fun == 2
    assert seen == [[[0.5]]]
    assert [(trial.id, trial.state) for trial in optimizer.trials] == [(0, "pending"), (1, "done")]


def test_variances_in_the_place_of_errors_get_a_warning():
    optimizer = Optimizer([(0, 1)])
    with pytest.warns(UserWarning, match="tell them as Yvar"):
        optimizer.tell([[0.2], [0.7]], [1.0, 2.0], [0.01, 0.04])
    assert optimizer.nfev == 2
