"""Whether a search still improves after 1,000 evaluations. It needs the extra called simulators."""

from functools import partial
from itertools import product

import numpy as np

from benchmarks.common import Record, study_parser, table
from benchmarks.studies.search import field

CASES = ("route60", "hopper33")
BUDGET = 1000
CHECKPOINTS = (250, 500, 750, 1000)
BATCH_SIZE = 20  # One at a time, TuRBO would take hours.
METHODS = {
    "torchkrig": partial(field.METHODS["torchkrig"], batch_size=BATCH_SIZE),
    "turbo": partial(field.METHODS["turbo"], batch_size=BATCH_SIZE),
    "cma": field.METHODS["cma"],
}


def report(record: Record) -> str:
    rows = []
    for name, method in product(CASES, METHODS):
        curves = [row["best"] for row in record.rows(case=name, method=method)]
        if curves:
            mean = np.mean(curves, axis=0)
            rows.append([name, method, len(curves), *(mean[n - 1] for n in CHECKPOINTS)])
    return table(["Case", "Method", "Seeds", *(f"After {n:,}" for n in CHECKPOINTS)], rows)


def main(arguments: list[str]) -> None:
    parser = study_parser("long_runs", __doc__)
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    options = parser.parse_args(arguments)
    record = Record(options)

    measure = partial(field.measure, budget=BUDGET, data=None, device=options.device)
    for seed, name, method in product(range(options.seeds), CASES, options.methods):
        run = partial(measure, METHODS[method], name, seed=seed)
        record.run(run, case=name, seed=seed, method=method)
    record.publish(report(record))
