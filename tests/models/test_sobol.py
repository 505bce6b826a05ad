"""``model.sobol()`` agrees with closed forms and with SciPy, and its intervals can be trusted."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch
from botorch.models.transforms import Log
from botorch.models.transforms.input import Log10

import torchkrig as tk
from tests.support import MODELS, close
from torchkrig.core.draws import Seeded
from torchkrig.methods.pooled import with_pooled_features
from torchkrig.methods.sobol import equally_likely_paths

CUBE = [(0, 1)] * 3


def design(n, d=3, seed=0):
    return scipy.stats.qmc.LatinHypercube(d, seed=seed).random(n)


def agrees(indices, first, total, tolerance):
    for ours, exact in zip(indices, (first, total), strict=True):
        np.testing.assert_allclose(ours.share.numpy(), exact, rtol=0, atol=tolerance)
        assert ((ours.lower <= ours.share) & (ours.share <= ours.upper)).all()


def shares_of(*variances):
    return np.array(variances) / sum(variances)


@pytest.mark.slow
@pytest.mark.parametrize("Model", [tk.Kriging, tk.CombinedKriging])
def test_ishigami(Model):
    X = 2 * np.pi * scipy.stats.qmc.Sobol(3, seed=1).random(512) - np.pi
    y = np.sin(X[:, 0]) * (1 + 0.1 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2
    first = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2
    alone, second, joint = shares_of(first, 49 / 8, 0.08 * np.pi**8 / 225)
    indices = Model(X, y, seed=0).sobol([(-np.pi, np.pi)] * 3, num_samples=1024)
    agrees(indices, [alone, second, 0], [alone + joint, second, joint], 0.03)


@pytest.mark.slow
def test_the_g_function():
    a = np.array([0, 1, 4.5, 99])
    X = design(200, 4)
    model = tk.Kriging(X, ((abs(4 * X - 2) + a) / (1 + a)).prod(1), seed=0)
    parts = 1 / (3 * (1 + a) ** 2)
    variance = (1 + parts).prod() - 1
    total = parts * (1 + parts).prod() / (1 + parts)
    agrees(model.sobol([(0, 1)] * 4, num_samples=1024), parts / variance, total / variance, 0.03)


def test_a_model_that_is_sure_has_scipys_indices_of_its_mean():
    X = design(60)
    model = tk.Kriging(X, np.exp(2 * X[:, 0] * X[:, 1]) + X[:, 2], seed=0)
    laws = [scipy.stats.beta(2, 3), scipy.stats.uniform(), scipy.stats.norm(0.5, 0.1)]
    expected = scipy.stats.sobol_indices(
        func=lambda x: model.predict(x.T)[0].T, n=4096, dists=laws, rng=0
    )
    indices = model.sobol(distributions=dict(enumerate(laws)), num_samples=1024)
    agrees(indices, expected.first_order, expected.total_order, 0.015)


def test_a_category_with_equal_given_and_held_options():
    effects = pd.Series({"oak": 0.0, "ash": 1.0, "elm": 3.0})
    table = pd.DataFrame({"wood": list(effects.index) * 10, "x": design(30, 1)[:, 0]})
    y = effects[table.wood].to_numpy() * table.x
    model = tk.Kriging(table, y, cat_dims=["wood"], bounds={"x": (0, 1)}, seed=0)
    for given, values in [(None, [0, 1, 3]), ({"wood": {"elm": 3, "ash": 1}}, [3, 3, 3, 1])]:
        spread = np.var(values)
        wood, x, joint = shares_of(spread / 4, np.mean(values) ** 2 / 12, spread / 12)
        indices = model.sobol(distributions=given, num_samples=512)
        agrees(indices, [wood, x], [wood + joint, x + joint], 0.02)
    agrees(model.sobol(distributions={"wood": "elm"}, num_samples=256), [0, 1], [0, 1], 0.02)


def test_each_output_of_each_batch_entry_has_its_indices_in_its_range():
    X = torch.tensor(np.stack([design(30, 2), design(30, 2, seed=1) * [1, 3]]))
    slopes = torch.tensor([[1.0, 2.0], [1.0, 0.0]]).double()
    widths = X.amax(1) - X.amin(1)
    parts = (slopes * widths[:, None]) ** 2
    shares = parts / parts.sum(-1, keepdim=True)
    indices = tk.Kriging(X, 1e9 + X @ slopes.T, seed=0).sobol(num_samples=256)
    agrees(indices, shares, shares, 0.02)


def test_transforms_are_undone_and_a_log_input_is_log_uniform():
    U = design(30, 2)
    X = np.stack([100 ** U[:, 0], U[:, 1]], 1)
    transforms = {"input_transform": Log10([0]), "outcome_transform": Log()}
    model = tk.Kriging(X, np.exp(3 * U.sum(1)), seed=0, **transforms)
    spread = (np.expm1(6) / 6) / (np.expm1(3) / 3) ** 2 - 1
    alone, _, joint = shares_of(spread, spread, spread**2)
    agrees(
        model.sobol([(1, 100), (0, 1)], num_samples=1024), [alone] * 2, [alone + joint] * 2, 0.02
    )
    with pytest.raises(ValueError, match="within the transform's domain"):
        model.sobol(distributions={0: scipy.stats.norm()}, num_samples=8)


def test_the_kinds_of_a_searchs_bounds_are_distributions():
    X = design(30) * [1, 9, 1] + [0, 1, 0]
    model = tk.Kriging(pd.DataFrame(X, columns=list("abc")), X @ [4, 1, 6], seed=0)
    bounds = {"c": (0, 1), "b": tk.Real(1, 10, log=True), "a": tk.Integer(0, 1)}
    shares = shares_of(16 / 4, scipy.stats.loguniform(1, 10).var(), 36 / 12)
    agrees(model.sobol(bounds, num_samples=512), shares, shares, 0.02)


@pytest.mark.slow
def test_the_indices_of_several_fidelities_are_those_of_the_truth():
    X = np.column_stack([design(36, 2), np.arange(36) % 2])
    y = X[:, 0] + 2 * X[:, 1] * X[:, 2]
    model = tk.MultiFidelityKriging(X, y, num_submodels=2, seed=0)
    agrees(model.sobol(CUBE, num_samples=256), [0.2, 0.8, 0], [0.2, 0.8, 0], 0.03)
    agrees(model.sobol(distributions={-1: 0}, num_samples=256), [1, 0, 0], [1, 0, 0], 0.03)


@pytest.mark.slow
def test_intervals_hold_the_truth_and_shrink_with_data():
    parts = np.array([1.5**2 / 12, 1 / 12, 0])
    first = parts / (parts.sum() + 1 / 144)
    widths = {}
    held = []
    for n in 7, 30:
        for seed in range(8):
            X = design(n, seed=seed)
            model = tk.AdaptiveKriging(
                X, (X[:, 0] + 0.5) * (X[:, 1] + 1), num_submodels=4, seed=seed
            )
            _, lower, upper = model.sobol(CUBE, num_samples=256).first_order
            held += ((lower.numpy() <= first) & (first <= upper.numpy()))[:2].tolist()
            widths.setdefault(n, []).append(float((upper - lower).mean()))
    assert np.mean(held) >= 0.8
    assert np.mean(widths[30]) < np.mean(widths[7])


@pytest.mark.parametrize("Model", [tk.CombinedKriging, tk.MixtureKriging])
def test_the_paths_have_the_posteriors_mean_and_variance(Model):
    X = design(12)
    fitted = Model(X, np.sin(5 * X).sum(1), seed=0).fitted
    x = fitted.queries(torch.tensor(design(40, seed=1)))
    with Seeded(0):
        values = torch.cat([equally_likely_paths(fitted.rule)(x) for _ in range(4)])
    mean, variance = fitted.rule.marginals(x)
    assert ((values.mean(0) - mean).abs() < 0.3 * variance.sqrt()).all()
    assert (values.var(0) / variance).mean().item() == pytest.approx(1, abs=0.15)
    close(with_pooled_features(fitted.rule).marginals(x)[1], variance)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_every_model_repeats_itself_and_gives_nothing_to_what_is_constant(name):
    X = design(24) * [1, 1, 0]
    model = MODELS[name](X, np.stack([3 * X[:, 0] + X[:, 1], np.full(24, 7.0)], 1), seed=0)
    state = torch.get_rng_state()
    indices = model.sobol(num_samples=64)
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(indices.total_order.upper, model.sobol(num_samples=64).total_order.upper)
    shares = [[0.9, 0.1, 0], [0, 0, 0]]
    agrees(indices, shares, shares, 0.12)


def test_bad_arguments_name_the_cure():
    table = {"wood": ["oak", "ash"] * 4, "x": np.arange(8.0), "same": np.ones(8)}
    model = tk.Kriging(table, np.arange(8.0), cat_dims=["wood"], seed=0)
    for arguments, message in [
        ({"num_samples": 1000}, "such as 1024"),
        ({"distributions": [scipy.stats.norm()]}, "must be a dict"),
        ({"distributions": {"y": 1}}, "distributions has 'y'"),
        ({"distributions": {"x": (0, 1)}}, "scipy.stats.uniform"),
        ({"distributions": {"x": scipy.stats.norm(0, -1)}}, "Check its parameters"),
        ({"distributions": {"wood": "oka"}}, "nearest is 'oak'"),
        ({"distributions": {"wood": {"oak": -1}}}, "its probability"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.sobol(**arguments)
    with pytest.warns(UserWarning, match=r"\['same'\] have one value"):
        model.sobol({"x": (0, 7), "same": (0, 2)}, num_samples=8)
