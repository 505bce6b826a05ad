"""``CombinedKriging`` (Appriou, Rullière and Gaudrie 2024). ``methods.combination`` fits it."""

from __future__ import annotations

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT
from torch import Tensor

from torchkrig.core.correlations import DEFAULT_POWER, family
from torchkrig.data import checks
from torchkrig.data.categories.cat_dims import CatDims
from torchkrig.data.observations import MAX_ROWS
from torchkrig.data.ranges import Bounds, read_lengthscales
from torchkrig.data.tables import Table
from torchkrig.data.units import Units
from torchkrig.methods.combination.method import WEIGHTINGS, CombinationFit, CombinationMethod
from torchkrig.models.base import KrigingModel


class CombinedKriging(KrigingModel[CombinationFit]):
    """A weighted sum of Kriging models whose lengthscales are drawn, not optimised.

    It is the fastest model to fit, and suits scarce data on which all inputs matter alike.

    The data and the arguments that all models share are described under ``KrigingModel``.

    Args:
        num_submodels: How many lengthscale vectors to draw.
        kernel: The name of the sub-models' kernel.
        weighting: How the sub-models are weighted. ``"tree"`` combines them in pairs (section 4.2).
            ``"loo"`` minimises the leave-one-out error over all at once (equation 20), and may give
            negative weights. ``"loo_diagonal"`` weights each by the inverse of its leave-one-out
            error, and ``"likelihood"`` by its likelihood.
        lengthscales: The sub-models' lengthscales, ``p x d``, to use in place of the draws. The
            tree pairs them in that order.
        threshold: In the tree, a branch with a smaller share than this is dropped.
        power: The exponent of the ``"power_exponential"`` kernel.
    """

    def __init__(
        self,
        train_X: Table,
        train_Y: Table,
        train_Yvar: Table | None = None,
        num_submodels: int = 16,
        kernel: str = "matern52",
        weighting: str = "tree",
        lengthscales: Table | None = None,
        noise: float | str = 0.0,
        bounds: Bounds | None = None,
        seed: int | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = DEFAULT,
        *,
        threshold: float = 0.0,
        power: float = DEFAULT_POWER,
        cat_dims: CatDims | None = None,
        max_rows: int | None = MAX_ROWS,
        dtype: torch.dtype = torch.float64,
    ):
        family(kernel, power)  # Refuses a bad kernel before the data is read.
        checks.one_of(weighting, "weighting", WEIGHTINGS)
        if not 0 <= threshold < 0.5:
            raise ValueError(f"threshold must be at least 0 and below 0.5, not {threshold}.")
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
        self.options.update(
            num_submodels=checks.whole_number(num_submodels, "num_submodels"),
            kernel=kernel,
            weighting=weighting,
            lengthscales=read_lengthscales(lengthscales, self.num_inputs, self.input_names),
            threshold=threshold,
            power=power,
        )

    def method(self, units: Units) -> CombinationMethod:
        kernel_family = family(self.options["kernel"], self.options["power"])
        rates = None
        if self.options["lengthscales"] is not None:
            rates = units.rates(self.options["lengthscales"], kernel_family.power)
        return CombinationMethod(
            family=kernel_family,
            num_submodels=self.options["num_submodels"],
            weighting=self.options["weighting"],
            threshold=self.options["threshold"],
            rates=rates,
        )

    @property
    def alphas(self) -> Tensor:
        """Each sub-model's ``α`` in the variance (equation 21), shaped as ``weights``."""
        return self.fitted.units.per_output(self.fitted.fit.alphas)
