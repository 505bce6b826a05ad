"""Bounds on the inputs, lengthscales, and intervals of outputs."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torchkrig.data.tables import (
    Names,
    Table,
    as_float64,
    implied_names,
    is_frame,
    is_series,
    row_labels,
)

Bounds: TypeAlias = Table | scipy.optimize.Bounds
_ENDS = [("low", "high"), ("min", "max"), ("lower", "upper"), ("lb", "ub"), ("lo", "hi")]


def labelled_bounds(bounds: Any, names: Names | None = None) -> Mapping[Hashable, Any] | None:
    """Bounds that label their inputs, as a dict by input; None for any others."""
    if is_series(bounds):
        return dict(bounds.items()) if row_labels(bounds) else None
    if not (is_frame(bounds) and hasattr(bounds, "iloc")):
        return bounds if isinstance(bounds, Mapping) else None
    for label in bounds.columns if bounds.shape[1] == 3 else ():  # a sheet of name, low, high
        if _ends(bounds.columns.drop(label)):
            bounds = bounds.set_index(label)
            break
    named = (
        names is not None
        and set(names) <= set(bounds.columns)
        and not set(names) <= set(bounds.index)
    )
    by_column = named or _ends(bounds.index) or (len(bounds) == 2 != bounds.shape[1])
    table = bounds if by_column else bounds.T
    if list(table.columns) == list(range(table.shape[1])) and not (by_column or _ends(table.index)):
        return None
    if not table.columns.is_unique:
        raise ValueError("bounds names an input twice. Give one pair (low, high) for each.")
    return dict(table.items())


def corner_labels(bounds: Bounds) -> list[Hashable] | None:
    """The inputs' labels, if the bounds are two labelled points such as ``(X.min(), X.max())``."""
    if not (isinstance(bounds, list | tuple) and len(bounds) == 2):
        return None
    labels = None if isinstance(bounds[0], tuple) else row_labels(bounds[0])
    return None if _ends(labels or ()) else labels


def _ends(labels: Iterable[Hashable]) -> list[Hashable] | None:
    """The labels as ``[low, high]``, if that is what they say."""
    words = {str(label).strip().lower(): label for label in labels}
    return next(([words[end] for end in pair] for pair in _ENDS if set(words) == set(pair)), None)


def read_pair(pair: Any, name: str) -> list[float]:
    """``(low, high)``, by label if it has labels that say so."""
    ends = as_float64(pair, name, _ends(row_labels(pair) or ()))
    if ends.shape != (2,):
        raise ValueError(f"{name} must be a pair (low, high), not {pair!r}.")
    return ends.tolist()


def read_bounds(bounds: Bounds, d: int | None = None, columns: Names | None = None) -> Tensor:
    """Bounds as ``2 x d``. A tensor is BoTorch's ``2 x d``; all else is SciPy's ``d x 2``.

    Labels are matched to ``columns``. Where ``d`` is known and is not 2, either layout will do.
    """
    names = None
    if (labelled := labelled_bounds(bounds, columns)) is not None:
        positional = columns is None or list(labelled) == list(range(len(labelled)))
        names = list(labelled if positional or columns is None else columns)
        if missing := [name for name in names if name not in labelled]:
            raise ValueError(f"bounds lacks {missing}. Give (low, high) for every input.")
        bounds = [read_pair(labelled[name], f"bounds of {name!r}") for name in names]
    elif isinstance(bounds, scipy.optimize.Bounds):
        bounds = np.stack(np.broadcast_arrays(bounds.lb, bounds.ub, np.empty(d or 1))[:2], -1)
    elif corner_labels(bounds):
        bounds = as_float64(bounds, "bounds", columns)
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


def read_lengthscales(
    lengthscales: Table | None, d: int | None, names: Names | None = None
) -> Tensor | None:
    """Positive lengthscales as ``... x p x d``. One number stands for all ``d`` inputs."""
    if lengthscales is None:
        return None
    names = names or implied_names(lengthscales, d or 0)
    given = torch.atleast_2d(as_float64(lengthscales, "lengthscales", names).detach().clone())
    if not given.numel() or not (given > 0).all():
        raise ValueError("lengthscales must all be positive. Use infinity to ignore an input.")
    if d is not None and given.shape[-1] not in (1, d):
        raise ValueError(f"lengthscales has {given.shape[-1]} columns. Give {d}, one an input.")
    return given


def read_lengthscale_bounds(bounds: Any, d: int, names: Names | None) -> tuple[Tensor, Tensor]:
    """``(low, high)``, each as ``read_lengthscales`` takes it; or a pair for each label."""
    if ends := _ends(row_labels(bounds) or ()):
        bounds = [bounds[end] for end in ends] if not isinstance(bounds, tuple) else bounds
    elif (labelled := labelled_bounds(bounds, names)) is not None:
        pairs = {k: read_pair(own, f"lengthscale_bounds of {k!r}") for k, own in labelled.items()}
        bounds = [{name: pair[end] for name, pair in pairs.items()} for end in (0, 1)]
    if np.iterable(bounds) and len(bounds := list(bounds)) == 2:
        low, high = (read_lengthscales(end, d, names) for end in bounds)
        if low is not None and high is not None and (low <= high).all():
            return low, high
    raise ValueError("lengthscale_bounds must be (low, high), with low <= high.")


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
