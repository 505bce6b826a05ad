"""The search's criterion against BoTorch's, Monte Carlo and finite differences."""

import pytest
import torch
from botorch.acquisition.analytic import (
    LogConstrainedExpectedImprovement,
    LogExpectedImprovement,
    LogProbabilityOfFeasibility,
    _log_ei_helper,
)
from botorch.acquisition.multi_objective import ExpectedHypervolumeImprovement
from botorch.models import ModelListGP, SingleTaskGP
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning

from tests.support import close, points
from torchkrig import AdaptiveKriging, Kriging
from torchkrig.acquisition.hypervolume import LogHypervolumeImprovement, free_cells
from torchkrig.acquisition.improvement import LogImprovement, log_gain


def problem(m, kind):
    X = points(10, 3)
    Y = torch.sin(X @ (3 * torch.randn(3, m, dtype=X.dtype)))
    Y = (Y - Y.mean(0)) / Y.std(0)
    if kind == "list":
        return ModelListGP(*(Kriging(X, y[:, None], seed=0).fit() for y in Y.T)), Y
    return (Kriging(X, Y, seed=0) if kind == "ours" else SingleTaskGP(X, Y).eval()), Y


def criterion_of(model, front, reference):
    """The default criterion for the objectives ``batch x k x m``. NaN rows do not count."""
    if front.shape[-1] == 1:
        best = front.nan_to_num(-torch.inf).amax((-2, -1))
        return LogImprovement(model, best.where(best.isfinite(), torch.nan))
    k, m = front.shape[-2:]
    cells = free_cells(front.reshape(-1, k, m).numpy(), reference.reshape(-1, m).numpy())
    cells = torch.tensor(cells).view(*front.shape[:-2], *cells.shape[1:])
    return LogHypervolumeImprovement(model, cells)


def agree(ours, theirs):
    T = torch.rand(30, 1, 3, dtype=torch.float64, requires_grad=True)
    values = [criterion(T) for criterion in (ours, theirs)]
    torch.testing.assert_close(*values, rtol=1e-6, atol=1e-6)
    slopes = [torch.autograd.grad(own.sum(), T)[0] for own in values]
    torch.testing.assert_close(*slopes, rtol=1e-4, atol=1e-4)


def test_the_log_gain_and_its_slope_hold_from_certainty_to_no_hope():
    sizes = torch.logspace(-3, 5, 200, dtype=torch.float64)
    z = torch.cat([-sizes, sizes[:1] * 0, sizes])
    value, slope = log_gain(z)
    torch.testing.assert_close(value, _log_ei_helper(z), rtol=1e-9, atol=1e-9)
    step = 1e-6 * (1 + z.abs())
    expected = (_log_ei_helper(z + step) - _log_ei_helper(z - step)) / (2 * step)
    torch.testing.assert_close(slope, expected, rtol=1e-6, atol=0)


@pytest.mark.parametrize("kind", ["ours", "list", "botorch"])
def test_one_objective_gives_botorchs_values_and_slopes(kind):
    model, Y = problem(1, kind)
    agree(criterion_of(model, Y, Y[0]), LogExpectedImprovement(model, Y.max()))
    (model, Y), limits = problem(3, kind), {1: (None, 0.0), 2: (None, 0.0)}
    front = Y[:, :1]
    expected = LogConstrainedExpectedImprovement(model, front.max(), 0, limits)
    agree(criterion_of(model, front, front[0]), expected)
    agree(
        criterion_of(model, front * torch.nan, front[0]), LogProbabilityOfFeasibility(model, limits)
    )


@pytest.mark.filterwarnings("ignore::botorch.exceptions.BotorchWarning")
@pytest.mark.parametrize("m", [2, 3, 4])
def test_several_objectives_give_the_expected_gain_in_hypervolume(m):
    (model, Y), T = problem(m, "ours"), torch.rand(30, 1, 3, dtype=torch.float64)
    reference = Y.amin(0) - 1
    cells = FastNondominatedPartitioning(reference, Y)
    expected = ExpectedHypervolumeImprovement(model, reference.tolist(), cells)(T)
    criterion = criterion_of(model, Y, reference)
    close(criterion(T).exp(), expected, 1e-6)
    assert torch.autograd.gradcheck(criterion, T[:3].requires_grad_(), atol=1e-4)


def test_it_stays_finite_at_the_data_and_with_ties_on_the_front():
    model, Y = problem(2, "ours")
    X = model.train_X[:, None].clone().requires_grad_()
    values = criterion_of(model, torch.cat([Y, Y]).round(), Y.amin(0) - 1)(X)
    assert values.isfinite().all() and torch.autograd.grad(values.sum(), X)[0].isfinite().all()


@pytest.mark.parametrize("m, c", [(1, 0), (1, 2), (2, 0), (3, 1)])
@pytest.mark.parametrize("odd_inputs", [False, True])
def test_the_fused_gradient_equals_finite_differences(m, c, odd_inputs):
    X, T = 3 * points(25, 5), 4 * points(6, 5) - 0.5
    if odd_inputs:  # one that never varies, and a category
        X[:, 1], X[:, 2], T[:, 2] = 1, torch.arange(25) % 3, torch.arange(6) % 3
    Y = 5 * torch.sin(X @ torch.randn(5, m + c, dtype=X.dtype))
    model = AdaptiveKriging(X, Y, num_submodels=4, seed=0, cat_dims=[2] if odd_inputs else None)
    criterion = criterion_of(model, Y[:, :m], Y[:, :m].amin(0) - 1)
    values, slopes = criterion.with_gradient(T[:, None])
    close(values, criterion(T[:, None]), 1e-7)
    for j, step in enumerate(1e-5 * torch.eye(5, dtype=X.dtype)):
        step = step * (j != 2 or not odd_inputs)
        expected = (criterion((T + step)[:, None]) - criterion((T - step)[:, None])) / 2e-5
        torch.testing.assert_close(slopes[:, 0, j], expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("m, c", [(1, 0), (1, 1), (2, 1), (3, 1)])
def test_each_run_of_a_batch_gets_the_values_and_slopes_that_it_would_alone(m, c):
    X, T = points(3, 12, 4), points(5, 3, 1, 4, seed=2)
    Y = torch.sin(X @ (2 * torch.randn(4, m + c, dtype=X.dtype)))
    front, reference = Y[..., :m].clone(), Y[..., :m].amin(1) - 1
    if c:  # Fronts of three sizes, of which one is empty.
        front[0, 2:] = front[1] = torch.nan
    model = Kriging(X, Y, lengthscales=0.5)
    together = criterion_of(model, front, reference)
    values, slopes = together.with_gradient(T)
    close(together(T), values, 1e-7)
    for run in range(3):
        alone = Kriging(X[run], Y[run], lengthscales=0.5)
        x = T[:, run].clone().requires_grad_()
        expected = criterion_of(alone, front[run], reference[run])(x)
        close(values[:, run], expected.detach(), 1e-7)
        close(slopes[:, run], torch.autograd.grad(expected.sum(), x)[0], 1e-6)


def test_a_hessian_of_the_criterion_is_refused_with_the_cure():
    model, Y = problem(1, "ours")
    with pytest.raises(RuntimeError, match="LogExpectedImprovement"):
        torch.autograd.functional.hessian(LogImprovement(model, Y.max()), points(1, 1, 3))
