"""Reading what users pass in, with errors that name the cause and the cure."""

import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

MAX_ROWS = 5_000


def column_names(data: Any) -> list[Any] | None:
    """The columns of a DataFrame, or None for anything else."""
    return list(data.columns) if hasattr(data, "columns") and hasattr(data, "to_numpy") else None


def _frame_to_array(frame: Any, name: str, columns: Sequence[Any] | None) -> np.ndarray:
    present = list(frame.columns)
    if missing := [column for column in columns or () if column not in present]:
        raise ValueError(f"{name} lacks the columns {missing}. Give all of {list(columns or ())}.")
    parts = []
    for column in present if columns is None else columns:
        if present.count(column) > 1:
            raise ValueError(f"{name} has several columns called {column!r}. Rename them.")
        try:
            values = np.asarray(frame[column].to_numpy())
            if values.dtype.kind in "mMc":
                raise TypeError
            parts.append(values.astype(np.float64))
        except (TypeError, ValueError):
            raise ValueError(
                f"Column {column!r} of {name} holds text, dates or gaps. Encode it as numbers, "
                "or drop it."
            ) from None
    return np.stack(parts, -1) if parts else np.empty((len(frame), 0))


def as_float64(data: Any, name: str, columns: Sequence[Any] | None = None) -> Tensor:
    """``data`` as a float64 tensor. A DataFrame is put in the order of ``columns``."""
    if isinstance(data, Tensor):
        if data.is_complex():
            raise ValueError(f"{name} is complex. Pass its real and imaginary parts as columns.")
        return data.to(torch.float64)
    if column_names(data) is not None:
        return torch.from_numpy(_frame_to_array(data, name, columns))
    rows = list(data) if isinstance(data, list | tuple) else []
    if all(isinstance(row, Tensor) for row in rows) and len({row.shape for row in rows}) == 1:
        return as_float64(torch.stack(rows), name)
    try:
        array = np.asarray(data)
        if array.dtype.kind in "mMc":
            raise TypeError("dates and complex numbers are not supported")
        return torch.from_numpy(np.array(array, dtype=np.float64, order="C"))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be numbers in rows of equal length, as a tensor, an array, a DataFrame "
            f"or nested lists: {error}"
        ) from None


def require_finite(data: Tensor, name: str, cure: str = "Drop or replace that row.") -> None:
    """Refuse NaN and infinity in ``... x n x c``, naming the first."""
    bad = ~data.isfinite()
    if bad.any():
        *batch, row, column = index = bad.nonzero()[0].tolist()
        value = data[tuple(index)].item()
        where = f"row {row}, column {column}" + (f" of batch {tuple(batch)}" if batch else "")
        raise ValueError(f"{name} has {'NaN' if value != value else value} in {where}. {cure}")


def one_of(value: Any, name: str, choices: Collection[Any]) -> None:
    """Refuse a value that is not among the choices."""
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """Refuse anything but an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


class Observations(NamedTuple):
    """Checked float64 data: ``... x n x d``, ``... x n x m`` and, if known, ``... x n x m``."""

    X: Tensor
    Y: Tensor
    Yvar: Tensor | None


def read_observations(
    X: Any,
    Y: Any,
    Yvar: Any,
    names: tuple[str, str, str] = ("train_X", "train_Y", "train_Yvar"),
    columns: Sequence[Any] | None = None,
) -> Observations:
    """Check that inputs, outputs and variances agree. Outputs may have more batch dimensions."""
    x_name, y_name, var_name = names
    X = as_float64(X, x_name, columns)
    Y = as_float64(Y, y_name).to(X.device)
    if X.dim() == 1:
        X = X.unsqueeze(-1)
    flat = Y.dim() == X.dim() - 1 and (Y.dim() == 1 or Y.shape == X.shape[:-1])
    if X.dim() < 2 or X.shape[-1] == 0:
        raise ValueError(f"{x_name} must be n x d, not {tuple(X.shape)}. Give one point a row.")
    given, Y = tuple(Y.shape), Y.unsqueeze(-1) if flat else Y
    if Y.dim() < 2 or Y.shape[-2] != X.shape[-2] or Y.shape[-1] == 0:
        raise ValueError(
            f"{x_name} has shape {tuple(X.shape)} but {y_name} has {given}. Give one row of "
            f"{y_name} for each of the {X.shape[-2]} rows of {x_name}."
        )
    try:
        torch.broadcast_shapes(X.shape[:-2], Y.shape[:-2])
    except RuntimeError:
        raise ValueError(
            f"The batch dimensions of {x_name}, {tuple(X.shape[:-2])}, and of {y_name}, "
            f"{tuple(Y.shape[:-2])}, differ. Give both the same."
        ) from None
    require_finite(X, x_name)
    require_finite(Y, y_name)
    if Yvar is None:
        return Observations(X, Y, None)
    Yvar = as_float64(Yvar, var_name).to(X.device)
    given = tuple(Yvar.shape)
    if Yvar.dim() and (flat and Yvar.shape == Y.shape[:-1] or Yvar.dim() == Y.shape[-1] == 1):
        Yvar = Yvar.unsqueeze(-1)
    try:
        Yvar.expand(Y.shape)
    except RuntimeError:
        raise ValueError(
            f"{var_name} has shape {given} but {y_name} has {tuple(Y.shape)}. Give one variance "
            "for each output value."
        ) from None
    Yvar = Yvar.expand(*Yvar.shape[:-2], *Y.shape[-2:])
    require_finite(Yvar, var_name)
    if (Yvar < 0).any():
        row = (Yvar < 0).nonzero()[0, -2].item()
        raise ValueError(f"{var_name} is negative in row {row}. Give variances, which are >= 0.")
    return Observations(X, Y, Yvar)


def require_rows_within(n: int, max_rows: int | None) -> None:
    """Refuse no data, and more than the limit."""
    if n == 0:
        raise ValueError("train_X has no rows. Give at least one observation.")
    if max_rows is not None and n > max_rows:
        raise ValueError(
            f"{n:,} rows are more than the limit of {max_rows:,} (max_rows={max_rows}): each "
            f"sub-model would hold {8 * n * n / 2**30:.1f} GiB. Pass max_rows={n} to lift the "
            "limit, or fit a subset."
        )


def read_bounds(bounds: Any, d: int | None = None, columns: Sequence[Any] | None = None) -> Tensor:
    """Bounds as ``2 x d``. A tensor is BoTorch's ``2 x d``; all else is SciPy's ``d x 2``.

    Where ``d`` is known and is not 2, either layout is understood.
    """
    names = None
    if isinstance(bounds, Mapping):
        names = list(bounds if columns is None else columns)
        if missing := [name for name in names if name not in bounds]:
            raise ValueError(f"bounds lacks {missing}. Give (low, high) for every input.")
        bounds = [bounds[name] for name in names]
    elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):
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


def read_lengthscales(lengthscales: Any, d: int | None) -> Tensor | None:
    """Positive lengthscales as ``... x p x d``. One number stands for all ``d`` inputs."""
    if lengthscales is None:
        return None
    given = torch.atleast_2d(as_float64(lengthscales, "lengthscales").detach().clone())
    if not given.numel() or not (given > 0).all():
        raise ValueError("lengthscales must all be positive. Use infinity to ignore an input.")
    if d is not None and given.shape[-1] not in (1, d):
        raise ValueError(f"lengthscales has {given.shape[-1]} columns. Give {d}, one an input.")
    return given


def contradictory_repeat(data: Observations) -> bool:
    """Whether two rows have the same inputs and different outputs."""
    X, Y, _ = data
    unit = (X - X[..., :1, :]) / (X.amax(-2, True) - X.amin(-2, True)).clamp_min(1e-300)
    direction = torch.arange(1, X.shape[-1] + 1, dtype=X.dtype, device=X.device).sin()
    order = (unit * direction).sum(-1, keepdim=True).argsort(-2)
    same = (X.take_along_dim(order, -2).diff(dim=-2) == 0).all(-1)
    differ = Y.take_along_dim(order, -2).diff(dim=-2).abs() > 1e-8 * (Y - Y[..., :1, :]).abs().amax(
        -2, True
    )
    return bool((same & differ.any(-1)).any())
