"""``Result.model``: its intervals around a clump, and its use of the features of a ``Choice``."""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch

from torchkrig import KPLS, AdaptiveKriging, Choice, Optimizer, Real, scores
from torchkrig.core.draws import Seeded
from torchkrig.core.paths import posterior_path

SIZES = np.random.default_rng(0).permutation(24) / 23
NAMES = [f"option{i}" for i in range(24)]


def told(bounds, X, Y, **options):
    optimizer = Optimizer(bounds, seed=0, **options)
    optimizer.tell(X, Y)
    return optimizer.result()


def clumped(centre, spread=12, near=24, seed=0):
    """Points all over the cube, and others that close in on the centre."""
    rng = np.random.default_rng(seed)
    radii = np.geomspace(0.2, 0.002, near)[:, None]
    clump = centre + radii * rng.uniform(-1, 1, (near, len(centre)))
    return np.r_[rng.random((spread, len(centre))), clump.clip(0, 1)]


def valley(X):
    x, y = (9 * X - 4.5).T[:2]
    return (1.5 - x + x * y) ** 2 + (2.25 - x + x * y**2) ** 2


@pytest.fixture(scope="module")
def model():
    X = clumped(np.array([0.83, 0.55]))
    return told([(0, 1)] * 2, X, valley(X)).model


def test_a_quiet_clump_does_not_make_the_model_sure_of_the_rest(model):
    plain = AdaptiveKriging(model.train_X, model.train_Y, seed=model.seed)
    T = np.random.default_rng(1).random((400, 2))
    truth = valley(T)
    assert scores.coverage(*model.predict(T), truth) > scores.coverage(*plain.predict(T), truth)
    crps = scores.crps(*model.predict(T), truth).mean()
    assert crps < scores.crps(*plain.predict(T), truth).mean()


def test_intervals_narrow_where_errors_are_small_and_widen_where_they_are_large(model):
    fitted = model.fitted
    unscaled = replace(fitted, fit=replace(fitted.fit, log_error_scales=None), factorised=None)
    rng = np.random.default_rng(1)
    near = [0.83, 0.55] + rng.uniform(-0.01, 0.01, (200, 2))
    for T, sign in (near, -1), (rng.random((200, 2)), 1):
        mean, std = model.predict(T)
        same_mean, variance = (a.numpy() for a in unscaled.marginals(torch.tensor(T), False))
        assert np.allclose(mean, same_mean)
        assert sign * np.log(std / variance**0.5).mean() > 0
        crps = scores.crps(mean, std, valley(T)).mean()
        assert crps < scores.crps(mean, variance**0.5, valley(T)).mean()


def test_leave_one_out_is_the_model_without_that_row(model):
    fitted = model.fitted
    data = fitted.units.scaled(fitted.data.real)
    others = fitted.method.condition(data.rows(np.arange(1, 36)), fitted.fit)
    mean, variance = others.marginals(data.rows(np.array([0])).X)
    left_out = torch.stack(fitted.rule.leave_one_out())[..., :1]
    assert torch.allclose(left_out, torch.stack([mean, variance + others.noise]), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, True])
def test_the_terms_are_centred_on_the_best_feasible_row_and_stay_there(shared):
    X = clumped(np.array([0.83, 0.55]))
    Y = np.c_[valley(X), X[:, 0] - 0.7]  # The clump breaks the constraint.
    build = partial(AdaptiveKriging, shared=shared)
    result = told([(0, 1)] * 2, X, Y, num_constraints=1, model=build)
    for model in result.model, result.model.refit(X, Y):
        best = model.fitted.queries(torch.tensor(result.x[None])).flatten()
        assert torch.allclose(model.fitted.fit.clump_centre, best)
        copied = pickle.loads(pickle.dumps(model))
        assert np.allclose(copied.predict(X / 2), model.predict(X / 2), rtol=1e-4)


@pytest.mark.slow
def test_a_cusp_is_not_taken_for_noise_but_noise_is():
    centre = np.array([0.4, 0.6, 0.5])
    X = clumped(centre, spread=20, near=40)
    distances = np.linalg.norm(X - centre, axis=1)
    noise = 0.02 * np.random.default_rng(1).normal(size=len(X))
    cusp, noisy = (told([(0, 1)] * 3, X, y).model for y in (distances**0.4, distances**2 + noise))
    plain = AdaptiveKriging(X, distances**0.4, seed=cusp.seed)
    assert cusp.likelihood.noise < plain.likelihood.noise / 2
    assert 0.01 < noisy.likelihood.noise.sqrt() < 0.03


def test_rows_that_are_spread_out_get_the_plain_model():
    X = np.random.default_rng(0).random((20, 3))
    model = told([(0, 1)] * 3, X, valley(X)).model
    plain = AdaptiveKriging(X, valley(X), seed=model.seed)
    assert np.array_equal(model.predict(X / 2), plain.predict(X / 2))


def test_the_terms_for_a_clump_are_saved_and_refitted(model):
    T = torch.rand(5, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    loaded = AdaptiveKriging(model.train_X, model.train_Y)
    loaded.load_state_dict(model.state_dict())
    for other in loaded, pickle.loads(pickle.dumps(model)):
        assert torch.allclose(torch.cat(other.predict(T)), torch.cat(model.predict(T)))
    assert model.refit(model.train_X[1:], model.train_Y[1:]).fitted.fit.growth is not None


def test_marginals_joint_posterior_and_slopes_agree(model):
    T = torch.tensor([[0.1, 0.9], [0.82, 0.56], [1.6, -0.7]], dtype=torch.float64)
    mean, std = model.predict(T)
    joint = model.posterior(T).distribution
    assert torch.allclose(joint.mean, mean[:, 0])
    floor = 1.1e-10 * float(model.train_Y.var())
    assert torch.allclose(joint.covariance_matrix.diagonal(), std[:, 0] ** 2, atol=floor)
    far = T[::2].clone().requires_grad_()
    assert torch.autograd.gradcheck(model.predict, far, eps=1e-4, rtol=1e-2)


@pytest.mark.slow
def test_prior_paths_have_the_kernels_covariance(model):
    rule = model.fitted.rule
    kernel = rule.batch.kernel
    steps = torch.ones_like(kernel.steps)
    kernel = type(kernel)(kernel.kernel, kernel.centre, 20 * steps[..., 0], steps[..., 0], steps)
    x = rule.points[..., [0, 1, 2, 20, 35], :]
    with Seeded(0):
        values = kernel.prior_path(torch.Size([60]))(x)
        assert posterior_path(rule, torch.Size([2]))(x).isfinite().all()
    expected = kernel(kernel.site(x), kernel.site(x))
    values = values / expected.diagonal(dim1=-2, dim2=-1).sqrt()
    assert torch.allclose(values.square().mean(dim=(0, 1, 2)), torch.ones(5).double(), atol=0.2)


@pytest.mark.slow
def test_paths_and_fantasies_have_the_scaled_intervals(model):
    T = torch.tensor([[0.1, 0.9], [0.3, 0.2], [0.75, 0.5]], dtype=torch.float64)
    rule = model.fitted.rule
    x = model.fitted.queries(T)
    with Seeded(0):
        values = posterior_path(rule, torch.Size([300]))(x)
    mean, variance = rule.marginals(x)
    ratios = (values - mean).square().mean(dim=0) / variance
    assert (ratios.log().abs() < rule.scale(x).log().abs().max()).all()

    known = model.condition_on_observations(T[:1], model.predict(T[:1])[0])
    assert known.predict(T)[1][0] < model.predict(T)[1][0] / 2
    assert model.importance.share.isfinite().all()


def test_the_slope_off_a_bound_that_the_clump_never_left_is_uncertain():
    def steep(X):
        return np.sin(9 * X[:, 1]) * np.cos(7 * X[:, 2]) + 0.2 * np.log(X[:, 0] + 0.003)

    best = np.array([0.0, 0.5, 0.9])
    X = clumped(best, near=12)
    X[12:, 0] = 0
    model = told([(0, 1)] * 3, X, steep(X)).model
    plain = AdaptiveKriging(X, steep(X), seed=model.seed)
    T = best + np.linspace(0.001, 0.01, 10)[:, None] * [1, 0, 0]
    assert scores.coverage(*plain.predict(T), steep(T)) < 0.3
    assert scores.coverage(*model.predict(T), steep(T)) > 0.7


def coated(points):
    sizes = SIZES[[NAMES.index(name) for name in points["coat"]]]
    return np.sin(4 * sizes) + np.log(points["heat"]) + (np.array(points["side"]) == "back")


@pytest.mark.slow
@pytest.mark.parametrize("Model", [AdaptiveKriging, KPLS])
def test_features_predict_options_that_were_never_tried(Model):
    bounds = {
        "side": Choice(["front", "back"], features=[[3.0, 1.0], [5.0, 1.0]]),
        "coat": Choice(NAMES, features=SIZES[:, None]),
        "heat": Real(1, 10, log=True),
    }
    rng = np.random.default_rng(0)

    def points(coats):
        sides = rng.choice(["front", "back"], len(coats)).tolist()
        return {"side": sides, "coat": coats, "heat": rng.uniform(1, 10, len(coats))}

    tried = points(NAMES[:14] * 2)
    untried = points(NAMES[14:])
    model = told(bounds, tried, coated(tried), model=Model).model
    mean, _ = model.predict(untried)
    assert scores.q2(mean, coated(untried)) > 0.95
    assert np.allclose(pickle.loads(pickle.dumps(model)).predict(untried)[0], mean)
    if Model is AdaptiveKriging:
        assert model.input_names == list(bounds) and model.categories["coat"] == NAMES
        assert model.lengthscales.shape[-1] == len(model.importance.share) == 3
        assert scores.q2(model.refit(tried, coated(tried)).predict(untried)[0], mean) > 0.95


def test_options_with_equal_features_stay_apart():
    bounds = {
        "kind": Choice(["a", "b", "c"], features=[[0], [0], [1]]),
        "alike": Choice(["x", "y"], features=[[1], [1]]),
        "only": Choice(["z"], features=[[2]]),
    }
    points = {"kind": ["a", "b", "c"] * 2, "alike": ["x"] * 3 + ["y"] * 3, "only": ["z"] * 6}
    values = np.array([0.0, 5, 2, 1, 6, 3])
    mean, _ = told(bounds, points, values).model.predict(points)
    assert np.allclose(mean[:, 0], values, atol=0.3)
