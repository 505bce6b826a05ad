"""Kernels against their formulas."""

import numpy as np
import pytest
import torch

from tests import reference
from tests.support import close, points
from torchkrig.core.correlations import family
from torchkrig.core.kernels import Additive, Stationary

SCALES = 0.3 + points(4, 3, seed=5)


@pytest.mark.parametrize("choice", [[0, 0, 1, 1, 1, 0], [0, 1, 0, 1, 1, 0]], ids=["runs", "mixed"])
def test_each_member_gets_the_value_and_gradient_of_its_family(choice):
    names, X, T = ("matern52", "gaussian"), points(5, 3), points(4, 3, seed=2).requires_grad_()
    scales = 0.3 + points(6, 3, seed=3)
    kernel = Stationary(tuple(map(family, names)), scales**-2, np.array(choice))

    def covariances(T):
        return kernel(kernel.site(T), kernel.site(X))

    for K, index, row in zip(covariances(T), choice, scales, strict=True):
        close(K, reference.correlation(T.detach(), X, row, names[index]), 1e-12)
    assert torch.autograd.gradcheck(covariances, T)


def test_members_may_differ_in_their_power():
    names, choice = ["gaussian", "exponential", "matern52"], np.array([2, 0, 0, 1])
    families, X = tuple(map(family, names)), points(7, 3)
    powers = torch.tensor([[families[i].power] for i in choice])
    kernel = Stationary(families, SCALES**-powers, choice)
    site = kernel.site(X[None])
    for K, i, scales in zip(kernel(site, site), choice, SCALES, strict=True):
        close(K, reference.correlation(X, X, scales, names[i]))


@pytest.mark.parametrize("name", [*reference.KERNELS, "additive", "ridge"])
@pytest.mark.slow
def test_prior_paths_have_the_kernels_covariance(name):
    X, rates = points(1, 5, 3), SCALES[:1] ** -2
    if name == "additive":
        kernel = Additive(family("matern32"), rates, SCALES[1:2] / 3)
    elif name == "ridge":
        kernel = Stationary(
            (family("matern52"),), rates / 4, ridge=torch.tensor([[2.0, -1.0, 0.5]]).double()
        )
    else:
        kernel = Stationary((family(name),), rates)
    draws = torch.cat([kernel.prior_path(torch.Size([1000]))(X)[:, 0] for _ in range(8)])
    close(draws.T.cov(), kernel(kernel.site(X), kernel.site(X))[0], 0.06)
