"""The base of every model: conditioning, and what can be read off a fit."""

import copy
from typing import Any, NamedTuple, Self

import torch
from botorch.models.model import FantasizeMixin
from torch import Tensor

from torchkrig.core.rules import Mixture
from torchkrig.methods.importance import importance_draws
from torchkrig.models import checks
from torchkrig.models.checks import Observations
from torchkrig.models.prediction import PredictingModel
from torchkrig.models.store import concatenate
from torchkrig.models.summary import summarise


class Importance(NamedTuple):
    """Each input's share of the variation, and its 90% interval. Each is ``d``, after ``m``."""

    share: Tensor
    lower: Tensor
    upper: Tensor


class KrigingModel(PredictingModel, FantasizeMixin):
    """A batch of ``p`` Kriging sub-models for each output, and a rule that puts them together.

    The arguments that all models share are in docs/interface.md.
    """

    def _observe(self, rule: Mixture) -> Mixture:
        """Revise the rule after real observations were appended to it."""
        return rule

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
        new = Observations(
            new.X.clone(), new.Y.clone(), None if new.Yvar is None else new.Yvar.clone()
        )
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

    @property
    def lengthscales(self) -> Tensor:
        """``p x d`` in the user's units, after ``batch`` and ``m``; infinite if ignored."""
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
