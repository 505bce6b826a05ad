"""``GradientKriging``: a model of values and their gradients, such as an adjoint solver gives.

``data/gradients.py`` reads the gradients, and ``methods/gradient`` has the estimation.
"""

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
    require_within_limit,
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
    """``AdaptiveKriging``, conditioned on gradients too. See docs/guides/adjoint.md.

    It infers the gradients' noise. Any that disagree with the values are ignored, or rescaled if
    only their size is a little off. Either gives a warning.

    The arguments that are not listed here are those of every model.

    Args:
        gradients: ``n x d``, or ``n x m x d``, in the units of ``train_X`` and ``train_Y``. NaN
            is not observed. Derivatives along a category or a constant input are ignored.
        num_submodels: How many sub-models to draw. Past 600 values and derivatives, only two modes
            are kept.
        bowl: Whether to expect the output to curve the same way along all inputs, as in
            ``AdaptiveKriging``.
        max_slopes: The most derivatives of an output to condition on. If there are more, each row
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
        num_submodels = checks.whole_number(num_submodels, "num_submodels")
        max_slopes = checks.whole_number(max_slopes, "max_slopes")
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
        self.options.update(num_submodels=num_submodels, bowl=bool(bowl), max_slopes=max_slopes)
        if gradients is not None:
            tables.require_same_rows({"train_X": train_X, "gradients": gradients})
            checked = self._read_gradients(gradients, self.data.real.X)
            require_within_limit(checked, max_slopes)
            self.data = replace(self.data, gradients=checked)

    def _read_gradients(self, gradients: Table, X: Tensor) -> Tensor:
        """Read the gradients at the points ``X``, as ``batch x n x m x d``."""
        input_names = self.data.names_in(gradients)
        output_names = self.data.output_names
        with torch.inference_mode(False):
            return read_gradients(gradients, X, self.num_outputs, input_names, output_names)

    def method(self, units: Units) -> GradientMethod:
        values = AdaptiveMethod(
            num_submodels=self.options["num_submodels"],
            draw=True,
            bowl=self.options["bowl"],
            columns=units.scaling.layout,
        )
        return GradientMethod(values=values, max_derivatives=self.options["max_slopes"])

    def adopt(self, fitted: Fitted[GradientFit]) -> None:
        """Take on a new fit, and warn of any gradients that it rejected or rescaled."""
        super().adopt(fitted)
        fit = fitted.fit
        if fit.ratios is None or fit.trusted is None:
            return
        scaling = fitted.units.scaling
        numeric = len(scaling.columns)
        ratios = scaling.all_inputs(fit.ratios[..., :numeric], fill=1)
        trusted = scaling.all_inputs(fit.trusted[..., :numeric], fill=0)
        for message in disagreements(ratios, trusted, self.input_names, self.data.output_names):
            warnings.warn(message, stacklevel=4)

    def similar(
        self, train_X: Table, train_Y: Table, train_Yvar: Table | None = None, **changes: Any
    ) -> Self:
        """Return an unfitted model with this one's options, for other data.

        Unless ``changes`` has ``gradients``, each row that repeats one of this model's keeps them.
        """
        model = super().similar(train_X, train_Y, train_Yvar, **changes)
        if self.data.gradients is not None and model.data.gradients is None:
            gradients = carried_over(
                self.data.gradients,
                old_X=self.data.X,
                old_Y=self.train_Y,
                new_X=model.data.X,
                new_Y=model.train_Y,
            )
            model.data = replace(model.data, gradients=gradients)
        return model

    def refit(
        self,
        train_X: Table,
        train_Y: Table,
        train_Yvar: Table | None = None,
        gradients: Table | None = None,
    ) -> Self:
        """Fit a model with the same options to other data, starting from this one's fit.

        Args:
            train_X: All the inputs, ``n x d``.
            train_Y: All the outputs, ``n x m`` or ``n``.
            train_Yvar: The known variance of each output value.
            gradients: ``n x d``, or ``n x m x d``. Without them, each row that repeats one of this
                model's inputs and outputs keeps its gradients.

        Returns:
            A new, fitted model.
        """
        return self.similar(train_X, train_Y, train_Yvar, gradients=gradients).fit_after(self)

    def condition_on_observations(  # type: ignore[override]
        self,
        X: Table,
        Y: Table,
        noise: Table | None = None,
        gradients: Table | None = None,
        **kwargs: object,
    ) -> Self:
        """Add observations, and keep the hyperparameters.

        Args:
            X: The new inputs, ``q x d``.
            Y: The new outputs, ``q x m``. Further batch dimensions make them fantasies.
            noise: The known variance of each new output value.
            gradients: The new rows' gradients, ``q x d`` or ``q x m x d``. With them, the
                covariance is factorised afresh. Fantasies cannot have any.
            **kwargs: Whatever else BoTorch passes, which is ignored.

        Returns:
            A new model of the old and the new rows.
        """
        model = super().condition_on_observations(X, Y, noise)
        if gradients is None:
            return model
        old = self.data.gradients
        fitted_to_gradients = model.fitted.fit.trusted is not None
        has_fantasies = len(model.data.blocks) > 1
        if old is None or not fitted_to_gradients or has_fantasies:
            raise ValueError(
                "Gradients can only be added to a model that was fitted to some, and not with "
                "fantasies. Use refit(train_X, train_Y, gradients=...)."
            )

        # Rows that were added earlier without gradients get NaN.
        n = self.data.real.X.shape[-2]
        missing_rows = n - old.shape[-3]
        old = torch.nn.functional.pad(old, (0, 0, 0, 0, 0, missing_rows), value=torch.nan)
        new = self._read_gradients(gradients, model.data.real.X[..., n:, :])
        joined = torch.cat([old, new], dim=-3)
        require_within_limit(joined, self.options["max_slopes"])
        return model.with_data(replace(model.data, gradients=joined))

    @property
    def gradient_noise(self) -> Tensor:
        """The standard deviation of the gradients' errors, ``d``, after any ``batch`` and ``m``.

        It is infinite along an input whose gradients are not used. With a nonlinear transform, it
        is in the units after that transform.
        """
        fit = self.fitted.fit
        units = self.fitted.units
        variances = torch.full_like(fit.rates[..., 0, :], torch.inf)
        if fit.slope_noise is not None and fit.trusted is not None:
            weights = (fit.weights * fit.variance).unsqueeze(-1)
            mean_variances = (weights * fit.slope_noise).sum(dim=-2)
            variances = torch.where(fit.trusted > 0, mean_variances, variances)
        deviations = units.scaling.layout.mean(variances).sqrt()
        to_user_units = units.gain.squeeze(-2) * self.fitted.output_scale.unsqueeze(-1)
        return units.per_input(deviations * to_user_units, fill=torch.inf)
