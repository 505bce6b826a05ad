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
_COST_DECIMALS = 9  # Beyond these, sums of costs differ by rounding.
_TICK_ROW = 0.04  # of the height of the axes


def convergence(runs: Any, optimum: float | None = None, ax: Axes | None = None) -> Axes:
    """Draw the best feasible value against evaluations: the median over runs, and the middle half.

    With ``fidelities`` it is drawn against cost, only the truth counts, and a row of ticks for each
    level shows when a single run used it.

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
    levelled = [run for run in searches if isinstance(run, Result) and run.fidelities is not None]
    ax = labelled_axes(ax, "Cost, in runs of the truth" if levelled else "Evaluations", ylabel)

    lines = []
    for group in groups:
        costs, curves = _stack_curves(group, sign)
        shown = sign * curves if optimum is None else curves - sign * optimum
        lines.append(_draw_median(ax, costs, shown))
    if levelled and sum(map(len, groups)) == 1:
        _draw_levels(ax, levelled[0])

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
    return np.fmin.accumulate(np.where(run.within_limits & at_truth(run), sign * Y[:, 0], np.nan))


def at_truth(result: Result) -> np.ndarray:
    """Mark the evaluations that were not made at a cheaper level, ``nfev``."""
    return result.costs == 1


def _stack_curves(runs: Any, sign: float) -> tuple[np.ndarray, np.ndarray]:
    """Return every cost at which an evaluation ended, and each run's best value by then.

    A run that has stopped stays flat, and one that has no value yet counts as worst.
    """
    curves = [_best_so_far(run, sign) for run in runs]
    spent = []
    for run, curve in zip(runs, curves, strict=True):
        costs = run.costs if isinstance(run, Result) else np.ones(len(curve))
        spent.append(costs.cumsum().round(_COST_DECIMALS))
    grid = np.unique(np.concatenate(spent))
    stacked = [
        np.append(np.inf, curve)[ends.searchsorted(grid, side="right")]
        for curve, ends in zip(curves, spent, strict=True)
    ]
    return grid, np.nan_to_num(stacked, nan=np.inf, posinf=np.inf)


def _draw_median(ax: Axes, costs: np.ndarray, curves: np.ndarray) -> Line2D:
    """Draw the median and the quartiles of curves, ``runs x costs``. Return the median."""
    (line,) = ax.step(costs, np.median(curves, axis=0), where="post")
    if len(curves) > 1:
        low, high = np.quantile(curves, [0.25, 0.75], axis=0, method="nearest")
        ax.fill_between(costs, low, high, step="post", color=line.get_color(), **BAND_STYLE)
    return line


def _draw_levels(ax: Axes, result: Result) -> None:
    """Draw a row of ticks for each level along the top, at the costs where its runs ended."""
    assert result.fidelities is not None
    spent = result.costs.cumsum()
    along_top = ax.get_xaxis_transform()
    for row, cost in enumerate(np.unique(result.costs)[::-1]):
        is_at_level = result.costs == cost
        height = np.full(is_at_level.sum(), 1 - _TICK_ROW * (row + 1))
        label = str(result.fidelities[is_at_level.argmax()])
        ax.plot(spent[is_at_level], height, "|", transform=along_top, label=label)
    ax.set_ymargin(_TICK_ROW * (row + 3))  # room for the ticks
    ax.legend(frameon=False, loc="center right")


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

    is_truth = at_truth(result)
    if not is_truth.all():
        ax.plot(*Y[~is_truth][:, [first, second]].T, ".", color="0.8", label="cheaper levels")
    Y = Y[is_truth]
    holds = np.asarray(result.within_limits)[is_truth]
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
