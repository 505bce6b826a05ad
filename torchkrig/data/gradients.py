"""The gradients that a user gives to ``GradientKriging``.

This file reads and checks them, carries them over to a refit, takes them through the user's
transforms, and words the warning for any that disagree with the values.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkrig.data.tables import Names, as_float64, column_names, shared_names

MAX_SLOPES = 3_000  # the default limit on an output's derivative observations
_MIN_DIRECTIONS = 4  # A gradient is not projected on fewer directions than this.
_MAX_LISTED_INPUTS = 8  # in a warning
_SAME_ROW_TOLERANCE = 1e-13  # relative to each column's largest entry
_TINY = 1e-300  # The floor of a denominator, which is 0 for a column of zeros.


def read_gradients(
    table: Any, X: Tensor, m: int, input_names: Names | None, output_names: Names | None
) -> Tensor:
    """Read and check the user's gradients.

    Args:
        table: A table of gradients, or a mapping from each output's name to one.
        X: The points that they belong to, ``batch x n x d``.
        m: The number of outputs.
        input_names: The inputs' labels, if they have any.
        output_names: The outputs' labels, if they have any.

    Returns:
        A copy in float64 on the device of ``X``, ``batch x n x m x d``. NaN is not observed.

    Raises:
        ValueError: If the shape or the labels do not fit, or an entry is infinite.
    """
    if output_names and _is_keyed_by_output(table, input_names, output_names):
        by_output = [
            read_gradients(table[name], X, m=1, input_names=input_names, output_names=None)
            for name in output_names
        ]
        return torch.cat(by_output, dim=-2)

    *batch, n, d = X.shape
    given = _read_table(table, input_names).detach().to(X.device)
    _require_shape(given.shape, X.shape, m)
    gradients = given.reshape(*batch, n, m, d).clone()
    if gradients.isinf().any():
        *_, row, _, column = gradients.isinf().nonzero()[0].tolist()
        raise ValueError(
            f"gradients is infinite in row {row}, along input {column}. Put NaN there, which "
            "means not observed."
        )
    return gradients


def _is_keyed_by_output(table: Any, input_names: Names | None, output_names: Names) -> bool:
    """Whether ``table`` maps the outputs' names to tables. If in doubt, its keys are inputs."""
    if not isinstance(table, Mapping):
        return False
    if input_names and set(table) == set(input_names):
        return False
    return set(table) == set(output_names)


def _read_table(table: Any, input_names: Names | None) -> Tensor:
    """Convert one table. If its labels are only some of the inputs', the others become NaN."""
    labels = column_names(table)
    if input_names and labels and set(labels) < set(input_names):
        given = as_float64(table, "gradients")
        whole = given.new_full((*given.shape[:-1], len(input_names)), torch.nan)
        whole[..., [input_names.index(label) for label in labels]] = given
        return whole
    return as_float64(table, "gradients", shared_names(table, input_names))


def _require_shape(shape: torch.Size, points_shape: torch.Size, m: int) -> None:
    """Refuse gradients whose ``shape`` does not suit ``m`` outputs at points of that shape."""
    *batch, n, d = points_shape
    full = (*batch, n, m, d)
    one_output = (*batch, n, d)
    allowed = [full]
    if m == 1:
        allowed.append(one_output)
    if m == 1 and d == 1:
        allowed.append((*batch, n))
    if shape in allowed:
        return
    expected = one_output if m == 1 else full
    each = "each row" if m == 1 else "each row and output"
    raise ValueError(
        f"gradients has shape {tuple(shape)}. Give {expected}: for {each}, the slope along each "
        "input, or NaN where it is not known."
    )


def require_within_limit(gradients: Tensor, max_slopes: int) -> None:
    """Refuse so many gradients that each would be projected on too few directions.

    Args:
        gradients: ``batch x n x m x d``, with NaN where they are not observed.
        max_slopes: The most derivative observations that an output may keep.
    """
    per_row = (~gradients.isnan()).sum(dim=-1)
    num_rows = (per_row > 0).sum(dim=-2)
    directions = per_row.amax(dim=-2).clamp_max(_MIN_DIRECTIONS)
    num_observed = per_row.sum(dim=-2)
    needed = int(torch.minimum(num_rows * directions, num_observed).max())
    if needed > max_slopes:
        raise ValueError(
            f"{int(num_rows.max()):,} rows with gradients need at least {needed:,} slopes, which "
            f"is more than the limit of {max_slopes:,} (max_slopes={max_slopes}). Pass "
            f"max_slopes={needed}, at a cost that grows with its cube, or put NaN in the "
            "gradients of some rows."
        )


def carried_over(
    gradients: Tensor, old_X: Tensor, old_Y: Tensor, new_X: Tensor, new_Y: Tensor
) -> Tensor | None:
    """Give each new row the gradients of an old row that has the same inputs and outputs.

    Args:
        gradients: The gradients of the first old rows, ``batch x rows x m x d``.
        old_X: The old inputs, ``batch x n x d``.
        old_Y: The old outputs, ``batch x n x m``.
        new_X: The new inputs, ``batch x N x d``.
        new_Y: The new outputs, ``batch x N x m``.

    Returns:
        ``batch x N x m x d``, with NaN in the rows that repeat none. None if no row repeats one.
    """
    for old, new in (old_X, new_X), (old_Y, new_Y):
        if old.shape[:-2] != new.shape[:-2] or old.shape[-1] != new.shape[-1]:
            return None
    device = new_X.device
    old_rows = torch.cat([old_X, old_Y], dim=-1).to(device)
    new_rows = torch.cat([new_X, new_Y], dim=-1).to(device)
    scale = old_rows.abs().amax(dim=-2, keepdim=True).clamp_min(_TINY)
    with_gradients = old_rows[..., : gradients.shape[-3], :]
    distances = torch.cdist(new_rows / scale, with_gradients / scale, p=torch.inf)

    distance, nearest = distances.min(dim=-1)
    repeats = distance < _SAME_ROW_TOLERANCE
    if not repeats.any():
        return None
    copied = gradients.to(device).take_along_dim(nearest[..., None, None], dim=-3)
    return copied.masked_fill(~repeats[..., None, None], torch.nan)


def disagreements(
    ratios: Tensor, trusted: Tensor, input_names: Names | None, output_names: Names | None
) -> Iterator[str]:
    """Word a warning for each output some of whose gradients were rejected or rescaled.

    Args:
        ratios: The size of the gradients over that which the values imply, ``batch x m x d``.
            It is 1 where there is nothing to report, and 0 where the two are unrelated.
        trusted: 1 where the gradients are used and 0 where they are ignored, in the same shape.
        input_names: The inputs' labels, if they have any.
        output_names: The outputs' labels, if they have any.

    Yields:
        The text of each warning.
    """
    table = ratios.detach().cpu().numpy()
    is_used = trusted.detach().cpu().numpy() > 0
    for index in np.ndindex(table.shape[:-1]):
        output = output_names[index[-1]] if output_names else index[-1]
        for used, wording in (False, _rejection), (True, _rescaling):
            inputs = np.flatnonzero((table[index] != 1) & (is_used[index] == used))
            if len(inputs) == 0:
                continue
            where = _describe_inputs(inputs, table.shape[-1], input_names)
            yield (
                f"The gradients of output {output!r} disagree with its values along {where}: "
                + wording(table[index][inputs])
            )


def _rejection(ratios: np.ndarray) -> str:
    """Say why gradients of these ratios are ignored, and what to check."""
    ratio = np.median(ratios)
    if ratio == 0:
        cause = "they do not predict them, as when the output has jumps or ripples"
    else:
        cause = f"they are about {ratio:.2g} times the values' slopes"
    return (
        f"{cause}. They are ignored there. Check their sign, their units, and the order of their "
        "rows and columns."
    )


def _rescaling(ratios: np.ndarray) -> str:
    """Say that gradients are divided by these ratios, and what to check."""
    least = f"{ratios.min():.3g}"
    most = f"{ratios.max():.3g}"
    factor = f"about {least}" if least == most else f"{least} to {most}"
    return (
        f"they are {factor} times the values' slopes. They are divided by that. Check "
        "their units, and that they come from the same simulation as the values."
    )


def _describe_inputs(inputs: np.ndarray, d: int, names: Names | None) -> str:
    """Name some of the ``d`` inputs for a message."""
    if len(inputs) == d:
        return "every input"
    labels = [repr(names[i] if names else int(i)) for i in inputs[:_MAX_LISTED_INPUTS]]
    if len(inputs) > _MAX_LISTED_INPUTS:
        labels.append("...")
    noun = "input" if len(inputs) == 1 else "inputs"
    return f"the {noun} {', '.join(labels)}"


def transform_derivative(transform: Callable[[Tensor], Tensor], at: Tensor, name: str) -> Tensor:
    """Differentiate a transform that acts on each column alone, for the chain rule.

    Args:
        transform: The user's transform of the inputs or the outputs.
        at: Where to differentiate it, ``... x n x columns``.
        name: The argument that it was passed as, for the error message.

    Returns:
        The derivative of each entry's image in that entry, in the shape of ``at``.

    Raises:
        ValueError: If the transform mixes columns, or cannot be differentiated.
    """
    with torch.inference_mode(False), torch.enable_grad():
        x = at.detach().clone().requires_grad_()
        image = transform(x)
        if image.shape == x.shape and image.requires_grad:
            # If the Jacobian is diagonal, weighting the columns of the image just weights the
            # gradient. Unequal weights expose any mixing.
            weights = torch.arange(1, x.shape[-1] + 1).to(x).sqrt().expand_as(x)
            (derivative,) = torch.autograd.grad(image, x, torch.ones_like(x), retain_graph=True)
            (weighted,) = torch.autograd.grad(image, x, weights, retain_graph=True)
            if torch.allclose(derivative * weights, weighted, atol=0, equal_nan=True):
                return derivative
    raise ValueError(
        f"With gradients, {name} must be a smooth function of each column alone. Apply it "
        "yourself, and give the gradients of the result."
    )
