"""EGO-R against EGO on Petit's Table 1, by the evaluations needed to reach spatial quantiles.

A target is the value below which lies a tenth of the space, or a hundredth, and so on. A run's
depth is the number of targets that it reached.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import scipy.optimize
import torch
from botorch import test_functions as tf

from benchmarks.common import Record, study_parser, table
from benchmarks.common.traces import Watched
from benchmarks.peers.search import ours
from benchmarks.problems.cube import latin_hypercube, to_bounds
from torchkrig import Kriging, RelaxedGP, problems


class CrossInTray:
    """The one function of the table that neither BoTorch nor we offer."""

    dim = 2
    bounds = torch.tensor([[-10.0, -10.0], [10.0, 10.0]], dtype=torch.float64)

    def __call__(self, X: torch.Tensor) -> torch.Tensor:
        envelope = (100 - X.norm(dim=-1) / math.pi).abs().exp()
        waves = X.sin().prod(dim=-1)
        return -1e-4 * ((waves * envelope).abs() + 1) ** 0.1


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

POINTS_PER_INPUT = 3  # of the design
TARGETS_PER_INPUT = 3
MOVES = 20  # of each particle, between one target and the next
MOVE_LENGTHS = [1, 0.3, 0.1, 0.02]


def spatial_quantiles(function: Callable, d: int, decades: int, size: int = 4000) -> list[float]:
    """Find the values below which lie 1/10, 1/100, ... of the unit cube, by subset simulation.

    Args:
        function: Maps ``n x d`` points to ``n`` values.
        d: The number of inputs.
        decades: How many values to find.
        size: The number of particles.

    Returns:
        The values, from the highest to the lowest.
    """
    rng = np.random.default_rng(0)
    particles = rng.random((size, d))
    values = function(particles)
    targets = []
    for _ in range(decades):
        target = float(np.quantile(values, 0.1))
        targets.append(target)
        survivors = values.argsort()[: size // 10].repeat(10)
        particles = particles[survivors]
        values = values[survivors]
        for _ in range(MOVES):
            # Differences between particles have the set's shape, and jump between its parts.
            lengths = rng.choice(MOVE_LENGTHS, (size, 1))
            differences = rng.permutation(particles) - rng.permutation(particles)
            proposals = particles + lengths * differences
            clipped = proposals.clip(0, 1)
            new_values = function(clipped)
            accepted = (new_values <= target) & (clipped == proposals).all(axis=-1)
            particles[accepted] = proposals[accepted]
            values[accepted] = new_values[accepted]
    return targets


def evaluate(problem, unit: np.ndarray) -> np.ndarray:
    """Return a problem's values at points ``... x d`` of the unit cube."""
    return problem(to_bounds(problem, unit)).numpy()


def measure_targets(problem) -> dict:
    decades = TARGETS_PER_INPUT * problem.dim
    return {"targets": spatial_quantiles(partial(evaluate, problem), problem.dim, decades)}


def measure(method: str, problem, targets: list, budget: int, seed: int, device: str) -> dict:
    """Return the "counts" of evaluations that it took to reach each target that was reached."""
    watched = Watched(partial(evaluate, problem))
    d = problem.dim

    def reached_all(result):
        return min(watched.values) <= targets[-1]

    if method in MODELS:
        start = latin_hypercube(POINTS_PER_INPUT * d, d, seed)
        plain_ego = {"model": MODELS[method], "region": None, "warp": None}
        ours(watched, start, budget - len(start), seed, device, callback=reached_all, **plain_ego)
    else:
        scipy.optimize.dual_annealing(watched, [(0, 1)] * d, maxfun=budget, seed=seed)

    best = np.minimum.accumulate(watched.values[:budget])  # SciPy may overspend.
    reached = [target for target in targets if best[-1] <= target]
    return {"counts": [int((best > target).sum()) + 1 for target in reached]}


def usual_depth(runs: list[dict]) -> int:
    """Return the depth that two thirds of the runs reach."""
    depths = sorted(len(run["counts"]) for run in runs)
    return depths[len(depths) // 3]


def effort_and_success(runs: list[dict], depth: int, budget: int) -> tuple[float, float]:
    """Return the mean evaluations to reach the first ``depth`` targets, and the share reached.

    A target that was not reached costs the whole budget.
    """
    evaluations = []
    reached = []
    for run in runs:
        counts = run["counts"][:depth]
        evaluations.append(counts + [budget] * (depth - len(counts)))
        reached.append(len(counts))
    return np.mean(evaluations), np.mean(reached) / depth


def cells(measures) -> list[str]:
    return [f"{evaluations:.0f} ({share:.0%})" for evaluations, share in measures]


def report(record: Record, budget: int) -> str:
    """Tabulate the paper's two measures, averaged over the targets that it would plot."""
    rows = []
    all_measures = []
    for name in FUNCTIONS:
        runs = {method: record.rows(case=name, budget=budget, method=method) for method in METHODS}
        if not all(runs.values()):
            continue
        depth = max(usual_depth(runs[method]) for method in MODELS)
        measures = [effort_and_success(runs[method], depth, budget) for method in METHODS]
        all_measures.append(measures)
        rows.append([name, len(runs["EGO"]), f"1e-{depth}", *cells(measures)])
    if all_measures:
        rows.append(["Mean", "", "", *cells(np.mean(all_measures, axis=0))])
    return table([f"Budget {budget}", "Runs", "Deepest target", *METHODS], rows)


def main(arguments: list[str]) -> None:
    parser = study_parser("quantiles", __doc__, seeds=30)
    parser.add_argument("--functions", nargs="*", choices=FUNCTIONS, default=list(FUNCTIONS))
    parser.add_argument("--budget", type=int, default=300)
    options = parser.parse_args(arguments)
    record = Record(options)

    for seed, name in product(range(options.seeds), options.functions):
        problem = FUNCTIONS[name]
        targets = record.run(partial(measure_targets, problem), case=name, budget=None)["targets"]
        for method in METHODS:
            run = partial(measure, method, problem, targets, options.budget, seed, options.device)
            record.run(run, case=name, budget=options.budget, method=method, seed=seed)
    budgets = sorted({row["budget"] for row in record.rows() if row["budget"]})
    record.publish("\n\n".join(report(record, budget) for budget in budgets))
