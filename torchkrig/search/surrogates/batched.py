"""The surrogates for the library's own models, which fit all the runs of a cohort as one batch."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from botorch.models.model import Model

from torchkrig.data.observations import Observations
from torchkrig.data.units import Units
from torchkrig.methods.base import Method
from torchkrig.models.base import KrigingModel
from torchkrig.models.fitted import Fitted
from torchkrig.search.surrogates import regroup
from torchkrig.search.surrogates.adapter import Adapter
from torchkrig.search.surrogates.base import CatDims, Due, Earlier


class Batched(Adapter):
    """Estimates the hyperparameters again whenever there are new rows."""

    takes_batches = True

    def refit(
        self, data: Observations, cat_dims: CatDims, earlier: Sequence[Earlier[Model]], due: Due
    ) -> Model:
        model = regroup.carried_over(earlier, data)
        return model.refit(*data) if due.has_new_rows else model

    def layout(self, model: Model) -> object:
        batch_dims = len(model.batch_shape)
        tensors = model.fitted.fit.tensors()
        return tuple((name, tensor.shape[batch_dims:]) for name, tensor in tensors.items())


class Holding(Batched):
    """Holds each run's hyperparameters, and only takes in its new rows, until a refit is due.

    The runs that are due are gathered and fitted as one batch, while the others wait.
    """

    def refit(
        self, data: Observations, cat_dims: CatDims, earlier: Sequence[Earlier[Model]], due: Due
    ) -> Model:
        model = regroup.carried_over(earlier, data)
        if not due.has_new_rows:
            return model
        start = model.fitted
        held, is_due = self.hold(model, due.refit)
        if not is_due.any():
            model.adopt(held)
            return model

        units = model.units(model.scale())
        method = self.method(model, units, due.explore)
        infer_noise = model.options["noise"] == "infer"
        if is_due.all():
            model.adopt(Fitted.estimate(start.data, units, method, infer_noise, start, model.seed))
            return model
        runs = np.flatnonzero(is_due)
        start = regroup.of_runs(start, runs)
        units = replace(units, scaling=regroup.scaling_of_runs(units.scaling, runs))
        fresh = Fitted.estimate(start.data, units, method, infer_noise, start, model.seed)
        model.adopt(regroup.with_runs_replaced(held, runs, fresh))
        return model

    def hold(self, model: KrigingModel, is_due: np.ndarray) -> tuple[Fitted, np.ndarray]:
        """The model's fit for the runs that hold, and which runs must be fitted again."""
        return model.fitted, is_due

    def method(self, model: KrigingModel, units: Units, explore: bool) -> Method:
        """The estimation of the runs that are due."""
        return model.method(units)
