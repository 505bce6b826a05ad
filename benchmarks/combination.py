"""Appriou's comparison under TREGO (section 5.2): 2d initial points, then 10d steps."""

from functools import partial
from itertools import product

import numpy as np

import torchkrig
from benchmarks.common import Record, parser, table
from benchmarks.search import on_cube, ours, steps_to_match, trace

MODELS = {
    "Kriging": partial(torchkrig.Kriging, restarts=1),
    "CombinedKriging": torchkrig.CombinedKriging,
    "KPLS": partial(torchkrig.KPLS, num_components=3),
    "AdditiveKriging": torchkrig.AdditiveKriging,
}
FUNCTIONS = {
    "sphere": lambda d, seed: torchkrig.problems.Sphere(d),
    "Matérn path": lambda d, seed: torchkrig.problems.MaternPath(d, 3 * (d / 50) ** 0.5, seed),
}


def curves(record, name, d, steps, label, options):
    """The best value after each step, for each seed."""
    method = partial(ours, model=MODELS[label], region="trego", warp=None)
    slow = label == "AdditiveKriging" and d > 15  # seven minutes a run
    for seed in range(1 if slow else options.seeds):
        function = on_cube(FUNCTIONS[name](d, seed), 0)
        run = partial(trace, method, function, d, 2 * d, steps, seed, options.device)
        yield record.run(run, case=name, d=d, steps=steps, method=label, seed=seed)["best"]


def speed_up(own, plain, step):
    """Kriging's steps to its value at ``step``, over the combination's; 0 for never."""
    return steps_to_match(plain, plain[step]) / max(steps_to_match(own, plain[step]), 1 / len(own))


def main():
    options = parser(__doc__)
    options.add_argument("--dims", nargs="+", type=int, default=[15, 30])
    options.add_argument("--steps", type=int, default=10, help="steps for each input")
    options = options.parse_args()
    record, rows = Record("combination", options), []
    for d, name in product(options.dims, FUNCTIONS):
        steps = options.steps * d
        runs = {label: list(curves(record, name, d, steps, label, options)) for label in MODELS}
        for step in steps // 3, steps:
            medians = [float(np.median([curve[step] for curve in own])) for own in runs.values()]
            pairs = zip(runs["CombinedKriging"], runs["Kriging"], strict=True)
            gains = ", ".join(f"{g:.1f}" if (g := speed_up(*p, step)) else "never" for p in pairs)
            rows.append([name, d, step, *medians, gains])
    record.publish(table(["Function", "d", "Steps", *MODELS, "Times fewer steps"], rows))


if __name__ == "__main__":
    main()
