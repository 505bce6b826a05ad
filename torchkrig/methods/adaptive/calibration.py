"""Scales the intervals after a search by the errors that were made equally far from its best point.

One ``σ²`` is too large for the clump and too small for the box, or the other way round. So the rows
are sorted into shells around the clump's centre, and each shell's leave-one-out errors set the
width of the intervals in it. See docs/explanations/after-a-search.md.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.rescaled import Scale
from torchkrig.core.rules import Mixture
from torchkrig.core.transfer import upload_like
from torchkrig.methods.adaptive.clumped import ClumpedFit, F

# The shells. Stored fits have a scale for each, so these numbers are part of their format.
_INNERMOST = 0.003  # as a share of an input's range
_LOG_RADII = np.linspace(math.log(_INNERMOST), math.log(0.6), 12)
_BLEND_WIDTH = 0.3  # in log radius, over which one shell's scale passes into the next one's

_SHELL_WIDTH = 0.5  # in log radius, within which a row counts for a shell
_PRIOR_ROWS_PER_INPUT = 0.2  # Every shell also has so many rows whose errors are as predicted.
_MAX_SQUARED_SCORE = 1e4

# Left-out errors understate new ones most where the values have long tails, and where the centre is
# on a bound, from which the rows look in one direction only.
_KURTOSIS_POWER = 1 / 6
_ON_A_BOUND = 1.4
_BOUND_TOLERANCE = 1e-3  # as a share of an input's range


def error_scale(fit: ClumpedFit) -> Scale | None:
    """Return the factor on the fit's deviations as a function of the point, or None if it is 1."""
    log_scales = fit.log_error_scales
    if log_scales is None:
        return None

    def scale(x: Tensor) -> Tensor:
        shares = _log_closeness(fit, x, _BLEND_WIDTH).softmax(dim=-1)
        return (shares * log_scales.unsqueeze(-2)).sum(dim=-1).exp()

    return scale


def calibrated(fit: F, rule: Mixture) -> F:
    """Give each shell the root mean square of its rows' standardised leave-one-out errors.

    Args:
        fit: A fit with the terms for a clump.
        rule: Its sub-models, conditioned on the data and not yet rescaled.

    Returns:
        The fit with its ``log_error_scales``.
    """
    assert fit.clump_centre is not None
    y = rule.batch.y.squeeze(-2)
    mean, variance = rule.leave_one_out()
    membership = _log_closeness(fit, rule.points, _SHELL_WIDTH).exp()
    prior_rows = _PRIOR_ROWS_PER_INPUT * fit.clump_centre.shape[-1]

    def by_shell(values: Tensor) -> Tensor:
        """Average values ``... x n`` over each shell, whose prior rows have the value 1."""
        total = (membership * values.unsqueeze(-1)).sum(dim=-2)
        return (total + prior_rows) / (membership.sum(dim=-2) + prior_rows)

    squared_scores = ((y - mean).square() / variance).clamp_max(_MAX_SQUARED_SCORE)
    is_on_a_bound = _is_on_a_bound(fit.clump_centre, rule.points)
    optimism = _kurtosis(y) ** _KURTOSIS_POWER * _ON_A_BOUND ** is_on_a_bound.to(y.dtype)
    signal_share = (1 - rule.noise / variance).clamp(0, 1)  # Noise is not understated.
    log_scales = by_shell(squared_scores).log() / 2 + by_shell(signal_share) * optimism.log()

    # Rows that stay on a bound say nothing of the errors off it, so they narrow no interval.
    log_scales = torch.where(is_on_a_bound, log_scales.clamp_min(0), log_scales)
    return replace(fit, log_error_scales=log_scales)


def _log_closeness(fit: ClumpedFit, x: Tensor, width: float) -> Tensor:
    """Return the log of a Gaussian weight of each point for each shell, ``... x N x shells``.

    The radius weights each input by its inverse lengthscale, as the ``Clumped`` kernel does.
    """
    assert fit.clump_centre is not None
    numeric = fit.clump_centre.shape[-1]
    relevances = torch.nn.functional.normalize(fit.rates[..., :numeric].sqrt(), p=1, dim=-1)
    relevance = fit.weights.unsqueeze(-2) @ relevances
    shared_centre = fit.clump_centre[..., :1, None, :]  # The outputs share their inputs.
    offsets = (x.squeeze(-3)[..., :numeric] - shared_centre).clamp(-1, 1)
    log_radius = (offsets.square() @ relevance.mT + _INNERMOST**2).log() / 2
    return -((log_radius - upload_like(_LOG_RADII, x)) / width).square() / 2


def _kurtosis(y: Tensor) -> Tensor:
    """Return the kurtosis of the values ``... x n``, as ``... x 1``. That of a constant is 1."""
    squares = (y - y.mean(dim=-1, keepdim=True)).square()
    kurtosis = squares.square().mean(dim=-1) / squares.mean(dim=-1).square()
    return kurtosis.nan_to_num(nan=1, posinf=1).unsqueeze(-1)


def _is_on_a_bound(centre: Tensor, X: Tensor) -> Tensor:
    """Tell whether the centre has the rows' least or greatest value of any input, ``... x 1``."""
    low, high = X.squeeze(-3)[..., : centre.shape[-1]].aminmax(dim=-2)
    gaps = torch.minimum(centre - low, high - centre)
    return (gaps < _BOUND_TOLERANCE).any(dim=-1, keepdim=True)
