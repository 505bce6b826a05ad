"""Pictures of how much each input matters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from torchkrig.data.distributions import DEPENDENT_INPUTS, Distributions
from torchkrig.data.ranges import Bounds
from torchkrig.data.tables import Names
from torchkrig.models.sensitivity import Importance
from torchkrig.optimize.result import Result
from torchkrig.plots.drawing import as_array, labelled_axes
from torchkrig.plots.outputs import Output, Subject, find_output

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAR_HEIGHT = 0.8  # of all the bars of one input together


def importance(
    model: Subject,
    names: Names | None = None,
    top: int = 15,
    output: int | str = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the inputs' shares of the squared slope over the training data, with 90% intervals.

    These screen many inputs quickly. For shares of the output's variance, use ``sobol``.

    Args:
        model: A model without a batch, or a ``Result``.
        names: A label for each input. By default they are the model's.
        top: How many inputs to show, from the most important down.
        output: The output to draw, by position or by name.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    drawn = find_output(model, output)
    labels = drawn.input_labels(names)
    shares = drawn.model.importance
    ax = labelled_axes(ax, drawn.titled("Share of the squared slope at the data"), "")
    _draw_bars(ax, {"importance": shares}, drawn, labels, top)
    return ax


def sobol(
    model: Subject,
    names: Names | None = None,
    top: int = 15,
    output: int | str = 0,
    ax: Axes | None = None,
    *,
    bounds: Bounds | None = None,
    distributions: Distributions | None = None,
    num_samples: int | None = None,
) -> Axes:
    """Draw the inputs' total and first-order Sobol indices, with 90% intervals.

    Args:
        model: A model without a batch, or a ``Result``.
        names: A label for each input. By default they are the model's.
        top: How many inputs to show, from the largest total index down.
        output: The output to draw, by position or by name.
        ax: The axes to draw on. By default they are new.
        bounds: The box in which the inputs vary, as ``model.sobol`` takes it.
        distributions: Those of the inputs that are not uniform there, likewise.
        num_samples: The size of the sample, likewise.

    Returns:
        The axes.
    """
    if isinstance(model, Result) and np.isnan(as_array(model.X)).any():
        raise ValueError(f"This result has inactive inputs. {DEPENDENT_INPUTS}")
    drawn = find_output(model, output)
    labels = drawn.input_labels(names)
    indices = drawn.model.sobol(bounds, distributions=distributions, num_samples=num_samples)
    series = {"total": indices.total_order, "first order": indices.first_order}
    ax = labelled_axes(ax, drawn.titled("Sobol index: share of the variance"), "")
    _draw_bars(ax, series, drawn, labels, top)
    ax.legend(frameon=False)
    return ax


def _draw_bars(
    ax: Axes, series: Mapping[str, Importance], drawn: Output, labels: list[str], top: int
) -> None:
    """Draw a bar of each series for the ``top`` inputs, as the first series ranks them."""
    ranking = drawn.entry(next(iter(series.values())).share)
    largest = np.argsort(-ranking)[:top]
    order = largest[::-1]  # Bars are drawn from the bottom up.
    positions = np.arange(len(order))
    height = _BAR_HEIGHT / len(series)
    for place, (label, shares) in enumerate(series.items()):
        share, lower, upper = (drawn.entry(values)[order] for values in shares)
        offset = (_BAR_HEIGHT - height) / 2 - place * height
        errors = np.array([share - lower, upper - share])
        ax.barh(
            positions + offset, share, height, xerr=errors, error_kw={"linewidth": 1}, label=label
        )
    ax.set_yticks(positions, [labels[i] for i in order], parse_math=False)
