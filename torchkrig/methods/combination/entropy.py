"""Random lengthscales, drawn by the entropy of the correlation (Appriou 2024, section 4.1)."""

import math

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.columns import Columns
from torchkrig.core.correlations import Family, correlate_

_GRID = 200
_MAX_PAIRS = 10_000
_QUANTILES = 256
_KURTOSIS = 9 / 5  # of uniform inputs

# Lengthscales, over the distance, between which the correlation responds to them.
_RESPONSIVE = {
    "matern52": (0.230, 2.44),
    "matern32": (0.207, 2.74),
    "matern12": (0.149, 3.77),
    "gaussian": (0.293, 1.96),
}


def pair_distances(X: Tensor, power: float, rng: np.random.Generator) -> Tensor:
    """Evenly spaced quantiles of ``Σ|Δ_i|^power`` over pairs of rows of ``... x n x d``."""
    n = X.shape[-2]
    if n * (n - 1) // 2 <= _MAX_PAIRS:
        pairs = np.stack(np.triu_indices(n, min(1, n - 1)))
    else:
        first = rng.integers(n, size=_MAX_PAIRS)
        pairs = np.stack([first, (first + rng.integers(1, n, size=_MAX_PAIRS)) % n])
    i, j = torch.from_numpy(pairs).to(X.device)
    distances = X.index_select(-2, i).sub_(X.index_select(-2, j)).abs_().pow_(power).sum(-1)
    ranks = ((np.arange(_QUANTILES) + 0.5) * len(i) / _QUANTILES).astype(int)
    return distances.sort().values.index_select(-1, torch.from_numpy(ranks).to(X.device))


def lengthscale_grid(deviation: Tensor, d: int, family: Family, distances: Tensor) -> Tensor:
    """The candidate lengthscales, ``... x 200``, for inputs of that ``deviation`` (``... x 1``)."""
    if family.smoothness is None:
        # Our extension: observed distances, and limits between those of powers 1 and 2.
        gaussian = [math.sqrt(2) * limit for limit in _RESPONSIVE["gaussian"]]
        limits = zip(_RESPONSIVE["matern12"], gaussian, strict=True)
        low, high = (float(np.interp(family.power, (1, 2), pair)) for pair in limits)
        near, far = (distances[..., [i]] ** (1 / family.power) for i in (6, -7))
        near, far = near.maximum(deviation), far.maximum(deviation)
    else:  # A 95% interval of equation 12.
        low, high = _RESPONSIVE[family.name]
        spread = 1.96 * math.sqrt(2 * (_KURTOSIS + 1) * d)
        near = deviation * (math.sqrt(2 * d - spread) if d > 6 else 1)
        far = deviation * math.sqrt(2 * d + spread)
    steps = torch.linspace(0, 1, _GRID, dtype=deviation.dtype, device=deviation.device)
    return torch.lerp(low * near, high * far, steps)


def gaussian_entropy(lengthscales: Tensor, deviation: Tensor, d: int) -> Tensor:
    """The entropy of a Gaussian correlation (equation 14)."""
    ratio = (deviation / lengthscales).square()
    return -ratio * d + 0.5 * (math.pi * ratio.square() * (_KURTOSIS + 1) * d).log() + 0.5


def estimated_entropy(lengthscales: Tensor, distances: Tensor, family: Family) -> Tensor:
    """The entropy of any correlation (equation 15), ``... x G``, less a constant.

    The correlation ``R`` is a monotone function of the distance ``D``, so
    ``H(R) = H(D) + E log|dR/dD|``. ``H(D)`` is the same for every lengthscale and cancels in
    equation 16, which leaves no density to estimate.
    """
    rates = lengthscales.unsqueeze(-1) ** -family.power
    distances = distances.unsqueeze(-2)
    slope = correlate_((rates * distances).contiguous(), [family])
    logs = (-slope * rates).log().nan_to_num(neginf=0)
    distinct = distances > 1e-12  # Repeated points are equally correlated at any lengthscale.
    return (logs * distinct).sum(-1) / distinct.sum(-1).clamp_min(1)


def draw_lengthscales(
    X: Tensor, family: Family, p: int, rng: np.random.Generator, columns: Columns | None = None
) -> Tensor:
    """``... x p x d`` draws of density ``∝ exp(H)`` (equation 16) for ``... x n x d``.

    With ``columns``, ``d`` counts their inputs.
    """
    columns = columns or Columns(X.shape[-1], (), X.device)
    d, variances = columns.inputs, columns.total(X.var(-2, correction=0))
    uniform = X.new_tensor(rng.random(p * d))
    deviation = variances.mean(-1, keepdim=True).sqrt().clamp_min(1e-6)
    distances = pair_distances(X, family.power, rng)
    grid = lengthscale_grid(deviation, d, family, distances)
    if family.name == "gaussian":
        entropy = gaussian_entropy(grid, deviation, d)
    else:
        entropy = estimated_entropy(grid, distances, family)
    uniform = uniform.expand(*grid.shape[:-1], -1).contiguous()
    picks = torch.searchsorted(entropy.softmax(-1).cumsum(-1), uniform).clamp_max(_GRID - 1)
    return grid.gather(-1, picks).unflatten(-1, (p, d))
