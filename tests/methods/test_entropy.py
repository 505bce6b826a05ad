"""Equations 14 and 15 of Appriou 2024 against a density estimate."""

import numpy as np
import pytest
import scipy.stats
import torch

from tests import reference
from tests.support import points
from torchkrig.core.correlations import family
from torchkrig.methods.combination import entropy


@pytest.mark.parametrize("kernel", ["matern52", "matern32", "matern12", "gaussian", "exponential"])
@pytest.mark.slow
def test_the_entropy_agrees_with_the_density_estimate_of_equation_15(kernel):
    design = points(50, 20)
    kernel_family = family(kernel)
    distances = entropy.pair_distances(design, kernel_family.power, np.random.default_rng(0))
    deviation = design.var(0, correction=0).mean().sqrt()[None]
    grid = entropy.lengthscale_grid(deviation, 20, kernel_family, distances)[::8]
    expected = []
    for scale in grid:
        values = reference.correlation(design, design, scale, kernel)[np.triu_indices(50, 1)]
        expected.append(-scipy.stats.gaussian_kde(values).logpdf(values).mean())
    estimates = [entropy.estimated_entropy(grid, distances, kernel_family)]
    if kernel == "gaussian":
        estimates.append(entropy.gaussian_entropy(grid, deviation, 20))
    expected_density = torch.tensor(expected).softmax(dim=0)
    for estimate in estimates:
        total_variation = (estimate.softmax(dim=0) - expected_density).abs().sum() / 2
        assert total_variation < 0.02
