"""``AdditiveKriging``, the additive baseline of Appriou 2024. ``methods.additive`` fits it."""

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
    """Kriging with a sum of one process for each input: ``f(x) = μ + Σ f_i(x_i)``.

    Each input has a lengthscale and a variance, estimated by maximum likelihood. The model cannot
    interpolate interactions; give ``noise="infer"`` to let it smooth over them.

    The data and the arguments that all models share are described under ``KrigingModel``.

    Args:
        kernel: The name of the kernel that each input's process has.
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
        family(kernel, power)  # Refuses a bad kernel before the data is read.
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
        self.options.update(kernel=kernel, power=power)

    def method(self, units: Units) -> AdditiveMethod:
        return AdditiveMethod(family=self.family)

    @property
    def shares(self) -> Tensor:
        """Each input's share of the process variance, shaped as ``lengthscales``."""
        units = self.fitted.units
        columns = units.scaling.layout
        # Two options of a category differ in two columns, so its variance counts twice.
        variances = columns.mean(self.fitted.fit.shares) * columns.counts.clamp_max(2)
        shares = variances / variances.sum(dim=-1, keepdim=True)
        return units.per_input(shares, 0)
