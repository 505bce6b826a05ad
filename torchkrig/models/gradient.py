"""A model of values and their gradients, such as an adjoint solver gives."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any, Self

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT
from torch import Tensor

from torchkrig.data import checks, tables
from torchkrig.data.categories.cat_dims import CatDims
from torchkrig.data.gradients import (
    MAX_SLOPES,
    carried_over,
    disagreements,
    read_gradients,
    require_slopes_within,
)
from torchkrig.data.observations import MAX_ROWS
from torchkrig.data.ranges import Bounds
from torchkrig.data.tables import Table
from torchkrig.data.units import Units
from torchkrig.methods.adaptive.method import AdaptiveMethod
from torchkrig.methods.gradient.method import GradientFit, GradientMethod
from torchkrig.models.base import KrigingModel
from torchkrig.models.fitted import Fitted


class GradientKriging(KrigingModel[GradientFit]):
    """``AdaptiveKriging``, conditioned on gradients too. See docs/extra-data.md.

    It infers the gradients' noise. Any that disagree with the values are ignored, with a warning.

    Args:
        gradients: ``n x d``, or ``n x m x d``, in the units of ``train_X`` and ``train_Y``. NaN
            is not observed. Those along a category or a constant input are ignored.
        num_submodels: How many sub-models to draw. Past 600 values and slopes, only two modes
            are kept.
        bowl: As in ``AdaptiveKriging``.
        max_slopes: The most slopes of an output to condition on. If there are more, each row
            keeps as many directions as fit. If fewer than four fit, the data is refused.
    """

    def __init__(
        self,
        train_X: Table,
        train_Y: Table,
        train_Yvar: Table | None = None,
        gradients: Table | None = None,
        num_submodels: int = 16,
        noise: float | str = "infer",
        bounds: Bounds | None = None,
        seed: int | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = DEFAULT,
        *,
        bowl: bool = False,
        max_slopes: int = MAX_SLOPES,
        cat_dims: CatDims | None = None,
        max_rows: int | None = MAX_ROWS,
        dtype: torch.dtype = torch.float64,
    ):
        count = checks.whole_number(num_submodels, "num_submodels")
        most = checks.whole_number(max_slopes, "max_slopes")
        shared = noise, bounds, seed, input_transform, outcome_transform
        super().__init__(
            train_X, train_Y, train_Yvar, *shared, cat_dims=cat_dims, max_rows=max_rows, dtype=dtype
        )
        self.options.update(num_submodels=count, bowl=bool(bowl), max_slopes=most)
        if gradients is not None:
            tables.require_same_rows({"train_X": train_X, "gradients": gradients})
            require_slopes_within(own := self._read(gradients, self.data.real.X), most)
            self.data = replace(self.data, gradients=own)

    def _read(self, gradients: Table, X: Tensor) -> Tensor:
        names = self.data.names_in(gradients), self.data.output_names
        with torch.inference_mode(False):
            return read_gradients(gradients, X, self.num_outputs, *names)

    def method(self, units: Units) -> GradientMethod:
        values = AdaptiveMethod(
            num_submodels=self.options["num_submodels"],
            draw=True,
            bowl=self.options["bowl"],
            columns=units.scaling.layout,
        )
        return GradientMethod(values=values, max_slopes=self.options["max_slopes"])

    def adopt(self, fitted: Fitted[GradientFit]) -> None:
        super().adopt(fitted)
        if (ratios := fitted.fit.ratios) is not None:
            scaling, names = fitted.units.scaling, (self.input_names, self.data.output_names)
            for message in disagreements(
                scaling.all_inputs(ratios[..., : len(scaling.columns)], 1), *names
            ):
                warnings.warn(message, stacklevel=4)

    def similar(
        self, train_X: Table, train_Y: Table, train_Yvar: Table | None = None, **changes: Any
    ) -> Self:
        """Without new ``gradients``, the rows that this model has too keep theirs."""
        model = super().similar(train_X, train_Y, train_Yvar, **changes)
        if self.data.gradients is not None and model.data.gradients is None:
            old, new = ((own.data.X, own.train_Y) for own in (self, model))
            model.data = replace(model.data, gradients=carried_over(self.data.gradients, old, new))
        return model

    def refit(
        self,
        train_X: Table,
        train_Y: Table,
        train_Yvar: Table | None = None,
        gradients: Table | None = None,
    ) -> Self:
        """As for any model. Without ``gradients``, the rows that this model has too keep theirs."""
        return self.similar(train_X, train_Y, train_Yvar, gradients=gradients).fit_after(self)

    def condition_on_observations(  # type: ignore[override]
        self,
        X: Table,
        Y: Table,
        noise: Table | None = None,
        gradients: Table | None = None,
        **kwargs: object,
    ) -> Self:
        """As for any model. With the new rows' ``gradients``, it factorises afresh."""
        model = super().condition_on_observations(X, Y, noise)
        if gradients is None:
            return model
        fitted, old, real = model.fitted, self.data.gradients, model.data.real
        if old is None or fitted.fit.trusted is None or model.data.blocks[1:]:
            raise ValueError(
                "Gradients can only be added to a model that was fitted to some, and not with "
                "fantasies. Use refit(train_X, train_Y, gradients=...)."
            )
        n = self.data.real.X.shape[-2]
        gap = torch.nn.functional.pad(old, (0, 0, 0, 0, 0, n - old.shape[-3]), value=torch.nan)
        whole = torch.cat([gap, self._read(gradients, real.X[..., n:, :])], -3)
        require_slopes_within(whole, self.options["max_slopes"])
        return model.with_data(replace(model.data, gradients=whole))

    @property
    def gradient_noise(self) -> Tensor:
        """The deviation of the gradients' errors, ``d``, after ``batch`` and ``m``.

        It is infinite where they are not used, and in the units after any nonlinear transform.
        """
        fit, units = self.fitted.fit, self.fitted.units
        variances = torch.full_like(fit.rates[..., 0, :], torch.inf)
        if fit.slope_noise is not None and fit.trusted is not None:
            mean = ((fit.weights * fit.variance).unsqueeze(-1) * fit.slope_noise).sum(-2)
            variances = mean.where(fit.trusted > 0, variances)
        gain = units.gain.squeeze(-2) * self.fitted.output_scale.unsqueeze(-1)
        return units.per_input(units.scaling.layout.mean(variances).sqrt() * gain, torch.inf)
