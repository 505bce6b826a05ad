"""Searches of the unit cube, ours and the peers', behind one signature. TuRBO has its own file.

``method(fun, start, steps, seed, device)`` minimises ``fun``. It evaluates the ``n x d`` design
``start``, and then ``steps`` points of its choice. The caller sees the values through ``fun``.
"""

import warnings

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.exceptions import ModelFittingError
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood

import torchkrig

CMA_STEP = 0.2  # of the cube's side


def ours(fun, start, steps, seed, device, **options):
    """Run ``minimize`` with these options. With ``initial=None`` it makes its own design."""
    n, d = start.shape
    options.setdefault("initial", start)
    torchkrig.minimize(
        fun, [(0, 1)] * d, budget=n + steps, seed=seed, device=device, progress=False, **options
    )


def _botorch_proposal(Model, X: torch.Tensor, Y: torch.Tensor) -> torch.Tensor:
    """Return the ``1 x d`` point that maximises LogEI under a fresh ``Model(X, Y)``."""
    model = Model(X, Y)
    try:
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    except ModelFittingError:
        model.eval()  # Go on with the initial hyperparameters.
    point, _ = optimize_acqf(
        LogExpectedImprovement(model, Y.max()),
        bounds=torch.stack([torch.zeros_like(X[0]), torch.ones_like(X[0])]),
        q=1,
        num_restarts=10,
        raw_samples=512,
        options={"sample_around_best": True},
    )
    return point


def botorch_loop(fun, start, steps, seed, device, Model=SingleTaskGP):
    """Run BoTorch's usual loop: a model that is fitted anew at each step, with LogEI."""
    torch.manual_seed(seed)
    X = torch.tensor(start, device=device)
    Y = X.new_tensor([[-fun(x)] for x in start])  # BoTorch maximises.
    with warnings.catch_warnings(action="ignore"):
        for _ in range(steps):
            point = _botorch_proposal(Model, X, Y)
            value = -fun(point[0].cpu().numpy())
            X = torch.cat([X, point])
            Y = torch.cat([Y, X.new_tensor([[value]])])


def optuna_gp(fun, start, steps, seed, device, deterministic=True):
    """Run Optuna's ``GPSampler``."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    n, d = start.shape
    names = [f"x{i:03}" for i in range(d)]

    def objective(trial):
        return fun(np.array([trial.suggest_float(name, 0, 1) for name in names]))

    with warnings.catch_warnings(action="ignore"):
        sampler = optuna.samplers.GPSampler(
            seed=seed, deterministic_objective=deterministic, n_startup_trials=n
        )
        study = optuna.create_study(sampler=sampler)
        for x in start:
            study.enqueue_trial(dict(zip(names, x.tolist(), strict=True)))
        study.optimize(objective, n_trials=n + steps)


def cma_es(fun, start, steps, seed, device, centred=False):
    """Run CMA-ES from the best point of the design or, if ``centred``, from the cube's centre."""
    import cma

    best = start[np.argmin([fun(x) for x in start])]
    mean = [0.5] * len(best) if centred else best
    options = {"bounds": [0, 1], "seed": seed + 1, "verbose": -9}  # To cma, 0 is no seed.
    strategy = cma.CMAEvolutionStrategy(mean, CMA_STEP, options)
    left = steps
    while left > 0:
        generation = strategy.ask()
        values = [fun(x) for x in generation[:left]]
        left -= len(generation)
        if left > 0:
            strategy.tell(generation, values)


def random_search(fun, start, steps, seed, device):
    """Evaluate uniform points."""
    rng = np.random.default_rng(seed + 1000)  # The design was drawn with the seed itself.
    for x in [*start, *rng.random((steps, start.shape[1]))]:
        fun(x)
