"""Our search and Optuna's behind one interface of ask and tell, for the problems in ``tasks``.

Each takes a task, a seed, a device and, optionally, the ``n x d`` design to ``start`` with.
"""

import warnings

import numpy as np

import torchkrig
from benchmarks.problems.cube import latin_hypercube
from benchmarks.problems.tasks import Task


class Ours:
    """The default ``Optimizer``. Without ``start`` it makes its own design."""

    def __init__(self, task: Task, seed: int, start: np.ndarray | None = None, device="cpu"):
        self.optimizer = torchkrig.Optimizer(
            [(0, 1)] * task.d,
            budget=task.budget,
            initial=start,
            seed=seed,
            device=device,
            num_objectives=task.objectives,
            num_constraints=task.constraints,
        )

    def ask(self, count: int) -> np.ndarray:
        return self.optimizer.ask(count)

    def tell(self, X: np.ndarray, Y: np.ndarray) -> None:
        self.optimizer.tell(X, Y)

    def recommended(self) -> np.ndarray:
        return self.optimizer.result().x


class Optuna:
    """``GPSampler``, on the CPU. It is told whether there is noise, and sees running trials."""

    def __init__(self, task: Task, seed: int, start: np.ndarray | None = None, device="cpu"):
        import optuna

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        if start is None:
            start = latin_hypercube(task.initial, task.d, seed)
        with warnings.catch_warnings(action="ignore"):
            sampler = optuna.samplers.GPSampler(
                seed=seed, deterministic_objective=not task.noise, n_startup_trials=len(start)
            )
        self.study = optuna.create_study(sampler=sampler, directions=["minimize"] * task.objectives)
        self.objectives = task.objectives
        self.names = [f"x{i:03}" for i in range(task.d)]
        self.running = []
        for x in start:
            self.study.enqueue_trial(dict(zip(self.names, x.tolist(), strict=True)))

    def ask(self, count: int) -> np.ndarray:
        self.running = []
        points = []
        for _ in range(count):
            trial = self.study.ask()
            self.running.append(trial)
            points.append([trial.suggest_float(name, 0, 1) for name in self.names])
        return np.array(points)

    def tell(self, X: np.ndarray, Y: np.ndarray) -> None:
        """Finish the trials of the last ``ask``, in their order."""
        for trial, outputs in zip(self.running, Y, strict=True):
            for index, value in enumerate(outputs[self.objectives :]):
                trial.set_constraint(f"c{index}", float(value))
            self.study.tell(trial, outputs[: self.objectives].tolist())

    def recommended(self) -> np.ndarray:
        return np.array([self.study.best_params[name] for name in self.names])


METHODS = {"torchkrig": Ours, "optuna": Optuna}
