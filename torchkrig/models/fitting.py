"""Fitting: what a model class supplies, and how data gets to it."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from botorch.models.model import Model
from botorch.models.transforms.input import AffineInputTransform
from botorch.utils.types import DEFAULT
from gpytorch.utils.transforms import inv_softplus
from torch import Tensor

from torchkrig.core.batch import MIN_VARIANCE, Batch
from torchkrig.core.kernels import Kernel
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.rules import Mixture, relative_noise
from torchkrig.core.trends import Basis, CoefficientPrior, constant
from torchkrig.models import checks
from torchkrig.models.checks import Observations
from torchkrig.models.saving import Fitted, State, in_precision
from torchkrig.models.scaling import Scaling, Working
from torchkrig.models.store import ModelStore


@dataclass(frozen=True)
class Start:
    """An earlier fit to begin from. Its rates times ``stretch^power`` suit the new scaling."""

    state: State
    stretch: Tensor  # batch x 1 x 1 x d


class FittingModel(ModelStore):
    """Fits a batch of ``p`` sub-models for each output, and keeps their factorisation.

    A subclass estimates hyperparameters (``_estimate``) and names its kernel (``_kernel``). Its
    state has at least ``rates`` (``batch x m x p x d``) and ``weights``, ``variance`` and
    ``nugget`` (``batch x m x p``).
    """

    @abstractmethod
    def _estimate(self, data: Working, start: Start | None) -> State:
        """Fit. A subclass that has built the rule on the way may leave it in ``_rule``."""

    @abstractmethod
    def _kernel(self, state: State) -> Kernel:
        """The sub-models' covariance."""

    def _basis(self, state: State) -> Basis:
        return constant

    def _coefficient_prior(self, state: State) -> CoefficientPrior | None:
        return None

    def _powers(self, state: State) -> Tensor | float:
        """The power that turns lengthscales into rates; a tensor is ``p x 1``."""
        return 2.0

    def _axis_rates(self, state: State) -> Tensor:
        """How fast the distance grows along each input, ``batch x m x p x d``."""
        return state["rates"]

    def _scale(self, X: Tensor, Y: Tensor, bounds: Tensor | None) -> Scaling:
        return Scaling.of(X, Y, bounds)

    def _options_in_user_units(self) -> list[str]:
        """The options that were given and would mean something else on rescaled data."""
        names = ["bounds", "lengthscales", "lengthscale_bounds"]
        given = [name for name in names if self._options.get(name) is not None]
        return given + ["noise"] * (self._options["noise"] not in ("infer", 0))

    def _assemble(self, data: Working, state: State) -> Mixture:
        """Factorise the sub-models."""
        noise = relative_noise(data.noise, state["variance"], state["nugget"], data.y.shape[-1])
        kernel, basis, prior = (
            self._kernel(state),
            self._basis(state),
            self._coefficient_prior(state),
        )
        batch = Batch.condition(kernel, basis, data.X, data.y, noise, prior)
        return Mixture(batch, state["weights"], state["variance"], state["nugget"])

    def _with_variance(self, data: Working, state: State, degrees: int) -> State:
        """Add the profiled ``σ² = yᵀPy / degrees`` to a state that lacks it."""
        if "variance" in state:
            return state
        rule = self._assemble(data, state | {"variance": torch.ones_like(state["nugget"])})
        variance = (rule.batch.trend.sum_of_squares / degrees).clamp_min(MIN_VARIANCE)
        self._rule = replace(rule, variance=variance)
        return state | {"variance": variance}

    def _likelihood(self, data: Working, basis: Basis, **options: Any) -> Likelihood:
        """The likelihood of each output, with this model's noise."""
        return Likelihood(
            data.flatten(data.X),
            data.flatten(data.y),
            data.flatten(basis(data.X)),
            infer_noise=self._infers_noise,
            known_noise=None if data.noise is None else data.flatten(data.noise),
            **options,
        )

    def _rng(self) -> np.random.Generator:
        """Draws are made on the host and shared by the outputs, so none depends on the batch."""
        return np.random.default_rng(self._seed)

    @property
    def _infers_noise(self) -> bool:
        return isinstance(self._options["noise"], str) and self._blocks[0].Yvar is None

    @property
    def _scaling(self) -> Scaling:
        return self._fit.scaling

    @property
    def _fit(self) -> Fitted:
        if self._fitted is None:
            self.fit()
        assert self._fitted is not None
        return self._fitted

    def _working(self, block: Observations) -> Working:
        block = block._replace(X=self._transformed(block.X))
        return self._scaling.working(block, self._options["dtype"])

    def _input_gain(self) -> Tensor:
        """The core's units per unit of the user's, ``batch x 1 x 1 x kept``."""
        scaling = self._scaling
        gain = scaling.gain
        if isinstance(transform := self._modules.get("input_transform"), AffineInputTransform):
            width = transform.coefficient
            if hasattr(transform, "indices"):
                ones = width.new_ones(*width.shape[:-1], scaling.centre.shape[-1])
                width = ones.index_copy(-1, transform.indices, width)
            gain = gain * scaling.kept(width if transform.reverse else 1 / width).abs()
        return gain.unsqueeze(-2)

    def _given_rates(self, lengthscales: Tensor, power: float, data: Working) -> Tensor:
        """The user's ``... x p x d`` lengthscales as rates, ``batch x m x p x kept``."""
        scaling, given = self._scaling, lengthscales.to(self._device)
        if self.num_outputs == 1 and given.dim() > 2:
            given = given.unsqueeze(-3)
        try:
            given = given.expand(*data.shape, -1, scaling.centre.shape[-1])
        except RuntimeError:
            raise ValueError(
                f"lengthscales has shape {tuple(lengthscales.shape)}. Give one for each of the "
                f"{scaling.centre.shape[-1]} inputs, in the shape of model.lengthscales."
            ) from None
        scaled = scaling.kept(given) * self._input_gain()
        return torch.where(scaled > 0, scaled**-power, 0).to(data.X.dtype)

    def _predictor(self) -> Mixture:
        state = self._fit.state
        if self._rule is None:
            with torch.inference_mode(False), torch.no_grad():
                state = in_precision(state, self._options["dtype"], self._device)
                rule = self._assemble(self._working(self._blocks[0]), state)
                for data in map(self._working, self._blocks[1:]):
                    rule = rule.append(data.X, data.y, data.noise)
            self._rule = rule
        return self._rule

    def fit(self) -> Self:
        """Estimate the hyperparameters and return the model, ready to predict.

        A model that was fitted to its data is left alone. One that was loaded or conditioned
        starts from the hyperparameters that it has.
        """
        if not self._current:
            self._fit_from(self._handover())
        return self

    def _handover(self) -> tuple[Fitted, Tensor] | None:
        """The fit for a later one to start from, and the scale of its inputs."""
        return None if self._fitted is None else (self._fitted, self._input_gain())

    def _fit_from(self, earlier: tuple[Fitted, Tensor] | None) -> None:
        if len(self._blocks) > 1:
            raise RuntimeError("A model with fantasies cannot be fitted. Use refit on real data.")
        before = self._fitted, self._rule
        with torch.inference_mode(False), torch.no_grad():
            X, Y, Yvar = self._blocks[0]
            bounds = self._options["bounds"]
            bounds = None if bounds is None else self._transformed(bounds.to(X))
            scaling = self._scale(self._transformed(X), Y, bounds)
            try:
                self._fitted, self._rule = Fitted(scaling, {}), None
                data = self._working(self._blocks[0])
                if data.noise is not None:  # Appended rows without a variance take the mean one.
                    noise = data.noise.where(~data.noise.isnan(), data.noise.nanmean(-1, True))
                    data = Working(data.X, data.y, noise)
                state = self._estimate(
                    data, earlier and _start(*earlier, scaling, self._input_gain(), data.X.dtype)
                )
                if data.noise is not None:
                    state["nugget"] = data.noise.mean(-1) / state["variance"]
                self._fitted = Fitted(scaling, state)
                self._predictor()
            except BaseException:
                self._fitted, self._rule = before
                raise
            noise = self._predictor().noise * scaling.y_scale.mT.square()
            raw = self.likelihood.noise_covar.raw_noise
            raw.copy_(inv_softplus(noise.clamp_min(1e-300)).view_as(raw))
        self._current = True
        self.eval()

    def custom_fit(self, mll: Any, **ignored: Any) -> Any:
        """What ``fit_gpytorch_mll`` calls. Its optimiser options do not apply."""
        self.fit()
        return mll.eval()

    def refit(self, train_X: Any, train_Y: Any, train_Yvar: Any = None) -> Self:
        """A fitted model of new data with this one's options, started from its hyperparameters."""
        transforms = {
            "input_transform": self._modules.get("input_transform"),
            "outcome_transform": self._modules.get(
                "outcome_transform", DEFAULT if self._standardised else None
            ),
        }
        if self._names and sorted(map(str, checks.column_names(train_X) or ())) == sorted(
            map(str, self._names)
        ):
            train_X = train_X[self._names]
        model = type(self)(train_X, train_Y, train_Yvar, **self._options, **transforms)
        alike = (model._blocks[0].Yvar is None) == (self._blocks[0].Yvar is None)
        model._fit_from(self._handover() if alike else None)
        return model

    @classmethod
    def construct_inputs(cls, training_data: Any, **options: Any) -> dict[str, Any]:
        """The constructor's arguments for a BoTorch dataset; Ax passes ``model_options`` here."""
        return Model.construct_inputs(training_data) | options


def _start(
    earlier: Fitted, old_gain: Tensor, scaling: Scaling, gain: Tensor, dtype: torch.dtype
) -> Start | None:
    """The earlier fit as a starting point, unless the inputs or outputs have changed."""
    old, device = earlier.scaling, gain.device
    if old.y_mean.shape != scaling.y_mean.shape or old_gain.shape != gain.shape:
        return None
    if not torch.equal(old.columns.to(device), scaling.columns):
        return None
    stretch = (old_gain.to(device) / gain).nan_to_num(1, 1)
    return Start(
        in_precision(earlier.state, dtype, device), stretch.where(stretch > 0, 1.0).to(dtype)
    )
