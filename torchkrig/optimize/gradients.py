"""Reads the gradients that come with evaluations."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from torchkrig.data import tables
from torchkrig.data.tables import as_float64
from torchkrig.optimize.trials import Evaluation, Gradients
from torchkrig.space.space import Space


def split_returned(value: Any) -> tuple[Any, Any]:
    """Split what ``fun`` returned under ``jac=True`` into its values and their gradients."""
    if value is None or (isinstance(value, float) and not np.isfinite(value)):  # a failure
        return value, None
    if not (isinstance(value, tuple | list) and len(value) == 2):
        raise ValueError("With jac=True, fun must return a pair: the values, and their gradients.")
    return value[0], value[1]


def with_returned(evaluation: Evaluation, given: Any, space: Space, count: int) -> Evaluation:
    """Attach the gradients that ``fun`` returned. Unreadable ones must not cost the values."""
    try:
        return replace(evaluation, gradients=read_one(given, space, count))
    except (ValueError, TypeError) as problem:
        warnings.warn(f"{problem} Only the values are used.", stacklevel=2)
        return replace(evaluation, extras={"gradients": repr(given)})


def with_told(
    evaluations: list[Evaluation], given: Any, space: Space, count: int
) -> list[Evaluation]:
    """Attach ``tell``'s gradients: an entry for each evaluation, or just that of the only one."""
    if tables.is_pandas(given) and given.ndim == 2:
        given = given.to_dict("records")
    if len(evaluations) == 1:
        is_listed = isinstance(given, list) and len(given) == 1
        given = given if is_listed else [given]
    if isinstance(given, Mapping) or len(given) != len(evaluations):
        raise ValueError(f"gradients needs an entry for each of the {len(evaluations)} points.")
    pairs = zip(evaluations, given, strict=True)
    return [replace(told, gradients=read_one(each, space, count)) for told, each in pairs]


def read_one(given: Any, space: Space, count: int) -> Gradients | None:
    """Read the gradients of one point's ``count`` outputs; None if no slope is known.

    Args:
        given: ``d`` slopes or a dict by input, for one output. For several, a list of those with
            None for any that has no gradient, an ``outputs x d`` array, or a dict of arrays.
        space: The inputs.
        count: The number of outputs.
    """
    if given is None:
        return None
    slopes = _stacked(given, space)
    if slopes.shape != (count, space.d):
        raise ValueError(
            f"The gradients are {len(slopes)} x {space.d}, for {count} outputs. Give the slopes of "
            "each output, with NaN for any that is not known."
        )
    if not np.isfinite(slopes).any():
        return None
    return tuple(map(tuple, np.where(np.isfinite(slopes), slopes, np.nan).tolist()))


def _stacked(given: Any, space: Space) -> np.ndarray:
    """The gradients in ``given``, however they are nested, as rows of ``d`` slopes."""
    if given is None:
        return np.full((1, space.d), np.nan)
    if tables.is_series(given):
        given = given.to_dict()
    if isinstance(given, Mapping):
        return _by_input(given, space)
    if isinstance(given, list | tuple) and any(map(_is_nested, given)):
        return np.concatenate([_stacked(part, space) for part in given])
    slopes = np.atleast_1d(as_float64(given, "gradients").detach().cpu().numpy())
    if space.d > 1 and slopes.shape[-1] != space.d:
        raise ValueError(f"A gradient has {slopes.shape[-1]} slopes, for {space.d} inputs.")
    return slopes.reshape(-1, space.d)


def _is_nested(part: object) -> bool:
    return isinstance(part, list | tuple | Mapping) or getattr(part, "ndim", 0) > 0


def _by_input(given: Mapping[Any, Any], space: Space) -> np.ndarray:
    names = list(space.notation.labels or range(space.d))
    unknown = [name for name in given if name not in names]
    if unknown:
        raise ValueError(f"The gradients have the key {unknown[0]!r}. The inputs are {names}.")
    columns = [as_float64(given.get(name, np.nan), "gradients").detach().cpu() for name in names]
    return np.column_stack(np.broadcast_arrays(*(column.reshape(-1) for column in columns)))
