"""Constraints and several objectives: BoTorch's engineering problems, and the truss."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.optimize
import torch
from botorch.test_functions import SpeedReducer, VehicleSafety

from benchmarks.common import Record, study_parser, table
from benchmarks.problems.tasks import hypervolume
from torchkrig import minimize
from torchkrig.problems import TrussTradeoff

# The reference point of the truss's hypervolume.
MOST_MASS = 1500.0  # kg
MOST_DEFLECTION = 60.0  # mm


def speed_reducer(**options) -> float:
    """Return the best feasible value that a search with these options finds, or infinity."""
    problem = SpeedReducer()

    def fun(x):
        value = problem(x).reshape(1)
        violations = -problem.evaluate_slack(x).flatten()
        return torch.cat([value, violations])

    constraints = problem.num_constraints
    result = minimize(fun, problem.bounds, budget=60, num_constraints=constraints, **options)
    return result.fun if result.feasible else np.inf


def vehicle_safety(**options) -> float:
    """Return the share of the greatest hypervolume that a search with these options finds."""
    problem = VehicleSafety()
    result = minimize(problem, problem.bounds, budget=50, num_objectives=3, **options)
    return hypervolume(result.pareto_Y, problem.ref_point) / problem.max_hv


def best_truss_front(truss: TrussTradeoff, count: int = 40) -> np.ndarray:
    """Return ``count x 2`` masses and deflections, by SLSQP on thousands of evaluations."""

    def scaled_mass(sections):
        return truss(sections)[0] / 10

    def slacks(sections, limit):
        _, deflection, *violations = truss(sections)
        return np.r_[1 - deflection / limit, -np.array(violations)]

    sections = np.full(40, 50.0)  # the stiffest truss
    least_deflection = truss(sections)[1]
    front = []
    for limit in np.geomspace(1.01 * least_deflection, MOST_DEFLECTION, count):
        sections = scipy.optimize.minimize(
            scaled_mass,
            x0=sections,
            bounds=truss.bounds,
            constraints={"type": "ineq", "fun": slacks, "args": (limit,)},
            options={"maxiter": 300},
        ).x
        front.append(truss(sections)[:2])
    return np.array(front)


def truss_tradeoff(**options) -> float:
    """Return the share of SLSQP's hypervolume that a search with these options finds."""
    truss = TrussTradeoff()
    result = minimize(
        truss, truss.bounds, budget=150, num_objectives=2, num_constraints=10, **options
    )
    reference = (MOST_MASS, MOST_DEFLECTION)
    return hypervolume(result.pareto_Y, reference) / hypervolume(best_truss_front(truss), reference)


PROBLEMS = {
    "SpeedReducer: best feasible value in 60": speed_reducer,
    "VehicleSafety: share of the best hypervolume in 50": vehicle_safety,
    "Truss: share of the best hypervolume in 150": truss_tradeoff,
}

# An initial design larger than any budget leaves a plain Latin hypercube.
METHODS = {"torchkrig": {}, "Latin hypercube": {"initial": 10_000}}


def measure(solve: Callable, method: str, seed: int, device: str) -> dict:
    return {"value": float(solve(seed=seed, device=device, progress=False, **METHODS[method]))}


def as_text(value: float) -> str:
    return f"{value:.4g}" if value < np.inf else "infeasible"


def main(arguments: list[str]) -> None:
    options = study_parser("engineering", __doc__).parse_args(arguments)
    record = Record(options)

    rows = []
    for name, solve in PROBLEMS.items():
        row = [name]
        for method in METHODS:
            one_seed = partial(measure, solve, method, device=options.device)
            runs = record.run_seeds(one_seed, options.seeds, case=name, method=method)
            row.append(", ".join(as_text(run["value"]) for run in runs))
        rows.append(row)
    record.publish(table(["Problem, for each seed", *METHODS], rows))
