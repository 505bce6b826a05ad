"""The CPU against the GPU, for fits, predictions, a step and many searches at once.

The report is printed and never published, since the docs' machine has no GPU.
"""

import sys
from functools import partial
from itertools import product

import torch

import torchkrig
from benchmarks.common import Record, geometric_mean, study_parser, table, timed
from benchmarks.problems.timing import timing_data
from benchmarks.studies.speed import replicates

INPUTS = 50
LOOPED_RUNS = 4
MODELS = (torchkrig.AdaptiveKriging, torchkrig.CombinedKriging)


def time_model(Model, X, Y, test_X, seed: int, device: str, dtype: torch.dtype) -> dict:
    """Return the seconds of a fit and of its predictions, by their labels in the report."""
    build = partial(Model, seed=seed, dtype=dtype)
    build(X[:30], Y[:30]).predict(test_X[:2])  # warm-up
    model, fit_seconds = timed(lambda: build(X, Y).fit(), device)
    _, predict_seconds = timed(lambda: model.predict(test_X), device)
    return {
        f"{Model.__name__} fit": fit_seconds,
        f"{Model.__name__}, {len(test_X):,} predictions": predict_seconds,
    }


def time_proposal(X, Y, seed: int, device: str, dtype: torch.dtype) -> float:
    """Return the seconds of a search's first step from these rows, with its cold fit."""
    bounds = [(0, 1)] * INPUTS
    model = partial(torchkrig.AdaptiveKriging, dtype=dtype)
    optimizer = torchkrig.Optimizer(bounds, initial=(X, Y), model=model, device=device, seed=seed)
    _, seconds = timed(optimizer.ask, device)
    return seconds


def measure(n: int, seed: int, device: str, precision: str) -> dict:
    dtype = getattr(torch, precision)
    X, Y, test_X, _ = timing_data(n, INPUTS, seed, device)
    seconds = {}
    for Model in MODELS:
        seconds |= time_model(Model, X, Y, test_X, seed, device, dtype)
    seconds["first proposal"] = time_proposal(X, Y, seed, device, dtype)
    return {"seconds": seconds}


def mean_seconds(record: Record, n: int, seeds: int, device: str, precision: str) -> dict:
    """Return the geometric mean time of each piece of work, and print the peak memory."""
    runs = []
    for seed in range(seeds):
        run = partial(measure, n, seed, device, precision)
        runs.append(record.run(run, n=n, device=device, dtype=precision, seed=seed))
    if device == record.device:
        peak = max(run["peak_mib"] for run in runs)
        hardware = runs[-1]["hardware"]
        print(f"n = {n}, {precision}: {peak} MiB at the peak on {hardware}", file=sys.stderr)
    labels = runs[0]["seconds"]
    return {label: geometric_mean(run["seconds"][label] for run in runs) for label in labels}


def time_searches(
    size: replicates.Size, runs: int, as_batch: bool, device: str, precision: str
) -> dict:
    model = partial(torchkrig.AdaptiveKriging, dtype=getattr(torch, precision))
    replicates.batch(size._replace(budget=14), 2, device, model=model)  # warm-up
    if as_batch:
        regrets, seconds = replicates.batch(size, runs, device, model=model)
    else:
        regrets, seconds = replicates.loop(size, list(range(runs)), device, model=model)
    return {"seconds": seconds, "regret": geometric_mean(regrets)}


def search_rows(record: Record, run_counts: list[int], settings: list[tuple[str, str]]) -> list:
    """Return the milliseconds of each run's step: in a loop over ``minimize``, and in batches."""
    rows = []
    cases = [(LOOPED_RUNS, False), *((runs, True) for runs in run_counts)]
    for size, (runs, as_batch) in product(replicates.SIZES, cases):
        label = f"{runs} runs as one batch" if as_batch else "A loop over minimize"
        row = [label, size.d]
        for device, precision in settings:
            measure = partial(time_searches, size, runs, as_batch, device, precision)
            run = record.run(measure, search=label, d=size.d, device=device, dtype=precision)
            milliseconds = 1e3 * run["seconds"] / (runs * size.budget)
            row.append(f"{milliseconds:.3g} ({run['regret']:.2g})")
        rows.append(row)
    return rows


def main(arguments: list[str]) -> None:
    parser = study_parser("gpu", __doc__, seeds=1, without=("--publish",))
    parser.add_argument("--sizes", nargs="+", type=int, default=[200, 1000, 2000], help="rows")
    parser.add_argument("--runs", nargs="*", type=int, default=[16, 64, 256], help="in a batch")
    parser.set_defaults(device="cuda", threads=torch.get_num_threads())
    options = parser.parse_args(arguments)
    record = Record(options)

    settings = [("cpu", "float64"), (options.device, "float64"), (options.device, "float32")]
    rows = []
    for n in options.sizes:
        columns = [mean_seconds(record, n, options.seeds, *setting) for setting in settings]
        for label in columns[0]:
            rows.append([label, n, *(column[label] for column in columns)])
    columns = [" ".join(setting) for setting in settings]
    print(table(["Seconds", "n", *columns], rows), end="\n\n")
    header = ["Milliseconds for each evaluation (regret)", "d", *columns]
    print(table(header, search_rows(record, options.runs, settings)))
