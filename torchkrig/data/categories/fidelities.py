"""Reads the column that holds each row's level of fidelity, for ``MultiFidelityKriging``."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.transfer import upload_like
from torchkrig.data.categories.cat_dims import Cells
from torchkrig.data.scaling import Scaling
from torchkrig.data.tables import Table, column_names, position

MIN_ROWS_PER_LEVEL = 3  # for the level's mean, its scale factor and its variance
_MAX_SHORT_LEVELS = 3  # If more levels lack rows, the column is probably not one of levels.
_RANGE_TOLERANCE = 1e-6  # A query may pass the range of the levels by this share of it.
_ROUNDING = 4 * torch.finfo(torch.float64).eps  # A level that varies by less is constant.


def require_numbers(table: Table, fidelity: Hashable | None) -> None:
    """Refuse levels that are text, which would otherwise be taken for a category.

    Args:
        table: The user's ``train_X``.
        fidelity: The position or name of the column of levels, or None if there is none.
    """
    if fidelity is None or column_names(table) is None:
        return
    cells = Cells(table)
    column = position(fidelity, cells.names, cells.d, "fidelity")
    for cell in cells.values(column):
        if isinstance(cell, str):
            raise ValueError(
                f"Column {fidelity!r} of train_X, the fidelity, holds {cell!r}. Give each level a "
                "number, with the largest for the truth."
            )


def require_levels(column: Tensor, fidelity: Hashable) -> None:
    """Refuse training data that has a single level, or too few rows at any level.

    Args:
        column: Each row's level, ``batch x n``.
        fidelity: The position or name of that column, for the error message.
    """
    values = column.detach().cpu().numpy()
    levels = np.unique(values)
    if len(levels) < 2:
        raise ValueError(
            f"Column {fidelity!r} of train_X, the fidelity, is {levels[0]:g} in every row. Name "
            "the column that has the levels, add rows of another level, or use AdaptiveKriging."
        )

    level_of_row = levels.searchsorted(values).reshape(-1, values.shape[-1])
    counts_by_entry = [np.bincount(entry, minlength=len(levels)) for entry in level_of_row]
    counts = np.min(counts_by_entry, axis=0)
    num_short = (counts < MIN_ROWS_PER_LEVEL).sum()
    if num_short == 0:
        return
    if num_short > _MAX_SHORT_LEVELS:
        cure = f"It has {len(levels)} levels: name the right column, or round it to a few."
    else:
        cure = "Add rows at that level, or drop it."
    shortest = counts.argmin()
    noun = "row" if counts[shortest] == 1 else "rows"
    raise ValueError(
        f"Level {levels[shortest]:g} in column {fidelity!r} of train_X, the fidelity, has "
        f"{counts[shortest]} {noun}, and each needs at least {MIN_ROWS_PER_LEVEL}. {cure}"
    )


def require_within(queried: Tensor, trained: Tensor) -> None:
    """Refuse query points whose fidelity is outside the range of the training data's.

    Args:
        queried: The fidelity of each query point.
        trained: The fidelity of each training point.
    """
    low = float(trained.min())
    high = float(trained.max())
    tolerance = _RANGE_TOLERANCE * (high - low)
    outside = queried[(queried < low - tolerance) | (queried > high + tolerance)]
    if len(outside) > 0:
        raise ValueError(
            f"X has the fidelity {float(outside[0]):g}. Give a level from {low:g} to {high:g}, "
            "which is the truth."
        )


def scaled_to_finest_level(scaling: Scaling, column: Tensor, Y: Tensor) -> Scaling:
    """Centre and scale the outputs so that no level loses digits, whatever the others' units.

    The centre is the mean of the level that lies nearest to 0, and the unit is the least spread of
    a level. Those of all the rows together would round a level in small units to a constant.

    Args:
        scaling: The scaling of all the rows together.
        column: Each row's level, ``batch x n``.
        Y: The outputs, ``batch x n x m``.

    Returns:
        That scaling, with another map of the outputs.
    """
    levels = upload_like(np.unique(column.detach().cpu().numpy()), column)
    at_level = column.unsqueeze(-2) == levels.unsqueeze(-1)
    by_level = torch.where(at_level.unsqueeze(-1), Y.unsqueeze(-3), torch.nan)  # batch x L x n x m
    means = by_level.nanmean(dim=-2)
    sizes = by_level.abs().nanmean(dim=-2)
    spreads = (by_level - means.unsqueeze(-2)).abs().nanmean(dim=-2)

    centre = means.gather(-2, sizes.argmin(dim=-2, keepdim=True))
    varies = spreads > _ROUNDING * sizes
    unit = torch.where(varies, spreads, scaling.y_scale).amin(dim=-2, keepdim=True)
    return replace(scaling, y_mean=centre, y_scale=unit)
