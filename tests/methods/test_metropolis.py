"""The diagnostics of chains whose answer is known."""

import numpy as np
import pytest
import scipy.signal
import scipy.stats
import torch

from torchkrig.methods import metropolis


def test_diagnostics_of_an_autoregression():
    draws = torch.tensor(
        scipy.signal.lfilter(
            [1], [1, -0.8], np.random.default_rng(0).normal(size=(8, 4000, 1)), axis=1
        )
    )
    r_hat, size = metropolis.diagnose(draws)
    assert r_hat < 1.01
    assert size.item() == pytest.approx(32_000 * 0.2 / 1.8, rel=0.15)
    draws[0] += 5
    assert metropolis.diagnose(draws)[0] > 1.3
