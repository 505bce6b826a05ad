"""Cases with gradients or with cheaper levels, in the unit cube.

The methods were worked out on the first dictionary of each kind. The second was kept aside.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from botorch import test_functions as tf
from botorch.test_functions import multi_fidelity as mf

from benchmarks.problems import prediction as cases
from benchmarks.problems.cube import latin_hypercube
from benchmarks.problems.prediction import on_cube
from torchkrig import problems

TEST_POINTS = 500
_STEP = 1e-6


class Sample(NamedTuple):
    """Training and test data. With levels, the last column has them, and tests are of the top."""

    X: np.ndarray
    y: np.ndarray
    T: np.ndarray
    truth: np.ndarray
    G: np.ndarray | None = None


def _seeded(function, seed):
    return lambda X: np.asarray(function(X, np.random.default_rng(seed)))


def _tests(d, seed):
    return np.random.default_rng(seed + 20_000).random((TEST_POINTS, d))


def differentiated(function, d, n, error=0.0, missing=0.0):
    """Gradients by central differences, with a relative ``error`` and a ``missing`` share."""

    def case(seed, data=None):
        f, rng = _seeded(function, seed), np.random.default_rng(seed + 30_000)
        X, T = latin_hypercube(n, d, seed + 10_000).clip(_STEP, 1 - _STEP), _tests(d, seed)
        G = np.stack([f(X + step) - f(X - step) for step in _STEP * np.eye(d)], 1) / (2 * _STEP)
        G = G + error * np.sqrt((G**2).mean(0)) * rng.normal(size=G.shape)
        G[rng.random(G.shape) < missing] = np.nan
        return Sample(X, f(X), T, f(T), G)

    return case


def adjoints(n):
    """SU2's drag and its adjoint gradients, from the ``--data`` folder."""

    def case(seed, data):
        if data is None:
            return None
        table = cases.read_table(Path(data) / "naca18_drag_gradients.csv")
        X, y, G = np.split(np.random.default_rng(seed).permutation(table), [18, 19], 1)
        width = np.ptp(X, axis=0)
        X, y = (X - X.min(0)) / width, y[:, 0]
        return Sample(X[:n], y[:n], X[n:], y[n:], G[:n] * width)

    return case


def compliance(n):
    """The truss of 45 bars, with its exact gradient."""

    def case(seed, data=None):
        truss, X, T = problems.Truss(), latin_hypercube(n, 45, seed + 10_000), _tests(45, seed)
        y, truth = (np.array([truss(10 + 40 * x) for x in own]) for own in (X, T))
        return Sample(X, y, T, truth, np.array([40 * truss.gradient(10 + 40 * x) for x in X]))

    return case


GRADIENTS = {
    "airfoil18, 20 rows": adjoints(20),
    "truss45, 30 rows": compliance(30),
    "branin2": differentiated(on_cube(tf.Branin()), 2, 10),
    "hartmann6": differentiated(on_cube(tf.Hartmann(6)), 6, 40),
    "borehole8": differentiated(cases.borehole, 8, 16),
    "wingweight10, 10% errors": differentiated(cases.wing_weight, 10, 20, error=0.1),
    "rosenbrock20": differentiated(on_cube(tf.Rosenbrock(20)), 20, 30),
    "ridges25": differentiated(cases.ridges, 25, 25),
}
FURTHER_GRADIENTS = {
    "airfoil18, 60 rows": adjoints(60),
    "truss45, 15 rows": compliance(15),
    "piston7": differentiated(cases.piston, 7, 20),
    "robot8": differentiated(cases.robot_arm, 8, 50),
    "ackley12": differentiated(on_cube(tf.Ackley(12), (-5, 10)), 12, 40),
    "dixonprice15, 20% errors": differentiated(on_cube(tf.DixonPrice(15)), 15, 30, error=0.2),
    "friedman5in20": differentiated(cases.friedman, 20, 20),
    "network30": differentiated(cases.network, 30, 25),
}
LARGE_GRADIENTS = {
    "rosenbrock100": differentiated(on_cube(tf.Rosenbrock(100)), 100, 200),
    "ridges100": differentiated(cases.ridges, 100, 200),
}


def levelled(functions, d, counts=(150, 20)):
    """A design of its own for each function, from the cheapest to the truth."""

    def case(seed, data=None):
        own, top = [_seeded(function, seed) for function in functions], len(functions) - 1
        designs = [latin_hypercube(n, d, seed + 10_000 + 100 * i) for i, n in enumerate(counts)]
        X = np.concatenate([np.c_[x, np.full(len(x), i / top)] for i, x in enumerate(designs)])
        y, T = np.concatenate([f(x) for f, x in zip(own, designs, strict=True)]), _tests(d, seed)
        return Sample(X, y, np.c_[T, np.ones(len(T))], own[-1](T))

    return case


def foil(output, size, reynolds):
    """NeuralFoil's lift, or its log drag, for 17 numbers of shape and the angle."""

    def function(X, rng):
        import neuralfoil

        section = {
            "upper_weights": 0.1 + 0.2 * X[:, :8].T,
            "lower_weights": -0.2 + 0.2 * X[:, 8:16].T,
            "leading_edge_weight": 0.4 * X[:, 16] - 0.1,
            "TE_thickness": np.zeros(len(X)),
        }
        air = neuralfoil.get_aero_from_kulfan_parameters(
            section, alpha=8 * X[:, 17], Re=reynolds, model_size=size
        )
        return np.log(air["CD"]) if output == "CD" else air[output]

    return function


def at_fidelity(problem, *levels):
    """A BoTorch function whose last inputs are fidelities."""
    low, high = problem.bounds.numpy()[:, : -len(levels)]

    def function(X, rng):
        points = np.c_[low + (high - low) * X, np.tile(levels, (len(X), 1))]
        return problem.evaluate_true(torch.tensor(points))

    return function


def from_smt(name):
    def function(X, rng):
        from smt import problems

        problem = getattr(problems, name)(ndim=X.shape[1])
        low, high = problem.xlimits.T
        return problem(low + (high - low) * X)[:, 0]

    return function


def earlier(function, shift):
    """A similar problem: the inputs are squeezed and moved, and the output has other units."""

    def moved(X, rng):
        offsets = shift * np.random.default_rng(0).random(X.shape[1])
        return 7 + 3 * np.asarray(function((1 - shift) * X + offsets, rng))

    return moved


def unrelated(X, rng):
    return cases.network(X[:, ::-1], np.random.default_rng(rng.integers(2**31)))


def _foils(output):
    return [foil(output, "xxsmall", 3e5), foil(output, "xxxlarge", 3e6)]


def _ladder(problem, *levels):
    return [at_fidelity(problem, *np.atleast_1d(level)) for level in levels]


FIDELITIES = {
    "foil18, drag": levelled(_foils("CD"), 18),
    "waterflow8": levelled([from_smt("WaterFlowLFidelity"), from_smt("WaterFlow")], 8),
    "hartmann6": levelled(_ladder(mf.AugmentedHartmann(), 0, 1), 6),
    "branin2": levelled(_ladder(mf.AugmentedBranin(), 0, 1), 2, (40, 8)),
    "wingweight10, 3 levels": levelled(
        _ladder(mf.WingWeightMultiFidelity(), 3, 2, 0), 10, (120, 40, 12)
    ),
    "earlier ridges25": levelled([earlier(cases.ridges, 0.3), cases.ridges], 25),
    "unrelated to piston7": levelled([unrelated, cases.piston], 7),
}
FURTHER_FIDELITIES = {
    "foil18, lift": levelled(_foils("CL"), 18),
    "borehole8": levelled(_ladder(mf.BoreholeMultiFidelity(), 4, 0), 8),
    "rosenbrock4": levelled(_ladder(mf.AugmentedRosenbrock(6), (0, 0), (1, 1)), 4),
    "earlier truss30": levelled([earlier(cases.truss, 0.3), cases.truss], 30),
    "earlier robot8": levelled([earlier(cases.robot_arm, 0.1), cases.robot_arm], 8),
    "unrelated to wingweight10": levelled([unrelated, cases.wing_weight], 10),
}
