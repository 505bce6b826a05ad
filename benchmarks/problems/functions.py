"""Functions to predict.

Each maps ``n x d`` points of the unit cube and a NumPy generator to ``n`` values. The random ones
draw themselves from the generator. Inputs beyond those that a function needs are idle.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.spatial.distance import pdist, squareform

from torchkrig.problems import Truss

Function = Callable[[np.ndarray, np.random.Generator], np.ndarray]

JITTER = 1e-10


def matern_path(spread: float = 0.0, lengthscale: float = 3.0) -> Function:
    """Return an exact draw of a Matérn 5/2 process.

    Its lengthscales are log-normal, with the median ``lengthscale`` and the deviation ``spread``.
    """

    def function(X, rng):
        n, d = X.shape
        lengthscales = lengthscale * np.exp(spread * rng.normal(size=d))
        s = np.sqrt(5) * squareform(pdist(X / lengthscales))
        K = (1 + s + s * s / 3) * np.exp(-s) + JITTER * np.eye(n)
        return np.linalg.cholesky(K) @ rng.normal(size=n)

    return function


def from_botorch(problem, bounds: tuple[float, float] | None = None) -> Function:
    """Return a BoTorch test function, over its own box or with ``bounds`` for every input."""
    low, high = problem.bounds.numpy() if bounds is None else bounds

    def function(X, rng):
        points = low + (high - low) * X[:, : problem.dim]
        return problem.evaluate_true(torch.tensor(points))

    return function


def _between(low: float, high: float, unit: np.ndarray) -> np.ndarray:
    return low + (high - low) * unit


def wing_weight(X, rng):
    """Return the weight of a light aircraft's wing, from ten inputs."""
    area = _between(150, 200, X[:, 0])
    fuel = _between(220, 300, X[:, 1])
    aspect = _between(6, 10, X[:, 2])
    sweep = _between(-10, 10, X[:, 3])
    pressure = _between(16, 45, X[:, 4])
    taper = _between(0.5, 1, X[:, 5])
    thickness = _between(0.08, 0.18, X[:, 6])
    load = _between(2.5, 6, X[:, 7])
    gross = _between(1700, 2500, X[:, 8])
    paint = _between(0.025, 0.08, X[:, 9])

    cosine = np.cos(np.radians(sweep))
    weight = 0.036 * area**0.758 * fuel**0.0035 * (aspect / cosine**2) ** 0.6 * pressure**0.006
    weight *= taper**0.04 * (100 * thickness / cosine) ** -0.3 * (load * gross) ** 0.49
    return weight + area * paint


def borehole(X, rng):
    """Return the flow of water through a borehole between two aquifers, from eight inputs."""
    radius = _between(0.05, 0.15, X[:, 0])
    radius_of_influence = _between(100, 5e4, X[:, 1])
    upper_transmissivity = _between(63070, 115600, X[:, 2])
    upper_head = _between(990, 1110, X[:, 3])
    lower_transmissivity = _between(63.1, 116, X[:, 4])
    lower_head = _between(700, 820, X[:, 5])
    length = _between(1120, 1680, X[:, 6])
    conductivity = _between(9855, 12045, X[:, 7])

    log_ratio = np.log(radius_of_influence / radius)
    in_the_hole = 2 * length * upper_transmissivity / (log_ratio * radius**2 * conductivity)
    resistance = 1 + in_the_hole + upper_transmissivity / lower_transmissivity
    return 2 * np.pi * upper_transmissivity * (upper_head - lower_head) / (log_ratio * resistance)


def piston(X, rng):
    """Return the time of a piston's cycle, from seven inputs."""
    mass = _between(30, 60, X[:, 0])
    area = _between(0.005, 0.02, X[:, 1])
    initial_volume = _between(0.002, 0.01, X[:, 2])
    stiffness = _between(1e3, 5e3, X[:, 3])
    pressure = _between(9e4, 1.1e5, X[:, 4])
    ambient_temperature = _between(290, 296, X[:, 5])
    gas_temperature = _between(340, 360, X[:, 6])

    force = pressure * area + 19.62 * mass - stiffness * initial_volume / area
    energy = pressure * initial_volume * ambient_temperature / gas_temperature
    volume = area / (2 * stiffness) * (np.sqrt(force**2 + 4 * stiffness * energy) - force)
    return 2 * np.pi * np.sqrt(mass / (stiffness + area**2 * energy / volume**2))


def robot_arm(X, rng):
    """Return the reach of a plane arm, from its four angles and four lengths."""
    directions = np.cumsum(2 * np.pi * X[:, :4], axis=1)
    segments = X[:, 4:8] * np.exp(1j * directions)
    return np.abs(segments.sum(axis=1))


def friedman(X, rng):
    """Return Friedman's function of five inputs."""
    a, b, c, d, e = X[:, :5].T
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def ridges(X, rng):
    """Return a function of two random projections, each of about unit variance."""
    d = X.shape[1]
    projections = (X - 0.5) @ rng.normal(size=(d, 2)) * np.sqrt(12 / d)
    first, second = projections.T
    return np.tanh(first) + 0.3 * second + 0.2 * first * second


def network(X, rng):
    """Return a random network with one hidden layer. Each input matters less than the last."""
    d = X.shape[1]
    width = 8
    importance = 0.8 ** np.arange(d)
    weights = rng.normal(size=(d, width)) * importance[:, None]
    hidden = np.tanh(2 * (X - 0.5) @ weights + rng.normal(size=width))
    return hidden @ rng.normal(size=width)


def g_function(X, rng):
    """Return Sobol's g-function, which has a kink in every input."""
    damping = np.arange(X.shape[1]) ** 2 / 2
    factors = (np.abs(4 * X - 2) + damping) / (1 + damping)
    return factors.prod(axis=1)


def truss(X, rng):
    """Return the deflection of a truss, from the sections of its 30 bars."""
    structure = Truss(bays=6)
    return [structure.analyse(sections).deflection for sections in _between(10, 50, X)]
