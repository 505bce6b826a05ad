"""Scores of predictions. Tensors give tensors, and anything else gives NumPy.

Predictions and observations are ``N`` or ``... x N x m``. One output may be a column in one
argument and flat in another. Labelled columns are matched by name, in the order of ``y``. A missing
value makes its score NaN.
"""

import math

import torch
from torch import Tensor

from torchkrig.data.tables import (
    Array,
    Table,
    as_float64,
    column_names,
    require_same_rows,
    shared_names,
)
from torchkrig.methods.relaxed.tcrps import truncated_crps

__all__ = ["coverage", "crps", "q2", "tcrps"]


def _aligned(**named: Table) -> list[Tensor]:
    require_same_rows(named)
    names = column_names(named["y"]) or next(filter(None, map(column_names, named.values())), None)
    tensors = [as_float64(own, name, shared_names(own, names)) for name, own in named.items()]
    device = next((v.device for v in named.values() if isinstance(v, Tensor)), tensors[0].device)
    # N x 1 against N would broadcast to N x N, and give a wrong score silently.
    flat = {t.shape for t in tensors if t.dim() == 1}
    tensors = [t[:, 0] if t.shape[1:] == (1,) and t.shape[:1] in flat else t for t in tensors]
    try:
        tensors = list(torch.broadcast_tensors(*(t.to(device) for t in tensors)))
    except RuntimeError:
        shapes = ", ".join(f"{k} {tuple(t.shape)}" for k, t in zip(named, tensors, strict=True))
        raise ValueError(f"The shapes differ: {shapes}. Give one prediction for each y.") from None
    if "std" in named and (tensors[list(named).index("std")] < 0).any():
        raise ValueError("std is negative somewhere. Give standard deviations.")
    return tensors


def _result(score: Tensor, *given: Table) -> Array:
    return score if any(isinstance(value, Tensor) for value in given) else score.numpy()[()]


def _over_points(values: Tensor) -> Tensor:
    return values.mean() if values.dim() < 2 else values.mean(-2).squeeze(-1)


def q2(mean: Table, y: Table) -> Array:
    """One minus the squared error over the variance of ``y`` (Appriou 2024, equation 10).

    A number, or one for each of several outputs.
    """
    predicted, observed = _aligned(mean=mean, y=y)
    centred = observed - (observed.mean() if observed.dim() < 2 else observed.mean(-2, True))
    ratio = _over_points((predicted - observed).square()) / _over_points(centred.square())
    return _result(1 - ratio, mean, y)


def coverage(mean: Table, std: Table, y: Table, level: float = 0.9) -> Array:
    """The share of ``y`` inside the central Gaussian interval of that probability.

    A number, or one for each of several outputs.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.9, not {level}.")
    predicted, deviation, observed = _aligned(mean=mean, std=std, y=y)
    width = torch.special.ndtri(deviation.new_tensor(0.5 + level / 2)) * deviation
    miss = (observed - predicted).abs()
    inside = (miss <= width).double().masked_fill(miss.isnan() | width.isnan(), math.nan)
    return _result(_over_points(inside), mean, std, y)


def tcrps(
    mean: Table, std: Table, y: Table, lower: Table = -math.inf, upper: Table = math.inf
) -> Array:
    """Each Gaussian prediction's CRPS over the range ``(lower, upper)`` alone. Less is better.

    Petit 2022, equation 37. Outside the range, only the side that ``y`` is on matters.
    """
    *prediction, low, high = _aligned(mean=mean, std=std, y=y, lower=lower, upper=upper)
    if (low > high).any():
        raise ValueError("lower is above upper. Swap them.")
    return _result(truncated_crps(*prediction, low, high), mean, std, y)  # type: ignore[call-arg]


def crps(mean: Table, std: Table, y: Table) -> Array:
    """Each Gaussian prediction's continuous ranked probability score. Less is better."""
    return tcrps(mean, std, y)
