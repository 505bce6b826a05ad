"""Each picture shows the numbers that it claims to."""

from functools import partial

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models.transforms import Normalize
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


def test_sobol_and_importance_say_what_they_show(ax):
    both = tk.Kriging(X, pd.DataFrame(Y.numpy(), columns=["mass", "drag"]), seed=0)
    first, total = (order.share[1] for order in both.sobol(num_samples=64))
    order = total.argsort()[1:]
    plots.sobol(both, NAMES, top=2, output="drag", ax=ax, num_samples=64)
    close([bar.get_width() for bar in ax.patches], torch.cat([total[order], first[order]]))
    assert [label.get_text() for label in ax.get_yticklabels()] == [NAMES[i] for i in order]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["total", "first order"]
    assert ax.get_xlabel() == "Sobol index: share of the variance (drag)"
    assert "squared slope" in plots.importance(both).get_xlabel()


def searched(missing=False, **options):
    """The result of minimising a + b where a is at least 0.5 and b at least 0.2."""
    points = X[:12, :2].numpy()
    values = np.column_stack([points.sum(1), [0.5, 0.2] - points])
    if missing:
        values[0, 2] = np.nan
    options = {"model": tk.Kriging, "num_constraints": 2, "seed": 0} | options
    optimizer = tk.Optimizer({"a": (0, 1), "b": (0, 1)}, **options)
    optimizer.tell(points, values)
    return optimizer.result()


def by_label(ax):
    handles, labels = ax.get_legend_handles_labels()
    return dict(zip(labels, handles, strict=True))


@pytest.mark.parametrize("missing", [False, True])
def test_a_results_slice_shows_the_limit_the_infeasible_part_and_the_best_point(missing, ax):
    result = searched(missing)
    plots.slice(result, "a", output="constraint0", ax=ax)
    a, mean = ax.lines[0].get_xydata().T
    close(mean, 0.5 - a, 0.01)
    marks = by_label(ax)
    assert marks["limit"].get_ydata()[0] == 0
    close(marks["best"].get_xydata(), [[result.x["a"], 0.5 - result.x["a"]]], 0.01)
    (shade,) = marks["predicted infeasible"].get_paths()
    close(shade.get_extents().intervalx, [a[0], 0.5], 0.01)

    objective = plots.slice(result, "b")
    close(by_label(objective)["best"].get_ydata(), [result.fun], 0.01)
    assert "limit" not in by_label(objective)
    elsewhere = plots.slice(result, "b", at={"a": 0.1, "b": 0.1})
    assert list(by_label(elsewhere)["best"].get_xdata()) == [result.x["b"]] * 2


def test_outputs_go_by_the_names_of_the_results_table(ax):
    result = searched(missing=True)
    table = result.to_dataframe()
    for name in table.columns[2:5]:
        observed = plots.leave_one_out(result, name).lines[0].get_xdata().astype(float)
        close(observed, table[name].dropna().tolist())
    assert plots.weights(result.model, "constraint1").patches
    with pytest.raises(ValueError, match=r"output must be .*'constraint1'\], not 'stress'"):
        plots.slice(result, output="stress")
    front = plots.pareto_front(searched(num_objectives=2, num_constraints=1), ("objective1", 0))
    assert (front.get_xlabel(), front.get_ylabel()) == ("objective1", "objective0")


def test_a_name_with_two_meanings_is_refused_for_a_model_without_names():
    with pytest.raises(ValueError, match="pass the Result"):
        plots.weights(tk.Kriging(X, X), "constraint0")


def test_a_foreign_model_is_tested_on_new_points_and_otherwise_refused(ax):
    result = searched(model=partial(tk.Kriging, input_transform=Normalize(2)))
    T = X[12:, :2].numpy()
    truth = np.column_stack([T.sum(1), [0.5, 0.2] - T])
    level, share = plots.calibration(result, T, truth, "constraint0", ax).lines[-1].get_xydata()[24]
    assert share == tk.scores.coverage(*result.model.predict(T, True), truth, level)[1]
    with pytest.raises(ValueError, match="Fit one to the data"):
        plots.slice(result)


def test_a_slice_of_several_fidelities_is_of_the_truth(ax):
    rows = torch.cat([X[:, :1], (torch.arange(30) % 5 == 0)[:, None]], 1)
    model = tk.MultiFidelityKriging(rows, rows.sum(1), num_submodels=1, seed=0)
    x, mean = plots.slice(model, ax=ax).lines[0].get_xydata().T
    close(mean, x + 1, 0.02)


def test_named_outputs_are_drawn_against_their_raw_limits(ax):
    a, b = X[:12, :2].numpy().T
    options = {"objectives": "mass", "limits": {"lift": (12, 17)}, "model": tk.Kriging, "seed": 0}
    optimizer = tk.Optimizer({"a": (0, 1), "b": (0, 1)}, **options)
    optimizer.tell({"a": a, "b": b}, {"mass": a + b, "lift": 10 + 10 * a})
    result = optimizer.result()
    plots.slice(result, "a", output="lift", ax=ax)
    grid, mean, *limits = ax.lines[0].get_xydata().T.tolist() + ax.lines[1:3]
    close(mean, 10 + 10 * np.array(grid), 0.01)
    assert [line.get_ydata()[0] for line in limits] == [12, 17]
    below, above = (path.get_extents() for path in by_label(ax)["predicted infeasible"].get_paths())
    close([below.x1, above.x0], [0.2, 0.7], 0.02)
    assert plots.convergence(result).lines[0].get_ydata()[-1] == result.fun


def test_a_slice_passes_through_a_best_point_that_has_an_inactive_input(ax):
    bounds = {
        "kind": tk.Choice(["plain", "rib"]),
        "height": tk.Real(0, 1, when={"kind": "rib"}),
        "width": (0, 1),
    }

    def fun(x):
        return x["width"] + (1 + x["height"] if x["kind"] == "rib" else 0)

    result = tk.minimize(fun, bounds, budget=14, initial=14, model=tk.Kriging, seed=0)
    assert "height" not in result.x
    plots.slice(result, "width", ax=ax)
    close(by_label(ax)["best"].get_xydata(), [[result.x["width"], result.fun]], 0.05)
    rib = {"kind": "rib", "height": 0, "width": 0.5}
    assert "best" not in by_label(plots.slice(result, "height", at=rib))
    with pytest.raises(ValueError, match="inactive at the best point"):
        plots.slice(result, "height")
    with pytest.raises(ValueError, match="need independent inputs"):
        plots.sobol(result)
    with pytest.raises(ValueError, match="need independent inputs"):
        result.model.sobol(bounds)
