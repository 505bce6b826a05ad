"""Bounds on the inputs, lengthscales, and intervals of outputs."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torchkrig.data.tables import Names, Table, as_float64

Bounds: TypeAlias = Table | scipy.optimize.Bounds


def read_bounds(bounds: Bounds, d: int | None = None, columns: Names | None = None) -> Tensor:
    """Bounds as ``2 x d``. A tensor is BoTorch's ``2 x d``; all else is SciPy's ``d x 2``.

    Where ``d`` is known and is not 2, either layout is understood.
    """
    names = None
    if isinstance(bounds, Mapping):
        names = list(bounds if columns is None else columns)
        if missing := [name for name in names if name not in bounds]:
            raise ValueError(f"bounds lacks {missing}. Give (low, high) for every input.")
        bounds = [bounds[name] for name in names]
    elif isinstance(bounds, scipy.optimize.Bounds):
        bounds = np.stack(np.broadcast_arrays(bounds.lb, bounds.ub, np.empty(d or 1))[:2], -1)
    box = as_float64(bounds, "bounds").detach()
    given = tuple(box.shape)
    if box.dim() == 2 and not isinstance(bounds, Tensor):
        box = box.mT
    if d is not None and box.shape == (d, 2) != (2, d):
        box = box.mT
    if box.dim() != 2 or box.shape[0] != 2 or box.shape[1] == 0 or d not in (None, box.shape[1]):
        size = d or "d"
        raise ValueError(
            f"bounds has shape {given}. Give a 2 x {size} tensor of lows and highs, or {size} "
            "pairs (low, high)."
        )
    for i, (low, high) in enumerate(box.mT.tolist()):
        label = f"input {i if names is None else repr(names[i])}"
        if not np.isfinite([low, high]).all():
            raise ValueError(f"bounds of {label} are ({low}, {high}). Give finite limits.")
        if low > high:
            raise ValueError(f"bounds of {label} have low {low} > high {high}. Swap them.")
    return box.contiguous().clone()


def read_lengthscales(lengthscales: Table | None, d: int | None) -> Tensor | None:
    """Positive lengthscales as ``... x p x d``. One number stands for all ``d`` inputs."""
    if lengthscales is None:
        return None
    given = torch.atleast_2d(as_float64(lengthscales, "lengthscales").detach().clone())
    if not given.numel() or not (given > 0).all():
        raise ValueError("lengthscales must all be positive. Use infinity to ignore an input.")
    if d is not None and given.shape[-1] not in (1, d):
        raise ValueError(f"lengthscales has {given.shape[-1]} columns. Give {d}, one an input.")
    return given


def read_intervals(intervals: Table, name: str) -> list[list[float]]:
    """Sorted intervals, with those that touch merged."""
    ends = as_float64(intervals, name)
    if ends.numel() and (ends.dim() > 2 or ends.shape[-1:] != (2,)):
        raise ValueError(f"{name} must be an interval (low, high), or a list of them.")
    merged: list[list[float]] = []
    for low, high in sorted(ends.reshape(-1, 2).tolist()):
        if not low < high:
            raise ValueError(f"{name} has the interval ({low}, {high}). Give low < high.")
        if merged and low <= merged[-1][1]:
            merged[-1][1] = max(high, merged[-1][1])
        else:
            merged.append([low, high])
    return merged
