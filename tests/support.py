"""The models that every shared test runs over, and small data for them."""

from functools import partial

import pytest
import torch

import torchkrig as tk

MODELS = {
    "AdaptiveKriging": tk.AdaptiveKriging,
    "CombinedKriging": tk.CombinedKriging,
    "Kriging": tk.Kriging,
    "AdditiveKriging": tk.AdditiveKriging,
    "KPLS": tk.KPLS,
    "KPLSK": tk.KPLSK,
    "BayesianKPLS": partial(tk.BayesianKPLS, draws=24, chains=4),
    "MixtureKriging": tk.MixtureKriging,
    "RelaxedGP": tk.RelaxedGP,
}
every_model = pytest.mark.parametrize(
    "Model", [partial(model, seed=0) for model in MODELS.values()], ids=list(MODELS)
)


def points(*shape, seed=1):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def smooth(X):
    """Two outputs that are hard enough to keep the covariances well conditioned."""
    first = (7 * X[..., 0]).sin() + X.square().sum(-1) + (5 * X[..., -1] * X[..., 0]).cos()
    return torch.stack([first, 3 * (6 * X[..., -1]).cos() - (4 * X.sum(-1)).sin()], -1)


def data(n=20, d=3, m=1, batch=(), seed=0):
    X = points(*batch, n, d, seed=seed)
    return X, smooth(X)[..., :m]


def cube(d):
    return torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64)


def close(actual, expected, tolerance=1e-7):
    """Equal to within a share of the largest expected value, and of the same shape."""
    actual, expected = (torch.as_tensor(t, dtype=torch.float64) for t in (actual, expected))
    torch.testing.assert_close(
        actual, expected, rtol=0, atol=tolerance * expected.abs().max().item()
    )


def same_predictions(first, second, X, tolerance=1e-6):
    for one, other in zip(first.predict(X), second.predict(X), strict=True):
        close(one, other, tolerance)
