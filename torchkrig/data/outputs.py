"""Reads what a campaign's functions return, and what the user passes to ``tell``.

The outputs of a point are its objectives and then its constraints. A missing or infinite value
stands for an evaluation that failed, so it is kept and not refused.
"""

import math
import warnings
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from torchkrig.data import checks, tables
from torchkrig.data.categories.options import is_missing
from torchkrig.data.tables import Names, as_float64


def output_names(num_objectives: int, outputs: int) -> list[str]:
    """Return the names that ``Result.to_dataframe`` gives to the objectives and the constraints."""
    constraints = [f"constraint{j}" for j in range(outputs - num_objectives)]
    if num_objectives == 1:
        return ["objective", *constraints]
    return [f"objective{j}" for j in range(num_objectives)] + constraints


def read_directions(directions: str | Sequence[str] | None, num_objectives: int) -> list[str]:
    """Read the argument ``directions``.

    Args:
        directions: One direction for all the objectives, or one for each. None is to minimise.
        num_objectives: The number of objectives.

    Returns:
        ``"minimize"`` or ``"maximize"`` for each objective.
    """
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
    """Decide which labels to read told values by.

    Args:
        Y: The values, in any form.
        rows: The number of points that they are for.
        ours: The outputs' standard names, from ``output_names``.
        earlier: The labels that an earlier table of values had, if there was one.

    Returns:
        The first that ``Y`` has of ``ours``, ``earlier`` and ``0, 1, ...``, or else its labels in
        their order. None means that it is to be read by position.
    """
    if tables.is_series(Y) and (rows > 1 or len(ours) == 1):
        return None  # Its index labels the points.
    present = tables.any_labels(Y)
    if not present:
        return None
    for known in ours, earlier, range(len(ours)):
        # A journal has labels as text.
        if known and set(map(str, known)) <= set(map(str, present)):
            return known

    first_row = Y[0] if isinstance(Y, list | tuple) else Y
    if isinstance(first_row, Mapping):
        raise ValueError(
            f"The outputs are a dict of {present}, which does not say which is which. Give them in "
            f"order or under the names {ours}, or name them with objectives and limits."
        )
    if earlier and not set(present).isdisjoint([*ours, *earlier]):
        raise ValueError(f"The outputs are labelled {present}. Label them {earlier}, as before.")
    return present


def read_outputs(
    Y: Any,
    rows: int,
    outputs: int,
    name: str,
    labels: Names | None = None,
    expected: str | None = None,
) -> np.ndarray:
    """Read the values of some points.

    Args:
        Y: The values, in any form. One missing or infinite value may stand for a whole row.
        rows: The number of points.
        outputs: The number of objectives and constraints.
        name: What errors call the values.
        labels: The labels to read them by, from ``output_labels``.
        expected: How an error about the shape ends: what the outputs are, and what to give.

    Returns:
        A new array, ``rows x outputs``, with NaN for what is missing.
    """
    if isinstance(Y, str):
        raise ValueError(f"{name} is the text {Y!r}. Give numbers.")
    if tables.is_plain_sequence(Y):
        Y = [_unwrapped(entry) for entry in Y]
        Y = _joined(Y, name) if rows == 1 and outputs > 1 else [_joined(row, name) for row in Y]
        succeeded = [i for i, entry in enumerate(Y) if not _stands_for_failure(entry)]
        if len(Y) == rows and 0 < len(succeeded) < rows:  # The list may be ragged.
            values = np.full((rows, outputs), np.nan)
            successes = [Y[i] for i in succeeded]
            values[succeeded] = read_outputs(
                successes, len(successes), outputs, name, labels, expected
            )
            return values

    values = _read_numbers(Y, name, labels)
    all_failed = values.size == rows and not np.isfinite(values).any()
    if all_failed:
        return np.tile(values.reshape(rows, 1), outputs)
    vector_will_do = rows == 1 or outputs == 1
    is_vector = values.size == rows * outputs and values.squeeze().ndim <= 1
    if values.shape != (rows, outputs) and not (vector_will_do and is_vector):
        points = "1 point" if rows == 1 else f"{rows} points"
        expected = expected or (
            f"num_objectives + num_constraints = {outputs}. Give each point's objectives, then "
            "its constraints."
        )
        raise ValueError(f"{name} has shape {values.shape}, for {points} with {expected}")
    return values.reshape(rows, outputs).copy()


def read_rows(Y: Any, rows: int, name: str) -> list[np.ndarray]:
    """Read the numbers of some points, however many each has. Arrays are flattened."""
    if Y is None:
        return [np.full(1, np.nan)] * rows
    if rows == 1:
        return [_flattened(Y, name)]
    points = Y if tables.is_plain_sequence(Y) else np.atleast_1d(_read_numbers(Y, name, None))
    if len(points) != rows:
        raise ValueError(f"{name} has {len(points)} rows, for {rows} points. Give one for each.")
    return [_flattened(point, name) for point in points]


def _flattened(value: Any, name: str) -> np.ndarray:
    if isinstance(value, str | Mapping):
        raise ValueError(f"{name} is a {type(value).__name__}. With loss, give an array.")
    if tables.is_plain_sequence(value) and any(_is_array(entry) for entry in value):
        return np.concatenate([_flattened(entry, name) for entry in value])
    if tables.is_series(value):
        value = value.to_numpy()
    return _read_numbers(value, name, None).reshape(-1)


def _is_array(value: object) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _joined(value: Any, name: str) -> Any:
    """Put end to end the numbers and arrays of one point, as in ``return mass, stresses``."""
    if not tables.is_plain_sequence(value):
        return value
    if len(value) == 1:
        return [_joined(value[0], name)]
    return list(_flattened(value, name)) if any(map(_is_array, value)) else value


def read_stored(stored: Any, count: int) -> np.ndarray:
    """Read the list of so many outputs that a journal's line has."""
    right_length = isinstance(stored, list) and len(stored) == count
    if not right_length or not all(value is None or is_number(value) for value in stored):
        raise ValueError(f"Its y needs a number or null for each of {count} outputs.")
    return np.array(stored, dtype=float)


def _read_numbers(Y: Any, name: str, labels: Names | None) -> np.ndarray:
    """Read values in their own shape. An error names a column that was taken from a table."""
    if labels is None and tables.is_series(Y) and Y.name is not None and Y.dtype.kind == "O":
        return as_float64({Y.name: Y}, name)[..., 0].numpy()
    return as_float64(Y, name, labels).detach().cpu().numpy()


def is_number(value: object) -> bool:
    """Tell whether a value is a finite int or float of Python's, and no truth value."""
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def is_failure(entries: np.ndarray) -> bool:
    """Tell whether a single missing or infinite number stands in the place of an array."""
    return entries.size == 1 and not np.isfinite(entries).any()


def _unwrapped(value: object) -> object:
    """Return an array of one number as that number, so that it may stand beside plain ones."""
    if isinstance(value, Tensor | np.ndarray) and np.prod(value.shape) == 1:
        return as_float64(value, "An output").item()
    return value


def _stands_for_failure(value: object) -> bool:
    """Tell whether a single missing or infinite value stands in the place of a point's outputs."""
    return is_missing(value) or (isinstance(value, float) and bool(np.isinf(value)))


def read_variances(Yvar: Any, rows: int, outputs: int, labels: Names | None) -> np.ndarray:
    """Read the known variances of the noise in some told values.

    Args:
        Yvar: One number, one for each output, or one for each value. NaN is not known.
        rows: The number of points.
        outputs: The number of objectives and constraints.
        labels: The labels to read them by, from ``output_labels``.

    Returns:
        A read-only array, ``rows x outputs``.
    """
    variances = _read_numbers(Yvar, "Yvar", labels)
    same_for_all_rows = variances.ndim == 0 or variances.shape == (outputs,)
    if variances.shape == (outputs,) == (rows,) and labels is None:
        _question_vector(Yvar, variances)
    if not same_for_all_rows:
        variances = read_outputs(Yvar, rows, outputs, "Yvar", labels)
    if (variances < 0).any() or np.isinf(variances).any():
        raise ValueError("Yvar is negative or infinite. Give variances, or NaN where unknown.")
    return np.broadcast_to(variances, (rows, outputs))


def _question_vector(Yvar: Any, variances: np.ndarray) -> None:
    """Object to a vector of variances that could be one for each point or one for each output."""
    if len(np.unique(variances)) == 1:
        return
    cure = "Give a table with a row for each point and a column for each output."
    if tables.is_series(Yvar):
        raise ValueError(f"Yvar is one column, and there are {len(variances)} outputs. {cure}")
    warnings.warn(
        f"Yvar is read as one variance for each output, not for each point. {cure}", stacklevel=2
    )


def read_errors(errors: Any, rows: int) -> list[str | None]:
    """Read the ``errors`` given to ``tell``, as a message or None for each of ``rows`` points."""
    if errors is None:
        return [None] * rows
    if isinstance(errors, str) or len(errors) != rows:
        raise ValueError(f"errors must list a message or None for each of the {rows} points.")
    messages = ["" if is_missing(error) else str(error) for error in errors]
    return [message or None for message in messages]


def read_limit(value: Any, name: Hashable) -> np.ndarray:
    """Read what a known constraint returned.

    Args:
        value: One number or several. A truth value is refused, since True would mean "broken".
        name: What errors call the constraint.

    Returns:
        A vector of floats.
    """
    if type(value) in (float, int, np.float64):  # the usual case, which must be quick
        return np.array([value], float)
    first = value[0] if isinstance(value, list | tuple) and value else value
    is_truth_value = isinstance(first, bool) or "bool" in str(getattr(first, "dtype", ""))
    if first is None or is_truth_value:
        raise ValueError(
            f"{name} returned {value!r}. Return a number that is <= 0 where the constraint holds: "
            "a - b for a <= b, or 0 if it holds and 1 if not."
        )
    return as_float64(value, f"What {name} returned").detach().cpu().numpy().ravel()
