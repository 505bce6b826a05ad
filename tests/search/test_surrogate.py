"""The search's own model, which holds its hyperparameters between refits."""

import torch

from tests.support import close, points
from torchkrig.search.surrogate import SEARCHING


def function(X):
    return (4 * X[:, :1]).sin() + X[:, 1:].square().sum(-1, keepdim=True)


def fitted(X):
    return SEARCHING(X, function(X), bounds=[(0, 1)] * 4, seed=0).fit()


def test_held_hyperparameters_take_in_new_rows_as_conditioning_does():
    X, T = points(42, 4, seed=0), points(20, 4)
    first = fitted(X[:40])
    held = first.refit(X, function(X))
    assert torch.equal(held.lengthscales, first.lengthscales)
    grown = first.condition_on_observations(X[40:], function(X[40:]))
    # The polynomials are centred on the data, which has moved a little.
    assert ((held.predict(T)[0] - grown.predict(T)[0]).abs() < grown.predict(T)[1]).all()
    close(held.predict(X)[0], function(X), 1e-3)


def test_growth_or_a_surprise_ends_the_holding():
    X = points(46, 4, seed=0)
    first, odd = fitted(X[:40]), function(X[:41])
    odd[-1] += 1
    assert first.refit(X[:44], function(X[:44])).fitted.fit.rows == 40
    assert first.refit(X, function(X)).fitted.fit.rows == 46
    assert first.refit(X[:41], odd).fitted.fit.rows == 41
