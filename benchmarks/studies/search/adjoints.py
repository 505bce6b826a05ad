"""A search with gradients against L-BFGS-B, or SLSQP under constraints."""

import time
from functools import partial
from itertools import product

import numpy as np
import scipy.optimize
import torch

import torchkrig
from benchmarks.common import Record, geometric_mean, study_parser, table
from benchmarks.problems.adjoints import CASES

BUDGET = 25
ERRORS = (0.0, 0.2)  # of each gradient's size
CONVERGED = 1e-6  # of the whole descent: nobody needs to come closer
SLACK = 1e-4  # by which a constraint may be broken


class Adjoint:
    """One seed's problem. It gives values and inexact gradients, and notes the feasible values."""

    def __init__(self, name: str, seed: int, error: float):
        self.d = CASES[name].d
        self.simulate = CASES[name].build(self.d, np.random.default_rng(seed))
        self.rng = np.random.default_rng([seed, 1])
        self.error = error
        self.seen = {}
        self.values = []

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if x.tobytes() not in self.seen:
            point = torch.tensor(x)
            values = self.simulate(point).reshape(-1).numpy()
            slopes = torch.autograd.functional.jacobian(self.simulate, point).reshape(-1, self.d)
            sizes = self.error * slopes.square().mean(dim=1, keepdim=True).sqrt().numpy()
            errors = sizes * self.rng.normal(size=slopes.shape)
            self.seen[x.tobytes()] = values, slopes.numpy() + errors
            self.values.append(values[0] if (values[1:] <= SLACK).all() else np.inf)
        return self.seen[x.tobytes()]

    @property
    def num_constraints(self) -> int:
        return self.simulate(torch.ones(self.d, dtype=torch.float64)).numel() - 1

    def best(self, budget: int) -> np.ndarray:
        return np.minimum.accumulate(self.values[:budget])


def by_scipy(problem: Adjoint, budget: int) -> np.ndarray:
    limits = {
        "type": "ineq",
        "fun": lambda x: -problem(x)[0][1:],
        "jac": lambda x: -problem(x)[1][1:],
    }
    constrained = {"method": "SLSQP", "constraints": limits, "options": {"ftol": 1e-12}}
    free = {"method": "L-BFGS-B", "options": {"maxfun": budget, "ftol": 0, "gtol": 0}}
    scipy.optimize.minimize(
        lambda x: (problem(x)[0][0], problem(x)[1][0]),
        np.full(problem.d, 0.5),
        jac=True,
        bounds=[(0, 1)] * problem.d,
        **(constrained if problem.num_constraints else free),
    )
    return problem.best(budget)


def measure(name: str, seed: int, error: float) -> dict:
    """The calls that each method needs to reach SciPy's result; twice the budget for never."""
    problem = Adjoint(name, seed, error)
    bounds = [(0, 1)] * problem.d
    options = {"num_constraints": problem.num_constraints, "seed": seed}
    torchkrig.minimize(problem, bounds, budget=BUDGET, jac=True, **options)
    ours = problem.best(BUDGET)
    theirs = by_scipy(Adjoint(name, seed, error), BUDGET)
    least = by_scipy(Adjoint(name, seed, 0.0), 20 * BUDGET)[-1]
    first = next(iter(problem.seen.values()))[0][0]
    # Under constraints, closer results differ only in how much of the slack they use.
    tolerance = 10 * SLACK if problem.num_constraints else CONVERGED
    target = max(theirs[-1], least + tolerance * abs(first - least))
    calls = [np.append(curve <= target, True).argmax() + 1 for curve in (ours, theirs)]
    return {"ours": int(calls[0]) if ours[-1] <= target else 2 * BUDGET, "theirs": int(calls[1])}


def step_ratio() -> dict:
    """The CPU time of a search with gradients at d = 30 over that of one without."""
    seconds = []
    for jac in True, False:
        problem = Adjoint("springs30", seed=0, error=0.0)
        fun = problem if jac else lambda x, problem=problem: problem(x)[0]
        start = time.process_time()
        torchkrig.minimize(fun, [(0, 1)] * 30, budget=40, initial=10, jac=jac, seed=0)
        seconds.append(time.process_time() - start)
    return {"ratio": seconds[0] / seconds[1]}


def report(record: Record, seeds: int) -> str:
    def ratio(names: list[str], error: float) -> float:
        runs = [run for run in record.rows(error=error) if run["case"] in names]
        return geometric_mean([run["ours"] / run["theirs"] for run in runs if run["seed"] < seeds])

    groups = {}
    for title, aside in {"**Kept aside**": True, "**Used in development**": False}.items():
        names = [name for name, case in CASES.items() if case.aside == aside]
        groups |= {name: [name] for name in names} | {title: names}
    rows = [[title, *(ratio(names, error) for error in ERRORS)] for title, names in groups.items()]
    (cost,) = record.rows(case="cost")
    calls = table(["Our calls over SciPy's", "Exact gradients", "Errors of a fifth"], rows)
    return f"{calls}\n\nA step with gradients at d = 30 costs {cost['ratio']:.1f} plain steps."


def main(arguments: list[str]) -> None:
    options = study_parser("adjoints", __doc__, seeds=20).parse_args(arguments)
    record = Record(options)
    for seed, name, error in product(range(options.seeds), CASES, ERRORS):
        record.run(partial(measure, name, seed, error), case=name, seed=seed, error=error)
    record.run(step_ratio, case="cost")
    record.publish(report(record, options.seeds))
