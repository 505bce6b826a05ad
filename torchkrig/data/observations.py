"""A model's training data."""

import numbers
import warnings
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchkrig.core.linalg import broadcast, join
from torchkrig.data.categories.cat_dims import (
    CategoryInputs,
    Cells,
    as_rows,
    read_inputs,
    require_indices,
)
from torchkrig.data.checks import require_finite
from torchkrig.data.tables import (
    Names,
    Table,
    as_float64,
    column_names,
    implied_names,
    require_same_rows,
    row_labels,
    shared_names,
)

MAX_ROWS = 5_000
inside_a_search = ContextVar("inside_a_search", default=False)
"""Set where the data is not the user's, so that advice about it would be no use."""


class Observations(NamedTuple):
    """Checked float64 data: ``... x n x d``, ``... x n x m`` and, if known, ``... x n x m``."""

    X: Tensor
    Y: Tensor
    Yvar: Tensor | None

    def map(self, change: Callable[[Tensor], Tensor]) -> "Observations":
        """With ``change`` applied to each tensor."""
        variances = None if self.Yvar is None else change(self.Yvar)
        return Observations(change(self.X), change(self.Y), variances)


@dataclass(frozen=True)
class TrainingData:
    """The observations and then any fantasies: raw inputs, and outputs after any transform."""

    blocks: tuple[Observations, ...]
    names: list[Hashable] | None
    single: bool  # whether the inputs came in float32
    categories: CategoryInputs = field(default_factory=dict)
    output_names: list[Hashable] | None = None
    gradients: Tensor | None = None  # batch x rows x m x d, of the first rows, before any transform

    @property
    def real(self) -> Observations:
        """Without the fantasies."""
        return self.blocks[0]

    @property
    def batch_shape(self) -> torch.Size:
        """The leading dimensions, those of fantasies included."""
        if len(self.blocks) == 1:
            return self.real.Y.shape[:-2]
        return broadcast(*(t.shape[:-2] for b in self.blocks for t in b[:2]))

    @property
    def work(self) -> int:
        """About the multiplications in one step of a fit."""
        n, d = self.real.X.shape[-2:]
        rows = n if self.gradients is None else n + self.gradients.shape[-3] * d
        return self.real.Y.numel() // n * rows * rows * (rows + d)

    @property
    def X(self) -> Tensor:
        """All the inputs, ``... x n x d``."""
        return join([block.X for block in self.blocks], -2)

    @property
    def Y(self) -> Tensor:
        """All the outputs, ``... x n x m``."""
        return join([block.Y for block in self.blocks], -2)

    def map(self, change: Callable[[Observations], Observations]) -> "TrainingData":
        """With ``change`` applied to each block."""
        return replace(self, blocks=tuple(map(change, self.blocks)))

    def select_outputs(self, outputs: list[int]) -> "TrainingData":
        """That of some of the outputs."""
        names = self.output_names and [self.output_names[j] for j in outputs]

        def select(block: Observations) -> Observations:
            X, Y, Yvar = block
            return Observations(X, Y[..., outputs], None if Yvar is None else Yvar[..., outputs])

        gradients = None if self.gradients is None else self.gradients[..., outputs, :]
        return replace(self.map(select), output_names=names, gradients=gradients)

    def names_in(self, X: Table) -> Names | None:
        """The labels under which ``X`` should have the inputs."""
        return self.names or implied_names(X, self.real.X.shape[-1])

    def read_more(
        self, X: Table, Y: Table, Yvar: Table | None, names: tuple[str, str, str]
    ) -> tuple[Observations, CategoryInputs]:
        """Further rows, matched by name, and the categories with any options that those add."""
        old, categories, columns = self.real, self.categories, self.names_in(X)
        d, m = old.X.shape[-1], old.Y.shape[-1]
        batched = isinstance(X, Tensor) and (X.requires_grad or X.dim() > old.X.dim())
        if categories and not (batched or self.blocks[1:]):  # Fantasies share the spare column.
            X = as_rows(X, d)
            if (cells := Cells(X, columns)).d == d:
                categories = {i: cells.options(i, own) for i, own in categories.items()}
        outputs = self.output_names if m > 1 else shared_names(Y, self.output_names)
        new = read_observations(X, Y, Yvar, names, columns, self._coded_alike(categories), outputs)
        if (new.X.shape[-1], new.Y.shape[-1]) != (d, m):
            raise ValueError(
                f"{names[0]} has {new.X.shape[-1]} columns and {names[1]} has {new.Y.shape[-1]}. "
                f"Give {d} and {m}, as in training."
            )
        return new.map(lambda tensor: tensor.to(old.X.device)), categories

    def _coded_alike(self, categories: CategoryInputs) -> CategoryInputs:
        """A column of numbers cannot turn to text, since its rows are stored by value."""
        return {i: own if own.by_value else categories[i] for i, own in self.categories.items()}

    def extended(self, new: Observations) -> "TrainingData":
        """With more rows. They are fantasies if they add a batch dimension or need a gradient."""
        old, tensors = self.real, [t for t in new if t is not None]
        shape = broadcast(*(t.shape[:-2] for t in (old.Y, *tensors)))
        if self.blocks[1:] or shape != old.Y.shape[:-2] or any(t.requires_grad for t in tensors):
            return replace(self, blocks=(*self.blocks, new))
        Yvar = None
        if old.Yvar is not None or new.Yvar is not None:  # NaN is unknown, beside what is known.
            parts = [part.Y * torch.nan if part.Yvar is None else part.Yvar for part in (old, new)]
            Yvar = join(parts, -2)
        joined = Observations(join([old.X, new.X], -2), join([old.Y, new.Y], -2), Yvar)
        return replace(self, blocks=(joined,))


def read_observations(
    X: Table,
    Y: Table,
    Yvar: Table | None,
    names: tuple[str, str, str] = ("train_X", "train_Y", "train_Yvar"),
    columns: Names | None = None,
    categories: CategoryInputs | None = None,
    outputs: Names | None = None,
) -> Observations:
    """Check that inputs, outputs and variances agree. Outputs may have more batch dimensions."""
    x_name, y_name, var_name = names
    require_same_rows({x_name: X, y_name: Y, var_name: Yvar})
    point, outputs = bool(columns and row_labels(X)), outputs or column_names(Y)
    X = read_inputs(X, x_name, columns, categories or {})
    Y = as_float64(Y, y_name, outputs).to(X.device)
    if point and X.shape == (len(columns or ()),):
        X, Y = X.unsqueeze(0), Y if Y.dim() > 1 else Y.reshape(1, -1)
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
        broadcast(X.shape[:-2], Y.shape[:-2])
    except ValueError:
        raise ValueError(
            f"The batch dimensions of {x_name}, {tuple(X.shape[:-2])}, and of {y_name}, "
            f"{tuple(Y.shape[:-2])}, differ. Give both the same."
        ) from None
    require_finite(X, x_name, columns=columns)
    require_indices(X, x_name, categories or {}, query=False)
    require_finite(Y, y_name)
    if Yvar is None:
        return Observations(X, Y, None)
    Yvar = as_float64(Yvar, var_name, shared_names(Yvar, outputs)).to(X.device)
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


def read_training_data(
    X: Table,
    Y: Table,
    Yvar: Table | None,
    noise: float | str,
    max_rows: int | None,
    categories: CategoryInputs,
) -> Observations:
    """Checked copies, with one batch shape, and with ``noise`` folded into the variances."""
    if len(shape := list(getattr(X, "shape", ()))) > 1:
        require_rows_within(shape[-2], max_rows)
    infer = isinstance(noise, str) and noise == "infer"
    if isinstance(noise, Tensor) and noise.numel() == 1:
        noise = noise.item()
    if not infer and not (isinstance(noise, numbers.Real) and 0 <= float(noise) < torch.inf):
        raise ValueError(
            f"noise must be 'infer' or a variance of at least 0, not {noise!r}. Give variances "
            "that differ between rows or outputs as train_Yvar."
        )
    if not infer and float(noise) > 0:
        if Yvar is not None:
            raise ValueError("Both noise and train_Yvar give the noise. Leave one of them out.")
        Yvar = noise
    data = read_observations(X, Y, Yvar, categories=categories)
    require_rows_within(data.X.shape[-2], max_rows)
    batch = broadcast(data.X.shape[:-2], data.Y.shape[:-2])
    data = data.map(lambda t: t.detach().expand(*batch, -1, -1).contiguous().clone())
    if not infer and Yvar is None and not inside_a_search.get() and _contradictory_repeat(data):
        warnings.warn(
            "train_X repeats a row with different outputs, which no model can interpolate: its "
            "intervals will be unreliable. Pass noise='infer' or train_Yvar.",
            stacklevel=4,
        )
    return data


def _contradictory_repeat(data: Observations) -> bool:
    """Whether two rows have the same inputs and different outputs."""
    X, Y, _ = data
    unit = (X - X[..., :1, :]) / (X.amax(-2, True) - X.amin(-2, True)).clamp_min(1e-300)
    direction = torch.arange(1, X.shape[-1] + 1, dtype=X.dtype, device=X.device).sin()
    order = (unit * direction).sum(-1, keepdim=True).argsort(-2)
    same = (X.take_along_dim(order, -2).diff(dim=-2) == 0).all(-1)
    spread = (Y - Y[..., :1, :]).abs().amax(-2, True)
    differ = Y.take_along_dim(order, -2).diff(dim=-2).abs() > 1e-8 * spread
    return bool((same & differ.any(-1)).any())
