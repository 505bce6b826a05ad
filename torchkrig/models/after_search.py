"""Fits the default model to the evaluations of a search, which come in clumps."""

from dataclasses import replace

from torchkrig.core.smooth import as_constants
from torchkrig.core.threads import threads_for
from torchkrig.methods.adaptive.method import AdaptiveMethod
from torchkrig.methods.base import Method
from torchkrig.methods.described import DescribedMethod
from torchkrig.models.adaptive import AdaptiveKriging
from torchkrig.models.fitted import Fitted


def _after_search(method: Method, best_row: int | None) -> Method:
    """Return the adaptive ``method``, told to allow for a clump."""
    if isinstance(method, DescribedMethod):
        return replace(method, inner=replace(method.inner, after_search=True, best_row=best_row))
    assert isinstance(method, AdaptiveMethod)
    return replace(method, after_search=True, best_row=best_row)


def fit_after_search(model: AdaptiveKriging, best_row: int | None = None) -> AdaptiveKriging:
    """Fit a model from cold, with the terms of ``methods/adaptive/clumped.py``, and return it.

    They are centred on the row at the position ``best_row``, or else where the rows are densest.
    """
    infer_noise = model.options["noise"] == "infer"
    with as_constants(), threads_for(model.data.work):
        units = model.units(model.scale())
        method = _after_search(model.method(units), best_row)
        with units.full_precision():
            fitted = Fitted.estimate(model.data, units, method, infer_noise, None, model.seed)
        model.adopt(fitted)
    return model
