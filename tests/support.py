"""The models that every shared test runs over, and small data for them."""

import contextlib
from contextvars import ContextVar
from functools import partial

import pytest
import torch

import torchkrig as tk
from torchkrig.data.tables import as_float64

RELEASED = {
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
MODELS = RELEASED | {
    "GradientKriging": partial(tk.GradientKriging, num_submodels=2),
    "MultiFidelityKriging": partial(tk.MultiFidelityKriging, fidelity=None, num_submodels=2),
}
LEVELLED = ContextVar("levelled", default=False)
"""Set for the tests of ``WithLevels``, in which ``data`` has levels in its last column."""


class WithGradients(partial):
    """Also passes some gradients of the first output, if the outputs are those of ``data``."""

    def __call__(self, X, Y, *given, **options):
        if torch.is_tensor(X) and torch.is_tensor(Y) and X.dim() > 1 and X.shape[-2] < 100:
            x, y = X.detach().cpu().double(), Y.cpu().double()
            y = y.unsqueeze(-1) if y.dim() < x.dim() else y
            own = smooth(x)[..., None, :] == y[..., None] if y.shape[:-1] == x.shape[:-1] else y[:0]
            if own.numel() and (matches := own.flatten(0, -3).all(0)).any(-1).all():
                G = smooth_gradients(x)
                G[..., 5:, :, :] = G[..., 1, :] = G[..., 4:] = torch.nan
                options["gradients"] = G[..., matches.int().argmax(-1), :]
        return super().__call__(X, Y, *given, **options)


class WithLevels(partial):
    """Takes the last column for the fidelity, if it has the two levels that ``data`` gave it."""

    def __call__(self, X, *given, **options):
        with contextlib.suppress(ValueError, IndexError):
            if len(X) < 100 and (table := as_float64(X, "X")).shape[-2] >= 6:
                column = table[..., -1].cpu()
                if (column[..., 2:] == column[..., :-2]).all() and len(column.unique()) == 2:
                    options["fidelity"] = -1
        return super().__call__(X, *given, **options)


def over_models(**kinds):
    """They share one contract, so a quick run takes only a few of them."""
    models = [
        pytest.param(
            kinds.get(name, partial)(model, seed=0),
            id=name,
            marks=()
            if name in ("AdaptiveKriging", "CombinedKriging", "KPLS")
            else pytest.mark.slow,
        )
        for name, model in MODELS.items()
    ]
    return pytest.mark.parametrize("Model", models)


every_model = over_models(GradientKriging=WithGradients, MultiFidelityKriging=WithLevels)
every_plain_model = over_models()
"""Without gradients or levels, for tests that compare with a model which would not get them."""


def points(*shape, seed=1):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def smooth(X):
    """Two outputs that are hard enough to keep the covariances well conditioned."""
    first = (7 * X[..., 0]).sin() + X.square().sum(-1) + (5 * X[..., -1] * X[..., 0]).cos()
    return torch.stack([first, 3 * (6 * X[..., -1]).cos() - (4 * X.sum(-1)).sin()], -1)


def smooth_gradients(X):
    """``... x n x 2 x d``."""
    with torch.inference_mode(False), torch.enable_grad():
        X = X.clone().requires_grad_()
        return torch.stack([torch.autograd.grad(smooth(X)[..., j].sum(), X)[0] for j in (0, 1)], -2)


def data(n=20, d=3, m=1, batch=(), seed=0):
    X = points(*batch, n, d, seed=seed)
    if LEVELLED.get() and n >= 8:
        X[..., -1] = torch.arange(n) % 2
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
