"""Kill a parallel campaign at random moments, and audit its journal against a separate log.

It needs fork and SIGKILL. A campaign's folder holds its "journal" and the "log", in which the
objective notes each point that it evaluated, and the callback each point that was reported, with
the time.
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
BUDGET = 40
INITIAL = 35
WORKERS = 3
KILLS_PER_RUN = 50
SHARE_ON_THREADS = 0.3  # of the starts; the others have a pool of processes
LOG_LINE_BYTES = 80  # roughly
LONGEST_PAUSE = 10  # seconds

# By its name in the record, each fault's label in the report.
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


def true_value(point: dict) -> float | None:
    """Return the function's value. It fails in a tenth of the space."""
    if point["n"] == 9:
        return None
    step = 1 if point["c"] is None else 0
    return np.sin(6 * point["x"]) + (point["n"] - 4) ** 2 / 9 + step


def point_of(row) -> dict:
    """Return the point that a row of ``Result.X`` stands for."""
    return {"x": float(row[0]), "n": int(row[1]), "c": BOUNDS["c"].options[int(row[2])]}


def point_key(point: dict) -> str:
    return json.dumps(point, sort_keys=True)


def write_log(log: Path, event: str, point: dict) -> None:
    with log.open("a") as file:
        file.write(json.dumps([event, point, time.monotonic()]) + "\n")


def read_times(log: Path, event: str) -> list[tuple[str, float]]:
    """Return the point and the time of each such event. A line that was cut short is skipped."""
    lines = log.read_text().splitlines() if log.exists() else []
    entries = [json.loads(line) for line in lines if line.endswith("]")]
    return [(point_key(point), when) for logged, point, when in entries if logged == event]


def read_log(log: Path, event: str) -> Counter:
    """Count the times that each point had this event."""
    return Counter(point for point, _ in read_times(log, event))


def objective(log: Path, point: dict) -> float | None:
    time.sleep(0.03 * point["x"])  # so that evaluations finish out of order
    write_log(log, "evaluated", point)
    return true_value(point)


def campaign(folder: Path, seed: int, on_threads: bool) -> None:
    """Start or resume the campaign. This is what the child process runs."""
    os.setsid()  # It and its workers become a group that can be killed together.
    warnings.simplefilter("ignore")
    log = folder / "log"
    if on_threads:
        pool = ThreadPoolExecutor(WORKERS)
    else:
        pool = ProcessPoolExecutor(WORKERS, multiprocessing.get_context("fork"))
    with pool:
        torchkrig.minimize(
            partial(objective, log),
            BOUNDS,
            budget=BUDGET,
            initial=INITIAL,
            batch_size=WORKERS,
            noisy=False,
            executor=pool,
            journal=folder / "journal",
            seed=seed,
            callback=lambda result: write_log(log, "reported", point_of(result.X[-1])),
        )


def pause(child, log: Path, rng: np.random.Generator) -> None:
    """Wait until the campaign has logged up to four more lines, and then a little longer."""

    def size():
        return log.stat().st_size if log.exists() else 0

    goal = size() + LOG_LINE_BYTES * rng.integers(5)
    deadline = time.monotonic() + LONGEST_PAUSE
    while size() < goal and child.exitcode is None and time.monotonic() < deadline:
        time.sleep(0.002)
    time.sleep(rng.exponential(0.01))


def kill_a_worker(child, rng: np.random.Generator) -> bool:
    """Kill one of the child's worker processes. Return whether there was one to kill."""
    try:
        workers = Path(f"/proc/{child.pid}/task/{child.pid}/children").read_text().split()
        if workers:
            os.kill(int(rng.choice(workers)), signal.SIGKILL)
    except OSError:
        return False
    return bool(workers)


def kill_group(child) -> None:
    with contextlib.suppress(ProcessLookupError):
        os.killpg(child.pid, signal.SIGKILL)


def kill(child, log: Path, rng: np.random.Generator, counts: Counter) -> list[float]:
    """Kill the whole group, the campaign alone, or a worker and then the campaign.

    Returns:
        The time of each kill.
    """
    times = []
    victim = rng.choice(["all", "campaign", "worker"])
    pause(child, log, rng)
    if victim == "worker" and kill_a_worker(child, rng):
        times.append(time.monotonic())
        counts["workers"] += 1
        pause(child, log, rng)
    times.append(time.monotonic())
    if victim == "all":
        kill_group(child)
    child.kill()

    while child.exitcode is None:  # join would wait for the workers that live on.
        time.sleep(0.001)
    if child.exitcode == -signal.SIGKILL:
        counts["kills"] += 1
    elif child.exitcode > 0:
        counts["raised"] += 1
    return times


def unrecorded_calls(folder: Path, started: float, kills: list[float]) -> list[float]:
    """Return how long before a kill each call ended, of the last start's that the journal lacks.

    The times are in milliseconds, and negative for a call that ended after the last kill.
    """
    journal = folder / "journal"
    lines = journal.read_text().splitlines() if journal.exists() else []
    records = [json.loads(line) for line in lines if line.endswith("}")]
    told = [record["x"] for record in records if "x" in record]
    recorded = {point_key(dict(zip(BOUNDS, x, strict=True))) for x in told}

    leads = []
    for point, ended in read_times(folder / "log", "evaluated"):
        if ended > started and point not in recorded:
            # A worker's death breaks its pool, so that kill cuts calls off too.
            next_kill = next((kill for kill in kills if kill >= ended), kills[-1])
            leads.append(round(1000 * (next_kill - ended), 1))
    return leads


def audit_points(result, trials, log: Path, counts: Counter) -> None:
    """Count the reported points that the journal lacks, and those that it has too often."""
    told = Counter(point_key(point_of(x)) for x in result.X)
    retracted = {point_key(point_of(trial.x)) for trial in trials if trial.state == "retracted"}
    counts["lost"] += len(set(read_log(log, "reported")) - set(told) - retracted)

    calls = read_log(log, "evaluated")
    for point, times in told.items():
        if times > max(calls[point], 1):
            counts["twice"] += 1


def is_death(error: str) -> bool:
    """Whether a point's error blames it for the death of its worker, or of the whole process."""
    return "BrokenProcessPool" in error or "process ended twice" in error


def audit_values(result, trials, counts: Counter) -> None:
    """Count wrong values, and points that were marked failed at their first death."""
    died_before = {trial.x for trial in trials if trial.state == "forgotten"}
    for row, (x, y) in enumerate(zip(result.X, result.Y[:, 0], strict=True)):
        if is_death(result.errors.get(row, "")):
            if tuple(x) not in died_before:
                counts["blamed"] += 1
            continue
        expected = true_value(point_of(x))
        correct = np.isnan(y) if expected is None else y == expected
        if not correct:
            counts["wrong"] += 1


def audit(folder: Path, counts: Counter) -> bool:
    """Add the journal's faults to the counts. Return whether the campaign is over."""
    # Opening a journal may mend it, and the next start should meet it as the kill left it.
    journal = folder / "journal"
    copy = folder / "copy"
    copy.write_bytes(journal.read_bytes() if journal.exists() else b"")
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            torchkrig.Optimizer(BOUNDS, journal=copy) as optimizer,
        ):
            result = optimizer.result(observed=True)
            trials = optimizer.trials
            counts["pending"] += len(optimizer.pending)
    except ValueError:
        counts["refused"] += 1
        return True

    audit_points(result, trials, folder / "log", counts)
    audit_values(result, trials, counts)
    if result.nfev < BUDGET:
        return False
    if result.nfev > BUDGET:
        counts["overspent"] += 1
    counts["campaigns"] += 1
    counts["died_twice"] += sum(map(is_death, result.errors.values()))
    counts["evaluations"] += result.nfev
    counts["calls"] += read_log(folder / "log", "evaluated").total()
    return True


def finish_campaign(folder: Path, rng: np.random.Generator, counts: Counter) -> list[float]:
    """Start, kill and audit one campaign until it is over. Return all its ``unrecorded_calls``."""
    leads = []
    seed = int(rng.integers(2**31))
    over = False
    while not over:
        on_threads = rng.random() < SHARE_ON_THREADS
        start = partial(campaign, folder, seed, on_threads)
        child = multiprocessing.get_context("fork").Process(target=start)
        started = time.monotonic()
        child.start()
        kills = kill(child, folder / "log", rng, counts)
        over = audit(folder, counts)
        kill_group(child)  # the workers that outlived it
        leads += unrecorded_calls(folder, started, kills)
    return leads


def measure(seed: int) -> dict:
    """Run whole campaigns, until they have been killed often enough."""
    rng = np.random.default_rng(seed)
    counts = Counter()
    leads = []
    while counts["kills"] < KILLS_PER_RUN:
        with tempfile.TemporaryDirectory() as folder:
            leads += finish_campaign(Path(folder), rng, counts)
    return {"counts": dict(counts), "leads_ms": leads}


def report(total: Counter, leads: list[float]) -> str:
    rows = {
        "Kills of the campaign; of a worker": f"{total['kills']:,}; {total['workers']:,}",
        "Campaigns finished; their evaluations": f"{total['campaigns']}; {total['evaluations']:,}",
    }
    for name, label in FAULTS.items():
        rows[label] = total[name]
    rows["Points that failed because two kills met them"] = total["died_twice"]

    before = [lead for lead in leads if lead >= 0]
    rows["Calls that ended before a kill, and were not yet recorded"] = len(before)
    if before:
        median, ninth_decile, longest = np.percentile(before, [50, 90, 100])
        label = "How long before, in ms: median; ninth decile; longest"
        rows[label] = f"{median:.0f}; {ninth_decile:.0f}; {longest:.0f}"
    rows["Calls that ended after a kill, on a worker that lived on"] = len(leads) - len(before)
    return table(["", "Count"], rows.items())


def main(arguments: list[str]) -> None:
    seeds_help = f"runs of about {KILLS_PER_RUN} kills"
    parser = study_parser("kills", __doc__, seeds=6, seeds_help=seeds_help, without=("--device",))
    options = parser.parse_args(arguments)
    record = Record(options)
    torchkrig.minimize(true_value, BOUNDS, budget=12, initial=10, seed=0)  # Children start warm.
    gc.freeze()  # Or each child would copy the heap as it collects.

    total = Counter()
    leads = []
    for run in record.run_seeds(measure, options.seeds):
        total.update(run["counts"])
        leads += run["leads_ms"]
    record.publish(report(total, leads))
