"""Searches with noise, batches, output constraints or two objectives, over the unit cube."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.optimize
import torch
from botorch import test_functions
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning

from benchmarks.problems.cube import latin_hypercube, regret_of, to_bounds

BUDGET = 120  # of the tasks with 20 inputs
NOISE_SHARE = 0.3  # of a function's deviation over the cube
REGRET_FLOOR = 1e-4  # of a constrained task's range, since its optimum is known only so well


def hypervolume(front, reference) -> float:
    """Return the volume that the ``n x m`` minimised values dominate, up to a reference point."""
    # BoTorch maximises.
    front = -torch.as_tensor(front, dtype=torch.float64).cpu()
    reference = -torch.as_tensor(reference, dtype=torch.float64).cpu()
    return float(DominatedPartitioning(reference, front).compute_hypervolume())


@dataclass(frozen=True)
class Task:
    """A function to minimise, with the terms of the search and what is needed to judge it.

    Attributes:
        fun: Maps a point to its objectives and then its constraints, which hold at 0 or below.
        noise: The deviation of the noise on each output.
        best: The least value or, with several objectives, the greatest hypervolume.
        worst: The value of finding nothing feasible, or the hypervolume's reference point.
    """

    fun: Callable
    d: int
    budget: int
    objectives: int = 1
    constraints: int = 0
    batch: int = 1
    noise: float = 0.0
    best: float = 0.0
    worst: float | tuple = np.inf

    @property
    def initial(self) -> int:
        """The size of the design for a peer that needs one, in whole batches."""
        size = min(2 * self.d + 2, self.budget // 3)
        return size // self.batch * self.batch

    def evaluate(self, X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return what a search observes at ``n x d`` points: ``n x outputs``, with noise."""
        Y = self._true_outputs(X)
        return Y + self.noise * rng.normal(size=Y.shape)

    def loss(self, X: np.ndarray) -> float:
        """Return the true regret of the best of these points, or the hypervolume that they lack."""
        Y = self._true_outputs(X)
        feasible = (Y[:, self.objectives :] <= 0).all(axis=1)
        values = Y[feasible, : self.objectives]
        if self.objectives > 1:
            return float(self.best) - hypervolume(values, self.worst)
        regret = values.min(initial=self.worst) - self.best
        floor = REGRET_FLOOR * (self.worst - self.best) if self.constraints else 0
        return float(max(regret, floor))

    def _true_outputs(self, X: np.ndarray) -> np.ndarray:
        return np.array([np.atleast_1d(self.fun(x)) for x in X])


def bbob(name: str, seed: int, d: int = 20, batch: int = 1) -> Task:
    """Return the regret of a BBOB function, such as "F15", whose instance the seed picks."""
    return Task(regret_of(name, d, seed), d, BUDGET, batch=batch)


def noisy(name: str, seed: int) -> Task:
    """Return a BBOB function of 20 inputs, observed with noise."""
    task = bbob(name, seed)
    values = [task.fun(x) for x in latin_hypercube(500, task.d, seed=0)]
    return replace(task, noise=NOISE_SHARE * np.std(values))


def constrained(
    name: str,
    seed: int,
    budget: int,
    best: float | None = None,
    worst: float | None = None,
    **options,
) -> Task:
    """Return one of BoTorch's constrained functions. ``best`` and ``worst`` override its own."""
    problem = getattr(test_functions.synthetic, name)(**options)
    if best is None:
        best = problem.optimal_value
    if worst is None:
        worst = problem.worst_feasible_value

    def fun(unit):
        x = to_bounds(problem, unit)
        value = float(problem(x))
        violations = -problem.evaluate_slack(x).flatten().numpy()
        return np.r_[value, violations]

    constraints = problem.num_constraints
    return Task(fun, problem.dim, budget, constraints=constraints, best=best, worst=worst)


def ball(seed: int, d: int = 20) -> Task:
    """Return a linear function, to be minimised within a small ball and on one side of a plane."""
    radius = 0.9
    rng = np.random.default_rng(seed)
    centre = rng.uniform(0.35, 0.65, d)
    orthonormal, _ = np.linalg.qr(rng.normal(size=(d, 2)))
    slope, across = orthonormal.T
    normal = (across - slope) / np.sqrt(2)  # This plane cuts off the ball's lowest point.

    def fun(x):
        offset = x - centre
        return np.array([slope @ offset, np.linalg.norm(offset) - radius, normal @ offset])

    optimum = scipy.optimize.minimize(
        lambda x: fun(x)[0],
        x0=centre + 0.01,
        bounds=[(0, 1)] * d,
        constraints={"type": "ineq", "fun": lambda x: -fun(x)[1:]},
    )
    return Task(fun, d, BUDGET, constraints=2, best=optimum.fun, worst=radius)


def front(name: str, seed: int, budget: int, **options) -> Task:
    """Return one of BoTorch's functions with two objectives."""
    problem = getattr(test_functions, name)(**options)
    reference = tuple(problem.ref_point.tolist())

    def fun(unit):
        return problem(to_bounds(problem, unit)).numpy()

    return Task(fun, problem.dim, budget, objectives=2, best=problem.max_hv, worst=reference)


def two_spheres(seed: int, d: int = 20) -> Task:
    """Return the squared distances to two points, in units of the distance between them."""
    centres = np.random.default_rng(seed).uniform(0.1, 0.9, (2, d))
    squared_gap = np.square(centres[0] - centres[1]).sum()

    def fun(x):
        return np.square(x - centres).sum(axis=1) / squared_gap

    # The front is √f + √g = 1, and the area below it is 1/6.
    return Task(fun, d, BUDGET, objectives=2, best=4 - 1 / 6, worst=(2, 2))


_BBOB_FUNCTIONS = ["F8", "F15", "F17", "F21"]

# By kind and name, functions from a seed to a task. BoTorch's problems are the same for any seed.
KINDS = {
    "Noise": {name: partial(noisy, name) for name in _BBOB_FUNCTIONS},
    "Batches of 8": {name: partial(bbob, name, batch=8) for name in _BBOB_FUNCTIONS},
    "Output constraints": {
        "Hartmann6": partial(constrained, "ConstrainedHartmann", budget=60, worst=1e-9),
        "WeldedBeam4": partial(constrained, "WeldedBeamSO", budget=50, best=1.58707),
        "SpeedReducer7": partial(constrained, "SpeedReducer", budget=50),
        "ball20": ball,
    },
    "Two objectives": {
        "BraninCurrin2": partial(front, "BraninCurrin", budget=40),
        "DTLZ2-8": partial(front, "DTLZ2", budget=80, dim=8),
        "ZDT1-12": partial(front, "ZDT1", budget=80, dim=12),
        "spheres20": two_spheres,
    },
    "Keane's bump": {
        "Keane18": partial(
            constrained, "KeaneBumpFunction", budget=150, best=-0.8, worst=1e-9, dim=18
        )
    },
}
