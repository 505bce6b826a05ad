"""Labels beat position in every argument of a model, and what is masked is missing."""

import pickle

import numpy as np
import pandas as pd
import pytest

import torchkrig as tk
from tests.support import close, data, every_plain_model, points, same_predictions

INPUTS = ["span", "chord", "twist"]
REORDERED = ["twist", "span", "chord"]
OUTPUTS = ["lift", "drag"]
X, Y = data(m=2)
T = points(4, 3)
FRAME = pd.DataFrame(X.numpy(), columns=INPUTS)
VALUES = pd.DataFrame(Y.numpy(), columns=OUTPUTS)
SCALES = {"twist": 3.0, "span": 0.2, "chord": 1.0}


@every_plain_model
def test_outputs_are_matched_by_name(Model):
    noise = pd.DataFrame({"drag": [0.1] * 20, "lift": [1e-4] * 20})
    plain = Model(X[:16], Y[:16], noise[OUTPUTS].to_numpy()[:16])
    model = Model(FRAME[:16], VALUES[:16], noise[:16]).fit()
    same_predictions(model, plain, T)
    same_predictions(Model(FRAME[:16], VALUES[:16], noise.iloc[0]), plain, T)
    model = pickle.loads(pickle.dumps(model))
    swapped = VALUES[OUTPUTS[::-1]]
    same_predictions(
        model.refit(FRAME, swapped, noise), plain.refit(X, Y, noise[OUTPUTS].to_numpy()), T
    )
    same_predictions(
        model.condition_on_observations(FRAME[REORDERED][16:], swapped[16:], noise[16:]),
        plain.condition_on_observations(X[16:], Y[16:], noise[OUTPUTS].to_numpy()[16:]),
        T,
    )


@pytest.mark.parametrize("form", [lambda row: row, dict, lambda row: [dict(row)]])
def test_conditioning_on_one_labelled_row(form):
    model = tk.Kriging(FRAME[:16], VALUES[:16])
    x = FRAME[REORDERED].iloc[17]
    y = VALUES[OUTPUTS[::-1]].iloc[17]
    close(model.condition_on_observations(form(x), form(y)).train_Y[-1], Y[17])
    close(
        model.subset_output([1]).condition_on_observations(form(x), form(y)).train_Y[-1], Y[17, 1:]
    )
    close(model.condition_on_observations(form(x), form(y)).train_X[-1], X[17])


def test_outputs_that_are_only_partly_named_are_refused():
    model = tk.Kriging(FRAME, VALUES)
    other = VALUES.rename(columns={"lift": "moment"})
    with pytest.raises(ValueError, match="train_Yvar lacks.*'lift'"):
        tk.Kriging(FRAME, VALUES, other.abs())
    with pytest.raises(ValueError, match="Y lacks.*'lift'"):
        model.condition_on_observations(FRAME, other)
    with pytest.raises(ValueError, match="different orders"):
        tk.Kriging(FRAME, VALUES[::-1])
    unrelated = tk.Kriging(FRAME, VALUES, VALUES.abs().add_suffix(" variance"))
    close(unrelated.data.real.Yvar, Y.abs())


@pytest.mark.parametrize("Model", [tk.Kriging, tk.CombinedKriging])
@pytest.mark.parametrize("form", [dict, pd.Series, lambda row: pd.DataFrame([row])])
def test_lengthscales_are_matched_by_name(Model, form):
    close(Model(FRAME, Y[:, 0], lengthscales=form(SCALES)).lengthscales, [[0.2, 1.0, 3.0]])
    with pytest.raises(ValueError, match="lengthscales lacks.*'chord'"):
        Model(FRAME, Y[:, 0], lengthscales=form({"twist": 1, "span": 1, "cord": 1}))


PAIRS = {name: (value, 1.0001 * value) for name, value in SCALES.items()}


@pytest.mark.parametrize(
    "bounds",
    [
        PAIRS,
        (SCALES, pd.Series(SCALES)[::-1] * 1.0001),
        pd.DataFrame(PAIRS),
        pd.DataFrame(PAIRS, index=["low", "high"]).T[["high", "low"]],
        {"high": pd.Series(SCALES) * 1.0001, "low": SCALES},
    ],
)
def test_lengthscale_bounds_are_matched_by_name(bounds):
    close(tk.Kriging(FRAME, Y[:, 0], lengthscale_bounds=bounds).lengthscales, [[0.2, 1, 3]], 2e-4)


@pytest.mark.parametrize("trend", ["constant", "linear", "quadratic", "cosine"])
def test_a_prior_follows_its_inputs_to_other_positions(trend):
    options = {"trend": trend, "inference": "map", "num_components": 2, "seed": 0}
    earlier, values = data(40, seed=5)
    source = tk.BayesianKPLS(pd.DataFrame(earlier.numpy(), columns=INPUTS), values, **options)
    prior = tk.KPLSPrior.from_model(source)
    queries = pd.DataFrame(T.numpy(), columns=INPUTS)
    same = tk.BayesianKPLS(FRAME[INPUTS][:12], Y[:12, 0], prior=prior, **options)
    reordered = tk.BayesianKPLS(FRAME[REORDERED][:12], Y[:12, 0], prior=prior, **options)
    same_predictions(reordered, same, queries, 1e-5)
    same_predictions(reordered.refit(FRAME, Y[:, 0]), same.refit(FRAME, Y[:, 0]), queries, 1e-5)
    with pytest.raises(ValueError, match="prior is for the inputs"):
        tk.BayesianKPLS(FRAME.add_prefix("new "), Y[:, 0], prior=prior)


@pytest.mark.parametrize("argument", ["train_X", "train_Y", "train_Yvar"])
def test_a_masked_value_is_missing(argument):
    tables = {"train_X": X.numpy(), "train_Y": Y.numpy(), "train_Yvar": Y.abs().numpy()}
    tables[argument] = np.ma.masked_array(tables[argument])
    tables[argument][7, 1] = np.ma.masked
    with pytest.raises(ValueError, match=f"{argument} has NaN in row 7, column 1"):
        tk.AdaptiveKriging(**tables)
