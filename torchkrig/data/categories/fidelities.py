"""The column that holds each row's level of fidelity."""

from collections.abc import Hashable

import numpy as np
from torch import Tensor

from torchkrig.data.categories.cat_dims import Cells
from torchkrig.data.tables import Table, column_names, position

MIN_ROWS = 3  # for a level's mean, its ρ and its variance


def require_numbers(table: Table, fidelity: Hashable | None) -> None:
    """Refuse levels that are text, which would otherwise be taken for a category."""
    if fidelity is None or column_names(table) is None:
        return
    cells = Cells(table)
    for cell in cells.values(position(fidelity, cells.names, cells.d, "fidelity")):
        if isinstance(cell, str):
            raise ValueError(
                f"Column {fidelity!r} of train_X, the fidelity, holds {cell!r}. Give each level a "
                "number, with the largest for the truth."
            )


def require_levels(column: Tensor, fidelity: Hashable) -> None:
    """Refuse a column (``... x n``) with one level, or with too few rows at any."""
    values = column.detach().cpu().numpy()
    levels = np.unique(values)
    if len(levels) < 2:
        raise ValueError(
            f"Column {fidelity!r} of train_X, the fidelity, is {levels[0]:g} in every row. Name "
            "the column that has the levels, add rows of another level, or use AdaptiveKriging."
        )
    ranks = levels.searchsorted(values).reshape(-1, values.shape[-1])
    counts = np.min([np.bincount(own, minlength=len(levels)) for own in ranks], 0)
    if (count := counts.min()) < MIN_ROWS:
        cure = "Add rows at that level, or drop it."
        if (counts < MIN_ROWS).sum() > 3:
            cure = f"It has {len(levels)} levels: name the right column, or round it to a few."
        raise ValueError(
            f"Level {levels[counts.argmin()]:g} in column {fidelity!r} of train_X, the fidelity, "
            f"has {count} row{'s' * int(count != 1)}, and each needs at least {MIN_ROWS}. {cure}"
        )


def require_within(column: Tensor, known: Tensor) -> None:
    """Refuse points whose level lies beyond those that are ``known``."""
    low, high = float(known.min()), float(known.max())
    slack = 1e-6 * (high - low)
    if len(beyond := column[(column < low - slack) | (column > high + slack)]):
        raise ValueError(
            f"X has the fidelity {float(beyond[0]):g}. Give a level from {low:g} to {high:g}, "
            "which is the truth."
        )
