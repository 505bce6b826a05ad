"""What the models with a named kernel, a trend and an estimated likelihood have in common."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkrig.core.correlations import Family, family
from torchkrig.core.kernels import Kernel, Stationary
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.newton import Modes
from torchkrig.core.parameters import Prior
from torchkrig.core.trends import POLYNOMIALS, Basis, polynomial_terms
from torchkrig.models import checks
from torchkrig.models.base import KrigingModel
from torchkrig.models.saving import State
from torchkrig.models.scaling import Scaling, Working

Trend = str | Callable[[Tensor], Tensor]


class Solution(NamedTuple):
    """One fit for each of ``G`` groups, with the problem that it solves."""

    likelihood: Likelihood
    prior: Prior
    modes: Modes

    def flat_state(self) -> dict[str, Tensor]:
        """The state of one sub-model for each group."""
        hyper, variance = self.likelihood.hyperparameters(self.modes.phi), self.modes.variance
        state = {"rates": hyper.rates, "nugget": hyper.nugget, "variance": variance}
        state |= {"weights": torch.ones_like(variance), "parameters": self.modes.phi}
        return {key: value.unsqueeze(1) for key, value in state.items()}


def _user_basis(trend: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
    """The user's basis at ``... x N x d``; it sees one plain table of points."""
    rows = X.flatten(0, -2)
    F = trend(rows)
    if not isinstance(F, Tensor) or F.dim() != 2 or len(F) != len(rows):
        raise ValueError(
            "trend must map an N x d tensor to an N x k tensor, with torch operations."
        )
    return F.to(X.dtype).view(*X.shape[:-1], F.shape[-1])


class NamedKernelModel(KrigingModel):
    """A model whose options hold a ``kernel`` and its ``power``."""

    @property
    def _family(self) -> Family:
        return family(self._options["kernel"], self._options["power"])

    def _stationary(self, rates: Tensor) -> Stationary:
        return Stationary((self._family,), rates)

    def _kernel(self, state: State) -> Kernel:
        return self._stationary(state["rates"])

    def _powers(self, state: State) -> Any:
        return self._family.power


class EstimatedModel(NamedKernelModel):
    """One that is fitted by its likelihood, and may have a ``trend`` among its options."""

    def _set_kernel_and_trend(self, kernel: str, power: float, trend: Trend) -> None:
        family(kernel, power)
        self._options.update(kernel=kernel, power=power)
        self._set_trend(trend)

    def _set_trend(self, trend: Trend) -> None:
        X, Y, _ = self._blocks[0]
        X = self._transformed(X)
        if callable(trend):
            F = _user_basis(trend, X)
            checks.require_finite(F, "trend(train_X)", "Give a basis that is finite on the data.")
            terms = F.shape[-1]
        else:
            checks.one_of(trend, "trend", POLYNOMIALS)
            d = len(Scaling.of(X, Y, None).columns)
            terms = polynomial_terms(list(POLYNOMIALS).index(trend), d)
        if terms > 1 and terms >= X.shape[-2]:
            raise ValueError(
                f"trend={getattr(trend, '__name__', trend)!r} has {terms} terms, too many for "
                f"{X.shape[-2]} rows. Use a simpler trend, or give at least {terms + 1} rows."
            )
        self._options["trend"] = trend

    def _basis(self, state: State) -> Basis:
        trend, scaling = self._options.get("trend", "constant"), self._scaling
        if not callable(trend):
            return POLYNOMIALS[trend]
        return lambda x: _user_basis(trend, scaling.restore_inputs(x.double())).to(x.dtype)

    def _scale(self, X: Tensor, Y: Tensor, bounds: Tensor | None) -> Scaling:
        scaling, trend = Scaling.of(X, Y, bounds), self._options.get("trend")
        if not callable(trend):
            return scaling
        # Centring the outputs would add a constant to a basis that lacks one.
        F = torch.nn.functional.normalize(_user_basis(trend, X), dim=-2, eps=1e-300)
        ones = F.new_ones(*F.shape[:-1], 1)
        misfit = (F @ (torch.linalg.pinv(F) @ ones) - ones).abs().amax(-2, keepdim=True)
        return replace(scaling, y_mean=scaling.y_mean * (misfit < 1e-6))

    def _options_in_user_units(self) -> list[str]:
        return super()._options_in_user_units() + ["trend"] * callable(self._options.get("trend"))

    def _own_likelihood(self, data: Working, **options: Any) -> Likelihood:
        return self._likelihood(data, self._basis({}), families=(self._family,), **options)

    @property
    def log_likelihood(self) -> Tensor:
        """Each sub-model's log density of the outputs, in their units; shaped as ``weights``."""
        rule = self._predictor()
        value = rule.batch.log_likelihood(rule.variance)
        value = value - rule.batch.trend.n * self._scaling.y_scale.mT.log()
        return value.squeeze(-2)
