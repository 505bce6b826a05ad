"""The default surrogate, which holds each run's hyperparameters until a refit is due."""

from functools import partial

import numpy as np
import pytest
import torch

from tests.support import close, points
from torchkrig import AdaptiveKriging, Optimizer
from torchkrig.data.observations import Observations
from torchkrig.search.surrogates import Due, Earlier, surrogate_for


def observe(X):
    return Observations(X, (4 * X[..., :1]).sin() + X[..., 1:].square().sum(-1, True), None)


def fitted(data, build=AdaptiveKriging):
    surrogate = surrogate_for(build, in_box=True, seed=0)
    return surrogate, surrogate.fit(data, {}, ["maximize"])[0].model


def refitted(surrogate, model, data, *is_due):
    due = Due(has_new_rows=True, refit=np.array(is_due), explore=False)
    return surrogate.refit(data, {}, [Earlier(model, np.arange(len(is_due)))], due)


def test_held_hyperparameters_take_in_new_rows_as_conditioning_does():
    X, T = points(42, 4, seed=0), points(20, 4)
    surrogate, first = fitted(observe(X[:40]))
    held = refitted(surrogate, first, observe(X), False)
    assert torch.equal(held.lengthscales, first.lengthscales)
    grown = first.condition_on_observations(*observe(X[40:])[:2])
    close(held.predict(T)[0], grown.predict(T)[0], 1e-6)


def test_only_the_runs_that_are_due_are_fitted_again():
    X, T = points(3, 41, 4, seed=0), points(5, 4)
    data = observe(X)
    surrogate, first = fitted(observe(X[:, :40]))
    model = refitted(surrogate, first, data, False, True, False)
    assert model.fitted.fit.rows.flatten().tolist() == [40, 41, 40]
    for run, is_due in enumerate([False, True, False]):
        _, alone = fitted(observe(X[run, :40]))
        alone = refitted(surrogate, alone, data.map(lambda tensor, run=run: tensor[run]), is_due)
        for ours, expected in zip(model.predict(T), alone.predict(T), strict=True):
            close(ours[run], expected, 1e-4)


@pytest.mark.parametrize(
    "named", [{}, {"bowl": False}, {"num_submodels": 2}, {"dtype": torch.float32}, {"seed": 5}]
)
def test_a_partial_changes_only_what_it_names(named):
    data = observe(points(12, 3))
    default = fitted(data)[1].options
    options = fitted(data, partial(AdaptiveKriging, **named))[1].options
    assert torch.equal(options.pop("bounds"), default.pop("bounds"))
    assert options == default | named


def test_a_partial_that_names_nothing_searches_as_the_class_does():
    X, Y, _ = observe(points(12, 3))
    asked = [
        Optimizer([(0, 1)] * 3, initial=(X, Y), model=model, seed=0).ask(2)
        for model in (AdaptiveKriging, partial(AdaptiveKriging))
    ]
    assert np.array_equal(*asked)
