"""The likelihood's derivatives against autograd and their definitions, and the Newton solver."""

import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.optimize
import torch

from tests import reference
from tests.support import close, data, points
from torchkrig.core.columns import Columns
from torchkrig.core.correlations import family
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.newton import Curvature, _StepControl, find_modes
from torchkrig.core.parameters import FreeRates, Layout, LinearRates, Prior, ProductRates
from torchkrig.core.trends import linear
from torchkrig.methods.adaptive.prior import AdaptiveCovariance, Terms
from torchkrig.methods.additive import AdditiveRates

X, Y = data(n=18)
y = Y[:, 0]
F = linear(X)
GAPS = (X[:, None] - X).abs()
EYE = torch.eye(len(X), dtype=torch.float64)
GRAM = X @ X.T
MAP = points(2, 3, seed=3)
KNOWN = 0.05 * points(18, seed=4)
MEAN = points(4, seed=5)
DEVIATION = 0.5 + points(4, seed=6)
PLAIN = Columns(3, (), X.device)
TIED = Columns(1, (2,), X.device)


def matern52(r2):
    s = (5 * r2 + 1e-300).sqrt()
    return (1 + s + s * s / 3) * (-s).exp()


def root(r2):
    """The square root, with a finite gradient on the diagonal of zeros."""
    return (r2 + EYE).sqrt() - EYE


def squared(phi):
    """The squared distances at the log rates that lead ``phi``."""
    return GAPS**2 @ phi[:3].exp()


# name: (kernel, options, number of parameters, the covariance written out for autograd)
CASES = {
    "matern52": ("matern52", {}, 3, lambda p: matern52(squared(p))),
    "matern32": (
        "matern32",
        {},
        3,
        lambda p: (1 + root(3 * squared(p))) * (-root(3 * squared(p))).exp(),
    ),
    "matern12": ("matern12", {}, 3, lambda p: (-root(squared(p))).exp()),
    "gaussian": ("gaussian", {}, 3, lambda p: (-squared(p) / 2).exp()),
    "exponential": ("exponential", {}, 3, lambda p: (-GAPS @ p.exp()).exp()),
    "power": ("power_exponential", {}, 3, lambda p: (-(GAPS**1.9) @ p.exp()).exp()),
    "linear map": (
        "matern52",
        {"covariance": LinearRates(family("matern52"), MAP[None])},
        2,
        lambda p: matern52(GAPS**2 @ (p.exp() @ MAP)),
    ),
    "product": (
        "matern52",
        {"covariance": ProductRates(family("matern52"), MAP[None])},
        2,
        lambda p: matern52(GAPS**2 @ MAP.T * p.exp()).prod(-1),
    ),
    "additive": (
        "matern52",
        {"covariance": AdditiveRates(family("matern52"), PLAIN)},
        6,
        lambda p: matern52(GAPS**2 * p[:3].exp()) @ p[3:].exp(),
    ),
    "tied": (
        "matern52",
        {"covariance": FreeRates(family("matern52"), TIED)},
        2,
        lambda p: matern52(squared(p[[0, 1, 1]])),
    ),
    "tied additive": (
        "matern52",
        {"covariance": AdditiveRates(family("matern52"), TIED)},
        4,
        lambda p: matern52(GAPS**2 * p[[0, 1, 1]].exp()) @ p[[2, 3, 3]].exp(),
    ),
    "tied adaptive": (
        "matern52",
        {"covariance": AdaptiveCovariance(Terms(TIED), GRAM[None, None], EYE[:1, :1])},
        6,
        lambda p: (
            matern52(squared(p[2] + torch.stack([p[0], p[1] + p[4], p[1] + p[5]])))
            + p[3].exp() * GRAM
        ),
    ),
    "adaptive": (
        "matern52",
        {
            "covariance": AdaptiveCovariance(
                Terms(PLAIN), 2 * GRAM[None, None], 2 * EYE[:1, :1], None, MAP[:1]
            ),
            "infer_noise": True,
        },
        9,
        lambda p: (
            matern52(squared(p[:3] + p[3]) + ((X[:, None] - X) @ (p[6:] * MAP[0])) ** 2)
            + p[4].exp() * GRAM
            + p[5].exp() * EYE
        ),
    ),
    "known noise": (
        "matern52",
        {"known_noise": KNOWN[None]},
        4,
        lambda p: p[3].exp() * (matern52(squared(p)) + 1e-10 * EYE) + KNOWN.diag(),
    ),
}


def problem(name, estimator):
    """A case's likelihood, a point to test it at, and its covariance for autograd."""
    kernel, options, size, covariance = CASES[name]
    options = {"covariance": FreeRates(family(kernel), PLAIN)} | options
    likelihood = Likelihood(X[None], y[None], F[None], estimator=estimator, **options)
    assert likelihood.layout.size == size
    return likelihood, 1 + points(size, seed=7), lambda p: covariance(p) + 1e-10 * EYE


def projection(C):
    inverse = C.inverse()
    return inverse - inverse @ F @ torch.linalg.solve(F.T @ inverse @ F, F.T @ inverse)


def criterion(C, estimator, profiled):
    P = projection(C)
    count = len(y) - F.shape[1] if estimator == "reml" else len(y)
    if estimator == "loo":
        return len(y) / 2 * (P @ y / P.diag()).square().mean().log()
    fit = count * ((y @ P @ y / count).log() + 1) if profiled else y @ P @ y
    restriction = (F.T @ C.inverse() @ F).logdet() if estimator == "reml" else 0
    return 0.5 * (fit + count * math.log(2 * math.pi) + C.logdet() + restriction)


@pytest.mark.parametrize("estimator", ["ml", "reml", "loo"])
@pytest.mark.parametrize("name", CASES)
def test_value_and_gradient_match_autograd(name, estimator):
    likelihood, phi, covariance = problem(name, estimator)
    evaluation = likelihood(phi[None])
    gradient, value = torch.func.grad_and_value(
        lambda p: criterion(covariance(p), estimator, likelihood.profiled)
    )(phi)
    close(evaluation.value[0], value, 1e-6)
    close(likelihood.derivatives(evaluation)[0][0], gradient, 1e-5)


@pytest.mark.parametrize("name", CASES)
def test_information_matches_its_definition(name):
    likelihood, phi, covariance = problem(name, "reml")
    P = projection(covariance(phi))
    alpha = P @ y
    V = torch.func.jacrev(lambda p: covariance(p) @ alpha)(phi)
    expected = V.T @ P @ V / 2
    if likelihood.profiled:
        c = V.T @ alpha
        squares = y @ alpha
        expected = (expected - c.outer(c) / (2 * squares)) / (squares / (len(y) - F.shape[1]))
    S = likelihood.derivatives(likelihood(phi[None]))[1][0]
    close(S @ S.T, expected, 1e-5)


def test_a_normal_prior_on_the_trend_gives_the_marginal_density():
    plain, phi, _ = problem("known noise", "reml")
    likelihood = replace(
        plain, known_noise=None, coefficient_mean=MEAN[None], coefficient_deviation=DEVIATION[None]
    )

    def expected(p):
        C = p[3].exp() * matern52(squared(p)) + F @ (DEVIATION**2).diag() @ F.T
        return -torch.distributions.MultivariateNormal(F @ MEAN, C, validate_args=False).log_prob(y)

    gradient, value = torch.func.grad_and_value(expected)(phi)
    evaluation = likelihood(phi[None])
    close(evaluation.value[0], value, 1e-6)
    close(likelihood.derivatives(evaluation)[0][0], gradient, 1e-5)


@pytest.mark.parametrize("size", [4, 30], ids=["few parameters", "more parameters than points"])
def test_curvature_matches_the_dense_matrix(size):
    S = points(2, size, 9) - 0.5
    D = 0.1 + points(2, size, seed=2)
    b = points(2, size, seed=3)
    H = S @ S.mT + D.diag_embed()
    curvature = Curvature(S, D)
    assert curvature._L.shape[-1] == min(size, 9)
    close(curvature.solve(b), torch.linalg.solve(H, b))
    close(curvature.logdet(), H.logdet())
    for R in (
        curvature.sample(torch.eye(size + 9).expand(2, -1, -1).double()),
        curvature.covariance_root(),
    ):
        close(R.mT @ R, H.inverse())


def box_prior(lower, upper, size=3, precision=0):
    ones = torch.ones(1, size, dtype=torch.float64)
    return Prior(mean=0 * ones, precision=precision * ones, lower=lower * ones, upper=upper * ones)


@pytest.mark.parametrize("upper", [9.0, 1.0], ids=["free", "at a bound"])
@pytest.mark.parametrize("estimator", ["ml", "reml"])
def test_newton_finds_scipys_optimum(estimator, upper):
    def loss(phi):
        K = reference.correlation(X, X, np.exp(-phi / 2), "matern52")
        return -reference.log_likelihood(K, F.numpy(), y.numpy(), estimator == "reml")

    likelihood, _, _ = problem("matern52", estimator)
    modes = find_modes(likelihood, box_prior(-3, upper), torch.ones(1, 3).double(), tolerance=1e-7)
    best = scipy.optimize.minimize(loss, np.ones(3), bounds=[(-3, upper)] * 3)
    assert modes.value.item() == pytest.approx(best.fun, abs=1e-4)
    assert modes.phi.max() <= upper


def test_members_of_a_batch_do_not_affect_one_another():
    covariance = AdaptiveCovariance(
        Terms(PLAIN), GRAM[None, None], EYE[:1, :1], np.array([0, 0, 1, 1])
    )
    targets = data(n=18, m=2)[1].T.repeat(2, 1)
    starts = 1.5 * points(4, 5)
    likelihood = Likelihood(X[None], targets, F[None], covariance)
    prior = box_prior(-9, 9, size=5, precision=0.1)
    together = find_modes(likelihood, prior, starts)
    assert (together.value - prior(starts)[0] <= likelihood(starts).value).all()
    for i in range(4):
        alone = replace(
            likelihood,
            y=targets[[i]],
            covariance=replace(covariance, choice=covariance.choice[[i]]),
        )
        close(together.phi[i], find_modes(alone, prior, starts[[i]]).phi[0], 1e-6)


def test_a_layout_names_its_parts_and_joins_them_again():
    layout = Layout(rates=3, nugget=0) + Layout(variance=1, ridge=2)
    phi = points(4, 6)
    assert (layout["variance"], layout["ridge"], layout.size) == (slice(3, 4), slice(4, 6), 6)
    assert torch.equal(layout.join(**layout.split(phi)), phi)
    joined = layout.join(rates=phi[:, :3], variance=7.0, ridge=phi[:1, 4:])
    assert torch.equal(joined[2], torch.cat([phi[2, :3], phi.new_tensor([7]), phi[0, 4:]]))


def test_a_huge_loss_after_a_step_that_promised_nothing_does_not_overflow():
    control = _StepControl.initial(1).after(gain=np.array([-1e30]), linear_gain=np.zeros(1))
    assert control.step_size.tolist() == [1]
    assert control.rejections.tolist() == [1]
