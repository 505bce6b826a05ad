"""Scores against quadrature and scikit-learn."""

import math

import numpy as np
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
