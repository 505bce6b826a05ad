"""Searches of conditional spaces, ours and the peers', behind one signature.

``method(fun, tree, start, budget, seed)`` minimises ``fun`` in ``budget`` evaluations, of which the
first are the points in the list ``start``.
"""

import warnings
from functools import partial

import numpy as np

import torchkrig
from benchmarks.problems.conditional import Node, random_point, walk
from benchmarks.problems.mixed import Options, Range


def _declared(node: Node):
    domain = node.domain
    if isinstance(domain, Options):
        return torchkrig.Choice(domain.values, when=node.when)
    kind = torchkrig.Integer if domain.step else torchkrig.Real
    return kind(domain.low, domain.high, log=domain.log, when=node.when)


def ours(fun, tree, start, budget, seed):
    """Run ``minimize`` with its defaults, and with the conditions declared."""
    bounds = {name: _declared(node) for name, node in tree.items()}
    torchkrig.minimize(fun, bounds, budget=budget, initial=start, seed=seed, progress=False)


def _ask(trial, name: str, domain: Range | Options) -> object:
    if isinstance(domain, Options):
        return trial.suggest_categorical(name, domain.values)
    suggest = trial.suggest_int if domain.step else trial.suggest_float
    return suggest(name, domain.low, domain.high, log=domain.log)


def in_optuna(sampler_name, fun, tree, start, budget, seed, **settings):
    """Run the sampler of this name on an objective that asks only for the active inputs."""
    import optuna

    from torchkrig.optuna import KrigingSampler

    samplers = vars(optuna.samplers) | {"KrigingSampler": KrigingSampler}
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    with warnings.catch_warnings(action="ignore", category=optuna.exceptions.ExperimentalWarning):
        sampler = samplers[sampler_name](seed=seed, n_startup_trials=len(start), **settings)
    study = optuna.create_study(sampler=sampler)
    for point in start:
        study.enqueue_trial(point)
    study.optimize(lambda trial: fun(walk(tree, partial(_ask, trial))), n_trials=budget)


def random_search(fun, tree, start, budget, seed):
    """Evaluate random points."""
    rng = np.random.default_rng([seed, 2])  # independent of the design and of the problem
    for point in start + [random_point(tree, rng) for _ in range(budget - len(start))]:
        fun(point)
