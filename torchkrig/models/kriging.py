"""Ordinary and universal Kriging, with one lengthscale for each input."""

from __future__ import annotations

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT

from torchkrig.core.correlations import DEFAULT_POWER, family
from torchkrig.core.likelihood import ESTIMATORS
from torchkrig.data import checks
from torchkrig.data.categories.cat_dims import CatDims
from torchkrig.data.observations import MAX_ROWS
from torchkrig.data.ranges import Bounds, read_lengthscale_bounds, read_lengthscales
from torchkrig.data.tables import Table
from torchkrig.data.units import Units
from torchkrig.methods.estimation import LikelihoodFit
from torchkrig.methods.kriging import KrigingMethod
from torchkrig.models.estimated import EstimatedModel, Trend


class Kriging(EstimatedModel[LikelihoodFit]):
    """Ordinary or universal Kriging.

    Args:
        kernel: The kernel's name.
        trend: ``"constant"``, ``"linear"``, ``"quadratic"``, or a torch function from points
            ``N x d`` in the user's units to a basis ``N x k``.
        estimator: ``"ml"``, ``"reml"``, or ``"loo"`` for the least leave-one-out error.
        lengthscales: One for each input, or one for all. They are then not estimated.
        lengthscale_bounds: ``(low, high)``, each a number or one for each input; or a dict of
            such a pair for each input.
        restarts: How many starting points advance together.
        power: The exponent of the ``"power_exponential"`` kernel.
    """

    def __init__(
        self,
        train_X: Table,
        train_Y: Table,
        train_Yvar: Table | None = None,
        kernel: str = "matern52",
        trend: Trend = "constant",
        estimator: str = "ml",
        lengthscales: Table | None = None,
        noise: float | str = 0.0,
        bounds: Bounds | None = None,
        seed: int | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = DEFAULT,
        *,
        lengthscale_bounds: Table | None = None,
        restarts: int = 4,
        power: float = DEFAULT_POWER,
        cat_dims: CatDims | None = None,
        max_rows: int | None = MAX_ROWS,
        dtype: torch.dtype = torch.float64,
    ):
        family(kernel, power)
        checks.one_of(estimator, "estimator", ESTIMATORS)
        shared = noise, bounds, seed, input_transform, outcome_transform
        super().__init__(
            train_X, train_Y, train_Yvar, *shared, cat_dims=cat_dims, max_rows=max_rows, dtype=dtype
        )
        d, names = self.num_inputs, self.input_names
        given = read_lengthscales(lengthscales, d, names)
        if given is not None and given.shape[-2] != 1:
            raise ValueError("Kriging takes one row of lengthscales. CombinedKriging takes more.")
        if lengthscale_bounds is not None:
            lengthscale_bounds = read_lengthscale_bounds(lengthscale_bounds, d, names)
        self.options.update(
            kernel=kernel,
            power=power,
            trend=self.checked_trend(trend),
            estimator=estimator,
            lengthscales=given,
            lengthscale_bounds=lengthscale_bounds,
            restarts=checks.whole_number(restarts, "restarts"),
        )

    def method(self, units: Units) -> KrigingMethod:
        given, ends = self.options["lengthscales"], self.options["lengthscale_bounds"]
        power = self.family.power
        return KrigingMethod(
            family=self.family,
            trend=self.basis(units),
            estimator=self.options["estimator"],
            restarts=self.options["restarts"],
            rates=None if given is None else units.rates(given, power),
            limits=ends and (units.rates(ends[1], power), units.rates(ends[0], power)),
        )
