"""Each input's share of a function's variation, from the gradients of posterior paths."""

import torch
from torch import Tensor

from torchkrig.core import draws
from torchkrig.core.columns import Columns
from torchkrig.core.kernels.base import Path
from torchkrig.core.paths import component_paths
from torchkrig.core.rules import Mixture

_PATHS = 64
_POINTS = 100
_PAIRS = 200


def _swaps(paths: Path, X: Tensor, columns: Columns) -> list[Tensor]:
    """For each category, half the mean squared change when a point takes another one's option.

    For a linear function of a number, that would be its variance times the squared slope.
    """
    rows = torch.arange(_PAIRS) * X.shape[-2] // _PAIRS
    shuffled = rows[draws.uniform((_PAIRS,)).argsort()]
    own, other = (X.index_select(-2, index.to(X.device)) for index in (rows, shuffled))
    before, inputs = paths(own), range(columns.numeric, columns.inputs)
    changes = (paths(other.where(columns.owners == i, own)) - before for i in inputs)
    return [change.square().mean(-1, keepdim=True) / 2 for change in changes]


def slopes_of(paths: Path, points: Tensor) -> Tensor:
    """The gradients of functions that each have their own copy of the points, ``... x N x d``."""
    with torch.enable_grad():
        x = points.clone().requires_grad_()
        return torch.autograd.grad(paths(x).sum(), x)[0]


def importance_draws(rule: Mixture, columns: Columns) -> Tensor:
    """Posterior draws of ``var(x_i) · mean((∂f/∂x_i)²)`` as shares, ``... x draws x inputs``.

    The mean is over the training points, or 100 of them.
    """
    X, weights = rule.points, rule.probabilities
    rounds = -(-_PATHS // weights.shape[-1])
    paths = component_paths(rule, torch.Size([rounds]))
    points = X[..., :: -(-X.shape[-2] // _POINTS), :]
    slopes = slopes_of(paths, points.expand(rounds, *rule.errors.alpha.shape[:-2], -1, -1))
    variation = slopes.square().mean(-2) * X.var(-2, correction=0)
    if columns.sizes:
        variation = torch.cat([variation[..., : columns.numeric], *_swaps(paths, X, columns)], -1)
    variation = variation + torch.finfo(X.dtype).tiny
    shares = (variation / variation.sum(-1, keepdim=True)).movedim(0, -2).flatten(-3, -2)
    # Resample the paths, so that each component appears as often as its weight says.
    mass = (weights / rounds).repeat_interleave(rounds, -1).cumsum(-1).unsqueeze(-2)
    count = shares.shape[-2]
    ticks = (torch.arange(count, dtype=X.dtype, device=X.device).unsqueeze(-1) + 0.5) / count
    picks = (mass < ticks).sum(-1, keepdim=True).clamp_max(count - 1)
    return shares.gather(-2, picks.expand(shares.shape))
