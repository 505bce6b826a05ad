"""The surrogate for the models whose kernel follows from partial least squares."""

from dataclasses import replace

import numpy as np
from botorch.models.model import Model

from torchkrig.data.units import Units
from torchkrig.methods.base import Method
from torchkrig.methods.kpls.components import PLSMethod
from torchkrig.models.base import KrigingModel
from torchkrig.models.fitted import Fitted
from torchkrig.search.surrogates.batched import Holding


class PartialLeastSquares(Holding):
    """Gives every fit room for the most components, and never holds one.

    A batch has as many parameters as its run with the most components needs. Its starts and draws
    depend on that number, and would tie each run to the others.
    """

    def hold(self, model: KrigingModel, is_due: np.ndarray) -> tuple[Fitted, np.ndarray]:
        return model.fitted, np.ones_like(is_due)

    def method(self, model: KrigingModel, units: Units, explore: bool) -> Method:
        method = model.method(units)
        assert isinstance(method, PLSMethod)
        return replace(method, padded=True)

    def layout(self, model: Model) -> object:
        """The runs of a batch choose their numbers of components again at the same time."""
        return super().layout(model), model.fitted.fit.counted_at.max().item()
