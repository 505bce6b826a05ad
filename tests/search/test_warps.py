"""The warps, and how one is chosen."""

import numpy as np
import pytest
import torch

from tests.support import close
from torchkrig.search.settings import Settings
from torchkrig.search.warps import Warps, choose_offsets


@pytest.mark.parametrize("is_objective", [True, False])
@pytest.mark.parametrize("offset", Settings().warp_offsets)
def test_warps_invert_and_know_their_slope(offset, is_objective):
    Y = np.random.default_rng(0).lognormal(size=(2, 20, 1)) - 1
    warps = Warps.of(Y, np.array([is_objective]), np.full((2, 1), offset))
    close(warps.inverse(warps(Y)), Y)
    assert ((np.diff(warps(np.sort(Y, axis=1)), axis=1) < 0) == is_objective).all()
    np.testing.assert_allclose(warps.slope(Y), abs(warps(Y + 1e-8) - warps(Y)) / 1e-8, rtol=1e-5)


def test_a_missing_value_changes_nothing_but_its_own_place():
    Y = np.random.default_rng(0).lognormal(size=(1, 9, 3)) - 1
    with_gap = np.insert(Y, 4, np.nan, axis=1)
    arguments = np.array([True, True, False]), np.array([[0.2, -1.0, 1.0]])
    working = Warps.of(with_gap, *arguments)(with_gap)
    assert np.isnan(working[0, 4]).all()
    close(np.delete(working, 4, axis=1), Warps.of(Y, *arguments)(Y))


def test_the_evidence_warps_only_what_needs_it():
    U = torch.rand(50, 2).double().numpy()
    plain = np.sin(5 * U[:, 0]) + np.cos(4 * U[:, 1])
    walls, well = np.exp(4 * plain), -np.exp(-4 * plain)
    Y = np.array([np.c_[plain, walls, well, well], np.c_[well, plain, walls, well]])
    is_objective = np.array([True, True, True, False])
    offsets = choose_offsets(np.array([U, U]), Y, is_objective, torch.device("cpu"), Settings())
    first, second, third, constraint = offsets[0]
    assert first == np.inf and 0 < second <= 0.2 and third == -0.2 and constraint > 0
    assert offsets[1].tolist() == [third, first, second, constraint]
