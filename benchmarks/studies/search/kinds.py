"""Loss against Optuna with noise, in batches, under output constraints and for two objectives."""

import time
from functools import partial

import numpy as np

from benchmarks.common import Record, geometric_mean, study_parser, table
from benchmarks.peers.ask_tell import METHODS
from benchmarks.problems.tasks import KINDS


def search(method, task, seed, device="cpu"):
    """With noise the recommended point is judged, and otherwise all that were evaluated."""
    rng, X, began = np.random.default_rng(seed), [], time.process_time()
    searcher = method(task, seed, device=device)
    while len(X) < task.budget:
        X.extend(batch := searcher.ask(min(task.batch, task.budget - len(X))))
        searcher.tell(batch, task.evaluate(batch, rng))
    seconds = round(time.process_time() - began, 2)
    return {"loss": task.loss([searcher.recommended()] if task.noise else X), "seconds": seconds}


def report(record):
    rows = []
    for kind, cases in KINDS.items():
        ratios = []
        for case in cases:
            runs = [record.rows(kind=kind, case=case, method=method) for method in METHODS]
            own, theirs = ({row["seed"]: row["loss"] for row in rows} for rows in runs)
            if seeds := own.keys() & theirs.keys():
                means = [geometric_mean(losses[s] for s in seeds) for losses in (own, theirs)]
                ratios.append(means[0] / means[1])
                rows.append([kind, case, len(seeds), *means, ratios[-1]])
        if len(ratios) > 1:
            rows.append([f"**{kind}**", "all", "", "", "", f"**{geometric_mean(ratios):.2f}**"])
    return table(["Kind", "Case", "Seeds", *METHODS, "Ratio"], rows)


def main(arguments):
    options = study_parser("kinds", __doc__, seeds=5)
    options.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    options.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    options = options.parse_args(arguments)
    record = Record(options)
    for seed in range(options.seeds):
        for kind in options.kinds:
            for case, build in KINDS[kind].items():
                for method in options.methods:
                    run = partial(search, METHODS[method], build(seed), seed, options.device)
                    record.run(run, kind=kind, case=case, seed=seed, method=method)
    record.publish(report(record))
