"""The cost of a search step against Optuna's, from the same history. Run it on a quiet machine."""

import time
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks import tasks
from benchmarks.common import Record, geometric_mean, in_new_process, latin_hypercube, parser, table

_FUNCTIONS = ("F15", "F21", "F8")


def _bbob(seed, **options):
    return tasks.bbob(_FUNCTIONS[seed % 3], seed, **options)


# The task for a seed, the rows that both are given, and the steps that each then takes.
STEPS = {
    "Plain": (_bbob, 40, 80),
    "Batches of 8": (partial(_bbob, batch=8), 40, 80),
    "Noise": (lambda seed: tasks.noisy(_FUNCTIONS[seed % 3], seed), 40, 80),
    "Two objectives": (tasks.two_spheres, 40, 80),
    "Two output constraints": (tasks.ball, 40, 80),
    "1,000 rows at d = 40": (partial(_bbob, d=40), 1000, 16),
}


def stepper(method, kind, seed, device):
    """A function that asks and tells one batch, the batch's size, and how often to call it."""
    build, rows, steps = STEPS[kind]
    task, rng = replace(build(seed), budget=rows + steps), np.random.default_rng(seed)
    searcher = method(task, seed, start := latin_hypercube(rows, task.d, seed), device)
    searcher.tell(searcher.ask(rows), task.evaluate(start, rng))

    def step():
        X = searcher.ask(task.batch)
        searcher.tell(X, task.evaluate(X, rng))

    return step, task.batch, steps // task.batch


def seconds(kind, seed, device):
    """For a point. The methods take turns, so that both meet the same machine.

    Their first step fits from cold, and counts too.
    """
    for own in tasks.METHODS.values():
        stepper(own, "Plain", seed, device)[0]()  # warm-up
    clock = time.process_time if device == "cpu" else time.perf_counter
    steppers = {name: stepper(own, kind, seed, device) for name, own in tasks.METHODS.items()}
    (_, size, count), row = steppers["torchkrig"], dict.fromkeys(steppers, 0.0)
    for turn in np.array_split(np.arange(count), 4):
        for name, (step, *_) in steppers.items():
            for _ in turn:
                began = clock()
                step()
                row[name] += (clock() - began) / (count * size)
    return row


def _count(kind, seed):
    from tests.simulated_device import DEVICE, Simulation

    with Simulation() as simulation:
        step, size, count = stepper(tasks.Ours, kind, seed, DEVICE)
        simulation.reset()
        for _ in range(count):
            step()
    points = count * size
    return {"operations": simulation.operations / points, "reads": len(simulation.reads) / points}


def counts(kind, seed):
    """For a point, on the tests' simulated device, which needs a process of its own."""
    return in_new_process(_count, kind, seed)


def main():
    options = parser(__doc__)
    options.add_argument("--kinds", nargs="+", choices=STEPS, default=list(STEPS))
    options = options.parse_args()
    record, rows = Record("steps", options), []
    for kind in options.kinds:
        seeds = range(1 if STEPS[kind][1] > 100 else options.seeds)
        runs = [
            record.run(partial(seconds, kind, seed, options.device), kind=kind, seed=seed)
            for seed in seeds
        ]
        own, theirs = (1e3 * geometric_mean(run[name] for run in runs) for name in tasks.METHODS)
        rows.append([kind, own, theirs, theirs / own])
    runs = [record.run(partial(counts, "Plain", s), kind="counts", seed=s) for s in range(3)]
    operations, reads = (np.mean([run[name] for run in runs]) for name in ("operations", "reads"))
    note = f"A mean plain step takes {operations:,.0f} operations and {reads:.0f} reads back."
    record.publish(f"{table(['Step', 'Our ms', 'Optuna ms', 'Times faster'], rows)}\n\n{note}")


if __name__ == "__main__":
    main()
