"""Every model reads every kind of table, and names what is wrong with one."""

import numpy as np
import pandas as pd
import pytest
import torch

from tests.support import close, data, every_model, points, same_predictions


@every_model
def test_every_kind_of_table(Model):
    X, Y = ((100 * part).round() for part in data())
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
