"""Pictures of how well a model predicts."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import scipy.stats

from torchkrig import scores
from torchkrig.data.tables import Table, column_names
from torchkrig.plots.drawing import GUIDE_STYLE, Z90, as_array, labelled_axes
from torchkrig.plots.outputs import Output, Subject, find_output, find_predicted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVELS = np.linspace(0.02, 0.98, num=49)  # the probabilities of the intervals that are checked


def leave_one_out(model: Subject, output: int | str = 0, ax: Axes | None = None) -> Axes:
    """Draw each observation against its prediction from the others, with a 90% interval.

    Rows that come in clumps, as a search's do, are left out a clump at a time.

    Args:
        model: A model without a batch, or a ``Result``.
        output: The output to draw, by position or by name.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes, whose title has the Q² score. A clump counts once in it.
    """
    drawn = find_output(model, output)
    y = drawn.observed
    left_out = scores.leave_clumps_out(drawn.model)
    mean = drawn.column(left_out.mean)
    std = drawn.column(left_out.variance.sqrt())

    others = "the others" if left_out.clumps == len(y) else "the other clumps"
    ax = labelled_axes(ax, drawn.titled("Observed"), f"Predicted from {others}")
    ax.errorbar(y, mean, yerr=Z90 * std, fmt="o", markersize=3, ecolor="0.75", elinewidth=0.8)
    diagonal = [y.min(), y.max()]
    ax.plot(diagonal, diagonal, **GUIDE_STYLE)
    ax.set_title(f"Q² = {left_out.q2()[drawn.index]:.3f}")
    return ax


def calibration(
    model: Subject,
    X: Table | None = None,
    Y: Table | None = None,
    output: int | str = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw how often the model's intervals hold the truth, against how often they should.

    A calibrated model lies in the grey band nine times in ten.

    Args:
        model: A model without a batch, or a ``Result``.
        X: Test points, ``N x d``. By default the model is tested by leaving out each row, or each
            clump of rows, as ``scores.leave_clumps_out`` does.
        Y: Their values, ``N x m``, or ``N`` for the drawn output alone. Labelled columns are
            matched by name.
        output: The output to draw, by position or by name.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    if (X is None) != (Y is None):
        raise ValueError("Give both X and Y, or neither for leave-one-out.")
    if X is None or Y is None:
        drawn = find_output(model, output)
        left_out = scores.leave_clumps_out(drawn.model)
        coverages = [float(left_out.coverage(level)[drawn.index]) for level in _LEVELS]
        count = left_out.clumps
    else:
        drawn = find_predicted(model, output)
        means, stds = drawn.model.predict(X, observation_noise=True)
        mean = drawn.column(means)
        std = drawn.column(stds)
        count = len(mean)
        y = _test_values(Y, drawn, count)
        coverages = [float(scores.coverage(mean, std, y, level)) for level in _LEVELS]

    low = scipy.stats.binom.ppf(0.05, count, _LEVELS) / count
    high = scipy.stats.binom.ppf(0.95, count, _LEVELS) / count

    ax = labelled_axes(ax, "Probability of the interval", drawn.titled("Share of values inside"))
    ax.fill_between(_LEVELS, low, high, color="0.9", linewidth=0)
    ax.plot([0, 1], [0, 1], **GUIDE_STYLE)
    ax.plot(_LEVELS, coverages)
    return ax


def _test_values(Y: Table, drawn: Output, count: int) -> np.ndarray:
    """Select the drawn output's ``count`` values from a table of test values."""
    values = as_array(Y).reshape(count, -1)
    if values.shape[1] == 1:
        return values[:, 0]
    labels = [str(label) for label in column_names(Y) or ()]
    return values[:, labels.index(drawn.name) if drawn.name in labels else drawn.position]
