"""Draw the pictures of the explanations. ``make notebooks`` runs this."""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.stats import norm

import torchkrig
from torchkrig import plots

PANEL_INCHES = (4.2, 3.0)
DOTS_PER_INCH = 100
INTERVAL_DEVIATIONS = norm.ppf(0.95)


def panels(count, **options):
    """Return a new figure, and its axes in a row."""
    width, height = PANEL_INCHES
    figure = Figure(figsize=(count * width, height), layout="constrained")
    return figure, figure.subplots(1, count, **options)


def draw_prediction(ax, x, truth, prediction, title):
    """Draw the true curve along ``x``, and a model's mean with its 90% interval."""
    mean, std = (values[:, 0] for values in prediction)
    reach = INTERVAL_DEVIATIONS * std
    ax.plot(x, truth, "k--", linewidth=1, label="truth")
    ax.plot(x, mean, label="mean")
    ax.fill_between(x, mean - reach, mean + reach, alpha=0.2, linewidth=0, label="90% interval")
    ax.set_title(title)


def add_legend(figure, ax):
    """Put the legend of one panel below them all."""
    handles, labels = ax.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)


def search():
    """Where the plain loop and the default search put their points."""
    problem = torchkrig.problems.GoldsteinPrice()
    axis = torch.linspace(-2, 2, 120, dtype=torch.float64)
    grid = torch.stack(torch.meshgrid(axis, axis, indexing="xy"), dim=-1)
    searches = {"Plain EGO": {"region": None, "warp": None}, "The default": {}}

    figure, axes = panels(2, sharey=True)
    for ax, (title, options) in zip(axes, searches.items(), strict=True):
        result = torchkrig.minimize(problem, problem.bounds, budget=40, seed=0, **options)
        order = np.arange(1, result.nfev + 1)
        ax.contour(axis, axis, problem(grid).log10(), levels=10, colors="0.8", linewidths=0.7)
        points = ax.scatter(*result.X.T, c=order, s=22, cmap="viridis_r", zorder=2, clip_on=False)
        ax.set(title=f"{title}: best value {result.fun:.1f}", xticks=[], yticks=[])
    figure.colorbar(points, ax=axes, label="Evaluation")
    figure.supxlabel("Goldstein-Price, whose values run from 3 to a million. One seed.", size=9)
    return figure


def local_search():
    """The same calibration, from the residuals and from their sum of squares."""
    times = np.linspace(0, 4, 40)
    bounds = [(0.5, 3), (0.2, 1.5), (1, 4), (-1, 1)]

    def swing(x):
        height, damping, frequency, offset = x
        return offset + height * np.exp(-damping * times) * np.cos(frequency * times)

    def residuals(x):
        return swing(x) - swing([2.2, 0.5, 3.1, -0.3])

    def misfit(x):
        return np.square(residuals(x)).sum()

    runs = {"the residuals": [], "their sum of squares": []}
    for seed in range(3):
        options = {"budget": 20, "seed": seed}
        runs["the residuals"].append(torchkrig.least_squares(residuals, bounds, **options))
        runs["their sum of squares"].append(torchkrig.minimize(misfit, bounds, **options))

    figure, ax = panels(1)
    plots.convergence(runs, optimum=0, ax=ax)
    ax.set(title="Fitting a damped swing, given", ylabel="Least sum of squares")
    return figure


def adaptive():
    """The sub-models' lengthscales, drawn blindly and from the posterior."""
    X = np.random.default_rng(0).random((40, 10))
    y = np.sin(4 * X[:, 0] * X[:, 1]) + np.cos(5 * X[:, 2]) * X[:, 0]
    inputs = np.arange(1, X.shape[1] + 1)

    figure, axes = panels(2, sharey=True)
    for ax, kind in zip(axes, [torchkrig.CombinedKriging, torchkrig.AdaptiveKriging], strict=True):
        model = kind(X, y, seed=0)
        ax.semilogy(inputs, model.lengthscales.T, "o", color="C0", alpha=0.3, markersize=4)
        ax.set(title=kind.__name__, xlabel="Input (the first three matter)", xticks=inputs)
    axes[0].set_ylabel("Lengthscale in each sub-model")
    return figure


def far():
    """Predictions beyond the data, along a straight input and a bent one."""

    def function(X):
        return 2 * X[:, 0] + np.sin(4 * X[:, 1])

    X = np.random.default_rng(0).random((25, 2))
    model = torchkrig.AdaptiveKriging(X, function(X), seed=0)
    x = np.linspace(-1.5, 2.5, 200)

    figure, axes = panels(2)
    for column, title in enumerate(["Along a straight input", "Along a bent input"]):
        line = np.full((len(x), 2), 0.5)
        line[:, column] = x
        draw_prediction(axes[column], x, function(line), model.predict(line), title)
        axes[column].axvspan(0, 1, color="0.9", zorder=0, label="range of the data")
    add_legend(figure, axes[0])
    return figure


def wave(x):
    """The truth in the pictures of gradients and fidelities."""
    return np.sin(11 * x) * (1.2 - x) + x


def wave_slope(x):
    return 11 * np.cos(11 * x) * (1.2 - x) - np.sin(11 * x) + 1


def gradients():
    """A model of a few values, without and with their slopes."""
    x = np.linspace(0, 1, 200)
    X = np.array([[0.02], [0.3], [0.55], [0.75], [0.98]])
    models = {
        "Values": torchkrig.AdaptiveKriging(X, wave(X), seed=0),
        "Values and slopes": torchkrig.GradientKriging(X, wave(X), gradients=wave_slope(X), seed=0),
    }

    figure, axes = panels(2, sharey=True)
    for ax, (title, model) in zip(axes, models.items(), strict=True):
        draw_prediction(ax, x, wave(x), model.predict(x[:, None]), title)
        ax.plot(X, wave(X), "ko", label="runs")
    add_legend(figure, axes[1])
    return figure


def fidelities():
    """A model of a few costly runs, without and with many cheap ones."""

    def at_level(x, level):
        return np.column_stack([x, np.full(len(x), level)])

    x = np.linspace(0, 1, 200)
    costly = np.array([0.02, 0.2, 0.45, 0.7, 0.98])
    cheap = np.linspace(0, 1, 16)
    cheap_values = 0.6 * wave(cheap) - 0.2 * cheap - 0.7
    X = np.vstack([at_level(cheap, 0), at_level(costly, 1)])
    y = np.concatenate([cheap_values, wave(costly)])
    alone = torchkrig.AdaptiveKriging(costly[:, None], wave(costly), seed=0)
    together = torchkrig.MultiFidelityKriging(X, y, seed=0)

    figure, (left, right) = panels(2, sharey=True)
    draw_prediction(left, x, wave(x), alone.predict(x[:, None]), "Costly runs")
    draw_prediction(right, x, wave(x), together.predict(at_level(x, 1)), "Costly and cheap runs")
    left.plot(costly, wave(costly), "ko")
    right.plot(costly, wave(costly), "ko", label="costly runs")
    right.plot(cheap, cheap_values, ".", color="C1", label="cheap runs")
    add_legend(figure, right)
    return figure


def sensitivity():
    """Shares of the slope beside shares of the variance, for Ishigami's function."""
    X = np.random.default_rng(0).uniform(-np.pi, np.pi, (200, 3))
    y = np.sin(X[:, 0]) * (1 + 0.1 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2
    model = torchkrig.AdaptiveKriging(X, y, bounds=[(-np.pi, np.pi)] * 3, seed=0)
    names = ["x₁", "x₂", "x₃"]

    figure, (left, right) = panels(2, sharex=True)
    plots.sobol(model, names, ax=left, num_samples=1024)
    plots.importance(model, names, ax=right)
    return figure


PICTURES = [search, local_search, adaptive, far, gradients, fidelities, sensitivity]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path(__file__).parent)
    folder = parser.parse_args(arguments).folder
    for picture in PICTURES:
        name = picture.__name__.replace("_", "-")
        picture().savefig(folder / f"{name}.png", dpi=DOTS_PER_INCH)


if __name__ == "__main__":
    main()
