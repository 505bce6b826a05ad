"""Petit's quadratic programme against SciPy, and the candidate sets."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch

from tests import reference
from tests.support import close, data
from torchkrig.methods.relaxed import relaxation, sets

INF = math.inf


def projection(K):
    """The inverse of ``K`` with a constant trend projected out."""
    inverse = np.linalg.inv(K)
    return inverse - np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("intervals", [[(0.8, INF)], [(-INF, 0.5), (1.0, 1.6), (2.2, INF)]])
def test_the_programme_matches_scipy_and_is_optimal(intervals, seed):
    design, values = data(35, 2, seed=seed)
    K = reference.correlation(design, design, 0.2 + 0.2 * seed, "matern52") + 1e-8 * np.eye(35)
    lower, upper = sets.value_limits(values.T, torch.tensor([intervals], dtype=torch.float64))
    side = torch.randint(2, (1, 35)) * (upper.isfinite().double() - lower.isfinite().double())
    F = torch.ones(1, 35, 1).double()
    z = relaxation.relax(torch.tensor(K)[None], F, lower, upper, side)[0].numpy()
    lower = lower[0].numpy()
    upper = upper[0].numpy()
    assert (lower <= z).all() and (z <= upper).all()

    # No value that has room to move could lower the objective by moving.
    slope = projection(K) @ z
    free = lower < upper
    slack = 1e-6 * abs(slope).max()
    assert (slope[free & (z > lower)] < slack).all()
    assert (slope[free & (z < upper)] > -slack).all()

    # It is also a bounded least-squares problem, in the free values and the mean.
    whiten = np.linalg.inv(np.linalg.cholesky(K))
    A = np.c_[whiten[:, free], -whiten.sum(axis=1)]
    b = -whiten[:, ~free] @ lower[~free]
    limits = (np.r_[lower[free], -INF], np.r_[upper[free], INF])
    best = scipy.optimize.lsq_linear(A, b, limits, method="bvls", tol=1e-14)
    close(z[free], best.x[:-1], 1e-5)


def test_candidates_are_nested_and_log_spaced():
    y = torch.tensor([[1.0, 2, 3, 50, 1025]]).double()
    one_sided = sets.nested_sets(y, torch.tensor([[[-INF, 2.0]]]).double())[:, 0]
    close(one_sided[:, 1, 0], 1 + 2.0 ** np.arange(10))
    two_sided = sets.nested_sets(y, torch.tensor([[[0.0, 2.0]]]).double())[:, 0]
    close(two_sided[:, 0, 1], 1 - 2.0 ** np.arange(10))
    close(two_sided[:, 1, 0], 1 + 2.0 ** np.arange(10))
