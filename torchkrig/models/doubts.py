"""Says when a model that was told its noise does not suit its data.

``methods/roughness.py`` tries to keep such a fit from swinging. Either that fails, or it ends by
inferring a noise after all, and then the mean misses the rows.
"""

import torch
from torch import Tensor

from torchkrig.core.linalg import nugget_floor
from torchkrig.core.rules import Mixture
from torchkrig.core.threads import threads_for
from torchkrig.methods.base import ScaledData
from torchkrig.methods.swings import swinging_outputs
from torchkrig.models.fitted import Fitted
from torchkrig.models.interop.posterior import pointwise

_MAX_MISS = 0.04  # of the outputs' range
_TWINS = 0.01  # Rows are twins if no input differs by more than this share of its range.
_MAX_JITTER = 10.0  # times the least nugget. A larger nugget is noise.

SWINGS = (
    "This model swings far off the scale of the data between or beyond the rows of train_X, so "
    "trust neither its means nor its intervals. The output has jumps, long tails or more noise "
    "than was stated. State more, or use noise='infer', AdaptiveKriging or an outcome_transform."
)
MISSES = (
    "The data is too rough for this model to interpolate, so its noise was inferred, and the mean "
    "misses the rows. Say noise='infer' to accept that, or use AdaptiveKriging or a rougher kernel."
)


def doubts_about(fitted: Fitted) -> list[str]:
    """Check a fit that was not asked to infer its noise, and say what is wrong with it."""
    if fitted.method.prescribed or len(fitted.data.blocks) > 1:
        return []
    with torch.no_grad(), fitted.units.full_precision(), threads_for(fitted.data.work):
        data = fitted.units.scaled(fitted.data.real, fitted.data.gradients)
        rule = fitted.rule
        checks = {SWINGS: swinging_outputs(rule, data), MISSES: _missed_outputs(rule, data)}
    return [
        doubt + _which(applies, fitted)
        for doubt, applies in checks.items()
        if applies is not None and applies.any()
    ]


def _which(is_marked: Tensor, fitted: Fitted) -> str:
    """Name the outputs that a mask ``batch x m`` marks, or nothing if there is only one."""
    m = is_marked.shape[-1]
    if m == 1:
        return ""
    names = fitted.data.output_names or range(m)
    marked = is_marked.reshape(-1, m).any(dim=0).tolist()
    listed = ", ".join(repr(name) for name, mark in zip(names, marked, strict=True) if mark)
    return f" The outputs concerned: {listed}."


def _missed_outputs(rule: Mixture, data: ScaledData) -> Tensor | None:
    """Mark the outputs that got a noise, and miss rows that a mean could pass through.

    Returns:
        A mask ``batch x m``, or None if no noise was inferred.
    """
    if data.noise is not None:
        return None
    has_noise = rule.nugget.amax(dim=-1) > _MAX_JITTER * nugget_floor(data.y)
    if not has_noise.any():
        return None
    y = data.y.squeeze(-2)
    least, greatest = y.aminmax(dim=-1, keepdim=True)
    span = greatest - least
    mean, _ = pointwise(rule.marginals, rule, data.X)
    is_missed = ((mean - y).abs() > _MAX_MISS * span).any(dim=-1)

    are_twins = torch.cdist(data.X, data.X, p=torch.inf).squeeze(-3) < _TWINS
    differ = (y.unsqueeze(-1) - y.unsqueeze(-2)).abs() > _TWINS * span.unsqueeze(-1)
    is_contradictory = (are_twins & differ).flatten(-2).any(dim=-1)
    return has_noise & is_missed & ~is_contradictory
