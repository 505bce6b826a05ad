"""``MultiFidelityKriging``: a model of a costly simulator that learns from cheaper ones too.

``data/categories/fidelities.py`` checks the levels, and ``methods/multifidelity`` estimates them.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, Self

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.datasets import SupervisedDataset
from botorch.utils.types import DEFAULT
from torch import Tensor

from torchkrig.data import checks, tables
from torchkrig.data.categories.cat_dims import CatDims
from torchkrig.data.categories.fidelities import (
    require_levels,
    require_numbers,
    require_within,
    scaled_to_finest_level,
)
from torchkrig.data.distributions import Distributions
from torchkrig.data.observations import MAX_ROWS
from torchkrig.data.ranges import Bounds
from torchkrig.data.scaling import Scaling
from torchkrig.data.tables import Table, position
from torchkrig.data.units import Units
from torchkrig.methods.adaptive.method import AdaptiveMethod
from torchkrig.methods.multifidelity.method import FidelityFit, FidelityMethod
from torchkrig.models.base import KrigingModel
from torchkrig.models.sensitivity import SobolIndices


class MultiFidelityKriging(KrigingModel[FidelityFit]):
    """An autoregressive model of several levels of fidelity. See docs/guides/coarse-mesh.md.

    Each level is a scale factor ``ρ`` times the one below, plus an independent discrepancy. The
    levels' designs need not be nested, and their outputs may be in different units. The arguments
    that are not listed here are those of every model.

    Args:
        fidelity: The column of ``train_X`` that has each row's level, by position or name. The
            largest is the truth. Queries have that column too. None is a single level.
        num_submodels: How many sub-models to draw. Past 1,000 rows there are two at most.
        bowl: Whether to expect the output to curve the same way along all inputs, as in
            ``AdaptiveKriging``.
    """

    def __init__(
        self,
        train_X: Table,
        train_Y: Table,
        train_Yvar: Table | None = None,
        fidelity: Hashable | None = -1,
        num_submodels: int = 16,
        noise: float | str = "infer",
        bounds: Bounds | None = None,
        seed: int | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = DEFAULT,
        *,
        bowl: bool = False,
        cat_dims: CatDims | None = None,
        max_rows: int | None = MAX_ROWS,
        dtype: torch.dtype = torch.float64,
    ):
        num_submodels = checks.whole_number(num_submodels, "num_submodels")
        require_numbers(train_X, fidelity)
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
        self.options.update(fidelity=fidelity, num_submodels=num_submodels, bowl=bool(bowl))
        self._require_levels()

    @property
    def _fidelity_column(self) -> int | None:
        """The position of the fidelity among the inputs, or None for a single level."""
        fidelity = self.options["fidelity"]
        if fidelity is None:
            return None
        return position(fidelity, self.input_names, self.data.real.X.shape[-1], "fidelity")

    def _require_levels(self) -> None:
        """Refuse a fidelity column from which the levels cannot be estimated."""
        column = self._fidelity_column
        if column is None:
            return
        X = self.data.real.X
        if column in self.data.categories:
            raise ValueError(
                "The fidelity column is a category, which has no order. Give each level a number, "
                "with the largest for the truth, and leave it out of cat_dims."
            )
        if self.num_inputs != X.shape[-1]:
            raise ValueError(
                "With a fidelity, input_transform must keep the columns of train_X. Apply it "
                "yourself, and give the result."
            )
        require_levels(X[..., column], self.options["fidelity"])

    def scale(self) -> Scaling:
        self._require_levels()  # Conditioning may have added levels.
        scaling = super().scale()
        column = self._fidelity_column
        if column is None:
            return scaling
        X, Y, _ = self.data.real
        return scaled_to_finest_level(scaling, X[..., column], Y)

    def method(self, units: Units) -> FidelityMethod:
        scaling = units.scaling
        column = self._fidelity_column
        if column is None:
            is_fidelity = torch.zeros_like(scaling.order, dtype=torch.bool)
        else:
            is_fidelity = scaling.order == column
        indicator = scaling.layout.spread(is_fidelity).to(units.dtype)
        adaptive = AdaptiveMethod(
            num_submodels=self.options["num_submodels"],
            draw=True,
            bowl=self.options["bowl"],
            columns=scaling.layout,
        )
        return FidelityMethod(adaptive=adaptive, indicator=indicator)

    def similar(
        self, train_X: Table, train_Y: Table, train_Yvar: Table | None = None, **changes: Any
    ) -> Self:
        """Return an unfitted model with this one's options, for other data.

        If the new ``train_X`` has no labels, its fidelity is at the same position as in this one.
        """
        if self.input_names and tables.column_names(train_X) is None:
            changes.setdefault("fidelity", self._fidelity_column)
        return super().similar(train_X, train_Y, train_Yvar, **changes)

    def read_points(self, X: Table) -> Tensor:
        """Read query points, and refuse any fidelity outside the levels unless ``X`` is a tensor.

        BoTorch's optimisers pass tensors, and a check of those would make the device wait.
        """
        points = super().read_points(X)
        column = self._fidelity_column
        if column is None or isinstance(X, Tensor):
            return points
        train_X = self.data.real.X
        if points.shape[-1] == train_X.shape[-1]:
            require_within(points[..., column], train_X[..., column])
        return points

    @property
    def top_level(self) -> dict[int, float]:
        """The truth's fidelity by the position of its column, as ``fixed_features`` takes it."""
        column = self._fidelity_column
        if column is None:
            return {}
        return {column: float(self.data.real.X[..., column].max())}

    def sobol(
        self,
        bounds: Bounds | None = None,
        *,
        distributions: Distributions | None = None,
        num_samples: int | None = None,
    ) -> SobolIndices:
        """Split the variance of the top level, unless ``distributions`` names the fidelity.

        The arguments and the result are those of every model's ``sobol``.
        """
        if distributions is None or isinstance(distributions, Mapping):
            names = self.input_names or range(self.num_inputs)
            held = {names[column]: level for column, level in self.top_level.items()}
            distributions = {**held, **(distributions or {})}
        return super().sobol(bounds, distributions=distributions, num_samples=num_samples)

    @classmethod
    def construct_inputs(
        cls,
        training_data: SupervisedDataset,
        categorical_features: list[int] | None = None,
        fidelity_features: list[int] | None = None,
        **options: Any,
    ) -> dict[str, Any]:
        """Turn Ax's description of the data into the constructor's arguments.

        Args:
            training_data: The inputs and the outputs.
            categorical_features: The positions of the inputs that are categories.
            fidelity_features: The position of the fidelity, as a list of at most one.
            **options: Further arguments for the constructor.

        Returns:
            The constructor's keyword arguments.
        """
        if fidelity_features:
            if len(fidelity_features) > 1:
                raise ValueError(
                    "There are several fidelity features. Merge them into one of levels."
                )
            options.setdefault("fidelity", fidelity_features[0])
        return super().construct_inputs(training_data, categorical_features, **options)

    @property
    def rho(self) -> Tensor:
        """The scale factor from each level to the next, ``L - 1``, after any ``batch`` and ``m``.

        It is the mean over the sub-models, and is near 0 if the lower level is of no use.
        """
        # The process that a level adds appears in the next level multiplied by ρ.
        loadings = self.fitted.fit.loadings
        at_level = loadings.diagonal(offset=0, dim1=-2, dim2=-1)[..., :-1]
        at_next_level = loadings.diagonal(offset=1, dim1=-2, dim2=-1)
        return self.fitted.units.per_output((at_next_level / at_level).mean(dim=-2))
