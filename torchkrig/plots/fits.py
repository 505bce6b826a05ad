"""Pictures of what a fit has chosen: the weights of its sub-models, and its relaxed values."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from torchkrig.plots.drawing import GUIDE_STYLE, labelled_axes
from torchkrig.plots.outputs import Subject, find_output

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A relaxed value that is this near its observation, as a share of the range, has not moved.
_UNMOVED = 1e-9


def weights(model: Subject, output: int | str = 0, ax: Axes | None = None) -> Axes:
    """Draw the weight of each sub-model as a bar.

    Args:
        model: A model without a batch, or a ``Result``.
        output: The output to draw, by position or by name.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    drawn = find_output(model, output)
    values = drawn.entry(drawn.model.weights)
    ax = labelled_axes(ax, "Sub-model", drawn.titled("Weight"))
    ax.bar(range(len(values)), values)
    ax.locator_params(axis="x", integer=True)
    return ax


def relaxation(model: Subject, output: int | str = 0, ax: Axes | None = None) -> Axes:
    """Draw the relaxed values against the observed ones, with the limits of the relaxation set.

    Args:
        model: A ``RelaxedGP`` without a batch, or a ``Result``.
        output: The output to draw, by position or by name.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    drawn = find_output(model, output)
    gp = drawn.model
    if not hasattr(type(gp), "relaxed_Y"):
        raise ValueError(f"relaxation needs a RelaxedGP, not a {type(gp).__name__}.")
    observed = drawn.observed
    relaxed = drawn.column(gp.relaxed_Y)
    intervals = gp.relaxation_set[drawn.index] if gp.num_outputs > 1 else gp.relaxation_set
    kept = np.isclose(observed, relaxed, atol=_UNMOVED * np.ptp(observed))

    ax = labelled_axes(ax, drawn.titled("Observed"), "Relaxed")
    ax.plot(observed[kept], relaxed[kept], "o", markersize=4, label="kept")
    ax.plot(observed[~kept], relaxed[~kept], "o", markersize=4, fillstyle="none", label="relaxed")
    for end in np.ravel(intervals):
        if np.isfinite(end):
            ax.axhline(end, **GUIDE_STYLE)
    ax.legend(frameon=False)
    return ax
