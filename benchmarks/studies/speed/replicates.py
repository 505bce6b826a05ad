"""Many searches as one batch against a loop over minimize, and their work on a simulated GPU."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch

import torchkrig
from benchmarks.common import Record, in_new_process, study_parser, table, timed

TURNS = 2  # The loop runs in so many parts, around the batch, so that both meet the same machine.
COUNTED_RUNS = (1, 4, 32)


class Size(NamedTuple):
    d: int
    budget: int


SIZES = (Size(d=10, budget=60), Size(d=20, budget=120))


def rippled(X: torch.Tensor) -> torch.Tensor:
    """A bowl with ripples and one interaction. Its least value is 0, away from the centre."""
    offsets = X - 0.7
    ripples = 0.3 * (1 - torch.cos(4 * offsets))
    return (offsets.square() + ripples).sum(dim=-1) + 1 - torch.cos(offsets.sum(dim=-1))


def bounds_of(size: Size, device: str) -> torch.Tensor:
    return torch.tensor([[-2.0] * size.d, [3.0] * size.d], dtype=torch.float64).to(device)


def batch(size: Size, runs: int, device: str, **options) -> tuple[list[float], float]:
    """Return the regrets of so many runs of ``Replicates``, and their seconds."""
    replicates = torchkrig.Replicates(bounds_of(size, device), runs, seed=0, **options)
    _, seconds = timed(partial(replicates.run, rippled, size.budget), device)
    return replicates.best[:, -1].tolist(), seconds


def loop(size: Size, seeds: list[int], device: str, **options) -> tuple[list[float], float]:
    """Return the regrets of one ``minimize`` for each seed, and their seconds."""
    search = partial(torchkrig.minimize, rippled, bounds_of(size, device), budget=size.budget)
    return timed(lambda: [search(seed=seed, **options).fun for seed in seeds], device)


def side_by_side(size: Size, runs: int, device: str) -> dict:
    batch(size._replace(budget=14), 2, device)  # warm-up
    before, after = np.array_split(np.arange(1, runs + 1), TURNS)
    first_regrets, first_seconds = loop(size, before.tolist(), device)
    batch_regrets, batch_seconds = batch(size, runs, device)
    last_regrets, last_seconds = loop(size, after.tolist(), device)
    return {
        "batch_seconds": batch_seconds,
        "loop_seconds": first_seconds + last_seconds,
        "batch_regrets": batch_regrets,
        "loop_regrets": first_regrets + last_regrets,
    }


def regret_ratio(run: dict) -> str:
    """The ratio of the geometric mean regrets, with its 95% interval."""
    ours, theirs = np.log(run["batch_regrets"]), np.log(run["loop_regrets"])
    error = np.sqrt(ours.var() / len(ours) + theirs.var() / len(theirs))
    low, ratio, high = np.exp(ours.mean() - theirs.mean() + 1.96 * error * np.array([-1, 0, 1]))
    return f"{ratio:.2f} ({low:.2f} to {high:.2f})"


def counts(runs: int) -> dict:
    """Count a mean step's work on the tests' simulated device. Call this in a new process."""
    from tests.simulated_device import DEVICE, Simulation

    size = SIZES[0]
    design = 10
    with Simulation() as simulation:
        replicates = torchkrig.Replicates(bounds_of(size, DEVICE), runs, budget=size.budget, seed=0)
        replicates.run(rippled, design)
        simulation.reset()
        replicates.run(rippled, size.budget)
    steps = size.budget - design
    return {
        "operations": simulation.operations / steps,
        "reads": len(simulation.reads) / steps,
        "uploads": len(simulation.uploads) / steps,
        "queued": len(simulation.queued_uploads) / steps,
    }


def main(arguments: list[str]) -> None:
    options = study_parser("replicates", __doc__, seeds=64).parse_args(arguments)
    record = Record(options)
    runs = options.seeds

    times = []
    for size in SIZES:
        run = record.run(partial(side_by_side, size, runs, options.device), d=size.d, runs=runs)
        seconds = run["batch_seconds"], run["loop_seconds"]
        label = f"{runs} runs at d = {size.d}, {size.budget} evaluations"
        times.append([label, *seconds, seconds[0] / seconds[1], regret_ratio(run)])

    work = []
    for count in COUNTED_RUNS:
        run = record.run(partial(in_new_process, counts, count), counted=count)
        work.append([count, run["operations"], run["reads"], run["uploads"], run["queued"]])

    time_header = ["", "Batch (s)", "Loop (s)", "Share of the time", "Regret, batch over loop"]
    work_header = ["Runs", "Operations", "Reads", "Uploads that wait", "Queued uploads"]
    record.publish(f"{table(time_header, times)}\n\n{table(work_header, work)}")
