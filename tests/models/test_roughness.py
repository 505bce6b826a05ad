"""Data that is rough for a model that was told its noise: the fit is cured, or it warns."""

import copy

import numpy as np
import pytest
import torch

import torchkrig as tk
from benchmarks.problems.awkward import awkward_table
from tests.support import close, points
from torchkrig.methods import roughness
from torchkrig.models import fitted
from torchkrig.models.doubts import MISSES, SWINGS
from torchkrig.search.isolation import isolated

pytestmark = pytest.mark.filterwarnings("ignore:train_X repeats")


def model_of(Model, seed):
    table = awkward_table(seed)
    return Model(table.X, table.y, seed=seed, **table.options), table


def swing(model, table):
    """How many ranges the mean goes beyond the data, at the table's test points."""
    mean = model.predict(table.test_X)[0]
    return abs(mean - mean.clip(table.y.min(), table.y.max())).max() / np.ptp(table.y)


@pytest.fixture
def first_attempt_only(monkeypatch):
    return lambda: monkeypatch.setattr(fitted, "steadied", lambda method, data, first, seed: first)


@pytest.mark.parametrize(
    ("Model", "seed"),
    [(tk.KPLS, 4315), (tk.CombinedKriging, 9568), (tk.KPLS, 1912)],
    ids=["false optimum", "long draws", "jitter as noise"],
)
def test_shorter_lengthscales_interpolate_on_the_scale_of_the_data(Model, seed):
    model, table = model_of(Model, seed)
    assert swing(model, table) < 3
    assert abs(model.predict(table.X)[0][:, 0] - table.y).max() < 1e-3 * np.ptp(table.y)


def test_the_second_attempt_is_the_more_likely(first_attempt_only):
    second = model_of(tk.KPLS, 4315)[0].fit()
    first_attempt_only()
    first, table = model_of(tk.KPLS, 4315)
    with pytest.warns(UserWarning, match="swings"):
        assert swing(first, table) > 10
    assert second.log_likelihood > first.log_likelihood + 10


@pytest.mark.slow
def test_a_cure_leaves_the_other_outputs_alone_and_is_kept_by_a_copy():
    alone, table = model_of(tk.CombinedKriging, 9568)
    smooth = table.X[:, 0] / abs(table.X[:, 0]).max()
    both = tk.CombinedKriging(table.X, np.c_[table.y, smooth], seed=9568, **table.options).fit()
    other = tk.CombinedKriging(table.X, smooth, seed=9568, **table.options)
    close(both.lengthscales.log(), torch.stack([alone.lengthscales, other.lengthscales]).log())
    np.testing.assert_allclose(
        copy.deepcopy(both).predict(table.test_X)[0], both.predict(table.test_X)[0], rtol=1e-5
    )


def contradicted():
    """A line, and an output that differs between rows that all but coincide."""
    rng = np.random.default_rng(0)
    x = rng.random(15).repeat(2) + 1e-9 * rng.random(30)
    return x[:, None], {"line": x, "noisy": x + 0.1 * rng.normal(size=30)}


@pytest.mark.slow
def test_understated_noise_is_kept_and_the_output_is_named():
    with pytest.warns(UserWarning, match="more noise than was stated.*concerned: 'noisy'.$"):
        model = tk.KPLS(*contradicted(), noise=1e-12, seed=0).fit()
    close(model.likelihood.noise.flatten() / 1e-12, [1.0, 1.0])
    assert SWINGS in repr(model)


def test_a_noise_that_was_inferred_unasked_is_owned_up_to(monkeypatch):
    monkeypatch.setattr(roughness, "_SHORTENINGS", ())
    with pytest.warns(UserWarning, match="its noise was inferred"):
        model = model_of(tk.KPLS, 1912)[0].fit()
    assert MISSES in repr(model)


@pytest.mark.slow
def test_a_search_neither_checks_nor_warns_but_its_final_model_does():
    X, outputs = contradicted()
    with isolated(1, len(X), 0, is_foreign=False):
        tk.KPLS(X, outputs, noise=1e-12, seed=0).fit()
    optimizer = tk.Optimizer([(0, 1)], model=tk.KPLS, seed=0)
    optimizer.tell(X, outputs["noisy"], Yvar=np.full(len(X), 1e-12))
    with pytest.warns(UserWarning, match="swings"):
        assert optimizer.result().model.num_outputs == 1


@pytest.mark.slow
def test_a_relaxed_model_warns_only_of_predictions_that_are_off_the_scale():
    model, table = model_of(tk.RelaxedGP, 5030)
    model.predict(table.X)
    with pytest.warns(UserWarning, match="relaxed values as exact"):
        assert swing(model, table) > 10


@pytest.mark.parametrize("Model", [tk.Kriging, tk.KPLS])
def test_a_smooth_output_is_fitted_once_however_far_it_extrapolates(Model, monkeypatch):
    monkeypatch.delattr(roughness, "_estimate_again")
    X = points(30, 3)
    X[:, 1] = X[:, 0] + 0.01 * X[:, 1]  # So the box has values far beyond those of the rows.
    assert "swings" not in repr(Model(X, X[:, 1] - X[:, 0], seed=0).fit())
