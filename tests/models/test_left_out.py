"""The check that leaves out whole clumps."""

import numpy as np
import pytest
import torch

import torchkrig as tk
from tests.support import close, data, every_model, points
from torchkrig import plots, scores
from torchkrig.methods.clumps import find_clumps

LENGTHSCALES = torch.full((1, 3), 0.3, dtype=torch.float64)


def triplets(count=8):
    """Far-apart points, each with two near twins, and an output that they cannot resolve."""
    grid = torch.cartesian_prod(*[torch.tensor([0.0, 1.0]).double()] * 3)[:count]
    X = (grid + 0.2 * points(count, 3)).repeat_interleave(3, dim=0)
    X = X + 1e-3 * points(3 * count, 3)
    return X, (9 * X).sin().sum(dim=-1, keepdim=True)


def test_each_clump_is_predicted_as_by_a_model_without_it():
    X, Y = triplets()
    model = tk.Kriging(X, Y, lengthscales=LENGTHSCALES)
    left_out = scores.leave_clumps_out(model)
    assert left_out.clumps == 8
    for rows in torch.arange(24).view(8, 3):
        others = ~torch.isin(torch.arange(24), rows)
        expected, _ = tk.Kriging(X[others], Y[others], lengthscales=LENGTHSCALES).predict(X[rows])
        close(left_out.mean[rows], expected, 1e-4)
    assert scores.q2(model.loo().mean, Y) > 0.99 and left_out.q2() < 0.5


def test_a_clump_counts_once():
    X, Y = triplets()
    X, Y = X[::3], Y[::3]
    alone = scores.leave_clumps_out(tk.Kriging(X, Y, lengthscales=LENGTHSCALES))
    rows = [*range(8), *[0] * 20]
    repeated = scores.leave_clumps_out(tk.Kriging(X[rows], Y[rows], lengthscales=LENGTHSCALES))
    close(repeated.q2(), alone.q2(), 1e-4)


def test_without_clumps_it_is_leave_one_out():
    X, Y = data()
    model = tk.Kriging(X, Y, seed=0)
    left_out = scores.leave_clumps_out(model)
    assert torch.equal(left_out.mean, model.loo().mean) and "clumps" not in repr(model)
    expected = scores.coverage(left_out.mean, left_out.variance.sqrt(), Y, 0.5)
    close(left_out.coverage(0.5), expected.reshape(-1))


@pytest.mark.parametrize("d", [2, 5, 40])
def test_uniform_samples_have_no_clumps(d):
    for seed in range(5):
        assert find_clumps(np.random.default_rng(seed).random((60, d)), d) is None


def test_rows_with_other_options_are_not_close():
    X = np.c_[np.linspace(0, 1, 6).repeat(2), np.tile([0, 1], 6)]
    assert find_clumps(X, numeric=1) is None
    assert len(set(find_clumps(X * [1, 0], numeric=1))) == 6


@every_model
def test_every_model_is_checked_and_printed(Model):
    X, Y = data(12)
    rows = [*range(12), *range(12)]
    model = Model(X[rows], Y[rows], noise="infer").fit()
    left_out = scores.leave_clumps_out(model)
    assert left_out.mean.isfinite().all() and (left_out.variance > 0).all()
    assert (f"{left_out.clumps} clumps" in repr(model)) == (left_out.clumps < 24)


def test_the_plots_leave_clumps_out():
    axes = pytest.importorskip("matplotlib.figure").Figure().subplots(2)
    model = tk.Kriging(*triplets(), lengthscales=LENGTHSCALES)
    left_out = scores.leave_clumps_out(model)
    assert plots.leave_one_out(model, ax=axes[0]).get_title() == f"Q² = {left_out.q2().item():.3f}"
    level, share = plots.calibration(model, ax=axes[1]).lines[-1].get_xydata()[44]
    assert share == left_out.coverage(level).item()


def test_what_cannot_be_checked_is_refused():
    X, Y = data()
    with pytest.raises(ValueError, match="batched"):
        scores.leave_clumps_out(tk.Kriging(X.expand(2, -1, -1), Y.expand(2, -1, -1)))
    with pytest.raises(TypeError, match="torchkrig's models"):
        scores.leave_clumps_out(X)
