"""Appriou's comparison under TREGO (section 5.2): 2d initial points, then 10d steps."""

from functools import partial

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


def main():
    options = parser(__doc__)
    options.add_argument("--dims", nargs="+", type=int, default=[15, 30])
    options.add_argument("--steps", type=int, default=10, help="steps for each input")
    options = options.parse_args()
    record, rows = Record("combination", options), []
    for d in options.dims:
        for name, function in FUNCTIONS.items():
            curves, steps = {label: [] for label in MODELS}, options.steps * d
            for seed in range(options.seeds):
                for label, model in MODELS.items():
                    method = partial(ours, model=model, region="trego", warp=None)
                    run = partial(
                        trace,
                        method,
                        on_cube(function(d, seed), 0),
                        d,
                        2 * d,
                        steps,
                        seed,
                        options.device,
                    )
                    curves[label].append(
                        record.run(run, case=name, d=d, steps=steps, method=label, seed=seed)[
                            "best"
                        ]
                    )
            finals = [float(np.median([curve[-1] for curve in runs])) for runs in curves.values()]
            pairs = zip(curves["CombinedKriging"], curves["Kriging"], strict=True)
            share = float(np.median([steps_to_match(own, plain[-1]) for own, plain in pairs]))
            rows.append([name, d, steps, *finals, share if share <= 1 else "never"])
    record.publish(
        table(
            [
                "Median best value",
                "d",
                "Steps",
                *MODELS,
                "Combination's share of steps to match Kriging",
            ],
            rows,
        )
    )


if __name__ == "__main__":
    main()
