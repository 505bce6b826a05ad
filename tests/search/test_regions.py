"""The regions against their published rules."""

import pytest

from tests.support import close
from torchkrig.search import regions


def test_trego_follows_the_published_rule():
    region = regions.Trego(3)

    def volumes(progress):
        for gain in progress:
            yield (
                1 if (radius := region.radii(regions.Landscape(), 0)) is None else (2 * radius) ** 3
            )
            region.update(gain)

    expected = [1, *[0.2] * 4, 1, *[0.2 * 0.9**3] * 4, 1, 1, 0.2 / 0.9**3]
    close(list(volumes([0] * 5 + [0, 0, 1, 0, 0] + [1, 0, 0])), expected)


def test_turbo_grows_shrinks_and_reopens():
    region = regions.Turbo(5)
    for gain, count, side in (1, 3, 1.6), (0, 5, 0.8), (0, 30, 0.0125), (0, 5, 0.8):
        for _ in range(count):
            region.update(gain)
        assert region.side == pytest.approx(side)
