"""The default model: what it finds, how well it knows it, and how it refits."""

import copy

import numpy as np
import pytest
import torch
from botorch.test_functions import Branin

from tests.support import close, data, points, same_predictions
from torchkrig import AdaptiveKriging, minimize, scores
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.rules import Mixture
from torchkrig.methods.adaptive import hypotheses
from torchkrig.methods.adaptive import method as adaptive
from torchkrig.methods.adaptive.terms import Polynomials


def record_calls(monkeypatch, owner, name, measure):
    """Return a list that gains ``measure(*arguments)`` at each call of ``owner.name``."""
    records = []
    original = getattr(owner, name)

    def recording(*arguments):
        records.append(measure(*arguments))
        return original(*arguments)

    monkeypatch.setattr(owner, name, recording)
    return records


def q2_of(function, n, d, **options):
    X = points(n, d, seed=0)
    T = points(400, d)
    model = AdaptiveKriging(X, function(X), seed=0, **options)
    return scores.q2(model.predict(T)[0], function(T)), model


@pytest.mark.parametrize("submodels", ["draws", "modes"])
def test_it_finds_the_inputs_that_matter(submodels):
    q2, model = q2_of(
        lambda X: 2 * X[:, 3] + (2 * torch.pi * X[:, 17]).sin(), 60, 30, submodels=submodels
    )
    share, lower, upper = model.importance
    assert q2 > 0.999
    assert share.sum().item() == pytest.approx(1)
    X = model.train_inputs[0]
    parts = X[:, [3, 17]].var(0) * torch.stack(
        [X.new_tensor(4), (2 * torch.pi * (2 * torch.pi * X[:, 17]).cos()).square().mean()]
    )
    truth = torch.zeros_like(share).index_copy(0, torch.tensor([3, 17]), parts / parts.sum())
    close(share, truth, 0.01)
    assert ((lower - 1e-4 < truth) & (truth < upper + 1e-4)).all()
    assert 0 < (upper - lower).max() < 0.02


def test_importance_is_less_certain_with_less_data():
    widths = []
    for n in 15, 120:
        _, lower, upper = AdaptiveKriging(*data(n, 4), seed=0).importance
        widths.append((upper - lower).mean())
    assert widths[1] < widths[0] / 3


def test_it_finds_a_pure_interaction():
    q2, _ = q2_of(lambda X: (X[:, 5] - 0.5) * (8 * X[:, 11]).sin(), 120, 25)
    assert q2 > 0.98


def test_it_finds_a_ridge():
    direction = points(20, seed=4) - 0.3
    q2, _ = q2_of(lambda X: (2 * (X - 0.5) @ direction).tanh(), 80, 20)
    assert q2 > 0.999


def test_a_bowl_gives_the_even_coefficients_a_correlation_of_a_half():
    x = points(7, 5) - 0.5
    plain = Polynomials()(x)
    pooled = Polynomials(bowl=True)(x)
    for j, covariance in enumerate([torch.eye(5), torch.eye(5) + 1] * 2):
        close(pooled[j] @ pooled[j].T, plain[j] @ covariance.double() @ plain[j].T, 1e-12)


def test_a_bowl_is_learned_from_few_points_and_holds_away_from_them():
    X = torch.cat([points(50, 40), 0.5 + 0.6 * (points(4, 40, seed=2) - 0.5)])
    T = 0.4 + 0.2 * (points(50, 40, seed=3) - 0.5)
    y, truth = ((t - 0.4).square().sum(-1) for t in (X, T))
    plain, bowl = (
        (AdaptiveKriging(X, y, seed=0, bowl=flag).predict(T)[0][:, 0] - truth).abs().mean()
        for flag in (False, True)
    )
    assert bowl < plain / 2


@pytest.mark.parametrize("bowl", [False, True])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_the_written_out_gradient_equals_autograds(batch, bowl, monkeypatch):
    X = points(*batch, 40, 5)
    Y = torch.stack(
        [(3 * X.sum(-1) - 7).tanh(), ((X - 0.4) ** 4).sum(-1) + (9 * X[..., 0]).sin()], -1
    )
    model = AdaptiveKriging(X, Y, noise=1e-4, seed=0, bowl=bowl)
    T = (3 * points(7, 5) - 1).requires_grad_()
    assert model.fitted.fit.ridge.any()

    def gradients():
        return [torch.autograd.grad(model.predict(T)[i].sum(), T)[0] for i in (0, 1)]

    written = gradients()
    monkeypatch.setattr(Mixture, "_with_gradient", property(lambda rule: None))
    for ours, expected in zip(written, gradients(), strict=True):
        assert not torch.equal(ours, expected)
        close(ours, expected, 1e-6)


def test_a_large_model_agrees_with_a_grown_one_and_with_finite_differences():
    """Past 128 rows the factors are built in strips; appending builds none that way."""
    X, Y = data(150, 3, m=2)
    T = points(9, 3)
    grown = AdaptiveKriging(X[:100], Y[:100], noise=0.01, seed=0).fit()
    grown = grown.condition_on_observations(X[100:], Y[100:])
    same_predictions(copy.deepcopy(grown), grown, T)
    assert torch.autograd.gradcheck(grown.predict, T[:2].clone().requires_grad_(), eps=1e-5)


def test_an_outlying_query_stays_near_the_scale_of_the_data():
    _, model = q2_of(lambda X: ((X - 0.5) ** 4).sum(-1), 80, 4)
    assert model.predict(torch.tensor([[50.0, 0.5, 0.5, 0.5]]))[0].abs() < 20


@pytest.mark.parametrize("noise", ["infer", 0.04])
def test_noise_and_calibration(noise):
    X, Y = data(200, 3)
    T, truth = data(2000, 3, seed=1)
    model = AdaptiveKriging(X, Y + 0.2 * torch.randn_like(Y), noise=noise, seed=0).fit()
    assert model.likelihood.noise.item() == pytest.approx(0.04, rel=0.3)
    inside = scores.coverage(
        *model.predict(T, observation_noise=True), truth + 0.2 * torch.randn_like(truth)
    )
    assert 0.85 < inside < 0.95


def test_a_thousand_inputs_need_no_large_factorisation(monkeypatch):
    sizes = record_calls(monkeypatch, torch.linalg, "cholesky_ex", lambda K: K.shape[-1])
    q2, _ = q2_of(lambda X: 3 * X[:, 700] + X[:, 4], 60, 1000)
    assert max(sizes) <= 61
    assert q2 > 0.9


def test_refit_is_warm_until_the_data_surprises_it(monkeypatch):
    calls = record_calls(monkeypatch, Likelihood, "__call__", lambda _, phi: len(phi))
    X, Y = data(81, 10)
    T, truth = data(300, 10, seed=1)
    model = AdaptiveKriging(X[:80], Y[:80], seed=0).fit()
    cold = sum(calls)
    calls.clear()
    warm = model.refit(X, Y)
    assert sum(calls) < cold / 3
    assert scores.q2(warm.predict(T)[0], truth) > scores.q2(model.predict(T)[0], truth) - 0.01
    other = warm.refit(X, (9 * X[:, 4]).sin())
    assert scores.q2(other.predict(T)[0], (9 * T[:, 4]).sin()) > 0.99


@pytest.mark.parametrize("p", [1, 2, 5, 32])
def test_any_number_of_submodels(p):
    model = AdaptiveKriging(*data(), num_submodels=p, seed=0)
    close(model.weights, np.full(p, 1 / p))
    assert len(model.lengthscales.unique(dim=0)) == p


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.slow
def test_it_resolves_branin(seed):
    branin = Branin()
    assert minimize(branin, branin.bounds, budget=40, seed=seed).fun - branin.optimal_value < 1e-3


def test_exploring_on_some_of_the_rows_loses_nothing_and_costs_less(monkeypatch):
    def function(X):
        return (3 * X[:, 0] * X[:, 1]).sin() + (X[:, 2] - 0.4).abs()

    def operations(likelihood, phi):
        return len(phi) * likelihood.y.shape[-1] ** 3

    work = record_calls(monkeypatch, Likelihood, "__call__", operations)

    def error_and_work():
        work.clear()
        q2, _ = q2_of(function, 400, 8, submodels="modes")
        return (1 - q2) ** 0.5, sum(work)

    error, cost = error_and_work()
    monkeypatch.setattr(hypotheses, "_MIN_SUBSET", 400)
    full_error, full_cost = error_and_work()
    assert error < 1.05 * full_error and cost < 0.7 * full_cost


def test_with_many_rows_the_modes_alone_predict_as_the_draws_would(monkeypatch):
    X, Y = data(300, 2)
    T = points(50, 2)
    Y = Y + 0.1 * torch.randn_like(Y)
    drawn = AdaptiveKriging(X, Y, seed=0).fit()
    monkeypatch.setattr(adaptive, "_MAX_ROWS_TO_DRAW", 100)
    few = AdaptiveKriging(X, Y, seed=0).fit()
    assert len(few.weights) <= 3 and len(drawn.weights) == 16
    mean, std = few.predict(T)
    drawn_mean, drawn_std = drawn.predict(T)
    assert ((mean - drawn_mean).abs() < 0.3 * drawn_std).all()
    assert (std / drawn_std).log().abs().mean() < 0.1
