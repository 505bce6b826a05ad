"""Time with torch's default threads over that with one, while other jobs keep every core busy."""

import os
import subprocess
import sys
from functools import partial

import numpy as np
import torch

import torchkrig
from benchmarks.common import Record, study_parser, table, timed
from benchmarks.studies.search.search import regret_of
from benchmarks.studies.speed.speed import problem


def fit(n, d):
    X, Y, T, _ = problem(n, d, 0, "cpu")
    return lambda: torchkrig.AdaptiveKriging(X, Y, seed=0).predict(T[:10])


def search(**options):
    fun = regret_of("F15", 20, 0)
    return lambda: torchkrig.minimize(fun, [(0, 1)] * 20, budget=48, initial=40, seed=0, **options)


WORK = {
    "A fit at n = 50, d = 10": partial(fit, 50, 10),
    "A fit at n = 200, d = 50": partial(fit, 200, 50),
    "Eight search steps at d = 20": search,
    "The same, as one batch": partial(search, batch_size=8),
}


def measure(make, cores, repeats):
    work, seconds = make(), {1: [], cores: []}
    work()  # warm-up
    for _ in range(repeats):  # in turns, so that both meet the same machine
        for threads, own in seconds.items():
            torch.set_num_threads(threads)
            own.append(timed(work)[1])
    torch.set_num_threads(1)
    return {"one": float(np.median(seconds[1])), "all": float(np.median(seconds[cores]))}


def main(arguments):
    options = study_parser(
        "busy", f"{__doc__} --seeds is the number of repeats.", seeds=5
    ).parse_args(arguments)
    record, cores = Record(options), os.cpu_count()
    jobs = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(cores)]
    try:
        runs = [
            record.run(partial(measure, make, cores, options.seeds), work=name)
            for name, make in WORK.items()
        ]
    finally:
        for job in jobs:
            job.kill()
            job.wait()
    rows = [[run["work"], run["one"], run["all"], run["all"] / run["one"]] for run in runs]
    record.publish(table(["Seconds", "One thread", "Default threads", "Ratio"], rows))
