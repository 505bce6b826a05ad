"""The sampler in Optuna's own cases, and in studies."""

import pickle
import threading

import numpy as np
import optuna
import pytest
from optuna.testing import pytest_samplers as cases
from scipy.spatial.distance import pdist

from torchkrig.optuna import KrigingSampler

optuna.logging.set_verbosity(optuna.logging.ERROR)


class Sampler:
    @pytest.fixture
    def sampler(self):
        return lambda: KrigingSampler(n_startup_trials=0, seed=0)


@pytest.mark.slow
class TestBasic(Sampler, cases.BasicSamplerTestCase):
    pass


class TestRelative(Sampler, cases.RelativeSamplerTestCase):
    pass


class TestMultiObjective(Sampler, cases.MultiObjectiveSamplerTestCase):
    pass


def mixed(trial):
    rate = trial.suggest_float("rate", 1e-5, 1, log=True)
    plies = trial.suggest_int("plies", 2, 20, step=2)
    gauge = trial.suggest_float("gauge", 0.1, 0.9, step=0.1)
    solvent = trial.suggest_categorical("solvent", ["water", None, 3])
    return (
        (np.log10(rate) + 3) ** 2
        + (plies - 8) ** 2 / 9
        + 9 * (gauge - 0.7) ** 2
        + (solvent is not None)
    )


def study_of(objective, trials, directions=("minimize",), run=None, **options):
    study = optuna.create_study(directions=directions, sampler=KrigingSampler(seed=0, **options))
    study.optimize(objective, n_trials=trials, **run or {})
    return study


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_it_finds_the_best_of_a_mixed_space_in_either_direction(sign):
    best = study_of(
        lambda t: sign * mixed(t), 28, ["minimize" if sign > 0 else "maximize"]
    ).best_params
    assert (best["plies"], best["solvent"]) == (8, None)
    assert (best["gauge"], best["rate"]) == pytest.approx((0.7, 1e-3), rel=0.1)


@pytest.mark.parametrize("way", ["function", "set_constraint"])
def test_constraints(way):
    def objective(trial):
        x, y = trial.suggest_float("x", 0, 1), trial.suggest_float("y", 0, 1)
        if way == "set_constraint":
            trial.set_constraint("sum", 1 - x - y)
        return x**2 + y**2

    limit = (lambda trial: [1 - sum(trial.params.values())]) if way == "function" else None
    assert 0.5 <= study_of(objective, 20, constraints_func=limit).best_value < 0.51


def test_two_objectives_with_different_directions():
    def objective(trial):
        x, y = trial.suggest_float("x", 0, 1), trial.suggest_float("y", -1, 1)
        return x**2 + y**2, -((x - 1) ** 2) - y**2

    later = study_of(objective, 18, ["minimize", "maximize"]).trials[11:]
    assert np.median([abs(trial.params["y"]) for trial in later]) < 0.1
    assert np.ptp([trial.params["x"] for trial in later]) > 0.5


@pytest.mark.parametrize("ending", [optuna.TrialPruned, ArithmeticError])
@pytest.mark.slow
def test_it_steers_away_from_pruned_and_failed_trials(ending):
    def objective(trial):
        x, y = trial.suggest_float("x", 0, 1), trial.suggest_float("y", 0, 1)
        if x > 0.5:
            raise ending
        return (x - 0.8) ** 2 + (y - 0.5) ** 2

    study = study_of(objective, 26, run={"catch": ArithmeticError}, n_startup_trials=5)
    assert np.mean([trial.params["x"] > 0.5 for trial in study.trials[12:]]) < 0.4
    assert study.best_value < 0.15


def test_running_trials_are_kept_apart_before_they_have_asked_for_everything():
    def wavy(trial):
        return sum(np.sin(7 * trial.suggest_float(name, 0, 1) + i) for i, name in enumerate("xyz"))

    study = study_of(wavy, 14)
    running = [study.ask() for _ in range(4)]
    for trial in running:
        trial.suggest_float("x", 0, 1)
    points = [[trial.suggest_float(name, 0, 1) for name in "xyz"] for trial in running]
    assert pdist(points).min() > 0.02


def test_jobs_in_threads_never_repeat_a_point_of_a_finite_space():
    together = threading.Barrier(2, timeout=60)

    def objective(trial):
        value = trial.suggest_int("a", 0, 3) + trial.suggest_categorical("b", [0, 5, 2, 7])
        return value + 0 * (trial.number and together.wait())

    study = study_of(objective, 1, n_startup_trials=3)
    study.optimize(objective, n_trials=14, n_jobs=2)
    assert len({tuple(trial.params.values()) for trial in study.trials}) == 15
    study.optimize(objective, n_trials=4, n_jobs=2)  # A used-up space goes on, as in Optuna.
    assert study.best_value == 0


@pytest.mark.slow
def test_a_stored_study_resumes_with_a_new_or_a_pickled_sampler(tmp_path):
    storage = optuna.storages.JournalStorage(
        optuna.storages.journal.JournalFileBackend(str(tmp_path / "study"))
    )
    first = optuna.create_study(storage=storage, study_name="s", sampler=KrigingSampler(seed=0))
    first.optimize(mixed, n_trials=14)
    for sampler in KrigingSampler(seed=0), pickle.loads(pickle.dumps(first.sampler)):
        study = optuna.load_study(storage=storage, study_name="s", sampler=sampler)
        study.optimize(mixed, n_trials=7)
    assert len({tuple(trial.params.values()) for trial in study.trials}) == 28
    assert study.best_value < 0.1


def test_a_seed_repeats_a_study_and_bad_options_are_refused_at_once():
    first, again = ([trial.params for trial in study_of(mixed, 12).trials] for _ in range(2))
    assert first == again
    with pytest.raises(ValueError, match="region must be one of"):
        KrigingSampler(region="ball")
