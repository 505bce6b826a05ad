"""The batch against textbook Kriging."""

import numpy as np
import pytest
import torch

from tests import reference
from tests.support import close, data, points
from torchkrig.core import linalg
from torchkrig.core.batch import Batch
from torchkrig.core.correlations import family
from torchkrig.core.kernels import Additive, Stationary
from torchkrig.core.paths import prior_path
from torchkrig.core.rules import Mixture
from torchkrig.core.trends import POLYNOMIALS

SCALES = 0.3 + points(4, 3, seed=5)


def batch_of(X, y, kernel="matern52", trend="constant", noise=0.0):
    own = family(kernel)
    noise = torch.as_tensor(noise, dtype=torch.float64).expand(y.shape[-1])
    return Batch.condition(
        Stationary((own,), SCALES**-own.power), POLYNOMIALS[trend], X[None], y[None], noise
    )


@pytest.mark.parametrize("trend", POLYNOMIALS)
@pytest.mark.parametrize("kernel", reference.KERNELS)
def test_moments_match_the_kriging_system(kernel, trend):
    (X, Y), T, noise = data(), points(6, 3), 0.01 * points(20, seed=2)
    batch = batch_of(X, Y[:, 0], kernel, trend, noise)
    query = batch.query(T[None])
    for i, scales in enumerate(SCALES):
        mean, covariance = reference.kriging(X, Y[:, 0], T, scales, kernel, trend, noise)
        close(batch.mean(query)[i], mean)
        close(batch.variance(query)[i], covariance.diagonal().copy())
        close(batch.covariance(query, torch.eye(4, dtype=torch.float64)[i]), covariance)


@pytest.mark.parametrize("kernel", reference.KERNELS)
def test_a_factor_built_in_strips_is_that_of_the_whole_matrix(kernel, monkeypatch):
    monkeypatch.setattr(linalg, "_capacity", lambda device: 30_000)
    (X, Y), noise = data(141), 0.01 * points(141, seed=2)
    L = batch_of(X, Y[:, 0], kernel, noise=noise).factor.L
    for own, scales in zip(L, SCALES, strict=True):
        K = reference.correlation(X, X, scales, kernel) + np.diag(noise)
        close(own, np.linalg.cholesky(K), 1e-9)


@pytest.mark.parametrize("n", [1, 50, 97, 203])
def test_panels_multiply_as_their_matrix_does(n):
    matrix, rows, columns = points(3, n, n + 2).triu(), points(3, 5, n), points(3, 5, n + 2)
    close(linalg.Panels(matrix).times(rows), rows @ matrix, 1e-13)
    close(linalg.Panels(matrix).transposed_times(columns), columns @ matrix.mT, 1e-13)


def test_a_large_singular_matrix_gets_jitter_and_still_interpolates():
    X, Y = (torch.cat([t, t]) for t in data(70))
    batch = batch_of(X, Y[:, 0], "matern32")
    close(batch.mean(batch.query(X[None])), Y.T.expand(4, -1), 1e-5)


@pytest.mark.parametrize("choice", [[0, 0, 1, 1, 1, 0], [0, 1, 0, 1, 1, 0]], ids=["runs", "mixed"])
def test_each_member_gets_its_own_family_and_slope(choice):
    names, X, T = ("matern52", "gaussian"), points(5, 3), points(4, 3, seed=2).requires_grad_()
    scales = 0.3 + points(6, 3, seed=3)
    kernel = Stationary(tuple(map(family, names)), scales**-2, np.array(choice))

    def covariances(T):
        return kernel(kernel.site(T), kernel.site(X))

    for own, index, row in zip(covariances(T), choice, scales, strict=True):
        close(own, reference.correlation(T.detach(), X, row, names[index]), 1e-12)
    assert torch.autograd.gradcheck(covariances, T)


@pytest.mark.parametrize("trend", POLYNOMIALS)
def test_leave_one_out_matches_deletion(trend):
    X, Y = data()
    residuals, variances = batch_of(X, Y[:, 0], trend=trend, noise=0.01).leave_one_out()
    for i in range(len(X)):
        rest = np.arange(len(X)) != i
        mean, variance = reference.kriging(
            X[rest], Y[rest, 0], X[[i]], SCALES[2], trend=trend, noise=0.01
        )
        assert Y[i, 0] - residuals[2, i] == pytest.approx(mean[0], abs=1e-8)
        assert variances[2, i] == pytest.approx(variance[0, 0] + 0.01)


@pytest.mark.parametrize("kernel", reference.KERNELS)
def test_gradients_match_finite_differences(kernel):
    X, Y = data()
    ones = torch.ones(4, dtype=torch.float64)
    rule = Mixture(batch_of(X, Y[:, 0], kernel, "linear"), ones / 4, ones.cumsum(0), 0 * ones)
    T = points(1, 3, 3).requires_grad_()
    assert torch.autograd.gradcheck(rule.marginals, T)
    assert torch.autograd.gradcheck(lambda x: rule.joint(x)[1].triu(1), T)


def test_appending_matches_conditioning_afresh():
    (X, Y), T = data(), points(1, 5, 3)
    whole, grown = batch_of(X, Y[:, 0], trend="linear"), batch_of(X[:15], Y[:15, 0], trend="linear")
    for rows in (slice(15, 16), slice(16, 20)):
        grown = grown.append(X[None, rows], Y[rows].mT, 0 * Y[rows].mT)
    close(grown.factor.L, whole.factor.L)
    close(grown.mean(grown.query(T)), whole.mean(whole.query(T)))


def test_fantasies_share_the_factor_and_are_differentiable():
    (X, Y), T = data(), points(1, 5, 3)
    base, values = batch_of(X, Y[:, 0]), points(7, 6, 1, 2, seed=3)

    def moments(new):
        grown = base.append(new, values, torch.zeros(2, dtype=torch.float64))
        assert grown.factor.head is base.factor
        assert grown.factor.L.shape == (6, 4, 2, 2)
        return grown.mean(grown.query(T)), grown.variance(grown.query(T))

    new = points(6, 1, 2, 3, seed=4).requires_grad_()
    means, variances = moments(new)
    whole = batch_of(torch.cat([X, new[3, 0].detach()]), torch.cat([Y[:, 0], values[2, 3, 0]]))
    close(means[2, 3], whole.mean(whole.query(T)))
    close(variances[3], whole.variance(whole.query(T)))
    assert torch.autograd.gradcheck(moments, new, fast_mode=True)


def test_only_the_matrices_that_need_it_get_jitter():
    good = torch.tensor([[2.0, 1.0], [1.0, 2.0]], dtype=torch.float64)
    K = torch.stack([good, torch.ones_like(good), torch.ones_like(good) - 1e-6 * torch.eye(2)])
    L = linalg.cholesky(K)
    assert torch.equal(L[0], torch.linalg.cholesky(good))
    jitter = (L @ L.mT - K)[:, 0, 0]
    assert 0 < jitter[1] < 1e-9 < 1e-6 < jitter[2] < 1e-4
    close(linalg.cholesky(K.clone().requires_grad_()).detach(), L)
    with pytest.raises(torch.linalg.LinAlgError, match="finite"):
        linalg.cholesky(K * torch.nan)


def test_each_member_has_its_own_family():
    names, choice = ["gaussian", "exponential", "matern52"], np.array([2, 0, 0, 1])
    families, X = tuple(map(family, names)), points(7, 3)
    powers = torch.tensor([[families[i].power] for i in choice])
    kernel = Stationary(families, SCALES**-powers, choice)
    site = kernel.site(X[None])
    for K, i, scales in zip(kernel(site, site), choice, SCALES, strict=True):
        close(K, reference.correlation(X, X, scales, names[i]))


def test_blocks_leave_results_unchanged(monkeypatch):
    (X, Y), T, weights = data(), points(1, 9, 3), SCALES[:, 0]

    def results():
        batch = batch_of(X, Y[:, 0], "exponential")
        return batch.covariance(batch.query(T), weights), *batch.leave_one_out()

    whole = results()
    monkeypatch.setattr(linalg, "_capacity", lambda device: 50)
    for split, expected in zip(results(), whole, strict=True):
        close(split, expected, 1e-10)


@pytest.mark.parametrize("name", [*reference.KERNELS, "additive", "ridge"])
def test_prior_paths_have_the_kernels_covariance(name):
    X, rates = points(1, 5, 3), SCALES[:1] ** -2
    if name == "additive":
        kernel = Additive((family("matern32"),), torch.cat([rates, SCALES[1:2] / 3], -1))
    elif name == "ridge":
        kernel = Stationary(
            (family("matern52"),), rates / 4, ridge=torch.tensor([[2.0, -1.0, 0.5]]).double()
        )
    else:
        kernel = Stationary((family(name),), rates)
    draws = torch.cat([prior_path(kernel, torch.Size([1000]), X)(X)[:, 0] for _ in range(8)])
    close(draws.T.cov(), kernel(kernel.site(X), kernel.site(X))[0], 0.06)
