"""The integrated criteria against Monte Carlo."""

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.optim import optimize_acqf

from tests.support import close, cube, data, points
from torchkrig import CombinedKriging, MixtureKriging
from torchkrig.acquisition import (
    IntegratedAcquisition,
    MixedLogExpectedImprovement,
)


@pytest.mark.parametrize("sign", [1, -1])
def test_criteria_agree_with_monte_carlo(sign):
    (X, Y), T = data(12), points(5, 1, 3)
    model, best, options = (
        MixtureKriging(X, Y, weighting=[0.6, 0.4], seed=0),
        Y.median(),
        {"maximize": sign > 0},
    )
    samples = model.sample(T[:, 0], 400_000, seed=0)[..., 0]
    gains = sign * (samples - best)
    close(MixedLogExpectedImprovement(model, best, **options)(T).exp(), gains.relu().mean(0), 0.01)
    means, deviations, weights = (part[:, 0] for part in model.components(T[:, 0]))
    for name, expected in {
        "ei": gains.relu().mean(0),
        "pi": (gains > 0).double().mean(0),
        "wb2": (gains.relu() + sign * samples).mean(0),
        "ucb": (sign * means + 2 * deviations) @ weights[0],
    }.items():
        criterion = IntegratedAcquisition(model, name, best, **options)
        close(criterion(T), expected, 0.01)
        assert optimize_acqf(criterion, cube(3), 1, 2, 32)[1] >= criterion(T).max()
    assert IntegratedAcquisition(model, **options).best_f == sign * (sign * Y).max()


def test_for_one_gaussian_mixed_ei_is_log_ei_even_far_from_any_hope():
    model, T = CombinedKriging(*data(), seed=0), points(5, 1, 3).requires_grad_()
    for best in 1.0, 1e4:
        values = MixedLogExpectedImprovement(model, best)(T)
        close(values, LogExpectedImprovement(model, best)(T))
        assert torch.autograd.grad(values.sum(), T)[0].isfinite().all()
