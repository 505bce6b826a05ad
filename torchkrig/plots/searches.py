"""Pictures of how searches went: their progress, and their Pareto fronts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from torchkrig.data.tables import Names
from torchkrig.optimize.replicates import Replicates
from torchkrig.optimize.result import Result
from torchkrig.plots.drawing import BAND_STYLE, as_array, labelled_axes
from torchkrig.plots.outputs import position_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_ONE_OBJECTIVE = "convergence needs one objective. Use pareto_front for several."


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
    ax = labelled_axes(ax, "Evaluations", ylabel)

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
        return np.fmin.accumulate(sign * as_array(run).ravel())
    if run.pareto_Y.shape[1] > 1:
        raise ValueError(_ONE_OBJECTIVE)
    Y = as_array(run.Y)
    return np.fmin.accumulate(np.where(run.within_limits, sign * Y[:, 0], np.nan))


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
        ax.fill_between(evaluations, low, high, step="post", color=line.get_color(), **BAND_STYLE)
    return line


def pareto_front(
    result: Result,
    objectives: tuple[int | str, int | str] = (0, 1),
    names: Names | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw two objectives of every evaluation, with the Pareto set marked.

    Args:
        result: The result of a search with several objectives.
        objectives: Those on the horizontal and the vertical axis, by position or by name.
        names: A label for each of the result's objectives. By default they are their names.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    Y = as_array(result.Y)
    front = as_array(result.pareto_Y)
    m = front.shape[1]
    if m == 1:
        raise ValueError("pareto_front needs several objectives. For one, use convergence.")
    labels = result.output_names[:m]
    first, second = (position_of(given, labels, "Each of objectives") for given in objectives)
    if names is None:
        names = labels
    ax = labelled_axes(ax, names[first], names[second])

    holds = result.within_limits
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
