"""The CPU against the GPU, for fits, predictions and a step of a search.

The report is printed and never published, since the docs' machine has no GPU.
"""

import sys
from functools import partial

import torch

import torchkrig
from benchmarks.common import Record, geometric_mean, study_parser, table, timed
from benchmarks.problems.timing import timing_data

INPUTS = 50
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


def main(arguments: list[str]) -> None:
    parser = study_parser("gpu", __doc__, seeds=1, without=("--publish",))
    parser.add_argument("--sizes", nargs="+", type=int, default=[200, 1000, 2000], help="rows")
    parser.set_defaults(device="cuda", threads=torch.get_num_threads())
    options = parser.parse_args(arguments)
    record = Record(options)

    settings = [("cpu", "float64"), (options.device, "float64"), (options.device, "float32")]
    rows = []
    for n in options.sizes:
        columns = [mean_seconds(record, n, options.seeds, *setting) for setting in settings]
        for label in columns[0]:
            rows.append([label, n, *(column[label] for column in columns)])
    header = ["Seconds", "n", *(" ".join(setting) for setting in settings)]
    print(table(header, rows))
