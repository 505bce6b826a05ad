"""The regions against their published rules."""

import numpy as np
import pytest

from tests.support import close
from torchkrig.search import regions
from torchkrig.space.reading import read_space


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


def test_the_default_region_leaps_after_failures_unless_the_model_sees_that_far():
    short, long = (regions.Landscape(np.full(8, scale)) for scale in (0.1, 2.0))
    region, sizes = regions.Alternating(8), []
    for progress in [0] * 13 + [1] + [0] * 10:
        sizes.append(region.leap(short, 0))
        assert region.leap(long, 0) is None
        region.update(progress)
    assert sizes == [None] * 10 + [0.5, None, 0.5] + [None] * 11
    assert [region.leap(short, ahead) for ahead in range(4)] == [0.5, None, 0.5, None]
    assert regions.Turbo(8).leap(short, 0) is None


@pytest.mark.parametrize("start", [0.0, 0.4, 1.0])
def test_leaps_stay_in_the_box_and_go_far_in_few_inputs(start):
    space, x = read_space([(0, 10)] * 40), np.full(40, 10 * start)
    X = space.leaps(x, 200, 0.5, np.random.default_rng(0))
    lengths = np.linalg.norm(X - x, axis=1)
    assert len(X) > 50
    assert space.contains(X).all()
    assert ((lengths > 3) & (lengths < 5 + 1e-9)).all()
    assert 2 < (abs(X - x) > 1e-9).sum(1).mean() < 5
