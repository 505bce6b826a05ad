"""The scikit-learn regressor."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from tests.support import close, data, every_model
from torchkrig import AdditiveKriging, CombinedKriging, Kriging
from torchkrig.sklearn import KrigingRegressor

X, Y = (part.numpy() for part in data(50, 2, m=2))


@pytest.mark.slow
def test_check_estimator():
    outcomes = check_estimator(KrigingRegressor(), on_skip=None)
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 40


@every_model
def test_it_wraps_any_model(Model):
    mean, std = (
        KrigingRegressor(Model, {"seed": 1}).fit(X[:20], Y[:20, 0]).predict(X[20:], return_std=True)
    )
    close(np.c_[mean, std], np.hstack(Model(X[:20], Y[:20, 0], seed=1).predict(X[20:])))


def test_a_grid_search_over_a_pipeline():
    grid = {
        "krigingregressor__model": [AdditiveKriging, Kriging],
        "krigingregressor__noise": ["infer", 5.0],
    }
    search = GridSearchCV(
        make_pipeline(StandardScaler(), KrigingRegressor(random_state=0)), grid, cv=3
    ).fit(X, Y)
    assert list(search.best_params_.values()) == [Kriging, "infer"]
    assert search.predict(X).shape == (50, 2)


def test_options_are_matched_to_a_frames_columns_by_name():
    frame = pd.DataFrame(X * [1, 1000], columns=["a", "b"])
    options = {"bounds": {"b": (0, 1000), "a": (0, 1)}, "seed": 0}
    wrapped = KrigingRegressor(CombinedKriging, options).fit(frame[:20], Y[:20])
    plain = CombinedKriging(X[:20], Y[:20], bounds=[(0, 1)] * 2, seed=0)
    close(wrapped.predict(frame), plain.predict(X)[0], 1e-6)


@pytest.mark.parametrize("options", [{"cat_dims": ["alloy"]}, None])
def test_categories_reach_the_model(options):
    alloys = pd.Series(["steel", "brass", "tin"] * 17, dtype=None if options else "category")[:50]
    frame = pd.DataFrame({"alloy": alloys, "x": X[:, 0]})
    y = np.sin(3 * frame.x) + (alloys == "brass")
    regressor = KrigingRegressor(options=options, random_state=0).fit(frame[:30], y[:30])
    assert regressor.score(frame[30:], y[30:]) > 0.999
    assert regressor.feature_names_in_.tolist() == ["alloy", "x"]


def test_masked_values_and_shuffled_rows_are_refused():
    with pytest.raises(ValueError, match="NaN"):
        KrigingRegressor().fit(X, np.ma.masked_greater(Y[:, 0], 2))
    with pytest.raises(ValueError, match="NaN"):
        KrigingRegressor(Kriging).fit(X, Y).predict(np.ma.masked_greater(X, 0.9))
    with pytest.raises(ValueError, match="different orders"):
        KrigingRegressor().fit(pd.DataFrame(X), pd.Series(Y[:, 0])[::-1])
