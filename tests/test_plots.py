"""Each picture shows the numbers that it claims to."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot

import torchkrig as tk
from tests.support import close, data
from torchkrig import plots

matplotlib.use("Agg")
NAMES = [r"cost $\nosuch$", "_hidden", "50% load"]
X, Y = data(30, m=2)


@pytest.fixture
def ax():
    figure, axes = pyplot.subplots()
    yield axes
    figure.canvas.draw()  # Names read as mathematics would fail here.
    pyplot.close("all")


@pytest.fixture(scope="module")
def model():
    return tk.AdaptiveKriging(pd.DataFrame(X.numpy(), columns=NAMES), Y, seed=0)


def test_convergence(ax):
    runs = {NAMES[0]: [[5, 3, 4], [9, 8, 1], [7, np.nan]], NAMES[1]: [4, 6, 2]}
    assert plots.convergence(runs, optimum=0.5, ax=ax) is ax
    close(ax.lines[0].get_ydata(), [6.5, 6.5, 2.5])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == NAMES[:2]
    constrained = tk.minimize(
        min,
        [(0, 1)],
        budget=3,
        initial=([[0], [0.5], [1]], [[1, 1], [3, -1], [2, 0]]),
        num_constraints=1,
    )
    assert plots.convergence(constrained).lines[0].get_ydata().tolist() == [np.inf, 3, 2]


def test_leave_one_out_and_calibration(model, ax):
    close(
        plots.leave_one_out(model, 1, ax).lines[0].get_ydata().astype(float), model.loo().mean[:, 1]
    )
    T, truth = data(200, m=2, seed=3)
    level, share = plots.calibration(model, T, truth).lines[-1].get_xydata()[24]
    assert share == tk.scores.coverage(*model.predict(T, True), truth, level)[0]
    mean, variance = (part[:, 1] for part in model.loo())
    needed = torch.erf((Y[:, 1] - mean).abs() / (2 * variance).sqrt()).numpy()
    levels, shares = plots.calibration(model, output=1).lines[-1].get_xydata().T
    close(shares, (needed <= levels[:, None]).mean(1))


def test_importance_and_weights(model, ax):
    share = model.importance.share[1]
    plots.importance(model, output=1, ax=ax)
    close([bar.get_width() for bar in ax.patches], share.sort().values)
    assert [label.get_text() for label in ax.get_yticklabels()] == [
        NAMES[i] for i in share.argsort()
    ]
    close([bar.get_height() for bar in plots.weights(model).patches], model.weights[0])


def test_slice(model, ax):
    x, mean = plots.slice(model, NAMES[0], at=[0, 0.2, 0.4], ax=ax).lines[0].get_xydata()[50]
    assert mean == pytest.approx(model.predict([x, 0.2, 0.4])[0][0, 0])
    assert ax.get_xlabel() == NAMES[0]
    with pytest.raises(ValueError, match="input must be"):
        plots.slice(model, "speed")


def test_slice_of_one_of_several_outputs_goes_through_the_medians(ax):
    both = tk.Kriging(X, Y, seed=0)
    xs, means = plots.slice(both, 0, output=1, ax=ax).lines[0].get_xydata().T
    at = np.median(X.numpy(), 0)
    assert means[50] == pytest.approx(both.predict([xs[50], *at[1:]])[0][0, 1])


def test_relaxation(ax):
    relaxed = tk.RelaxedGP(X, Y[:, 0], relaxation=(1.5, np.inf))
    kept, moved, limit = plots.relaxation(relaxed, ax=ax).lines
    assert len(kept.get_xdata()) == (Y[:, 0] < 1.5).sum()
    assert moved.get_ydata().min() >= 1.5 - 1e-9
    assert limit.get_ydata()[0] == pytest.approx(1.5)


def test_pareto_front(ax):
    values = [[1, 4, 0], [2, 2, 0], [3, 3, 0], [0, 0, 1]]
    result = tk.minimize(
        min, [(0, 1)], budget=4, initial=(X[:4, :1], values), num_objectives=2, num_constraints=1
    )
    infeasible, _, front = plots.pareto_front(result, names=NAMES, ax=ax).lines
    assert (infeasible.get_xydata().tolist(), front.get_xydata().tolist()) == (
        [[0, 0]],
        [[1, 4], [2, 2]],
    )


def test_a_maximised_mixed_search(ax):
    def fun(x):
        return (x["solvent"] is None) - (np.log10(x["rate"]) + 2) ** 2

    bounds = {"rate": tk.Real(1e-4, 1, log=True), "solvent": tk.Choice(["water", None, NAMES[0]])}
    result = tk.maximize(fun, bounds, budget=15, initial=15, seed=0)
    best = np.maximum.accumulate(result.Y[:, 0])
    close(plots.convergence(result).lines[0].get_ydata(), best)
    close(plots.convergence([result, result], optimum=1).lines[0].get_ydata(), 1 - best)
    at = pd.Series({"solvent": None, "rate": 0.1})
    close(
        plots.slice(result.model, "solvent", at, ax=ax).lines[0].get_ydata().astype(float),
        [-1, 0, -1],
        0.02,
    )
    assert [label.get_text() for label in ax.get_xticklabels()] == ["water", "None", NAMES[0]]
    along = plots.slice(result.model, "rate", at)
    rates, mean = along.lines[0].get_xydata().T
    close(mean, 1 - (np.log10(rates) + 2) ** 2, 0.02)
    assert along.get_xscale() == "log"
