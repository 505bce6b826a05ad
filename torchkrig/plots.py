"""Pictures of models and searches.

Each public function draws one picture on matplotlib axes, and returns them. Matplotlib is imported
only when new axes are needed.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.stats
import torch
from botorch.models.transforms.input import Log10

from torchkrig import scores
from torchkrig.data.tables import Names, Table, as_float64
from torchkrig.extras import require
from torchkrig.models.base import KrigingModel
from torchkrig.optimize.replicates import Replicates
from torchkrig.optimize.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

__all__ = [
    "calibration",
    "convergence",
    "importance",
    "leave_one_out",
    "pareto_front",
    "relaxation",
    "slice",
    "weights",
]

_GUIDE_STYLE: dict[str, Any] = {"color": "0.55", "linewidth": 1, "linestyle": "--", "zorder": 1}
_BAND_STYLE: dict[str, Any] = {"alpha": 0.2, "linewidth": 0}
_ONE_OBJECTIVE = "convergence needs one objective. Use pareto_front for several."
_Z90 = 1.6448536269514722  # A normal's central 90% lies within this many deviations of its mean.
_SLICE_POINTS = 200
# A relaxed value that is this near its observation, as a share of the range, has not moved.
_UNMOVED = 1e-9


def _axes(ax: Axes | None, xlabel: object, ylabel: object) -> Axes:
    """Label and return the axes, which are new if ``ax`` is None."""
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plots")
        _, ax = pyplot.subplots(figsize=(5.5, 4), layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
    ax.set_xlabel(str(xlabel), parse_math=False)
    ax.set_ylabel(str(ylabel), parse_math=False)
    return ax


def _array(values: Table) -> np.ndarray:
    return as_float64(values, "The data to plot").detach().cpu().numpy()


def _require_output(model: KrigingModel, output: int) -> None:
    if model.batch_shape:
        raise ValueError("A batched model cannot be drawn. Fit one entry of the batch.")
    if not 0 <= output < model.num_outputs:
        raise ValueError(f"output must lie in 0 to {model.num_outputs - 1}, not {output}.")


def _of_output(model: KrigingModel, values: torch.Tensor, output: int) -> np.ndarray:
    """Select one output from a model's attribute, which starts with ``m`` only if ``m > 1``."""
    _require_output(model, output)
    return _array(values[output] if model.num_outputs > 1 else values)


def _observed(model: KrigingModel, output: int) -> np.ndarray:
    """Return the training values of one output, ``n``."""
    _require_output(model, output)
    return _array(model.train_Y)[:, output]


def _input_labels(model: KrigingModel, names: Names | None = None) -> list[str]:
    """Return a label for each input: from ``names``, from the model, or else its position."""
    d = model.train_X.shape[-1]
    if names is None:
        names = model.input_names
    if names is None:
        return [f"x{i}" for i in range(d)]
    if len(names) != d:
        raise ValueError(f"names has {len(names)} entries. Give one for each of the {d} inputs.")
    return [str(name) for name in names]


def convergence(runs: Any, optimum: float | None = None, ax: Axes | None = None) -> Axes:
    """Draw the best feasible value against evaluations: the median over runs, and the middle half.

    Args:
        runs: ``Replicates``, a ``Result``, a sequence of values, a list of results or sequences, or
            a dict of any of those by label. If a search among them maximised, all are.
        optimum: The best possible value. With it, the regret is drawn on a log scale.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    entries = runs.values() if isinstance(runs, Mapping) else [runs]
    groups = [_as_runs(entry) for entry in entries]
    searches = [*entries, *(run for group in groups for run in group)]
    maximised = any(_is_maximised(search) for search in searches)
    sign = -1.0 if maximised else 1.0

    ylabel = "Best value"
    if optimum is not None:
        ylabel += " below the optimum" if maximised else " above the optimum"
    ax = _axes(ax, "Evaluations", ylabel)

    lines = []
    for group in groups:
        curves = _stack_curves([_best_so_far(run, sign) for run in group])
        if optimum is None:
            lines.append(_draw_median(ax, sign * curves))
        else:
            regrets = curves - sign * optimum
            lines.append(_draw_median(ax, regrets))

    if isinstance(runs, Mapping):
        # Labels are set afterwards, or the legend would drop those that start with "_".
        legend = ax.legend(lines, [" "] * len(lines), frameon=False)
        for text, label in zip(legend.get_texts(), runs, strict=True):
            text.set(text=str(label), parse_math=False)
    if optimum is not None:
        ax.set_yscale("log")
    return ax


def _as_runs(entry: Any) -> Any:
    """Return one run or several as a sequence of runs. A run is a ``Result``, or its values."""
    if isinstance(entry, Result):
        return [entry]
    if isinstance(entry, Replicates):
        if len(entry.directions) > 1:
            raise ValueError(_ONE_OBJECTIVE)
        return entry.best
    if isinstance(entry[0], Result) or np.ndim(entry[0]) > 0:
        return entry
    return [entry]


def _is_maximised(run: Any) -> bool:
    return isinstance(run, Result | Replicates) and run.directions[0] == "maximize"


def _best_so_far(run: Any, sign: float) -> np.ndarray:
    """Return the running minimum of ``sign`` times the feasible values; NaN before the first."""
    if not isinstance(run, Result):
        return np.fmin.accumulate(sign * _array(run).ravel())
    if run.pareto_Y.shape[1] > 1:
        raise ValueError(_ONE_OBJECTIVE)
    Y = _array(run.Y)
    feasible = (Y[:, 1:] <= 0).all(axis=1)
    return np.fmin.accumulate(np.where(feasible, sign * Y[:, 0], np.nan))


def _stack_curves(curves: list[np.ndarray]) -> np.ndarray:
    """Stack falling curves, ``runs x longest``. Short ones stay flat, and NaN counts as worst."""
    longest = max(len(curve) for curve in curves)
    padded = [np.pad(curve, (0, longest - len(curve)), mode="edge") for curve in curves]
    return np.nan_to_num(padded, nan=np.inf)


def _draw_median(ax: Axes, curves: np.ndarray) -> Line2D:
    """Draw the median and the quartiles of curves, ``runs x evaluations``. Return the median."""
    evaluations = np.arange(1, curves.shape[1] + 1)
    (line,) = ax.step(evaluations, np.median(curves, axis=0), where="post")
    if len(curves) > 1:
        low, high = np.quantile(curves, [0.25, 0.75], axis=0, method="nearest")
        ax.fill_between(evaluations, low, high, step="post", color=line.get_color(), **_BAND_STYLE)
    return line


def leave_one_out(model: KrigingModel, output: int = 0, ax: Axes | None = None) -> Axes:
    """Draw each observation against its prediction from the others, with a 90% interval.

    Args:
        model: A model without a batch.
        output: The index of the output to draw.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes, whose title has the Q² score.
    """
    y = _observed(model, output)
    left_out = model.loo()
    mean = _array(left_out.mean)[:, output]
    std = np.sqrt(_array(left_out.variance)[:, output])

    ax = _axes(ax, "Observed", "Predicted from the others")
    ax.errorbar(y, mean, yerr=_Z90 * std, fmt="o", markersize=3, ecolor="0.75", elinewidth=0.8)
    diagonal = [y.min(), y.max()]
    ax.plot(diagonal, diagonal, **_GUIDE_STYLE)
    ax.set_title(f"Q² = {scores.q2(mean, y):.3f}")
    return ax


def calibration(
    model: KrigingModel,
    X: Table | None = None,
    Y: Table | None = None,
    output: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw how often the model's intervals hold the truth, against how often they should.

    A calibrated model lies in the grey band nine times in ten.

    Args:
        model: A model without a batch.
        X: Test points, ``N x d``. By default the model is tested by leave-one-out.
        Y: Their values, ``N x m``.
        output: The index of the output to draw.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    if (X is None) != (Y is None):
        raise ValueError("Give both X and Y, or neither for leave-one-out.")
    _require_output(model, output)
    if X is None or Y is None:
        left_out = model.loo()
        means = _array(left_out.mean)
        stds = _array(left_out.variance.sqrt())
        truths = _array(model.train_Y)
    else:
        prediction = model.predict(X, observation_noise=True)
        means = _array(prediction[0])
        stds = _array(prediction[1])
        truths = _array(Y).reshape(len(means), -1)
    mean = means[:, output]
    std = stds[:, output]
    y = truths[:, output]

    probabilities = np.linspace(0.02, 0.98, num=49)
    coverages = [scores.coverage(mean, std, y, probability) for probability in probabilities]
    low = scipy.stats.binom.ppf(0.05, len(y), probabilities) / len(y)
    high = scipy.stats.binom.ppf(0.95, len(y), probabilities) / len(y)

    ax = _axes(ax, "Probability of the interval", "Share of values inside")
    ax.fill_between(probabilities, low, high, color="0.9", linewidth=0)
    ax.plot([0, 1], [0, 1], **_GUIDE_STYLE)
    ax.plot(probabilities, coverages)
    return ax


def importance(
    model: KrigingModel,
    names: Names | None = None,
    top: int = 15,
    output: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the most important inputs' shares of the variation, with 90% intervals.

    Args:
        model: A model without a batch.
        names: A label for each input. By default they are the model's.
        top: How many inputs to show.
        output: The index of the output to draw.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    labels = _input_labels(model, names)
    shares, lowers, uppers = model.importance
    share = _of_output(model, shares, output)
    lower = _of_output(model, lowers, output)
    upper = _of_output(model, uppers, output)
    largest = np.argsort(-share)[:top]
    order = largest[::-1]  # Bars are drawn from the bottom up.
    errors = np.array([share - lower, upper - share])

    ax = _axes(ax, "Share of the variation", "")
    positions = range(len(order))
    ax.barh(positions, share[order], xerr=errors[:, order], error_kw={"linewidth": 1})
    ax.set_yticks(positions, [labels[i] for i in order], parse_math=False)
    return ax


def slice(
    model: KrigingModel,
    input: int | str = 0,
    at: Table | None = None,
    limits: tuple[float, float] | None = None,
    output: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw the prediction and its 90% interval along one input. With one input, draw the data too.

    Args:
        model: A model without a batch.
        input: The input to vary, by position or by name.
        at: The point at which the other inputs are held. By default it has their medians, or their
            commonest options.
        limits: The range to draw. By default it is that of the data.
        output: The index of the output to draw.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    y = _observed(model, output)
    X = _array(model.train_X)
    labels = _input_labels(model)
    column = _column_of(input, labels)
    categories = model.data.categories
    log_scale = _is_log_scaled(model, column)

    low, high = limits or (X[:, column].min(), X[:, column].max())
    grid: Any
    if column in categories:
        grid = categories[column].codes
    elif log_scale:
        grid = np.geomspace(low, high, _SLICE_POINTS)
    else:
        grid = np.linspace(low, high, _SLICE_POINTS)
    points = np.tile(_held_point(model, at), (len(grid), 1))
    points[:, column] = grid
    means, stds = model.predict(points)
    mean = means[:, output]
    half_width = _Z90 * stds[:, output]

    ax = _axes(ax, labels[column], "Prediction")
    if column in categories:
        ax.errorbar(grid, mean, yerr=half_width, fmt="o")
        options = [str(option) for option in categories[column].values]
        ax.set_xticks(grid, options, parse_math=False)
    else:
        (line,) = ax.plot(grid, mean)
        color = line.get_color()
        ax.fill_between(grid, mean - half_width, mean + half_width, color=color, **_BAND_STYLE)
        if log_scale:
            ax.set_xscale("log")
    if X.shape[1] == 1:
        ax.plot(X[:, 0], y, "ko", markersize=4)
    return ax


def _column_of(input: int | str, labels: list[str]) -> int:
    """Return the position of an input that is given by position or by name."""
    if isinstance(input, str):
        if input in labels:
            return labels.index(input)
    elif input in range(len(labels)):
        return input
    raise ValueError(f"input must be a position below {len(labels)} or one of {labels}.")


def _is_log_scaled(model: KrigingModel, column: int) -> bool:
    transform: Any = getattr(model, "input_transform", None)
    return isinstance(transform, Log10) and column in _array(transform.indices)


def _held_point(model: KrigingModel, at: Table | None) -> np.ndarray:
    """Return the row through which a slice passes, ``d``: ``at``, or a typical one of the data."""
    if at is None:
        X = _array(model.train_X)
        categorical = list(model.data.categories)
        typical = np.median(X, axis=0)
        typical[categorical] = scipy.stats.mode(X[:, categorical]).mode
        return typical
    if isinstance(at, Mapping) and model.input_names is None:
        at = list(at.values())
    return _array(model.read_points(at)).ravel()


def weights(model: KrigingModel, output: int = 0, ax: Axes | None = None) -> Axes:
    """Draw the weight of each sub-model as a bar.

    Args:
        model: A model without a batch.
        output: The index of the output to draw.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    values = _of_output(model, model.weights, output)
    ax = _axes(ax, "Sub-model", "Weight")
    ax.bar(range(len(values)), values)
    ax.locator_params(axis="x", integer=True)
    return ax


def relaxation(model: KrigingModel, output: int = 0, ax: Axes | None = None) -> Axes:
    """Draw the relaxed values against the observed ones, with the limits of the relaxation set.

    Args:
        model: A ``RelaxedGP`` without a batch.
        output: The index of the output to draw.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    if not hasattr(type(model), "relaxed_Y"):
        raise ValueError(f"relaxation needs a RelaxedGP, not a {type(model).__name__}.")
    observed = _observed(model, output)
    relaxed = _array(model.relaxed_Y)[:, output]
    intervals = model.relaxation_set[output] if model.num_outputs > 1 else model.relaxation_set
    kept = np.isclose(observed, relaxed, atol=_UNMOVED * np.ptp(observed))

    ax = _axes(ax, "Observed", "Relaxed")
    ax.plot(observed[kept], relaxed[kept], "o", markersize=4, label="kept")
    ax.plot(observed[~kept], relaxed[~kept], "o", markersize=4, fillstyle="none", label="relaxed")
    for end in np.ravel(intervals):
        if np.isfinite(end):
            ax.axhline(end, **_GUIDE_STYLE)
    ax.legend(frameon=False)
    return ax


def pareto_front(
    result: Result,
    objectives: tuple[int, int] = (0, 1),
    names: Names | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw two objectives of every evaluation, with the Pareto set marked.

    Args:
        result: The result of a search with several objectives.
        objectives: The indices of the objectives on the horizontal and the vertical axis.
        names: A label for each of the result's objectives.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    Y = _array(result.Y)
    front = _array(result.pareto_Y)
    m = front.shape[1]
    if not all(0 <= j < m for j in objectives):
        raise ValueError(
            f"objectives {objectives} must be among the result's {m}. For one, use convergence."
        )
    first, second = objectives
    if names is None:
        names = [f"Objective {j}" for j in range(m)]
    ax = _axes(ax, names[first], names[second])

    holds = (Y[:, m:] <= 0).all(axis=1)
    if not holds.all():
        ax.plot(
            Y[~holds, first], Y[~holds, second], "x", color="0.7", markersize=4, label="infeasible"
        )
    ax.plot(Y[holds, first], Y[holds, second], "o", markersize=3, alpha=0.6, label="feasible")

    front = front[np.argsort(front[:, first])]
    # Only with two objectives does a staircase through the front bound what it dominates.
    style = "o-" if m == 2 else "o"
    where: Any = "post" if result.directions[first] == "minimize" else "pre"
    ax.step(front[:, first], front[:, second], style, where=where, markersize=5, label="Pareto set")
    ax.legend(frameon=False)
    return ax
