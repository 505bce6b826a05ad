"""What the swap alone gives: one BoTorch loop with each model, and ``minimize`` beside them."""

import time
from functools import partial
from itertools import product

import numpy as np
import torch

from benchmarks.common import Record, study_parser, table
from benchmarks.common.intervals import Interval, mean_interval
from benchmarks.common.traces import Watched, share_or_never, share_to_match
from benchmarks.peers.search import botorch_loop, ours
from benchmarks.problems import landscapes
from torchkrig import AdaptiveKriging

CASES = [name for name, case in landscapes.CASES.items() if case.aside]
SOBOL_POINTS = 10
DIGITS = 5

PEER = "SingleTaskGP"
METHODS = {
    PEER: botorch_loop,
    "AdaptiveKriging": partial(botorch_loop, Model=AdaptiveKriging),
    "minimize, same start": ours,
    "minimize": partial(ours, initial=None),
}


def measure(name: str, method: str, budget: int, seed: int, device: str) -> dict:
    """Return a search's "best" value after each evaluation, and its own CPU "seconds"."""
    d = landscapes.CASES[name].d
    watched = Watched(landscapes.windowed(name, seed))
    sobol = torch.quasirandom.SobolEngine(d, scramble=True, seed=seed)
    start = sobol.draw(SOBOL_POINTS, dtype=torch.float64).numpy()

    began = time.process_time()
    METHODS[method](watched, start, budget - SOBOL_POINTS, seed, device)
    seconds = time.process_time() - began - watched.seconds
    return {"seconds": round(seconds, 2), "best": watched.best_so_far(DIGITS)}


def curves_of(record: Record, name: str, method: str, budget: int, seeds: int) -> np.ndarray:
    """Return the recorded best values of the first seeds, ``seeds x budget``."""
    runs = record.rows(case=name, method=method, budget=budget)
    by_seed = {run["seed"]: run["best"] for run in runs}
    return np.array([by_seed[seed] for seed in range(seeds)])


def gains(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Return, for each seed, 1 plus our lead at the end in units of the peer's mean descent.

    Their mean is our mean descent from the Sobol start over the peer's.
    """
    descent = np.mean(theirs[:, SOBOL_POINTS - 1] - theirs[:, -1])
    return 1 + (theirs[:, -1] - ours[:, -1]) / descent


def verdict(gain: Interval) -> str:
    if gain.low > 1:
        return "ahead"
    return "behind" if gain.high < 1 else "not told apart"


def standing(seed_gains: np.ndarray) -> list[str]:
    """Give the mean gain with its interval, what that says, and the seeds won and lost."""
    gain = mean_interval(seed_gains)
    return [gain.cell(), verdict(gain), f"{(seed_gains > 1).sum()} to {(seed_gains < 1).sum()}"]


def method_table(method: str, ours: list[np.ndarray], theirs: list[np.ndarray]) -> str:
    """Set a method against the peer, from their curves on each of the ``CASES``."""
    rows = []
    all_gains = []
    for name, our_curves, their_curves in zip(CASES, ours, theirs, strict=True):
        all_gains.append(gains(our_curves, their_curves))
        our_mean = our_curves.mean(axis=0)
        their_final = their_curves[:, -1].mean()
        share = share_or_never(share_to_match(our_mean, their_final))
        rows.append([name, their_final, our_mean[-1], *standing(all_gains[-1]), share])
    rows.append(["**All**", "", "", *standing(np.concatenate(all_gains)), ""])
    return table(["Case", PEER, method, "Gain", "Verdict", "Wins to losses", "Share"], rows)


def time_table(record: Record, methods: list[str], budget: int) -> str:
    rows = []
    for method in methods:
        runs = [record.rows(case=name, method=method, budget=budget) for name in CASES]
        rows.append([method, *(np.median([run["seconds"] for run in each]) for each in runs)])
    return table(["CPU seconds of a search", *CASES], rows)


def report(record: Record, methods: list[str], budget: int, seeds: int) -> str:
    """Give a table for each method against the peer, and then their times."""
    curves = {
        method: [curves_of(record, name, method, budget, seeds) for name in CASES]
        for method in methods
    }
    theirs = curves.pop(PEER)
    tables = [method_table(method, ours, theirs) for method, ours in curves.items()]
    return "\n\n".join([*tables, time_table(record, methods, budget)])


def main(arguments: list[str]) -> None:
    parser = study_parser("swap", __doc__, seeds=5)
    parser.add_argument("--budget", type=int, default=50, help="evaluations of each search")
    others = [method for method in METHODS if method != PEER]
    parser.add_argument("--methods", nargs="+", choices=others, default=others)
    options = parser.parse_args(arguments)
    if options.seeds < 2:
        parser.error("an interval needs --seeds of 2 or more")
    if options.budget <= SOBOL_POINTS:
        parser.error(f"--budget must be more than the {SOBOL_POINTS} points of the start")
    methods = [PEER, *options.methods]
    record = Record(options)

    # Seed by seed, so that a record that was cut short is balanced.
    for seed, name, method in product(range(options.seeds), CASES, methods):
        run = partial(measure, name, method, options.budget, seed, options.device)
        record.run(run, case=name, method=method, budget=options.budget, seed=seed)
    record.publish(report(record, methods, options.budget, options.seeds))
