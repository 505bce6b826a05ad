"""Scores of predictions. Tensors give tensors, and anything else gives NumPy.

Predictions and observations are ``N`` or ``... x N x m``. One output may be a column in one
argument and flat in another. Labelled columns are matched by name, in the order of ``y``. A missing
value makes its score NaN.
"""

import math
from collections.abc import Hashable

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
from torchkrig.models import left_out
from torchkrig.models.base import KrigingModel

__all__ = ["coverage", "crps", "leave_clumps_out", "q2", "tcrps"]


def _aligned(**tables: Table) -> dict[str, Tensor]:
    """Read the arguments, by name, as float64 tensors of one shape on one device."""
    require_same_rows(tables)
    labels = _column_order(tables)
    tensors = {
        name: as_float64(table, name, shared_names(table, labels)) for name, table in tables.items()
    }
    given_tensors = [table for table in tables.values() if isinstance(table, Tensor)]
    device = given_tensors[0].device if given_tensors else tensors["mean"].device

    # N x 1 against N would broadcast to N x N, and give a wrong score silently.
    flat_lengths = {len(tensor) for tensor in tensors.values() if tensor.dim() == 1}
    for name, tensor in tensors.items():
        is_column = tensor.shape[1:] == (1,)
        if is_column and len(tensor) in flat_lengths:
            tensor = tensor[:, 0]
        tensors[name] = tensor.to(device)

    try:
        broadcast = torch.broadcast_tensors(*tensors.values())
    except RuntimeError:
        shapes = ", ".join(f"{name} {tuple(tensor.shape)}" for name, tensor in tensors.items())
        raise ValueError(f"The shapes differ: {shapes}. Give one prediction for each y.") from None
    aligned = dict(zip(tensors, broadcast, strict=True))
    if "std" in aligned and (aligned["std"] < 0).any():
        raise ValueError("std is negative somewhere. Give standard deviations.")
    return aligned


def _column_order(tables: dict[str, Table]) -> list[Hashable] | None:
    """Return the column labels of ``y``, or else of the first argument that has any."""
    for table in [tables["y"], *tables.values()]:
        labels = column_names(table)
        if labels:
            return labels
    return None


def _like_arguments(score: Tensor, *arguments: Table) -> Array:
    """Return the score as a tensor if any argument is one, and otherwise in NumPy."""
    if any(isinstance(argument, Tensor) for argument in arguments):
        return score
    # A list of tensors may have brought a device or a gradient with it.
    array = score.detach().cpu().numpy()
    return array[()]  # This turns an array without dimensions into a number.


def _mean_over_points(values: Tensor) -> Tensor:
    """Average ``N`` or ``... x N x m`` values over ``N``, and drop an ``m`` of 1."""
    if values.dim() < 2:
        return values.mean()
    return values.mean(dim=-2).squeeze(dim=-1)


def q2(mean: Table, y: Table) -> Array:
    """Compute Q², one minus the mean squared error over the variance of ``y``.

    This is equation 10 of Appriou 2024. It is 1 for perfect predictions, and 0 for the mean of
    ``y``.

    Args:
        mean: The predictions, ``N`` or ``... x N x m``.
        y: The true values, in the same shape.

    Returns:
        A number, or one for each of several outputs, ``... x m``.
    """
    predicted, observed = _aligned(mean=mean, y=y).values()
    average = observed.mean() if observed.dim() < 2 else observed.mean(dim=-2, keepdim=True)
    squared_error = _mean_over_points((predicted - observed).square())
    variance = _mean_over_points((observed - average).square())
    return _like_arguments(1 - squared_error / variance, mean, y)


def coverage(mean: Table, std: Table, y: Table, level: float = 0.9) -> Array:
    """Compute the share of the true values that lie inside central Gaussian intervals.

    Args:
        mean: The predictive means, ``N`` or ``... x N x m``.
        std: The predictive standard deviations, in the same shape.
        y: The true values, in the same shape.
        level: The probability of each interval, which a calibrated model's coverage is near.

    Returns:
        A number, or one for each of several outputs, ``... x m``.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.9, not {level}.")
    predicted, deviation, observed = _aligned(mean=mean, std=std, y=y).values()
    quantile = torch.special.ndtri(deviation.new_tensor(0.5 + level / 2))
    half_width = quantile * deviation
    error = (observed - predicted).abs()
    missing = error.isnan() | half_width.isnan()
    inside = (error <= half_width).double().masked_fill(missing, math.nan)
    return _like_arguments(_mean_over_points(inside), mean, std, y)


def tcrps(
    mean: Table, std: Table, y: Table, lower: Table = -math.inf, upper: Table = math.inf
) -> Array:
    """Compute each Gaussian prediction's CRPS over the range ``(lower, upper)`` alone.

    This is the truncated CRPS of Petit 2022, equation 37. For a true value outside the range, only
    the side that it is on matters.

    Args:
        mean: The predictive means, ``N`` or ``... x N x m``.
        std: The predictive standard deviations, in the same shape.
        y: The true values, in the same shape.
        lower: The start of the range: a number, or values that broadcast against ``y``.
        upper: The end of the range, in the same form.

    Returns:
        A score for each prediction, in the shape and the units of ``y``. Less is better.
    """
    aligned = _aligned(mean=mean, std=std, y=y, lower=lower, upper=upper)
    if (aligned["lower"] > aligned["upper"]).any():
        raise ValueError("lower is above upper. Swap them.")
    score = truncated_crps(*aligned.values())
    return _like_arguments(score, mean, std, y)


def crps(mean: Table, std: Table, y: Table) -> Array:
    """Compute each Gaussian prediction's continuous ranked probability score.

    Args:
        mean: The predictive means, ``N`` or ``... x N x m``.
        std: The predictive standard deviations, in the same shape.
        y: The true values, in the same shape.

    Returns:
        A score for each prediction, in the shape and the units of ``y``. Less is better.
    """
    return tcrps(mean, std, y)


def leave_clumps_out(model: KrigingModel) -> left_out.LeftOut:
    """Check a model by predicting each clump of its rows from the rows outside it.

    After a search most rows have near twins, which make ``model.loo()`` look far better than the
    model is. Here a clump is left out whole, and counts once. Without clumps the two agree.

    Args:
        model: One of torchkrig's models, without a batch. Its hyperparameters stay fixed.

    Returns:
        The predicted ``mean`` and ``variance``, noise included, and the ``observed`` values, each
        ``n x m``; each row's ``weight``, ``n``; and the number of ``clumps``. Its methods
        ``coverage(level)`` and ``q2()`` give those scores for each output, with the weights.
    """
    if not isinstance(model, KrigingModel):
        raise TypeError(
            f"leave_clumps_out needs one of torchkrig's models, not a {type(model).__name__}. Fit "
            "one to the data, as in AdaptiveKriging(result.X, result.Y)."
        )
    if model.batch_shape:
        raise ValueError("A batched model cannot be checked. Fit one entry of the batch.")
    return left_out.leave_clumps_out(model.fitted)
