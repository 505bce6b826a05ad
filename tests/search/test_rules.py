"""What each rule is for: leaving a spent basin, finishing, and checking for noise."""

import numpy as np
import pytest
import scipy.optimize
import torch

import torchkrig as tk
from tests.support import close
from torchkrig.search import descent
from torchkrig.search.local_model import LocalModel
from torchkrig.space.coding import Region


def smooth(X):
    """Its least value is 0, at 0.4 in each input."""
    u = X - 0.4
    mixed = u[..., :1] + 2 * u[..., 1:2]
    return (u.expm1() - u).sum(-1) + mixed.cosh().log().sum(-1)


def local_model(runs=2, width=3):
    offsets = 0.1 * np.random.default_rng(0).normal(size=(runs, 25, width))
    offsets[:, 0] = 0
    X = torch.from_numpy(0.45 + offsets)
    Y = torch.stack([smooth(X), 1e3 * (X[..., 0] - X[..., 1] ** 2)], -1).numpy()
    return LocalModel.fit(offsets, Y, np.tile(np.eye(width) + 0.2 * np.tri(width), (runs, 1, 1))), Y


def test_the_local_model_predicts_the_changes_and_has_their_jacobian():
    model, Y = local_model()
    steps = 0.05 * torch.randn(2, 4, 3, dtype=torch.float64)
    change, jacobian = model.predict(steps)
    close(change[..., 0], smooth(0.45 + steps) - torch.tensor(Y[:, :1, 0]), 0.05)
    assert (model.relative_error < 0.05).all()
    for i, shift in enumerate(1e-3 * torch.eye(3, dtype=torch.float64)):
        differences = (model.predict(steps + shift)[0] - model.predict(steps - shift)[0]) / 2e-3
        close(jacobian[..., i], differences, 1e-4)


def test_newton_finds_what_scipy_does_within_each_runs_box():
    def with_gradient(steps):
        steps = steps.clone().requires_grad_()
        values = smooth(0.5 + steps)
        return values.detach(), torch.autograd.grad(values.sum(), steps)[0]

    box = Region(np.array([[-0.3] * 3, [-0.05, -0.3, 0]]), np.full((2, 3), 0.2))
    for step, low, high in zip(descent.newton(with_gradient, box), *box, strict=True):
        expected = scipy.optimize.minimize(
            lambda s: smooth(0.5 + torch.tensor(s)).item(),
            0 * low,
            bounds=np.c_[low, high],
            tol=1e-14,
        )
        np.testing.assert_allclose(step, expected.x, atol=1e-4)


@pytest.mark.slow
def test_a_smooth_optimum_is_closed_in_on_far_below_the_main_models_resolution():
    runs = tk.Replicates([(0, 1)] * 2, 8, seed=0).run(smooth, 36)
    assert runs.best[:, -1].median() < 1e-8


@pytest.mark.slow
def test_the_finish_follows_an_active_constraint_in_a_space_with_an_integer():
    def fun(x):
        return -x[:3].sum() + (x[3] - 2) ** 2, np.square(x[:3]).sum() - 1

    bounds = [(0, 1)] * 3 + [tk.Integer(0, 4)]
    gaps = [tk.minimize(fun, bounds, budget=50, num_constraints=1, seed=s).fun for s in range(3)]
    assert np.median(gaps) + 3**0.5 < 3e-5


@pytest.mark.slow
def test_a_search_that_starts_in_a_poor_basin_leaves_it():
    def humps(X):
        """Along each input the basin at 0.21 is lower, by 14, than that at 0.77."""
        x = 10 * X - 5
        return (x**4 - 16 * x**2 + 5 * x).sum(-1) / 2

    runs = tk.Replicates([(0, 1)] * 3, 40, x0=[0.77] * 3, seed=0).run(humps, 60)
    assert (runs.best[:, -1] < -39.1 * 3 + 7).sum() >= 30


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 2.0])
def test_a_space_without_real_inputs_is_checked_for_noise_by_one_repeat(noise):
    rng = np.random.default_rng(0)

    def fun(x):
        return np.square(x - 4).sum() / 4 + np.sin(40 * x.prod()) + noise * rng.normal()

    result = tk.minimize(fun, [tk.Integer(0, 9)] * 3, budget=30, seed=0)
    assert result.noisy == (noise > 0)
    assert noise or len(np.unique(result.X, axis=0)) == 29
