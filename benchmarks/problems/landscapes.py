"""Small problems with plateaus, steep walls and many minima, each seen through a random window.

The centre of a box is often a lucky or an unlucky point. So each seed searches its own window:
three quarters of every range, at a random offset. The cases are cheap enough for twenty seeds.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist, pdist

from benchmarks.problems import simulators
from benchmarks.problems.cube import Objective, latin_hypercube

WINDOW = 0.75
SPREAD_POINTS = 10  # The best of so many is where a descent is measured from.


def atoms(count: int) -> Objective:
    """Build the Lennard-Jones energy of a cluster, whose first atom lies at the origin."""

    def cost(u):
        places = np.vstack([np.zeros(3), 3 * u.reshape(count - 1, 3) - 1.5])
        attraction = pdist(places).clip(min=1e-3) ** -6
        return float(4 * (attraction**2 - attraction).sum())

    return cost


def films(layers: int) -> Objective:
    """Build the mean reflectance of glass in visible light, over its coating's thicknesses."""
    indices = np.resize([1.38, 2.35], layers)
    glass = 1.52
    wavelengths = np.linspace(420, 680, 14)

    def cost(u):
        electric = np.ones(len(wavelengths), complex)
        magnetic = glass * electric
        for index, thickness in zip(indices[::-1], 200 * u, strict=True):
            phase = 2 * np.pi * index * thickness / wavelengths
            below = electric
            electric = np.cos(phase) * below + 1j * np.sin(phase) / index * magnetic
            magnetic = 1j * index * np.sin(phase) * below + np.cos(phase) * magnetic
        return float(np.mean(abs((electric - magnetic) / (electric + magnetic)) ** 2))

    return cost


def kernel_ridge(features: int) -> Objective:
    """Build a kernel ridge regression's validation error, over its lengthscales and its ridge.

    Wherever a lengthscale is far too short it predicts 0, so most of the box is a plateau.
    """
    rng = np.random.default_rng(1)
    X = rng.random((120, features))
    y = np.sin(6 * X[:, 0]) + 4 * (X[:, 1] - 0.5) * X[:, 2] + 0.5 * X[:, 3]
    y = (y - y.mean()) / y.std() + 0.05 * rng.normal(size=len(y))
    rows = 60

    def cost(u):
        scaled = X / 10 ** (4 * u[:-1] - 2.3)
        K = np.exp(-0.5 * cdist(scaled, scaled[:rows], "sqeuclidean"))
        weights = np.linalg.solve(K[:rows] + 10 ** (6 * u[-1] - 6) * np.eye(rows), y[:rows])
        return float(np.sqrt(np.mean((K[rows:] @ weights - y[rows:]) ** 2)))

    return cost


def wells(d: int, count: int) -> Objective:
    """Build a plateau with a few tilted Gaussian wells, of which the deeper are the narrower."""
    rng = np.random.default_rng(2)
    centres = rng.uniform(0.2, 0.8, (count, d))
    depths = np.linspace(0.4, 1, count)
    rotations = np.linalg.qr(rng.normal(size=(count, d, d)))[0]
    widths = np.linspace(0.24, 0.16, count)[:, None] * rng.uniform(0.7, 1.4, (count, d))

    def cost(u):
        offsets = np.einsum("kij,kj->ki", rotations, u - centres) / widths
        return float(-(depths * np.exp(-0.5 * np.square(offsets).sum(axis=1))).max())

    return cost


def valley(u: np.ndarray) -> float:
    """Rosenbrock's function on [-2, 2] in each input."""
    x = 4 * u - 2
    return float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))


def humps(u: np.ndarray) -> float:
    """The function of Styblinski and Tang, which has two basins along each input."""
    x = 10 * u - 5
    return float(np.sum(x**4 - 16 * x**2 + 5 * x) / 2)


def funnel(u: np.ndarray) -> float:
    """Ackley's function on [-10, 20] in each input: ripples on a plateau, around one funnel."""
    x = 30 * u - 10
    return float(-20 * np.exp(-0.2 * np.sqrt(np.mean(x**2))) - np.exp(np.cos(2 * np.pi * x).mean()))


def grooves(u: np.ndarray) -> float:
    """Michalewicz's function with a steepness of 4: narrow grooves in a plateau."""
    x = np.pi * u
    return float(-np.sum(np.sin(x) * np.sin(np.arange(1, len(x) + 1) * x**2 / np.pi) ** 8))


def arm(joints: int) -> Objective:
    """Build how far a planar arm's tip is from a target, with a wall of cost around an obstacle."""
    target = 0.45 + 0.4j
    obstacle = 0.35 + 0.1j
    clearance = 0.2

    def cost(u):
        angles = 3 * (u - 0.5)
        places = np.exp(1j * angles.cumsum()).cumsum() / joints
        intrusion = (clearance - abs(places - obstacle)).clip(min=0).sum()
        return float(abs(places[-1] - target) + 20 * intrusion + 0.01 * angles @ angles)

    return cost


class Case(NamedTuple):
    """A problem on the unit cube, and the terms of a search on it."""

    build: Callable[[], Objective]
    d: int
    budget: int
    aside: bool = False  # never used to tune the search


CASES = {
    "antenna12": Case(partial(simulators.antenna, pairs=6), d=12, budget=80),
    "wind12": Case(partial(simulators.wind_farm, turbines=6), d=12, budget=80),
    "web9": Case(partial(simulators.food_web, species=3), d=9, budget=60),
    "route16": Case(partial(simulators.route, waypoints=8), d=16, budget=80),
    "atoms12": Case(partial(atoms, count=5), d=12, budget=90),
    "films8": Case(partial(films, layers=8), d=8, budget=80),
    "ridge9": Case(partial(kernel_ridge, features=8), d=9, budget=70),
    "wells6": Case(partial(wells, d=6, count=5), d=6, budget=80),
    "valley8": Case(lambda: valley, d=8, budget=80),
    "humps6": Case(lambda: humps, d=6, budget=80),
    "swimmer16": Case(partial(simulators.robot, "Swimmer-v5", 200), d=16, budget=120, aside=True),
    "warehouse8": Case(partial(simulators.warehouse, products=4), d=8, budget=70, aside=True),
    "funnel10": Case(lambda: funnel, d=10, budget=90, aside=True),
    "grooves6": Case(lambda: grooves, d=6, budget=70, aside=True),
    "arm10": Case(partial(arm, joints=10), d=10, budget=80, aside=True),
}


@cache
def _whole(name: str) -> Objective:
    return CASES[name].build()


def window(cost: Objective, d: int, seed: int) -> Objective:
    """Return a function of the unit cube that shows one seed's window of ``cost``."""
    low = (1 - WINDOW) * np.random.default_rng([seed, d]).random(d)
    return lambda u: cost(low + WINDOW * np.asarray(u))


def windowed(name: str, seed: int) -> Objective:
    """Return one seed's window of a case."""
    return window(_whole(name), CASES[name].d, seed)


@cache
def spread_value(name: str, seed: int) -> float:
    """Return the best value of a few spread points of a window, which no method is given."""
    points = latin_hypercube(SPREAD_POINTS, CASES[name].d, seed + 10_000)
    return min(map(windowed(name, seed), points))


def side_by_side(name: str, seeds: range) -> Callable:
    """Return the function for ``Replicates`` whose runs search the windows of those seeds."""
    windows = [windowed(name, seed) for seed in seeds]

    def costs(X):
        points = X.cpu().numpy()
        return np.array([list(map(cost, rows)) for cost, rows in zip(windows, points, strict=True)])

    return costs
