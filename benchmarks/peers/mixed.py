"""Searches of mixed spaces, ours and the peers', behind one signature.

``method(fun, space, start, budget, seed, device)`` minimises ``fun`` in ``budget`` evaluations,
of which the first are the points in the list ``start``. Some also take a ``batch_size``.
"""

import warnings

import numpy as np

import torchkrig
from benchmarks.problems.mixed import Options, Range, random_points


def _our_input(domain: Range | Options):
    if isinstance(domain, Options):
        kind = torchkrig.Levels if domain.ordered else torchkrig.Choice
        return kind(domain.values)
    if domain.step:
        return torchkrig.Integer(domain.low, domain.high, step=domain.step, log=domain.log)
    return torchkrig.Real(domain.low, domain.high, log=domain.log)


def ours(fun, space, start, budget, seed, device, batch_size=1):
    """Run ``minimize`` with its defaults."""
    bounds = {name: _our_input(domain) for name, domain in space.items()}
    options = {"batch_size": batch_size, "seed": seed, "device": device, "progress": False}
    torchkrig.minimize(fun, bounds, budget=budget, initial=start, **options)


# Optuna has no levels, so it gets their positions as integers, which keeps their order.


def _is_levels(domain: Range | Options) -> bool:
    return isinstance(domain, Options) and domain.ordered


def _optuna_parameter(domain: Range | Options, value: object) -> object:
    return domain.values.index(value) if _is_levels(domain) else value


def _suggest(trial, name: str, domain: Range | Options) -> object:
    if _is_levels(domain):
        return domain.values[trial.suggest_int(name, 0, len(domain.values) - 1)]
    if isinstance(domain, Options):
        return trial.suggest_categorical(name, domain.values)
    if domain.step:
        return trial.suggest_int(name, domain.low, domain.high, step=domain.step, log=domain.log)
    return trial.suggest_float(name, domain.low, domain.high, log=domain.log)


def optuna_study(sampler_name, fun, space, start, budget, seed, device, batch_size=1, **settings):
    """Run the sampler of Optuna that has this name, made with these ``settings``."""
    import optuna

    def ask(study):
        trial = study.ask()
        return trial, {name: _suggest(trial, name, domain) for name, domain in space.items()}

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    Sampler = getattr(optuna.samplers, sampler_name)
    with warnings.catch_warnings(action="ignore"):
        sampler = Sampler(seed=seed, n_startup_trials=len(start), **settings)
        study = optuna.create_study(sampler=sampler)
        for x in start:
            study.enqueue_trial({name: _optuna_parameter(space[name], x[name]) for name in space})
        for made in range(0, budget, batch_size):
            batch = [ask(study) for _ in range(min(batch_size, budget - made))]
            for trial, x in batch:
                study.tell(trial, fun(x))


def random_search(fun, space, start, budget, seed, device):
    """Evaluate random points, none of them twice."""
    rng = np.random.default_rng([seed, 2])  # independent of the design and of the problem
    for x in start + random_points(space, budget - len(start), rng, taken=start):
        fun(x)
