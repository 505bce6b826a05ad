"""Predictions far from the data stay on the scale, or say that they may not."""

import numpy as np
import pytest
import torch
from botorch.sampling.pathwise import draw_matheron_paths

import torchkrig as tk
from tests.support import close, data, points, same_predictions
from torchkrig import scores


def relaxed_with_adaptive_prior(X, Y, noise="infer", **options):
    return tk.RelaxedGP(X, Y, prior="adaptive", relaxation=None, noise=noise, **options)


ADAPTIVE = pytest.mark.parametrize(
    "Model", [tk.AdaptiveKriging, relaxed_with_adaptive_prior], ids=["AdaptiveKriging", "RelaxedGP"]
)
FAR = 9 * points(6, 3, seed=3) - 4


def held_out(Model, X, y, **options):
    mean, std = Model(X[:80], y[:80], seed=0, **options).predict(X[80:], observation_noise=True)
    return mean[:, 0], std[:, 0], y[80:]


@ADAPTIVE
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("value", [1.5e-3, 1.0])
def test_a_nearly_constant_column_does_not_spoil_the_others(Model, seed, value):
    rng = np.random.default_rng(seed)
    X = rng.random((280, 5)) * [1, 1, 1, 1, 1e-3]
    X[80::10, 4] = value
    y = np.sin(4 * X[:, 0]) + X[:, 1] * X[:, 2] + X[:, 3] ** 2 + 0.1 * rng.normal(size=280)
    mean, std, truth = held_out(Model, X, y)
    assert scores.q2(mean, truth) > 0.85
    assert scores.coverage(mean[::10], std[::10], truth[::10]) >= 0.8


@ADAPTIVE
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("options", [{}, {"noise": 0.01}])
def test_long_tails_get_sane_means_and_honest_intervals(Model, seed, options):
    rng = np.random.default_rng(seed)
    X = rng.lognormal(0, 2, (580, 4))
    y = np.log1p(X) @ [1, 0.8, 0.5, 0.3] + 0.1 * rng.normal(size=580)
    mean, std, truth = held_out(Model, X, y, **options)
    assert abs(mean - truth).max() < np.ptp(y)
    assert scores.coverage(mean, std, truth) > 0.8


@ADAPTIVE
def test_a_straight_line_carries_on_but_not_with_certainty(Model):
    X = points(100, 3).numpy()
    X[80:, 0] = 100
    noise = 0.01 * np.random.default_rng(0).normal(size=100)
    mean, std, truth = held_out(Model, X, 2 * X[:, 0] + np.sin(4 * X[:, 1]) + noise)
    close(mean, truth, 0.02)
    assert (std > 0.25 * truth).all() and (std < truth).all()


def far_model(**options):
    X, Y = data(30, m=2)
    Y[:, 1] = 3 * X[:, 0] + X[:, 1] ** 2
    model = tk.AdaptiveKriging(X, Y, noise=1e-4, seed=0, **options).fit()
    assert 0 < model.fitted.fit.straight.mean() < 1
    return model


@pytest.mark.parametrize("conditioned", [False, True])
def test_the_written_out_gradient_holds_far_away(conditioned):
    model = far_model(bowl=True)
    if conditioned:
        model = model.condition_on_observations(FAR[:2] + 1, points(2, 2))
    for T in FAR, points(3, 3):
        close(model.predict(T.clone().requires_grad_())[1].detach(), model.predict(T)[1], 1e-6)
        assert torch.autograd.gradcheck(
            model.predict, T.clone().requires_grad_(), eps=1e-4, atol=1e-4
        )


def test_joint_laws_paths_and_conditioning_agree_far_away():
    model = far_model(submodels="modes", num_submodels=1)
    mean, std = model.predict(FAR)
    covariance = model.posterior(FAR).covariance_matrix[6:, 6:]
    close(covariance.diagonal(), std[:, 1] ** 2)
    draws = torch.cat([draw_matheron_paths(model, torch.Size([1000]))(FAR) for _ in range(4)])
    close(draws[:, 1].T.cov(), covariance, 0.1)
    grown = model.condition_on_observations(FAR[:1], mean[:1] + std[:1])
    close(grown.predict(FAR)[0][:, 1], mean[:, 1] + covariance[0] / std[0, 1], 1e-3)
    same_predictions(grown.subset_output([0, 1]), grown, FAR, 1e-5)


def test_a_fit_that_was_saved_without_the_limits_goes_on_in_a_line():
    X = points(30, 1)
    model = tk.AdaptiveKriging(X, (5 * X + 1).log() + 0.1 * points(30, 1, seed=2), seed=0).fit()
    T = X.new_tensor([[1e6], [2e6], [3e6]])
    near = model.predict(X)[0]
    state = model.state_dict()
    assert model.predict(T)[0].abs().max() < 10
    new = [f"kriging.state.{name}" for name in ("box", "straight", "doubt")]
    model.load_state_dict({key: value for key, value in state.items() if key not in new})
    steps = model.predict(T)[0][:, 0].diff()
    assert steps[0] > 1e3 and steps[0].item() == pytest.approx(steps[1].item())
    close(model.predict(X)[0], near)
