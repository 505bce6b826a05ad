"""Whether a search still improves after 1,000 evaluations. It needs the extra called simulators."""

from functools import partial
from itertools import product

import numpy as np

from benchmarks.common import Record, study_parser, table
from benchmarks.studies.search import field

BUDGET, BATCH = 1000, 20  # One at a time, TuRBO would take hours.
CASES, MARKS = ("route60", "hopper33"), (250, 500, 750, 1000)
METHODS = {name: partial(field.METHODS[name], batch=BATCH) for name in ("torchkrig", "turbo")}
METHODS["cma"] = field.METHODS["cma"]


def main(arguments):
    options = study_parser("long_runs", __doc__)
    options.add_argument("--methods", nargs="*", choices=METHODS, default=list(METHODS))
    options = options.parse_args(arguments)
    record, rows = Record(options), []
    for seed, name, method in product(range(options.seeds), CASES, options.methods):
        run = partial(field.trace, METHODS[method], name, seed, None, options.device, BUDGET)
        record.run(run, case=name, seed=seed, method=method)
    for name, method in product(CASES, METHODS):
        if curves := [row["best"] for row in record.rows(case=name, method=method)]:
            rows.append([name, method, len(curves), *np.mean(curves, 0)[np.array(MARKS) - 1]])
    record.publish(table(["Case", "Method", "Seeds", *(f"After {n:,}" for n in MARKS)], rows))
