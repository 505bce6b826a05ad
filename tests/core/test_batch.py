"""The batch against textbook Kriging."""

import numpy as np
import pytest
import torch

from tests import reference
from tests.support import close, data, points
from torchkrig.core import linalg
from torchkrig.core.batch import Batch
from torchkrig.core.correlations import family
from torchkrig.core.kernels import Stationary
from torchkrig.core.rules import Mixture
from torchkrig.core.trends import POLYNOMIALS

SCALES = 0.3 + points(4, 3, seed=5)


def batch_of(X, y, kernel="matern52", trend="constant", noise=0.0):
    """Four sub-models, one for each row of SCALES."""
    kind = family(kernel)
    stationary = Stationary((kind,), SCALES**-kind.power)
    noise = torch.as_tensor(noise, dtype=torch.float64).expand(y.shape[-1])
    return Batch.condition(stationary, POLYNOMIALS[trend], X[None], y[None], noise)


@pytest.mark.parametrize("trend", POLYNOMIALS)
@pytest.mark.parametrize("kernel", reference.KERNELS)
def test_moments_match_the_kriging_system(kernel, trend):
    X, Y = data()
    T = points(6, 3)
    noise = 0.01 * points(20, seed=2)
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
    X, Y = data(141)
    noise = 0.01 * points(141, seed=2)
    L = batch_of(X, Y[:, 0], kernel, noise=noise).factor.L
    for factor, scales in zip(L, SCALES, strict=True):
        K = reference.correlation(X, X, scales, kernel) + np.diag(noise)
        close(factor, np.linalg.cholesky(K), 1e-9)


def test_a_large_singular_matrix_gets_jitter_and_still_interpolates():
    X, Y = data(70)
    X = X.repeat(2, 1)
    Y = Y.repeat(2, 1)
    batch = batch_of(X, Y[:, 0], "matern32")
    close(batch.mean(batch.query(X[None])), Y.T.expand(4, -1), 1e-5)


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
    batch = batch_of(X, Y[:, 0], kernel, "linear")
    rule = Mixture(batch, weights=ones / 4, variance=ones.cumsum(0), nugget=0 * ones)
    T = points(1, 3, 3).requires_grad_()
    assert torch.autograd.gradcheck(rule.marginals, T)
    assert torch.autograd.gradcheck(lambda x: rule.joint(x)[1].triu(1), T)


def test_appending_matches_conditioning_afresh():
    X, Y = data()
    T = points(1, 5, 3)
    whole = batch_of(X, Y[:, 0], trend="linear")
    grown = batch_of(X[:15], Y[:15, 0], trend="linear")
    for rows in (slice(15, 16), slice(16, 20)):
        grown = grown.append(X[None, rows], Y[rows].mT, 0 * Y[rows].mT)
    close(grown.factor.L, whole.factor.L)
    close(grown.mean(grown.query(T)), whole.mean(whole.query(T)))


def test_fantasies_share_the_factor_and_are_differentiable():
    X, Y = data()
    T = points(1, 5, 3)
    base = batch_of(X, Y[:, 0])
    values = points(7, 6, 1, 2, seed=3)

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


def test_blocks_leave_results_unchanged(monkeypatch):
    X, Y = data()
    T = points(1, 9, 3)
    weights = SCALES[:, 0]

    def results():
        batch = batch_of(X, Y[:, 0], "exponential")
        return batch.covariance(batch.query(T), weights), *batch.leave_one_out()

    whole = results()
    monkeypatch.setattr(linalg, "_capacity", lambda device: 50)
    for split, expected in zip(results(), whole, strict=True):
        close(split, expected, 1e-10)
