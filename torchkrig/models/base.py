"""The base of every model: its shared arguments, fitting, and what can be read off a fit."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from typing import Any, NamedTuple, Self

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT
from torch import Tensor

from torchkrig import legacy
from torchkrig.core.draws import Seeded
from torchkrig.core.threads import threads_for
from torchkrig.data import checks, tables
from torchkrig.data.categories.cat_dims import (
    CatDims,
    Cells,
    as_rows,
    read_categories,
    read_inputs,
    require_indices,
)
from torchkrig.data.categories.one_hot import OneHot
from torchkrig.data.observations import MAX_ROWS, Observations, TrainingData, read_training_data
from torchkrig.data.ranges import Bounds, labelled_bounds, read_bounds
from torchkrig.data.scaling import Scaling
from torchkrig.data.tables import Array, Table, like_input
from torchkrig.data.units import with_categories
from torchkrig.methods.base import F
from torchkrig.methods.importance import importance_draws
from torchkrig.models.fitted import Fitted
from torchkrig.models.interop.contract import BoTorchModel
from torchkrig.models.summary import summarise


class Importance(NamedTuple):
    """Each input's share of the variation, and its 90% interval. Each is ``d``, after ``m``."""

    share: Tensor
    lower: Tensor
    upper: Tensor


class LeaveOneOut(NamedTuple):
    """The prediction of each observation from the others, ``batch x n x m``, noise included."""

    mean: Tensor
    variance: Tensor


legacy.stand_in("torchkrig.models.prediction", LeaveOneOut=LeaveOneOut)


class KrigingModel(legacy.StateHooks, BoTorchModel[F]):
    """A batch of ``p`` Kriging sub-models for each output, and a rule that puts them together.

    A subclass defines ``method``, and puts any arguments of its own in ``options``.

    Args:
        train_X: ``n x d`` inputs. Leading batch dimensions work as in ``SingleTaskGP``.
        train_Y: ``n x m`` or ``n`` outputs.
        train_Yvar: The known variance of each output value.
        noise: ``"infer"``, or one variance for all.
        bounds: The box to scale inputs by, in place of their range.
        seed: An integer leaves torch's generator alone. None takes a seed from it.
        input_transform: One of BoTorch's, which is copied and applied first.
        outcome_transform: Likewise. Outputs are standardised in any case.
        cat_dims: The inputs that are categories, by position or name; a pandas ``category`` is one
            in any case. Or map each to the full list of its options. A table of plain numbers
            then holds an option's index in that list.
        max_rows: The most rows to accept. None is no limit.
        dtype: The precision to compute in.
    """

    def __init__(
        self,
        train_X: Table,
        train_Y: Table,
        train_Yvar: Table | None = None,
        noise: float | str = 0.0,
        bounds: Bounds | None = None,
        seed: int | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = DEFAULT,
        *,
        cat_dims: CatDims | None = None,
        max_rows: int | None = MAX_ROWS,
        dtype: torch.dtype = torch.float64,
    ):
        if dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float64 or torch.float32, not {dtype!r}.")
        seed = None if seed is None else checks.whole_number(seed, "seed", 0)
        with torch.inference_mode(False), torch.no_grad(), threads_for(0):
            if categories := read_categories(train_X, cat_dims):
                train_X = as_rows(train_X, Cells(train_X).d)
            real = read_training_data(train_X, train_Y, train_Yvar, noise, max_rows, categories)
            modules, X, names = {}, real.X, tables.column_names(train_X)
            if bounds is not None:
                if names and categories and (labelled := labelled_bounds(bounds, names)):
                    bounds = {**labelled, **{names[i]: (0, 1) for i in categories}}
                bounds = read_bounds(bounds, X.shape[-1], names).to(X.device)
            if input_transform is not None:
                modules["input_transform"] = copy.deepcopy(input_transform).to(X).train()
                X = modules["input_transform"](X)
                if categories and X.shape[-1] != real.X.shape[-1]:
                    raise ValueError(
                        "With categories, input_transform must keep the columns of train_X. Apply "
                        "it yourself, and give cat_dims for the result."
                    )
                X = with_categories(X, real.X, categories)
                checks.require_finite(X, "train_X after input_transform", "Check its domain.")
            if outcome_transform is not None and outcome_transform is not DEFAULT:
                modules["outcome_transform"] = copy.deepcopy(outcome_transform).to(X).train()
                real = Observations(real.X, *modules["outcome_transform"](real.Y, real.Yvar, X=X))
                checks.require_finite(
                    real.Y, "train_Y after outcome_transform", "Check its domain."
                )
        single = isinstance(train_X, Tensor) and train_X.dtype == torch.float32
        data = TrainingData((real,), names, single, categories, tables.column_names(train_Y))
        options = {"noise": noise, "bounds": bounds, "seed": seed, "max_rows": max_rows}
        seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
        super().__init__(
            data, options | {"dtype": dtype}, seed, outcome_transform is DEFAULT, modules
        )
        self.train()

    @property
    def num_inputs(self) -> int:
        """How many inputs the kernel sees, constant ones included."""
        return self.preprocess(self.data.real.X).shape[-1]

    @property
    def input_names(self) -> list[Hashable] | None:
        """The names of the columns that the model was trained on, if they had any."""
        return self.data.names

    @property
    def categories(self) -> dict[Hashable, list[Any]]:
        """The options of each category, by its name or else its position."""
        names = self.input_names or range(self.num_inputs)
        return {names[i]: list(own.values) for i, own in self.data.categories.items()}

    @property
    def train_Y(self) -> Tensor:
        """The outputs in the user's units, ``batch x n x m``."""
        if not hasattr(self, "outcome_transform"):
            return self.data.Y
        return self.outcome_transform.untransform(self.data.Y, X=self.train_X)[0]

    def options_in_user_units(self) -> list[str]:
        """The options that were given and would mean something else on rescaled data."""
        names = ["bounds", "lengthscales", "lengthscale_bounds"]
        given = [name for name in names if self.options.get(name) is not None]
        return given + ["noise"] * (self.options["noise"] not in ("infer", 0))

    def scale(self) -> Scaling:
        """The map from the data, after any transforms, to the core's units."""
        (X, Y, _), bounds = self.data.real, self.options["bounds"]
        box = None if bounds is None else self.preprocess(bounds.to(X))
        one_hot = OneHot.of(self.data.categories, X) if self.data.categories else None
        return Scaling.of(self.preprocess(X), Y, box, one_hot)

    def fit(self) -> Self:
        """Estimate the hyperparameters and return the model, ready to predict.

        A model that was fitted to its data is left alone. One that was loaded or conditioned
        starts from the hyperparameters that it has.
        """
        earlier, current = self.last_fit
        return self if current else self._fit_from(earlier)

    def _fit_from(self, earlier: Fitted[F] | None) -> Self:
        if len(self.data.blocks) > 1:
            raise RuntimeError("A model with fantasies cannot be fitted. Use refit on real data.")
        with torch.inference_mode(False), torch.no_grad(), threads_for(self.data.work):
            units, infer = self.units(self.scale()), isinstance(self.options["noise"], str)
            self.adopt(
                Fitted.estimate(self.data, units, self.method(units), infer, earlier, self.seed)
            )
        return self

    def similar(
        self, train_X: Table, train_Y: Table, train_Yvar: Table | None = None, **changes: Any
    ) -> Self:
        """An unfitted model of new data with this one's options, but for ``changes``."""
        shared: dict[str, Any] = {
            "seed": self.seed,
            "input_transform": getattr(self, "input_transform", None),
            "outcome_transform": getattr(
                self, "outcome_transform", DEFAULT if self.standardised else None
            ),
        }
        train_X = tables.in_order(train_X, self.input_names)
        train_Y = tables.in_order(train_Y, self.data.output_names)
        if categories := self.data.categories:
            names = tables.column_names(train_X) and self.input_names
            shared["cat_dims"] = {names[i] if names else i: own for i, own in categories.items()}
        return type(self)(train_X, train_Y, train_Yvar, **self.options | shared | changes)

    def refit(self, train_X: Table, train_Y: Table, train_Yvar: Table | None = None) -> Self:
        """A fitted model of new data with this one's options, started from its hyperparameters."""
        return self.similar(train_X, train_Y, train_Yvar).fit_after(self)

    def fit_after(self, earlier: Self) -> Self:
        """Fit, starting from the hyperparameters of an ``earlier`` model of this class."""
        alike = (earlier.data.real.Yvar is None) == (self.data.real.Yvar is None)
        return self._fit_from(earlier.last_fit[0] if alike else None)

    def read_points(self, X: Table) -> Tensor:
        """Any table of points as ``... x N x d`` on the model's device."""
        own, categories = self.data.real.X, self.data.categories
        rows = as_rows(X, own.shape[-1]) if categories else X
        points = read_inputs(rows, "X", self.data.names_in(X), categories)
        if points.dim() < 2:
            points = points.reshape(1, -1) if own.shape[-1] > 1 else points.reshape(-1, 1)
        if not isinstance(X, Tensor):
            checks.require_finite(points, "X")
            require_indices(points, "X", categories, query=True)
        return points.to(own.device)

    def predict(self, X: Table, observation_noise: bool = False) -> tuple[Array, Array]:
        """The mean and standard deviation at any number of points, each ``N x m``.

        Tensors give tensors, and anything else gives NumPy. Labelled points are matched by name.
        """
        mean, variance = self.fitted.marginals(self.read_points(X), observation_noise)
        return like_input(mean, X), like_input(variance.clamp_min(1e-300).sqrt(), X)

    def components(self, X: Table) -> tuple[Array, Array, Array]:
        """The Gaussians that the posterior mixes: means, deviations and weights.

        The first two are ``... x N x m x p``; the weights are ``batch x 1 x m x p``.
        """
        means, variances = self.fitted.components(self.read_points(X))
        deviations, weights = variances.clamp_min(1e-300).sqrt(), self.fitted.rule.probabilities
        return like_input(means, X), like_input(deviations, X), like_input(weights.unsqueeze(-3), X)

    def loo(self) -> LeaveOneOut:
        """Leave-one-out predictions with the hyperparameters held fixed, in closed form."""
        mean, variance = self.fitted.rule.leave_one_out()
        return LeaveOneOut(*self.fitted.in_user_units(mean, variance, self.train_X))

    @property
    def lengthscales(self) -> Tensor:
        """``p x d`` in the user's units, after ``batch`` and ``m``; infinite if ignored."""
        fitted = self.fitted
        return fitted.units.per_input(fitted.lengthscales / fitted.units.gain, torch.inf)

    @property
    def weights(self) -> Tensor:
        """The sub-models' weights, ``p``, after ``batch`` and ``m``. They sum to 1."""
        return self.fitted.units.per_output(self.fitted.fit.weights)

    @property
    def importance(self) -> Importance:
        """How much each input matters over the training data, as shares that sum to 1.

        An input's part is its variance times the mean squared slope along it. A category's comes
        from swapping options between rows, and the interval from paths of the posterior.
        """
        rule, scaling = self.fitted.rule, self.fitted.units.scaling
        with Seeded(self.seed), torch.inference_mode(False):
            draws = scaling.all_inputs(importance_draws(rule, scaling.layout).double(), 0)
        share = draws.mean(-2)
        lower, upper = draws.quantile(draws.new_tensor([0.05, 0.95]), dim=-2)
        parts = share, lower.minimum(share), upper.maximum(share)
        return Importance(*(part.squeeze(-2) for part in parts))

    def __repr__(self) -> str:
        return summarise(self)
