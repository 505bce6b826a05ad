"""The yardsticks that the papers' experiments are measured with."""

import numpy as np

from benchmarks.peers.dice import LIMITS, Dice
from benchmarks.studies.papers.quantiles import spatial_quantiles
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
