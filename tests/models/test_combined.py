"""Section 4 of Appriou 2024 against brute force."""

from typing import NamedTuple

import numpy as np
import pytest
import scipy.stats
import torch
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import pdist

from tests import reference
from tests.support import close, data, points
from torchkrig import CombinedKriging, scores

X, Y = (part.numpy() for part in data(n=25))
y = Y[:, 0]
SCALES = (0.15 + 0.6 * points(5, 3, seed=8)).numpy()


def covariances(A=X, B=X):
    return [reference.correlation(A, B, scales, "matern52") for scales in SCALES]


def deletion(K):
    """The matrix that maps values to their residuals, each predicted from the rest."""
    A = np.eye(len(K))
    for i in range(len(K)):
        rest = np.arange(len(K)) != i
        A[i, rest] = -np.linalg.solve(K[rest][:, rest], K[rest, i])
    return A


def residuals():
    ones = np.ones((len(y), 1))
    return np.array([deletion(K) @ (y - reference.profile(K, ones, y)[0]) for K in covariances()])


def best_share(loss):
    """The share in [0, 1] with the least ``loss``."""
    return minimize_scalar(loss, bounds=(0, 1), options={"xatol": 1e-10}).x


class Node(NamedTuple):
    """A combination of some of the sub-models."""

    weights: np.ndarray
    alphas: np.ndarray
    residuals: np.ndarray
    covariance: np.ndarray


def merge(left, right):
    """The parent of two nodes, with its shares found by numerical minimisation."""

    def residuals_at(w):
        return w * left.residuals + (1 - w) * right.residuals

    def covariance_at(alpha):
        return alpha**2 * left.covariance + (1 - alpha) ** 2 * right.covariance

    w = best_share(lambda w: np.square(residuals_at(w)).sum())
    W = w * deletion(left.covariance) + (1 - w) * deletion(right.covariance)
    alpha = best_share(lambda alpha: np.trace(W @ covariance_at(alpha) @ W.T))
    return Node(
        weights=w * left.weights + (1 - w) * right.weights,
        alphas=alpha * left.alphas + (1 - alpha) * right.alphas,
        residuals=residuals_at(w),
        covariance=covariance_at(alpha),
    )


@pytest.mark.parametrize("p", [1, 2, 3, 5])
def test_the_whole_model_matches_brute_force(p):
    nodes = list(map(Node, np.eye(p), np.eye(p), residuals(), covariances()))
    while len(nodes) > 1:
        pairs = [merge(*nodes[i : i + 2]) for i in range(0, len(nodes) - 1, 2)]
        nodes = pairs + nodes[2 * len(pairs) :]
    weights, alphas, errors, K = nodes[0]
    model = CombinedKriging(X, y, lengthscales=SCALES[:p])
    T = points(6, 3).numpy()
    close(model.lengthscales, SCALES[:p])
    close(model.weights, weights, 1e-5)
    close(model.alphas, alphas, 1e-5)

    unscaled = 1 / np.diag(np.linalg.inv(K))
    variance = (scipy.stats.iqr(errors / unscaled**0.5) / (2 * scipy.stats.norm.ppf(0.75))) ** 2
    close(model.loo().mean[:, 0], y - errors, 1e-5)
    close(model.loo().variance[:, 0], variance * unscaled, 1e-5)
    means = [reference.kriging(X, y, T, scales)[0] for scales in SCALES[:p]]
    cross, prior = (np.tensordot(alphas**2, covariances(T, B)[:p], 1) for B in (X, T))
    posterior = model.posterior(torch.tensor(T))
    close(posterior.mean[:, 0], weights @ means, 1e-5)
    close(
        posterior.covariance_matrix, variance * (prior - cross @ np.linalg.solve(K, cross.T)), 1e-5
    )


def test_alpha_minimises_the_simulated_error_of_equation_37():
    model = CombinedKriging(X, y, lengthscales=SCALES[:2], weighting="loo_diagonal")
    w = model.weights[0].item()
    K1, K2 = covariances()[:2]
    rng = np.random.default_rng(0)
    W = w * deletion(K1) + (1 - w) * deletion(K2)
    first, second = (W @ np.linalg.cholesky(K) @ rng.normal(size=(25, 40_000)) for K in (K1, K2))
    simulated = best_share(lambda a: np.square(a * first + (1 - a) * second).mean())
    assert 0.05 < w < 0.95
    assert model.alphas[0].item() == pytest.approx(simulated, abs=0.005)


@pytest.mark.parametrize("weighting", ["loo", "loo_diagonal", "likelihood"])
def test_other_weightings(weighting):
    C = residuals() @ residuals().T
    ones = np.ones((len(y), 1))
    expected = {
        "loo": np.linalg.solve(C, np.ones(5)),
        "loo_diagonal": 1 / np.diag(C),
        "likelihood": np.exp([reference.log_likelihood(K, ones, y) for K in covariances()]),
    }[weighting]
    model = CombinedKriging(X, y, lengthscales=SCALES, weighting=weighting)
    close(model.weights, expected / expected.sum(), 1e-6)
    assert model.alphas.min() >= 0
    assert model.alphas.sum().item() == pytest.approx(1)


def test_a_threshold_makes_the_weights_sparser():
    plain, sparse = (CombinedKriging(*data(40, 8), seed=1, threshold=t).weights for t in (0, 0.45))
    assert (sparse == 0).sum() > (plain == 0).sum()
    assert sparse.sum().item() == pytest.approx(1)


def test_draws_follow_the_entropy_and_stay_through_a_refit():
    design, values = data(60, 50)
    model = CombinedKriging(design, values, kernel="gaussian", seed=0, num_submodels=64)
    s = design.std(0).mean().item()
    spread = 1.96 * np.sqrt(5.6 * 50)
    grid = np.linspace(0.293 * s * np.sqrt(100 - spread), 1.96 * s * np.sqrt(100 + spread), 200)
    density = np.exp(-50 * s**2 / grid**2) / grid**2
    assert model.lengthscales.mean().item() == pytest.approx(
        grid @ density / density.sum(), rel=0.03
    )
    close(model.refit(*data(70, 50, seed=3)).lengthscales, model.lengthscales, 1e-12)


@pytest.mark.slow
def test_accuracy_and_calibration_on_matern_paths():
    results = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        design = np.vstack(
            [scipy.stats.qmc.LatinHypercube(50, seed=rng).random(500), rng.random((1000, 50))]
        )
        s = 5**0.5 * scipy.spatial.distance.squareform(pdist(design)) / 3
        path = np.linalg.cholesky((1 + s + s * s / 3) * np.exp(-s)) @ rng.normal(size=1500)
        mean, std = CombinedKriging(design[:500], path[:500], seed=seed).predict(design[500:])
        results.append([scores.q2(mean, path[500:]), scores.coverage(mean, std, path[500:])])
    q2, coverage = np.mean(results, 0)
    assert q2 >= 0.52
    assert 0.85 <= coverage <= 0.95


@pytest.mark.parametrize("noise", ["infer", 0.09])
def test_noise_is_smoothed(noise):
    design, truth = data(150, 2)
    T, expected = data(300, 2, seed=1)
    noisy = truth + 0.3 * torch.randn_like(truth)
    model = CombinedKriging(design, noisy, noise=noise, seed=0).fit()
    assert model.likelihood.noise.item() == pytest.approx(0.09, rel=0.5)

    def error(fit):
        return (fit.predict(T)[0] - expected).square().mean()

    assert error(model) < 0.3 * error(CombinedKriging(design, noisy))
