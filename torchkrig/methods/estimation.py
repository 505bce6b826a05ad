"""Limits and starting points for maximum likelihood and its kin."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.likelihood import Likelihood
from torchkrig.core.parameters import Prior

_LEVELS = (0.0, -2.5, 2.0)
_NUGGETS = (-4.0, -8.0, -2.0)
_LOG_NUGGET, _LOG_VARIANCE = (-25.0, 7.0), (-30.0, 25.0)


def typical_distance(X: Tensor, power: float) -> Tensor:
    """About the mean of ``|x_i - x'_i|^power`` over row pairs of ``... x n x d``: ``... x d``."""
    return (2 * X.var(-2, correction=0)) ** (power / 2)


def neutral_level(X: Tensor, power: float, matrix: Tensor | None = None) -> Tensor:
    """The common log rate (or ``log θ``, given a rate matrix) for a distance of 1, ``G x 1``."""
    parts = typical_distance(X, power)
    parts = parts if matrix is None else parts * matrix.sum(-2)
    return -parts.sum(-1, keepdim=True).clamp_min(1e-6).log()


def spread_starts(centre: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """``count x G x h`` starts: ``centre``, a smoother and a rougher one, then random ones."""
    offsets = rng.normal(size=(count, 1, centre.shape[-1])) + rng.normal(size=(count, 1, 1)) - 1
    offsets[: len(_LEVELS)] = np.array(_LEVELS)[:count, None, None]
    return centre + centre.new_tensor(offsets)


def with_noise_starts(likelihood: Likelihood, starts: Tensor) -> Tensor:
    """Add the log nugget and ``log σ²``, where they are parameters, to ``c x G x h``."""
    count = len(starts)
    columns = [np.resize(_NUGGETS, count)] * likelihood.infer_noise
    columns += [np.zeros(count)] * (not likelihood.profiled)
    extra = starts.new_tensor(np.reshape(columns, (-1, count)).T).unsqueeze(-2)
    return torch.cat([starts, extra.expand(-1, starts.shape[1], -1)], -1)


def box_prior(
    likelihood: Likelihood, lower: Tensor, upper: Tensor, mean: Any = 0.0, precision: Any = 0.0
) -> Prior:
    """A prior on the kernel's parameters (``G x h``), flat by default, and flat on the rest."""
    limits = [_LOG_NUGGET] * likelihood.infer_noise + [_LOG_VARIANCE] * (not likelihood.profiled)
    low, high = lower.new_tensor(np.reshape(limits, (-1, 2)).T)
    zero = torch.zeros_like(low)
    kernel = torch.broadcast_tensors(0 * lower + mean, 0 * lower + precision, lower, upper)
    parts = zip(kernel, (zero, zero, low, high), strict=True)
    return Prior(*(torch.cat([own, rest.expand(len(own), -1)], -1) for own, rest in parts))
