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
from torchkrig.search.settings import Settings
from torchkrig.search.surrogates import factory
from torchkrig.search.surrogates.base import CatDims, ModelFactory, Part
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
    """In a box, it holds until a refit is due or the new rows surprise it."""

    def __init__(self, build: ModelFactory, seed: int, in_box: bool, settings: Settings):
        super().__init__(build, seed)
        self.in_box = in_box
        self.settings = settings

    def fit(self, data: Observations, cat_dims: CatDims, roles: list[str]) -> list[Part]:
        model = self.unfitted(data, cat_dims)
        if self.in_box:
            model = model.similar(*data, bounds=[(0.0, 1.0)] * data.X.shape[-1])
        units = model.units(model.scale())
        method = self.method(model, units, explore=True)
        infer_noise = model.options["noise"] == "infer"
        model.adopt(Fitted.estimate(model.data, units, method, infer_noise, None, model.seed))
        return [Part(list(range(len(roles))), model)]

    def method(self, model: KrigingModel, units: Units, explore: bool) -> Method:
        # No query leaves the unit cube, so a model of all of it never extrapolates.
        bounded = model.options["bounds"] is not None
        method = model.method(units)
        assert isinstance(method, AdaptiveMethod)
        return replace(method, explore=explore, bounded=bounded)

    def hold(self, model: KrigingModel, is_due: np.ndarray) -> tuple[Fitted, np.ndarray]:
        """Only ``σ²`` is estimated again, and its change says whether the fit still holds."""
        start = model.fitted
        can_hold = model.options["bounds"] is not None and start.data.real.Yvar is None
        if is_due.all() or not can_hold:
            return start, np.ones_like(is_due)
        n = start.data.real.X.shape[-2]
        variance = start.rule.batch.variance_estimate(max(n - 1, 1))
        fit = replace(start.fit, variance=variance)
        held = replace(start, fit=fit, factorised=replace(start.rule, variance=variance))

        # A new row far from its prediction adds its squared z-score to nσ².
        log_ratios = (variance / start.fit.variance).log()
        change = (fit.weights * log_ratios).sum(dim=-1).abs().amax(dim=-1)
        allowed = max(self.settings.surprise / n, self.settings.drift)
        return held, is_due | ~(change < allowed).cpu().numpy()

    def layout(self, model: Model) -> object:
        """The number of sub-models may differ, since a fit can be padded."""
        return tuple(model.fitted.fit.tensors())
