"""Expectation propagation against SciPy and against rejection sampling."""

import math

import numpy as np
import pytest
import scipy.stats
import torch

from tests import reference
from tests.support import close
from torchkrig.core.batch import Batch
from torchkrig.core.correlations import family
from torchkrig.core.kernels import Stationary
from torchkrig.core.rules import Mixture
from torchkrig.core.trends import constant
from torchkrig.methods.relaxed import censoring
from torchkrig.methods.relaxed.sets import Limits

INF = math.inf


@pytest.mark.parametrize(
    "ends", [(-1, 2), (0.3, INF), (-INF, -4), (-INF, 30), (25, INF), (-9, -8.5), (-0.01, 0.02)]
)
def test_truncated_moments(ends):
    mean, variance = censoring.truncated_moments(*torch.tensor(ends, dtype=torch.float64))
    expected = scipy.stats.truncnorm(*ends).stats()
    assert (mean.item(), variance.item()) == pytest.approx(expected, rel=1e-6, abs=1e-12)


@pytest.mark.parametrize(("n", "tolerance"), [(4, 0.01), (7, 0.06)])
def test_the_posterior_matches_rejection_sampling(n, tolerance):
    """Three values are exact. One interval more is matched exactly, and four approximately."""
    x = np.array([0.0, 0.5, 1, 0.15, 0.3, 0.7, 0.85, 0.22, 0.6, 1.1])[:, None]
    lower = np.array([0.2, -0.3, 0.1, 0.5, 0.5, -INF, -0.6])[:n]
    upper = np.array([0.2, -0.3, 0.1, INF, INF, -0.4, 0.3])[:n]
    # A huge constant in the covariance stands for the flat prior on the mean.
    C = 2 * reference.correlation(x, x, 0.3, "matern52") + 1e6
    gain = np.linalg.solve(C[:3, :3], C[:3, 3:]).T
    conditional_mean = gain @ lower[:3]
    conditional_covariance = C[3:, 3:] - gain @ C[:3, 3:]
    rng = np.random.default_rng(0)
    draws = rng.multivariate_normal(conditional_mean, conditional_covariance, 400_000)
    at_intervals = draws[:, : n - 3]
    accepted = ((lower[3:] <= at_intervals) & (at_intervals <= upper[3:])).all(axis=1)
    draws = draws[accepted]

    x = torch.tensor(x)
    one = torch.ones(1).double()
    limits = Limits(torch.tensor(lower)[None], torch.tensor(upper)[None])
    kernel = Stationary((family("matern52"),), one[None] / 0.3**2)
    y = torch.zeros_like(one).clamp(*limits)
    batch = Batch.condition(kernel, constant, x[None, :n], y, torch.full_like(y, 1e-10))
    rule = censoring.censored(Mixture(batch, one, 2 * one, 0 * one), limits)
    mean, variance = rule.marginals(x[None, 3:])
    close(mean, draws.mean(0), 0.015)
    close(variance.sqrt(), draws.std(0), tolerance)
    close(rule.values[0], np.r_[lower[:3], draws.mean(0)[: n - 3]], 0.015)
