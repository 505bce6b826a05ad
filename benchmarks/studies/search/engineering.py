"""Constraints and several objectives: BoTorch's engineering problems, and the truss."""

from functools import partial

import numpy as np
import torch
from botorch.test_functions import SpeedReducer, VehicleSafety
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning

from benchmarks.common import Record, study_parser, table
from torchkrig import minimize
from torchkrig.problems import TrussTradeoff

TRUSS_REFERENCE = (1500.0, 60.0)  # kg, mm


def hypervolume(front, reference):
    front, reference = (-torch.as_tensor(t, dtype=torch.float64).cpu() for t in (front, reference))
    return float(DominatedPartitioning(reference, front).compute_hypervolume())


def speed_reducer(**options):
    problem = SpeedReducer()

    def fun(x):
        return torch.cat([problem(x).reshape(1), -problem.evaluate_slack(x).flatten()])

    result = minimize(
        fun, problem.bounds, budget=60, num_constraints=problem.num_constraints, **options
    )
    return result.fun if result.feasible else np.inf


def vehicle_safety(**options):
    problem = VehicleSafety()
    result = minimize(problem, problem.bounds, budget=50, num_objectives=3, **options)
    return hypervolume(result.pareto_Y, problem.ref_point) / problem.max_hv


def best_truss_front(truss, count=12):
    """The least mass at each of several deflections, by SLSQP on thousands of evaluations."""
    from scipy.optimize import minimize as local

    front, x = [], np.full(40, 50.0)
    for limit in np.geomspace(truss(x)[1] * 1.01, TRUSS_REFERENCE[1], count):
        constraint = {
            "type": "ineq",
            "fun": lambda x, limit=limit: np.r_[1 - truss(x)[1] / limit, -truss(x)[2:]],
        }
        x = local(
            lambda x: truss(x)[0] / 10,
            x,
            bounds=truss.bounds,
            constraints=constraint,
            options={"maxiter": 300},
        ).x
        front.append(truss(x)[:2])
    return np.array(front)


def truss_tradeoff(**options):
    truss = TrussTradeoff()
    result = minimize(
        truss, truss.bounds, budget=150, num_objectives=2, num_constraints=10, **options
    )
    return hypervolume(result.pareto_Y, TRUSS_REFERENCE) / hypervolume(
        best_truss_front(truss, 40), TRUSS_REFERENCE
    )


PROBLEMS = {
    "SpeedReducer: best feasible value in 60": speed_reducer,
    "VehicleSafety: share of the best hypervolume in 50": vehicle_safety,
    "Truss: share of the best hypervolume in 150": truss_tradeoff,
}


# An initial design larger than any budget leaves a plain Latin hypercube.
METHODS = {"torchkrig": {}, "Latin hypercube": {"initial": 10_000}}


def measure(solve, method, seed, device):
    return {"value": float(solve(seed=seed, device=device, progress=False, **METHODS[method]))}


def main(arguments):
    options = study_parser("engineering", __doc__).parse_args(arguments)
    record, rows = Record(options), []
    for name, solve in PROBLEMS.items():
        cells = []
        for method in METHODS:
            run, key = partial(measure, solve, method), {"case": name, "method": method}
            values = [
                record.run(partial(run, seed, options.device), seed=seed, **key)["value"]
                for seed in range(options.seeds)
            ]
            cells.append(", ".join(f"{v:.4g}" if v < np.inf else "infeasible" for v in values))
        rows.append([name, *cells])
    record.publish(table(["Problem, for each seed", *METHODS], rows))
