"""Kill a parallel campaign at random moments, and audit its journal against a log of its own.

It needs fork and SIGKILL.
"""

import contextlib
import gc
import json
import multiprocessing
import os
import signal
import tempfile
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import torchkrig
from benchmarks.common import Record, study_parser, table

BOUNDS = {"x": (0, 1), "n": torchkrig.Integer(0, 9), "c": torchkrig.Choice(["a", "b", None])}
BUDGET, INITIAL, WORKERS, KILLS_PER_RUN = 40, 35, 3, 50
FORK = multiprocessing.get_context("fork")
FAULTS = {
    "refused": "Journals that did not open",
    "lost": "Evaluations lost after the campaign had reported them",
    "twice": "Evaluations counted twice",
    "wrong": "Values that are not the function's",
    "blamed": "Points blamed for fewer than two deaths",
    "pending": "Points left pending",
    "raised": "Runs that ended in an error",
    "overspent": "Campaigns that went past their budget",
}


def truth(point):
    """It fails in a tenth of the space."""
    if point["n"] == 9:
        return None
    return np.sin(6 * point["x"]) + (point["n"] - 4) ** 2 / 9 + (point["c"] is None)


def note(path, kind, point):
    with open(path, "a") as log:
        log.write(json.dumps([kind, point]) + "\n")


def objective(log, point):
    time.sleep(0.03 * point["x"])
    note(log, "evaluated", point)
    return truth(point)


def campaign(folder, seed, threads):
    """What the child process runs."""
    os.setsid()
    warnings.simplefilter("ignore")
    log = folder / "log"

    def reported(result):
        note(log, "reported", point_of(result.X[-1]))

    pool = ThreadPoolExecutor(WORKERS) if threads else ProcessPoolExecutor(WORKERS, FORK)
    options = {"budget": BUDGET, "initial": INITIAL, "batch_size": WORKERS, "noisy": False}
    with pool:
        fun, journal = partial(objective, log), folder / "journal"
        torchkrig.minimize(
            fun, BOUNDS, executor=pool, journal=journal, seed=seed, callback=reported, **options
        )


def point_of(row):
    return {"x": float(row[0]), "n": int(row[1]), "c": BOUNDS["c"].options[int(row[2])]}


def pause(child, log, rng):
    """Until the campaign has logged a few more lines, or none, and then a little longer."""

    def size():
        return log.stat().st_size if log.exists() else 0

    goal, deadline = size() + 60 * rng.integers(5), time.monotonic() + 10
    while size() < goal and child.exitcode is None and time.monotonic() < deadline:
        time.sleep(0.002)
    time.sleep(rng.exponential(0.01))


def kill(child, log, rng, counts):
    """The whole group, the campaign alone, or a worker and then the campaign."""
    victim = rng.choice(["all", "campaign", "worker"])
    pause(child, log, rng)
    with contextlib.suppress(OSError):
        workers = Path(f"/proc/{child.pid}/task/{child.pid}/children").read_text().split()
        if victim == "worker" and workers:
            os.kill(int(rng.choice(workers)), signal.SIGKILL)
            counts["workers"] += 1
            pause(child, log, rng)
    with contextlib.suppress(ProcessLookupError):
        (os.killpg if victim == "all" else os.kill)(child.pid, signal.SIGKILL)
    child.kill()
    while child.exitcode is None:  # join would wait for the workers that live on.
        time.sleep(0.001)
    counts["kills"] += child.exitcode == -signal.SIGKILL
    counts["raised"] += child.exitcode > 0


def audit(folder, counts):
    """Open a copy of the journal, so that the next life meets it as the kill left it."""
    journal, copy, log = folder / "journal", folder / "copy", folder / "log"
    copy.write_bytes(journal.read_bytes() if journal.exists() else b"")
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            torchkrig.Optimizer(BOUNDS, journal=copy) as own,
        ):
            result, trials = own.result(observed=True), own.trials
            counts["pending"] += len(own.pending)
    except ValueError:
        counts["refused"] += 1
        return True
    lines = log.read_text().splitlines() if log.exists() else []
    logged = [json.loads(line) for line in lines if line.endswith("]")]
    key = partial(json.dumps, sort_keys=True)
    told = Counter(key(point_of(x)) for x in result.X)
    kept = set(told) | {key(point_of(t.x)) for t in trials if t.state == "retracted"}
    calls = Counter(key(point) for kind, point in logged if kind == "evaluated")
    counts["lost"] += len({key(point) for kind, point in logged if kind == "reported"} - kept)
    counts["twice"] += sum(times > max(calls[point], 1) for point, times in told.items())
    struck = {t.x for t in trials if t.state == "forgotten"}
    for row, (x, y) in enumerate(zip(result.X, result.Y[:, 0], strict=True)):
        if "Broken" in result.errors.get(row, ""):
            counts["blamed"] += tuple(x) not in struck
        elif y != (expected := truth(point_of(x))):
            counts["wrong"] += expected is not None or not np.isnan(y)
    counts["overspent"] += result.nfev > BUDGET
    if finished := result.nfev >= BUDGET:
        counts.update(campaigns=1, evaluations=result.nfev, calls=calls.total())
    return finished


def run(seed):
    """Whole campaigns, until they have been killed often enough."""
    rng, counts = np.random.default_rng(seed), Counter()
    while counts["kills"] < KILLS_PER_RUN:
        with tempfile.TemporaryDirectory() as name:
            folder, own, finished = Path(name), int(rng.integers(2**31)), False
            while not finished:
                child = FORK.Process(target=campaign, args=(folder, own, rng.random() < 0.3))
                child.start()
                kill(child, folder / "log", rng, counts)
                finished = audit(folder, counts)
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(child.pid, signal.SIGKILL)
    return {"counts": dict(counts)}


def main(arguments):
    options = study_parser("kills", __doc__, seeds=18).parse_args(arguments)
    record, total = Record(options), Counter()
    torchkrig.minimize(truth, BOUNDS, budget=12, initial=10, seed=0)  # Each life starts warm.
    gc.freeze()  # Or each life would copy the heap as it collects.
    for seed in range(options.seeds):
        total.update(record.run(partial(run, seed), seed=seed)["counts"])
    rows = [
        ["Kills of the campaign; of a worker", f"{total['kills']:,}; {total['workers']:,}"],
        [
            "Campaigns finished; their evaluations",
            f"{total['campaigns']}; {total['evaluations']:,}",
        ],
        *([label, total[name]] for name, label in FAULTS.items()),
        [
            "Calls that ended but were not yet recorded at a kill",
            total["calls"] - total["evaluations"],
        ],
    ]
    record.publish(table(["", "Count"], rows))
