"""The scikit-learn regressor."""

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from tests.support import close, data, every_model
from torchkrig import AdditiveKriging, Kriging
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
