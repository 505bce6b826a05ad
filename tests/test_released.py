"""What a release offered still works, and what users stored with it opens whole and carries on."""

import json
import lzma
import pickle
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch

import torchkrig as tk
from tests.stored import freeze
from tests.stored.freeze import NAMED, T, X, Y, bowl, wing
from tests.support import MODELS, close
from torchkrig.core.correlations import family
from torchkrig.core.kernels import Stationary
from torchkrig.models.base import KrigingModel

STORED = Path(__file__).parent / "stored"
FOLDERS = sorted(path.parent for path in STORED.glob("*/interface.json"))


def stored(kind, part=None):
    """One test case for each entry of that file, in each frozen folder."""
    cases = []
    for folder in sorted(path.parent for path in STORED.glob(f"*/{kind}.pickle.xz")):
        entries = load(folder, kind)
        for name, entry in (entries[part] if part else entries).items():
            cases.append(pytest.param(name, entry, id=f"{folder.name}-{name}"))
    return pytest.mark.parametrize(("name", "entry"), cases)


def load(folder, kind):
    return pickle.loads(lzma.decompress((folder / f"{kind}.pickle.xz").read_bytes()))


def same(actual, expected):
    assert type(actual) is type(expected)
    if isinstance(expected, torch.Tensor):
        torch.testing.assert_close(actual, expected, rtol=0, atol=0, equal_nan=True)
    else:
        np.testing.assert_equal(actual, expected)


def same_moments(actual, expected, tolerance=1e-5):
    for ours, theirs in zip(actual, expected, strict=True):
        close(ours, theirs, tolerance)


every_folder = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)


@every_folder
def test_every_public_name_takes_what_it_took(folder):
    now = freeze.interface()
    for name, before in json.loads((folder / "interface.json").read_text()).items():
        assert name in now
        # Only a search makes a Result, from its private parts.
        if before is None or name == "torchkrig:Result":
            continue
        named = [p for p in before if not p[1].startswith("VAR_")]
        if ["limits", "VAR_KEYWORD", None] in before:
            named += [
                ["max_rows", "KEYWORD_ONLY", "5000"],
                ["dtype", "KEYWORD_ONLY", "torch.float64"],
            ]
        positional = [p for p in named if p[1] != "KEYWORD_ONLY"]
        assert now[name][: len(positional)] == positional, name
        assert all(p in now[name] for p in named), name
        added = [p for p in now[name] if p not in named and not p[1].startswith("VAR_")]
        assert all(default is not None for _, _, default in added), name


@stored("models", "pickles")
def test_a_pickled_model_predicts_the_same_and_refits(name, entry):
    model, tolerance = pickle.loads(entry[0]), 1e-2 if name == "map" else 1e-5  # float32
    same_moments(model.predict(T), entry[1], tolerance)
    same_moments(pickle.loads(pickle.dumps(model)).predict(T), entry[1], tolerance)
    assert model.input_names == (["a", "b", "c"] if name == "named" else None)
    assert torch.equal(model.train_inputs[0].flatten(0, -2)[:12], X)
    shifted = model.refit(X, Y + 5)
    misfit = shifted.predict(X)[0] - getattr(shifted, "relaxed_Y", Y + 5)
    assert misfit.abs().median() < 0.3


@every_folder
def test_state_dicts_load_and_an_unfitted_model_fits(folder):
    models = load(folder, "models")
    for name in models["state_dicts"]:
        model = freeze.builders()[name](X, Y)
        tolerance = 1e-2 if name == "map" else 1e-5
        model.load_state_dict(models["state_dicts"][name])
        same_moments(model.predict(T), models["pickles"][name][1], tolerance)
    same_moments(pickle.loads(models["unfitted"]).predict(T), models["pickles"]["KPLS"][1], 1e-3)


@stored("results")
@pytest.mark.slow
def test_a_result_opens_whole_with_and_without_its_model(name, entry):
    without, with_model, fields, moments = entry
    for pickled in without, with_model, pickle.dumps(pickle.loads(with_model)):
        result = pickle.loads(pickled)
        for field, expected in fields.items():
            same(getattr(result, field), expected)
        assert len(result.to_dataframe()) == result.nfev
        assert f"after {result.nfev} evaluations" in repr(result)
        mean, std = result.model.predict(result.X[:3])
        close(mean, moments[0], 0.05 if pickled is without else 1e-6)
        if pickled is not without:
            close(std, moments[1], 1e-2)


@stored("optimizers")
@pytest.mark.slow
def test_an_optimizer_keeps_its_pending_points_and_carries_on(name, entry):
    pickled, pending, fields, following = entry
    optimizer = pickle.loads(pickled)
    fun = wing if name == "named" else bowl
    for opened in optimizer, pickle.loads(pickle.dumps(optimizer)):
        same(opened.pending, pending)
        for field, expected in fields.items():
            same(getattr(opened.result(), field), expected)
        if name in ("in its design", "given"):
            same(opened.ask(), following)
        else:
            assert len(opened.ask()) == 1
    optimizer.forget(optimizer.pending[-1:])
    optimizer.tell(pending, [fun(x) for x in pending])
    assert not len(optimizer.pending)
    result = optimizer.run(fun)
    assert result.nfev == {"named": 16, "given": 9}.get(name, 12)
    assert result.fun < fields["fun"]


@every_folder
def test_a_journal_opens_and_finishes_its_design(folder, tmp_path):
    path = shutil.copy(folder / "run.jsonl", tmp_path)
    result = tk.minimize(wing, NAMED, budget=10, num_constraints=1, journal=path)
    assert result.errors[3] == "mesh is tangled"
    assert result.X[0].tolist() == [1.8407595781696364, 2.0, -0.33723339220483783]
    assert sorted(((result.X[:8, 0] - 1) * 4).astype(int)) == list(range(8))
    same(tk.minimize(pytest.fail, NAMED, budget=10, num_constraints=1, journal=path).Y, result.Y)


@stored("categories")
def test_a_model_of_categories_predicts_the_same(name, entry):
    pickled, state, codes, moments = entry
    loaded = MODELS[name](codes, Y, cat_dims=[2])
    loaded.load_state_dict(state)
    for model in pickle.loads(pickled), loaded:
        same_moments(model.predict(codes.roll(1, 0) * freeze.SHRINK), moments)


@stored("mixed")
@pytest.mark.slow
def test_a_mixed_campaign_keeps_every_state_and_carries_on(name, entry):
    pickled, trials, result, fields, moments = entry
    lab = pickle.loads(pickled)
    result = pickle.loads(result)
    assert [(t.id, t.state.value, t.x) for t in lab.trials] == trials
    for field, expected in fields.items():
        same(getattr(result, field), expected)
    same_moments(result.model.predict(result.X), moments)
    (x,) = lab.pending
    lab.tell(x, freeze.coat(x))
    assert lab.run(freeze.coat).nfev == 12


@pytest.mark.parametrize("path", sorted(STORED.glob("*/mixed.jsonl")), ids=lambda p: p.parent.name)
def test_a_mixed_journal_keeps_every_state(path, tmp_path):
    journal = shutil.copy(path, tmp_path)
    with tk.Optimizer(freeze.kinds(), directions="maximize", journal=journal) as lab:
        states = Counter(trial.state.value for trial in lab.trials)
        assert states == {"done": 4, "failed": 1, "retracted": 1, "forgotten": 1, "pending": 1}
        assert {trial.variance for trial in lab.trials if trial.state == "done"} == {(0.01,)}
        table = lab.result(observed=True).to_dataframe().head(4)
        assert [freeze.coat(row) for row in table.to_dict("records")] == list(table.iloc[:, 4])


@every_folder
def test_the_regressor_and_the_small_classes_open(folder):
    entries = load(folder, "others")
    opened = {name: pickle.loads(pickled) for name, (pickled, _) in entries.items()}
    same_moments(opened["regressor"].predict(T, return_std=True), entries["regressor"][1])
    assert opened["regressor"].fit(X, Y[:, 1]).score(X, Y[:, 1]) > 0.99
    if "levels" in opened:  # The first release had none.
        same_moments(opened["levels"].predict(T, observation_noise=True), entries["levels"][1])
    close(opened["kernel"](T).to_dense().detach(), entries["kernel"][1])
    close(opened["criterion"](T[:, None]), entries["criterion"][1], 1e-5)
    for actual, expected in zip(opened["tuples"], entries["tuples"][1], strict=True):
        for field, value in expected.items():
            same(getattr(actual, field), value)


@stored("rich")
def test_names_vectors_and_gradients_are_kept(name, entry):
    pickled, trials, result, fields, moments = entry
    lab = pickle.loads(pickled)
    result = pickle.loads(result)
    assert freeze.trial_fields(lab) == trials
    for field, expected in fields.items():
        if field == "covariance" and expected is not None:
            close(result.covariance, expected, 0.1)
        else:
            same(getattr(result, field), expected)
    same_moments(result.model.predict(result.X), moments)
    assert len(lab.ask()) == 1


@pytest.mark.parametrize("name", freeze.RICH)
@pytest.mark.parametrize(
    "path", sorted(STORED.glob("*/rich.pickle.xz")), ids=lambda p: p.parent.name
)
def test_a_journal_keeps_names_vectors_and_gradients(path, name, tmp_path):
    _, bounds, options = freeze.RICH[name]
    journal = shutil.copy(path.with_name(f"{name}.jsonl"), tmp_path)
    with tk.Optimizer(bounds, journal=journal, **options) as lab:
        assert freeze.trial_fields(lab) == load(path.parent, "rich")[name][1]
        assert len(lab.ask()) == 1


@pytest.mark.parametrize(
    "path", sorted(STORED.glob("*/levelled.jsonl")), ids=lambda p: p.parent.name
)
@pytest.mark.slow
def test_levels_of_fidelity_are_kept(path, tmp_path):
    pickled, trials, result, fields, moments = load(path.parent, "levelled")["squares"]
    result = pickle.loads(result)
    for field, expected in fields.items():
        same(getattr(result, field), expected)
    same_moments(result.model.predict(result.X), moments)
    assert np.isfinite(result.covariance).all()

    options = {"budget": 20, "loss": "squares", "fidelities": freeze.LEVELS}
    with tk.Optimizer(freeze.SQUARE, journal=shutil.copy(path, tmp_path), **options) as resumed:
        for lab in pickle.loads(pickled), resumed:
            assert [(trial.x, trial.y, trial.fidelity) for trial in lab.trials] == trials
            assert len(lab.ask(2)[1]) == 2


@stored("replicates")
def test_replicates_keep_their_evaluations_and_carry_on(name, entry):
    runs = pickle.loads(entry[0])
    same(runs.X, entry[1])
    same(runs.Y, entry[2])
    assert (runs.run(freeze.many_bowls, 12).best[:, -1] < entry[2].amin(dim=(1, 2))).all()


@stored("studies")
def test_an_optuna_study_keeps_its_trials_and_carries_on(name, entry):
    study = pickle.loads(entry[0])
    assert [(trial.params, trial.value, trial.state.name) for trial in study.trials] == entry[1]
    best = study.best_value
    study.optimize(freeze.tuned, n_trials=8)
    assert study.best_value < best


@stored("parts")
def test_trials_and_kinds_of_input_open_alone(name, entry):
    opened = pickle.loads(entry[0])
    if name == "kinds":
        designs = [tk.Optimizer(kinds, seed=0).ask(4) for kinds in (opened, freeze.kinds())]
        assert designs[0] == designs[1]
        return
    for trial, fields in zip(opened, entry[1], strict=True):
        for field, expected in fields.items():
            assert getattr(trial, field) == expected


def test_a_subclass_written_to_the_first_manual_works():
    class ThreeScales(KrigingModel):
        def __init__(self, train_X, train_Y, train_Yvar=None, top=8, **shared):
            super().__init__(train_X, train_Y, train_Yvar, **shared)
            self._options["top"] = top

        def _kernel(self, state):
            return Stationary((family("matern52"),), state["rates"] * state["gain"])

        def _estimate(self, data, start):
            ones = data.y.new_ones(*data.shape, 3)
            gain = (ones * data.y.new_tensor([0.5, 2, self._options["top"]])).unsqueeze(-1)
            state = {"rates": gain.expand(*ones.shape, 3) ** 0, "gain": gain}
            state |= {"weights": ones / 3, "nugget": 0 * ones}
            return self._with_variance(data, state, degrees=data.y.shape[-1])

    model = ThreeScales(X, Y, top=6).refit(X, Y[:, 0])
    span = X.amax(0) - X.amin(0)
    alone = [tk.Kriging(X, Y[:, 0], lengthscales=span / rate**0.5) for rate in (0.5, 2, 6)]
    for ours, theirs in zip(
        model.components(T)[:2], zip(*(m.predict(T) for m in alone), strict=True), strict=True
    ):
        close(ours, torch.stack(theirs, -1), 1e-6)
