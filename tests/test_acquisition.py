"""The integrated criteria against Monte Carlo, and the L-BFGS against SciPy's."""

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.generation import gen_candidates_scipy
from botorch.optim import optimize_acqf

from tests.support import close, cube, data, points
from torchkrig import AdaptiveKriging, CombinedKriging, MixtureKriging
from torchkrig.acquisition import (
    IntegratedAcquisition,
    MixedLogExpectedImprovement,
    gen_candidates_lbfgs,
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


@pytest.mark.parametrize(("d", "q"), [(2, 1), (10, 1), (40, 1), (5, 3)])
def test_lbfgs_finds_values_as_good_as_scipys(d, q):
    gaps = []
    for seed in range(4):
        X, Y = data(30, d, seed=seed)
        model = AdaptiveKriging(10 * X, Y, num_submodels=2, seed=0)
        criterion = (LogExpectedImprovement if q == 1 else qLogExpectedImprovement)(model, Y.max())
        starts, (low, high) = 10 * points(256, q, d, seed=seed + 9), 10 * cube(d)
        starts = starts[criterion(starts).topk(6).indices]
        found, values = gen_candidates_lbfgs(starts, criterion, low, high)
        assert ((low <= found) & (found <= high)).all()
        close(values, criterion(found))
        assert (values >= criterion(starts)).all()
        gaps.append(values.max() - gen_candidates_scipy(starts, criterion, low, high)[1].max())
    assert torch.stack(gaps).median() > -0.01


def test_lbfgs_holds_fixed_features_and_refuses_other_constraints():
    criterion = LogExpectedImprovement(AdaptiveKriging(*data(), seed=0), 2.0)
    options = {"gen_candidates": gen_candidates_lbfgs, "q": 1, "num_restarts": 3, "raw_samples": 16}
    assert optimize_acqf(criterion, cube(3), fixed_features={1: 0.25}, **options)[0][0, 1] == 0.25
    limit = [(torch.tensor([0]), torch.ones(1).double(), 0.5)]
    with pytest.raises(ValueError, match="bounds only"):
        optimize_acqf(criterion, cube(3), inequality_constraints=limit, **options)
