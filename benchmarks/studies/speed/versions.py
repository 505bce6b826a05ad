"""This checkout's times against another commit's, in turns. Run it on a quiet machine."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch

import torchkrig
from benchmarks.common import in_new_process, study_parser, table, timed
from benchmarks.studies.speed import scaling

ROOT = Path(__file__).parents[3]


def fit(n, device, threads):
    found = scaling.measure("AdaptiveKriging", n, 50, 16, 2000, device, threads)
    names = {"fit": "fit (s)", "predict": "prediction (ms a point)", "error": "error"}
    return {f"n = {n:,}: {name}": found[key] for key, name in names.items()}


def search(device, threads):
    def run(budget):
        options = {"initial": 40, "seed": 0, "device": device, "progress": False}
        torchkrig.minimize(rugged, [(-2, 3)] * 20, budget=budget, **options)

    def rugged(x):
        return float(np.sum(x**2 - np.cos(4 * x)))

    torch.set_num_threads(threads)
    run(42)  # warm-up
    return {"80 steps at d = 20 (s)": timed(partial(run, 120), device)[1]}


def _checked(folder, measure, *arguments):
    assert Path(torchkrig.__file__).is_relative_to(folder)
    return measure(*arguments)


def with_package_in(folder, measure, *arguments):
    sys.path.insert(0, str(folder))
    try:
        return in_new_process(_checked, folder, measure, *arguments)
    finally:
        sys.path.pop(0)


def main(arguments):
    options = study_parser("versions", __doc__)
    options.add_argument("commit", help="the one to compare with")
    options.add_argument("--rows", nargs="+", type=int, default=[200, 1000], help="of each fit")
    options, rows = options.parse_args(arguments), []
    with tempfile.TemporaryDirectory() as other:
        files = subprocess.check_output(["git", "archive", options.commit, "torchkrig"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", other], input=files, check=True)
        for measure in search, *(partial(fit, n) for n in options.rows):
            own, theirs = (
                with_package_in(folder, measure, options.device, options.threads)
                for folder in (ROOT, other)
            )
            rows += [[name, own[name], theirs[name], theirs[name] / own[name]] for name in own]
    print(table(["", "This checkout", options.commit, "Ratio"], rows))
