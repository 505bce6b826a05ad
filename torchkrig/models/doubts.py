"""Finds out when a model that was told its noise does not suit its data.

A smooth kernel that must pass through jumps, long tails or understated noise swings wildly between
the rows, often with narrow intervals. If that gets bad enough, ``methods/roughness.py`` infers a
noise after all, and the mean misses the rows. A model that infers its noise does neither.
"""

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.linalg import nugget_floor
from torchkrig.core.rules import Mixture
from torchkrig.core.threads import threads_for
from torchkrig.methods.base import ScaledData
from torchkrig.models.fitted import Fitted
from torchkrig.models.interop.posterior import pointwise

_PROBES = 128  # random points in the data's box, at which the mean is tried
_MAX_SWING = 2.0  # ranges of the outputs, beyond the least and the greatest of them
_HUGE_VARIANCE = 1000.0  # times the outputs', which only a very predictable output can justify
_MAX_UNEXPLAINED = 0.25  # the share of the variance that leave-one-out may then leave
_MAX_MISS = 0.04  # of the outputs' range
_TWINS = 0.01  # Rows are twins if no input differs by more than this share of its range.
_MAX_JITTER = 10.0  # times the least nugget. A larger nugget is noise.

SWINGS = (
    "This model swings far off the scale of an output between or beyond the rows of train_X, so "
    "trust neither its means nor its intervals. The output has jumps, long tails or more noise "
    "than was stated. Use noise='infer', AdaptiveKriging or an outcome_transform."
)
MISSES = (
    "An output is too rough for this model to interpolate, so its noise was inferred, and the mean "
    "misses the data. Say noise='infer' to accept that, or use AdaptiveKriging or a rougher kernel."
)


def doubts_about(fitted: Fitted) -> list[str]:
    """Check a fit that was not asked to infer its noise, and say what is wrong with it."""
    if fitted.method.prescribed or len(fitted.data.blocks) > 1:
        return []
    with torch.no_grad(), threads_for(fitted.data.work):
        data = fitted.units.scaled(fitted.data.real)
        rule = fitted.rule
        swings = _swings_within(rule, data) or _swings_beyond(rule, data)
        checks = {SWINGS: swings, MISSES: _misses(rule, data)}
    return [doubt for doubt, applies in checks.items() if applies]


def _mean(rule: Mixture, x: Tensor) -> Tensor:
    """Return the rule's mean, ``batch x m x 1 x N``, at the points ``batch x 1 x 1 x N x d``."""
    mean, _ = pointwise(rule.marginals, rule, x)
    return mean.unsqueeze(-2)


def _swings_within(rule: Mixture, data: ScaledData) -> bool:
    """Tell whether the mean leaves the scale of the outputs somewhere in the box of the inputs."""
    numeric = data.columns.numeric
    probes = data.rows(np.arange(_PROBES) % data.y.shape[-1]).X  # They keep their categories.
    low, high = data.X[..., :numeric].aminmax(dim=-2, keepdim=True)
    shares = data.tensor(np.random.default_rng(0).random((_PROBES, numeric)))
    probes[..., :numeric] = low + (high - low) * shares

    mean = _mean(rule, torch.cat([probes, data.X], dim=-2))
    least, greatest = data.y.aminmax(dim=-1, keepdim=True)
    swings = (mean - mean.clamp(least, greatest)).abs()
    return bool(((swings > _MAX_SWING * (greatest - least)) & (greatest > least)).any())


def _swings_beyond(rule: Mixture, data: ScaledData) -> bool:
    """Tell whether ``σ²`` is huge, and yet left-out rows are predicted poorly."""
    is_huge = rule.variance.amax(dim=-1) > _HUGE_VARIANCE
    if not is_huge.any():
        return False
    y = data.y.squeeze(-2)
    mean, _ = rule.leave_one_out()
    is_poor = (y - mean).square().mean(dim=-1) > _MAX_UNEXPLAINED * y.var(dim=-1, correction=0)
    return bool((is_huge & is_poor).any())


def _misses(rule: Mixture, data: ScaledData) -> bool:
    """Tell whether a noise was inferred and the mean misses rows that it could pass through."""
    if data.noise is not None:
        return False
    has_noise = rule.nugget.amax(dim=-1) > _MAX_JITTER * nugget_floor(data.y)
    if not has_noise.any():
        return False
    least, greatest = data.y.aminmax(dim=-1, keepdim=True)
    span = greatest - least
    is_missed = (_mean(rule, data.X) - data.y).abs() > _MAX_MISS * span

    are_twins = torch.cdist(data.X, data.X, p=torch.inf) < _TWINS
    differ = (data.y.unsqueeze(-1) - data.y.unsqueeze(-2)).abs() > _TWINS * span.unsqueeze(-1)
    is_contradictory = (are_twins & differ).flatten(-3).any(dim=-1)
    return bool((has_noise & is_missed.flatten(-2).any(dim=-1) & ~is_contradictory).any())
