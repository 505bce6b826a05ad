"""Pictures of models and searches. Each function draws on ``ax``, or a new one, and returns it."""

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
from torchkrig.optimize.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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

_GUIDE: dict[str, Any] = {"color": "0.55", "linewidth": 1, "linestyle": "--", "zorder": 1}
_Z90 = 1.6448536269514722


def _axes(ax: Axes | None, xlabel: object, ylabel: object) -> Axes:
    if ax is None:
        pyplot = require("matplotlib.pyplot", "plots")
        _, ax = pyplot.subplots(figsize=(5.5, 4), layout="constrained")
        ax.spines[["top", "right"]].set_visible(False)
    ax.set_xlabel(str(xlabel), parse_math=False)
    ax.set_ylabel(str(ylabel), parse_math=False)
    return ax


def _array(values: Table) -> np.ndarray:
    return as_float64(values, "The data to plot").detach().cpu().numpy()


def _own(model: KrigingModel, values: torch.Tensor, output: int) -> np.ndarray:
    """One output's part of a member that has ``m`` in front when there are several."""
    _require_output(model, output)
    return _array(values[output] if model.num_outputs > 1 else values)


def _require_output(model: KrigingModel, output: int) -> None:
    if model.batch_shape:
        raise ValueError("A batched model cannot be drawn. Fit one entry of the batch.")
    if not 0 <= output < model.num_outputs:
        raise ValueError(f"output must lie in 0 to {model.num_outputs - 1}, not {output}.")


def _observed(model: KrigingModel, output: int) -> np.ndarray:
    _require_output(model, output)
    return _array(model.train_Y)[:, output]


def _names(model: KrigingModel, names: Names | None) -> list[str]:
    d = model.train_X.shape[-1]
    listed = model.input_names if names is None else names
    if listed is not None and len(listed) != d:
        raise ValueError(f"names has {len(listed)} entries. Give one for each of the {d} inputs.")
    return [f"x{i}" for i in range(d)] if listed is None else [str(name) for name in listed]


def _best_so_far(run: Any, sign: float) -> np.ndarray:
    """Times ``sign``, so that it falls."""
    if not isinstance(run, Result):
        return np.fmin.accumulate(sign * _array(run).ravel())
    if run.pareto_Y.shape[1] > 1:
        raise ValueError("convergence needs one objective. Use pareto_front for several.")
    Y = _array(run.Y)
    return np.fmin.accumulate(np.where((Y[:, 1:] <= 0).all(1), sign * Y[:, 0], np.nan))


def convergence(runs: Any, optimum: float | None = None, ax: Axes | None = None) -> Axes:
    """The best feasible value against evaluations: the median over seeds, and the middle half.

    ``runs`` is a ``Result``, a sequence of values, a list of either, or a dict of those by label.
    With ``optimum``, the regret is drawn on a log scale. If a ``Result`` among them was maximised,
    all are.
    """
    groups = []
    for group in runs.values() if isinstance(runs, Mapping) else [runs]:
        several = not isinstance(group, Result) and (
            isinstance(group[0], Result) or np.ndim(group[0])
        )
        groups.append(group if several else [group])
    directions = [getattr(run, "directions", [None])[0] for group in groups for run in group]
    sign = -1.0 if "maximize" in directions else 1.0
    side = "above" if sign > 0 else "below"
    ax = _axes(
        ax, "Evaluations", "Best value" if optimum is None else f"Best value {side} the optimum"
    )
    lines = []
    for group in groups:
        curves = [_best_so_far(run, sign) - sign * (optimum or 0) for run in group]
        longest = max(map(len, curves))
        table = np.nan_to_num(
            [np.pad(c, (0, longest - len(c)), "edge") for c in curves], nan=np.inf
        )
        table *= sign if optimum is None else 1
        low, high = np.quantile(table, [0.25, 0.75], axis=0, method="nearest")
        steps = np.arange(1, longest + 1)
        lines += ax.step(steps, np.median(table, 0), where="post")
        if len(curves) > 1:
            ax.fill_between(
                steps, low, high, step="post", color=lines[-1].get_color(), alpha=0.2, linewidth=0
            )
    if isinstance(runs, Mapping):
        # Labels are set afterwards, or the legend would drop those that start with "_".
        legend = ax.legend(lines, [" "] * len(lines), frameon=False)
        for text, label in zip(legend.get_texts(), runs, strict=True):
            text.set(text=str(label), parse_math=False)
    if optimum is not None:
        ax.set_yscale("log")
    return ax


def leave_one_out(model: KrigingModel, output: int = 0, ax: Axes | None = None) -> Axes:
    """Each observation against its prediction from the others, with a 90% interval."""
    y = _observed(model, output)
    mean, variance = (_array(part)[:, output] for part in model.loo())
    ax = _axes(ax, "Observed", "Predicted from the others")
    ax.errorbar(
        y, mean, _Z90 * np.sqrt(variance), fmt="o", markersize=3, ecolor="0.75", elinewidth=0.8
    )
    ax.plot(*[[y.min(), y.max()]] * 2, **_GUIDE)
    ax.set_title(f"Q² = {scores.q2(mean, y):.3f}")
    return ax


def calibration(
    model: KrigingModel,
    X: Table | None = None,
    Y: Table | None = None,
    output: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """How often intervals hold the truth: on the test data ``X`` and ``Y``, or by leave-one-out."""
    if (X is None) != (Y is None):
        raise ValueError("Give both X and Y, or neither for leave-one-out.")
    y = _observed(model, output)
    if X is None or Y is None:
        left_out = model.loo()
        predicted = left_out.mean, left_out.variance.sqrt()
    else:
        predicted = model.predict(X, observation_noise=True)
        y = _array(Y).reshape(len(predicted[0]), -1)[:, output]
    (mean, std), levels = (_array(p)[:, output] for p in predicted), np.linspace(0.02, 0.98, 49)
    ax = _axes(ax, "Probability of the interval", "Share of values inside")
    band = scipy.stats.binom.ppf([[0.05], [0.95]], len(y), levels) / len(y)
    ax.fill_between(levels, *band, color="0.9", linewidth=0)
    ax.plot([0, 1], [0, 1], **_GUIDE)
    ax.plot(levels, [scores.coverage(mean, std, y, level) for level in levels])
    return ax


def importance(
    model: KrigingModel,
    names: Names | None = None,
    top: int = 15,
    output: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The ``top`` inputs' shares of the variation, with 90% intervals."""
    labels = _names(model, names)
    share, lower, upper = (_own(model, part, output) for part in model.importance)
    order = np.argsort(-share)[:top][::-1]
    ax = _axes(ax, "Share of the variation", "")
    errors = np.array([share - lower, upper - share])[:, order]
    ax.barh(range(len(order)), share[order], xerr=errors, error_kw={"linewidth": 1})
    ax.set_yticks(range(len(order)), [labels[i] for i in order], parse_math=False)
    return ax


def slice(
    model: KrigingModel,
    input: int | str = 0,
    at: Table | None = None,
    limits: tuple[float, float] | None = None,
    output: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """The prediction and its 90% interval along one input, given by position or by name.

    The others are held ``at`` a point: by default their medians, or their commonest options. With
    one input the data is shown.
    """
    y, X, labels = _observed(model, output), _array(model.train_X), _names(model, None)
    if input not in (labels if isinstance(input, str) else range(len(labels))):
        raise ValueError(f"input must be a position below {len(labels)} or one of {labels}.")
    i, categories = labels.index(input) if isinstance(input, str) else input, model.data.categories
    typical = np.median(X, 0)
    typical[list(categories)] = scipy.stats.mode(X[:, list(categories)]).mode
    if isinstance(at, Mapping) and model.input_names is None:
        at = list(at.values())
    low, high = limits or (X[:, i].min(), X[:, i].max())
    logs = np.ravel(_array(getattr(getattr(model, "input_transform", None), "indices", [])))
    log = i in logs and isinstance(model.input_transform, Log10)
    steps = (
        categories[i].codes
        if i in categories
        else (np.geomspace if log else np.linspace)(low, high, 200)
    )
    line = np.tile(
        typical if at is None else _array(model.read_points(at)).ravel(), (len(steps), 1)
    )
    line[:, i] = steps
    mean, std = (part[:, output] for part in model.predict(line))
    ax = _axes(ax, labels[i], "Prediction")
    if i in categories:
        ax.errorbar(steps, mean, _Z90 * std, fmt="o")
        ax.set_xticks(steps, map(str, categories[i].values), parse_math=False)
    else:
        (curve,) = ax.plot(steps, mean)
        band = mean - _Z90 * std, mean + _Z90 * std
        ax.fill_between(steps, *band, color=curve.get_color(), alpha=0.2, linewidth=0)
        ax.set_xscale("log" if log else ax.get_xscale())
    if X.shape[1] == 1:
        ax.plot(X[:, 0], y, "ko", markersize=4)
    return ax


def weights(model: KrigingModel, output: int = 0, ax: Axes | None = None) -> Axes:
    """The weight of each sub-model."""
    values = _own(model, model.weights, output)
    ax = _axes(ax, "Sub-model", "Weight")
    ax.bar(range(len(values)), values)
    ax.locator_params(axis="x", integer=True)
    return ax


def relaxation(model: KrigingModel, output: int = 0, ax: Axes | None = None) -> Axes:
    """A ``RelaxedGP``'s relaxed values against the observed ones, with the set's limits."""
    if not hasattr(type(model), "relaxed_Y"):
        raise ValueError(f"relaxation needs a RelaxedGP, not a {type(model).__name__}.")
    y, z = _observed(model, output), _array(model.relaxed_Y)[:, output]
    intervals = model.relaxation_set[output] if model.num_outputs > 1 else model.relaxation_set
    moved = ~torch.isclose(torch.tensor(y), torch.tensor(z), atol=1e-9 * np.ptp(y)).numpy()
    ax = _axes(ax, "Observed", "Relaxed")
    ax.plot(y[~moved], z[~moved], "o", markersize=4, label="kept")
    ax.plot(y[moved], z[moved], "o", markersize=4, fillstyle="none", label="relaxed")
    for end in np.ravel(intervals):
        if np.isfinite(end):
            ax.axhline(end, **_GUIDE)
    ax.legend(frameon=False)
    return ax


def pareto_front(
    result: Result,
    objectives: tuple[int, int] = (0, 1),
    names: Names | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Two objectives of every evaluation, with the Pareto set marked."""
    Y, front, pair = _array(result.Y), _array(result.pareto_Y), list(objectives)
    m = front.shape[1]
    if not all(0 <= j < m for j in pair):
        raise ValueError(
            f"objectives {objectives} must be among the result's {m}. For one, use convergence."
        )
    feasible = (Y[:, m:] <= 0).all(1)
    ax = _axes(ax, *(f"Objective {j}" if names is None else names[j] for j in pair))
    if not feasible.all():
        ax.plot(*Y[~feasible][:, pair].T, "x", color="0.7", markersize=4, label="infeasible")
    ax.plot(*Y[feasible][:, pair].T, "o", markersize=3, alpha=0.6, label="feasible")
    front = front[np.argsort(front[:, pair[0]])][:, pair]
    where: Any = "post" if result.directions[pair[0]] == "minimize" else "pre"
    ax.step(*front.T, "o-" if m == 2 else "o", where=where, markersize=5, label="Pareto set")
    ax.legend(frameon=False)
    return ax
