"""The peers of the search benchmark.

Each minimises ``fun`` over the unit cube, evaluating ``start`` and then ``steps`` points.
"""

import warnings

import numpy as np
import torch

from benchmarks.problems.cube import latin_hypercube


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


def optuna_gp(fun, start, steps, seed, device, exact=True):
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    names = [f"x{i:03}" for i in range(start.shape[1])]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sampler = optuna.samplers.GPSampler(
            seed=seed, deterministic_objective=exact, n_startup_trials=len(start)
        )
        study = optuna.create_study(sampler=sampler)
        for x in start:
            study.enqueue_trial(dict(zip(names, map(float, x), strict=True)))
        study.optimize(
            lambda trial: fun(np.array([trial.suggest_float(name, 0, 1) for name in names])),
            n_trials=len(start) + steps,
        )


def turbo(fun, start, steps, seed, device, batch=1):
    """TuRBO-1 with the settings of Eriksson et al. (2019). It restarts from a new design."""
    torch.manual_seed(seed)
    (n, d), left = start.shape, len(start) + steps
    while left > 0:
        X = torch.tensor(start[:left], device=device)
        y = X.new_tensor([fun(x) for x in start[:left]])
        side, successes, failures = 0.8, 0, 0
        while side >= 2**-7 and len(y) < left:
            new = _thompson(X, y, side, min(batch, left - len(y)))
            values = y.new_tensor([fun(x) for x in new.cpu().numpy()])
            success = bool(values.min() < y.min() - 1e-3 * y.min().abs())
            successes, failures = (successes + 1, 0) if success else (0, failures + 1)
            if successes == 3:
                side, successes = min(2 * side, 1.6), 0
            if failures * batch >= max(4, d):
                side, failures = side / 2, 0
            X, y = torch.cat([X, new]), torch.cat([y, values])
        left -= len(y)
        start = latin_hypercube(n, d, seed + 1000 + left)


def _misfit(model, X):
    """A loss with the gradient of GPyTorch's negative marginal likelihood, in less time."""
    kernel, residuals = model.covar_module, model.train_targets - model.mean_module.constant
    Z = (X - X.mean(0)) * (5**0.5 / kernel.base_kernel.lengthscale)
    norms = Z.square().sum(-1)
    square = torch.addmm(norms[:, None] + norms, Z, Z.T, alpha=-2).clamp_min(1e-30)
    K = kernel.outputscale * (1 + (s := square.sqrt()) + square / 3) * (-s).exp()
    K = K + model.likelihood.noise.expand(len(X)).diag()
    with torch.no_grad():
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(K))
        alpha = inverse @ residuals
    return (((inverse - alpha.outer(alpha)) * K).sum() / 2 + alpha @ residuals) / len(X)


def _thompson(X, y, side, batch):
    """The least point of each posterior path, among moves of the best row within its region."""
    from botorch.models import SingleTaskGP
    from botorch.sampling.pathwise import draw_matheron_paths
    from gpytorch import constraints, kernels, likelihoods

    d, within = X.shape[1], constraints.Interval
    matern = kernels.MaternKernel(ard_num_dims=d, lengthscale_constraint=within(0.005, 2))
    kernel = kernels.ScaleKernel(matern, outputscale_constraint=within(0.05, 20))
    noise = likelihoods.GaussianLikelihood(noise_constraint=within(5e-4, 0.2))
    matern.lengthscale, kernel.outputscale, noise.noise = 0.5, 1.0, 0.005
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = SingleTaskGP(X, y[:, None], likelihood=noise, covar_module=kernel)
        adam = torch.optim.Adam(model.parameters(), lr=0.1)
        for _ in range(50):
            adam.zero_grad()
            _misfit(model, X).backward()
            adam.step()
        with torch.no_grad():
            logs, best, count = matern.lengthscale[0].log(), X[y.argmin()], min(100 * d, 5000)
            radii = side / 2 * (logs - logs.mean()).exp()
            low, high = (best - radii).clamp(0, 1), (best + radii).clamp(0, 1)
            moved = torch.rand(count, d) < 20 / d
            moved[torch.arange(count), torch.randint(d, (count,))] = True
            V = torch.quasirandom.SobolEngine(d, scramble=True).draw(count).to(X)
            points = torch.lerp(low, high, V).where(moved.to(X.device), best)
            paths, chosen = draw_matheron_paths(model.eval(), torch.Size([batch]))(points), []
            for path in paths:
                path[chosen] = torch.inf
                chosen.append(int(path.argmin()))
            return points[chosen]


def cma_es(fun, start, steps, seed, device, centred=False):
    """CMA-ES from the best initial point, or the centre, with a step of a fifth of the range."""
    import cma

    best = start[np.argmin([fun(x) for x in start])]
    options = {"bounds": [0, 1], "seed": seed + 1, "verbose": -9}
    strategy = cma.CMAEvolutionStrategy([0.5] * len(best) if centred else best, 0.2, options)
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
