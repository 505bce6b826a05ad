"""Appriou's comparison of searches under TREGO (Figure 9), with all the replicates in one batch."""

import time
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import torch

from benchmarks.common import DOCS, Record, significant, study_parser, table
from benchmarks.common.intervals import bootstrap_interval, mean_interval
from benchmarks.common.traces import share_to_match
from benchmarks.problems.cube import latin_hypercube
from benchmarks.studies.papers.combination import FUNCTIONS, MODELS, STEPS
from torchkrig import Replicates

BASELINE = "Baseline"
COMBINATION = "CombinedKriging"
DIGITS = 4

Curves = dict[str, np.ndarray]  # by model: the best values after each step, runs x (steps + 1)


def measure(name: str, d: int, steps: int, label: str, runs: int, device: str) -> dict:
    """Search with one model. Each run has its own design, and its own Matérn path.

    Returns:
        The CPU "seconds", and each run's "best" value after the design and after each step.
    """
    problems = [FUNCTIONS[name](d, seed) for seed in range(runs)]
    initial = 2 * d
    designs = np.array([latin_hypercube(initial, d, seed) for seed in range(runs)])
    Model, options = MODELS[label]

    def evaluate(X):
        return torch.stack([problem(rows) for problem, rows in zip(problems, X.cpu(), strict=True)])

    searches = Replicates(
        [(0, 1)] * d,
        runs,
        initial=designs,
        model=partial(Model, **options),
        region="trego",
        warp=None,
        seed=0,
        device=device,
    )
    began = time.process_time()
    searches.run(evaluate, initial + steps)
    seconds = time.process_time() - began
    curves = searches.best[:, initial - 1 :].tolist()
    best = [[significant(value, DIGITS) for value in curve] for curve in curves]
    return {"seconds": round(seconds, 1), "best": best}


def recorded_curves(record: Record, runs: int) -> dict[tuple[str, int, int], Curves]:
    """Return the curves of each function, number of inputs and number of steps."""
    settings = {}
    for row in record.rows(seeds=runs):
        curves = settings.setdefault((row["case"], row["d"], row["steps"]), {})
        curves[row["method"]] = np.array(row["best"])
    return settings


def speed_up(ours: np.ndarray, theirs: np.ndarray, step: int) -> float:
    """Return ``step`` over the steps that our mean curve takes to their mean value at ``step``.

    It is 0 if ours never gets there.
    """
    steps = ours.shape[1] - 1
    needed = steps * share_to_match(ours.mean(axis=0), theirs[:, step].mean())
    return step / max(needed, 1)


def speed_up_cell(curves: Curves, label: str, step: int) -> str:
    """Give the combination's speed-up on another model."""
    if label == COMBINATION or COMBINATION not in curves:
        return ""
    interval = bootstrap_interval(partial(speed_up, step=step), curves[COMBINATION], curves[label])
    estimate, low, high = (f"{value:.1f}" if value else "never" for value in interval)
    return f"{estimate} ({low} to {high})" if interval.high else "never"


def difference_cell(curves: Curves, label: str, step: int) -> str:
    """Give a model's best value less the baseline's, run by run."""
    if label == BASELINE or BASELINE not in curves:
        return ""
    return mean_interval(curves[label][:, step] - curves[BASELINE][:, step]).cell("+.3f")


def report(settings: dict[tuple[str, int, int], Curves]) -> str:
    """Give each model's standing after a third of the steps, and after all."""
    rows = []
    for (name, d, steps), curves in settings.items():
        for step, label in product((steps // 3, steps), MODELS):
            if label in curves:
                best = mean_interval(curves[label][:, step]).cell(".3f")
                difference = difference_cell(curves, label, step)
                gain = speed_up_cell(curves, label, step)
                rows.append([name, d, step, label, best, difference, gain])
    header = ["Function", "d", "Steps", "Model", "Best value", "Less the baseline's", "Speed-up"]
    return table(header, rows)


def draw_means(panel, curves: Curves) -> None:
    """Draw each model's mean curve, with its interval."""
    for index, label in enumerate(MODELS):
        if label in curves:
            mean, low, high = np.transpose([mean_interval(values) for values in curves[label].T])
            panel.plot(mean, color=f"C{index}", label=label)
            panel.fill_between(range(len(mean)), low, high, color=f"C{index}", alpha=0.15, lw=0)


def draw(settings: dict[tuple[str, int, int], Curves], path: Path) -> None:
    """Save our version of Figure 9."""
    import matplotlib.pyplot as plt

    size = (4.5 * len(settings), 3.8)
    figure, axes = plt.subplots(1, len(settings), figsize=size, layout="constrained", squeeze=False)
    for panel, ((name, d, _), curves) in zip(axes[0], settings.items(), strict=True):
        if name == "sphere":
            draw_means(panel, curves)
            panel.set(yscale="log", ylabel="Best value")
        else:  # The paths' minima differ far more than the models do, so compare run by run.
            average = np.mean(list(curves.values()), axis=0)
            draw_means(panel, {label: each - average for label, each in curves.items()})
            panel.set(ylabel="Best value, less the mean of the models")
        panel.set(title=f"Figure 9: {name}, d = {d}", xlabel="Step")
    axes[0, 0].legend()
    figure.savefig(path, dpi=80)


def main(arguments: list[str]) -> None:
    parser = study_parser("trego", __doc__, seeds=20)
    parser.add_argument("--dims", nargs="*", type=int, choices=STEPS, default=[15])
    parser.add_argument("--steps", type=int, help="of each search; by default the paper's")
    parser.add_argument("--functions", nargs="+", choices=FUNCTIONS, default=list(FUNCTIONS))
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    options = parser.parse_args(arguments)
    if options.seeds < 2:
        parser.error("an interval needs --seeds of 2 or more")
    record = Record(options)

    for d, name, label in product(options.dims, options.functions, options.models):
        steps = options.steps or STEPS[d]
        run = partial(measure, name, d, steps, label, options.seeds, options.device)
        record.run(run, case=name, d=d, steps=steps, method=label, seeds=options.seeds)
    settings = recorded_curves(record, options.seeds)
    record.publish(report(settings))
    if options.publish:
        draw(settings, DOCS / "appriou-searches.png")
