"""The demo: size the 45 bars of a truss for least compliance, seeing it only as a black box."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from torchkrig import Result, minimize, plots
from torchkrig.extras import require
from torchkrig.problems import Truss


def _draw_truss(ax: Any, truss: Truss, areas: np.ndarray, title: str) -> None:
    areas = truss.at_volume(areas)
    for bar, area, stress in zip(truss.bars, areas, truss.analyse(areas).stresses, strict=True):
        colour = "tab:blue" if stress > 0 else "tab:red"
        ax.plot(*truss.nodes[bar].T, color=colour, linewidth=0.17 * area, solid_capstyle="round")
    tip = truss.nodes[-2]
    ax.axvline(0, color="0.3", linewidth=3)
    ax.annotate("", (tip[0], -0.55), tip, arrowprops={"arrowstyle": "-|>", "color": "k"})
    ax.set(title=f"{title}: {truss(areas):,.0f} J", aspect="equal", ylim=(-0.6, 1.3))
    ax.axis("off")


def _save_picture(
    path: Path, truss: Truss, result: Result, designs: np.ndarray, values: np.ndarray
) -> None:
    figure = require("matplotlib.figure", "plots").Figure(figsize=(11, 4.2), layout="constrained")
    axes = figure.subplot_mosaic("AD;BD;CD", width_ratios=[3, 2])
    best, optimum = truss.optimum()
    _draw_truss(axes["A"], truss, designs[values[0].argmin()], "Random search")
    _draw_truss(axes["B"], truss, np.asarray(result.x), "torchkrig")
    _draw_truss(axes["C"], truss, best, "True optimum")
    plots.convergence({"torchkrig": result, "random search": values}, optimum, axes["D"])
    axes["D"].set_ylabel("Compliance above the optimum (J)")
    figure.supxlabel(
        "Width is a bar's area. Blue is tension and red is compression.", x=0.3, fontsize=9
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main(arguments: list[str] | None = None) -> None:
    """Run the demo."""
    parser = argparse.ArgumentParser(prog="python -m torchkrig", description=__doc__)
    parser.add_argument("--budget", type=int, default=250, help="evaluations (default 250)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("truss.png"), help="the picture's path")
    options = parser.parse_args(arguments)
    if options.budget < 1 or options.seed < 0:
        parser.error("--budget must be at least 1, and --seed at least 0")

    truss = Truss()
    print(f"Sizing {len(truss.bars)} bars at a fixed volume, in {options.budget} evaluations.")
    result = minimize(truss, truss.bounds, budget=options.budget, seed=options.seed)
    low, high = np.transpose(truss.bounds)
    designs = np.random.default_rng(options.seed).uniform(low, high, (9, result.nfev, len(low)))
    values = np.apply_along_axis(truss, -1, designs)
    order = np.argsort(values.min(1))
    order = np.roll(order, -(len(order) // 2))  # The median run comes first.
    optimum = truss.optimum()[1]
    print(f"\n{'':32}compliance   above the optimum")
    for name, value in [
        ("random search (median of 9)", values[order[0]].min()),
        ("torchkrig", result.fun),
        ("true optimum (from gradients)", optimum),
    ]:
        print(f"{name:32}{value:8,.0f} J{value / optimum - 1:14.1%}")
    try:
        _save_picture(options.output, truss, result, designs[order[0]], values[order])
    except ImportError as error:
        print(f"\nNo picture. {error}")
    else:
        print(f"\nSaved {options.output}")


if __name__ == "__main__":
    main()
