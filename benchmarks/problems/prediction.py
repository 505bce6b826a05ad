"""The cases of prediction. A case maps a seed and the ``--data`` folder to a ``Sample``."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from botorch import test_functions as tf

from benchmarks.problems import functions
from benchmarks.problems.cube import latin_hypercube
from benchmarks.problems.functions import Function, from_botorch, matern_path
from benchmarks.problems.tables import read_numbers
from torchkrig.problems import Sphere

TEST_POINTS = 1000
DESIGN_SEED = 10_000  # Added to a seed, so that the design is independent of the function.


class Sample(NamedTuple):
    """Training inputs ``n x d`` and values ``n``, test data, and any ``n x d`` gradients."""

    X: np.ndarray
    y: np.ndarray
    test_X: np.ndarray
    test_y: np.ndarray
    gradients: np.ndarray | None = None

    def tensors(self, device: str) -> list[torch.Tensor]:
        """Return ``X``, ``y``, ``test_X`` and ``test_y`` on a device."""
        arrays = (self.X, self.y, self.test_X, self.test_y)
        return [torch.tensor(array, device=device) for array in arrays]


Case = Callable[..., Sample]


def synthetic(function: Function, d: int, n: int, noise: float = 0.0) -> Case:
    """Return the case of a function on a Latin hypercube. ``noise`` is a share of its deviation."""

    def case(seed, data=None):
        rng = np.random.default_rng(seed)
        design = latin_hypercube(n, d, seed + DESIGN_SEED)
        # A random function must be drawn at the training and test points together.
        X = np.concatenate([design, rng.random((TEST_POINTS, d))])
        y = np.asarray(function(X, rng))
        y = y + noise * y.std() * rng.normal(size=len(y))
        return Sample(X[:n], y[:n], X[n:], y[n:])

    return case


def tabulated(name: str, n: int) -> Case:
    """Return the case of a shuffled table, whose last column is the output, on the unit cube."""

    def case(seed, data):
        rows = np.random.default_rng(seed).permutation(read_numbers(Path(data) / f"{name}.csv"))
        X = rows[:, :-1]
        y = rows[:, -1]
        widths = np.maximum(np.ptp(X, axis=0), 1e-300)  # A column may be constant.
        X = (X - X.min(axis=0)) / widths
        test = slice(n, n + TEST_POINTS)
        return Sample(X[:n], y[:n], X[test], y[test])

    return case


# The tables of the --data folder, and how many of their rows are trained on.
TABLES = {
    "naca18_drag": 100,
    "hiv27": 80,
    "stomata20": 100,
    "fan25_efficiency": 100,
    "pumadyn32": 200,
    "gas128": 200,
    "concrete8": 150,
    "yacht6": 60,
}

CASES = {
    "sphere50": synthetic(from_botorch(Sphere(50)), d=50, n=250),
    "gp50": synthetic(matern_path(), d=50, n=150),
    "aniso50": synthetic(matern_path(spread=0.7), d=50, n=200),
    "griewank20": synthetic(from_botorch(tf.Griewank(20), (-5, 5)), d=20, n=300),
    "hartmann6in50": synthetic(from_botorch(tf.Hartmann(6)), d=50, n=200),
    "rosenbrock20": synthetic(from_botorch(tf.Rosenbrock(20)), d=20, n=200),
    "wingweight10in40": synthetic(functions.wing_weight, d=40, n=80),
    "branin2": synthetic(from_botorch(tf.Branin()), d=2, n=20),
    "levy10_noisy": synthetic(from_botorch(tf.Levy(10)), d=10, n=150, noise=0.3),
    **{name: tabulated(name, n) for name, n in TABLES.items()},
}

# A second set, which guards the method against being fitted to the first.
FURTHER_CASES = {
    "borehole8": synthetic(functions.borehole, d=8, n=40),
    "piston7in30": synthetic(functions.piston, d=30, n=80),
    "robot8": synthetic(functions.robot_arm, d=8, n=150),
    "friedman5in40_noisy": synthetic(functions.friedman, d=40, n=100, noise=0.1),
    "ridges25": synthetic(functions.ridges, d=25, n=120),
    "network30": synthetic(functions.network, d=30, n=120),
    "gfunction15": synthetic(functions.g_function, d=15, n=120),
    "truss30": synthetic(functions.truss, d=30, n=120),
    "branin2in60": synthetic(from_botorch(tf.Branin()), d=60, n=50),
    "ackley12": synthetic(from_botorch(tf.Ackley(12), (-5, 10)), d=12, n=100),
    "styblinski10": synthetic(from_botorch(tf.StyblinskiTang(10)), d=10, n=120),
    "dixonprice15": synthetic(from_botorch(tf.DixonPrice(15)), d=15, n=100),
    "hartmann3": synthetic(from_botorch(tf.Hartmann(3)), d=3, n=30),
    "aniso12": synthetic(matern_path(spread=1.0, lengthscale=1.2), d=12, n=80),
}
