"""A costly simulator, learned with the help of cheaper ones."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, Self

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.datasets import SupervisedDataset
from botorch.utils.types import DEFAULT
from torch import Tensor

from torchkrig.data import checks, tables
from torchkrig.data.categories.cat_dims import CatDims
from torchkrig.data.categories.fidelities import require_levels, require_numbers, require_within
from torchkrig.data.observations import MAX_ROWS
from torchkrig.data.ranges import Bounds
from torchkrig.data.scaling import Scaling
from torchkrig.data.tables import Table, position
from torchkrig.data.units import Units
from torchkrig.methods.adaptive.method import AdaptiveMethod
from torchkrig.methods.multifidelity.method import FidelityFit, FidelityMethod
from torchkrig.models.base import KrigingModel


class MultiFidelityKriging(KrigingModel[FidelityFit]):
    """Each level is ``ρ`` times the one below, plus a process of its own. See docs/extra-data.md.

    The levels' designs need not be nested, and their outputs may be in different units.

    Args:
        fidelity: The column of ``train_X`` that has each row's level, by position or name. The
            largest is the truth. Queries have that column too. None is a single level.
        num_submodels: How many sub-models to draw. Past 1,000 rows there are two at most.
        bowl: As in ``AdaptiveKriging``.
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
        count = checks.whole_number(num_submodels, "num_submodels")
        require_numbers(train_X, fidelity)
        shared = noise, bounds, seed, input_transform, outcome_transform
        super().__init__(
            train_X, train_Y, train_Yvar, *shared, cat_dims=cat_dims, max_rows=max_rows, dtype=dtype
        )
        self.options.update(fidelity=fidelity, num_submodels=count, bowl=bool(bowl))
        self._require_levels()

    @property
    def _position(self) -> int | None:
        if (fidelity := self.options["fidelity"]) is None:
            return None
        return position(fidelity, self.input_names, self.data.real.X.shape[-1], "fidelity")

    def _require_levels(self) -> None:
        if (column := self._position) is None:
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
        self._require_levels()  # Conditioning may have added some.
        return super().scale()

    def method(self, units: Units) -> FidelityMethod:
        scaling, column, options = units.scaling, self._position, self.options
        marker = scaling.layout.spread(scaling.order == (-1 if column is None else column))
        each = AdaptiveMethod(
            num_submodels=options["num_submodels"],
            draw=True,
            bowl=options["bowl"],
            columns=scaling.layout,
        )
        return FidelityMethod(each=each, marker=marker.to(units.dtype))

    def similar(
        self, train_X: Table, train_Y: Table, train_Yvar: Table | None = None, **changes: Any
    ) -> Self:
        if self.input_names and tables.column_names(train_X) is None:
            changes = {"fidelity": self._position} | changes
        return super().similar(train_X, train_Y, train_Yvar, **changes)

    def read_points(self, X: Table) -> Tensor:
        points, own, column = super().read_points(X), self.data.real.X, self._position
        if column is not None and not isinstance(X, Tensor) and points.shape[-1] == own.shape[-1]:
            require_within(points[..., column], own[..., column])
        return points

    @classmethod
    def construct_inputs(
        cls,
        training_data: SupervisedDataset,
        categorical_features: list[int] | None = None,
        fidelity_features: list[int] | None = None,
        **options: Any,
    ) -> dict[str, Any]:
        """As for any model, with the fidelity parameter that Ax names."""
        if fidelity_features and len(fidelity_features) > 1:
            raise ValueError("There are several fidelity features. Merge them into one of levels.")
        named = {"fidelity": fidelity_features[0]} if fidelity_features else {}
        return super().construct_inputs(training_data, categorical_features, **named | options)

    @property
    def rho(self) -> Tensor:
        """The multiple of the level below in each next one, ``L - 1``, after ``batch`` and ``m``.

        It is near 0 if the level below is no use.
        """
        fit = self.fitted.fit
        own, above = (fit.loadings.diagonal(k, -2, -1) for k in (0, 1))
        return self.fitted.units.per_output((above / own[..., :-1]).mean(-2))
