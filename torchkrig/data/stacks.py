"""Points and values that come with a first dimension of runs, as ``Replicates`` takes them."""

from typing import Any

import numpy as np

from torchkrig.data.points import Notation
from torchkrig.data.tables import as_float64


def read_points(X: Any, runs: int, notation: Notation, name: str) -> np.ndarray:
    """Read ``runs x q x d`` points. A ``Choice`` is its index."""
    points = as_float64(X, name).detach().cpu()
    if points.dim() != 3 or (len(points), points.shape[-1]) != (runs, notation.d):
        raise ValueError(
            f"{name} has shape {tuple(points.shape)}. Give {runs} x q x {notation.d}: the same "
            "number of points for each run."
        )
    return notation.read(points.flatten(0, 1), name).reshape(points.shape)


def joined(Y: Any, runs: int, q: int, name: str) -> np.ndarray:
    """Read all the numbers of each point, ``runs x q x k``. A tuple's parts are put end to end."""
    is_in_parts = isinstance(Y, tuple) and all(getattr(part, "ndim", 0) >= 2 for part in Y)
    parts = [as_float64(part, name).detach().cpu().numpy() for part in (Y if is_in_parts else [Y])]
    for part in parts:
        if part.shape[:2] != (runs, q):
            raise ValueError(
                f"{name} has shape {part.shape}. Give {runs} x {q} x k: for each run and point, "
                "the vector or the objectives, and then the constraints."
            )
    values = np.concatenate([part.reshape(runs, q, -1) for part in parts], axis=-1)
    return np.where(np.isfinite(values), values, np.nan)


def read_values(Y: Any, shape: tuple[int, ...], name: str) -> np.ndarray:
    """Read values as ``shape``, which is ``runs x q x outputs``. What is not finite becomes NaN.

    With one output, that dimension may be left out.
    """
    runs, q, outputs = shape
    if isinstance(Y, tuple) and [getattr(part, "shape", ())[:2] for part in Y[:1]] == [(runs, q)]:
        Y = joined(Y, runs, q, name)
    values = as_float64(Y, name).detach().cpu().numpy()
    if values.shape != shape and (values.shape != (runs, q) or outputs > 1):
        wanted = f"{runs} x {q}" if outputs == 1 else f"{runs} x {q} x {outputs}"
        raise ValueError(
            f"{name} has shape {values.shape}. Give {wanted}: for each run and point, the "
            "objectives and then the constraints, as num_objectives and num_constraints say."
        )
    return np.where(np.isfinite(values), values, np.nan).reshape(shape)


def read_variances(Yvar: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Read known noise as ``shape``: one number, one for each output, or one for each value."""
    variances = as_float64(Yvar, "Yvar").detach().cpu().numpy()
    if (variances < 0).any() or np.isinf(variances).any():
        raise ValueError("Yvar is negative or infinite. Give variances, or NaN where unknown.")
    if variances.shape in ((), shape[-1:]):
        return np.broadcast_to(variances, shape).copy()
    return read_values(variances, shape, "Yvar")
