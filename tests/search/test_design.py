"""Where a search starts."""

import numpy as np
import pytest

from torchkrig import Integer, Optimizer

BOX = [(-2.0, 6.0)] * 8


def test_a_box_of_many_inputs_starts_at_its_centre_and_fills_its_middle_half():
    X = Optimizer(BOX, seed=0).ask(10)
    assert (X[0] == 2).all()
    strata = np.sort(np.floor(X[1:] / 4 * 9), axis=0)
    np.testing.assert_array_equal(strata, np.tile(np.arange(9)[:, None], 8))


def test_one_integer_changes_nothing_of_that():
    X = Optimizer([*BOX, Integer(-2, 6)], seed=0).ask(10)
    assert (X[0] == 2).all() and (abs(X - 2) <= 2).all()


@pytest.mark.parametrize(
    "bounds, options",
    [
        (BOX, {"initial": 10}),
        (BOX, {"num_objectives": 2}),
        (BOX[:4], {}),
        ([*BOX[:4], *[Integer(-2, 6)] * 4], {}),
        (BOX, {"known_constraints": [lambda x: x[0] - 5.5]}),
    ],
)
def test_other_designs_spread_over_the_whole_space(bounds, options):
    X = np.array(Optimizer(bounds, seed=0, **options).ask(10), float)
    assert ((X < 0) | (X > 4)).mean() > 0.3
