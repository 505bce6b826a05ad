"""Telling the values that stand for "invalid", such as 1e10, from those that are only high.

Penalties lie beyond a gap that dwarfs the range of all the values below it. A search that has
converged leaves such a gap too, so the values below must also come from different places.
"""

import numpy as np

_REPEATED, _ALIKE, _VARIED = 5.0, 1e2, 1e5  # the gap that each kind of penalty needs, in ranges
_LARGE = 1e5
_APART = 0.2  # of the inputs' ranges


def are_penalties(X: np.ndarray, y: np.ndarray, objective: bool) -> np.ndarray:
    """Which of the values ``y`` at the rows ``X`` are penalties. NaN is not one."""
    levels, counts = np.unique(y[~np.isnan(y)], return_counts=True)
    while len(levels) > 2 and (size := _ordinary(X, y, levels, counts, objective)) < len(levels):
        levels, counts = levels[:size], counts[:size]
    return y > levels.max(initial=-np.inf)


def _ordinary(
    X: np.ndarray, y: np.ndarray, levels: np.ndarray, counts: np.ndarray, objective: bool
) -> int:
    """How many of the ascending ``levels`` are left once the highest penalties are gone."""
    last, first = levels[1:-1], levels[2:]  # on either side of each gap
    gaps, spreads = first - last, levels[-1] - first
    ranges = last - levels[0] if objective else np.maximum(last - levels[0], abs(last))
    alike = spreads <= 1e-3 * gaps
    needed = np.where(alike, _ALIKE, np.where(spreads <= 1e2 * gaps, _VARIED, np.inf))
    if counts[-1] > 1 and len(levels) > 3:
        needed[-1] = _REPEATED
    for i in np.flatnonzero((gaps > needed * ranges) & (objective | (first > 0)))[::-1]:
        whole, below = np.ptp(X, axis=0), np.ptp(X[y <= last[i]], axis=0)
        apart = (below[whole > 0] / whole[whole > 0]).sum() > _APART * (whole > 0).sum()
        large = first[i] >= _LARGE
        if (apart or large) if alike[i] else (apart and large):
            return int(i) + 2
    return len(levels)
