"""Cases of prediction with gradients or with cheaper levels, and ways to make those useless.

The methods were worked out on the first dictionary of each kind. The further cases were kept aside.
With levels, the last column of the inputs is the level, from 0 to 1, and all tests are at 1.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from botorch import test_functions as tf
from botorch.test_functions import multi_fidelity as mf

from benchmarks.problems import functions
from benchmarks.problems.cube import latin_hypercube
from benchmarks.problems.functions import Function, from_botorch
from benchmarks.problems.prediction import DESIGN_SEED, Case, Sample
from benchmarks.problems.tables import read_numbers
from torchkrig.problems import Truss

TEST_POINTS = 500
STEP = 1e-6  # of the central differences

# Added to a seed, so that these draws are independent of each other.
TEST_SEED = 20_000
ERROR_SEED = 30_000
LEVEL_SEED = 100


def _seeded(function: Function, seed: int) -> Callable[[np.ndarray], np.ndarray]:
    """Return one draw of a random function, which is the same at every call."""
    return lambda X: np.asarray(function(X, np.random.default_rng(seed)))


def _test_points(d: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed + TEST_SEED).random((TEST_POINTS, d))


# Gradients


def differentiated(function: Function, d: int, n: int, error: float = 0.0) -> Case:
    """Return a case with central differences, plus noise of ``error`` times their typical size."""

    def case(seed, data=None):
        f = _seeded(function, seed)
        X = latin_hypercube(n, d, seed + DESIGN_SEED).clip(STEP, 1 - STEP)
        differences = [f(X + step) - f(X - step) for step in STEP * np.eye(d)]
        gradients = np.stack(differences, axis=1) / (2 * STEP)

        typical = np.sqrt((gradients**2).mean(axis=0))
        noise = np.random.default_rng(seed + ERROR_SEED).normal(size=gradients.shape)
        test_X = _test_points(d, seed)
        return Sample(X, f(X), test_X, f(test_X), gradients + error * typical * noise)

    return case


def adjoints(n: int) -> Case:
    """Return the case of SU2's drag and its adjoint gradients, from the ``--data`` folder."""
    d = 18

    def case(seed, data):
        rows = read_numbers(Path(data) / "naca18_drag_gradients.csv")
        rows = np.random.default_rng(seed).permutation(rows)
        X = rows[:, :d]
        y = rows[:, d]
        gradients = rows[:, d + 1 :]
        widths = np.ptp(X, axis=0)
        X = (X - X.min(axis=0)) / widths
        return Sample(X[:n], y[:n], X[n:], y[n:], gradients[:n] * widths)

    return case


def compliance(n: int) -> Case:
    """Return the case of the truss of 45 bars, with its exact gradient."""
    d = 45
    thinnest = 10
    width = 40  # of the range of a bar's section

    def case(seed, data=None):
        truss = Truss()
        X = latin_hypercube(n, d, seed + DESIGN_SEED)
        test_X = _test_points(d, seed)
        y = np.array([truss(thinnest + width * x) for x in X])
        test_y = np.array([truss(thinnest + width * x) for x in test_X])
        gradients = np.array([width * truss.gradient(thinnest + width * x) for x in X])
        return Sample(X, y, test_X, test_y, gradients)

    return case


GRADIENTS = {
    "airfoil18, 20 rows": adjoints(n=20),
    "truss45, 30 rows": compliance(n=30),
    "branin2": differentiated(from_botorch(tf.Branin()), d=2, n=10),
    "hartmann6": differentiated(from_botorch(tf.Hartmann(6)), d=6, n=40),
    "borehole8": differentiated(functions.borehole, d=8, n=16),
    "wingweight10, 10% errors": differentiated(functions.wing_weight, d=10, n=20, error=0.1),
    "rosenbrock20": differentiated(from_botorch(tf.Rosenbrock(20)), d=20, n=30),
    "ridges25": differentiated(functions.ridges, d=25, n=25),
}
FURTHER_GRADIENTS = {
    "airfoil18, 60 rows": adjoints(n=60),
    "truss45, 15 rows": compliance(n=15),
    "piston7": differentiated(functions.piston, d=7, n=20),
    "robot8": differentiated(functions.robot_arm, d=8, n=50),
    "ackley12": differentiated(from_botorch(tf.Ackley(12), (-5, 10)), d=12, n=40),
    "dixonprice15, 20% errors": differentiated(
        from_botorch(tf.DixonPrice(15)), d=15, n=30, error=0.2
    ),
    "friedman5in20": differentiated(functions.friedman, d=20, n=20),
    "network30": differentiated(functions.network, d=30, n=25),
}
LARGE_GRADIENTS = {
    "rosenbrock100": differentiated(from_botorch(tf.Rosenbrock(100)), d=100, n=200),
    "ridges100": differentiated(functions.ridges, d=100, n=200),
}
NEED_DATA = {"airfoil18, 20 rows", "airfoil18, 60 rows"}


# Levels


def with_levels(levels: list[Function], d: int, counts: tuple[int, ...] = (150, 20)) -> Case:
    """Return a case with a design of ``counts[i]`` points at level ``i``. The last is the truth."""
    top = len(levels) - 1

    def case(seed, data=None):
        inputs = []
        values = []
        for level, (function, n) in enumerate(zip(levels, counts, strict=True)):
            design = latin_hypercube(n, d, seed + DESIGN_SEED + LEVEL_SEED * level)
            inputs.append(np.c_[design, np.full(n, level / top)])
            values.append(_seeded(function, seed)(design))
        points = _test_points(d, seed)
        test_X = np.c_[points, np.ones(len(points))]
        test_y = _seeded(levels[top], seed)(points)
        return Sample(np.concatenate(inputs), np.concatenate(values), test_X, test_y)

    return case


def neural_foil(output: str, size: str, reynolds: float) -> Function:
    """Return NeuralFoil's lift ("CL") or log drag ("CD"), for 17 numbers of shape and the angle."""

    def function(X, rng):
        import neuralfoil

        section = {
            "upper_weights": 0.1 + 0.2 * X[:, :8].T,
            "lower_weights": -0.2 + 0.2 * X[:, 8:16].T,
            "leading_edge_weight": 0.4 * X[:, 16] - 0.1,
            "TE_thickness": np.zeros(len(X)),
        }
        aero = neuralfoil.get_aero_from_kulfan_parameters(
            section, alpha=8 * X[:, 17], Re=reynolds, model_size=size
        )
        return np.log(aero["CD"]) if output == "CD" else aero[output]

    return function


def foil_levels(output: str) -> list[Function]:
    """Return the smallest network at a low Reynolds number, then the largest at a high one."""
    return [neural_foil(output, "xxsmall", 3e5), neural_foil(output, "xxxlarge", 3e6)]


def at_fidelity(problem, fidelity: np.ndarray) -> Function:
    """Return a BoTorch function with its last inputs, the fidelities, held at these values."""
    low, high = problem.bounds.numpy()[:, : -len(fidelity)]

    def function(X, rng):
        points = np.c_[low + (high - low) * X, np.tile(fidelity, (len(X), 1))]
        return problem.evaluate_true(torch.tensor(points))

    return function


def botorch_levels(problem, fidelities: list) -> list[Function]:
    """Return a BoTorch function at each of these fidelities, from the cheapest to the truth."""
    return [at_fidelity(problem, np.atleast_1d(fidelity)) for fidelity in fidelities]


def from_smt(name: str) -> Function:
    """Return the test problem of SMT that has this name."""

    def function(X, rng):
        from smt import problems

        problem = getattr(problems, name)(ndim=X.shape[1])
        low, high = problem.xlimits.T
        return problem(low + (high - low) * X)[:, 0]

    return function


def earlier_design_levels(function: Function, shift: float) -> list[Function]:
    """Return a similar problem, and then the function itself.

    The similar problem's inputs are squeezed and moved, and its output has other units.
    """

    def similar(X, rng):
        offsets = shift * np.random.default_rng(0).random(X.shape[1])
        return 7 + 3 * np.asarray(function((1 - shift) * X + offsets, rng))

    return [similar, function]


def unrelated(X, rng):
    """Return a random network that says nothing of any other function here."""
    return functions.network(X[:, ::-1], np.random.default_rng(rng.integers(2**31)))


FIDELITIES = {
    "foil18, drag": with_levels(foil_levels("CD"), d=18),
    "waterflow8": with_levels([from_smt("WaterFlowLFidelity"), from_smt("WaterFlow")], d=8),
    "hartmann6": with_levels(botorch_levels(mf.AugmentedHartmann(), [0, 1]), d=6),
    "branin2": with_levels(botorch_levels(mf.AugmentedBranin(), [0, 1]), d=2, counts=(40, 8)),
    "wingweight10, 3 levels": with_levels(
        botorch_levels(mf.WingWeightMultiFidelity(), [3, 2, 0]), d=10, counts=(120, 40, 12)
    ),
    "earlier ridges25": with_levels(earlier_design_levels(functions.ridges, shift=0.3), d=25),
    "unrelated to piston7": with_levels([unrelated, functions.piston], d=7),
}
FURTHER_FIDELITIES = {
    "foil18, lift": with_levels(foil_levels("CL"), d=18),
    "borehole8": with_levels(botorch_levels(mf.BoreholeMultiFidelity(), [4, 0]), d=8),
    "rosenbrock4": with_levels(botorch_levels(mf.AugmentedRosenbrock(6), [(0, 0), (1, 1)]), d=4),
    "earlier truss30": with_levels(earlier_design_levels(functions.truss, shift=0.3), d=30),
    "earlier robot8": with_levels(earlier_design_levels(functions.robot_arm, shift=0.1), d=8),
    "unrelated to wingweight10": with_levels([unrelated, functions.wing_weight], d=10),
}


# Useless extra data. Each function maps a sample and a generator to a spoiled sample.


def noise_gradients(sample, rng):
    """Replace the gradients with noise of their size."""
    noise = rng.normal(0, sample.gradients.std(), sample.gradients.shape)
    return sample._replace(gradients=noise)


def unrelated_gradients(sample, rng):
    """Give the sample the gradients of a random quadratic, at the size of the true ones."""
    d = sample.X.shape[1]
    A = rng.normal(size=(d, d))
    gradients = (sample.X - rng.random(d)) @ (A + A.T)
    return sample._replace(gradients=gradients * sample.gradients.std() / gradients.std())


def scaled_gradients(sample, rng, factor):
    return sample._replace(gradients=factor * sample.gradients)


def _with_cheap_values(sample: Sample, values: np.ndarray) -> Sample:
    cheap = sample.X[:, -1] < 1
    return sample._replace(y=np.where(cheap, values, sample.y))


def noise_levels(sample, rng):
    """Replace the values of the cheap levels with noise."""
    return _with_cheap_values(sample, rng.normal(size=len(sample.y)))


def unrelated_levels(sample, rng):
    """Replace the values of the cheap levels with those of a random network."""
    return _with_cheap_values(sample, unrelated(sample.X[:, :-1], rng))
