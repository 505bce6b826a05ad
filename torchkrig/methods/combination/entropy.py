"""Random lengthscales for the sub-models of a combination (Appriou 2024, section 4.1).

A lengthscale that is too short leaves all pairs of points uncorrelated, and one that is too long
correlates them all fully. The entropy of the correlation of a random pair measures how far a
lengthscale is from both ends, and the draws from a grid of lengthscales favour a high entropy.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.columns import Columns
from torchkrig.core.correlations import Family, correlate_
from torchkrig.core.transfer import upload, upload_like

_GRID_SIZE = 200
_MAX_PAIRS = 10_000
_NUM_QUANTILES = 256  # of the distances, which stand for all the pairs
_TAIL_QUANTILES = 6  # how many of those lie outside a 95% interval, on each side
_KURTOSIS = 9 / 5  # of uniform inputs
_Z_95 = 1.96  # half the width of a standard normal's 95% interval
_FEW_INPUTS = 6  # Up to here, the normal approximation of short distances is too poor to use.
_MIN_DEVIATION = 1e-6
_MIN_DISTANCE = 1e-12  # Two points that are closer than this are one point, repeated.


class _Range(NamedTuple):
    low: float
    high: float


# The ratios of lengthscale to distance between which the correlation responds to the lengthscale.
_RESPONSIVE_RATIOS = {
    "matern52": _Range(low=0.230, high=2.44),
    "matern32": _Range(low=0.207, high=2.74),
    "matern12": _Range(low=0.149, high=3.77),
    "gaussian": _Range(low=0.293, high=1.96),
}


def draw_lengthscales(
    X: Tensor, family: Family, p: int, rng: np.random.Generator, columns: Columns
) -> Tensor:
    """Draw independent lengthscales with a density ``∝ exp(entropy)`` (equation 16).

    Args:
        X: The training points, ``... x n x columns``.
        family: The kernel whose correlations have the entropy.
        p: The number of sub-models.
        rng: The source of the draws, which all batch entries share.
        columns: Which columns of ``X`` belong to each of the ``d`` inputs.

    Returns:
        A lengthscale for each sub-model and input, ``... x p x d``.
    """
    d = columns.inputs
    uniform = upload_like(rng.random(p * d), X)
    variances = columns.total(X.var(dim=-2, correction=0))
    deviation = variances.mean(dim=-1, keepdim=True).sqrt().clamp_min(_MIN_DEVIATION)
    distances = pair_distances(X, family.power, rng)
    grid = lengthscale_grid(deviation, d, family, distances)
    if family.name == "gaussian":
        entropy = gaussian_entropy(grid, deviation, d)
    else:
        entropy = estimated_entropy(grid, distances, family)

    cdf = entropy.softmax(dim=-1).cumsum(dim=-1)
    uniform = uniform.expand(*grid.shape[:-1], -1).contiguous()
    picks = torch.searchsorted(cdf, uniform).clamp_max(_GRID_SIZE - 1)
    return grid.gather(-1, picks).unflatten(-1, (p, d))


def pair_distances(X: Tensor, power: float, rng: np.random.Generator) -> Tensor:
    """Evenly spaced quantiles of ``Σ|Δ_i|^power`` over pairs of rows of ``X`` (``... x n x d``).

    The result is ``... x quantiles``, in ascending order.
    """
    pairs = _pairs_of_rows(X.shape[-2], rng)
    first, second = upload(pairs, X.device)
    differences = X.index_select(-2, first).sub_(X.index_select(-2, second))
    distances = differences.abs_().pow_(power).sum(dim=-1)
    midpoints = np.arange(_NUM_QUANTILES) + 0.5
    ranks = (midpoints * len(first) / _NUM_QUANTILES).astype(int)
    return distances.sort().values.index_select(-1, upload(ranks, X.device))


def _pairs_of_rows(n: int, rng: np.random.Generator) -> np.ndarray:
    """All pairs among ``n`` rows, or random ones if there are too many, as ``2 x pairs``."""
    if n == 1:  # A single row is paired with itself.
        return np.zeros((2, 1), dtype=np.int64)
    if n * (n - 1) // 2 <= _MAX_PAIRS:
        return np.stack(np.triu_indices(n, k=1))
    first = rng.integers(n, size=_MAX_PAIRS)
    offset = rng.integers(1, n, size=_MAX_PAIRS)
    return np.stack([first, (first + offset) % n])


def lengthscale_grid(deviation: Tensor, d: int, family: Family, distances: Tensor) -> Tensor:
    """Evenly spaced lengthscales, to which the correlations at typical distances respond.

    Args:
        deviation: The standard deviation of an input, ``... x 1``.
        d: The number of inputs.
        family: The kernel.
        distances: The result of ``pair_distances``.

    Returns:
        The candidates, ``... x grid``.
    """
    if family.smoothness is None:
        # The paper does not cover the exponential kernels. We use the observed distances for them.
        ratios = _exponential_ratios(family.power)
        near = distances[..., [_TAIL_QUANTILES]] ** (1 / family.power)
        far = distances[..., [-1 - _TAIL_QUANTILES]] ** (1 / family.power)
        near = near.maximum(deviation)
        far = far.maximum(deviation)
    else:
        # The squared distance is about normal (equation 12). These are the ends of a 95% interval.
        ratios = _RESPONSIVE_RATIOS[family.name]
        half_width = _Z_95 * math.sqrt(2 * (_KURTOSIS + 1) * d)
        near = deviation
        if d > _FEW_INPUTS:
            near = deviation * math.sqrt(2 * d - half_width)
        far = deviation * math.sqrt(2 * d + half_width)
    steps = torch.linspace(0, 1, _GRID_SIZE, dtype=deviation.dtype, device=deviation.device)
    return torch.lerp(ratios.low * near, ratios.high * far, steps)


def _exponential_ratios(power: float) -> _Range:
    """The responsive ratios of ``exp(-r^power)``, interpolated between the powers 1 and 2."""
    matern = _RESPONSIVE_RATIOS["matern12"]
    gaussian = _RESPONSIVE_RATIOS["gaussian"]
    # The Gaussian kernel is exp(-r²/2), so exp(-r²) needs a lengthscale √2 times as long.
    low = np.interp(power, (1, 2), (matern.low, math.sqrt(2) * gaussian.low))
    high = np.interp(power, (1, 2), (matern.high, math.sqrt(2) * gaussian.high))
    return _Range(float(low), float(high))


def gaussian_entropy(lengthscales: Tensor, deviation: Tensor, d: int) -> Tensor:
    """The entropy of a Gaussian correlation at ``... x grid`` lengthscales (equation 14).

    Each of the ``d`` inputs has the standard ``deviation``, ``... x 1``.
    """
    ratio = (deviation / lengthscales).square()
    # The log of the correlation is about normal, so this is the entropy of a log-normal law.
    mean_log = -ratio * d
    log_spread = 0.5 * (math.pi * ratio.square() * (_KURTOSIS + 1) * d).log()
    return mean_log + log_spread + 0.5


def estimated_entropy(lengthscales: Tensor, distances: Tensor, family: Family) -> Tensor:
    """The entropy of any correlation at ``... x grid`` lengthscales (equation 15), less a constant.

    The correlation ``R`` is a monotone function of the distance ``D``, of which ``distances``
    (``... x quantiles``) is a sample. So ``H(R) = H(D) + E log|dR/dD|``. ``H(D)`` is the same for
    every lengthscale and cancels in equation 16, which leaves no density to estimate.
    """
    rates = lengthscales.unsqueeze(-1) ** -family.power
    distances = distances.unsqueeze(-2)
    slopes = correlate_((rates * distances).contiguous(), [family])
    log_slopes = (-slopes * rates).log().nan_to_num(neginf=0)
    # Repeated points are equally correlated at any lengthscale, so they are left out.
    distinct = distances > _MIN_DISTANCE
    return (log_slopes * distinct).sum(dim=-1) / distinct.sum(dim=-1).clamp_min(1)
