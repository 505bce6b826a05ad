"""The warps, and how one is chosen."""

import numpy as np
import pytest
import torch

from tests.support import close
from torchkrig.search import warps


@pytest.mark.parametrize("objective", [True, False])
@pytest.mark.parametrize("offset", warps.OFFSETS)
def test_warps_invert_and_know_their_slope(offset, objective):
    y = np.random.default_rng(0).lognormal(size=20) - 1
    warp = warps.Warp.of(y, objective, offset)
    close(warp.inverse(warp(y)), y)
    assert ((np.diff(warp(np.sort(y))) < 0) == objective).all()
    assert warp.log_jacobian(y) == pytest.approx(
        np.log(abs(warp(y + 1e-8) - warp(y)) / 1e-8).sum(), abs=1e-4
    )


def test_the_evidence_warps_only_what_needs_it():
    U = torch.rand(50, 2).double()
    plain = ((5 * U[:, 0]).sin() + (4 * U[:, 1]).cos()).numpy()
    walls, well = np.exp(4 * plain), -np.exp(-4 * plain)
    first, second, third, constraint = warps.choose_offsets(U, np.c_[plain, walls, well, well], 3)
    assert first == np.inf and 0 < second <= 0.2 and third == -0.2 and constraint > 0
