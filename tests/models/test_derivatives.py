"""Predictions have exact derivatives of higher order, in every mode that torch offers."""

import pickle

import numpy as np
import pytest
import torch
from botorch.models.transforms import Normalize, Standardize
from torch import func
from torch.autograd import forward_ad, functional

import torchkrig as tk
from tests.support import close, data, every_model, points
from torchkrig.core import smooth
from torchkrig.core.correlations import correlate_, family
from torchkrig.methods.relaxed.regularity import REGULARITIES, matern

STEP = 1e-4


def differenced(function, x):
    """The Hessian by central differences of the first derivative, which other tests check."""
    steps = STEP * torch.eye(len(x), dtype=x.dtype)
    rows = [
        functional.jacobian(function, x + step) - functional.jacobian(function, x - step)
        for step in steps
    ]
    return torch.stack(rows) / (2 * STEP)


def test_the_plain_correlations_are_the_fast_ones():
    relaxed = matern(torch.ones(6, 1), REGULARITIES)
    families = (*relaxed.families, family("exponential"))
    choice = np.arange(len(families))
    D = torch.tensor([[0, 1e-13, 1e-9, 1e-3, 0.5, 20]], dtype=torch.float64).repeat(7, 1, 1)
    values = D.clone()
    slopes = correlate_(values, families, choice)
    torch.testing.assert_close(smooth.correlations(D, families, choice), values)
    torch.testing.assert_close(smooth.slopes(D, families, choice), slopes, rtol=1e-5, atol=1e-12)


@every_model
def test_hessians_match_differences_of_gradients(Model):
    X, Y = data(14)
    model = Model(X, Y, noise=0.01)  # The first transform has to fit it.

    def mean(x):
        return model.predict(torch.cat([x, X[0, 2:]]))[0].sum()

    def variance(x):
        return model.posterior(torch.cat([x, X[0, 2:]])[None]).variance.sum()

    def covariance(x):
        pair = torch.stack([torch.cat([x, X[0, 2:]]), X[1]])
        return model.posterior(pair).covariance_matrix.sum()

    for function, x in (mean, [0.4, 0.6]), (variance, [1.3, 0.6]), (covariance, [0.4, 0.6]):
        x = X.new_tensor(x)
        transformed = func.hessian(function)(x)
        expected = differenced(function, x)
        close(transformed, expected, 1e-4)
        close(functional.hessian(function, x), expected, 1e-4)


@pytest.mark.parametrize("kernel", ["matern32", "matern52", "gaussian"])
def test_hessians_at_a_training_point(kernel):
    X, Y = data(10)
    model = tk.Kriging(X, Y, kernel=kernel, lengthscales=0.5, noise=0.01)

    def moments(x):
        mean, std = model.predict(x)
        return (mean + std.square()).sum()

    expected = differenced(moments, X[3])
    close(functional.hessian(moments, X[3]), expected, 2e-3)
    close(func.hessian(moments)(X[3]), expected, 2e-3)


def test_torch_func_leaves_nothing_behind():
    X, Y = data(10)
    X[:, 2] = torch.arange(10) % 3
    model = tk.Kriging(
        X,
        Y,
        lengthscales=0.5,
        cat_dims=[2],
        input_transform=Normalize(3),
        outcome_transform=Standardize(1),
    )

    def mean(x):
        return model.posterior(x[None]).mean.sum()

    close(func.hessian(mean)(X[0]), func.hessian(mean)(X[0]))
    close(func.grad(mean)(X[0]), functional.jacobian(mean, X[0]))
    close(pickle.loads(pickle.dumps(model)).predict(X)[0], Y, 1e-6)


@every_model
@pytest.mark.slow
def test_every_mode_gives_the_same_derivatives(Model):
    model = Model(*data(12, m=2), noise=0.01).fit()
    T = points(3, 3)
    x = T[0]

    def moments(x):
        return sum(model.predict(x)).sum()

    close(func.vmap(moments)(T), sum(model.predict(T)).sum(-1))
    gradient = functional.jacobian(moments, x)
    close(functional.jacobian(moments, x, vectorize=True), gradient)
    with forward_ad.dual_level():
        close(forward_ad.unpack_dual(moments(forward_ad.make_dual(x, x))).tangent, gradient @ x)
    hessian = functional.hessian(moments, x, vectorize=True)
    close(func.jacfwd(func.jacfwd(moments))(x), hessian)
    close(func.vmap(func.jacrev(func.grad(moments)))(T)[0], hessian)
