"""The truncated continuous ranked probability score of a Gaussian (Petit 2022, appendix A)."""

import math

import torch
from torch import Tensor

_FAR = 40.0  # Beyond this many deviations the tail's integral underflows.


def _tail(t: Tensor) -> Tensor:
    """``∫_{-∞}^t Φ²`` for ``t <= 0``: ``tΦ(t)² + 2φ(t)Φ(t) - Φ(√2 t)/√π``.

    The three terms share the factor ``exp(-t²)``, which is taken out before they cancel.
    """
    s = -t.clamp_max(0)
    mills = torch.special.erfcx(s / math.sqrt(2))
    inner = mills / math.sqrt(2 * math.pi) - s * mills.square() / 4
    inner = inner - torch.special.erfcx(s) / (2 * math.sqrt(math.pi))
    return (-s.square()).exp() * inner.clamp_min(0)


def _squared_cdf(a: Tensor, b: Tensor, std: Tensor) -> Tensor:
    """``∫_a^b Φ(u/std)² du`` for ``a <= b``, split at 0 so that each part is a small tail."""

    def deviations(u: Tensor) -> Tensor:
        return u.clamp(-_FAR * std, _FAR * std) / std

    def shortfall(u: Tensor) -> Tensor:
        """``∫_u^∞ (1 - Φ²)`` for ``u >= 0``, from ``1 - Φ(t)² = 2Φ(-t) - Φ(-t)²``."""
        t = deviations(u).clamp_min(0)
        density = (-t.square() / 2).exp() / math.sqrt(2 * math.pi)
        return 2 * (density - t * torch.special.ndtr(-t)) - _tail(-t)

    below = _tail(deviations(b)) - _tail(deviations(a))
    length = b.clamp_min(0) - a.clamp_min(0)
    return length + std * (below + (shortfall(b) - shortfall(a)))


def truncated_crps(mean: Tensor, std: Tensor, y: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """``∫ (F(u) - 1{y <= u})² du`` over ``(lower, upper)`` (equation 37), elementwise.

    Equal to equations 38 to 40, but with no bivariate normal and no cancellation in the tails.
    """
    std = std.clamp_min(torch.finfo(std.dtype).tiny ** 0.5)
    split = y.clamp(lower, upper) - mean
    score = _squared_cdf(lower - mean, split, std) + _squared_cdf(mean - upper, -split, std)
    return score.clamp_min(0)
