"""Reads the arguments that are ranges: bounds on the inputs, lengthscales and output intervals.

Users write bounds as BoTorch does (``2 x d``), as SciPy does (``d x 2``), or with labels. Models
and spaces both get them from ``read_bounds``, as ``2 x d``.
"""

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
    is_pandas,
    is_series,
    row_labels,
)

Bounds: TypeAlias = Table | scipy.optimize.Bounds

_WORDS_FOR_ENDS = [("low", "high"), ("min", "max"), ("lower", "upper"), ("lb", "ub"), ("lo", "hi")]


def _end_labels(labels: Iterable[Hashable] | None) -> list[Hashable] | None:
    """Return the labels as ``[low, high]`` if they are a pair of words for that; otherwise None."""
    if labels is None:
        return None
    by_word = {str(label).strip().lower(): label for label in labels}
    for low, high in _WORDS_FOR_ENDS:
        if set(by_word) == {low, high}:
            return [by_word[low], by_word[high]]
    return None


def labelled_bounds(bounds: Any, names: Names | None = None) -> Mapping[Hashable, Any] | None:
    """Split bounds that label their inputs into an entry for each input.

    Args:
        bounds: Bounds in any form.
        names: The labels of the inputs, if known. They show which way round a DataFrame is.

    Returns:
        Each input's entry, not yet checked, by its label. None if the inputs have no labels.
    """
    if isinstance(bounds, Mapping):
        return bounds
    if is_series(bounds):
        return dict(bounds.items()) if row_labels(bounds) else None
    if is_frame(bounds) and is_pandas(bounds):
        return _entries_of_frame(bounds, names)
    return None


def _entries_of_frame(frame: Any, names: Names | None) -> Mapping[Hashable, Any] | None:
    """Return each input's column or row of a DataFrame of bounds, or None if it has no labels."""
    frame = _indexed_by_name(frame)
    if not _has_a_column_for_each_input(frame, names):
        has_default_index = list(frame.index) == list(range(len(frame)))
        if has_default_index and not _end_labels(frame.columns):
            return None
        frame = frame.T
    if not frame.columns.is_unique:
        raise ValueError("bounds names an input twice. Give one pair (low, high) for each.")
    return dict(frame.items())


def _indexed_by_name(frame: Any) -> Any:
    """If a DataFrame has three columns, for name, low and high, make the names its index."""
    if len(frame.columns) == 3:
        for label in frame.columns:
            if _end_labels(frame.columns.drop(label)):
                return frame.set_index(label)
    return frame


def _has_a_column_for_each_input(frame: Any, names: Names | None) -> bool:
    """Tell a DataFrame of ``2 x d`` bounds from one of ``d x 2``, by labels or else by shape."""
    if names is not None:
        names_in_columns = set(names) <= set(frame.columns)
        names_in_index = set(names) <= set(frame.index)
        if names_in_columns and not names_in_index:
            return True
    if _end_labels(frame.index):
        return True
    rows, columns = frame.shape
    return rows == 2 and columns != 2


def corner_labels(bounds: Bounds) -> list[Hashable] | None:
    """Return the inputs' labels if the bounds are labelled corners, as ``(X.min(), X.max())``."""
    if not isinstance(bounds, list | tuple) or len(bounds) != 2:
        return None
    if isinstance(bounds[0], tuple):  # It is the first input's pair, whatever its fields are.
        return None
    labels = row_labels(bounds[0])
    return None if _end_labels(labels) else labels


def _read_pair(pair: Any, name: str) -> list[float]:
    """Read ``[low, high]``: by label if it has labels that say which is which, else by position."""
    ends = as_float64(pair, name, _end_labels(row_labels(pair)))
    if ends.shape != (2,):
        raise ValueError(f"{name} must be a pair (low, high), not {pair!r}.")
    return ends.tolist()


def read_bounds(bounds: Bounds, d: int | None = None, columns: Names | None = None) -> Tensor:
    """Read and check bounds on the inputs.

    Args:
        bounds: A tensor is taken as BoTorch's ``2 x d``, and any other table as SciPy's ``d x 2``.
            Where ``d`` is given and is not 2, either layout will do.
        d: The number of inputs, if it is known.
        columns: The labels of the inputs, which those of the bounds are matched to.

    Returns:
        A new float64 tensor of finite lows and highs, ``2 x d``.
    """
    names = None
    labelled = labelled_bounds(bounds, columns)
    if labelled is not None:
        names = _labels_in_order(labelled, columns)
        bounds = [_read_pair(labelled[name], f"bounds of {name!r}") for name in names]
    elif isinstance(bounds, scipy.optimize.Bounds):
        # A single number stands for all the inputs.
        lows, highs, _ = np.broadcast_arrays(bounds.lb, bounds.ub, np.empty(d or 1))
        bounds = np.stack([lows, highs], axis=-1)
    elif corner_labels(bounds):
        bounds = as_float64(bounds, "bounds", columns)

    box = _lows_and_highs(bounds, d)
    for i, (low, high) in enumerate(box.mT.tolist()):
        label = i if names is None else names[i]
        if not np.isfinite([low, high]).all():
            raise ValueError(f"bounds of input {label!r} are ({low}, {high}). Give finite limits.")
        if low > high:
            raise ValueError(f"bounds of input {label!r} have low {low} > high {high}. Swap them.")
    return box.contiguous().clone()


def _labels_in_order(labelled: Mapping[Hashable, Any], columns: Names | None) -> list[Hashable]:
    """Return the labels of the bounds in the order of ``columns``, unless they are positions."""
    labels = list(labelled)
    if columns is None or labels == list(range(len(labels))):
        return labels
    missing = [name for name in columns if name not in labelled]
    if missing:
        raise ValueError(f"bounds lacks {missing}. Give (low, high) for every input.")
    return list(columns)


def _lows_and_highs(bounds: Table, d: int | None) -> Tensor:
    """Return bounds without labels as ``2 x d``, whichever way round they were given."""
    box = as_float64(bounds, "bounds").detach()
    given_shape = tuple(box.shape)
    if box.dim() == 2 and not isinstance(bounds, Tensor):
        box = box.mT
    if d != 2 and box.shape == (d, 2):
        box = box.mT

    has_two_rows = box.dim() == 2 and box.shape[0] == 2 and box.shape[1] > 0
    if not has_two_rows or (d is not None and box.shape[1] != d):
        size = d or "d"
        raise ValueError(
            f"bounds has shape {given_shape}. Give a 2 x {size} tensor of lows and highs, or "
            f"{size} pairs (low, high)."
        )
    return box


def read_lengthscales(
    lengthscales: Table | None, d: int | None, names: Names | None = None
) -> Tensor | None:
    """Read and check lengthscales.

    Args:
        lengthscales: One number for all the inputs, ``d`` numbers, or ``... x p x d``.
        d: The number of inputs, if it is known.
        names: The labels of the inputs, which those of the lengthscales are matched to.

    Returns:
        A new tensor of positive numbers, ``... x p x d`` or ``... x p x 1``. None stays None.
    """
    if lengthscales is None:
        return None
    names = names or implied_names(lengthscales, d or 0)
    given = as_float64(lengthscales, "lengthscales", names)
    given = torch.atleast_2d(given.detach().clone())
    if not given.numel() or not (given > 0).all():
        raise ValueError("lengthscales must all be positive. Use infinity to ignore an input.")
    if d is not None and given.shape[-1] not in (1, d):
        raise ValueError(f"lengthscales has {given.shape[-1]} columns. Give {d}, one an input.")
    return given


def read_lengthscale_bounds(bounds: Any, d: int, names: Names | None) -> tuple[Tensor, Tensor]:
    """Read and check bounds on the lengthscales.

    Args:
        bounds: ``(low, high)``, each as ``read_lengthscales`` takes it; or such a pair of numbers
            for each input, by label.
        d: The number of inputs.
        names: The labels of the inputs, if they have any.

    Returns:
        The lower and the upper bounds, each as ``read_lengthscales`` returns it.
    """
    ends = _lengthscale_ends(bounds, names)
    if len(ends) == 2:
        low = read_lengthscales(ends[0], d, names)
        high = read_lengthscales(ends[1], d, names)
        if low is not None and high is not None and (low <= high).all():
            return low, high
    raise ValueError("lengthscale_bounds must be (low, high), with low <= high.")


def _lengthscale_ends(bounds: Any, names: Names | None) -> list[Any]:
    """Split ``lengthscale_bounds`` into its parts, which are ``[low, high]`` if it is valid."""
    if isinstance(bounds, tuple):
        return list(bounds)
    end_labels = _end_labels(row_labels(bounds))
    if end_labels:
        return [bounds[label] for label in end_labels]
    labelled = labelled_bounds(bounds, names)
    if labelled is None:
        return list(bounds) if np.iterable(bounds) else []
    lows = {}
    highs = {}
    for name, pair in labelled.items():
        lows[name], highs[name] = _read_pair(pair, f"lengthscale_bounds of {name!r}")
    return [lows, highs]


def read_intervals(intervals: Table, name: str) -> list[list[float]]:
    """Read and check intervals of output values.

    Args:
        intervals: One interval ``(low, high)``, or a list of them.
        name: What errors call them.

    Returns:
        Disjoint intervals ``[low, high]`` in ascending order. Those that touch are merged.
    """
    ends = as_float64(intervals, name)
    is_pairs = ends.dim() in (1, 2) and ends.shape[-1] == 2
    if ends.numel() and not is_pairs:
        raise ValueError(f"{name} must be an interval (low, high), or a list of them.")
    merged: list[list[float]] = []
    for low, high in sorted(ends.reshape(-1, 2).tolist()):
        if not low < high:
            raise ValueError(f"{name} has the interval ({low}, {high}). Give low < high.")
        if merged and low <= merged[-1][1]:
            previous_low, previous_high = merged[-1]
            merged[-1] = [previous_low, max(high, previous_high)]
        else:
            merged.append([low, high])
    return merged
