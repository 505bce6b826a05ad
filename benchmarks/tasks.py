"""Searches with noise, batches, output constraints or two objectives, by us and by Optuna."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from botorch import test_functions

import torchkrig
from benchmarks.common import latin_hypercube
from benchmarks.engineering import hypervolume
from benchmarks.search import regret_of


@dataclass(frozen=True)
class Task:
    """``fun`` maps a point of the unit cube to its objectives and then its constraints."""

    fun: Callable
    d: int
    budget: int
    objectives: int = 1
    constraints: int = 0
    batch: int = 1
    noise: float = 0.0
    best: float = 0.0  # the least value, or the most hypervolume
    worst: float | tuple = np.inf  # the value of finding nothing feasible, or the reference point

    @property
    def initial(self):
        return min(2 * self.d + 2, self.budget // 3) // self.batch * self.batch

    def evaluate(self, X, rng):
        Y = np.array([np.atleast_1d(self.fun(x)) for x in X])
        return Y + self.noise * rng.normal(size=Y.shape)

    def loss(self, X):
        """The true regret of the best of these points, or the hypervolume that they lack."""
        Y = np.array([np.atleast_1d(self.fun(x)) for x in X])
        Y = Y[(Y[:, self.objectives :] <= 0).all(1), : self.objectives]
        if self.objectives > 1:
            return float(self.best) - hypervolume(Y, self.worst)
        floor = 1e-4 * (self.worst - self.best) if self.constraints else 0
        return float(max(Y.min(initial=self.worst) - self.best, floor))


def bbob(name, seed, d=20, budget=120, **more):
    return Task(regret_of(name, d, seed), d, budget, **more)


def noisy(name, seed):
    """The noise has 0.3 of the function's deviation over the cube."""
    task = bbob(name, seed)
    return replace(task, noise=0.3 * np.std([task.fun(x) for x in latin_hypercube(500, 20, 0)]))


def _at(problem, u):
    return torch.lerp(*problem.bounds, torch.tensor(u))


def constrained(name, budget, seed, best=None, worst=None, **options):
    problem = getattr(test_functions.synthetic, name)(**options)

    def fun(u):
        x = _at(problem, u)
        return np.r_[float(problem(x)), -problem.evaluate_slack(x).flatten().numpy()]

    best, worst = best or problem.optimal_value, worst or problem.worst_feasible_value
    return Task(fun, problem.dim, budget, 1, problem.num_constraints, best=best, worst=worst)


def ball(seed, d=20):
    """A plane, within a small ball and on one side of another plane."""
    rng = np.random.default_rng(seed)
    centre, (slope, normal) = rng.uniform(0.35, 0.65, d), np.linalg.qr(rng.normal(size=(d, 2)))[0].T
    slant = (normal - slope) / np.sqrt(2)  # It cuts off the ball's lowest point.

    def fun(u):
        return np.array(
            [slope @ (u - centre), np.linalg.norm(u - centre) - 0.9, slant @ (u - centre)]
        )

    from scipy.optimize import minimize

    limits = {"type": "ineq", "fun": lambda u: -fun(u)[1:]}
    best = minimize(lambda u: fun(u)[0], centre + 0.01, bounds=[(0, 1)] * d, constraints=limits).fun
    return Task(fun, d, 120, 1, 2, best=best, worst=0.9)


def front(name, budget, seed, **options):
    problem = getattr(test_functions, name)(**options)
    best, reference = problem.max_hv, tuple(problem.ref_point.tolist())

    def fun(u):
        return problem(_at(problem, u)).numpy()

    return Task(fun, problem.dim, budget, 2, best=best, worst=reference)


def two_spheres(seed, d=20):
    """Squared distances to two points, over theirs to each other. The front is √f + √g = 1."""
    ends = np.random.default_rng(seed).uniform(0.1, 0.9, (2, d))
    unit = np.square(ends[0] - ends[1]).sum()
    return Task(
        lambda u: np.square(u - ends).sum(1) / unit, d, 120, 2, best=4 - 1 / 6, worst=(2, 2)
    )


_FUNCTIONS = ["F8", "F15", "F17", "F21"]
KINDS = {
    "Noise": {name: partial(noisy, name) for name in _FUNCTIONS},
    "Batches of 8": {name: partial(bbob, name, batch=8) for name in _FUNCTIONS},
    "Output constraints": {
        "Hartmann6": partial(constrained, "ConstrainedHartmann", 60, worst=1e-9),
        "WeldedBeam4": partial(constrained, "WeldedBeamSO", 50, best=1.58707),
        "SpeedReducer7": partial(constrained, "SpeedReducer", 50),
        "ball20": ball,
    },
    "Two objectives": {
        "BraninCurrin2": partial(front, "BraninCurrin", 40),
        "DTLZ2-8": partial(front, "DTLZ2", 80, dim=8),
        "ZDT1-12": partial(front, "ZDT1", 80, dim=12),
        "spheres20": two_spheres,
    },
    "Keane's bump": {
        "Keane18": partial(constrained, "KeaneBumpFunction", 150, best=-0.8, worst=1e-9, dim=18)
    },
}


class Ours:
    """Ask and tell. Without ``start`` it has its own design."""

    def __init__(self, task, seed, start=None, device="cpu"):
        counts = {"num_objectives": task.objectives, "num_constraints": task.constraints}
        self.inner = torchkrig.Optimizer(
            [(0, 1)] * task.d, budget=task.budget, initial=start, seed=seed, device=device, **counts
        )
        self.ask, self.tell = self.inner.ask, self.inner.tell

    def recommended(self):
        return self.inner.result().x


class Optuna:
    """``GPSampler`` likewise. It is told whether there is noise, and sees running trials."""

    def __init__(self, task, seed, start=None, device="cpu"):
        import optuna

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        start = latin_hypercube(task.initial, task.d, seed) if start is None else start
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            sampler = optuna.samplers.GPSampler(
                seed=seed, deterministic_objective=not task.noise, n_startup_trials=len(start)
            )
        self.study = optuna.create_study(sampler=sampler, directions=["minimize"] * task.objectives)
        self.names, self.task = [f"x{i:03}" for i in range(task.d)], task
        for x in start:
            self.study.enqueue_trial(dict(zip(self.names, map(float, x), strict=True)))

    def ask(self, count):
        self.trials, X = [], []
        for _ in range(count):
            self.trials.append(trial := self.study.ask())
            X.append([trial.suggest_float(name, 0, 1) for name in self.names])
        return np.array(X)

    def tell(self, X, Y):
        for trial, y in zip(self.trials, Y, strict=True):
            for j, value in enumerate(y[self.task.objectives :]):
                trial.set_constraint(f"c{j}", float(value))
            self.study.tell(trial, y[: self.task.objectives].tolist())

    def recommended(self):
        return np.array([self.study.best_params[name] for name in self.names])


METHODS = {"torchkrig": Ours, "optuna": Optuna}
