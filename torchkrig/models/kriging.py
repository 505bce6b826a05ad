"""``Kriging``, the classical model and the others' baseline. ``methods.kriging`` fits it."""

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
from torchkrig.methods.shared import SharedKrigingMethod
from torchkrig.models.estimated import EstimatedModel, Trend
from torchkrig.models.shareable import ShareableModel, share_if_asked


class Kriging(EstimatedModel[LikelihoodFit], ShareableModel[LikelihoodFit]):
    """Ordinary or universal Kriging, with one lengthscale for each input.

    The data and the arguments that all models share are described under ``KrigingModel``.

    Args:
        kernel: The kernel's name, such as ``"matern52"``, ``"gaussian"`` or ``"exponential"``.
        trend: ``"constant"``, ``"linear"``, ``"quadratic"``, or a torch function from points
            ``N x d`` in the user's units to a basis ``N x k``.
        estimator: ``"ml"`` for maximum likelihood, ``"reml"`` for restricted maximum likelihood, or
            ``"loo"`` for the least leave-one-out error.
        lengthscales: One for each input, or one for all. They are then not estimated.
        lengthscale_bounds: ``(low, high)``, each a number or one for each input; or a dict of
            such a pair for each input.
        restarts: From how many starting points the lengthscales are optimised.
        power: The exponent of the ``"power_exponential"`` kernel.
        shared: Let all the outputs share their lengthscales, so that hundreds cost little more than
            one. Each keeps its trend and its scale. The noise cannot be given, other than as 0.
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
        shared: bool = False,
        cat_dims: CatDims | None = None,
        max_rows: int | None = MAX_ROWS,
        dtype: torch.dtype = torch.float64,
    ):
        family(kernel, power)  # Refuses a bad kernel before the data is read.
        checks.one_of(estimator, "estimator", ESTIMATORS)
        super().__init__(
            train_X,
            train_Y,
            train_Yvar,
            noise=noise,
            bounds=bounds,
            seed=seed,
            input_transform=input_transform,
            outcome_transform=outcome_transform,
            cat_dims=cat_dims,
            max_rows=max_rows,
            dtype=dtype,
        )
        fixed = read_lengthscales(lengthscales, self.num_inputs, self.input_names)
        if fixed is not None and fixed.shape[-2] != 1:
            raise ValueError("Kriging takes one row of lengthscales. CombinedKriging takes more.")
        if lengthscale_bounds is not None:
            lengthscale_bounds = read_lengthscale_bounds(
                lengthscale_bounds, self.num_inputs, self.input_names
            )
        self.options.update(
            kernel=kernel,
            power=power,
            trend=self.checked_trend(trend),
            estimator=estimator,
            lengthscales=fixed,
            lengthscale_bounds=lengthscale_bounds,
            restarts=checks.whole_number(restarts, "restarts"),
        )
        share_if_asked(self, shared)

    def method(self, units: Units) -> KrigingMethod:
        power = self.family.power
        rates = None
        if self.options["lengthscales"] is not None:
            rates = units.rates(self.options["lengthscales"], power)
        limits = None
        if self.options["lengthscale_bounds"] is not None:
            shortest, longest = self.options["lengthscale_bounds"]
            # The longest lengthscale has the lowest rate.
            limits = (units.rates(longest, power), units.rates(shortest, power))
        method_class = SharedKrigingMethod if self.shared else KrigingMethod
        return method_class(
            family=self.family,
            trend=self.basis(units),
            estimator=self.options["estimator"],
            restarts=self.options["restarts"],
            rates=rates,
            limits=limits,
        )
