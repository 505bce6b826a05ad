"""Sets of output values: the range of interest and the relaxation sets (Petit 2022, section 4).

The *range of interest* holds the values that should be predicted well. An observation in the
*relaxation set* need not be interpolated, and only has to stay in its interval of that set.

A set is ``... x J x 2``: the ends of ``J`` closed intervals. One with ``low > high`` is empty.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.transfer import upload_like

EMPTY_INTERVAL = (math.inf, -math.inf)

_NUM_CANDIDATES = 10
_MIN_RADIUS = 1e-3  # of the values' range, for a range of interest that holds none of them


class Limits(NamedTuple):
    """The interval that each value may move in. The ends are equal if it is interpolated."""

    lower: Tensor  # ... x n
    upper: Tensor  # ... x n


def value_limits(y: Tensor, relaxation: Tensor) -> Limits:
    """The interval that each value may move in (equation 10).

    If one constant would fit them all, nothing would be left to learn from, and none may move.

    Args:
        y: The observed values, ``... x n``.
        relaxation: The relaxation set, ``... x J x 2``.

    Returns:
        The lower and the upper limits, each ``... x n``.
    """
    low, high = relaxation.unsqueeze(-3).unbind(dim=-1)
    values = y.unsqueeze(-1)
    inside = (low <= values) & (values <= high)
    lower = torch.where(inside, low, values).amin(dim=-1)
    upper = torch.where(inside, high, values).amax(dim=-1)
    informative = lower.amax(dim=-1, keepdim=True) > upper.amin(dim=-1, keepdim=True)
    return Limits(torch.where(informative, lower, y), torch.where(informative, upper, y))


def best_quarter(y: Tensor, maximize: bool) -> Tensor:
    """The half-line (``... x 1 x 2``) that holds the best quarter of ``y`` (``... x n``)."""
    if maximize:
        low = -_lower_quartile(-y)
        high = torch.full_like(low, math.inf)
    else:
        high = _lower_quartile(y)
        low = torch.full_like(high, -math.inf)
    return torch.stack([low, high], dim=-1)


def nearest_quarter(y: Tensor, target: Tensor) -> Tensor:
    """The interval (``... x 1 x 2``) around ``target`` (``... x 1``) with a quarter of ``y``."""
    radius = _lower_quartile((y - target).abs())
    return torch.stack([target - radius, target + radius], dim=-1)


def _lower_quartile(values: Tensor) -> Tensor:
    """The first quartile (``... x 1``) of ``... x n`` values, kept above the least of them."""
    least = values.amin(dim=-1, keepdim=True)
    quartile = values.quantile(0.25, dim=-1, keepdim=True)
    # Ties at the least value would leave no range below the quartile: go halfway to the next one.
    next_value = values.where(values > least, math.inf).amin(dim=-1, keepdim=True)
    return torch.where(quartile > least, quartile, (least + next_value) / 2)


def nested_sets(y: Tensor, interest: Tensor) -> Tensor:
    """The candidate relaxation sets, from the widest to the narrowest (sections 4.4 and 5.3.1).

    Each interval of interest grows geometrically until it would hold all of ``y``. A candidate is
    what lies outside the grown intervals.

    Args:
        y: The observed values, ``... x n``.
        interest: The range of interest, with its intervals in ascending order, ``... x J x 2``.

    Returns:
        The sets, ``candidates x ... x (J + 1) x 2``.
    """
    low, high = interest.unbind(dim=-1)
    growth = _growth(y, low, high)
    # An interval that has grown past its neighbour leaves no gap between the two.
    grown_high = (high + growth).cummax(dim=-1).values
    grown_low = (low - growth).flip(-1).cummin(dim=-1).values.flip(-1)
    infinity = torch.full_like(growth[..., :1], math.inf)
    starts = torch.cat([-infinity, grown_high], dim=-1)
    stops = torch.cat([grown_low, infinity], dim=-1)
    return torch.stack([starts, stops], dim=-1)


def _growth(y: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """How far each candidate moves the ends (``... x J``) outwards, ``candidates x ... x J``.

    A bounded interval grows about its middle, and a half-line about the best value in ``y``.
    """
    bounded_below = low.isfinite()
    bounded_above = high.isfinite()
    least = y.amin(dim=-1, keepdim=True)
    greatest = y.amax(dim=-1, keepdim=True)
    min_radius = _MIN_RADIUS * (greatest - least) + torch.finfo(y.dtype).eps
    least_inside = torch.where(least < high, least, high - min_radius)
    greatest_inside = torch.where(greatest > low, greatest, low + min_radius)
    centre = torch.where(bounded_below, (low + high) / 2, least_inside)
    centre = torch.where(bounded_above, centre, greatest_inside)

    radius = torch.where(bounded_above, high - centre, centre - low)
    reach_above = (greatest - centre) * bounded_above
    reach_below = (centre - least) * bounded_below
    full_ratio = (torch.maximum(reach_above, reach_below) / radius).clamp_min(1)
    exponents = upload_like(np.arange(_NUM_CANDIDATES) / _NUM_CANDIDATES, y)
    exponents = exponents.view(-1, *[1] * low.dim())
    growth = radius * (full_ratio**exponents - 1)
    return growth.nan_to_num(nan=0, posinf=0, neginf=0)
