"""The base of every model: fitting, prediction and BoTorch's contract."""

import copy
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from botorch.models.model import FantasizeMixin, Model
from botorch.models.transforms.input import AffineInputTransform
from botorch.posteriors import GPyTorchPosterior
from botorch.utils.types import DEFAULT
from gpytorch.distributions import MultivariateNormal
from gpytorch.utils.transforms import inv_softplus
from torch import Tensor

from torchkrig.core.batch import MIN_VARIANCE, Batch
from torchkrig.core.kernels import Kernel
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.rules import Mixture, relative_noise
from torchkrig.core.trends import Basis, CoefficientPrior, constant
from torchkrig.methods.importance import importance_draws
from torchkrig.models import checks
from torchkrig.models.checks import Observations
from torchkrig.models.posterior import LAZY_FROM, gaussian, jointly, pointwise
from torchkrig.models.saving import Fitted, State, in_precision
from torchkrig.models.scaling import Scaling, Working
from torchkrig.models.store import ModelStore, concatenate
from torchkrig.models.summary import summarise

_VARIANCE_FLOOR = 1.001e-10  # of the outputs' variance; GPyTorch warns below 1e-10


class LeaveOneOut(NamedTuple):
    """The prediction of each observation from the others, ``batch x n x m``, noise included."""

    mean: Tensor
    variance: Tensor


class Importance(NamedTuple):
    """Each input's share of the variation, and its 90% interval. Each is ``d``, after ``m``."""

    share: Tensor
    lower: Tensor
    upper: Tensor


@dataclass(frozen=True)
class Start:
    """An earlier fit to begin from. Its rates times ``stretch^power`` suit the new scaling."""

    state: State
    stretch: Tensor  # batch x 1 x 1 x d


class KrigingModel(ModelStore, FantasizeMixin):
    """A batch of ``p`` Kriging sub-models for each output, and a rule that puts them together.

    A subclass estimates hyperparameters (``_estimate``) and names its kernel (``_kernel``). Its
    state has at least ``rates`` (``batch x m x p x d``) and ``weights``, ``variance`` and
    ``nugget`` (``batch x m x p``). The arguments that all models share are in docs/interface.md.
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

    def _observe(self, rule: Mixture) -> Mixture:
        """Revise the rule after real observations were appended to it."""
        return rule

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
        return self._fitted and (self._fitted, self._input_gain())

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

    def _queries(self, X: Tensor) -> Tensor:
        d = self._blocks[0].X.shape[-1]
        if X.dim() < 2 or X.shape[-1] != d:
            raise ValueError(f"X has shape {tuple(X.shape)}. Give points as rows of {d} inputs.")
        X = X.to(torch.float64)
        if "input_transform" in self._modules:
            X = self.input_transform(X)
        return self._scaling.inputs(X, self._options["dtype"])

    def _latent(
        self, X: Tensor, outputs: list[int] | None, noise: bool | Tensor
    ) -> MultivariateNormal:
        """The joint law at ``X``, before any ``outcome_transform`` is undone."""
        rule, x, scaling = self._predictor(), self._queries(X), self._scaling
        q, covariance = x.shape[-2], None
        if 1 < q < LAZY_FROM:
            mean, covariance = jointly(rule, x)
            variance = covariance.diagonal(dim1=-2, dim2=-1)
        else:
            mean, variance = pointwise(rule.marginals, rule, x)
        variance = variance.clamp_min(_VARIANCE_FLOOR)
        if isinstance(noise, Tensor):
            variance = variance + (self._from_botorch_noise(noise) / scaling.y_scale.square()).mT
        elif noise:
            variance = variance + rule.noise
        mean, variance = scaling.outputs(mean, variance.expand_as(mean))
        dtype = X.dtype if X.is_floating_point() else torch.float64

        def chosen(values: Tensor, dim: int) -> Tensor:
            if outputs is not None:
                values = values.index_select(dim, torch.tensor(outputs, device=values.device))
            return values.to(dtype)

        def build() -> Tensor:
            if q == 1:
                return chosen(variance.unsqueeze(-1), -3)
            full = jointly(rule, x)[1] if covariance is None else covariance
            full = (full * scaling.y_scale.mT.square().unsqueeze(-1)).expand(*variance.shape, q)
            return chosen(full.contiguous().diagonal_scatter(variance, 0, -2, -1), -3)

        return gaussian(chosen(mean, -2), chosen(variance, -2), build)

    def _from_botorch_noise(self, noise: Tensor) -> Tensor:
        """BoTorch gives new noise in standardised units, unless ``outcome_transform`` was set."""
        return noise * self._scaling.y_scale.square() if self._standardised else noise

    def forward(self, X: Tensor) -> MultivariateNormal:
        """The posterior at ``... x q x d`` as a GPyTorch distribution, in ``train_targets``' units."""
        return self._latent(X, None, False)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
        **kwargs: Any,
    ) -> GPyTorchPosterior:
        """BoTorch's posterior at ``batch x q x d``: a Gaussian with the rule's exact moments."""
        if not isinstance(X, Tensor):
            raise TypeError("posterior takes a tensor. Use predict for arrays and DataFrames.")
        outputs = None if output_indices is None else self._output_list(output_indices)
        posterior = GPyTorchPosterior(self._latent(X, outputs, observation_noise))
        if "outcome_transform" in self._modules:
            transform = self.outcome_transform
            transform = transform if outputs is None else transform.subset_output(outputs)
            if X.dtype != torch.float64:
                transform = copy.deepcopy(transform).to(X)
            posterior = transform.untransform_posterior(posterior, X=X)
        if posterior_transform is not None:
            return posterior_transform(posterior=posterior, X=X)
        return posterior

    def _output_list(self, indices: Any) -> list[int]:
        m = self.num_outputs
        if not len(indices) or not all(-m <= i < m for i in indices):
            raise ValueError(f"Output indices {list(indices)} must lie in 0 to {m - 1}.")
        return [int(i) % m for i in indices]

    def _in_user_units(self, mean: Tensor, variance: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
        """The core's ``... x m x N`` moments as ``... x N x m``."""
        mean, variance = (t.mT for t in self._scaling.outputs(mean, variance))
        if "outcome_transform" not in self._modules:
            return mean, variance
        if self.outcome_transform._is_linear:
            return self.outcome_transform.untransform(mean, variance, X=X)
        latent = gaussian(mean.mT, variance.mT.contiguous(), variance.mT.diag_embed)
        posterior = self.outcome_transform.untransform_posterior(GPyTorchPosterior(latent), X=X)
        return posterior.mean, posterior.variance

    def _in_output_units(self, values: Tensor, X: Tensor) -> Tensor:
        """The core's ``... x m x N`` values as ``... x N x m``."""
        Y = self._scaling.outputs(values, values)[0].mT
        if "outcome_transform" in self._modules:
            Y, _ = self.outcome_transform.untransform(Y, X=X)
        return Y

    def _output_scale(self) -> Tensor:
        """The deviation of the outputs in the user's units, ``batch x m``."""
        unit = torch.ones_like(self._scaling.y_scale.mT)
        return self._in_user_units(unit, unit, self._blocks[0].X)[1].sqrt().squeeze(-2)

    def _read_points(self, X: Any) -> Tensor:
        """Any table of points as ``... x N x d`` on the model's device."""
        points = checks.as_float64(X, "X", self._names)
        if points.dim() < 2:
            single = self._blocks[0].X.shape[-1] > 1
            points = points.reshape(1, -1) if single else points.reshape(-1, 1)
        if not isinstance(X, Tensor):
            checks.require_finite(points, "X")
        return points.to(self._device)

    def predict(self, X: Any, observation_noise: bool = False) -> tuple[Any, Any]:
        """The mean and standard deviation at any number of points, each ``N x m``.

        Tensors give tensors, and anything else gives NumPy. A DataFrame is matched by name.
        """
        rule, points = self._predictor(), self._read_points(X)
        mean, variance = pointwise(rule.marginals, rule, self._queries(points))
        variance = variance + rule.noise if observation_noise else variance
        mean, variance = self._in_user_units(mean, variance, points)
        return like_input(mean, X), like_input(variance.clamp_min(1e-300).sqrt(), X)

    def loo(self) -> LeaveOneOut:
        """Leave-one-out predictions with the hyperparameters held fixed, in closed form."""
        moments = self._predictor().leave_one_out()
        return LeaveOneOut(*self._in_user_units(*moments, self.train_inputs[0]))

    def components(self, X: Any) -> tuple[Any, Any, Any]:
        """The Gaussians that the posterior mixes: means, deviations and weights.

        The first two are ``... x N x m x p``; the weights are ``batch x 1 x m x p``.
        """
        transform = self._modules.get("outcome_transform")
        if transform is not None and not transform._is_linear:
            raise ValueError("Under this outcome_transform the components are not Gaussian.")
        rule, points = self._predictor(), self._read_points(X)
        means, variances = pointwise(rule.components, rule, self._queries(points))
        moments = (t.expand_as(means).movedim(-2, 0) for t in (means, variances))
        means, variances = (t.movedim(0, -1) for t in self._in_user_units(*moments, points))  # type: ignore[call-arg]
        parts = means, variances.clamp_min(1e-300).sqrt(), rule.probabilities.unsqueeze(-3)
        return tuple(like_input(part, X) for part in parts)

    def condition_on_observations(self, X: Any, Y: Any, noise: Any = None, **kwargs: Any) -> Self:
        """A model that has also seen ``Y`` at ``X``, with the same hyperparameters, in O(pn²).

        ``Y`` (``... x q x m``) may have leading fantasy dimensions, which share the factors. As
        in ``SingleTaskGP``, the variances in ``noise`` are in standardised units.
        """
        new = checks.read_observations(X, Y, noise, ("X", "Y", "noise"), self._names)
        X, Y, noise = (None if t is None else t.to(self._device) for t in new)
        if Y.shape[-1] != self.num_outputs or X.shape[-1] != self._blocks[0].X.shape[-1]:
            raise ValueError(
                f"X has {X.shape[-1]} columns and Y has {Y.shape[-1]}. Give "
                f"{self._blocks[0].X.shape[-1]} and {self.num_outputs}, as in training."
            )
        if "outcome_transform" in self._modules:
            Y, _ = self.outcome_transform(Y, X=X)
        noise = None if noise is None else self._from_botorch_noise(noise)
        return self._extended(Observations(X, Y, noise))

    def get_fantasy_model(self, inputs: Any, targets: Tensor, noise: Tensor | None = None) -> Self:
        """GPyTorch's conditioning, in the units and layout of ``train_targets``."""

        def by_row(values: Tensor) -> Tensor:
            return values.unsqueeze(-1) if self.num_outputs == 1 else values.mT

        X = inputs[0] if isinstance(inputs, list | tuple) else inputs
        noise = None if noise is None else by_row(noise)
        names = ("inputs", "targets", "noise")
        return self._extended(checks.read_observations(X, by_row(targets), noise, names))

    def _extended(self, new: Observations) -> Self:
        rule, first = self._predictor(), self._blocks[0]
        if new.X.shape[-2] == 0:  # Decoupled fantasies leave some outputs without a point.
            return (
                self._sibling(blocks=[*self._blocks, new]) if new.Y.dim() > first.Y.dim() else self
            )
        new = Observations(*(None if t is None else t.clone() for t in new))
        shapes = [t.shape[:-2] for t in (first.Y, *new) if t is not None]
        real = len(self._blocks) == 1 and torch.broadcast_shapes(*shapes) == shapes[0]
        real = real and not any(t is not None and t.requires_grad for t in new)
        blocks = [concatenate([first, new])] if real else [*self._blocks, new]
        checks.require_rows_within(sum(b.X.shape[-2] for b in blocks), self._options["max_rows"])
        modules = copy.deepcopy(dict(self._modules)) if real else dict(self._modules)
        model = self._sibling(blocks=blocks, current=False, modules=modules)
        data = self._working(new)
        rule = rule.append(data.X, data.y, data.noise)
        model._rule = model._observe(rule) if real else rule
        return model

    def subset_output(self, idcs: list[int]) -> Self:
        """The model of some of the outputs."""
        idcs = self._output_list(idcs)
        modules = copy.deepcopy({k: v for k, v in self._modules.items() if k != "likelihood"})
        if "outcome_transform" in modules:
            modules["outcome_transform"] = self.outcome_transform.subset_output(idcs)
        blocks = [(X, Y[..., idcs], V if V is None else V[..., idcs]) for X, Y, V in self._blocks]
        fitted = self._fit.select_outputs(idcs)
        model = self._sibling(blocks=blocks, fitted=fitted, modules=modules)
        old, new = (m.likelihood.noise_covar.raw_noise for m in (self, model))
        new.copy_(old.view(*self._blocks[0].Y.shape[:-2], -1)[..., idcs].view_as(new))
        return model

    def _per_output(self, values: Tensor) -> Tensor:
        """``batch x m x ...`` without ``m`` if there is one output."""
        return values.squeeze(self._scaling.y_mean.dim() - 2)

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

    @property
    def lengthscales(self) -> Tensor:
        """``p x d`` in the user's units, after ``batch`` and ``m``; infinite for a constant input."""
        state = self._fit.state
        gain = self._input_gain()
        scales = self._axis_rates(state).double() ** (-1 / self._powers(state)) / gain
        return self._per_output(self._scaling.all_inputs(scales, torch.inf))

    @property
    def weights(self) -> Tensor:
        """The sub-models' weights, ``p``, after ``batch`` and ``m``. They sum to 1."""
        return self._per_output(self._fit.state["weights"]).clone()

    @property
    def importance(self) -> Importance:
        """How much each input matters over the training data, as shares that sum to 1.

        An input's part is its variance times the mean squared slope along it. The interval comes
        from paths of the posterior.
        """
        rule = self._predictor()
        with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
            torch.default_generator.manual_seed(self._seed)
            draws = self._scaling.all_inputs(importance_draws(rule).double(), 0)
        share = draws.mean(-2)
        lower, upper = draws.quantile(draws.new_tensor([0.05, 0.95]), dim=-2)
        parts = share, lower.minimum(share), upper.maximum(share)
        return Importance(*(part.squeeze(-2) for part in parts))

    def __repr__(self) -> str:
        return summarise(self)


def like_input(values: Tensor, X: Any) -> Any:
    """``values`` as the kind of thing that ``X`` is: a tensor or an array, in its precision."""
    if isinstance(X, Tensor):
        return values.to(X.device, X.dtype if X.is_floating_point() else torch.float64)
    array = values.detach().cpu().numpy()
    return array.astype(np.float32 if getattr(X, "dtype", None) == np.float32 else np.float64)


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
