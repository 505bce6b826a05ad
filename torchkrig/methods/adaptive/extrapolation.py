"""What the adaptive covariance expects far from the data. See docs/adaptive.md."""

from dataclasses import dataclass, replace
from typing import ClassVar, TypeVar

import torch
from torch import Tensor

from torchkrig.core.batch import Batch
from torchkrig.core.kernels import Extrapolating, WithTerms
from torchkrig.core.linalg import matmul
from torchkrig.core.rules import Mixture
from torchkrig.methods.base import Estimate, Fit

_MARGIN = 0.15  # of an input's range, beyond the data
_STRAIGHT = 10.0  # times its error and its bends, the slope that is trusted to carry on
# The variance of a slope beyond the data, over its square within:
_BENT = 2.0  # An average slope understates that at the edge.
_STILL_STRAIGHT = 0.25  # Any curve is straight over a short enough range.
_EDGE = 16.0  # for the bends, which are steepest there


@dataclass(frozen=True, kw_only=True)
class ExtrapolatingFit(Fit):
    """The fields of an ``Extrapolating`` kernel. Without them, the linear term never stops."""

    by_column: ClassVar[tuple[str, ...]] = ("rates", "box")

    box: Tensor | None = None  # 2 x d
    straight: Tensor | None = None  # p x numeric
    doubt: Tensor | None = None  # p x numeric


F = TypeVar("F", bound=ExtrapolatingFit)


def extrapolating_kernel(kernel: WithTerms, fit: ExtrapolatingFit) -> WithTerms:
    """``kernel``, as the fit says that it goes on."""
    if fit.box is None or fit.straight is None or fit.doubt is None:
        return kernel
    low, high = fit.box[..., :1, None, :, :].split(1, -2)  # The outputs share their inputs.
    own = kernel.kernel, kernel.features, kernel.terms
    return Extrapolating(*own, low=low, high=high, straight=fit.straight, doubt=fit.doubt)


def box_around(X: Tensor, numeric: int, bowl: bool) -> Tensor:
    """The corners, ``... x 2 x d``, within which the polynomials are trusted."""
    low, high = X.amin(-2, keepdim=True) - _MARGIN, X.amax(-2, keepdim=True) + _MARGIN
    wide = slice(0 if bowl else numeric, None)  # A bowl is expected to go on curving.
    low[..., wide].clamp_max_(-1)
    high[..., wide].clamp_min_(1)
    return torch.cat([low, high], -2)


def _slopes(batch: Batch, kernel: WithTerms, d: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each input's squared linear coefficient, the like for its bends, and its variance over σ²."""
    assert batch.site.features is not None
    features, weights = batch.site.features[..., :4, :, :d], kernel.terms[..., :4, None]
    squares = (weights * matmul(batch.alpha.unsqueeze(-3), features).squeeze(-2)).square()
    spreads = (features - features.mean(-2, keepdim=True)).square().sum(-2)
    bends = (squares * spreads)[..., 1:, :].sum(-2) / spreads[..., 0, :].clamp_min(1e-30)
    _, errors = batch.coefficients(features[..., 0, :, :].mT, weights[..., 0, :])
    return squares[..., 0, :], bends, errors


def with_limits(fit: F, batch: Batch, kernel: WithTerms, box: Tensor, numeric: int) -> F:
    """Judge from each sub-model in ``batch`` which of the first inputs act in a straight line."""
    if not numeric:
        return fit
    variance = fit.variance.unsqueeze(-1)
    slopes, bends, errors = _slopes(batch, kernel, numeric)
    straight = slopes > _STRAIGHT**2 * (bends + variance * errors)
    # A lengthscale far beyond the data is a slope too, of which the warp hides most.
    rates = kernel.kernel.lengthscales()[..., :numeric].to(slopes) ** -2
    squares = slopes / variance + errors
    doubt = (_STILL_STRAIGHT * squares).where(straight, _BENT * squares + _EDGE * bends / variance)
    return replace(
        fit,
        box=box.expand(*slopes.shape[:-2], 2, -1).clone(),
        straight=straight.to(slopes.dtype),
        doubt=doubt + rates * (-4 * rates).exp(),
    )


def with_extrapolation(fit: F, rule: Mixture, numeric: int, bowl: bool = False) -> Estimate[F]:
    """The fit with its limits, and its ``rule`` as it goes on beyond the data."""
    batch, kernel = rule.batch, rule.batch.kernel
    assert isinstance(kernel, WithTerms)
    if not numeric:
        return Estimate(fit, rule)
    box = box_around(batch.site.x.squeeze(-3), numeric, bowl)
    fit = with_limits(fit, batch, kernel, box, numeric)
    return Estimate(fit, replace(rule, batch=batch.with_kernel(extrapolating_kernel(kernel, fit))))
