"""The picture of residuals shows the vectors of the first evaluation and of the result's point."""

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import torchkrig as tk
from torchkrig import plots

matplotlib.use("Agg")
TIMES = np.linspace(0, 1, 6)


@pytest.fixture(autouse=True)
def figures_closed():
    yield
    pyplot.close("all")


def told(rates, vectors, **options):
    """Return the result of a search that was told a vector at each rate."""
    optimizer = tk.Optimizer({"rate": (0, 1)}, loss="squares", seed=0, **options)
    for rate, vector in zip(rates, vectors, strict=True):
        optimizer.tell({"rate": rate}, vector)
    return optimizer.result()


def drawn(result):
    """Return the values of each curve in the legend, by its label."""
    lines, labels = plots.residuals(result).get_legend_handles_labels()
    return {label: list(line.get_ydata()) for label, line in zip(labels, lines, strict=True)}


def test_the_first_vector_and_the_best_are_drawn_past_a_failure():
    result = told([0.1, 0.2, 0.3, 0.4], [np.nan, [3, -4], [1, 0.5], [2, 2]])
    assert drawn(result) == {"first evaluation": [3, -4], "best point": [1, 0.5]}
    _, ax = pyplot.subplots()
    assert plots.residuals(result, ax=ax) is ax
    assert list(ax.lines[1].get_xdata()) == [0, 1]


def test_the_point_is_chosen_by_the_constraints_and_they_are_not_drawn():
    vectors = [[3, 3, 2], [0, 0, 5], [2, 1, 1], [1, 2, -1]]
    feasible = told([0.1, 0.2, 0.3, 0.4], vectors, num_constraints=1)
    assert drawn(feasible)["best point"] == [1, 2]
    infeasible = told([0.1, 0.2, 0.3], vectors[:3], num_constraints=1)
    assert drawn(infeasible)["least infeasible point"] == [2, 1]


def test_with_noise_the_vector_is_the_one_observed_at_the_result():
    rates = np.linspace(0, 1, 15)
    noise = np.random.default_rng(0).normal(0, 0.1, (len(rates), len(TIMES)))
    vectors = np.outer(rates - 0.4, TIMES) + noise
    result = told(rates, vectors, noisy=True)
    row = np.abs(rates - result.x["rate"]).argmin()
    assert drawn(result)["best point"] == list(vectors[row])


def test_what_has_no_residuals_is_refused():
    with pytest.raises(ValueError, match="had no loss"):
        plots.residuals(tk.minimize(sum, [(0, 1)], budget=2, seed=0))
    with pytest.raises(ValueError, match="an evaluation that succeeded"):
        plots.residuals(told([0.5], [np.nan]))
    with pytest.raises(TypeError, match="needs a Result, not Optimizer"):
        plots.residuals(tk.Optimizer([(0, 1)], loss="squares"))
