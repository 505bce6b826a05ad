"""The covariance of values and derivatives, and its likelihood, against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.support import close, points, smooth, smooth_gradients
from torchkrig.core.columns import Columns
from torchkrig.core.kernels import ActiveSubspace, Extrapolating, WithDerivatives
from torchkrig.core.kernels.derivative import derivative_rows, value_rows
from torchkrig.methods.adaptive.prior import FAMILIES, Terms, adaptive_kernel
from torchkrig.methods.base import ScaledData
from torchkrig.methods.gradient.derivatives import DerivativePrior
from torchkrig.methods.gradient.observations import with_derivatives


@pytest.mark.parametrize("extrapolating", [False, True])
@pytest.mark.parametrize("sizes", [(), (2,)])
def test_derivatives_covary_as_differences_of_values(extrapolating, sizes):
    columns, d = Columns(3, sizes, torch.device("cpu")), 3 + sum(sizes)
    terms = points(2, 4 + len(sizes), seed=2)
    features, ridge = Terms(columns, bowl=True), points(2, d, seed=3) - 0.5
    inner = adaptive_kernel(1 + points(2, d), np.array([0, 1]), terms, features, ridge)
    stationary = ActiveSubspace.of(
        inner.kernel, points(2, 2, d, seed=7) - 0.5, points(2, 2, seed=8)
    )
    inner = replace(inner, kernel=stationary)
    if extrapolating:
        high, straight = torch.tensor([[[0.3] * 3 + [9.0] * (d - 3)]]), points(2, 3).round()
        limits = {"low": -high, "high": high, "straight": straight, "doubt": points(2, 3, seed=4)}
        inner = Extrapolating(inner.kernel, features, terms, **limits)
    x, v, step = 2.6 * points(1, 6, d, seed=5) - 1.3, points(1, 6, d, seed=6) - 0.5, 1e-4
    v[..., 3:] = 0
    if extrapolating:
        x[:, :3] /= 3
        v *= x.abs() < 0.3

    nearby = inner.site(torch.cat([x, x + step * v, x - step * v], -2))
    weights = x.new_tensor([[1, 0, 0], [0, 0.5 / step, -0.5 / step]])
    differences = torch.kron(weights, torch.eye(6, dtype=x.dtype))
    expected = differences @ inner(nearby, nearby) @ differences.T

    kernel = WithDerivatives(inner, points(2, d))
    rows = kernel.site(torch.cat([value_rows(x), derivative_rows(x, v)], -2))
    close(kernel(rows, rows), expected, 1e-5)
    close(kernel.diagonal(rows), expected.diagonal(dim1=-2, dim2=-1), 1e-5)
    close(kernel(kernel.site(x), rows), expected[:, :6], 1e-6)
    close(kernel(rows, kernel.site(x)), expected[..., :6], 1e-6)


def test_an_active_subspace_kernel_and_its_paths():
    rates, axes, x = 1 + points(1, 3), 3 * points(1, 2, 3, seed=2) - 1.5, points(1, 5, 3, seed=3)
    kernel = ActiveSubspace(FAMILIES[1:], rates, axes=axes, axis_rates=x.new_tensor([[1.0, 4.0]]))
    metric = rates[0].diag() + axes[0, 0].outer(axes[0, 0]) + 4 * axes[0, 1].outer(axes[0, 1])
    gaps = x[0, :, None] - x[0]
    expected = (-(gaps @ metric * gaps).sum(-1) / 2).exp()
    close(kernel(kernel.site(x), kernel.site(x))[0], expected)
    close(kernel.lengthscales()[0], metric.diag().rsqrt())
    close(kernel.prior_path(torch.Size([1500]))(x)[:, 0].T.cov(), expected, 0.12)


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("limit", [100, 16], ids=["every derivative", "two directions"])
def test_the_likelihoods_derivatives(known, limit):
    X = points(8, 3)
    G, y = smooth_gradients(X)[:, 0], smooth(X)[None, None, :, 0]
    G[1, 2] = torch.nan
    data = ScaledData(X[None, None] - 0.5, y, 0.01 + 0 * y if known else None, not known)
    rows = with_derivatives(replace(data, gradients=G[None, None]), X.new_ones(1, 3), limit)
    assert rows.num_derivatives == min(limit, 23)
    rows = replace(rows, axes=points(*rows.axes.shape, seed=4))
    likelihood = DerivativePrior(rows).with_kernels(np.array([0, 1]), 1 + points(1, 3))
    phi = 2 * points(2, likelihood.layout.size, seed=3) - 2
    gradient, root = likelihood.derivatives(at := likelihood(phi))

    steps = 1e-5 * torch.eye(phi.shape[-1], dtype=phi.dtype)
    pairs = [(likelihood(phi + step), likelihood(phi - step)) for step in steps]
    close(gradient, torch.stack([(a.value - b.value) / 2e-5 for a, b in pairs], -1), 1e-6)

    def covariance(at):
        return at.variance.view(-1, 1, 1) * at.factor.L @ at.factor.L.mT

    if known:  # The average information is (∂C α)ᵀ P (∂C α) / 2.
        inverse, F = covariance(at).inverse(), likelihood.F
        P = inverse - inverse @ F @ (F.mT @ inverse @ F).inverse() @ F.mT @ inverse
        changes = torch.stack([(covariance(a) - covariance(b)) / 2e-5 for a, b in pairs], 1)
        V = (changes @ (P @ likelihood.y.T).unsqueeze(1)).squeeze(-1)
        close(root @ root.mT, V @ P @ V.mT / 2, 1e-5)
