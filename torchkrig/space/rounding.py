"""Whether a told point could be an earlier one that somebody rounded."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from torchkrig.space.space import Space

_NEARBY = 0.01  # of each range: a dial is not set exactly
_FEW = 1_000
_STEPS = np.outer(10.0 ** -np.arange(8), [1, 0.5, 0.25]).ravel()


def reach(space: Space, X: np.ndarray) -> np.ndarray:
    """How far each entry may lie from the number that was rounded to it, ``n x d``.

    That is half the coarsest decimal step that it is a multiple of. A step that is small beside
    the range may also be a half or a quarter of one, and may have been cut off and not rounded.
    """
    span = np.where(space.high > space.low, space.high - space.low, abs(space.low))
    size = np.where(X == 0, span, np.minimum(abs(X), np.maximum(span, 1))).clip(1e-280)
    steps = 10 ** np.floor(np.log10(size) + 1e-6)[..., None] * _STEPS
    multiples, fine = X[..., None] / steps, steps <= span[:, None] / 4
    whole = abs(multiples - np.rint(multiples)) <= np.minimum(2e-7 * abs(multiples), 1e-2)
    allowed = np.where(fine, 0.9999, np.where(np.arange(len(_STEPS)) % 3, 0, 0.5001))
    distances = (whole * allowed * steps).max(-1) + 2e-7 * abs(X)
    # Among few numbers, or in a table, a valid value is meant as it is.
    few = [j for j, own in space.discrete.items() if own.count <= _FEW or j in space.choices]
    exact = np.isin(np.arange(space.d), space.columns[few]) & space.allows(X)
    return np.where(exact | space.lists(X)[:, None], 0, distances)


def could_be(space: Space, told: np.ndarray, earlier: np.ndarray, nearby: bool) -> np.ndarray:
    """For each pair of rows, whether the first is the second rounded or, if allowed, ``nearby``."""
    close = abs(told[:, None] - earlier) <= reach(space, told)[:, None]
    if nearby:
        gaps = abs(space.encode(told)[:, None] - space.encode(earlier))
        close[..., space.columns] |= (
            (gaps <= _NEARBY) & space.continuous & (space.candidates is None)
        )
    return close.all(-1)


def pair_up(space: Space, told: np.ndarray, earlier: np.ndarray) -> dict[int, int]:
    """Give as many ``told`` rows as can be an ``earlier`` one each: the same, or the nearest."""
    places: dict[tuple[float, ...], list[int]] = {}
    for j, row in enumerate(earlier.tolist()):
        places.setdefault(tuple(row), []).append(j)
    same = {i: own.pop(0) for i, row in enumerate(told.tolist()) if (own := places.get(tuple(row)))}
    rest = np.setdiff1d(np.arange(len(told)), list(same))
    free = np.setdiff1d(np.arange(len(earlier)), list(same.values()))
    if not len(rest) or not len(free):
        return same
    blocks = np.array_split(told[rest], 1 + len(rest) * (len(free) + 24) * space.d // 2**22)
    possible = np.vstack([could_be(space, block, earlier[free], True) for block in blocks])
    costs = np.where(possible, space.distances(told[rest], earlier[free]).clip(0, 1e3), 1e9)
    pairs = zip(*linear_sum_assignment(costs), strict=True)
    return same | {int(rest[i]): int(free[j]) for i, j in pairs if possible[i, j]}
