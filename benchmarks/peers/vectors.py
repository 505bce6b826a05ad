"""Local methods on the unit cube that use the whole vector which a simulator returns.

Every call of the simulator counts against the budget, those for finite differences included.
"""

from contextlib import suppress

import numpy as np
import scipy.optimize

FIRST_RADIUS = 0.1
NOISY_DIFFERENCE = 0.05  # SciPy's default step would measure nothing but the noise.


class Spent(Exception):
    """A method asked for more evaluations than its budget."""


class Budgeted:
    """A simulator that runs once at each point, and at so many points at most."""

    def __init__(self, simulate, budget: float):
        self.simulate = simulate
        self.budget = budget
        self.outputs = {}

    def __call__(self, u: np.ndarray) -> np.ndarray:
        u = np.clip(u, 0, 1)  # COBYLA steps outside its bounds.
        point = tuple(u)
        if point not in self.outputs:
            if len(self.outputs) >= self.budget:
                raise Spent
            self.outputs[point] = self.simulate(u)
        return self.outputs[point].copy()


def dfo_ls(residuals, d: int, budget: int, noisy: bool, seed: int) -> np.ndarray:
    """Run DFO-LS from the centre, and return its answer."""
    import dfols

    np.random.seed(seed)  # noqa: NPY002 (It draws from the global generator.)
    solution = dfols.solve(
        residuals,
        np.full(d, 0.5),
        bounds=(np.zeros(d), np.ones(d)),
        rhobeg=FIRST_RADIUS,
        maxfun=budget,
        objfun_has_noise=noisy,
        do_logging=False,
    )
    return solution.x


def scipy_least_squares(residuals, d: int, budget: int, noisy: bool, seed: int) -> np.ndarray:
    """Run SciPy's ``least_squares`` from the centre, and return the best point that it saw."""
    budgeted = Budgeted(residuals, budget)
    step = NOISY_DIFFERENCE if noisy else None
    with suppress(Spent):
        scipy.optimize.least_squares(budgeted, np.full(d, 0.5), bounds=(0, 1), diff_step=step)
    seen = budgeted.outputs
    return np.array(min(seen, key=lambda point: np.sum(seen[point] ** 2)))


FITTERS = {"dfols": dfo_ls, "scipy": scipy_least_squares}

# SciPy's methods for constraints, and their options.
DESIGNERS = {
    "COBYQA": {"initial_tr_radius": FIRST_RADIUS},
    "COBYLA": {"rhobeg": FIRST_RADIUS},
    "SLSQP": {},
}


def improve(method: str, simulate, baseline: np.ndarray, budget: float) -> np.ndarray:
    """Run one of the ``DESIGNERS``. Return the cost and constraints of each point, in order."""
    budgeted = Budgeted(simulate, budget)
    with suppress(Spent):
        scipy.optimize.minimize(
            lambda u: budgeted(u)[0],
            baseline,
            method=method,
            bounds=[(0, 1)] * len(baseline),
            constraints=scipy.optimize.NonlinearConstraint(lambda u: budgeted(u)[1:], -np.inf, 0),
            options=DESIGNERS[method],
        )
    return np.array(list(budgeted.outputs.values()))
