"""Kriging, additive Kriging and mixtures, against brute force and SMT."""

from functools import partial

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch
from botorch.test_functions import Branin
from smt.surrogate_models import KRG

from tests import reference
from tests.support import close, data, points, same_predictions
from torchkrig import AdditiveKriging, Kriging, MixtureKriging, minimize, problems, scores

X, Y = data(30)
y = Y[:, 0].numpy()
T = points(6, 3)
SCALES = np.array([0.3, 0.9, 0.5])


@pytest.mark.parametrize("estimator", ["ml", "reml"])
@pytest.mark.parametrize("trend", ["constant", "linear", "quadratic"])
@pytest.mark.parametrize("kernel", ["matern32", "power_exponential"])
def test_fixed_lengthscales_give_universal_kriging(kernel, trend, estimator):
    model = Kriging(X, Y, kernel=kernel, trend=trend, estimator=estimator, lengthscales=SCALES)
    K = reference.correlation(X, X, SCALES, kernel)
    F = reference.basis(X, trend)
    degrees = 30 - F.shape[1] if estimator == "reml" else 30
    variance = reference.profile(K, F, y)[1] / degrees
    mean, covariance = reference.kriging(X, y, T, SCALES, kernel, trend)
    close(model.posterior(T).mean[:, 0], mean)
    close(model.posterior(T).covariance_matrix, variance * covariance, 1e-6)
    close(model.lengthscales[0], SCALES)


@pytest.mark.parametrize(
    ("kernel", "theirs", "trend"),
    [("gaussian", "squar_exp", "constant"), ("exponential", "abs_exp", "constant")],
)
def test_predictions_equal_smts_at_the_same_hyperparameters(kernel, theirs, trend):
    smt = KRG(
        corr=theirs, poly=trend, theta0=[0.4, 0.05, 0.9], hyper_opt="NoOp", print_global=False
    )
    smt.set_training_values(X.numpy(), y)
    smt.train()
    theta = smt.optimal_theta
    scales = X.std(0).numpy() / (np.sqrt(2 * theta) if kernel == "gaussian" else theta)
    mean, std = Kriging(X, y, kernel=kernel, trend=trend, lengthscales=scales).predict(T)
    close(mean, smt.predict_values(T.numpy()), 1e-6)
    close(std**2, smt.predict_variances(T.numpy()), 1e-5)


@pytest.mark.parametrize("kernel", reference.KERNELS)
def test_maximum_likelihood_is_no_worse_than_scipys(kernel):
    def loss(logs):
        K = reference.correlation(X, X, np.exp(logs), kernel) + 1e-10 * np.eye(30)
        return -reference.log_likelihood(K, np.ones((30, 1)), y)

    model = Kriging(X, Y, kernel=kernel, seed=0)
    assert model.log_likelihood.item() == pytest.approx(
        -loss(model.lengthscales[0].log().numpy()), abs=1e-4
    )
    best = min(
        scipy.optimize.minimize(loss, np.full(3, s), bounds=[(-4, 4)] * 3).fun for s in (-1.5, 0)
    )
    assert model.log_likelihood.item() > -best - 0.02


def test_the_loo_estimator_minimises_the_leave_one_out_error():
    def error(model):
        return (model.loo().mean - Y).square().mean().item()

    model = Kriging(X, Y, estimator="loo", seed=0)
    assert error(model) < error(Kriging(X, Y, seed=0))
    for step in np.vstack([np.eye(3), -np.eye(3)]):
        nearby = Kriging(X, Y, lengthscales=model.lengthscales * torch.tensor(1.2**step))
        assert error(model) < 1.01 * error(nearby)
    mean, variance = model.loo()
    assert ((mean - Y).square() / variance).mean().item() == pytest.approx(1, rel=1e-3)


def test_lengthscale_bounds_hold():
    scales = Kriging(10 * X, Y, lengthscale_bounds=(4, [5, 5, 6])).lengthscales[0]
    assert (scales >= 4 - 1e-9).all()
    close(scales[1], 5)


def test_a_users_basis_sees_the_users_units():
    same_predictions(
        Kriging(
            5 * X + 2,
            Y + 1e6,
            trend=lambda x: torch.cat([x[:, :1] * 0 + 1, 1e-9 * x], 1),
            lengthscales=2,
        ),
        Kriging(5 * X + 2, Y + 1e6, trend="linear", lengthscales=2),
        5 * T + 2,
    )
    through_zero = Kriging(X, Y + 3, trend=lambda x: x[:, :1], lengthscales=0.2)
    beta, _ = reference.profile(
        reference.correlation(X, X, 0.2, "matern52"), X[:, :1].numpy(), y + 3
    )
    close(through_zero.predict([[40.0, 0, 0]])[0][0], 40 * beta)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "rbf"}, "kernel must be one of.*'gaussian'"),
        ({"kernel": "power_exponential", "power": 3}, "at most 2"),
        ({"trend": "cubic"}, "trend must be one of"),
        ({"trend": lambda x: x.sum()}, "N x k"),
        ({"estimator": "map"}, "estimator must be one of"),
        ({"lengthscales": [1, 2]}, "2 columns"),
        ({"lengthscales": [1, 0, 1]}, "positive"),
        ({"lengthscale_bounds": (2, 1)}, "low <= high"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Kriging(X, Y, **options)


def test_additive_kriging_is_a_sum_and_learns_one():
    def function(x):
        return (5 * x).sin().sum(-1) + 4 * x[:, 0] ** 2

    design = points(60, 8)
    a, b = points(2, 200, 8, seed=2)
    model = AdditiveKriging(design, function(design))
    assert scores.q2(model.predict(a)[0], function(a)) > 0.99
    swapped = torch.cat([a[:, :3], b[:, 3:]], 1), torch.cat([b[:, :3], a[:, 3:]], 1)
    close(
        sum(model.predict(x)[0] for x in swapped), model.predict(a)[0] + model.predict(b)[0], 1e-6
    )
    assert model.shares.sum().item() == pytest.approx(1)


@pytest.mark.parametrize("weighting", ["likelihood", "uniform", [3, 1, 0]])
def test_a_mixture_has_its_experts_moments(weighting):
    experts = [("matern32", "ml"), ("exponential", "ml"), ("matern32", "loo")]
    model = MixtureKriging(
        X, Y, experts=["matern32", "exponential", experts[2]], weighting=weighting, seed=0
    )
    alone = [Kriging(X, Y, kernel=kernel, estimator=how, seed=0) for kernel, how in experts]
    weights = torch.cat([expert.log_likelihood for expert in alone]).softmax(0)
    if weighting != "likelihood":
        weights = weights.new_tensor([1 / 3] * 3 if weighting == "uniform" else [0.75, 0.25, 0])
    close(model.weights, weights)
    close(model.lengthscales, torch.cat([expert.lengthscales for expert in alone]))
    means = torch.cat([expert.predict(T)[0] for expert in alone], 1)
    close(model.components(T)[0][:, 0], means)
    second = sum(
        w * (e.posterior(T).covariance_matrix + m.outer(m))
        for w, e, m in zip(weights, alone, means.T, strict=True)
    )
    mean = means @ weights
    close(model.posterior(T).mean[:, 0], mean)
    close(model.posterior(T).covariance_matrix, second - mean.outer(mean), 1e-6)


def test_samples_and_quantiles_are_those_of_the_mixture():
    model = MixtureKriging(X, Y, weighting=[0.7, 0.3], seed=0)
    samples = model.sample(T, 100_000, seed=0)[..., 0]
    close(samples.T.cov(), model.posterior(T).covariance_matrix, 0.03)
    assert scipy.stats.kurtosis(samples).max() > 0.5
    for probability in 0.05, 0.5, 0.9:
        below = samples <= model.quantile(T, probability)[:, 0]
        close(below.double().mean(dim=0), np.full(6, probability), 0.006 / probability)


@pytest.mark.slow
def test_mixed_ego_visits_all_three_minima_of_branin():
    branin = Branin()
    weights = []

    class Recording(MixtureKriging):
        def refit(self, *data):
            model = super().refit(*data)
            weights.append(model.weights)
            return model

    grid = torch.cartesian_prod(*(torch.linspace(*ends, 3).double() for ends in branin.bounds.T))
    result = minimize(
        branin,
        branin.bounds,
        budget=34,
        initial=grid,
        model=Recording,
        region=None,
        warp=None,
        seed=0,
    )
    assert (torch.cdist(branin.optimizers, result.X).amin(1) < 0.5).all()
    assert len(weights) >= 24
    assert weights[-1][0] > 0.99


@pytest.mark.parametrize("Model", [AdditiveKriging, partial(Kriging, restarts=1)])
def test_a_refit_is_not_trapped_by_a_fit_to_few_points(Model):
    X = points(70, 10)
    y = problems.Sphere(10)(X)
    warm = Model(X[:12], y[:12], seed=0).fit().refit(X, y)
    assert warm.log_likelihood >= Model(X, y, seed=0).log_likelihood - 0.1
