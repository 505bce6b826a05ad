"""The peers of the search benchmark.

Each minimises ``fun`` over the unit cube, evaluating ``start`` and then ``steps`` points.
"""

import warnings

import numpy as np
import torch


def botorch_loop(fun, start, steps, seed, device):
    """``SingleTaskGP`` refitted at each step, with LogEI."""
    from botorch.acquisition import LogExpectedImprovement
    from botorch.exceptions import ModelFittingError
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    X = torch.tensor(start, device=device)
    Y = X.new_tensor([[-fun(x)] for x in start])
    cube = torch.stack([torch.zeros_like(X[0]), torch.ones_like(X[0])])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for _ in range(steps):
            model = SingleTaskGP(X, Y)
            try:
                fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            except ModelFittingError:
                model.eval()
            x, _ = optimize_acqf(
                LogExpectedImprovement(model, Y.max()),
                cube,
                q=1,
                num_restarts=10,
                raw_samples=512,
                options={"sample_around_best": True},
            )
            X, Y = torch.cat([X, x]), torch.cat([Y, X.new_tensor([[-fun(x[0].cpu().numpy())]])])


def optuna_gp(fun, start, steps, seed, device):
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    names = [f"x{i:03}" for i in range(start.shape[1])]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sampler = optuna.samplers.GPSampler(
            seed=seed, deterministic_objective=True, n_startup_trials=len(start)
        )
        study = optuna.create_study(sampler=sampler)
        for x in start:
            study.enqueue_trial(dict(zip(names, map(float, x), strict=True)))
        study.optimize(
            lambda trial: fun(np.array([trial.suggest_float(name, 0, 1) for name in names])),
            n_trials=len(start) + steps,
        )


def cma_es(fun, start, steps, seed, device):
    """CMA-ES from the best initial point, with a step of a fifth of the range."""
    import cma

    best = start[np.argmin([fun(x) for x in start])]
    options = {"bounds": [0, 1], "seed": seed + 1, "verbose": -9}
    strategy = cma.CMAEvolutionStrategy(best, 0.2, options)
    while steps > 0:
        points = strategy.ask()
        values = [fun(x) for x in points[:steps]]
        steps -= len(points)
        if steps > 0:
            strategy.tell(points, values)


def random_search(fun, start, steps, seed, device):
    for x in [*start, *np.random.default_rng(seed + 1000).random((steps, start.shape[1]))]:
        fun(x)


PEERS = {"botorch": botorch_loop, "optuna": optuna_gp, "cma": cma_es, "random": random_search}
