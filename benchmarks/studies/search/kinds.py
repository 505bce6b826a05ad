"""Loss against Optuna with noise, in batches, under output constraints and for two objectives."""

import time
from functools import partial
from itertools import product

import numpy as np

from benchmarks.common import Record, geometric_mean, study_parser, table
from benchmarks.peers.ask_tell import METHODS
from benchmarks.problems.tasks import KINDS, Task


def measure(method: type, task: Task, seed: int, device: str) -> dict:
    """Run a search. With noise its recommended point is judged, and otherwise all its points."""
    rng = np.random.default_rng(seed)
    points = []
    began = time.process_time()
    searcher = method(task, seed, device=device)
    while len(points) < task.budget:
        batch = searcher.ask(min(task.batch, task.budget - len(points)))
        searcher.tell(batch, task.evaluate(batch, rng))
        points.extend(batch)
    seconds = time.process_time() - began

    judged = [searcher.recommended()] if task.noise else points
    return {"loss": task.loss(judged), "seconds": round(seconds, 2)}


def losses_by_seed(record: Record, **where) -> dict[int, float]:
    return {row["seed"]: row["loss"] for row in record.rows(**where)}


def kind_rows(record: Record, kind: str) -> list[list]:
    """Return a row for each case, over the seeds that both methods have, and one for them all."""
    rows = []
    ratios = []
    for case in KINDS[kind]:
        ours = losses_by_seed(record, kind=kind, case=case, method="torchkrig")
        theirs = losses_by_seed(record, kind=kind, case=case, method="optuna")
        seeds = ours.keys() & theirs.keys()
        if not seeds:
            continue
        our_loss = geometric_mean(ours[seed] for seed in seeds)
        their_loss = geometric_mean(theirs[seed] for seed in seeds)
        ratios.append(our_loss / their_loss)
        rows.append([kind, case, len(seeds), our_loss, their_loss, ratios[-1]])
    if len(ratios) > 1:
        rows.append([f"**{kind}**", "all", "", "", "", f"**{geometric_mean(ratios):.2f}**"])
    return rows


def report(record: Record) -> str:
    rows = [row for kind in KINDS for row in kind_rows(record, kind)]
    return table(["Kind", "Case", "Seeds", *METHODS, "Ratio"], rows)


def main(arguments: list[str]) -> None:
    parser = study_parser("kinds", __doc__, seeds=5)
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    options = parser.parse_args(arguments)
    record = Record(options)

    for seed, kind in product(range(options.seeds), options.kinds):
        for case, method in product(KINDS[kind], options.methods):
            task = KINDS[kind][case](seed)
            run = partial(measure, METHODS[method], task, seed, options.device)
            record.run(run, kind=kind, case=case, seed=seed, method=method)
    record.publish(report(record))
