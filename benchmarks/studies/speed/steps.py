"""The cost of a search step against Optuna's, from the same history."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.common import Record, geometric_mean, in_new_process, study_parser, table
from benchmarks.peers.ask_tell import METHODS, Ours
from benchmarks.problems import landscapes, tasks
from benchmarks.problems.cube import latin_hypercube

FUNCTIONS = ("F15", "F21", "F8")  # The seeds go through these in turn.
SIMULATORS = ("antenna12", "web9", "route16")
TURNS = 4  # The methods alternate so many times, so that both meet the same machine.


def plain_task(seed: int, **options) -> tasks.Task:
    return tasks.bbob(FUNCTIONS[seed % len(FUNCTIONS)], seed, **options)


def noisy_task(seed: int) -> tasks.Task:
    return tasks.noisy(FUNCTIONS[seed % len(FUNCTIONS)], seed)


def simulator_task(seed: int) -> tasks.Task:
    name = SIMULATORS[seed % len(SIMULATORS)]
    case = landscapes.CASES[name]
    return tasks.Task(landscapes.windowed(name, seed), case.d, case.budget, batch=8)


class Kind(NamedTuple):
    """A kind of step: its task for a seed, the rows given first, and the points then proposed."""

    task: Callable[[int], tasks.Task]
    rows: int = 40
    points: int = 80
    seeds: int = 3


KINDS = {
    "Plain": Kind(plain_task),
    "Batches of 8": Kind(partial(plain_task, batch=8)),
    "Batches of 8 on simulators": Kind(simulator_task, rows=24, points=64),
    "Noise": Kind(noisy_task),
    "Two objectives": Kind(tasks.two_spheres),
    "Two output constraints": Kind(tasks.ball),
    "1,000 rows at d = 40": Kind(partial(plain_task, d=40), rows=1000, points=16, seeds=1),
}


class Search:
    """A method's search that has been told its first rows, and has ``steps`` batches to go."""

    def __init__(self, method: type, kind: Kind, seed: int, device):
        self.task = replace(kind.task(seed), budget=kind.rows + kind.points)
        self.steps = kind.points // self.task.batch
        self.rng = np.random.default_rng(seed)
        start = latin_hypercube(kind.rows, self.task.d, seed)
        self.searcher = method(self.task, seed, start, device)
        self.searcher.tell(self.searcher.ask(kind.rows), self.task.evaluate(start, self.rng))

    def step(self) -> None:
        """Ask for one batch, and tell its values."""
        X = self.searcher.ask(self.task.batch)
        self.searcher.tell(X, self.task.evaluate(X, self.rng))


def seconds_per_point(kind: Kind, seed: int, device: str) -> dict:
    """Time each method. Its first step fits from cold, and counts too."""
    for method in METHODS.values():
        Search(method, KINDS["Plain"], seed, device).step()  # warm-up
    clock = time.process_time if device == "cpu" else time.perf_counter
    searches = {name: Search(method, kind, seed, device) for name, method in METHODS.items()}
    seconds = dict.fromkeys(searches, 0.0)
    for turn in np.array_split(np.arange(searches["torchkrig"].steps), TURNS):
        for name, search in searches.items():
            began = clock()
            for _ in turn:
                search.step()
            seconds[name] += clock() - began
    return {name: total / kind.points for name, total in seconds.items()}


def counts_per_point(seed: int) -> dict:
    """Count a plain step's tensor operations and waits on the tests' simulated device.

    That device cannot be removed from a process, so call this in a new one.
    """
    from tests.simulated_device import DEVICE, Simulation

    kind = KINDS["Plain"]
    with Simulation() as simulation:
        search = Search(Ours, kind, seed, DEVICE)
        simulation.reset()
        for _ in range(search.steps):
            search.step()
    return {
        "operations": simulation.operations / kind.points,
        "waits": (len(simulation.reads) + len(simulation.uploads)) / kind.points,
    }


def time_row(record: Record, name: str, seeds: int | None) -> list:
    kind = KINDS[name]
    runs = []
    for seed in range(seeds or kind.seeds):
        measure = partial(seconds_per_point, kind, seed, record.device)
        runs.append(record.run(measure, kind=name, seed=seed))
    our_ms = 1e3 * geometric_mean(run["torchkrig"] for run in runs)
    optuna_ms = 1e3 * geometric_mean(run["optuna"] for run in runs)
    return [name, our_ms, optuna_ms, optuna_ms / our_ms]


def counts_sentence(record: Record, seeds: int | None) -> str:
    runs = []
    for seed in range(seeds or KINDS["Plain"].seeds):
        measure = partial(in_new_process, counts_per_point, seed)
        runs.append(record.run(measure, kind="counts", seed=seed))
    operations = np.mean([run["operations"] for run in runs])
    waits = np.mean([run["waits"] for run in runs])
    return f"A mean plain step takes {operations:,.0f} operations and {waits:.0f} waits."


def main(arguments: list[str]) -> None:
    seeds_help = "runs of each kind; by default 3, and 1 of the largest"
    parser = study_parser("steps", __doc__, seeds=None, seeds_help=seeds_help)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    options = parser.parse_args(arguments)
    record = Record(options)

    rows = [time_row(record, name, options.seeds) for name in options.kinds]
    times = table(["Step", "Our ms", "Optuna ms", "Times faster"], rows)
    record.publish(f"{times}\n\n{counts_sentence(record, options.seeds)}")
