"""Searches of the unit cube, each started as its own users start it.

``method(fun, d, budget, seed)`` minimises ``fun`` with at least ``budget`` evaluations. The caller
sees the values through ``fun``, and ignores any beyond the budget.
"""

import contextlib
import io
import logging
import warnings

import numpy as np
import scipy.optimize

from benchmarks.peers import search, turbo
from benchmarks.problems.cube import latin_hypercube

FIRST_RADIUS = 0.25
OPTUNA_STARTUP = 10  # random trials, which is its default


class _Counted:
    """An objective that knows how much of the budget is left."""

    def __init__(self, fun, budget: int):
        self.fun = fun
        self.left = budget

    def __call__(self, u) -> float:
        self.left -= 1
        return self.fun(np.clip(np.ravel(u), 0, 1))


def cobyqa(fun, d, budget, seed):
    """Run SciPy's COBYQA from the centre and, whenever it stops, again from a random point."""
    counted = _Counted(fun, budget)
    rng = np.random.default_rng(seed)
    start = np.full(d, 0.5)
    while counted.left > 0:
        options = {"maxfev": counted.left, "initial_tr_radius": FIRST_RADIUS}
        scipy.optimize.minimize(
            counted, start, method="COBYQA", bounds=[(0, 1)] * d, options=options
        )
        start = rng.random(d)


def bads(fun, d, budget, seed):
    """Run PyBADS from the centre and, whenever it stops, again from a random point."""
    from pybads import BADS

    counted = _Counted(fun, budget)
    rng = np.random.default_rng(seed)
    start = np.full(d, 0.5)
    limits = [np.full(d, limit) for limit in (0.0, 1.0, 0.1, 0.9)]  # hard, and then plausible
    logging.disable(logging.WARNING)
    while counted.left > 0:
        options = {
            "max_fun_evals": max(counted.left, 2 * d),  # Its design needs that much room.
            "uncertainty_handling": False,
            "display": "off",
            "random_seed": seed,
        }
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            BADS(counted, start, *limits, options=options).optimize()
        start = rng.uniform(0.1, 0.9, d)


def cma_es(fun, d, budget, seed):
    """Run CMA-ES from the centre."""
    search.cma_es(fun, np.full((1, d), 0.5), budget - 1, seed, "cpu")


def optuna_gp(fun, d, budget, seed):
    """Run Optuna's ``GPSampler`` with its defaults."""
    start = np.random.default_rng(seed).random((OPTUNA_STARTUP, d))
    search.optuna_gp(fun, start, budget - OPTUNA_STARTUP, seed, "cpu", deterministic=False)


def turbo_1(fun, d, budget, seed):
    """Run TuRBO-1 from a Latin hypercube of ``2d`` points, as its tutorial does."""
    turbo.turbo(fun, latin_hypercube(2 * d, d, seed), budget - 2 * d, seed, "cpu")


PEERS = {"cobyqa": cobyqa, "bads": bads, "cma": cma_es, "optuna": optuna_gp, "turbo": turbo_1}
