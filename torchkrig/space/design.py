"""The points to evaluate before there is a model."""

import numpy as np
from scipy.stats import qmc, rankdata

from torchkrig.space.coding import Coding

_FEW = 64  # An input with no more numbers than this has them balanced.
_TRIES = 16


def spread(coding: Coding, V: np.ndarray) -> np.ndarray:
    """Rows from ``V`` in [0, 1), of which each option of an input has an equal share."""
    low, high = coding.everywhere
    X = coding.decode(low + V * (high - low))
    for j, own in coding.discrete.items():
        X[:, coding.columns[j]] = own.share(V[:, j])
    return X


def latin_hypercube(coding: Coding, count: int, seed: int) -> np.ndarray:
    """Rows in which every option comes equally often, to within one; with few repeats."""
    sampler, discrete = qmc.LatinHypercube(coding.width, seed=seed), list(coding.discrete)
    designs = []
    for _ in range(_TRIES):
        V = sampler.random(count)
        if discrete and count:
            offsets = (V[0, discrete] * count) % 1
            V[:, discrete] = (rankdata(V[:, discrete], axis=0) - 1 + offsets) / count
        X = spread(coding, V)
        designs.append(X[np.sort(np.unique(X, axis=0, return_index=True)[1])])
        if len(designs[-1]) == count:
            break
    return max(designs, key=len)


def central(coding: Coding, count: int, seed: int) -> np.ndarray:
    """The centre, and then a Latin hypercube in the middle half of every input's range."""
    V = qmc.LatinHypercube(coding.width, seed=seed).random(max(count - 1, 0))
    return spread(coding, np.vstack([np.full(coding.width, 0.5), 0.25 + V / 2])[:count])


def completed(coding: Coding, X: np.ndarray, pool: np.ndarray, count: int) -> np.ndarray:
    """``X`` and then rows of the shuffled ``pool``, up to ``count``.

    Each has the options that were used least, and is the farthest of a few such from the others.
    """
    few = coding.columns[
        [j for j, own in coding.discrete.items() if own.count <= _FEW or j in coding.choices]
    ]
    used = (pool[:, None, few] == X[:, few]).sum((1, 2)).astype(float)
    gaps = coding.distances(pool, X).min(1, initial=np.inf)
    while len(X) < count and gaps.any():
        load = np.where(gaps > 0, used, np.inf)
        rivals = np.flatnonzero(load == load.min())[:_TRIES]
        new = pool[[rivals[gaps[rivals].argmax()]]]
        X, used = np.vstack([X, new]), used + (pool[:, few] == new[:, few]).sum(1)
        gaps = np.minimum(gaps, coding.distances(pool, new)[:, 0])
    return X
