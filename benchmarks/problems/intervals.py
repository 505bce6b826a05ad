"""Problems to search, after which the model of the search's evaluations is put to the test."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from botorch import test_functions

from benchmarks.problems import functions
from benchmarks.problems.functions import from_botorch

# The ten-bar truss. Its last two nodes are fixed to a wall.
_NODES = 360.0 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
_BARS = np.array([(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)])
_LOADS = np.array([0, 0, 0, -100, 0, 0, 0, -100])
_STRESS_SIGNS = np.array([1, 1, -1, -1, 1, 1, 1, -1, 1, -1])  # which keep every output smooth
_AREAS = (0.1, 40.0)
_MODULUS = 1e4
_DENSITY = 0.1
_MAX_STRESS = 25.0
_MAX_SAG = 2.0


class Case(NamedTuple):
    """A function of ``n x d`` points of the unit cube: an objective, and then any constraints."""

    function: Callable[[np.ndarray], np.ndarray]
    d: int
    constraints: int = 0


def ten_bar_truss(X: np.ndarray) -> np.ndarray:
    """Return the mass, and the excess of ten stresses and two sags over their limits."""
    areas = _AREAS[0] + (_AREAS[1] - _AREAS[0]) * X
    spans = _NODES[_BARS[:, 1]] - _NODES[_BARS[:, 0]]
    lengths = np.linalg.norm(spans, axis=1)
    incidence = np.eye(len(_NODES))[_BARS[:, 1]] - np.eye(len(_NODES))[_BARS[:, 0]]
    directions = spans / lengths[:, None]
    stretching = (incidence[:, :4, None] * directions[:, None]).reshape(len(_BARS), -1)

    stiffness = stretching.T @ ((_MODULUS * areas / lengths)[..., None] * stretching)
    displacements = np.linalg.solve(stiffness, _LOADS[None, :, None])[..., 0]
    stresses = _MODULUS * (displacements @ stretching.T) / lengths
    mass = _DENSITY * areas @ lengths
    sags = -displacements[:, [1, 3]]
    return np.c_[mass, _STRESS_SIGNS * stresses / _MAX_STRESS - 1, sags / _MAX_SAG - 1]


def _fixed(function: functions.Function, d: int) -> Case:
    """Make a case of a function that takes a generator, with the same draws at every call."""
    return Case(lambda X: function(X, np.random.default_rng(0)), d)


def _synthetic(name: str, bounds: tuple[float, float] | None = None, **options) -> Case:
    """Make a case of one of BoTorch's functions. ``bounds`` moves an optimum off the centre."""
    problem = getattr(test_functions, name)(**options)
    return _fixed(from_botorch(problem, bounds), problem.dim)


def _constrained(name: str) -> Case:
    """Make a case of one of BoTorch's designs with constraints."""
    problem = getattr(test_functions.synthetic, name)()
    low, high = problem.bounds

    def function(X: np.ndarray) -> np.ndarray:
        points = low + (high - low) * torch.tensor(X)
        return np.c_[problem.evaluate_true(points), -problem.evaluate_slack_true(points)]

    return Case(function, problem.dim, problem.num_constraints)


DEVELOPMENT = {
    "branin2": _synthetic("Branin"),
    "rosenbrock4": _synthetic("Rosenbrock", dim=4),
    "ackley5": _synthetic("Ackley", (-15, 30), dim=5),
    "hartmann6": _synthetic("Hartmann", dim=6),
    "borehole8": _fixed(functions.borehole, 8),
    "levy10": _synthetic("Levy", dim=10),
    "styblinski6": _synthetic("StyblinskiTang", dim=6),
    "beale2": _synthetic("Beale"),
    "friedman7": _fixed(functions.friedman, 7),
    "griewank8": _synthetic("Griewank", (-10, 20), dim=8),
    "ridges8": _fixed(functions.ridges, 8),
    "network12": _fixed(functions.network, 12),
    "spring3": _constrained("TensionCompressionString"),
    "truss10": Case(ten_bar_truss, 10, constraints=12),
}

KEPT_ASIDE = {
    "camel2": _synthetic("SixHumpCamel"),
    "hartmann3": _synthetic("Hartmann", dim=3),
    "shekel4": _synthetic("Shekel"),
    "michalewicz5": _synthetic("Michalewicz", dim=5),
    "dixon6": _synthetic("DixonPrice", dim=6),
    "piston7": _fixed(functions.piston, 7),
    "arm8": _fixed(functions.robot_arm, 8),
    "rastrigin8": _synthetic("Rastrigin", (-3, 5), dim=8),
    "wing10": _fixed(functions.wing_weight, 10),
    "powell12": _synthetic("Powell", dim=12),
    "beam4": _constrained("WeldedBeamSO"),
}

# No figure of these was seen before the method was fixed.
FRESH = {
    "threehump2": _synthetic("ThreeHumpCamel", (-3, 5)),
    "eggholder2": _synthetic("EggHolder"),
    "hartmann4": _synthetic("Hartmann", dim=4),
    "gfunction5": _fixed(functions.g_function, 5),
    "rosenbrock7": _synthetic("Rosenbrock", (-2, 3), dim=7),
    "cosine8": _synthetic("Cosine8"),
    "gramacy2": _constrained("ConstrainedGramacy"),
    "reducer7": _constrained("SpeedReducer"),
}
