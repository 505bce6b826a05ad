"""The mappings of a space, and its ways of sampling."""

import math
from collections import Counter

import numpy as np
import pytest
import scipy.stats
from scipy.optimize import LinearConstraint, NonlinearConstraint

from tests.support import close
from torchkrig import Choice, Integer, Levels, Real
from torchkrig.space import rounding
from torchkrig.space.reading import read_space
from torchkrig.space.space import Space

MIXED = {
    "span": (1, 3),
    "flap": (2, 2),
    "rate": Real(1e-5, 1, log=True),
    "plies": Integer(2, 40, step=2),
    "trees": Integer(1, 1000, log=True),
    "gauge": Levels([2.0, 0.5, 0.8]),
    "solvent": Choice(["water", "DMF", None, 7]),
}
SPACE = read_space(MIXED)


def is_valid(point):
    return (
        1 <= point["span"] <= 3
        and point["flap"] == 2
        and 1e-5 <= point["rate"] <= 1
        and point["plies"] in range(2, 41, 2)
        and point["trees"] in range(1, 1001)
        and type(point["plies"]) is type(point["trees"]) is int
        and point["gauge"] in (0.5, 0.8, 2.0)
        and point["solvent"] in ("water", "DMF", None, 7)
    )


def test_a_code_at_an_end_but_for_rounding_is_that_bound_on_a_log_scale():
    codes = np.array([[0], [3e-16], [1 - 3e-16], [1]])
    assert read_space([Real(0.3, 5, log=True)]).decode(codes).ravel().tolist() == [0.3, 0.3, 5, 5]


def test_the_three_forms_of_a_point_map_onto_one_another():
    point = {
        "span": 1.5,
        "flap": 2.0,
        "rate": 1e-4,
        "plies": 40,
        "trees": 10,
        "gauge": 0.8,
        "solvent": None,
    }
    X = SPACE.notation.read(point, "X")
    assert X.tolist() == [[1.5, 2, 1e-4, 40, 10, 0.8, 2]]
    close(SPACE.encode(X), [[0.25, 0.2, 1, 1 / 3, 0.2, 2]])
    assert SPACE.notation.point(SPACE.decode(SPACE.encode(X))[0]) == pytest.approx(point)
    assert SPACE.decode(np.array(SPACE.everywhere))[:, 2].tolist() == [1e-5, 1]
    close(Space.restore(SPACE.stored(whole=True)).encode(X), SPACE.encode(X), 0)


@pytest.mark.parametrize("seed", range(3))
def test_every_way_of_sampling_gives_valid_points_of_its_region(seed):
    rng = np.random.default_rng(seed)
    design = SPACE.design(12, seed)
    region = SPACE.around(design[0], np.array(0.1))
    steps, origin, moved = SPACE.steps(design[:1], region, rng)
    local = SPACE.sample(99, region, rng), SPACE.neighbours(design[:1], 99, region, rng), steps
    for X in design, SPACE.farthest(design, rng)[None], *local:
        assert len(X) and all(map(is_valid, SPACE.notation.points(X))) and SPACE.contains(X).all()
    assert all((abs(X[:, 0] - design[0, 0]) <= 0.2 + 1e-9).all() for X in local)
    assert ((steps != design[origin]) == (np.arange(7) == moved[:, None])).all()
    assert set(moved) == {3, 4, 5, 6}


@pytest.mark.parametrize("count", [3, 10, 24])
def test_a_design_is_balanced_and_does_not_depend_on_the_order_of_options(count):
    points = SPACE.notation.points(SPACE.design(count, 1))
    for name, size in ("solvent", 4), ("gauge", 3), ("plies", 20):
        times = Counter(point[name] for point in points)
        assert len(times) == min(count, size) and max(times.values()) == math.ceil(count / size)
    assert sorted(int((np.log10(p["rate"]) + 5) / 5 * count) for p in points) == list(range(count))
    other = read_space(MIXED | {"solvent": Choice([7, None, "water", "DMF"])})
    assert other.notation.points(other.design(count, 1)) == points


def test_a_design_of_a_small_space_has_no_repeats_and_no_more_than_all():
    space = read_space({"a": Choice([*"xyz"]), "b": Integer(0, 3)})
    for count in 6, 11, 12, 20:
        X = space.design(count, 0)
        assert len(np.unique(X, axis=0)) == len(X) == min(count, 12)


def test_a_design_is_balanced_under_constraints_too():
    space = read_space(
        {"a": Choice([*"wxyz"]), "b": (0, 1)}, [lambda x: x["b"] - 0.02 - 0.9 * (x["a"] == "w")]
    )
    assert sorted(Counter(space.design(12, 0)[:, 0]).values()) == [3] * 4


@pytest.mark.parametrize("form", ["function", "linear", "nonlinear"])
@pytest.mark.slow
def test_a_design_spreads_over_a_simplex_that_is_under_a_millionth_of_the_box(form):
    limit = {
        "function": lambda x: x.sum() - 1,
        "linear": LinearConstraint(np.ones(10), ub=1),
        "nonlinear": NonlinearConstraint(np.sum, -np.inf, 1),
    }[form]
    X = read_space([(0, 1)] * 10, [limit]).design(100, 0)
    assert len(X) == 100 and X.min() >= 0 and X.sum(1).max() <= 1 + 1e-15
    # Each coordinate of a uniform point is Beta(1, 10). A design may be a little wider.
    assert scipy.stats.kstest(X.ravel(), scipy.stats.beta(1, 10).cdf).statistic < 0.08
    assert X.std(0).min() > 0.6 * scipy.stats.beta(1, 10).std()


def test_a_design_spreads_over_a_small_ball_in_a_corner():
    centre = np.array([0.9, 0.1, 0.8, 0.3])
    X = read_space([(0, 1)] * 4, [lambda x: np.linalg.norm(x - centre) - 0.02]).design(40, 0)
    assert np.linalg.norm(X - centre, axis=1).max() <= 0.02
    assert np.linalg.svd(X - centre, compute_uv=False).min() / 40**0.5 > 0.7 * 0.02 / 6**0.5


def test_mixtures_are_sampled_uniformly_on_their_equalities():
    A = np.zeros((2, 9))
    A[0, :6] = 1
    A[1, 6:8] = [1, 2]
    space = read_space([(0, 1)] * 8 + [Integer(0, 4)], LinearConstraint(A, 1, 1))
    X = space.sample(1000, space.everywhere, np.random.default_rng(0))
    assert len(X) == 1000 and abs(X @ A.T - 1).max() < 1e-10 and set(X[:, 8]) == set(range(5))
    assert scipy.stats.kstest(X[:, :6].ravel(), scipy.stats.beta(1, 5).cdf).statistic < 0.04
    assert scipy.stats.kstest(X[:, 6], "uniform").statistic < 0.1


def test_a_count_of_switches_is_kept_by_every_move():
    space = read_space([Integer(0, 1)] * 30, LinearConstraint(np.ones(30), 4, 4))
    rng = np.random.default_rng(0)
    X = space.design(20, 0)
    assert X.sum(0).max() <= 4
    for rows in (
        X,
        space.steps(X[:2], space.everywhere, rng)[0],
        space.sample(50, space.everywhere, rng),
    ):
        assert len(rows) > 5 and (rows.sum(1) == 4).all()


@pytest.mark.parametrize(
    ("bounds", "asked", "told", "same"),
    [
        ((1, 8), 3.46, 3, True),
        ((1, 8), 3.96, 3, True),  # cut off
        ((1, 8), 4.06, 3, False),
        ((0.5, 7.6), 7.6, 8, True),
        ((0, 1000), 347.2, 350, True),
        ((0, 1000), 347.2, 300, True),
        ((0, 1000), 347.2, 371, False),
        ((0, 10), 2.37, 2.5, True),
        ((0, 1), 0.3123, 0.3321, False),
        ((0, 1), 0.3123, 0.3171, True),  # within a hundredth of the range
        (Real(1e-6, 1, log=True), 3.4e-5, 3e-5, True),
        (Real(1e-6, 1, log=True), 3.4e-5, 3e-4, False),
        (Integer(0, 100), 13, 10, False),
        (Levels([1 / 3, 2 / 3]), 1 / 3, 0.33, True),
    ],
)
def test_what_could_be_a_rounded_point(bounds, asked, told, same):
    pairs = rounding.pair_up(
        read_space([bounds]), np.array([[told]], float), np.array([[asked]], float)
    )
    assert pairs == ({0: 0} if same else {})


def test_rounded_points_are_paired_so_that_none_is_left_over():
    asked = np.array([[2.9], [3.6]])
    told = np.array([[3.0], [2.0]])
    assert rounding.pair_up(read_space([(1, 8)]), told, asked) == {0: 1, 1: 0}
