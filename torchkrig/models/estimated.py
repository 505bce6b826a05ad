"""What the models that are fitted by their likelihood share: a trend, and ``log_likelihood``."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchkrig.core.correlations import Family, family
from torchkrig.core.trends import POLYNOMIALS, Basis, polynomial_terms
from torchkrig.data import checks
from torchkrig.data.scaling import Scaling
from torchkrig.data.units import Units
from torchkrig.methods.base import F
from torchkrig.models.base import KrigingModel
from torchkrig.models.fitted import Fitted

Trend = str | Callable[[Tensor], Tensor]


def _user_basis(trend: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
    """The user's basis at ``... x N x d``; it sees one plain table of points."""
    rows = X.flatten(0, -2)
    F = trend(rows)
    if not isinstance(F, Tensor) or F.dim() != 2 or len(F) != len(rows):
        raise ValueError("trend must map an N x d tensor to an N x k tensor, in torch operations.")
    return F.to(X.dtype).view(*X.shape[:-1], F.shape[-1])


def log_likelihood(fitted: Fitted) -> Tensor:
    """Each sub-model's log density of the values that it is conditioned on, in the user's units."""
    rule, scale = fitted.rule, fitted.units.scaling.y_scale
    value = rule.batch.log_likelihood(rule.variance) - rule.batch.trend.n * scale.mT.log()
    return value.squeeze(-2)


class EstimatedModel(KrigingModel[F]):
    """Its options may hold a ``trend``, and a ``kernel`` with its ``power``."""

    @property
    def family(self) -> Family:
        """The kernel that the options name."""
        return family(self.options["kernel"], self.options["power"])

    def checked_trend(self, trend: Trend) -> Trend:
        """Refuse a trend that this data cannot determine."""
        X = self.preprocess(self.data.real.X)
        if callable(trend):
            F = _user_basis(trend, X)
            checks.require_finite(F, "trend(train_X)", "Give a basis that is finite on the data.")
            terms = F.shape[-1]
        else:
            checks.one_of(trend, "trend", POLYNOMIALS)
            terms = polynomial_terms(list(POLYNOMIALS).index(trend), len(self.scale().columns))
        if terms > 1 and terms >= X.shape[-2]:
            raise ValueError(
                f"trend={getattr(trend, '__name__', trend)!r} has {terms} terms, too many for "
                f"{X.shape[-2]} rows. Use a simpler trend, or give at least {terms + 1} rows."
            )
        return trend

    def basis(self, units: Units) -> Basis:
        """The trend, as a function of points in the core's units."""
        trend, restore = self.options["trend"], units.scaling.restore_inputs
        if callable(trend):
            return lambda x: _user_basis(trend, restore(x.double())).to(x.dtype)
        if trend == "constant" or not (layout := units.scaling.layout).sizes:
            return POLYNOMIALS[trend]
        return lambda x: POLYNOMIALS[trend](x[..., : layout.numeric])

    def scale(self) -> Scaling:
        scaling, trend = super().scale(), self.options.get("trend")
        if not callable(trend):
            return scaling
        # Centring the outputs would add a constant to a basis that lacks one.
        F = _user_basis(trend, self.preprocess(self.data.real.X))
        F, ones = torch.nn.functional.normalize(F, dim=-2, eps=1e-300), F.new_ones(*F.shape[:-1], 1)
        misfit = (F @ (torch.linalg.pinv(F) @ ones) - ones).abs().amax(-2, keepdim=True)
        return replace(scaling, y_mean=scaling.y_mean * (misfit < 1e-6))

    def options_in_user_units(self) -> list[str]:
        return super().options_in_user_units() + ["trend"] * callable(self.options.get("trend"))

    @property
    def log_likelihood(self) -> Tensor:
        """Each sub-model's log density of the outputs, in their units; shaped as ``weights``."""
        return log_likelihood(self.fitted)
