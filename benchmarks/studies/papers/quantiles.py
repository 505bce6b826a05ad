"""EGO-R against EGO on Petit's Table 1, by the evaluations needed to reach spatial quantiles."""

import math
from functools import partial
from itertools import product

import numpy as np
import scipy.optimize
import torch
from botorch import test_functions as tf

from benchmarks.common import Record, study_parser, table
from benchmarks.problems.cube import latin_hypercube
from benchmarks.studies.search.search import ours
from torchkrig import Kriging, RelaxedGP, problems


class CrossInTray:
    dim, bounds = 2, torch.tensor([[-10.0] * 2, [10.0] * 2], dtype=torch.float64)

    def __call__(self, X):
        swell = (100 - X.norm(dim=-1) / math.pi).abs().exp()
        return -1e-4 * ((X.sin().prod(-1) * swell).abs() + 1) ** 0.1


SCALABLE = {
    "Ackley": tf.Ackley,
    "Rosenbrock": tf.Rosenbrock,
    "Dixon-Price": tf.DixonPrice,
    "Perm": problems.Perm,
    "Michalewicz": tf.Michalewicz,
    "Zakharov": problems.Zakharov,
}
FUNCTIONS = {
    "Branin": tf.Branin(),
    "Six-hump camel": tf.SixHumpCamel(),
    "Three-hump camel": tf.ThreeHumpCamel(),
    "Goldstein-Price": problems.GoldsteinPrice(),
    "log Goldstein-Price": problems.GoldsteinPrice(log=True),
    "Cross-in-tray": CrossInTray(),
    "Beale": tf.Beale(),
    **{f"Hartmann {d}": tf.Hartmann(d) for d in (3, 6)},
    **{f"Shekel {m}": tf.Shekel(m) for m in (5, 7, 10)},
    **{f"{name} {d}": SCALABLE[name](d) for name, d in product(SCALABLE, (4, 6, 10))},
}
MODELS = {
    "EGO": Kriging,
    "EGO-R, concentration": RelaxedGP,
    "EGO-R, constant": partial(RelaxedGP, interest="constant"),
}
METHODS = [*MODELS, "Dual annealing"]


def spatial_quantiles(function, d, decades, size=4000):
    """The values below which lie 1/10, 1/100, ... of the unit cube, by subset simulation."""
    rng = np.random.default_rng(0)
    values, targets = function(x := rng.random((size, d))), []
    for _ in range(decades):
        targets.append(float(np.quantile(values, 0.1)))
        kept = values.argsort()[: size // 10].repeat(10)
        x, values = x[kept], values[kept]
        for _ in range(20):
            # Differences between members have the set's own shape, and jump between its parts.
            lengths = rng.choice([1, 0.3, 0.1, 0.02], (size, 1))
            trial = x + lengths * (rng.permutation(x) - rng.permutation(x))
            new = function(inside := trial.clip(0, 1))
            moved = (new <= targets[-1]) & (inside == trial).all(-1)
            x[moved], values[moved] = trial[moved], new[moved]
    return targets


def on_cube(problem):
    return lambda x: problem(torch.lerp(*problem.bounds, torch.as_tensor(x))).numpy()


def reach(method, function, d, targets, budget, seed, device):
    """The evaluations that it took to reach each target that was reached."""
    values, cube = [], [(0, 1)] * d

    def fun(x):
        values.append(float(function(x)))
        return values[-1]

    if method in MODELS:
        plain = {"model": MODELS[method], "region": None, "warp": None}
        start, done = latin_hypercube(3 * d, d, seed), lambda _: min(values) <= targets[-1]
        ours(fun, start, budget - 3 * d, seed, device, callback=done, **plain)
    else:
        scipy.optimize.dual_annealing(fun, cube, maxfun=budget, seed=seed)
    best = np.minimum.accumulate(values[:budget])
    return {"counts": [int((best > t).sum()) + 1 for t in targets if best[-1] <= t]}


def report(record, budget):
    """The paper's two measures, averaged over the targets that it would plot."""
    rows, means = [], []
    for name in FUNCTIONS:
        runs = [record.rows(case=name, budget=budget, method=method) for method in METHODS]
        if not all(runs):
            continue
        depths = [np.array([len(run["counts"]) for run in own]) for own in runs]
        deepest = max(np.sort(own)[len(own) // 3] for own in depths[: len(MODELS)])
        padded = [[(run["counts"] + [budget] * deepest)[:deepest] for run in own] for own in runs]
        means.append(
            [
                (np.mean(p), np.mean(own.clip(max=deepest)) / deepest)
                for p, own in zip(padded, depths, strict=True)
            ]
        )
        rows.append([name, len(runs[0]), f"1e-{deepest}"])
    rows.append(["Mean", "", ""])
    for row, own in zip(rows, [*means, np.mean(means, 0)], strict=True):
        row += [f"{count:.0f} ({share:.0%})" for count, share in own]
    return table([f"Budget {budget}", "Runs", "Deepest target", *METHODS], rows)


def main(arguments):
    options = study_parser("quantiles", __doc__, seeds=30)
    options.add_argument("--functions", nargs="*", choices=FUNCTIONS, default=list(FUNCTIONS))
    options.add_argument("--budget", type=int, default=300)
    options = options.parse_args(arguments)
    record, budget = Record(options), options.budget
    for seed, name in product(range(options.seeds), options.functions):
        function, d = on_cube(FUNCTIONS[name]), FUNCTIONS[name].dim
        simulate = partial(spatial_quantiles, function, d, 3 * d)
        targets = record.run(lambda f=simulate: {"targets": f()}, case=name, budget=None)["targets"]
        for method in METHODS:
            run = partial(reach, method, function, d, targets, budget, seed, options.device)
            record.run(run, case=name, budget=budget, method=method, seed=seed)
    budgets = sorted({row["budget"] for row in record.rows() if row["budget"]})
    record.publish("\n\n".join(report(record, own) for own in budgets))
