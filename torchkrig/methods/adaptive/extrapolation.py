"""What the adaptive covariance expects far from the data.

After a fit, each sub-model judges which inputs act in a straight line, and how unsure it is of each
slope beyond the data. The ``Extrapolating`` kernel takes those judgements. See
docs/explanations/adaptive.md, under "Far from the data".
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchkrig.core.batch import Batch
from torchkrig.core.kernels import Extrapolating, WithTerms
from torchkrig.core.linalg import matmul
from torchkrig.core.rules import Mixture
from torchkrig.methods.adaptive.terms import DEGREES
from torchkrig.methods.base import Estimate, Fit

_MARGIN = 0.15  # how far the box reaches beyond the data, as a share of an input's range
_STRAIGHT_RATIO = 10.0  # A slope this many times its error and its bends is trusted to carry on.

# The variance of a slope beyond the box, as a multiple of a squared slope within it:
_STRAIGHT_VARIANCE = 0.25  # Any curve is straight over a short enough range.
_BENT_VARIANCE = 2.0  # An average slope understates that at the edge.
_BENDS_VARIANCE = 16.0  # The polynomials of degree 2 to 4 are steepest at the edge.

_RATE_DECAY = 4  # The stationary part counts as a slope only while its rate is below about 1/4.


@dataclass(frozen=True, kw_only=True)
class ExtrapolatingFit(Fit):
    """A fit with the fields of an ``Extrapolating`` kernel.

    If they are None, the linear term carries on for ever.
    """

    by_column: ClassVar[tuple[str, ...]] = ("rates", "box")

    box: Tensor | None = None  # 2 x d, the corners within which the polynomials hold
    straight: Tensor | None = None  # p x numeric, 1 where the linear term carries on, or else 0
    doubt: Tensor | None = None  # p x numeric, the variance of a slope beyond the box, over σ²


F = TypeVar("F", bound=ExtrapolatingFit)


class _Slopes(NamedTuple):
    """What the polynomial terms say of each numeric input. Each is ``... x p x numeric``."""

    squared: Tensor  # the squared linear coefficient
    bends: Tensor  # the squared slope of a line that varies as much as degrees 2 to 4 do
    error: Tensor  # the posterior variance of the linear coefficient, over σ²


def extrapolating_kernel(kernel: WithTerms, fit: ExtrapolatingFit) -> WithTerms:
    """Return ``kernel`` with the fit's behaviour beyond its box, or unchanged if it has no box."""
    if fit.box is None or fit.straight is None or fit.doubt is None:
        return kernel
    shared_box = fit.box[..., :1, None, :, :]  # The outputs share their inputs.
    low, high = shared_box.split(1, dim=-2)
    return Extrapolating(
        kernel.kernel,
        kernel.features,
        kernel.terms,
        low=low,
        high=high,
        straight=fit.straight,
        doubt=fit.doubt,
    )


def box_around(X: Tensor, numeric: int, bowl: bool) -> Tensor:
    """Find the box within which the polynomials are trusted.

    Args:
        X: The training points in the core's units, ``... x n x d``.
        numeric: How many of the first columns are numeric. The box holds any value of the others.
        bowl: Whether the function is expected to go on curving. The box then reaches at least one
            range from the centre.

    Returns:
        The lower and the upper corner, ``... x 2 x d``.
    """
    low = X.amin(dim=-2, keepdim=True) - _MARGIN
    high = X.amax(dim=-2, keepdim=True) + _MARGIN
    first_widened = 0 if bowl else numeric
    low[..., first_widened:].clamp_max_(-1)
    high[..., first_widened:].clamp_min_(1)
    return torch.cat([low, high], dim=-2)


def _slopes(batch: Batch, kernel: WithTerms, numeric: int) -> _Slopes:
    """Read the posterior of the polynomials' coefficients off each sub-model."""
    assert batch.site.features is not None
    features = batch.site.features[..., :DEGREES, :, :numeric]
    weights = kernel.terms[..., :DEGREES, None]
    coefficients = weights * matmul(batch.alpha.unsqueeze(-3), features).squeeze(-2)
    squares = coefficients.square()

    centred = features - features.mean(dim=-2, keepdim=True)
    feature_variation = centred.square().sum(dim=-2)
    nonlinear_variation = (squares * feature_variation)[..., 1:, :].sum(dim=-2)
    bends = nonlinear_variation / feature_variation[..., 0, :].clamp_min(1e-30)

    _, error = batch.coefficients(features[..., 0, :, :].mT, weights[..., 0, :])
    return _Slopes(squares[..., 0, :], bends, error)


def with_slopes_beyond(fit: F, batch: Batch, kernel: WithTerms, box: Tensor, numeric: int) -> F:
    """Judge from each sub-model how each numeric input acts beyond the box.

    Args:
        fit: The sub-models' hyperparameters.
        batch: The sub-models, conditioned on the data.
        kernel: Their kernel.
        box: The corners from ``box_around``, ``... x 2 x d``.
        numeric: How many of the first columns are numeric.

    Returns:
        The fit with its ``box``, ``straight`` and ``doubt``, or unchanged if no input is numeric.
    """
    if not numeric:
        return fit
    variance = fit.variance.unsqueeze(-1)
    slopes = _slopes(batch, kernel, numeric)
    straight = slopes.squared > _STRAIGHT_RATIO**2 * (slopes.bends + variance * slopes.error)

    expected_square = slopes.squared / variance + slopes.error
    if_straight = _STRAIGHT_VARIANCE * expected_square
    if_bent = _BENT_VARIANCE * expected_square + _BENDS_VARIANCE * slopes.bends / variance
    # A lengthscale far longer than the box is a slope too, of which the kernel's warp hides most.
    rates = kernel.kernel.lengthscales()[..., :numeric].to(slopes.squared) ** -2
    stationary_slope = rates * (-_RATE_DECAY * rates).exp()
    return replace(
        fit,
        box=box.expand(*straight.shape[:-2], 2, -1).clone(),
        straight=straight.to(slopes.squared.dtype),
        doubt=torch.where(straight, if_straight, if_bent) + stationary_slope,
    )


def with_extrapolation(fit: F, rule: Mixture, numeric: int, bowl: bool = False) -> Estimate[F]:
    """Give a fit and its factorised sub-models their behaviour beyond the data.

    Args:
        fit: The sub-models' hyperparameters.
        rule: The sub-models, conditioned on the data.
        numeric: How many of the first columns are numeric. With 0, nothing changes.
        bowl: Whether the function is expected to go on curving.

    Returns:
        The fit from ``with_slopes_beyond``, and the rule with its kernel and the same factors.
    """
    batch = rule.batch
    assert isinstance(batch.kernel, WithTerms)
    if not numeric:
        return Estimate(fit, rule)
    box = box_around(batch.site.x.squeeze(-3), numeric, bowl)
    fit = with_slopes_beyond(fit, batch, batch.kernel, box, numeric)
    kernel = extrapolating_kernel(batch.kernel, fit)
    return Estimate(fit, replace(rule, batch=batch.with_kernel(kernel)))
