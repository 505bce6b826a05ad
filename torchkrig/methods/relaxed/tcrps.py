"""The truncated continuous ranked probability score (tCRPS) of a Gaussian (Petit 2022, appendix A).

It judges a prediction only over a range of values. ``selection`` chooses the relaxation set by it,
and ``scores.tcrps`` offers it to users. ``Φ`` and ``φ`` are the standard normal's CDF and density.
"""

import math

import torch
from torch import Tensor

_MAX_DEVIATIONS = 40.0  # Beyond this many, the tail's integral underflows.


def truncated_crps(mean: Tensor, std: Tensor, y: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """``∫ (F(u) - 1{y <= u})² du`` over ``(lower, upper)``, for a normal CDF ``F`` (equation 37).

    It equals equations 38 to 40, but needs no bivariate normal and does not cancel in the tails.

    Args:
        mean: The predicted mean.
        std: The predicted standard deviation.
        y: The observed value.
        lower: The lower end of the range of interest, which may be infinite.
        upper: Its upper end, which may be infinite.

    Returns:
        The score, in the shape that the arguments broadcast to. Lower is better.
    """
    std = std.clamp_min(torch.finfo(std.dtype).tiny ** 0.5)
    # The indicator steps at y, which splits the integral in two.
    error = y.clamp(lower, upper) - mean
    below_y = _squared_cdf_integral(lower - mean, error, std)
    above_y = _squared_cdf_integral(mean - upper, -error, std)  # mirrored: 1 - Φ(t) = Φ(-t)
    return (below_y + above_y).clamp_min(0)


def _squared_cdf_integral(a: Tensor, b: Tensor, std: Tensor) -> Tensor:
    """``∫_a^b Φ(u/std)² du`` for ``a <= b``.

    Below 0 the integrand is a small tail, and above 0 it is 1 less a small tail.
    """
    limit = _MAX_DEVIATIONS * std
    standard_a = a.clamp(-limit, limit) / std
    standard_b = b.clamp(-limit, limit) / std
    below_zero = _lower_tail(standard_b) - _lower_tail(standard_a)
    length_above_zero = b.clamp_min(0) - a.clamp_min(0)
    correction_above_zero = _upper_tail(standard_b) - _upper_tail(standard_a)
    return length_above_zero + std * (below_zero + correction_above_zero)


def _lower_tail(t: Tensor) -> Tensor:
    """``∫_{-∞}^t Φ² = tΦ(t)² + 2φ(t)Φ(t) - Φ(√2 t)/√π``. A positive ``t`` counts as 0.

    The three terms share the factor ``exp(-t²)``, which is taken out before they cancel.
    """
    s = -t.clamp_max(0)
    scaled_cdf = torch.special.erfcx(s / math.sqrt(2))  # 2Φ(t) exp(t²/2)
    first = s * scaled_cdf.square() / 4
    second = scaled_cdf / math.sqrt(2 * math.pi)
    third = torch.special.erfcx(s) / (2 * math.sqrt(math.pi))
    return (-s.square()).exp() * (second - first - third).clamp_min(0)


def _upper_tail(t: Tensor) -> Tensor:
    """``∫_t^∞ (1 - Φ²)``, from ``1 - Φ(t)² = 2Φ(-t) - Φ(-t)²``. A negative ``t`` counts as 0."""
    t = t.clamp_min(0)
    density = (-t.square() / 2).exp() / math.sqrt(2 * math.pi)
    return 2 * (density - t * torch.special.ndtr(-t)) - _lower_tail(-t)
