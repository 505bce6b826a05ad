"""Finds the outputs whose mean swings far off the scale of their data.

A smooth kernel that must pass through jumps, long tails or understated noise does so with huge
weights of opposite signs. They cancel at the rows, and nowhere else. Distances from the data are in
*ranges*: the outputs' range for a value, and the inputs' for a point.
"""

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.rules import Mixture
from torchkrig.methods.base import ScaledData

# The mean is within √(yᵀPy) of the trend, so it cannot swing far unless yᵀPy/n is large.
_MIN_STRAIN = 30.0

_PROBES = 128  # of each kind
_LOG10_REACH = (-2, 3)  # in ranges, from a row to a distant probe

_MAX_SWING = 3.0  # ranges beyond the data, within the box of the inputs
# Far from the box a mean may go anywhere, if its interval allows for that.
_MAX_DISTANT_SWING = 5.0  # ranges
_MAX_DISTANT_DEVIATIONS = 6.0
_MAX_UNEXPLAINED = 0.1  # of the variance. A model that leaves less out may be right to extrapolate.


def swinging_outputs(rule: Mixture, data: ScaledData) -> Tensor | None:
    """Try the mean between the rows, in their box and far from it.

    Args:
        rule: The sub-models, conditioned on ``data``.
        data: The training data.

    Returns:
        Whether each output swings, ``batch x m``. None if none can, which costs next to nothing to
        find out. With gradients the values do not give the scale, so the answer is None too.
    """
    if data.gradients is not None:
        return None
    strain = rule.batch.variance_estimate(data.y.shape[-1])
    is_strained = (rule.weights.abs() * strain).sum(dim=-1) > _MIN_STRAIN
    if not is_strained.any():
        return None

    y = data.y.squeeze(-2)
    least, greatest = y.aminmax(dim=-1, keepdim=True)
    mean, variance = rule.marginals(_probes(data))
    excess = (mean - mean.clamp(least, greatest)).abs()
    between, in_box, distant = (excess / (greatest - least)).split(_PROBES, dim=-1)
    is_sure = (excess > _MAX_DISTANT_DEVIATIONS * variance.sqrt())[..., -_PROBES:]

    swings_between = (between > _MAX_SWING).any(dim=-1)
    strays = (in_box > _MAX_SWING) | ((distant > _MAX_DISTANT_SWING) & is_sure)
    swings_outside = strays.any(dim=-1)
    if swings_outside.any():
        swings_outside &= unexplained(rule) > _MAX_UNEXPLAINED
    return is_strained & (swings_between | swings_outside)


def _probes(data: ScaledData) -> Tensor:
    """Return points between pairs of rows, then in the rows' box, then at any distance from a row.

    The result is ``batch x 1 x 1 x 3·_PROBES x d``. Each point has the categories of some row.
    """
    rng = np.random.default_rng(0)
    numeric = data.columns.numeric
    n = data.y.shape[-1]
    rows = data.rows(rng.integers(n, size=_PROBES)).X
    origins = rows[..., :numeric]

    # Most stay near their first row, since a swing is often close to the rows that cause it.
    destinations = data.rows(rng.integers(n, size=_PROBES)).X[..., :numeric]
    between = origins.lerp(destinations, data.tensor(rng.random((_PROBES, 1)) ** 2))

    low, high = data.X[..., :numeric].aminmax(dim=-2, keepdim=True)
    in_box = low.lerp(high, data.tensor(rng.random((_PROBES, numeric))))

    is_moved = rng.random((_PROBES, numeric)) < 0.5
    directions = rng.normal(size=(_PROBES, numeric)) * is_moved
    distances = 10 ** rng.uniform(*_LOG10_REACH, size=(_PROBES, 1))
    distant = origins + data.tensor(distances * directions)

    categories = rows[..., numeric:]
    probes = [torch.cat([numbers, categories], dim=-1) for numbers in (between, in_box, distant)]
    return torch.cat(probes, dim=-2)


def unexplained(rule: Mixture) -> Tensor:
    """Return the leave-one-out error as a share of the values' variance, ``batch x m``."""
    values = rule.batch.y[..., 0, :]  # A relaxed model has its own.
    mean, _ = rule.leave_one_out()
    return (values - mean).square().mean(dim=-1) / values.var(dim=-1, correction=0)
