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


def test_the_default_region_shrinks_only_as_far_as_the_roughness_allows():
    region = regions.Alternating(5)
    for _ in range(16):  # twelve local failures, so four halvings
        region.update(0)
    sides = [2 * region.radii(regions.Landscape(None, rough), 0) for rough in (0, 0.01, 0.1, 5)]
    assert sides == pytest.approx([0.05, 0.05, 0.25, 0.8])
