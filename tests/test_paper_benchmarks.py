"""The yardsticks that the papers' experiments are measured with."""

import numpy as np
import pytest
import scipy.stats
import torch

from benchmarks.common.intervals import bootstrap_interval, mean_interval
from benchmarks.peers.dice import LIMITS, Dice
from benchmarks.studies.papers.quantiles import spatial_quantiles
from benchmarks.studies.papers.trego import speed_up
from tests.support import close, data
from torchkrig import Kriging


def test_spatial_quantiles_of_a_ball():
    radii = np.array(spatial_quantiles(lambda x: np.linalg.norm(x - 0.5, axis=-1), 4, 8))
    assert abs(np.log10(np.pi**2 / 2 * radii**4) + np.arange(1, 9)).max() < 0.2


def test_the_baseline_finds_the_likelihoods_maximum_when_that_is_easy():
    X, Y = data(60, 3)
    best = Kriging(3 * X, Y, lengthscale_bounds=LIMITS, seed=0).lengthscales
    warm = Dice(3 * X[:40], Y[:40], seed=0).fit().refit(3 * X, Y)
    close(warm.lengthscales, best, 0.02)


@pytest.mark.slow
def test_the_baseline_fits_a_batch_as_it_fits_each_data_set():
    X, Y = data(60, 3)
    X = torch.stack([3 * X[:30], 2 * X[30:]])
    Y = torch.stack([Y[:30], Y[30:]])
    together = Dice(X[:, :25], Y[:, :25], seed=0).fit().refit(X, Y).lengthscales
    for run in range(2):
        alone = Dice(X[run, :25], Y[run, :25], seed=0).fit().refit(X[run], Y[run])
        close(together[run], alone.lengthscales, 0.02)


def test_a_search_that_descends_twice_as_fast_has_a_speed_up_of_two():
    slow = -np.arange(11.0) + np.array([[0.0], [5.0]])
    fast = -2 * np.arange(11.0) + np.array([[0.0], [5.0]])
    assert speed_up(fast, slow, step=8) == pytest.approx(2)
    assert speed_up(slow, fast, step=8) == 0


def test_the_intervals_over_seeds_agree_with_scipy():
    values = np.random.default_rng(0).normal(size=100)
    expected = scipy.stats.ttest_1samp(values, 0).confidence_interval()
    assert mean_interval(values)[1:] == pytest.approx(expected)
    assert bootstrap_interval(np.mean, values)[1:] == pytest.approx(expected, abs=0.02)
