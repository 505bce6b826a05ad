"""A model's training data, and the checks that the user's tables pass on the way to it.

``read_training_data`` reads what a model is built on, and ``TrainingData.read_more`` reads rows
that are added later. Both leave the data in the user's units.
"""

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
"""The default limit on a model's rows, since its memory grows with their square."""

inside_a_search = ContextVar("inside_a_search", default=False)
"""True while a search fits a model. The data is not the user's then, so advice would be no use."""

_SAME_OUTPUT = 1e-8  # Outputs that differ by less than this share of their spread are equal.
_TINY = 1e-300  # keeps the range of a constant input from dividing by 0


class Observations(NamedTuple):
    """Checked data in float64.

    Attributes:
        X: The inputs, ``... x n x d``.
        Y: The outputs, ``... x n x m``.
        Yvar: The variances of the outputs' noise, ``... x n x m``, or None if none is known.
    """

    X: Tensor
    Y: Tensor
    Yvar: Tensor | None

    def map(self, change: Callable[[Tensor], Tensor]) -> "Observations":
        """Return the observations with ``change`` applied to each tensor."""
        variances = None if self.Yvar is None else change(self.Yvar)
        return Observations(change(self.X), change(self.Y), variances)


@dataclass(frozen=True)
class TrainingData:
    """All that a model is conditioned on: raw inputs, and outputs after any outcome transform.

    Attributes:
        blocks: The real observations, and then each set of fantasies.
        names: The labels of the inputs, if they have any.
        single: Whether the inputs came in float32.
        categories: The options of the inputs that are categories.
        output_names: The labels of the outputs, if they have any.
        gradients: The observed gradients at the first rows, before any transform,
            ``batch x rows x m x d``.
    """

    blocks: tuple[Observations, ...]
    names: list[Hashable] | None
    single: bool
    categories: CategoryInputs = field(default_factory=dict)
    output_names: list[Hashable] | None = None
    gradients: Tensor | None = None

    @property
    def real(self) -> Observations:
        """The observations without the fantasies."""
        return self.blocks[0]

    @property
    def has_fantasies(self) -> bool:
        """Whether there is anything besides the real observations."""
        return len(self.blocks) > 1

    @property
    def batch_shape(self) -> torch.Size:
        """The leading dimensions, those of fantasies included."""
        if not self.has_fantasies:
            return self.real.Y.shape[:-2]
        shapes = [tensor.shape[:-2] for block in self.blocks for tensor in (block.X, block.Y)]
        return broadcast(*shapes)

    @property
    def work(self) -> int:
        """Roughly the number of multiplications in one step of a fit."""
        n, d = self.real.X.shape[-2:]
        matrices = self.real.Y.numel() // n
        size = n
        if self.gradients is not None:
            size += self.gradients.shape[-3] * d
        return matrices * size * size * (size + d)

    @property
    def X(self) -> Tensor:
        """The inputs of all the blocks, ``... x n x d``."""
        return join([block.X for block in self.blocks], -2)

    @property
    def Y(self) -> Tensor:
        """The outputs of all the blocks, ``... x n x m``."""
        return join([block.Y for block in self.blocks], -2)

    @property
    def Yvar(self) -> Tensor:
        """The variances of the noise in all the blocks, ``... x n x m``, or NaN if unknown."""
        return join([_variances_or_nan(block) for block in self.blocks], -2)

    def map(self, change: Callable[[Observations], Observations]) -> "TrainingData":
        """Return the data with ``change`` applied to each block."""
        return replace(self, blocks=tuple(change(block) for block in self.blocks))

    def select_outputs(self, outputs: list[int]) -> "TrainingData":
        """Return the data with only the outputs at those positions."""

        def select(block: Observations) -> Observations:
            variances = None if block.Yvar is None else block.Yvar[..., outputs]
            return Observations(block.X, block.Y[..., outputs], variances)

        names = self.output_names
        if names:
            names = [names[j] for j in outputs]
        gradients = None if self.gradients is None else self.gradients[..., outputs, :]
        return replace(self.map(select), output_names=names, gradients=gradients)

    def names_in(self, X: Table) -> Names | None:
        """Return the labels to read the inputs in ``X`` by, or None to read them by position."""
        if self.names:
            return self.names
        return implied_names(X, self.real.X.shape[-1])

    def read_more(
        self, X: Table, Y: Table, Yvar: Table | None, names: tuple[str, str, str]
    ) -> tuple[Observations, CategoryInputs]:
        """Read further rows, and match their labels to those of the training data.

        Args:
            X: The new inputs, ``... x N x d``.
            Y: The new outputs, ``... x N x m``.
            Yvar: The variances of their noise, if known.
            names: What errors call those three arguments.

        Returns:
            The rows on the device of the training data, and the categories with any options that
            the rows add.
        """
        d = self.real.X.shape[-1]
        m = self.real.Y.shape[-1]
        columns = self.names_in(X)

        categories = self.categories
        if categories and not self._would_be_fantasies(X):  # Fantasies use the spare column.
            X = as_rows(X, d)
            cells = Cells(X, columns)
            if cells.d == d:
                categories = {i: cells.options(i, known) for i, known in categories.items()}
        # A column of numbers cannot turn to text, since its rows are stored by value.
        read_as = {
            i: known if known.by_value else categories[i] for i, known in self.categories.items()
        }

        # A lone output cannot be mixed up, so it may come under another label.
        outputs = self.output_names if m > 1 else shared_names(Y, self.output_names)
        new = read_observations(X, Y, Yvar, names, columns, read_as, outputs)
        if new.X.shape[-1] != d or new.Y.shape[-1] != m:
            x_name, y_name, _ = names
            raise ValueError(
                f"{x_name} has {new.X.shape[-1]} columns and {y_name} has {new.Y.shape[-1]}. "
                f"Give {d} and {m}, as in training."
            )
        device = self.real.X.device
        return new.map(lambda tensor: tensor.to(device)), categories

    def _would_be_fantasies(self, X: Table) -> bool:
        """Tell, from their inputs alone, whether new rows will be added as fantasies."""
        if self.has_fantasies:
            return True
        return isinstance(X, Tensor) and (X.requires_grad or X.dim() > self.real.X.dim())

    def extended(self, new: Observations) -> "TrainingData":
        """Return the data with more rows.

        They become a block of fantasies if they add a batch dimension, need a gradient or follow
        other fantasies. Otherwise they join the real observations.
        """
        old = self.real
        tensors = [tensor for tensor in new if tensor is not None]
        old_batch = old.Y.shape[:-2]
        new_batch = broadcast(old_batch, *(tensor.shape[:-2] for tensor in tensors))
        needs_gradient = any(tensor.requires_grad for tensor in tensors)
        if self.has_fantasies or new_batch != old_batch or needs_gradient:
            return replace(self, blocks=(*self.blocks, new))

        Yvar = None
        if old.Yvar is not None or new.Yvar is not None:
            Yvar = join([_variances_or_nan(old), _variances_or_nan(new)], -2)
        joined = Observations(join([old.X, new.X], -2), join([old.Y, new.Y], -2), Yvar)
        return replace(self, blocks=(joined,))


def _variances_or_nan(data: Observations) -> Tensor:
    """Return the variances of the noise, with NaN for them all if they are not known."""
    return data.Y * torch.nan if data.Yvar is None else data.Yvar


def read_observations(
    X: Table,
    Y: Table,
    Yvar: Table | None,
    names: tuple[str, str, str] = ("train_X", "train_Y", "train_Yvar"),
    columns: Names | None = None,
    categories: CategoryInputs | None = None,
    outputs: Names | None = None,
) -> Observations:
    """Read inputs, outputs and variances, and check that they agree.

    Args:
        X: The inputs, ``... x n x d``; ``n`` for a lone input; or one labelled point.
        Y: The outputs, ``... x n x m`` or ``... x n``. They may have more batch dimensions.
        Yvar: The variances of their noise, in any shape that broadcasts to that of ``Y``.
        names: What errors call those three arguments.
        columns: The labels of the inputs, in the order that is wanted.
        categories: The options of the inputs that are categories.
        outputs: The labels of the outputs, in the order that is wanted.

    Returns:
        Finite tensors on the device of ``X``, which may share memory with the user's.
    """
    x_name, y_name, variance_name = names
    categories = categories or {}
    require_same_rows({x_name: X, y_name: Y, variance_name: Yvar})
    outputs = outputs or column_names(Y)

    inputs = read_inputs(X, x_name, columns, categories)
    values = as_float64(Y, y_name, outputs).to(inputs.device)
    if columns and row_labels(X) and inputs.shape == (len(columns),):  # one labelled point
        inputs = inputs.unsqueeze(0)
        if values.dim() < 2:
            values = values.reshape(1, -1)
    if inputs.dim() == 1:
        inputs = inputs.unsqueeze(-1)

    given_shape = tuple(values.shape)
    flat = _lacks_output_dimension(inputs, values)
    if flat:
        values = values.unsqueeze(-1)
    _require_matching_shapes(inputs, values, given_shape, x_name, y_name)
    require_finite(inputs, x_name, columns=columns)
    require_indices(inputs, x_name, categories, query=False)
    require_finite(values, y_name)
    if Yvar is None:
        return Observations(inputs, values, None)

    variances = as_float64(Yvar, variance_name, shared_names(Yvar, outputs)).to(inputs.device)
    variances = _checked_variances(variances, values, flat, variance_name, y_name)
    return Observations(inputs, values, variances)


def _lacks_output_dimension(X: Tensor, Y: Tensor) -> bool:
    """Tell whether ``Y`` holds a lone output as ``... x n``, and not as ``... x n x 1``."""
    if Y.dim() != X.dim() - 1:
        return False
    return Y.dim() == 1 or Y.shape == X.shape[:-1]


def _require_matching_shapes(
    X: Tensor, Y: Tensor, given_shape: tuple[int, ...], x_name: str, y_name: str
) -> None:
    """Refuse all but ``... x n x d`` and ``... x n x m``. The user's Y had the ``given_shape``."""
    if X.dim() < 2 or X.shape[-1] == 0:
        raise ValueError(f"{x_name} must be n x d, not {tuple(X.shape)}. Give one point a row.")
    if Y.dim() < 2 or Y.shape[-2] != X.shape[-2] or Y.shape[-1] == 0:
        raise ValueError(
            f"{x_name} has shape {tuple(X.shape)} but {y_name} has {given_shape}. Give one row of "
            f"{y_name} for each of the {X.shape[-2]} rows of {x_name}."
        )
    try:
        broadcast(X.shape[:-2], Y.shape[:-2])
    except ValueError:
        raise ValueError(
            f"The batch dimensions of {x_name}, {tuple(X.shape[:-2])}, and of {y_name}, "
            f"{tuple(Y.shape[:-2])}, differ. Give both the same."
        ) from None


def _checked_variances(Yvar: Tensor, Y: Tensor, y_was_flat: bool, name: str, y_name: str) -> Tensor:
    """Expand the variances to ``... x n x m``, and refuse any that are negative or not finite."""
    given_shape = tuple(Yvar.shape)
    flat_like_y = y_was_flat and Yvar.shape == Y.shape[:-1]
    vector_for_one_output = Yvar.dim() == 1 and Y.shape[-1] == 1
    if flat_like_y or vector_for_one_output:
        Yvar = Yvar.unsqueeze(-1)
    try:
        Yvar.expand(Y.shape)
    except RuntimeError:
        raise ValueError(
            f"{name} has shape {given_shape} but {y_name} has {tuple(Y.shape)}. Give one variance "
            "for each output value."
        ) from None

    Yvar = Yvar.expand(*Yvar.shape[:-2], *Y.shape[-2:])
    require_finite(Yvar, name)
    negative = Yvar < 0
    if negative.any():
        row = negative.nonzero()[0, -2].item()
        raise ValueError(f"{name} is negative in row {row}. Give variances, which are >= 0.")
    return Yvar


def require_rows_within(n: int, max_rows: int | None) -> None:
    """Refuse training data of ``n`` rows if it is empty or has more than ``max_rows``."""
    if n == 0:
        raise ValueError("train_X has no rows. Give at least one observation.")
    if max_rows is not None and n > max_rows:
        gibibytes = torch.float64.itemsize * n * n / 2**30  # of one covariance matrix
        raise ValueError(
            f"{n:,} rows are more than the limit of {max_rows:,} (max_rows={max_rows}): each "
            f"sub-model would hold {gibibytes:.1f} GiB. Pass max_rows={n} to lift the "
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
    """Read the data that a model is built on.

    Args:
        X: The user's ``train_X``.
        Y: The user's ``train_Y``.
        Yvar: The user's ``train_Yvar``.
        noise: ``"infer"``, or one variance for all the outputs, which then becomes ``Yvar``.
        max_rows: The most rows to accept, or None for any number.
        categories: The options of the inputs that are categories.

    Returns:
        Checked and detached copies, all with the same batch shape.
    """
    shape = tuple(getattr(X, "shape", ()))
    if len(shape) > 1:  # Refuse a huge table before it is copied.
        require_rows_within(shape[-2], max_rows)
    variance = _read_noise(noise)
    if variance is not None and variance > 0:
        if Yvar is not None:
            raise ValueError("Both noise and train_Yvar give the noise. Leave one of them out.")
        Yvar = variance

    data = read_observations(X, Y, Yvar, categories=categories)
    require_rows_within(data.X.shape[-2], max_rows)
    batch = broadcast(data.X.shape[:-2], data.Y.shape[:-2])
    data = data.map(lambda tensor: tensor.detach().expand(*batch, -1, -1).contiguous().clone())

    interpolates = variance == 0 and Yvar is None
    if interpolates and not inside_a_search.get() and _has_contradictory_repeat(data):
        warnings.warn(
            "train_X repeats a row with different outputs, which no model can interpolate: its "
            "intervals will be unreliable. Pass noise='infer' or train_Yvar.",
            stacklevel=4,
        )
    return data


def _read_noise(noise: object) -> float | None:
    """Return the variance that a model's argument ``noise`` gives, or None for ``"infer"``."""
    if isinstance(noise, str) and noise == "infer":
        return None
    if isinstance(noise, Tensor) and noise.numel() == 1:
        noise = noise.item()
    if not isinstance(noise, numbers.Real) or not 0 <= float(noise) < torch.inf:
        raise ValueError(
            f"noise must be 'infer' or a variance of at least 0, not {noise!r}. Give variances "
            "that differ between rows or outputs as train_Yvar."
        )
    return float(noise)


def _has_contradictory_repeat(data: Observations) -> bool:
    """Tell whether two rows have the same inputs and different outputs."""
    X, Y, _ = data
    # Sorted along a generic direction, equal rows are adjacent, so no n x n comparison is needed.
    ranges = X.amax(dim=-2, keepdim=True) - X.amin(dim=-2, keepdim=True)
    scaled = (X - X[..., :1, :]) / ranges.clamp_min(_TINY)
    direction = torch.arange(1, X.shape[-1] + 1, dtype=X.dtype, device=X.device).sin()
    order = (scaled * direction).sum(dim=-1, keepdim=True).argsort(dim=-2)
    input_changes = X.take_along_dim(order, dim=-2).diff(dim=-2)
    output_changes = Y.take_along_dim(order, dim=-2).diff(dim=-2)

    spread = (Y - Y[..., :1, :]).abs().amax(dim=-2, keepdim=True)
    same_inputs = (input_changes == 0).all(dim=-1)
    different_outputs = (output_changes.abs() > _SAME_OUTPUT * spread).any(dim=-1)
    return bool((same_inputs & different_outputs).any())
