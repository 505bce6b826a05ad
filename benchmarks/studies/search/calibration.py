"""Fitting simulators to data against DFO-LS and SciPy, and what a step with a long vector costs."""

import time
from functools import cache, partial
from itertools import product

import numpy as np

import torchkrig
from benchmarks.common import (
    Record,
    geometric_mean,
    in_new_process,
    peak_mib,
    significant,
    study_parser,
    table,
    use_threads,
)
from benchmarks.common.report import with_gaps
from benchmarks.peers.vectors import FITTERS
from benchmarks.problems.calibrations import CASES, Calibration, ripples
from benchmarks.problems.cube import latin_hypercube

OURS = "torchkrig"
METHODS = [OURS, *FITTERS]
PARTS = ["cost", "fits"]
GOOD_FIT = 2  # times the misfit at the truth
NEVER = 2  # budgets are charged to a run that finds no good fit

TIMED_INPUTS = 12
TIMED_ROWS = 40
TIMED_STEPS = 40
TIMED_SEEDS = 3
RESIDUALS = 500
CONSTRAINTS = 50
SLACK = 0.3  # of each constraint, at the point where the residuals vanish
LONGEST = 10_000


def scores(calibration: Calibration, answer: np.ndarray, budget: int) -> dict:
    """Return the misfit of a run's answer, and the evaluations until its first good fit."""
    misfits = map(calibration.misfit, calibration.points[:budget])
    good = (count for count, misfit in enumerate(misfits, 1) if misfit <= GOOD_FIT)
    return {
        "misfit": significant(calibration.misfit(answer), 4),
        "evaluations": next(good, NEVER * budget),
    }


@cache
def our_runs(name: str, seeds: int, device: str) -> list[dict]:
    """Fit the data of the first seeds side by side, and return each one's scores."""
    case = CASES[name]
    calibrations = [Calibration(name, seed) for seed in range(seeds)]

    def residuals(X):
        pairs = zip(calibrations, X.cpu().numpy(), strict=True)
        return np.array([list(map(calibration, points)) for calibration, points in pairs])

    noisy = True if case.stochastic else None
    runs = torchkrig.Replicates(
        [(0, 1)] * case.d, seeds, loss="squares", noisy=noisy, seed=0, device=device
    )
    runs.run(residuals, case.budget)
    pairs = zip(calibrations, runs, strict=True)
    return [scores(calibration, result.x, case.budget) for calibration, result in pairs]


def run(method: str, name: str, seeds: int, device: str, seed: int) -> dict:
    if method == OURS:
        return our_runs(name, seeds, device)[seed]
    case = CASES[name]
    calibration = Calibration(name, seed)
    answer = FITTERS[method](calibration, case.d, case.budget, case.stochastic, seed)
    return scores(calibration, answer, case.budget)


def fits_table(record: Record, score: str, seeds: int) -> str:
    """Give DFO-LS's mean of a score, and the others' as ratios to it. Absent runs leave a gap."""

    def mean(name: str, method: str) -> float:
        runs = [run for run in record.rows(case=name, method=method) if run["seed"] < seeds]
        return geometric_mean(run[score] for run in runs) if len(runs) == seeds else np.nan

    rows = []
    for title, aside in {"Kept aside": True, "Used in development": False}.items():
        ratios = []
        for name in [name for name, case in CASES.items() if case.aside == aside]:
            reference = mean(name, "dfols")
            ratios.append([mean(name, method) / reference for method in ("scipy", OURS)])
            rows.append([name, reference, *ratios[-1]])
        rows.append([f"**{title}**", "", *map(geometric_mean, np.transpose(ratios))])
    header = [score.capitalize(), "DFO-LS", "SciPy over DFO-LS", "Ours over DFO-LS"]
    return table(header, with_gaps(rows))


def seconds_per_step(fun, seed: int, device: str, steps: int = TIMED_STEPS, **options) -> float:
    """Time the steps that follow a spread design. The first fits from cold, and counts too."""
    clock = time.process_time if device == "cpu" else time.perf_counter
    design = latin_hypercube(TIMED_ROWS, TIMED_INPUTS, seed)
    options |= {"initial": design, "seed": seed, "device": device, "progress": False}
    began = clock()
    torchkrig.minimize(fun, [(0, 1)] * TIMED_INPUTS, budget=TIMED_ROWS + steps, **options)
    return (clock() - began) / steps


def step_times(device: str, seed: int) -> dict:
    """Time a search of one sum of squares: alone, with its residuals, and with constraints."""
    residuals = ripples(TIMED_INPUTS, RESIDUALS, seed)

    def total(u):
        return np.sum(residuals(u) ** 2)

    def constrained(u):
        return np.append(total(u), residuals(u)[:CONSTRAINTS] - SLACK)

    searches = {
        "plain": partial(seconds_per_step, total),
        "residuals": partial(seconds_per_step, residuals, loss="squares"),
        "constraints": partial(seconds_per_step, constrained, num_constraints=CONSTRAINTS),
    }
    for search in searches.values():
        search(seed, device, steps=2)  # warm-up
    return {kind: significant(search(seed, device), 4) for kind, search in searches.items()}


def longest_search(device: str, threads: int) -> dict:
    """Return the peak memory of a process that fits the longest vector."""
    use_threads(threads)
    seconds_per_step(ripples(TIMED_INPUTS, LONGEST, seed=0), 0, device, loss="squares")
    return {"peak_mib": round(peak_mib(device))}


def cost_table(record: Record, threads: int) -> str:
    # A new process starts with its parent's peak, so memory is measured before anything else.
    measure = partial(in_new_process, longest_search, record.device, threads)
    memory = record.run(measure, cost="memory")
    runs = record.run_seeds(partial(step_times, record.device), TIMED_SEEDS, cost="time")

    def over_plain(kind: str) -> float:
        return geometric_mean(run[kind] / run["plain"] for run in runs)

    rows = [
        ["A plain step, in seconds", geometric_mean(run["plain"] for run in runs)],
        [f"A step with {RESIDUALS} residuals, in plain steps", over_plain("residuals")],
        [f"A step with {CONSTRAINTS} constraints, in plain steps", over_plain("constraints")],
        [f"Peak memory with {LONGEST:,} residuals, in MiB", memory["peak_mib"]],
    ]
    return table(["Cost", "Ours"], rows)


def main(arguments: list[str]) -> None:
    seeds_help = f"runs of each case; the part cost has {TIMED_SEEDS}"
    parser = study_parser("calibration", __doc__, seeds=10, seeds_help=seeds_help)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=METHODS)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args(arguments)
    record = Record(options)

    if "cost" in options.parts:
        record.publish(cost_table(record, options.threads), "cost")
    if "fits" in options.parts:
        for method, name in product(options.methods, options.cases):
            measure = partial(run, method, name, options.seeds, options.device)
            record.run_seeds(measure, options.seeds, case=name, method=method)
        tables = [fits_table(record, score, options.seeds) for score in ("evaluations", "misfit")]
        record.publish("\n\n".join(tables), "fits")
