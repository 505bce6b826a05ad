"""The trust regions against their published rules."""

import numpy as np
import pytest

from tests.support import close
from torchkrig.search import regions
from torchkrig.search.settings import Settings
from torchkrig.space import box
from torchkrig.space.coding import Region


def side(region):
    """That of a single run's box, without lengthscales."""
    unknown = np.full((1, region.width), np.nan)
    return 2 * region.radii(unknown)[0, 0]


def test_trego_follows_the_published_rule():
    region = regions.Trego(1, 3, Settings())
    volumes = []
    for gain in [0] * 5 + [0, 0, 1, 0, 0] + [1, 0, 0]:
        volumes.append(side(region) ** 3 if region.is_local(ahead=0)[0] else 1)
        region.update(np.array([gain]))
    close(volumes, [1, *[0.2] * 4, 1, *[0.2 * 0.9**3] * 4, 1, 1, 0.2 / 0.9**3])


def test_turbo_grows_shrinks_and_reopens():
    region = regions.Turbo(1, 5, Settings())
    for gain, count, expected in (1, 3, 1.6), (0, 5, 0.8), (0, 30, 0.0125), (0, 5, 0.8):
        for _ in range(count):
            region.update(np.array([gain]))
        assert side(region) == pytest.approx(expected)


def test_the_default_region_halves_after_three_local_failures():
    region = regions.Alternating(1, 5, Settings())
    for _ in range(16):  # twelve local failures, so four halvings
        region.update(np.zeros(1))
    assert side(region) == pytest.approx(0.05)


@pytest.mark.parametrize("Kind", [regions.Trego, regions.Turbo, regions.Alternating])
def test_each_run_of_a_batch_has_the_region_that_it_would_have_alone(Kind):
    rng = np.random.default_rng(0)
    progress = rng.random((60, 6)) * (rng.random((60, 6)) < np.linspace(0, 0.9, 6))
    lengthscales = rng.lognormal(size=(6, 4))
    together = Kind(6, 4, Settings())
    alone = [Kind(1, 4, Settings()) for _ in range(6)]
    for gains in progress:
        together.update(gains)
        for run, region in enumerate(alone):
            region.update(gains[[run]])
            assert region.is_local(1) == together.is_local(1)[run]
            expected = region.radii(lengthscales[[run]])
            close(together.radii(lengthscales)[[run]], expected.copy())


@pytest.mark.parametrize("start", [0.0, 0.4, 1.0])
def test_leaps_stay_in_the_box_and_go_far_in_few_inputs(start):
    origin, cube = np.full(40, start), Region(np.zeros(40), np.ones(40))
    codes = box.leaps(origin, cube, 200, 1.5, 0.25, np.random.default_rng(0))
    codes = codes[~np.isnan(codes[:, 0])]
    lengths = abs(codes - origin).max(axis=1)
    assert len(codes) > 50
    assert ((codes >= 0) & (codes <= 1)).all()
    assert (lengths >= 0.25).all()
    assert 1.5 < (codes != origin).sum(1).mean() < 3
