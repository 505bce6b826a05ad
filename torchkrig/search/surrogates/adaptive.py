"""The default surrogate: ``AdaptiveKriging``, whose hyperparameters outlast a few new rows."""

from dataclasses import replace
from functools import partial

import numpy as np
from botorch.models.model import Model

from torchkrig.data.observations import Observations
from torchkrig.data.units import Units
from torchkrig.methods.adaptive.method import AdaptiveMethod
from torchkrig.methods.base import Method
from torchkrig.models.base import KrigingModel
from torchkrig.models.fitted import Fitted
from torchkrig.search.surrogates import factory
from torchkrig.search.surrogates.base import CatDims, ModelFactory
from torchkrig.search.surrogates.batched import Holding

_MODES = 3


def with_search_defaults(build: ModelFactory) -> ModelFactory:
    """``AdaptiveKriging`` as a search wants it, but for the options that the user named.

    The weighted modes steer a search as well as the draws do, at a fraction of the cost.
    """
    given = factory.given_options(build)
    defaults = {"submodels": "modes", "bowl": True, "max_rows": None}
    if given.get("submodels", "modes") == "modes":
        defaults["num_submodels"] = _MODES
    return partial(build, **defaults | given)


class Adaptive(Holding):
    """It holds in a box with no known noise. Anywhere else, each new row calls for a refit."""

    def __init__(self, build: ModelFactory, seed: int, in_box: bool):
        super().__init__(build, seed)
        self.in_box = in_box

    def unfitted(self, data: Observations, cat_dims: CatDims) -> Model:
        model = super().unfitted(data, cat_dims)
        if self.in_box:
            return model.similar(*data, bounds=[(0.0, 1.0)] * data.X.shape[-1])
        return model

    def method(self, model: KrigingModel, units: Units, explore: bool) -> Method:
        # No query leaves the unit cube, so a model of all of it never extrapolates.
        bounded = model.options["bounds"] is not None
        method = model.method(units)
        assert isinstance(method, AdaptiveMethod)
        # An exploration of one run out of turn would cost a GPU as much as one of all.
        return replace(method, explore=explore, may_explore_early=not bounded, bounded=bounded)

    def hold(self, model: KrigingModel, is_due: np.ndarray) -> tuple[Fitted, np.ndarray]:
        """Only ``σ²`` is estimated again."""
        start = model.fitted
        can_hold = model.options["bounds"] is not None and start.data.real.Yvar is None
        if is_due.all() or not can_hold:
            return start, np.ones_like(is_due)
        n = start.data.real.X.shape[-2]
        variance = start.rule.batch.variance_estimate(max(n - 1, 1))
        fit = replace(start.fit, variance=variance)
        return replace(start, fit=fit, factorised=replace(start.rule, variance=variance)), is_due

    def layout(self, model: Model) -> object:
        """The number of sub-models may differ, since a fit can be padded."""
        return tuple(model.fitted.fit.tensors())
