"""The regions against their published rules."""

import numpy as np
import pytest

from tests.support import close
from torchkrig.search import regions
from torchkrig.space.space import Space


def test_trego_follows_the_published_rule():
    region, centre = regions.Trego(Space.read([(0, 1)] * 3)), np.full(3, 0.5)

    def volumes(progress):
        for gain in progress:
            yield np.diff(region.region(centre, None, 0), axis=0).prod()
            region.update(gain)

    expected = [1, *[0.2] * 4, 1, *[0.2 * 0.9**3] * 4, 1, 1, 0.2 / 0.9**3]
    close(list(volumes([0] * 5 + [0, 0, 1, 0, 0] + [1, 0, 0])), expected)


def test_turbo_grows_shrinks_and_reopens():
    region = regions.Turbo(Space.read([(0, 1)] * 5))
    for gain, count, side in (1, 3, 1.6), (0, 5, 0.8), (0, 30, 0.0125), (0, 5, 0.8):
        for _ in range(count):
            region.update(gain)
        assert region.side == pytest.approx(side)
