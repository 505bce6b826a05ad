"""Known constraints in unusual forms, and feasible sets that are hard to find."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from scipy.sparse import csr_matrix

from torchkrig import Choice, Real
from torchkrig.acquisition.constrained import climb_within
from torchkrig.space.reading import read_space


def uphill_towards(target):
    return lambda code: (-np.sum((code - target) ** 2), -2 * (code - target))


@pytest.mark.parametrize("none", [None, [], ()])
def test_no_constraints_leave_a_box(none):
    assert read_space([(0, 1)] * 2, none).is_box


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_a_linear_constraint_may_hold_a_matrix():
    space = read_space([(0, 1)] * 2, LinearConstraint(csr_matrix([[1.0, 1]]).todense(), 0, 1))
    assert space.contains(np.array([[0.4, 0.5], [0.6, 0.5]])).tolist() == [True, False]


def test_a_constraint_sees_only_points_within_the_bounds():
    seen = []

    def constraint(x):
        seen.append(x)
        return x[1] - 0.9

    space = read_space([Real(1e-3, 10, log=True), (0, 1)], constraint)
    target = np.array([2, 0.5])
    end = climb_within(uphill_towards(target), space, space.everywhere, np.array([1.0, 0.5]))
    assert end[0] == pytest.approx(10)
    assert (np.array(seen) >= space.low).all() and (np.array(seen) <= space.high).all()


@pytest.mark.slow
def test_a_set_on_the_faces_is_found_on_each_of_them_and_climbed_along():
    space = read_space([(0, 1)] * 2, min)
    design = space.design(8, seed=0)
    assert (design.min(axis=1) == 0).all()
    assert (design.max(axis=0) > 0.5).all()
    target = np.array([0.5, 0.6])
    end = climb_within(uphill_towards(target), space, space.everywhere, np.array([0, 0.2]))
    assert end == pytest.approx([0, 0.6], abs=0.02)


@pytest.mark.slow
def test_a_mixture_of_at_most_two_of_four_has_every_pair():
    constraints = [LinearConstraint(np.ones(4), 1, 1), lambda x: np.count_nonzero(x) - 2]
    space = read_space([(0, 1)] * 4, constraints)
    X = space.sample(200, space.everywhere, np.random.default_rng(0))
    assert X.sum(axis=1) == pytest.approx(1)
    used = {tuple(np.flatnonzero(x)) for x in X}
    assert max(map(len, used)) == 2
    assert sum(len(inputs) == 2 for inputs in used) == 6


def test_an_option_with_a_tiny_feasible_part_is_in_the_design():
    def constraint(x):
        return abs(x["heat"] - 0.3) - 1e-4 if x["solvent"] == "ether" else -1

    space = read_space({"solvent": Choice(["water", "ether"]), "heat": (0, 1)}, constraint)
    assert space.design(4, seed=0)[:, 0].sum() == 2


@pytest.mark.slow
def test_an_option_that_is_feasible_nowhere_is_named():
    def constraint(x):
        return x["heat"] + 1 if x["solvent"] == "ether" else -1

    with pytest.warns(UserWarning, match="with 'ether' for 'solvent'"):
        read_space({"solvent": Choice(["water", "ether"]), "heat": (0, 1)}, constraint)


def test_points_without_a_model_try_every_option_before_any_twice():
    space = read_space({"base": Choice(range(6))} | {f"x{k}": (0, 1) for k in range(12)})
    rng = np.random.default_rng(0)
    X = np.empty((0, space.d))
    for _ in range(6):
        X = np.vstack([X, space.farthest(X, rng)])
    assert sorted(X[:, 0]) == list(range(6))
