"""Each input's share of a function's squared slope, from the gradients of posterior paths.

``KrigingModel.importance`` summarises these draws. See docs/explanations/sensitivity.md.
"""

import math

import torch
from torch import Tensor

from torchkrig.core import draws
from torchkrig.core.columns import Columns
from torchkrig.core.kernels.base import Path
from torchkrig.core.paths import component_paths
from torchkrig.core.rescaled import unscaled
from torchkrig.core.rules import Mixture
from torchkrig.methods.pooled import systematic_picks, with_pooled_features

_MIN_PATHS = 64
_MAX_POINTS = 100  # at which the slopes are taken
_SWAPPED_PAIRS = 200


def gradients_of(paths: Path, points: Tensor) -> Tensor:
    """Differentiate a batch of functions.

    Args:
        paths: The functions, which map ``... x N x d`` points to ``... x N`` values.
        points: A copy of the points for each function, ``... x N x d``.

    Returns:
        Each function's gradient at each of its points, ``... x N x d``.
    """
    with torch.enable_grad():
        x = points.clone().requires_grad_()
        (gradient,) = torch.autograd.grad(paths(x).sum(), x)
    return gradient


def _category_variations(paths: Path, X: Tensor, columns: Columns) -> list[Tensor]:
    """For each category, find half the mean squared change when a point takes another's option.

    For a linear function of a number, that would be its variance times the squared slope.
    """
    rows = torch.arange(_SWAPPED_PAIRS) * X.shape[-2] // _SWAPPED_PAIRS
    shuffled = rows[draws.uniform((_SWAPPED_PAIRS,)).argsort()]
    points = X.index_select(-2, rows.to(X.device))
    partners = X.index_select(-2, shuffled.to(X.device))
    values = paths(points)
    variations = []
    for category in range(columns.numeric, columns.inputs):
        swapped = torch.where(columns.owners == category, partners, points)
        change = paths(swapped) - values
        variations.append(change.square().mean(dim=-1, keepdim=True) / 2)
    return variations


def _resampled(shares: Tensor, weights: Tensor) -> Tensor:
    """Resample ``... x draws x inputs`` systematically, by weights ``... x draws``."""
    picks = systematic_picks(weights, shares.shape[-2]).unsqueeze(-1)
    return shares.gather(-2, picks.expand(shares.shape))


def importance_draws(rule: Mixture, columns: Columns) -> Tensor:
    """Draw from the posterior of each input's share of the squared slope.

    A numeric input's variation is ``var(x_i) · mean((∂f/∂x_i)²)``, where the mean is over at most
    100 of the training points. The draws come from torch's generator.

    Args:
        rule: The fitted sub-models.
        columns: Which columns belong to which input.

    Returns:
        Equally likely draws, ``batch x m x draws x inputs``. Each sums to 1 over the inputs.
    """
    rule = unscaled(rule)  # The slopes of a scale on the error are none of the function's.
    X = rule.points
    probabilities = rule.probabilities
    paths_each = math.ceil(_MIN_PATHS / probabilities.shape[-1])
    paths = component_paths(with_pooled_features(rule), torch.Size([paths_each]))

    stride = math.ceil(X.shape[-2] / _MAX_POINTS)
    components_shape = rule.errors.alpha.shape[:-2]
    points = X[..., ::stride, :].expand(paths_each, *components_shape, -1, -1)
    variation = gradients_of(paths, points).square().mean(dim=-2) * X.var(dim=-2, correction=0)
    if columns.sizes:
        numeric = variation[..., : columns.numeric]
        variation = torch.cat([numeric, *_category_variations(paths, X, columns)], dim=-1)
    variation = variation + torch.finfo(X.dtype).tiny  # A flat path gives equal shares.
    shares = variation / variation.sum(dim=-1, keepdim=True)

    # List the paths component by component, each with its part of that component's probability.
    shares = shares.movedim(0, -2).flatten(-3, -2)
    weights = (probabilities / paths_each).repeat_interleave(paths_each, dim=-1)
    return _resampled(shares, weights)
