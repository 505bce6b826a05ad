"""Spaces whose inputs depend on others, and their parts in which some inputs are fixed."""

import itertools
import pickle
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint

from torchkrig import Choice, Integer, Levels, Real
from torchkrig.space.reading import read_space
from torchkrig.space.space import Space

# A child comes before its parent here, which is allowed.
PANEL = {
    "flange": Real(0.01, 1, log=True, when={"shape": "T"}),
    "kind": Choice(["plain", "rib", "foam"]),
    "height": Real(0, 1, when={"kind": "rib"}),
    "count": Integer(1, 8, when={"kind": ["rib", "foam"]}),
    "shape": Choice(["T", None, "L"], when={"kind": "rib"}),
    "gap": Levels([1, 2, 4], when={"kind": "foam", "count": range(2, 9)}),
    "skin": (0, 1),
}
SPACE = read_space(PANEL)


def expected_names(point):
    """The inputs that a point of PANEL must have, worked out by hand."""
    names = {"kind", "skin"}
    if point["kind"] == "rib":
        names |= {"height", "count", "shape"}
        if point["shape"] == "T":
            names.add("flange")
    if point["kind"] == "foam":
        names.add("count")
        if point["count"] >= 2:
            names.add("gap")
    return names


def rows_of_every_source(space):
    rng = np.random.default_rng(0)
    design = space.design(8, seed=0)
    region = space.around(design[0], np.array(0.1))
    parts = [
        design,
        space.sample(30, space.everywhere, rng),
        space.sample(30, region, rng),
        space.neighbours(design, 30, space.everywhere, rng),
        space.steps(design, space.everywhere, rng)[0],
        space.farthest(design, rng),
    ]
    return np.vstack(parts)


def test_every_row_has_just_its_active_inputs_and_is_read_back_as_itself():
    X = rows_of_every_source(SPACE)
    notation = SPACE.notation
    points = notation.points(X)
    assert all(set(point) == expected_names(point) for point in points)
    assert SPACE.contains(X).all()

    table = notation.input_table(X)
    assert np.array_equal(np.isnan(table), [[name not in p for name in PANEL] for p in points])
    for form in points, table, pd.DataFrame(points), pd.Series(points):
        assert np.array_equal(notation.read(form, "X"), X)


def test_points_that_differ_only_where_inactive_are_one_and_the_user_is_told():
    plain = {"kind": "plain", "skin": 0.5}
    row = SPACE.notation.read(plain, "X")
    empty_cells = {"height": None, "count": np.nan, "shape": ""}
    for form in plain | empty_cells, pd.DataFrame([plain]), pd.Series(plain):
        assert np.array_equal(SPACE.notation.read(form, "X"), row)
    with pytest.warns(UserWarning, match="value for 'height', which is inactive"):
        assert np.array_equal(SPACE.notation.read(plain | {"height": 0.9}, "X"), row)


@pytest.mark.parametrize("lacking", ["height", "shape"])
def test_an_active_input_needs_a_value(lacking):
    point = {"kind": "rib", "skin": 0.5, "height": 0.1, "count": 2, "shape": "L"}
    del point[lacking]
    with pytest.raises(ValueError, match=f"no value for '{lacking}', which is active"):
        SPACE.notation.read(point, "X")


@pytest.mark.parametrize("seed", range(3))
def test_a_design_is_balanced_and_spread_within_each_branch(seed):
    points = SPACE.notation.points(SPACE.design(18, seed))
    ribs = [point for point in points if point["kind"] == "rib"]
    assert Counter(point["shape"] for point in ribs) == {"T": 2, None: 2, "L": 2}
    assert sorted(int(6 * point["height"]) for point in ribs) == list(range(6))


def test_a_finite_space_lists_each_distinct_point_once():
    bounds = {"kind": Choice(range(4))}
    bounds |= {f"size {k}": Integer(1, 40, when={"kind": k}) for k in range(3)}
    space = read_space(bounds)  # The product of its inputs would be too large to list.
    expected = [{"kind": k, f"size {k}": n} for k, n in itertools.product(range(3), range(1, 41))]
    assert space.notation.points(space.listing) == [*expected, {"kind": 3}]


def test_an_inactive_input_counts_as_zero_in_a_linear_constraint():
    bounds = {
        "filled": Choice([False, True]),
        "resin": (0, 1),
        "fibre": (0, 1),
        "filler": Real(0, 1, when={"filled": True}),
    }
    space = read_space(bounds, LinearConstraint([0, 1, 1, 1], 1, 1))
    table = space.notation.input_table(rows_of_every_source(space))
    assert set(table[:, 0]) == {0, 1}
    assert np.nansum(table[:, 1:], axis=1) == pytest.approx(1)


def test_a_list_of_inputs_has_conditions_by_position_and_nan_in_its_points():
    space = read_space([Integer(0, 1), Real(0, 1, when={0: 1})])
    points = space.notation.points(space.design(6, seed=0))
    assert np.array_equal(np.isnan(points[:, 1]), points[:, 0] == 0)


def test_an_option_that_is_a_list_is_one_value():
    space = read_space({"grid": Choice([1, (1, 2)]), "x": Real(0, 1, when={"grid": (1, 2)})})
    assert space.described_conditions() == {"x": {"grid": [[1, 2]]}}


def test_conditions_are_stored_and_tell_inputs_apart():
    assert pickle.loads(pickle.dumps(PANEL)) == PANEL
    assert PANEL["height"] != Real(0, 1) == Real(0, 1, when={})
    restored = Space.restore(SPACE.stored(whole=True))
    assert restored.notation.points(restored.design(6, 0)) == SPACE.notation.points(
        SPACE.design(6, 0)
    )


@pytest.mark.parametrize(
    ("when", "message"),
    [
        ("rib", "Give a dict from other inputs"),
        ({"knd": "rib"}, "'knd', which is no input"),
        ({"kind": "ribs"}, "The nearest is 'rib'"),
        ({"kind": []}, "lists no value"),
        ({"skin": 0.5}, "which is real"),
        ({"count": 9}, "no value of Integer"),
        ({"count": "2"}, "Give a finite number"),
        ({"new": 1}, "circle: 'new' -> 'new'"),
        ({"kind": "foam", "shape": "T"}, "'new' can never be active"),
    ],
)
def test_a_bad_condition_is_refused(when, message):
    with pytest.raises(ValueError, match=message):
        read_space(PANEL | {"new": Integer(0, 1, when=when)})


@pytest.mark.parametrize(
    "fixed", [{"kind": "foam"}, {"skin": 0.3}, {"flange": 0.07}, {"count": 1}, {"gap": 4}]
)
def test_a_narrowed_space_keeps_its_values_active_and_the_codes_of_the_whole(fixed):
    part = SPACE.narrowed(fixed)
    X = rows_of_every_source(part)
    points = part.notation.points(X)
    assert all(point.items() >= fixed.items() for point in points)
    assert all(set(point) == expected_names(point) for point in points)
    assert np.array_equal(part.encode(X), SPACE.encode(X))


def test_a_narrowed_space_may_be_finite_and_leaves_the_whole_as_it_was():
    part = SPACE.narrowed({"kind": "foam", "skin": 0.25})
    assert len(part.listing) == 1 + 7 * 3
    assert SPACE.listing is None and SPACE.high[-1] == 1
    assert SPACE.narrowed({}) is None


def test_fixed_values_choose_among_candidates():
    table = pd.DataFrame({"base": ["KOH", "CsF"] * 3, "heat": [0.1, 0.1, 0.2, 0.2, 0.7, 0.4]})
    space = read_space(None, candidates=table)
    assert space.narrowed({"heat": 0.2}).listing.tolist() == [[0, 0.2], [1, 0.2]]
    with pytest.raises(ValueError, match="within the table of candidates"):
        space.narrowed({"base": "CsF", "heat": 0.7})


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        (["kind"], "Give a dict"),
        ({"knd": "rib"}, "which is no input"),
        ({"kind": "ribs"}, "The nearest is 'rib'"),
        ({"skin": 2}, "The nearest is 1"),
        ({"skin": np.nan}, "Give a finite number"),
        ({"count": 2.5}, "no value of Integer"),
        ({"kind": "plain", "height": 0.5}, "no value of 'kind' lets all of those be active"),
    ],
)
def test_bad_fixed_values_are_refused(fixed, message):
    with pytest.raises(ValueError, match=message):
        SPACE.narrowed(fixed)
