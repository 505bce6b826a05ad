"""A told row is the trial that it names. Where it names none, a guess is never silent."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint

from torchkrig import Choice, Integer, Levels, Optimizer
from torchkrig.optimize.trials import Trials

HEAT = {"t": (20, 90)}


def asked(*settings, **options):
    lab = Optimizer(HEAT, initial=[{"t": t} for t in settings], **options)
    lab.ask(len(settings))
    return lab


def values(lab):
    return {t.id: (*t.x, *t.y) for t in lab.trials if t.state == "done"}


def test_a_table_is_matched_by_its_trials_and_may_be_told_again(tmp_path):
    table = pd.DataFrame({"trial": [1, None, 0], "t": [30, 60, 35], "y": [1, 2, 3]})
    with asked(30, 40, 60, journal=tmp_path / "run") as lab:
        lab.tell(table, table.y)
        lab.tell(table.set_index("trial"), [1, 2, 3])
        assert values(lab) == {1: (30, 1), 3: (60, 2), 0: (35, 3)}
        lab.tell(table, [5, 2, 3])
    with Optimizer(HEAT, journal=tmp_path / "run") as lab:
        lab.tell(table, [5, 2, 3])
        assert values(lab) == {1: (30, 5), 3: (60, 2), 0: (35, 3)}
        lab.retract({"trial": [0, 3]})
        lab.tell({"trial": 2}, 7)
        assert values(lab) == {1: (30, 5), 2: (60, 7)}


@pytest.mark.parametrize("numbers", [[7, 8], [1, 1], ["a", "b"], [0, 1]])
def test_a_column_of_the_users_own_numbers_overwrites_nothing(numbers):
    lab = asked(30, 40, 51.3, 62.4)
    lab.tell([{"t": 30}, {"t": 40}], [1, 2])
    with pytest.warns(UserWarning, match="'trial' was not used"):
        lab.tell({"trial": numbers, "t": [51.3, 62.4]}, [3, 4])
    assert values(lab) == {0: (30, 1), 1: (40, 2), 2: (51.3, 3), 3: (62.4, 4)}


def test_trials_that_x_and_y_list_in_different_orders_are_refused():
    lab = asked(30, 40, objectives="y")
    with pytest.raises(ValueError, match="one order"):
        lab.tell({"trial": [0, 1]}, {"trial": [1, 0], "y": [1, 2]})


def test_a_guess_is_said_and_rounding_up_a_whole_step_is_none():
    lab = asked(41.3, 77.77)
    lab.tell([{"t": 50}, {"t": 77.8}], [1, 2])
    assert lab.pending == [{"t": 41.3}]
    with pytest.warns(UserWarning, match="40.0} was taken for trial 0"):
        lab.forget({"t": 40})
    lab.tell({"t": 21.3}, 3)
    with pytest.raises(ValueError, match="is no evaluation"):
        lab.retract({"t": 30})


@pytest.mark.parametrize(
    ("kind", "level", "used"),
    [(Levels([25, 50, 75, 100]), 75, 80), (Integer(0, 120, 15), 45, 50), (Integer(1, 64), 64, 70)],
)
def test_a_corrected_setting_is_kept_as_told(kind, level, used):
    lab = Optimizer({"k": kind}, initial=[{"k": level}])
    lab.ask()
    with pytest.warns(UserWarning, match="cannot win"):
        lab.tell({"trial": 0, "k": used}, 1.0)
    assert lab.result().X.tolist() == [[used]] and lab.result().x is None


def test_a_level_that_lost_digits_gets_them_back_with_a_word():
    lab = Optimizer({"k": Levels([1 / 3, 2 / 3])}, initial=[{"k": 1 / 3}])
    lab.ask()
    with pytest.warns(UserWarning, match="levels in full"):
        lab.tell({"trial": 0, "k": 0.33}, 1.0)
    assert lab.result().x == {"k": 1 / 3}


def test_a_rounded_mixture_still_wins_when_it_is_told_again(tmp_path):
    options = {"known_constraints": LinearConstraint([1, 1, 1], 1, 1), "journal": tmp_path / "run"}
    with Optimizer([(0, 1)] * 3, initial=[[1 / 3] * 3], **options) as lab:
        x = lab.ask(remember=False).round(2)
        lab.tell(x, 990)
        lab.retract(x)
        lab.tell(x, 99)
    with Optimizer([(0, 1)] * 3, **options) as lab:
        assert lab.result().fun == 99


def test_candidates_that_were_told_with_fewer_digits_are_not_proposed():
    table = np.random.default_rng(0).random((8, 2))
    lab = Optimizer(None, candidates=table, noisy=False, initial=8, seed=0)
    lab.tell(table[:6].round(4), range(6))
    assert sorted(lab.ask(2).tolist()) == sorted(table[6:].tolist())


def test_a_journal_keeps_an_option_that_its_table_has_lost(tmp_path):
    table = pd.DataFrame({"base": ["KOH", "CsF", "TEA"], "t": [40.0, 60, 80]})
    with Optimizer(None, candidates=table, journal=tmp_path / "run") as lab:
        lab.tell(table[:1], 1.0)
    with Optimizer(None, candidates=table[1:], initial=3, journal=tmp_path / "run") as lab:
        assert lab.result().x == {"base": "KOH", "t": 40}
        assert lab.ask()[0]["base"] != "KOH"


def test_initial_values_that_differ_from_the_journals_are_not_dropped_silently(tmp_path):
    def opened(*y):
        return Optimizer([(0, 1)], initial=([[0.1], [0.5]], y), journal=tmp_path / "run")

    opened(1, -200).close()
    with pytest.warns(UserWarning, match="Row 1 of initial.*retract"), opened(1, 2) as lab:
        lab.retract([0.5])
    with opened(1, 2) as lab:
        assert lab.result().Y.ravel().tolist() == [1, 2]


def test_labels_of_outputs_outlive_the_process(tmp_path):
    options = {"num_objectives": 2, "journal": tmp_path / "run"}
    with Optimizer(HEAT, **options) as lab:
        lab.tell({"t": 30}, pd.Series({"yield": 50, "cost": 1}))
    initial = {"t": [40]}, pd.DataFrame({"cost": [2], "yield": [60]})
    with Optimizer(HEAT, initial=initial, **options) as lab:
        lab.tell({"t": 50}, pd.Series({"cost": 3, "yield": 70}))
        assert sorted(lab.result().Y.tolist()) == [[50, 1], [60, 2], [70, 3]]


@pytest.mark.parametrize(
    ("options", "cells"),
    [(["304", "007"], [304, 7]), ([1, "none"], ["1", "none"]), ([True, "auto"], ["True", "auto"])],
)
def test_options_are_found_in_whichever_type_a_file_gave_them(options, cells):
    lab = Optimizer({"t": (20, 90), "grade": Choice(options)})
    lab.tell(pd.DataFrame({"t": [30, 40], "grade": cells}), [1, 2])
    assert lab.result().to_dataframe().grade.tolist() == options


def test_a_column_is_named_in_an_error_and_is_not_read_as_a_row():
    sheet = pd.DataFrame({"t": [30, 40], "yield": ["31.2", "failed"], "var": [0.1, 9]})
    with pytest.raises(ValueError, match="'yield'.*'failed' in row 1"):
        Optimizer(HEAT).tell(sheet, sheet["yield"])
    lab = Optimizer(HEAT, num_constraints=1)
    with pytest.raises(ValueError, match="Yvar is one column"):
        lab.tell(sheet, np.eye(2), Yvar=sheet["var"])
    with pytest.warns(UserWarning, match="one variance for each output"):
        lab.tell(sheet, np.eye(2), Yvar=[0.1, 9])


def test_opening_and_retracting_do_not_go_through_the_trials_for_each_line(tmp_path, monkeypatch):
    Optimizer([(0, 1)], journal=tmp_path / "run").close()
    X = np.random.default_rng(0).random((60, 1))
    with (tmp_path / "run").open("a") as file:
        for id, x in enumerate(X.tolist()):
            lines = [{"ask": x}, {"x": x, "y": x}, {"retract": x}][: 3 if id < 20 else 2]
            file.writelines(json.dumps({"trial": id} | line) + "\n" for line in lines)
    passes = []
    iterate = Trials.__iter__
    monkeypatch.setattr(Trials, "__iter__", lambda self: passes.append(1) or iterate(self))
    with Optimizer([(0, 1)], journal=tmp_path / "run") as lab:
        lab.retract(X[20:40].round(7))
        for x in X[40:55]:
            lab.retract(x)
        assert lab.nfev == 5
    assert len(passes) < 5
