"""Samples, and the diagnostics of chains, whose answer is known."""

import numpy as np
import pytest
import scipy.signal
import scipy.stats
import torch

from tests.support import close
from torchkrig.methods.kpls import sampling
from torchkrig.methods.kpls.diagnostics import diagnose


def test_diagnostics_of_an_autoregression():
    noise = np.random.default_rng(0).normal(size=(8, 4000, 1))
    draws = torch.tensor(scipy.signal.lfilter([1], [1, -0.8], noise, axis=1))
    r_hat, size = diagnose(draws)
    assert r_hat < 1.01
    assert size.item() == pytest.approx(32_000 * 0.2 / 1.8, rel=0.15)
    draws[0] += 5
    assert diagnose(draws).r_hat > 1.3
    stuck = torch.ones_like(draws)
    stuck[0, 5] = 2
    assert diagnose(stuck).effective_size.item() == pytest.approx(8, rel=0.01)


def test_a_bent_and_a_two_humped_law_are_sampled_and_their_size_is_honest():
    def energy(x):
        (a, b), (c, d) = x.transpose(1, 2)
        humps = torch.logaddexp(-2 * (c - 2) ** 2, np.log(3) - 2 * (c + 2) ** 2)
        bent = a**2 / 2 + 2 * (b - a**2 / 2) ** 2
        return torch.stack([bent, d**2 / 2 - humps])

    centres = torch.linspace(-1, 1, 4).double().view(1, 4, 1).expand(2, 4, 2)
    scales = 2 * torch.eye(2).double().expand(2, 4, 2, 2)
    first = sampling.StudentMixture(torch.full((2, 4), 0.25).double(), centres, scales)
    many = sampling.sample(energy, first, 20_000, 20_000, np.random.default_rng(0))
    deviations = torch.tensor([[1, 0.75**0.5], [3.25**0.5, 1]]).double()
    close(many.mean(1), [[0, 0.5], [-1, 0]], 0.04)
    close(many.std(1), deviations, 0.02)

    # Over many seeds, the means vary about as much as the effective sizes promise.
    rngs = [np.random.default_rng(seed) for seed in range(20)]
    draws = torch.stack([sampling.sample(energy, first, 1000, 800, rng) for rng in rngs], dim=1)
    sizes = diagnose(draws.unflatten(2, (4, -1))).effective_size.mean(dim=1)
    assert sizes.min() > 280
    observed_over_promised = draws.mean(dim=2).var(dim=1) * sizes / deviations**2
    assert 0.4 < observed_over_promised.mean() < 1.4
