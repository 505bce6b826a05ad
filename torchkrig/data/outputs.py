"""What the user's functions return, and what they tell."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchkrig.data import checks, tables
from torchkrig.data.categories.options import is_missing
from torchkrig.data.tables import Names, as_float64


def output_names(num_objectives: int, outputs: int) -> list[str]:
    """What ``Result.to_dataframe`` calls them."""
    m = num_objectives
    objectives = ["objective"] if m == 1 else [f"objective{j}" for j in range(m)]
    return objectives + [f"constraint{j}" for j in range(outputs - m)]


def read_directions(directions: str | Sequence[str] | None, num_objectives: int) -> list[str]:
    """``"minimize"`` or ``"maximize"`` for each objective."""
    if directions is None or isinstance(directions, str):
        directions = [directions or "minimize"] * num_objectives
    if len(directions) != num_objectives:
        raise ValueError(
            f"directions has {len(directions)} entries, and num_objectives is {num_objectives}. "
            "Give one for each objective."
        )
    for direction in directions:
        checks.one_of(direction, "Each of directions", ("minimize", "maximize"))
    return list(directions)


def output_labels(Y: Any, rows: int, ours: list[str], earlier: Names | None) -> Names | None:
    """The labels to read ``Y`` by: ``ours``, those of an ``earlier`` table, or else its own."""
    if tables.is_series(Y) and (rows > 1 or len(ours) == 1):
        return None  # Its index labels the points.
    present = tables.column_names(Y) or tables.row_labels(Y)
    if not present:
        return None
    for known in ours, earlier or ours, range(len(ours)):
        if set(known) <= set(present):
            return known
    if isinstance(Y[0] if isinstance(Y, list | tuple) else Y, Mapping):
        raise ValueError(
            f"The outputs are a dict of {present}, which does not say which is which. Give them in "
            f"order, or under the names {ours}."
        )
    if set(present) & {*ours, *(earlier or ())} and set(present) != set(ours) and earlier:
        raise ValueError(f"The outputs are labelled {present}. Label them {earlier}, as before.")
    return present


def read_outputs(
    Y: Any, rows: int, outputs: int, name: str, labels: Names | None = None
) -> np.ndarray:
    """Values as ``rows x outputs``. One missing or infinite value may stand for a whole row."""
    if isinstance(Y, str):
        raise ValueError(f"{name} is the text {Y!r}. Give numbers.")
    if isinstance(Y, list | tuple) and not hasattr(Y, "_fields"):
        Y = [_unwrapped(own) for own in Y]
        failed = np.array(
            [is_missing(own) or isinstance(own, float) and np.isinf(own) for own in Y]
        )
        if len(Y) == rows > 1 and failed.any() and not failed.all():
            values, kept = np.full((rows, outputs), np.nan), np.flatnonzero(~failed)
            values[kept] = read_outputs([Y[i] for i in kept], len(kept), outputs, name, labels)
            return values
    values = as_float64(Y, name, labels).detach().cpu().numpy()
    if values.size == rows and not np.isfinite(values).any():
        return np.tile(values.reshape(rows, 1), outputs)
    flat = values.size == rows * outputs and 1 in (rows, outputs) and values.squeeze().ndim <= 1
    if not flat and values.shape != (rows, outputs):
        raise ValueError(
            f"{name} has shape {values.shape}, for {rows} point{'s' * (rows != 1)} with "
            f"num_objectives + num_constraints = {outputs}. Give each point's objectives, then "
            "its constraints."
        )
    return values.reshape(rows, outputs).copy()


def _unwrapped(value: object) -> object:
    """An array of one number as that number, so that it may stand beside plain ones."""
    if isinstance(value, Tensor | np.ndarray) and np.prod(value.shape) == 1:
        return as_float64(value, "An output").item()
    return value


def read_variances(Yvar: Any, rows: int, outputs: int, labels: Names | None) -> np.ndarray:
    """Known noise as ``rows x outputs``, from one number, one row or all. NaN is not known."""
    values = as_float64(Yvar, "Yvar", labels).detach().cpu().numpy()
    if values.shape not in ((), (outputs,)):
        values = read_outputs(Yvar, rows, outputs, "Yvar", labels)
    if (values < 0).any() or np.isinf(values).any():
        raise ValueError("Yvar is negative or infinite. Give variances, or NaN where unknown.")
    return np.broadcast_to(values, (rows, outputs))


def read_errors(errors: Any, rows: int) -> list[str | None]:
    """A message or None for each point."""
    if errors is None:
        return [None] * rows
    if isinstance(errors, str) or len(errors) != rows:
        raise ValueError(f"errors must list a message or None for each of the {rows} points.")
    return [None if is_missing(error) else str(error) or None for error in errors]


def read_limit(value: Any, name: Hashable) -> np.ndarray:
    """What a known constraint returned, as a vector."""
    if type(value) in (float, int, np.float64):
        return np.array([value], float)
    first = value[0] if isinstance(value, list | tuple) and value else value
    if first is None or isinstance(first, bool) or "bool" in str(getattr(first, "dtype", "")):
        raise ValueError(
            f"{name} returned {value!r}. Return a number that is <= 0 where the constraint holds: "
            "a - b for a <= b, or 0 if it holds and 1 if not."
        )
    return as_float64(value, f"What {name} returned").detach().cpu().numpy().ravel()
