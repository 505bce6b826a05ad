"""Finds the clumps in training data, such as a search leaves around its best points.

Rows are close if they lie within half the distance that is usual between neighbours of a uniform
sample of the same size. Everything here is on the host, for one design in the core's units.
"""

import numpy as np
from scipy.spatial.distance import cdist

_CLOSE = 0.5  # of the median distance between neighbours of a uniform sample
_MIN_SHARE_IN_CLUMPS = 0.25  # of the rows, not counting the first of each clump
_MIN_ROWS = 8
_MAX_PROBES = 200  # of the uniform sample, from which the nearest neighbour is sought


def _closeness_radius(X: np.ndarray) -> float:
    """Return the distance within which rows of the numeric inputs ``n x d`` are close."""
    uniform = np.random.default_rng(0).random(X.shape) * np.ptp(X, axis=0)
    distances = cdist(uniform[:_MAX_PROBES], uniform)
    np.fill_diagonal(distances, np.inf)
    return _CLOSE * float(np.median(distances.min(axis=1)))


def find_clumps(X: np.ndarray, numeric: int) -> np.ndarray | None:
    """Group the rows that are close, starting with the row that has the most neighbours.

    Args:
        X: The training points, ``n x width``.
        numeric: How many of the first columns are numeric. Rows that differ in any other column
            are never close.

    Returns:
        The number of each row's clump, ``n``, where a row on its own is a clump too. None if the
        rows are spread out, or all in one clump.
    """
    n = len(X)
    if n < _MIN_ROWS:
        return None
    _, options = np.unique(X[:, numeric:], axis=0, return_inverse=True)
    numbers = X[:, :numeric]
    is_close = options.reshape(-1, 1) == options.reshape(1, -1)
    if numeric:
        is_close &= cdist(numbers, numbers) <= _closeness_radius(numbers)

    clumps = np.arange(n)
    is_free = np.ones(n, dtype=bool)
    for leader in np.argsort(-is_close.sum(axis=1), kind="stable"):
        if is_free[leader]:
            clumps[is_close[leader] & is_free] = leader
            is_free &= ~is_close[leader]
    leaders, clumps = np.unique(clumps, return_inverse=True)
    is_clumped = 1 < len(leaders) <= (1 - _MIN_SHARE_IN_CLUMPS) * n
    return clumps if is_clumped else None
