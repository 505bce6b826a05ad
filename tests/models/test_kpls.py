"""The KPLS family against scikit-learn, SMT and quadrature."""

import pickle
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import smt.surrogate_models
import torch
from botorch.exceptions import SamplingWarning
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.kernels import ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from sklearn.cross_decomposition import PLSRegression

from tests import reference
from tests.support import close, data, points, same_predictions
from torchkrig import KPLS, KPLSK, BayesianKPLS, KPLSKernel, KPLSPrior, scores
from torchkrig.core.correlations import family
from torchkrig.core.kernels import Product
from torchkrig.methods.kpls import pls, posterior, sampling

X, Y = data(40, 8)
X = X * torch.arange(1, 9)
T = points(6, 8) * torch.arange(1, 9)


def test_rotations_equal_scikit_learns():
    close(KPLS(X, Y, num_components=4).rotations, PLSRegression(4).fit(X, Y).x_rotations_, 1e-10)


@pytest.mark.parametrize(
    ("kernel", "theirs"), [("gaussian", "squar_exp"), ("exponential", "abs_exp")]
)
def test_predictions_equal_smts_at_our_hyperparameters(kernel, theirs):
    model = KPLS(X, Y, num_components=2, kernel=kernel)
    theta = model.theta[0].numpy()
    peer = smt.surrogate_models.KPLS(
        n_comp=2,
        corr=theirs,
        print_global=False,
        theta0=list(theta),
        theta_bounds=[1e-12, 1e3],
        hyper_opt="NoOp",
    )
    peer.set_training_values(X.numpy(), Y.numpy())
    peer.train()
    close(peer.optimal_theta, theta)
    mean, std = model.predict(T)
    close(mean, peer.predict_values(T.numpy()), 1e-5)
    close(std**2, peer.predict_variances(T.numpy()), 1e-5)


class SMTProduct(smt.surrogate_models.KPLS):
    """SMT's KPLS with SMT's Matérn kernels let in, on the distances of equation 12."""

    def _initialize(self):
        super()._initialize()
        self.options.declare("corr", "matern52", values=("matern52", "matern32"))

    def _componentwise_distance(self, dx, *_, **__):
        return np.sqrt(dx**2 @ self.coeff_pls**2)


@pytest.mark.parametrize("kernel", ["matern52", "matern32"])
def test_the_product_kernel_predicts_as_smts(kernel):
    model = KPLS(X, Y, num_components=3, kernel=kernel, product=True, seed=0)
    theta = list((2 * model.theta[0]).sqrt().numpy())
    options = {"theta_bounds": [1e-12, 1e3], "hyper_opt": "NoOp", "print_global": False}
    peer = SMTProduct(n_comp=3, corr=kernel, theta0=theta, **options)
    peer.set_training_values(X.numpy(), Y.numpy())
    peer.train()
    mean, std = model.predict(T)
    close(mean, peer.predict_values(T.numpy()), 1e-5)
    close(std**2, peer.predict_variances(T.numpy()), 1e-5)


def product_correlation(A, B, rotations, theta, kernel):
    scales = X.std(0) / rotations.T.abs() / (2 * torch.as_tensor(theta)).sqrt().unsqueeze(-1)
    return np.prod([reference.correlation(A, B, row, kernel) for row in scales], axis=0)


@pytest.mark.parametrize("kernel", ["matern52", "matern32", "matern12"])
def test_the_product_kernel_is_fitted_to_its_maximum(kernel):
    model = KPLS(X, Y, num_components=3, kernel=kernel, product=True, seed=0)

    def misfit(logs):
        K = product_correlation(X, X, model.rotations, np.exp(logs), kernel)
        return -reference.log_likelihood(K, np.ones((40, 1)), Y[:, 0].numpy())

    found = model.theta[0].log().numpy()
    close(model.log_likelihood, [-misfit(found)], 1e-6)
    assert scipy.optimize.minimize(misfit, found).fun > misfit(found) - 0.05


def test_the_product_kernel_in_gpytorch_and_in_paths():
    kernel = KPLSKernel(X, Y, kernel="matern32", product=True)
    rotations = KPLS(X, Y, num_components=3).rotations
    theta = kernel.theta.detach()
    expected = product_correlation(T, X[:6], rotations, theta, "matern32")
    close(kernel(T, X[:6]).to_dense().detach(), expected)
    close(kernel(T, X[:6], diag=True).detach(), expected.diagonal().copy())
    factors = (theta.unsqueeze(-1) * kernel.rate_matrix).expand(100, -1, -1)
    paths = Product(family("matern32"), factors).prior_path(torch.Size([50]))(T).flatten(0, 1)
    close(paths.T.cov(), product_correlation(T, T, rotations, theta, "matern32"), 0.07)


@pytest.mark.parametrize("Model", [KPLS, partial(BayesianKPLS, inference="map")])
def test_a_product_model_saves_grows_and_has_slopes(Model):
    design, values = data(20, 3, m=2)
    design[:, 1] = design[:, 1].round()
    test = points(3, 3)
    test[:, 1] = torch.tensor([0.0, 1, 2])
    model = Model(design, values, kernel="matern52", product=True, cat_dims=[1], seed=0).fit()
    same_predictions(pickle.loads(pickle.dumps(model)), model, test)
    close(model.condition_on_observations(test, values[:3]).predict(test)[0], values[:3], 1e-3)
    along = torch.tensor([1.0, 0, 0])
    step = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda t: model.predict(test + t * along), step, atol=1e-4)


def test_a_product_of_gaussians_is_the_plain_model_and_kplsk_takes_no_other():
    same_predictions(KPLSK(X, Y, product=True, seed=0), KPLSK(X, Y, seed=0), T, 0)
    with pytest.raises(ValueError, match="Leave out product=True"):
        KPLSK(X, Y, kernel="matern52", product=True)
    with pytest.raises(ValueError, match="True or False"):
        KPLS(X, Y, product="matern52")


def test_lengthscales_follow_from_theta_and_the_rotations():
    model = KPLS(X, Y, num_components=3)
    close(model.lengthscales[0] ** -2, 2 * model.rotations**2 @ model.theta[0] / X.var(0))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kernel", ["gaussian", "power_exponential", "matern52"])
def test_kplsk_is_never_less_likely(kernel, seed):
    design, values = data(12 + 10 * seed, 6, seed=seed)
    options = {"kernel": kernel, "seed": 0, "noise": "infer" if seed == 2 else 0}
    refined = KPLSK(design, values, **options)
    assert refined.log_likelihood >= KPLS(design, values, **options).log_likelihood - 1e-6


def test_validation_never_shows_pls_the_held_out_rows(monkeypatch):
    seen = []
    rotations = pls.rotations

    def recording(inputs, outputs, count):
        seen.append(outputs)
        return rotations(inputs, outputs, count)

    monkeypatch.setattr(pls, "rotations", recording)
    model = KPLS(X, Y, seed=0).fit()
    folds, everything = seen
    assert folds.shape == (5, 32)
    assert (sum(torch.isin(everything[0], fold).long() for fold in folds) == 4).all()
    assert model.rotations.shape == (8, model.num_components)


def test_validation_adds_components_when_they_help():
    design = points(200, 8)
    test = points(400, 8, seed=2)
    values, truth = (4 * x[:, 0] + (7 * x[:, 1:3] - 3.4).cos().sum(-1) for x in (design, test))
    fits = [KPLS(design, values, num_components=h, seed=0) for h in ("auto", 1)]
    chosen, single = (1 - scores.q2(fit.predict(test)[0], truth) for fit in fits)
    assert fits[0].num_components > 1
    assert chosen < 0.7 * single


@pytest.mark.parametrize("m", [1, 2])
def test_the_kernel_trains_in_single_task_gp(m):
    design = points(50, 10)
    test = points(200, 10, seed=2)
    values, truth = (
        torch.stack([(2 * x[:, 0] + x[:, 1]).sin(), x[:, 4] ** 2], 1)[:, :m] for x in (design, test)
    )
    kernel = KPLSKernel(design, values, num_components=2)
    before = kernel.theta.detach().clone()
    model = SingleTaskGP(
        design, values, covar_module=ScaleKernel(kernel, batch_shape=kernel.batch_shape)
    )
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert not torch.allclose(kernel.theta, before)
    assert (scores.q2(model.posterior(test).mean, truth) > 0.9).all()
    rotations = torch.tensor(PLSRegression(2).fit(design, values[:, -1]).x_rotations_)
    scales = (2 * rotations**2 @ kernel.theta.detach().view(m, 2)[-1] / design.var(0)) ** -0.5
    K = kernel(test[:5], design[:5]).to_dense().detach()
    close(K.view(m, 5, 5)[-1], reference.correlation(test[:5], design[:5], scales, "gaussian"))
    close(kernel(test[:5], design[:5], diag=True).detach(), K.diagonal(0, -2, -1))


LINE = torch.linspace(0, 1, 9).double().unsqueeze(-1)
WAVE = ((11 * LINE).sin() + 2 * LINE + 1)[:, 0].numpy()
BELIEF = KPLSPrior(
    beta_mean=[1, 2], beta_std=[2, 1], alpha=3, delta=2, log_theta_mean=0, log_theta_std=1.5
)


def line_correlation(theta):
    lengthscale = LINE.std() / np.sqrt(2 * theta)
    return reference.correlation(LINE, LINE, lengthscale, "gaussian") + 1e-10 * np.eye(9)


@pytest.mark.slow
def test_the_sampled_posterior_agrees_with_quadrature():
    F = reference.basis(LINE, "linear")
    trend_covariance = F @ np.diag([4, 1]) @ F.T

    def likelihood(theta, variance):
        covariance = variance * line_correlation(theta) + trend_covariance
        law = scipy.stats.multivariate_normal(F @ [1, 2], covariance, allow_singular=True)
        return law.pdf(WAVE)

    log_theta = np.linspace(-3, 6, 90)
    variances = np.exp(np.linspace(-4, 6, 60))
    likelihoods = np.array([[likelihood(t, v) for v in variances] for t in np.exp(log_theta)])
    log_variance_prior = scipy.stats.invgamma(3, scale=2).pdf(variances) * variances
    density = likelihoods @ log_variance_prior
    density *= scipy.stats.norm(0, 1.5).pdf(log_theta)
    density /= density.sum()
    mean = density @ log_theta
    deviation = np.sqrt(density @ (log_theta - mean) ** 2)

    options = {
        "num_components": 1,
        "trend": "linear",
        "prior": BELIEF,
        "seed": 0,
        "chains": 32,
        "draws": 600,
    }
    model = BayesianKPLS(LINE, WAVE, **options)
    draws = model.theta_draws.log()
    acceptance, r_hat, size = model.diagnostics
    assert draws.mean().item() == pytest.approx(mean, abs=0.1 * deviation)
    assert draws.std().item() == pytest.approx(deviation, rel=0.1)
    assert 0.8 < acceptance <= 1 and r_hat < 1.01 and size > 10_000
    assert torch.isin(model.theta, model.theta_draws).all()
    close(
        BayesianKPLS(LINE, WAVE, inference="mean", **options).theta[0, 0], model.theta_draws.mean()
    )


@pytest.mark.slow
def test_four_components_are_sampled_as_long_chains_do():
    prior = KPLSPrior(beta_mean=0, beta_std=5, delta=0.01, log_theta_mean=-2)
    model = BayesianKPLS(X[:25], Y[:25], num_components=4, prior=prior, seed=0)
    _, r_hat, size = model.diagnostics
    assert r_hat.max() < 1.02 and size.min() > 400
    chains = reference.kpls_chains(X[:25], Y[:25], model.rotations, prior, steps=2500)
    pairs = model.theta_draws.log().flatten(0, 1).T, chains.reshape(-1, 4).T
    assert max(scipy.stats.ks_2samp(*pair).statistic for pair in zip(*pairs, strict=True)) < 0.07


def test_a_warning_says_when_the_draws_are_worth_little(monkeypatch):
    monkeypatch.setattr(sampling, "_EM_STEPS", 0)
    monkeypatch.setattr(posterior, "_WIDENINGS", [(30.0, 30.0)])
    with pytest.warns(SamplingWarning, match="worth only"):
        model = BayesianKPLS(X[:20], Y[:20], num_components=4, seed=0).fit()
    assert model.diagnostics.effective_size.min() < 100


@pytest.mark.parametrize(("estimator", "shift"), [("mean", -1), ("mode", 1)])
def test_the_estimates_of_beta_and_the_variance_are_the_papers(estimator, shift):
    prior = replace(BELIEF, variance_estimator=estimator)
    model = BayesianKPLS(LINE, WAVE, num_components=1, trend="linear", prior=prior, inference="map")
    R = line_correlation(model.theta.item())
    F = reference.basis(LINE, "linear")
    variance = model.fitted.fit.variance.item() * WAVE.var(ddof=1)
    precision = np.diag([1 / 4, 1])
    solved = np.linalg.solve(R, F).T / variance
    beta = np.linalg.solve(solved @ F + precision, precision @ [1, 2] + solved @ WAVE)  # equation 7
    close(model.coefficients[0], beta, 1e-6)
    squares = (WAVE - F @ beta) @ np.linalg.solve(R, WAVE - F @ beta)
    assert variance == pytest.approx((4 + squares) / (2 * (3 + shift) + 9), rel=0.02)


@pytest.mark.parametrize("trend", ["cosine", "polynomial"])
def test_the_poisson_prior_finds_the_length_of_the_basis(trend):
    u = points(40, 1)
    third = (
        (3 * torch.pi * u).cos() if trend == "cosine" else 4 * (2 * u - 1) ** 3 - 3 * (2 * u - 1)
    )
    values = 5 * third + 0.05 * torch.randn_like(u)
    prior = KPLSPrior(log_theta_mean=6, log_theta_std=0.1)
    model = BayesianKPLS(u, values, trend=trend, prior=prior, inference="map", bounds=[(0, 1)])
    assert model.basis_length == 4
    close(model.coefficients[0, :5], [0, 0, 0, 5, 0], 0.01)


def test_a_prior_from_a_related_function_lowers_the_error_at_small_n():
    def wing(x, twist):
        return (3 * x[:, 0] + twist).sin() + (1 + twist) * x[:, 1] ** 2 + x[:, 0] * x[:, 2]

    earlier = points(120, 12, seed=9)
    test = points(300, 12, seed=8)
    prior = KPLSPrior.from_model(KPLS(earlier, wing(earlier, 0.0), seed=0))
    errors = []
    for seed in range(4):
        design = points(14, 12, seed=seed)
        fits = (
            BayesianKPLS(design, wing(design, 0.3), prior=p, seed=0, draws=40)
            for p in (prior, None)
        )
        errors.append([1 - scores.q2(fit.predict(test)[0], wing(test, 0.3)) for fit in fits])
    informed, plain = np.mean(errors, 0)
    assert informed < 0.7 * plain
