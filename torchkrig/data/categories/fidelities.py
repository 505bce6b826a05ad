"""Checks of the column that holds each row's level of fidelity, for ``MultiFidelityKriging``."""

from collections.abc import Hashable

import numpy as np
from torch import Tensor

from torchkrig.data.categories.cat_dims import Cells
from torchkrig.data.tables import Table, column_names, position

_MIN_ROWS_PER_LEVEL = 3  # for the level's mean, its scale factor and its variance
_MAX_SHORT_LEVELS = 3  # If more levels lack rows, the column is probably not one of levels.
_RANGE_TOLERANCE = 1e-6  # A query may pass the range of the levels by this share of it.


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
    num_short = (counts < _MIN_ROWS_PER_LEVEL).sum()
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
        f"{counts[shortest]} {noun}, and each needs at least {_MIN_ROWS_PER_LEVEL}. {cure}"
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
