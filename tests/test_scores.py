"""Scores against quadrature and scikit-learn."""

import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import quad
from scipy.special import ndtr
from sklearn.metrics import r2_score

from tests.support import close, points
from torchkrig import scores

INF = math.inf


@pytest.mark.parametrize("y", [-9.0, -0.5, 1.0, 2.4, 30.0])
@pytest.mark.parametrize(
    "limits", [(-INF, INF), (-INF, 0.3), (2, INF), (-1, 2.5), (-INF, -12), (14, 16), (-30, -20)]
)
def test_tcrps_matches_quadrature_in_the_far_tails_too(limits, y):
    lower, upper = max(limits[0], -80), min(limits[1], 80)
    split, options = min(max(y, lower), upper), {"epsabs": 0, "epsrel": 1e-11, "limit": 200}
    below = quad(lambda u: ndtr((u - 1) / 1.5) ** 2, lower, split, **options)[0]
    above = quad(lambda u: ndtr((1 - u) / 1.5) ** 2, split, upper, **options)[0]
    assert scores.tcrps(1.0, 1.5, y, *limits) == pytest.approx(below + above, rel=1e-8, abs=0)


def test_tcrps_adds_up_over_ranges_and_handles_a_point_mass():
    mean, std, y = points(3, 4, 50, 2)
    parts = scores.tcrps(mean, std, y, upper=0.4) + scores.tcrps(mean, std, y, lower=0.4)
    close(parts, scores.crps(mean, std, y), 1e-12)
    close(scores.crps(mean, 0 * std, y), (mean - y).abs(), 1e-12)
    assert torch.autograd.gradcheck(
        lambda m, s: scores.tcrps(m, s, y[0, :3], upper=0.5),
        (mean[0, :3].requires_grad_(), std[0, :3].requires_grad_()),
    )


def test_q2_and_coverage():
    mean, y = points(2, 30, 2).numpy()
    close(scores.q2(mean, y), r2_score(y, mean, multioutput="raw_values"))
    assert scores.q2(mean[:, :1], y[:, 0]) == pytest.approx(r2_score(y[:, 0], mean[:, 0]))
    assert scores.coverage(np.zeros((4, 1)), np.ones(4), [1.64, -1.64, 1.65, 0]) == 0.75
    assert scores.crps(mean[:, :1], 1.0, y[:, 0]).shape == (30,)
    with pytest.raises(ValueError, match="shapes differ"):
        scores.q2(mean[:5, 0], y[:, 0])
    with pytest.raises(ValueError, match="level"):
        scores.coverage(mean, 1, y, 90)


def test_labelled_columns_are_matched_by_name():
    y = pd.DataFrame(points(9, 2).numpy() * [1, 50], columns=["lift", "drag"])
    mean, std = y + [0.1, -3], 0 * y + [0.01, 5]
    turned = mean[["drag", "lift"]], std[["drag", "lift"]].to_dict("list")
    close(scores.q2(turned[0], y), r2_score(y, mean, multioutput="raw_values"))
    assert scores.coverage(*turned, y).tolist() == [0, 1]
    close(scores.crps(*turned, y), scores.crps(mean.to_numpy(), std.to_numpy(), y.to_numpy()))
    with pytest.raises(ValueError, match="mean lacks.*'drag'"):
        scores.q2(mean.rename(columns={"drag": "moment"}), y)
    with pytest.raises(ValueError, match="different orders"):
        scores.q2(mean.lift[::-1], y.lift)


def test_a_missing_value_is_not_scored_as_a_miss():
    y = np.ma.masked_equal([1.0, 2.0, -9999.0], -9999.0)
    assert np.isnan([scores.coverage([1, 2, 3], 1, y), scores.q2([1, 2, 3], y)]).all()


def test_lists_of_tensors_with_gradients_give_numpy():
    mean, std, y = points(3, 6)
    listed = list(mean.clone().requires_grad_())
    assert scores.q2(listed, y.numpy()) == pytest.approx(r2_score(y, mean))
    for score in scores.coverage, scores.crps:
        found = score(listed, std.numpy(), y.numpy())
        assert isinstance(found, np.ndarray | np.floating)
        close(found, score(mean, std, y))


ON_A_DEVICE = """
import numpy as np, torch
from tests.simulated_device import DEVICE, Simulation
from torchkrig import scores

y = np.arange(4.0)
with Simulation():
    listed = list(torch.tensor(y).to(DEVICE))
    upper = torch.tensor(2.0).to(DEVICE)
    assert scores.q2(listed, y + 1) == 1 - 1 / y.var()
    assert scores.coverage(listed, 1.0, [0, 1, 2, 9]) == 0.75
    assert np.allclose(scores.crps(listed, 0.0, y + 1), 1)
    assert np.allclose(scores.tcrps(y, 0.0, y + 1, upper=upper), [1, 1, 0, 0])
"""


@pytest.mark.slow
def test_a_device_that_only_a_list_or_a_limit_is_on_gives_numpy():
    # The simulated device cannot be removed from a process, so it gets one of its own.
    subprocess.run([sys.executable, "-c", ON_A_DEVICE], cwd=Path(__file__).parents[1], check=True)
