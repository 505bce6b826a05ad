"""The sampler in Optuna's own cases, and in studies."""

import pickle
import threading

import numpy as np
import optuna
import pytest
from optuna.testing import pytest_samplers as cases
from scipy.spatial.distance import pdist

from torchkrig import Real
from torchkrig.optuna import KrigingSampler
from torchkrig.optuna.distributions import current_distributions
from torchkrig.optuna.structure import infer_structure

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


def random_study(*phases):
    """A study of random trials: so many of each objective in turn."""
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed=0))
    for objective, trials in phases:
        study.optimize(objective, n_trials=trials, catch=ArithmeticError)
    return study


def next_params(study, objective, count=1):
    """Go on with our sampler, and return the parameters of the new trials."""
    study.sampler = KrigingSampler(seed=0)
    study.optimize(objective, n_trials=count)
    return [trial.params for trial in study.trials[-count:]]


def learner(trial):
    shared = trial.suggest_float("shared", 0, 1)
    if trial.suggest_categorical("learner", ["svm", "net"]) == "svm":
        if trial.suggest_categorical("kernel", ["linear", "rbf"]) == "linear":
            return shared + 0.5
        return shared + (trial.suggest_float("gamma", 0, 1) - 0.8) ** 2
    layers = trial.suggest_int("layers", 1, 3)
    return shared + 1 + sum(trial.suggest_float(f"width {k}", 0, 1) for k in range(layers))


def test_the_conditions_of_an_objective_are_inferred_although_some_trials_end_early():
    def dies_early(trial):
        return trial.suggest_float("shared", 0, 1) / 0

    trials = random_study((dies_early, 2), (learner, 40)).trials
    distributions = current_distributions(trials)
    names = list(distributions)
    structure = infer_structure(trials, distributions)
    conditions = {
        name: {names[parent]: values for parent, values in spec.when.items()}
        for name, spec in zip(names, structure.inputs, strict=True)
    }
    assert conditions == {
        "shared": {},
        "learner": {},
        "kernel": {"learner": [0]},
        "gamma": {"kernel": [1]},
        "layers": {"learner": [1]},
        "width 0": {"learner": [1]},
        "width 1": {"layers": [2, 3]},
        "width 2": {"layers": [3]},
    }


@pytest.mark.slow
def test_a_parameter_of_one_branch_is_optimised():
    best = study_of(learner, 24).best_params
    assert best == pytest.approx(
        {"shared": 0, "learner": "svm", "kernel": "rbf", "gamma": 0.8}, abs=0.02
    )


def bowl(**ranges):
    return lambda trial: sum(
        (trial.suggest_float(n, *ends) - 1.4) ** 2 for n, ends in ranges.items()
    )


@pytest.mark.parametrize(
    ("before", "after", "best"),
    [
        ({"a": (0, 1)}, {"a": (0, 3)}, {"a": 1.4}),
        ({"a": (0, 3)}, {"a": (0, 1)}, {"a": 1}),
        ({"a": (0, 3)}, {"a": (0, 3), "b": (0, 2)}, {"a": 1.4, "b": 1.4}),
        ({"a": (0, 3), "b": (0, 2)}, {"a": (0, 3)}, {"a": 1.4}),
    ],
    ids=["widened", "narrowed", "gained", "lost"],
)
@pytest.mark.slow
def test_a_space_that_changes_in_mid_study_is_searched_as_it_has_become(before, after, best):
    study = random_study((bowl(**before), 10))
    later = next_params(study, bowl(**after), 10)
    assert any(params == pytest.approx(best, abs=0.03) for params in later)


def test_a_range_that_depends_on_another_parameter_is_searched_as_a_whole():
    def objective(trial):
        top = trial.suggest_float("top", 0.1, 1)
        return top - 2 * trial.suggest_float("x", 0, top)

    study = random_study((objective, 12))
    structure = infer_structure(study.trials, current_distributions(study.trials))
    assert structure.inputs[1] == Real(0, max(trial.params["top"] for trial in study.trials))
    later = next_params(study, objective, 3)
    assert any(params["x"] == params["top"] for params in later)


def test_what_an_enqueued_trial_leaves_open_suits_what_it_fixes():
    def objective(trial):
        a = trial.suggest_float("a", 0, 1)
        b = trial.suggest_float("b", 0, 1)
        return (a - b) ** 2 + 0.5 * (b - 0.1) ** 2

    study = random_study((objective, 25))
    study.enqueue_trial({"b": 0.7})
    assert next_params(study, objective)[0] == pytest.approx({"a": 0.7, "b": 0.7}, abs=0.1)


def test_an_enqueued_parameter_is_made_active_unless_another_forbids_it():
    study = random_study((learner, 20))
    study.enqueue_trial({"width 2": 0.5})
    study.enqueue_trial({"learner": "net", "gamma": 0.5})
    deep, net = next_params(study, learner, 2)
    assert (deep["layers"], deep["width 2"]) == (3, 0.5)
    assert net["learner"] == "net"


@pytest.mark.parametrize("ending", ["complete", "pruned", "failed", "running"])
def test_every_trial_is_seen_under_hyperband_from_the_first_one_on(ending):
    sampler = KrigingSampler(seed=0, n_startup_trials=99)
    study = optuna.create_study(sampler=sampler, pruner=optuna.pruners.HyperbandPruner(1, 27))
    states = {"pruned": optuna.trial.TrialState.PRUNED, "failed": optuna.trial.TrialState.FAIL}
    for _ in range(12):
        trial = study.ask()
        value = trial.suggest_int("x", 0, 3) + trial.suggest_int("y", 0, 2)
        trial.report(value, 0)
        trial.should_prune()  # The pruner makes its brackets here.
        if ending == "complete":
            study.tell(trial, value)
        elif ending in states:
            study.tell(trial, state=states[ending])
    assert len({tuple(trial.params.values()) for trial in study.trials}) == 12


def test_a_waiting_trial_is_kept_clear_of():
    study = study_of(lambda trial: trial.suggest_int("x", 0, 2), 1)
    free, waiting = {0, 1, 2} - {study.best_params["x"]}
    trial = study.ask()
    study.enqueue_trial({"x": waiting})
    assert trial.suggest_int("x", 0, 2) == free


@pytest.mark.parametrize("sign", [1, -1])
def test_an_infinitely_good_value_is_the_best_and_no_failure(sign):
    def objective(trial):
        x = trial.suggest_float("x", 0, 1)
        return sign * (-np.inf if x < 0.2 else x)

    study = study_of(objective, 9, ["minimize" if sign > 0 else "maximize"], n_startup_trials=6)
    assert sum(trial.params["x"] < 0.2 for trial in study.trials[6:]) >= 2


def test_a_constraint_that_was_not_set_holds():
    def objective(trial):
        x = trial.suggest_float("x", 0, 1)
        if x > 0.7:
            trial.set_constraint("c", x - 0.7)
        return (x - 0.3) ** 2

    assert study_of(objective, 10, n_startup_trials=6).best_value < 1e-4
