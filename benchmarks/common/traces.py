"""Watching a search through its objective, and comparing the curves of best values."""

import time
from collections.abc import Callable

import numpy as np

from benchmarks.common.machine import timed
from benchmarks.common.report import significant
from benchmarks.problems.cube import Objective, latin_hypercube


class Watched:
    """An objective that keeps its points, their values, and the CPU seconds spent in it."""

    def __init__(self, fun: Callable):
        self.fun = fun
        self.points = []
        self.values = []
        self.seconds = 0.0

    def __call__(self, x) -> float:
        began = time.process_time()
        self.points.append(x.copy())
        self.values.append(float(self.fun(x)))
        self.seconds += time.process_time() - began
        return self.values[-1]

    def best_so_far(self, digits: int) -> list[float]:
        """Return the least value after each evaluation, to so many significant digits."""
        return [significant(value, digits) for value in np.minimum.accumulate(self.values)]


def trace(
    method: Callable, regret: Objective, d: int, initial: int, steps: int, seed: int, device: str
) -> dict:
    """Run a method of ``peers.search`` from a Latin hypercube of ``initial`` points.

    Returns:
        Its "seconds", and its "best" regret after the design and after each step.
    """
    watched = Watched(regret)
    start = latin_hypercube(initial, d, seed)
    _, seconds = timed(lambda: method(watched, start, steps, seed, device), device)
    assert len(watched.values) == initial + steps
    return {"seconds": round(seconds, 2), "best": watched.best_so_far(digits=5)[initial - 1 :]}


def share_to_match(curve, target: float) -> float:
    """Return the share of the steps after which ``curve`` is at most ``target``, or infinity."""
    reached = np.flatnonzero(np.array(curve) <= target)
    if len(reached) == 0:
        return np.inf
    return reached[0] / (len(curve) - 1)


def share_or_never(share: float) -> float | str:
    """Return a share of the budget as a cell of a table."""
    return share if share <= 1 else "never"
