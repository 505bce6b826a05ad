"""Kriging by the textbook, in NumPy, sharing nothing with the library."""

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.special

KERNELS = ["matern52", "matern32", "matern12", "gaussian", "exponential", "power_exponential"]


def correlation(A, B, lengthscales, kernel, power=1.9):
    gaps = abs(np.asarray(A)[:, None] - np.asarray(B)[None]) / np.asarray(lengthscales)
    r = np.sqrt((gaps**2).sum(-1))
    return {
        "matern52": (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
        "matern32": (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
        "matern12": np.exp(-r),
        "gaussian": np.exp(-(r**2) / 2),
        "exponential": np.exp(-gaps.sum(-1)),
        "power_exponential": np.exp(-(gaps**power).sum(-1)),
    }[kernel]


def basis(X, trend):
    X = np.asarray(X)
    columns = [np.ones(len(X))] + [*X.T] * (trend != "constant")
    if trend == "quadratic":
        columns += [a * b for i, a in enumerate(X.T) for b in X.T[i:]]
    return np.stack(columns, 1)


def kriging(X, y, T, lengthscales, kernel="matern52", trend="constant", noise=0.0):
    """The mean, and the covariance over σ², from the bordered Kriging system."""
    K = correlation(X, X, lengthscales, kernel) + np.diag(np.broadcast_to(noise, len(X)))
    F = basis(X, trend)
    system = np.block([[K, F], [F.T, np.zeros((F.shape[1],) * 2)]])
    right = np.vstack([correlation(X, T, lengthscales, kernel), basis(T, trend).T])
    weights = np.linalg.solve(system, right)
    mean = weights[: len(X)].T @ np.asarray(y)
    return mean, correlation(T, T, lengthscales, kernel) - weights.T @ right


def profile(K, F, y):
    """The generalised least-squares coefficients and the residual sum of squares."""
    beta = np.linalg.solve(F.T @ np.linalg.solve(K, F), F.T @ np.linalg.solve(K, y))
    return beta, (y - F @ beta) @ np.linalg.solve(K, y - F @ beta)


def log_likelihood(K, F, y, restricted=False):
    """With the trend and σ² at their best."""
    count = len(y) - restricted * F.shape[1]
    value = count * (np.log(2 * np.pi * profile(K, F, y)[1] / count) + 1) + np.linalg.slogdet(K)[1]
    return -0.5 * (value + restricted * np.linalg.slogdet(F.T @ np.linalg.solve(K, F))[1])


def relaxed_log_likelihood(X, y, intervals, starts=8, seed=0):
    """The most that Petit's equation 15 reaches from random starts, with a Matérn 5/2 kernel.

    The ``intervals`` are half-lines, so the values solve a non-negative least-squares problem.
    The lengthscales follow by L-BFGS-B, within the library's limits.
    """
    X, y = np.asarray(X), np.asarray(y)
    (n, d), squares = X.shape, ((X[:, None] - X) / np.ptp(X, axis=0)) ** 2
    edge, way = y.copy(), np.zeros(n)
    for low, high in intervals:
        inside = (low <= y) & (y <= high)
        edge[inside], way[inside] = (low, 1) if np.isinf(high) else (high, -1)

    def misfit(logs):
        s = np.sqrt(5 * squares @ np.exp(logs))
        L = np.linalg.cholesky((1 + s + s * s / 3) * np.exp(-s) + 1e-10 * np.eye(n))
        white = scipy.linalg.solve_triangular(L, np.eye(n), lower=True)
        ones = white.sum(1) / np.linalg.norm(white.sum(1))
        A = white - np.outer(ones, ones @ white)
        residual, free = A @ edge, (A * way)[:, way != 0]
        if free.size:
            residual = residual + free @ scipy.optimize.nnls(free, -residual, maxiter=50 * n)[0]
        variance, alpha = residual @ residual / n, A.T @ residual
        W = (white.T @ white - np.outer(alpha, alpha) / variance) * (1 + s) * np.exp(-s)
        gradient = -5 / 12 * np.exp(logs) * np.tensordot(W, squares)
        return np.log(L.diagonal()).sum() + n / 2 * (np.log(2 * np.pi * variance) + 1), gradient

    rng, limits = np.random.default_rng(seed), [(np.log(1e-4 / d), np.log(1e4))] * d
    firsts = rng.normal(-1, 1.5, (starts, 1)) + rng.normal(size=(starts, d))
    fits = [scipy.optimize.minimize(misfit, x, jac=True, bounds=limits) for x in firsts]
    return -min(fit.fun for fit in fits)


def kpls_chains(X, y, rotations, prior, chains=32, steps=600, seed=0):
    """Random-walk Metropolis in ``log θ`` for Gaussian KPLS with a constant trend, under ``prior``.

    The mean is integrated out in closed form, and ``σ²`` on a grid. Returns the last three quarters
    of each chain, ``chains x draws x h``.
    """
    X, y, rng = np.asarray(X), np.asarray(y).ravel(), np.random.default_rng(seed)
    distances = ((X[:, None] - X) / X.std(0, ddof=1)) ** 2 @ np.asarray(rotations) ** 2
    n, h = distances.shape[1:]
    sides = np.c_[y - prior.beta_mean, np.ones(n)]

    def log_density(logs):
        K = np.exp(-np.tensordot(np.exp(logs), distances, (1, 2))) + 1e-10 * np.eye(n)
        L = np.linalg.cholesky(K)
        white = np.array([scipy.linalg.lapack.dtrtrs(own, sides, lower=1)[0] for own in L])
        (yy, y1), (_, ones) = np.einsum("cni,cnj->ijc", white, white)[..., None]
        v = (yy - y1**2 / ones + 2 * prior.delta) / n * np.exp(np.linspace(-2, 3, 60))
        lift = 1 + prior.beta_std**2 * ones / v
        squares = (yy - y1**2 / ones + y1**2 / ones / lift) / v
        joint = -(squares + np.log(lift)) / 2 - (n / 2 + prior.alpha) * np.log(v) - prior.delta / v
        belief = (((logs - prior.log_theta_mean) / prior.log_theta_std) ** 2).sum(-1) / 2
        return scipy.special.logsumexp(joint, -1) - np.log(L.diagonal(0, 1, 2)).sum(-1) - belief

    now = prior.log_theta_mean + rng.normal(size=(chains, h))
    value, kept = log_density(now), []
    for _ in range(steps):
        moved = rng.random((chains, h)) < 0.5
        trial = now + moved * rng.normal(size=(chains, h)) * rng.lognormal(0.5, 1, (chains, 1))
        # Components stand in for one another, so now and then two change places.
        swapped = rng.random((chains, 1)) < 0.15
        trial = np.where(swapped, rng.permuted(now, axis=1), trial.clip(-50, 50))
        proposed = log_density(trial)
        accepted = proposed - value > -rng.exponential(size=chains)
        now, value = np.where(accepted[:, None], trial, now), np.where(accepted, proposed, value)
        kept.append(now)
    return np.stack(kept[steps // 4 :], 1)
