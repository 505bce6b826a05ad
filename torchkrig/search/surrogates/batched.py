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
from torchkrig.search.surrogates.base import CatDims, Due, Earlier, Part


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

    def fit(self, data: Observations, cat_dims: CatDims, roles: list[str]) -> list[Part]:
        model = self.unfitted(data, cat_dims)
        units = model.units(model.scale())
        model.adopt(self._estimate(model, units, start=None, explore=True))
        return [Part(list(range(len(roles))), model)]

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
        if is_due.all():
            model.adopt(self._estimate(model, units, start, due.explore))
            return model
        runs = np.flatnonzero(is_due)
        units = replace(units, scaling=regroup.scaling_of_runs(units.scaling, runs))
        fresh = self._estimate(model, units, regroup.of_runs(start, runs), due.explore)
        model.adopt(regroup.with_runs_replaced(held, runs, fresh))
        return model

    def _estimate(
        self, model: KrigingModel, units: Units, start: Fitted | None, explore: bool
    ) -> Fitted:
        """Fit the data of the ``start``, or without one that of the model."""
        data = model.data if start is None else start.data
        method = self.method(model, units, explore)
        infer_noise = model.options["noise"] == "infer"
        return Fitted.estimate(data, units, method, infer_noise, start, model.seed)

    def hold(self, model: KrigingModel, is_due: np.ndarray) -> tuple[Fitted, np.ndarray]:
        """The model's fit for the runs that hold, and which runs must be fitted again."""
        return model.fitted, is_due

    def method(self, model: KrigingModel, units: Units, explore: bool) -> Method:
        """The estimation of the runs that are due."""
        return model.method(units)
