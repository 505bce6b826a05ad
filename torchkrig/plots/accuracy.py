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


def leave_one_out(model: Subject, output: int | str = 0, ax: Axes | None = None) -> Axes:
    """Draw each observation against its prediction from the others, with a 90% interval.

    Args:
        model: A model without a batch, or a ``Result``.
        output: The output to draw, by position or by name.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes, whose title has the Q² score.
    """
    drawn = find_output(model, output)
    y = drawn.observed
    left_out = drawn.model.loo()
    mean = drawn.column(left_out.mean)
    std = drawn.column(left_out.variance.sqrt())

    ax = labelled_axes(ax, drawn.titled("Observed"), "Predicted from the others")
    ax.errorbar(y, mean, yerr=Z90 * std, fmt="o", markersize=3, ecolor="0.75", elinewidth=0.8)
    diagonal = [y.min(), y.max()]
    ax.plot(diagonal, diagonal, **GUIDE_STYLE)
    ax.set_title(f"Q² = {scores.q2(mean, y):.3f}")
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
        X: Test points, ``N x d``. By default the model is tested by leave-one-out.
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
        left_out = drawn.model.loo()
        mean = drawn.column(left_out.mean)
        std = drawn.column(left_out.variance.sqrt())
        y = drawn.observed
    else:
        drawn = find_predicted(model, output)
        means, stds = drawn.model.predict(X, observation_noise=True)
        mean = drawn.column(means)
        std = drawn.column(stds)
        y = _test_values(Y, drawn, len(mean))

    probabilities = np.linspace(0.02, 0.98, num=49)
    coverages = [scores.coverage(mean, std, y, probability) for probability in probabilities]
    low = scipy.stats.binom.ppf(0.05, len(y), probabilities) / len(y)
    high = scipy.stats.binom.ppf(0.95, len(y), probabilities) / len(y)

    ax = labelled_axes(ax, "Probability of the interval", drawn.titled("Share of values inside"))
    ax.fill_between(probabilities, low, high, color="0.9", linewidth=0)
    ax.plot([0, 1], [0, 1], **GUIDE_STYLE)
    ax.plot(probabilities, coverages)
    return ax


def _test_values(Y: Table, drawn: Output, count: int) -> np.ndarray:
    """Select the drawn output's ``count`` values from a table of test values."""
    values = as_array(Y).reshape(count, -1)
    if values.shape[1] == 1:
        return values[:, 0]
    labels = [str(label) for label in column_names(Y) or ()]
    return values[:, labels.index(drawn.name) if drawn.name in labels else drawn.position]
