"""Time with torch's default threads over that with one, while other jobs keep every core busy."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
import torch

import torchkrig
from benchmarks.common import Record, study_parser, table, timed
from benchmarks.problems.cube import regret_of
from benchmarks.problems.timing import timing_data

REPEATS = 5


def prepare_fit(n: int, d: int) -> Callable:
    X, Y, test_X, _ = timing_data(n, d, seed=0, device="cpu")
    return lambda: torchkrig.AdaptiveKriging(X, Y, seed=0).predict(test_X[:10])


def prepare_search(**options) -> Callable:
    fun = regret_of("F15", d=20, seed=0)
    return lambda: torchkrig.minimize(fun, [(0, 1)] * 20, budget=48, initial=40, seed=0, **options)


# Each makes its data, and returns the work to be timed.
WORK = {
    "A fit at n = 50, d = 10": partial(prepare_fit, n=50, d=10),
    "A fit at n = 200, d = 50": partial(prepare_fit, n=200, d=50),
    "Eight search steps at d = 20": prepare_search,
    "The same, as one batch": partial(prepare_search, batch_size=8),
}


@contextmanager
def endless_loops(count: int) -> Iterator[None]:
    """Keep so many cores busy, each with a process."""
    jobs = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(count)]
    try:
        yield
    finally:
        for job in jobs:
            job.kill()
            job.wait()


def measure(prepare: Callable) -> dict:
    """Return the median seconds with "one" thread and with "all"."""
    cores = os.cpu_count()
    threads = {"one": 1, "all": cores}
    times = {"one": [], "all": []}
    work = prepare()
    with endless_loops(cores):
        work()  # warm-up
        for _ in range(REPEATS):  # in turns, so that both meet the same machine
            for name, count in threads.items():
                torch.set_num_threads(count)
                _, seconds = timed(work)
                times[name].append(seconds)
    torch.set_num_threads(1)
    return {name: float(np.median(seconds)) for name, seconds in times.items()}


def main(arguments: list[str]) -> None:
    parser = study_parser("busy", __doc__, without=("--device", "--seeds", "--threads"))
    record = Record(parser.parse_args(arguments))
    rows = []
    for name, prepare in WORK.items():
        run = record.run(partial(measure, prepare), work=name)
        rows.append([name, run["one"], run["all"], run["all"] / run["one"]])
    record.publish(table(["Seconds", "One thread", "Default threads", "Ratio"], rows))
