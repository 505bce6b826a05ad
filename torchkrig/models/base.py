"""The base of every model: its shared arguments, fitting, and what can be read off a fit.

This is the side of a model that users see. ``interop/contract.py`` has the side that BoTorch sees.
"""

from __future__ import annotations

import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple, Self

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT
from torch import Tensor

from torchkrig import legacy
from torchkrig.core.smooth import as_constants
from torchkrig.core.threads import threads_for
from torchkrig.data import checks, tables
from torchkrig.data.categories.cat_dims import (
    CatDims,
    CategoryInputs,
    Cells,
    as_rows,
    read_categories,
    read_inputs,
    require_indices,
)
from torchkrig.data.categories.one_hot import OneHot
from torchkrig.data.distributions import Distributions, as_ranges, read_distributions
from torchkrig.data.observations import MAX_ROWS, TrainingData, inside_a_search, read_training_data
from torchkrig.data.ranges import Bounds, labelled_bounds, read_bounds
from torchkrig.data.scaling import Scaling
from torchkrig.data.tables import Array, Table, like_input
from torchkrig.methods.base import F
from torchkrig.models import sensitivity
from torchkrig.models.doubts import doubts_about
from torchkrig.models.fitted import Fitted
from torchkrig.models.interop import transforms
from torchkrig.models.interop.contract import BoTorchModel
from torchkrig.models.interop.summary import summarise
from torchkrig.models.sensitivity import Importance, SobolIndices

_MIN_VARIANCE = 1e-300  # At 0, the gradient of a deviation would be infinite.


class LeaveOneOut(NamedTuple):
    """The prediction of each observation from all the others.

    Attributes:
        mean: The predicted values, ``batch x n x m``.
        variance: Their variances, noise included, ``batch x n x m``.
    """

    mean: Tensor
    variance: Tensor


def _read_box(
    bounds: Bounds, X: Tensor, names: list[Hashable] | None, categories: CategoryInputs
) -> Tensor:
    """Read the user's ``bounds`` for the inputs ``X`` as a tensor ``2 x d`` on their device."""
    if names and categories:
        labelled = labelled_bounds(bounds, names)
        if labelled:  # A category needs no bounds, so any will do.
            bounds = {**labelled, **{names[position]: (0, 1) for position in categories}}
    return read_bounds(bounds, X.shape[-1], names).to(X.device)


class KrigingModel(legacy.StateHooks, BoTorchModel[F]):
    """A batch of ``p`` Kriging sub-models for each output, and a rule that puts them together.

    A subclass defines ``method``, and puts any further arguments in ``options``.

    Args:
        train_X: ``n x d`` inputs. Leading batch dimensions work as in ``SingleTaskGP``.
        train_Y: ``n x m`` or ``n`` outputs.
        train_Yvar: The known variance of each output value.
        noise: ``"infer"``, or one variance for all.
        bounds: The box to scale inputs by, in place of their range.
        seed: An integer leaves torch's generator alone. None takes a seed from it.
        input_transform: One of BoTorch's, which is copied and applied to the inputs first.
        outcome_transform: One of BoTorch's, which is copied and applied to the outputs first.
            Outputs are standardised in any case.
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
        if seed is not None:
            seed = checks.whole_number(seed, "seed", 0)

        with torch.inference_mode(False), torch.no_grad(), threads_for(0):
            categories = read_categories(train_X, cat_dims)
            if categories:
                train_X = as_rows(train_X, Cells(train_X).d)
            real = read_training_data(train_X, train_Y, train_Yvar, noise, max_rows, categories)
            names = tables.column_names(train_X)
            if bounds is not None:
                bounds = _read_box(bounds, real.X, names, categories)
            modules, real = transforms.trained_copies(
                real, categories, input_transform, outcome_transform
            )

        data = TrainingData(
            blocks=(real,),
            names=names,
            single=isinstance(train_X, Tensor) and train_X.dtype == torch.float32,
            categories=categories,
            output_names=tables.column_names(train_Y),
        )
        options = {
            "noise": noise,
            "bounds": bounds,
            "seed": seed,
            "max_rows": max_rows,
            "dtype": dtype,
        }
        if seed is None:
            seed = int(torch.randint(2**62, (), device="cpu"))
        standardised = outcome_transform is DEFAULT
        super().__init__(data, options, seed, standardised, modules)
        self.train()

    # The data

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
        return {
            names[position]: list(options.values)
            for position, options in self.data.categories.items()
        }

    @property
    def train_Y(self) -> Tensor:
        """The outputs in the user's units, ``batch x n x m``."""
        if not hasattr(self, "outcome_transform"):
            return self.data.Y
        Y, _ = self.outcome_transform.untransform(self.data.Y, X=self.train_X)
        return Y

    def options_in_user_units(self) -> list[str]:
        """Name the options that were given and would mean something else on rescaled data."""
        candidates = ("bounds", "lengthscales", "lengthscale_bounds")
        names = [name for name in candidates if self.options.get(name) is not None]
        if self.options["noise"] not in ("infer", 0):
            names.append("noise")
        return names

    def scale(self) -> Scaling:
        """Return the map from the data, after any transforms, to the core's units."""
        X, Y, _ = self.data.real
        bounds = self.options["bounds"]
        box = None if bounds is None else self.preprocess(bounds.to(X))
        one_hot = OneHot.of(self.data.categories, X) if self.data.categories else None
        return Scaling.of(self.preprocess(X), Y, box, one_hot)

    # Fitting

    def fit(self) -> Self:
        """Estimate the hyperparameters.

        A model that was fitted to its data is left alone. One that was loaded or conditioned
        starts from the hyperparameters that it has.

        Returns:
            This model, ready to predict.
        """
        earlier, is_current = self.last_fit
        if is_current:
            return self
        return self._fit_from(earlier)

    def _fit_from(self, earlier: Fitted[F] | None) -> Self:
        """Fit in place, from cold or from an ``earlier`` fit, and return the model."""
        if len(self.data.blocks) > 1:
            raise RuntimeError("A model with fantasies cannot be fitted. Use refit on real data.")
        infer_noise = isinstance(self.options["noise"], str)
        with as_constants(), threads_for(self.data.work):
            units = self.units(self.scale())
            method = self.method(units)
            with units.full_precision():
                fitted = Fitted.estimate(self.data, units, method, infer_noise, earlier, self.seed)
            self.adopt(fitted)
            was_told_noise = not infer_noise or self.data.real.Yvar is not None
            if was_told_noise and not inside_a_search.get():
                for doubt in doubts_about(fitted):
                    warnings.warn(doubt, stacklevel=3)
        return self

    def similar(
        self, train_X: Table, train_Y: Table, train_Yvar: Table | None = None, **changes: Any
    ) -> Self:
        """Make a model of new data with this one's class and options.

        Args:
            train_X: The new inputs, ``n x d``. Labelled columns are matched by name.
            train_Y: The new outputs, ``n x m`` or ``n``.
            train_Yvar: Their known variances.
            **changes: Arguments of the constructor that are to differ from this model's.

        Returns:
            The new model, not yet fitted.
        """
        train_X = tables.in_order(train_X, self.input_names)
        train_Y = tables.in_order(train_Y, self.data.output_names)
        no_transform = DEFAULT if self.standardised else None
        arguments: dict[str, Any] = self.options | {
            "seed": self.seed,
            "input_transform": getattr(self, "input_transform", None),
            "outcome_transform": getattr(self, "outcome_transform", no_transform),
        }
        if self.data.categories:
            names = self.input_names if tables.column_names(train_X) else None
            arguments["cat_dims"] = {
                names[position] if names else position: options
                for position, options in self.data.categories.items()
            }
        arguments.update(changes)
        return type(self)(train_X, train_Y, train_Yvar, **arguments)

    def refit(self, train_X: Table, train_Y: Table, train_Yvar: Table | None = None) -> Self:
        """Fit a model with this one's options to new data, starting from its hyperparameters.

        Args:
            train_X: All the inputs of the new model, ``n x d``.
            train_Y: Their outputs, ``n x m`` or ``n``.
            train_Yvar: The known variances of those.

        Returns:
            The new model, fitted. This one is unchanged.
        """
        return self.similar(train_X, train_Y, train_Yvar).fit_after(self)

    def fit_after(self, earlier: Self) -> Self:
        """Fit this model, starting from the hyperparameters of another.

        Args:
            earlier: A model of this class. The fit starts cold if that one is not fitted, or if
                only one of the two has known noise.

        Returns:
            This model, ready to predict.
        """
        same_kind_of_noise = (earlier.data.real.Yvar is None) == (self.data.real.Yvar is None)
        earlier_fit, _ = earlier.last_fit
        return self._fit_from(earlier_fit if same_kind_of_noise else None)

    # Predicting

    def read_points(self, X: Table) -> Tensor:
        """Convert any table of points to a tensor.

        Args:
            X: The points. Labelled columns are matched by name. A flat sequence is one point or, if
                the model has a single input, many.

        Returns:
            The points on the model's device, ``... x N x d``, with options as their indices.
        """
        train_X = self.data.real.X
        d = train_X.shape[-1]
        categories = self.data.categories
        rows = as_rows(X, d) if categories else X
        points = read_inputs(rows, "X", self.data.names_in(X), categories)
        if points.dim() < 2:
            points = points.reshape(1, -1) if d > 1 else points.reshape(-1, 1)
        if not isinstance(X, Tensor):  # Checking a tensor would make its device wait.
            checks.require_finite(points, "X")
            require_indices(points, "X", categories, query=True)
        return points.to(train_X.device)

    def predict(self, X: Table, observation_noise: bool = False) -> tuple[Array, Array]:
        """Predict at any number of points.

        Args:
            X: The points, ``N x d``. Labelled columns are matched by name.
            observation_noise: Whether to predict a new observation, with its noise, rather than
                the function's value.

        Returns:
            The mean and the standard deviation, each ``N x m``. They are tensors if ``X`` is one,
            and otherwise NumPy arrays.
        """
        mean, variance = self.fitted.marginals(self.read_points(X), observation_noise)
        deviation = variance.clamp_min(_MIN_VARIANCE).sqrt()
        return like_input(mean, X), like_input(deviation, X)

    def components(self, X: Table) -> tuple[Array, Array, Array]:
        """Predict with each of the Gaussians that the posterior mixes.

        Args:
            X: The points, ``... x N x d``.

        Returns:
            The means and the standard deviations, each ``... x N x m x p``, and the weights,
            ``batch x 1 x m x p``. They are tensors if ``X`` is one, and otherwise NumPy arrays.
        """
        means, variances = self.fitted.components(self.read_points(X))
        deviations = variances.clamp_min(_MIN_VARIANCE).sqrt()
        weights = self.fitted.rule.probabilities.unsqueeze(-3)
        return like_input(means, X), like_input(deviations, X), like_input(weights, X)

    def loo(self) -> LeaveOneOut:
        """Predict each observation from the others, in closed form with fixed hyperparameters.

        Returns:
            The ``mean`` and the ``variance``, noise included, each ``batch x n x m``.
        """
        with self.fitted.units.full_precision():
            mean, variance = self.fitted.rule.leave_one_out()
        return LeaveOneOut(*self.fitted.in_user_units(mean, variance, self.train_X))

    # What the fit has learned

    @property
    def lengthscales(self) -> Tensor:
        """The sub-models' lengthscales in the user's units. That of an ignored input is infinite.

        The shape is ``batch x m x p x d``, without ``m`` if there is one output.
        """
        units = self.fitted.units
        return units.per_input(self.fitted.lengthscales / units.gain, torch.inf)

    @property
    def weights(self) -> Tensor:
        """The sub-models' weights, which sum to 1.

        The shape is ``batch x m x p``, without ``m`` if there is one output.
        """
        return self.fitted.units.per_output(self.fitted.fit.weights)

    @property
    def importance(self) -> Importance:
        """Each input's share of the squared slope over the training data. The shares sum to 1.

        An input's part is its variance times the mean squared slope along it. A category's comes
        from swapping options between rows, and the interval from paths of the posterior. This
        screens many inputs quickly. For shares of the output's variance, use ``sobol``.
        """
        with self.fitted.units.full_precision():
            return sensitivity.importance(self.fitted, self.seed)

    def sobol(
        self,
        bounds: Bounds | None = None,
        *,
        distributions: Distributions | None = None,
        num_samples: int | None = None,
    ) -> SobolIndices:
        """Split each output's variance among the inputs, which vary independently.

        Args:
            bounds: The box in which the inputs are uniform, or log-uniform under a ``Log10``
                transform. By default it is the model's ``bounds``, or else the range of the data.
                A search's ``bounds`` will do, with any ``Integer`` or other kinds of input. A
                category's options are equally likely.
            distributions: For any inputs that vary otherwise, by name or position: one of SciPy's
                distributions, a dict of a category's probabilities, or one value to hold.
            num_samples: A power of 2. The model is evaluated at ``d + 2`` times as many points. By
                default it is 256 to 4,096, according to their cost.

        Returns:
            Sobol's ``first_order`` and ``total_order`` indices. Each has the posterior mean
            ``share``, and the ``lower`` and ``upper`` ends of a 90% interval that includes the
            error of sampling. These are ``batch x m x d``, without ``m`` if there is one output.
        """
        X = self.data.real.X
        names = self.input_names
        categories = self.data.categories
        box = self.options["bounds"]
        if bounds is not None:
            box = _read_box(as_ranges(bounds), X, names, categories)
        quantiles = read_distributions(distributions, bounds, names, X.shape[-1], categories)
        with self.fitted.units.full_precision():
            return sensitivity.sobol(self.fitted, box, quantiles, num_samples, self.seed)

    def __repr__(self) -> str:
        return summarise(self)
