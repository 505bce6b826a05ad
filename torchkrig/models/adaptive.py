"""The default model, whose sub-models are drawn from an approximate posterior.

The method is original to torchkrig. It is in ``methods/adaptive/``.
"""

from __future__ import annotations

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT

from torchkrig.data import checks
from torchkrig.data.categories.cat_dims import CatDims
from torchkrig.data.observations import MAX_ROWS
from torchkrig.data.ranges import Bounds
from torchkrig.data.tables import Table
from torchkrig.data.units import Units
from torchkrig.methods.adaptive.method import AdaptiveFit, AdaptiveMethod
from torchkrig.methods.shared import SharedAdaptiveMethod
from torchkrig.models.shareable import ShareableModel, share_if_asked


class AdaptiveKriging(ShareableModel[AdaptiveFit]):
    """A mixture of Kriging models that learns which inputs matter.

    See docs/explanations/adaptive.md. The arguments that all models share are described under
    ``KrigingModel``.

    Args:
        num_submodels: How many sub-models to draw. With thousands of rows they hardly differ,
            and only the modes are kept.
        submodels: ``"draws"``, or ``"modes"`` for the few weighted posterior modes instead,
            which predict several times faster with slightly narrower intervals.
        bowl: Expect the inputs to curve the same way, as they do around an optimum. It speeds up
            a search with many inputs, and changes little else.
        shared: Let all the outputs share their sub-models, so that hundreds cost little more than
            one. Each keeps its mean and its scale. The noise cannot be given, other than as 0.
    """

    def __init__(
        self,
        train_X: Table,
        train_Y: Table,
        train_Yvar: Table | None = None,
        num_submodels: int = 16,
        noise: float | str = "infer",
        bounds: Bounds | None = None,
        seed: int | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = DEFAULT,
        *,
        submodels: str = "draws",
        bowl: bool = False,
        shared: bool = False,
        cat_dims: CatDims | None = None,
        max_rows: int | None = MAX_ROWS,
        dtype: torch.dtype = torch.float64,
    ):
        checks.one_of(submodels, "submodels", ("draws", "modes"))
        num_submodels = checks.whole_number(num_submodels, "num_submodels")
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
        self.options.update(num_submodels=num_submodels, submodels=submodels, bowl=bool(bowl))
        share_if_asked(self, shared)

    def method(self, units: Units) -> AdaptiveMethod:
        """Return the adaptive combination with this model's options, for data in ``units``."""
        method_class = SharedAdaptiveMethod if self.shared else AdaptiveMethod
        return method_class(
            num_submodels=self.options["num_submodels"],
            draw=self.options["submodels"] == "draws",
            bowl=self.options.get("bowl", False),  # Format 1 lacks it.
            columns=units.scaling.layout,
        )
