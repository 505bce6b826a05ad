"""Every model reads every kind of table, and names what is wrong with one."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch

from tests.support import close, data, every_model, points, same_predictions
from torchkrig.data.ranges import read_bounds
from torchkrig.data.tables import as_float64


@every_model
def test_every_kind_of_table(Model):
    X, Y = data()
    X = (100 * X).round()
    Y = (100 * Y).round()
    T = (100 * points(4, 3)).round()
    expected = Model(X, Y).predict(T)[0]
    kinds = [
        torch.Tensor.float,
        torch.Tensor.long,
        torch.Tensor.tolist,
        lambda t: t.numpy().astype(int),
        lambda t: np.asfortranarray(t.numpy()[::-1])[::-1],
        lambda t: pd.DataFrame(t.numpy()),
    ]
    for kind in kinds:
        model = Model(kind(X), kind(Y))
        assert torch.equal(model.predict(T)[0], expected)
        mean, _ = model.predict(kind(T))
        assert isinstance(mean, torch.Tensor if isinstance(kind(T), torch.Tensor) else np.ndarray)
        close(mean, expected, 1e-6)


@every_model
def test_frames_are_matched_by_name(Model):
    X, Y = data()
    frame = pd.DataFrame(X.numpy(), columns=["span", "chord", "twist"])
    model = Model(
        frame, pd.Series(Y[:, 0].numpy()), bounds=dict.fromkeys(["twist", "span", "chord"], (0, 1))
    )
    shuffled = frame[["twist", "span", "chord"]]
    close(model.predict(shuffled.assign(note="ignored"))[0], model.predict(X)[0], 0)
    same_predictions(model.refit(shuffled, Y), model.refit(frame, Y), X, 0)
    with pytest.raises(ValueError, match="lacks.*'chord'"):
        model.predict(frame[["span", "twist"]])
    with pytest.raises(ValueError, match="'twist'.*text"):
        model.predict(frame.assign(twist="high"))
    with pytest.raises(ValueError, match="'span' of train_X.*text"):
        Model(frame.assign(span="wide"), Y)


def spoiled(tensor, value):
    tensor = tensor.clone()
    tensor[7, 0] = value
    return tensor


@every_model
def test_bad_input_names_the_argument_the_row_and_the_cure(Model):
    X, Y = data()
    refusals = [
        ((spoiled(X, torch.nan), Y), {}, "train_X has NaN in row 7.*Drop"),
        ((X, spoiled(Y, torch.inf)), {}, "train_Y has inf in row 7.*Drop"),
        ((X, Y, spoiled(Y.abs(), torch.nan)), {}, "train_Yvar has NaN in row 7"),
        ((X, Y, spoiled(Y.abs(), -1)), {}, "train_Yvar is negative in row 7"),
        ((X, Y, Y[:5].abs()), {}, r"train_Yvar has shape \(5, 1\)"),
        ((X, Y[:19]), {}, r"train_Y has \(19, 1\).*20 rows"),
        ((X[:0], Y[:0]), {}, "no rows"),
        (([[1, 2], [3]], [1, 2]), {}, "train_X must be numbers in rows of equal length"),
        ((X, Y), {"bounds": [(0, 1), (2, 1), (0, 1)]}, "bounds of input 1.*low 2.0 > high 1.0"),
        ((X, Y), {"bounds": [(0, 1)] * 4}, "bounds has shape"),
        ((X, Y), {"noise": -1}, "noise must be"),
        ((X, Y), {"noise": "auto"}, "noise must be"),
        ((X, Y, Y.abs()), {"noise": 0.1}, "Leave one"),
    ]
    for arguments, options, message in refusals:
        with pytest.raises(ValueError, match=message):
            Model(*arguments, **options)
    model = Model(X, Y)
    with pytest.raises(ValueError, match="rows of 3 inputs"):
        model.predict(points(2, 4))
    with pytest.raises(ValueError, match="Y has NaN in row 7"):
        model.condition_on_observations(X, spoiled(Y, torch.nan))


@every_model
def test_too_many_rows_are_refused_before_allocating(Model):
    X = torch.zeros(1, 1).expand(10**9, 50)
    with pytest.raises(ValueError, match=r"limit of 5,000.*max_rows=1000000000"):
        Model(X, X[:, 0])
    assert Model(*data(5001), max_rows=5001).train_targets.shape == (5001,)


NAMES = ["a", "b", "c"]
Row = namedtuple("Row", "c a b")
ROWS = [{"c": 3, "a": 1, "b": 2}, {"b": 5, "c": 6, "a": 4}]
FRAME = pd.DataFrame(ROWS, index=[7, 3])


@pytest.mark.parametrize(
    "point",
    [
        ROWS[0],
        ROWS[0] | {"note": "ignored"},
        {name: torch.tensor(value) for name, value in ROWS[0].items()},
        FRAME.iloc[0],
        FRAME.assign(note="ignored").iloc[0],
        FRAME.astype("Int64").iloc[0],
        Row(3, 1, 2),
        next(FRAME.itertuples()),
        FRAME.to_records(index=False)[0],
        pd.Series([1, 2, 3]),
        (1, 2, 3),
    ],
)
def test_a_point_is_read_by_its_labels(point):
    assert as_float64(point, "X", NAMES).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    "table",
    [
        FRAME,
        FRAME.convert_dtypes(),
        FRAME.astype({"a": "Float32", "b": object}),
        FRAME.to_records(),
        list(FRAME.to_records()),
        FRAME.to_dict("list"),
        FRAME.to_dict("series"),
        ROWS,
        [pd.Series(row) for row in ROWS],
        [Row(**row) for row in ROWS],
        list(FRAME.itertuples()),
        [ROWS[0], pd.Series(ROWS[1])],
        [torch.tensor([1, 2, 3]), ROWS[1]],
        pd.Series(ROWS),
        np.array(ROWS),
    ],
)
def test_rows_are_read_by_their_labels(table):
    assert as_float64(table, "X", NAMES).tolist() == [[1, 2, 3], [4, 5, 6]]


def test_without_names_the_first_row_sets_the_order():
    for rows in ROWS, [pd.Series(row) for row in ROWS]:
        assert as_float64(rows, "X").tolist() == [[3, 1, 2], [6, 4, 5]]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"a": 1, "b": 2, "d": 3}, "lacks.*'c'"),
        (pd.Series({"a": 1, "b": 2, "d": 3}), "lacks.*'c'"),
        (pd.Series({"x": 1, "y": 2, "z": 3}), "lacks"),
        ([ROWS[0], {"a": 1, "b": 2}], "lacks.*'c'"),
        (FRAME[["a", "b", "c", "a"]], "several columns called 'a'"),
        ({"a": [1, 2], "b": [1, 2, 3], "c": 0}, "differ in length"),
        (FRAME.to_dict("series") | {"a": FRAME.a[::-1]}, "different orders"),
        (FRAME.assign(b=pd.Timestamp(2020, 1, 1)), "'b' of X holds text or dates"),
    ],
)
def test_labels_that_do_not_match_are_refused(table, message):
    with pytest.raises(ValueError, match=message):
        as_float64(table, "X", NAMES)


MASKED = np.ma.masked_equal([[1, -9999]], -9999)


@pytest.mark.parametrize(
    "table",
    [
        MASKED,
        list(MASKED),
        [list(MASKED[0])],
        {"a": MASKED[:, 0], "b": MASKED[:, 1]},
        [{"a": 1, "b": np.ma.masked}],
        np.ma.masked_array([(1, 2)], [(False, True)], [("a", int), ("b", int)]),
        np.ma.masked_array([[1, "n/a"]], [[False, True]], object),
        [[1, None]],
        [[1, pd.NA]],
        [{"a": 1, "b": None}],
        [pd.Series([1, pd.NA], dtype="Int64")],
        *(pd.DataFrame([[1, None]]).astype(t) for t in ("Int64", "Float64", "boolean", object)),
    ],
)
def test_what_is_missing_becomes_nan(table):
    np.testing.assert_equal(as_float64(table, "X").numpy(), [[1, np.nan]])


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize(
    "form",
    [
        lambda box: box,
        lambda box: box[::-1],
        lambda box: box.T,
        lambda box: box.T[["high", "low"]],
        lambda box: box.reset_index(drop=True),
        lambda box: box.T.set_axis([0, 1], axis=1),
        lambda box: box.T.set_axis(["from", "to"], axis=1),
        lambda box: box.T.reset_index(),
        lambda box: box.T.reset_index()[["high", "low", "index"]],
        lambda box: box.agg(["max", "min"]),
        lambda box: box.convert_dtypes(),
        lambda box: box.to_dict(),
        lambda box: box.to_dict("list"),
        lambda box: pd.Series(box.to_dict("list")),
        lambda box: (box.min(), box.max()[::-1]),
        lambda box: (dict(box.min()), dict(box.max()[::-1])),
        lambda box: scipy.optimize.Bounds(*box.sort_index(axis=1).to_numpy()),
        lambda box: pd.DataFrame(box.sort_index(axis=1).to_numpy().T),
    ],
)
def test_bounds_are_read_by_their_labels_in_either_layout(form, d):
    box = pd.DataFrame([[0, 10, 20], [1, 11, 21]], ["low", "high"], NAMES).iloc[:, :d]
    reordered = box[box.columns[::-1]]
    assert read_bounds(form(reordered), d, NAMES[:d]).tolist() == box.to_numpy().tolist()
