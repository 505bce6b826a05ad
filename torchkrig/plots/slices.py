"""The picture of a model's prediction along one input."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.stats

from torchkrig.data.tables import Table
from torchkrig.models.base import KrigingModel
from torchkrig.models.fidelity import MultiFidelityKriging
from torchkrig.models.sensitivity import log_scaled_inputs
from torchkrig.optimize.final_model import AtTruth
from torchkrig.optimize.result import Result
from torchkrig.plots.drawing import BAND_STYLE, GUIDE_STYLE, Z90, as_array, labelled_axes
from torchkrig.plots.outputs import Output, Subject, find_output, position_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SLICE_POINTS = 200


def slice(
    model: Subject,
    input: int | str = 0,
    at: Table | None = None,
    limits: tuple[float, float] | None = None,
    output: int | str = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the prediction and its 90% interval along one input. With one input, draw the data too.

    Given a ``Result``, it also marks the best point and the output's limits, and shades where any
    output is predicted to break its limits.

    Args:
        model: A model without a batch, or a ``Result``.
        input: The input to vary, by position or by name.
        at: The point at which the other inputs are held. By default it is a result's best point.
            For a model it has their medians, their commonest options and the top fidelity.
        limits: The range of the input to draw. By default it is that of the data.
        output: The output to draw, by position or by name.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    drawn = find_output(model, output)
    labels = drawn.input_labels()
    column = position_of(input, labels, "input")
    best_lacks_input = isinstance(model, Result) and column in _inactive(model, drawn.model)
    if not isinstance(model, Result):
        held = _held_point(drawn.model, at)
    elif at is not None:
        held = _held_point(drawn.model, _at_truth(model, drawn.model, at))
    elif best_lacks_input:
        raise ValueError(f"{labels[column]!r} is inactive at the best point. Give another as at.")
    else:
        held = _best_point(model, drawn.model)
    grid = _grid(drawn.model, column, limits)
    points = np.tile(held, (len(grid), 1))
    points[:, column] = grid

    ax = labelled_axes(ax, labels[column], drawn.titled("Prediction"))
    _draw_prediction(ax, drawn, points, column)
    if len(labels) == 1:
        ax.plot(as_array(drawn.model.train_X)[:, 0], drawn.observed, "ko", markersize=4)
    if isinstance(model, Result):
        _draw_limits(ax, model, drawn, points, column)
        if not best_lacks_input:
            _draw_best(ax, model, drawn, held, column)
        if ax.get_legend_handles_labels()[0]:
            ax.legend(frameon=False)
    return ax


def _is_log_scaled(model: KrigingModel, column: int) -> bool:
    return column in log_scaled_inputs(getattr(model, "input_transform", None))


def _grid(model: KrigingModel, column: int, limits: tuple[float, float] | None) -> np.ndarray:
    """Return the values of an input at which to predict."""
    if column in model.data.categories:
        return np.array(model.data.categories[column].codes)
    values = as_array(model.train_X)[:, column]
    low, high = (values.min(), values.max()) if limits is None else limits
    if _is_log_scaled(model, column):
        return np.geomspace(low, high, _SLICE_POINTS)
    return np.linspace(low, high, _SLICE_POINTS)


def _held_point(model: KrigingModel, at: Table | None) -> np.ndarray:
    """Return the row through which a slice passes, ``d``: ``at``, or a typical one of the data."""
    if at is None:
        X = as_array(model.train_X)
        categorical = list(model.data.categories)
        typical = np.median(X, axis=0)
        typical[categorical] = scipy.stats.mode(X[:, categorical]).mode
        if isinstance(model, MultiFidelityKriging):
            for column, level in model.top_level.items():
                typical[column] = level
        return typical
    if isinstance(at, Mapping) and model.input_names is None:
        at = list(at.values())
    return as_array(model.read_points(at)).ravel()


def _at_truth(result: Result, model: KrigingModel, point: Any) -> Any:
    """Add the truth's level to a point of a result, if its model has that as its last input."""
    if not isinstance(result.model, AtTruth):
        return point
    if isinstance(point, Mapping) and model.input_names:
        return {model.input_names[-1]: 0.0, **point}
    return np.append(as_array(point), 0.0)


def _inactive(result: Result, model: KrigingModel) -> list[int]:
    """Return the positions of the inputs that the best point lacks."""
    if not isinstance(result.x, Mapping):
        return []
    best = _at_truth(result, model, result.x)
    return [i for i, name in enumerate(model.input_names or ()) if name not in best]


def _best_point(result: Result, model: KrigingModel) -> np.ndarray:
    """Return a result's best point as a row of its model's, ``d``."""
    best = _at_truth(result, model, result.x)
    inactive = _inactive(result, model)
    if not inactive:
        return _held_point(model, best)
    # Only the training data shows what stands in for an inactive input, so find the point there.
    any_values = {name: model.categories.get(name, [0.0])[0] for name in model.input_names or ()}
    X = as_array(model.train_X)
    gaps = abs(X - _held_point(model, any_values | dict(best)))
    return X[np.delete(gaps, inactive, axis=1).sum(axis=1).argmin()]


def _draw_prediction(ax: Axes, drawn: Output, points: np.ndarray, column: int) -> None:
    """Draw the mean and the interval at ``points``, ``N x d``, against one of their columns."""
    grid = points[:, column]
    means, stds = drawn.model.predict(points)
    mean = drawn.column(means)
    half_width = Z90 * drawn.column(stds)
    categories = drawn.model.data.categories
    if column in categories:
        ax.errorbar(grid, mean, yerr=half_width, fmt="o")
        options = [str(option) for option in categories[column].values]
        ax.set_xticks(grid, options, parse_math=False)
        return
    (line,) = ax.plot(grid, mean)
    color = line.get_color()
    ax.fill_between(grid, mean - half_width, mean + half_width, color=color, **BAND_STYLE)
    if _is_log_scaled(drawn.model, column):
        ax.set_xscale("log")


def _draw_limits(ax: Axes, result: Result, drawn: Output, points: np.ndarray, column: int) -> None:
    """Draw the output's limits, and shade the ``points`` at which any output breaks its limits."""
    limits = result.output_limits
    ends = [end for end in limits[drawn.position] if np.isfinite(end)]
    for place, end in enumerate(ends):
        ax.axhline(end, label=None if place else "limit", **GUIDE_STYLE)

    means, _ = result.model.predict(points[:, : np.shape(result.X)[1]])
    breaks = ((means < limits[:, 0]) | (means > limits[:, 1])).any(axis=1)
    if not breaks.any():
        return
    # Each point is shaded up to halfway to its neighbours, and each option over its whole place.
    grid = points[:, column]
    margin = 0.5 if column in drawn.model.data.categories else 0
    midpoints = (grid[1:] + grid[:-1]) / 2
    edges = np.concatenate([[grid[0] - margin], midpoints, [grid[-1] + margin]])
    ax.fill_between(
        edges.repeat(2)[1:-1],
        0,
        1,
        where=breaks.repeat(2),
        transform=ax.get_xaxis_transform(),
        color="0.9",
        linewidth=0,
        zorder=0,
        label="predicted infeasible",
    )


def _draw_best(ax: Axes, result: Result, drawn: Output, held: np.ndarray, column: int) -> None:
    """Mark the best point. If the slice does not pass through it, mark only its place."""
    best = _best_point(result, drawn.model)
    label = "best" if result.feasible else "least infeasible"
    if not np.array_equal(np.delete(best, column), np.delete(held, column)):
        ax.axvline(best[column], color="C3", linewidth=1, linestyle=":", label=label)
        return
    means, _ = drawn.model.predict(best[None])
    ax.plot(best[column], drawn.column(means), "*", color="C3", markersize=11, label=label)
