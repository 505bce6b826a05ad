"""The prediction cases. Each maps a seed to training and test data in the unit cube."""

from pathlib import Path

import numpy as np
import torch
from botorch import test_functions as tf
from scipy.spatial.distance import pdist, squareform

from benchmarks.problems.cube import latin_hypercube
from torchkrig import problems

TEST_POINTS = 1000


def made(function, d, n, noise=0.0):
    """A function of unit-cube points, with noise as a share of its deviation."""

    def case(seed, data=None):
        rng = np.random.default_rng(seed)
        X = np.concatenate([latin_hypercube(n, d, seed + 10_000), rng.random((TEST_POINTS, d))])
        y = np.asarray(function(X, rng))
        y = y + noise * y.std() * rng.normal(size=len(y))
        return X[:n], y[:n], X[n:], y[n:]

    return case


def tabulated(name, n):
    """A shuffled table from the ``--data`` folder, with the output in its last column."""

    def case(seed, data):
        if data is None:
            return None
        rows = np.random.default_rng(seed).permutation(read_table(Path(data) / f"{name}.csv"))
        X, y = rows[:, :-1], rows[:, -1]
        X = (X - X.min(0)) / np.maximum(np.ptp(X, axis=0), 1e-300)
        return X[:n], y[:n], X[n : n + TEST_POINTS], y[n : n + TEST_POINTS]

    return case


def read_table(path):
    """A header, then rows of numbers separated by commas."""
    try:
        return np.loadtxt(path, delimiter=",", skiprows=1, encoding="utf-8-sig")
    except (OSError, ValueError) as error:
        raise SystemExit(
            f"{path} must be a header and rows of numbers with commas: {error}"
        ) from None


def matern_path(spread=0.0, lengthscale=3.0):
    """An exact draw of a Matérn 5/2 process, with log-normal lengthscales."""

    def function(X, rng):
        scales = lengthscale * np.exp(spread * rng.normal(size=X.shape[1]))
        s = np.sqrt(5) * squareform(pdist(X / scales))
        K = (1 + s + s * s / 3) * np.exp(-s) + 1e-10 * np.eye(len(X))
        return np.linalg.cholesky(K) @ rng.normal(size=len(X))

    return function


def on_cube(problem, bounds=None):
    """A BoTorch test function of the first inputs; any others are idle."""
    low, high = problem.bounds.numpy() if bounds is None else bounds
    return lambda X, rng: problem.evaluate_true(
        torch.tensor(low + (high - low) * X[:, : problem.dim])
    )


def _inputs(X, *ranges):
    low, high = np.array(ranges, dtype=float).T
    return (low + (high - low) * X[:, : len(ranges)]).T


def wing_weight(X, rng):
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = _inputs(
        X, (150, 200), (220, 300), (6, 10), (-10, 10), (16, 45), (0.5, 1), (0.08, 0.18), (2.5, 6),
        (1700, 2500), (0.025, 0.08),
    )  # fmt: skip
    cosine = np.cos(np.radians(sweep))
    weight = 0.036 * area**0.758 * fuel**0.0035 * (aspect / cosine**2) ** 0.6 * pressure**0.006
    weight *= taper**0.04 * (100 * thickness / cosine) ** -0.3 * (load * gross) ** 0.49
    return weight + area * paint


def borehole(X, rng):
    well, radius, upper, head, lower, foot, length, conductivity = _inputs(
        X, (0.05, 0.15), (100, 5e4), (63070, 115600), (990, 1110), (63.1, 116), (700, 820),
        (1120, 1680), (9855, 12045),
    )  # fmt: skip
    log = np.log(radius / well)
    resistance = 1 + 2 * length * upper / (log * well**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (head - foot) / (log * resistance)


def piston(X, rng):
    mass, area, volume, spring, pressure, ambient, gas = _inputs(
        X, (30, 60), (0.005, 0.02), (0.002, 0.01), (1e3, 5e3), (9e4, 1.1e5), (290, 296), (340, 360)
    )
    force = pressure * area + 19.62 * mass - spring * volume / area
    energy = pressure * volume * ambient / gas
    filled = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * energy) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * energy / filled**2))


def robot_arm(X, rng):
    angles = np.cumsum(2 * np.pi * X[:, :4], axis=1)
    return np.abs((X[:, 4:8] * np.exp(1j * angles)).sum(1))


def friedman(X, rng):
    a, b, c, d, e = X[:, :5].T
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def ridges(X, rng):
    first, second = ((X - 0.5) @ rng.normal(size=(X.shape[1], 2)) * np.sqrt(12 / X.shape[1])).T
    return np.tanh(first) + 0.3 * second + 0.2 * first * second


def network(X, rng):
    weights = rng.normal(size=(X.shape[1], 8)) * 0.8 ** np.arange(X.shape[1])[:, None]
    return np.tanh(2 * (X - 0.5) @ weights + rng.normal(size=8)) @ rng.normal(size=8)


def g_function(X, rng):
    a = np.arange(X.shape[1]) ** 2 / 2
    return ((np.abs(4 * X - 2) + a) / (1 + a)).prod(1)


def truss(X, rng):
    bars = problems.Truss(bays=6)
    return [bars.analyse(10 + 40 * x).deflection for x in X]


CASES = {
    "sphere50": made(on_cube(problems.Sphere(50)), 50, 250),
    "gp50": made(matern_path(), 50, 150),
    "aniso50": made(matern_path(spread=0.7), 50, 200),
    "griewank20": made(on_cube(tf.Griewank(20), (-5, 5)), 20, 300),
    "hartmann6in50": made(on_cube(tf.Hartmann(6)), 50, 200),
    "rosenbrock20": made(on_cube(tf.Rosenbrock(20)), 20, 200),
    "wingweight10in40": made(wing_weight, 40, 80),
    "branin2": made(on_cube(tf.Branin()), 2, 20),
    "levy10_noisy": made(on_cube(tf.Levy(10)), 10, 150, noise=0.3),
} | {
    name: tabulated(name, n)
    for name, n in {
        "naca18_drag": 100,
        "hiv27": 80,
        "stomata20": 100,
        "fan25_efficiency": 100,
        "pumadyn32": 200,
        "gas128": 200,
        "concrete8": 150,
        "yacht6": 60,
    }.items()
}

# A second set, which guards the method against being fitted to the first.
FURTHER_CASES = {
    "borehole8": made(borehole, 8, 40),
    "piston7in30": made(piston, 30, 80),
    "robot8": made(robot_arm, 8, 150),
    "friedman5in40_noisy": made(friedman, 40, 100, noise=0.1),
    "ridges25": made(ridges, 25, 120),
    "network30": made(network, 30, 120),
    "gfunction15": made(g_function, 15, 120),
    "truss30": made(truss, 30, 120),
    "branin2in60": made(on_cube(tf.Branin()), 60, 50),
    "ackley12": made(on_cube(tf.Ackley(12), (-5, 10)), 12, 100),
    "styblinski10": made(on_cube(tf.StyblinskiTang(10)), 10, 120),
    "dixonprice15": made(on_cube(tf.DixonPrice(15)), 15, 100),
    "hartmann3": made(on_cube(tf.Hartmann(3)), 3, 30),
    "aniso12": made(matern_path(spread=1.0, lengthscale=1.2), 12, 80),
}
