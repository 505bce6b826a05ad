"""A sum of one-dimensional Kriging models, the additive baseline of Appriou 2024."""

from __future__ import annotations

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT
from torch import Tensor

from torchkrig.core.correlations import DEFAULT_POWER, family
from torchkrig.data.categories.cat_dims import CatDims
from torchkrig.data.observations import MAX_ROWS
from torchkrig.data.ranges import Bounds
from torchkrig.data.tables import Table
from torchkrig.data.units import Units
from torchkrig.methods.additive import AdditiveFit, AdditiveMethod
from torchkrig.models.estimated import EstimatedModel


class AdditiveKriging(EstimatedModel[AdditiveFit]):
    """``f(x) = μ + Σ f_i(x_i)``, with a lengthscale and a variance for each input, by ML.

    It cannot interpolate interactions; give ``noise="infer"`` to let it smooth over them.

    Args:
        kernel: The kernel of each input.
        power: The exponent of the ``"power_exponential"`` kernel.
    """

    def __init__(
        self,
        train_X: Table,
        train_Y: Table,
        train_Yvar: Table | None = None,
        kernel: str = "matern52",
        noise: float | str = 0.0,
        bounds: Bounds | None = None,
        seed: int | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = DEFAULT,
        *,
        power: float = DEFAULT_POWER,
        cat_dims: CatDims | None = None,
        max_rows: int | None = MAX_ROWS,
        dtype: torch.dtype = torch.float64,
    ):
        family(kernel, power)
        shared = noise, bounds, seed, input_transform, outcome_transform
        super().__init__(
            train_X, train_Y, train_Yvar, *shared, cat_dims=cat_dims, max_rows=max_rows, dtype=dtype
        )
        self.options.update(kernel=kernel, power=power)

    def method(self, units: Units) -> AdditiveMethod:
        return AdditiveMethod(family=self.family)

    @property
    def shares(self) -> Tensor:
        """Each input's share of the process variance, shaped as ``lengthscales``."""
        layout = self.fitted.units.scaling.layout
        shares = layout.mean(self.fitted.fit.shares)
        shares = shares * layout.counts.clamp_max(2)  # Two options differ in two columns.
        return self.fitted.units.per_input(shares / shares.sum(-1, True), 0)
