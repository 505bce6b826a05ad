"""What all the pictures share: their axes, their styles and their arrays."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from torchkrig.data.tables import Table, as_float64
from torchkrig.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GUIDE_STYLE: dict[str, Any] = {"color": "0.55", "linewidth": 1, "linestyle": "--", "zorder": 1}
BAND_STYLE: dict[str, Any] = {"alpha": 0.2, "linewidth": 0}
Z90 = 1.6448536269514722  # A normal's central 90% lies within this many deviations of its mean.


def labelled_axes(ax: Axes | None, xlabel: object, ylabel: object) -> Axes:
    """Label and return the axes, which are new if ``ax`` is None."""
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plots")
        _, ax = pyplot.subplots(figsize=(5.5, 4), layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
    ax.set_xlabel(str(xlabel), parse_math=False)
    ax.set_ylabel(str(ylabel), parse_math=False)
    return ax


def as_array(values: Table) -> np.ndarray:
    """Return any table or tensor as an array of floats on the host."""
    return as_float64(values, "The data to plot").detach().cpu().numpy()
