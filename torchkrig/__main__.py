"""The demo: size the 45 bars of a truss for least compliance, seeing it only as a black box."""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchkrig import Result, minimize, plots
from torchkrig.extras import require
from torchkrig.problems import Truss

_RANDOM_RUNS = 9  # An odd number, so that one of them is the median.
_LINE_WIDTH_PER_CM2 = 0.17


class _RandomSearch(NamedTuple):
    """Several runs of random search, to compare with."""

    values: np.ndarray  # runs x evaluations
    median_design: np.ndarray  # the best design of the median run
    median_value: float


def _random_search(truss: Truss, budget: int, seed: int) -> _RandomSearch:
    low, high = np.transpose(truss.bounds)
    rng = np.random.default_rng(seed)
    designs = rng.uniform(low, high, size=(_RANDOM_RUNS, budget, len(low)))
    values = np.apply_along_axis(truss, axis=-1, arr=designs)
    median_run = np.argsort(values.min(axis=1))[_RANDOM_RUNS // 2]
    best = values[median_run].argmin()
    return _RandomSearch(values, designs[median_run, best], values[median_run, best])


def _print_table(result: Result, random: _RandomSearch, optimum: float) -> None:
    compliances = {
        f"random search (median of {_RANDOM_RUNS})": random.median_value,
        "torchkrig": result.fun,
        "true optimum (from gradients)": optimum,
    }
    print(f"\n{'':32}compliance   above the optimum")
    for name, compliance in compliances.items():
        excess = compliance / optimum - 1
        print(f"{name:32}{compliance:8,.0f} J{excess:14.1%}")


def _draw_truss(ax: Any, truss: Truss, areas: np.ndarray, title: str) -> None:
    """Draw each bar as wide as its area, with the wall and an arrow for the load."""
    areas = truss.at_volume(areas)
    stresses = truss.analyse(areas).stresses
    for bar, area, stress in zip(truss.bars, areas, stresses, strict=True):
        x, y = truss.nodes[bar].T
        color = "tab:blue" if stress > 0 else "tab:red"
        ax.plot(x, y, color=color, linewidth=_LINE_WIDTH_PER_CM2 * area, solid_capstyle="round")
    ax.axvline(0, color="0.3", linewidth=3)
    loaded_node = truss.nodes[-2]
    arrow_head = (loaded_node[0], -0.55)
    arrow_style = {"arrowstyle": "-|>", "color": "k"}
    ax.annotate("", xy=arrow_head, xytext=loaded_node, arrowprops=arrow_style)
    ax.set(title=f"{title}: {truss(areas):,.0f} J", aspect="equal", ylim=(-0.6, 1.3))
    ax.axis("off")


def _save_picture(path: Path, truss: Truss, result: Result, random: _RandomSearch) -> None:
    """Save the three designs, beside the convergence of the two searches."""
    figure = require("matplotlib.figure", "plots").Figure(figsize=(11, 4.2), layout="constrained")
    layout = [["random", "curves"], ["torchkrig", "curves"], ["optimum", "curves"]]
    axes = figure.subplot_mosaic(layout, width_ratios=[3, 2])
    best_areas, optimum = truss.optimum()
    _draw_truss(axes["random"], truss, random.median_design, "Random search")
    _draw_truss(axes["torchkrig"], truss, np.asarray(result.x), "torchkrig")
    _draw_truss(axes["optimum"], truss, best_areas, "True optimum")

    runs = {"torchkrig": result, "random search": random.values}
    plots.convergence(runs, optimum, ax=axes["curves"])
    axes["curves"].set_ylabel("Compliance above the optimum (J)")
    caption = "Width is a bar's area. Blue is tension and red is compression."
    figure.supxlabel(caption, x=0.3, fontsize=9)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def _parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m torchkrig", description=__doc__)
    parser.add_argument("--budget", type=int, default=250, help="evaluations (default 250)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path("truss.png"), help="the picture's path")
    options = parser.parse_args(arguments)
    if options.budget < 1 or options.seed < 0:
        parser.error("--budget must be at least 1, and --seed at least 0")
    return options


def main(arguments: list[str] | None = None) -> None:
    """Run the demo: search, print a comparison with random search, and save a picture.

    Args:
        arguments: The command line, without the program's name. None reads ``sys.argv``.
    """
    options = _parse(arguments)
    truss = Truss()
    print(f"Sizing {len(truss.bars)} bars at a fixed volume, in {options.budget} evaluations.")
    result = minimize(truss, truss.bounds, budget=options.budget, seed=options.seed)
    random = _random_search(truss, result.nfev, options.seed)
    _, optimum = truss.optimum()
    _print_table(result, random, optimum)
    try:
        _save_picture(options.output, truss, result, random)
    except ImportError as error:
        print(f"\nNo picture. {error}")
    else:
        print(f"\nSaved {options.output}")


if __name__ == "__main__":
    main()
