"""The mappings of a space, and its ways of sampling."""

import numpy as np

from tests.support import close
from torchkrig.space.space import Space

SPACE = Space.read({"span": (1, 3), "flap": (2, 2), "twist": (-5e-9, 5e-9)})


def test_codes_and_rows_map_onto_one_another():
    U = np.random.default_rng(0).random((50, 2))
    X = SPACE.decode(U)
    close(X[:, 0], 1 + 2 * U[:, 0])
    assert (X[:, 1] == 2).all() and SPACE.contains(X).all()
    assert not SPACE.contains(X + [0, 0, 2e-8]).any()
    close(SPACE.encode(X), U, 1e-12)
    close(Space.restore(SPACE.stored()).encode(X), U, 1e-12)


def test_samples_and_neighbours_stay_in_their_region():
    rng, centre = np.random.default_rng(0), np.array([0.95, 0.4])
    region = SPACE.around(centre, np.array([0.1, 0.2]))
    close(np.array(region), [[0.85, 0.2], [1, 0.6]])
    for U in SPACE.sample(500, region, rng), SPACE.neighbours(centre[None], 500, region, rng):
        assert ((region.low <= U) & (region.high >= U)).all()
        assert len(np.unique(U, axis=0)) > 450
