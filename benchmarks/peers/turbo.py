"""TuRBO-1, with the settings of Eriksson et al. (2019) and the signature of ``peers.search``."""

import warnings

import torch
from botorch.models import SingleTaskGP
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from benchmarks.problems.cube import latin_hypercube

FIRST_SIDE = 0.8
SMALLEST_SIDE = 2**-7
LARGEST_SIDE = 1.6
SUCCESSES_TO_GROW = 3
LEAST_GAIN = 1e-3  # of the best value, for a batch to be a success
ADAM_STEPS = 50
MOVED_INPUTS = 20  # of a candidate, on average


def turbo(fun, start, steps, seed, device, batch_size=1):
    """Run TuRBO-1. Whenever its region collapses, it starts again from a new design."""
    torch.manual_seed(seed)
    n, d = start.shape
    left = n + steps
    while left > 0:
        left -= _search_one_region(fun, start[:left], left, batch_size, device)
        start = latin_hypercube(n, d, seed + 1000 + left)


def _search_one_region(fun, design, budget: int, batch_size: int, device: str) -> int:
    """Search until the region collapses or the budget is spent. Return the evaluations made."""
    X = torch.tensor(design, device=device)
    y = X.new_tensor([fun(x) for x in design])
    failed_points_to_shrink = max(4, X.shape[1])
    side = FIRST_SIDE
    successes = 0
    failures = 0
    while side >= SMALLEST_SIDE and len(y) < budget:
        points = _propose(X, y, side, count=min(batch_size, budget - len(y)))
        values = y.new_tensor([fun(x) for x in points.cpu().numpy()])
        if values.min() < y.min() - LEAST_GAIN * y.min().abs():
            successes += 1
            failures = 0
        else:
            successes = 0
            failures += 1

        if successes == SUCCESSES_TO_GROW:
            side = min(2 * side, LARGEST_SIDE)
            successes = 0
        if failures * batch_size >= failed_points_to_shrink:
            side = side / 2
            failures = 0
        X = torch.cat([X, points])
        y = torch.cat([y, values])
    return len(y)


def _loss(model: SingleTaskGP, X: Tensor) -> Tensor:
    """Return a loss with the gradient of GPyTorch's negative marginal likelihood, in less time."""
    kernel = model.covar_module
    residuals = model.train_targets - model.mean_module.constant
    scaled = (X - X.mean(dim=0)) * (5**0.5 / kernel.base_kernel.lengthscale)
    norms = scaled.square().sum(dim=-1)
    squared = torch.addmm(norms[:, None] + norms, scaled, scaled.T, alpha=-2).clamp_min(1e-30)
    distances = squared.sqrt()
    K = kernel.outputscale * (1 + distances + squared / 3) * (-distances).exp()
    K = K + model.likelihood.noise.expand(len(X)).diag()
    with torch.no_grad():
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(K))
        alpha = inverse @ residuals
    covariance_term = ((inverse - alpha.outer(alpha)) * K).sum() / 2
    return (covariance_term + alpha @ residuals) / len(X)


def _fit(X: Tensor, y: Tensor) -> SingleTaskGP:
    """Fit the paper's model: a Matérn kernel with bounded hyperparameters, by Adam."""
    matern = MaternKernel(ard_num_dims=X.shape[1], lengthscale_constraint=Interval(0.005, 2))
    matern.lengthscale = 0.5
    kernel = ScaleKernel(matern, outputscale_constraint=Interval(0.05, 20))
    kernel.outputscale = 1.0
    likelihood = GaussianLikelihood(noise_constraint=Interval(5e-4, 0.2))
    likelihood.noise = 0.005
    model = SingleTaskGP(X, y[:, None], likelihood=likelihood, covar_module=kernel)

    adam = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(ADAM_STEPS):
        adam.zero_grad()
        _loss(model, X).backward()
        adam.step()
    return model.eval()


def _candidates(centre: Tensor, lengthscales: Tensor, side: float) -> Tensor:
    """Return points that differ from the centre in some inputs, within the trust region."""
    d = len(centre)
    count = min(100 * d, 5000)
    logs = lengthscales.log()
    radii = side / 2 * (logs - logs.mean()).exp()
    low = (centre - radii).clamp(0, 1)
    high = (centre + radii).clamp(0, 1)

    moved = torch.rand(count, d) < MOVED_INPUTS / d
    moved[torch.arange(count), torch.randint(d, (count,))] = True  # at least one in each
    sobol = torch.quasirandom.SobolEngine(d, scramble=True).draw(count).to(centre)
    return torch.where(moved.to(centre.device), torch.lerp(low, high, sobol), centre)


def _propose(X: Tensor, y: Tensor, side: float, count: int) -> Tensor:
    """Return ``count x d`` points by Thompson sampling: the least candidate of each path."""
    with warnings.catch_warnings(action="ignore"):
        model = _fit(X, y)
        with torch.no_grad():
            lengthscales = model.covar_module.base_kernel.lengthscale[0]
            candidates = _candidates(X[y.argmin()], lengthscales, side)
            paths = draw_matheron_paths(model, torch.Size([count]))(candidates)
    chosen = []
    for path in paths:
        path[chosen] = torch.inf
        chosen.append(int(path.argmin()))
    return candidates[chosen]
