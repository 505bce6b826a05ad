"""The unit cube, where every method searches: designs in it, and test functions moved onto it."""

from collections.abc import Callable

import numpy as np
import torch
from botorch.test_functions import Branin
from scipy.stats import qmc

from torchkrig.problems import GoldsteinPrice

Objective = Callable[[np.ndarray], float]


def latin_hypercube(n: int, d: int, seed: int) -> np.ndarray:
    """Return ``n x d`` points in the unit cube."""
    return qmc.LatinHypercube(d, seed=seed).random(n)


def to_bounds(problem, unit: np.ndarray) -> torch.Tensor:
    """Map points ``... x d`` of the unit cube into the bounds of a BoTorch test function."""
    low, high = problem.bounds
    return torch.lerp(low, high, torch.as_tensor(unit))


def regret_on_cube(problem, optimum: float | None = None) -> Objective:
    """Return a BoTorch test function's excess over its optimum, as a function on the unit cube."""
    if optimum is None:
        optimum = problem.optimal_value
    return lambda x: float(problem(to_bounds(problem, x))) - optimum


def regret_of(name: str, d: int, seed: int) -> Objective:
    """Return the regret of a named function on the unit cube.

    Args:
        name: "Branin", "Goldstein-Price", or a function of the BBOB suite such as "F15".
        d: The number of inputs of a BBOB function.
        seed: Picks the BBOB instance.
    """
    if name == "Branin":
        return regret_on_cube(Branin())
    if name == "Goldstein-Price":
        return regret_on_cube(GoldsteinPrice())
    import ioh

    problem = ioh.get_problem(int(name.removeprefix("F")), instance=seed + 1, dimension=d)

    def regret(x):
        return problem(10 * np.asarray(x) - 5) - problem.optimum.y  # BBOB's box is [-5, 5].

    return regret
