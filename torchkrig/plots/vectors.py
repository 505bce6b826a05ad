"""The picture of the vector that a simulator returned, for a search with a loss."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from torchkrig.optimize.result import Result
from torchkrig.plots.drawing import GUIDE_STYLE, as_array, labelled_axes
from torchkrig.plots.searches import at_truth

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def residuals(result: Result, ax: Axes | None = None) -> Axes:
    """Draw the best point's residuals against their index, beside the first evaluation's.

    A good fit leaves noise around zero. A pattern is something that the simulator does not explain,
    or that the search has yet to fit. A missing entry leaves a gap.

    Args:
        result: That of ``least_squares``, or of any search with a ``loss``. If its first
            evaluations returned nothing, the first that did is drawn.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.
    """
    if not isinstance(result, Result):
        raise TypeError(
            f"residuals needs a Result, not {type(result).__name__}. Give what least_squares "
            "returned, an Optimizer's result(), or one run of Replicates."
        )
    if result.x is None:
        raise ValueError("residuals needs an evaluation that succeeded, and this result has none.")
    if result.responses is None:
        raise ValueError(
            "residuals needs the vector of each evaluation, and this search had no loss. Let fun "
            "return the vector, and call least_squares or minimize(..., loss=...)."
        )
    responses = as_array(result.responses)
    first = (np.isfinite(responses).any(axis=1) & at_truth(result)).argmax()
    best = _row_of_best(result)
    best_label = "best point" if result.feasible else "least infeasible point"

    ax = labelled_axes(ax, "Index", "Residual")
    ax.plot(responses[first], ".-", color="0.7", linewidth=1, label="first evaluation")
    ax.plot(responses[best], ".-", linewidth=1, label=best_label)
    ax.axhline(0, **GUIDE_STYLE)
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False)
    return ax


def _row_of_best(result: Result) -> int:
    """Return the row of ``result.x``: of several there, that whose loss is nearest ``fun``."""
    gaps = np.abs(as_array(result.Y)[:, 0] - result.fun)
    gaps[~at_truth(result)] = np.nan
    if result.feasible:
        best = as_array(result.pareto_X)[0]
        is_there = np.isclose(as_array(result.X), best, rtol=0, atol=0, equal_nan=True).all(axis=1)
        gaps[~is_there] = np.nan
    elif result.noisy:
        raise ValueError(
            "residuals needs a feasible point if the search is noisy, and this result has none. "
            "Search on, or draw a row of result.responses."
        )
    return int(np.nanargmin(gaps))
