"""Rows that meet the known constraints, however small a share of the box they are.

A population walks at random while the breach that it may commit is halved, until none is left
(subset simulation; Au and Beck 2001). Moves along differences of members follow thin sets.
"""

import numpy as np

from torchkrig.space.coding import Coding
from torchkrig.space.known import KnownConstraints

POPULATION = 256
_LEVELS, _PATIENCE = 400, 12
_BLIND_BATCHES = 100  # of the population, for constraints that give no hint of the way


def restored(
    coding: Coding, known: KnownConstraints, X: np.ndarray, held: np.ndarray | None = None
) -> np.ndarray:
    """The rows moved onto the equalities and kept in the box, but for the entries ``held``."""
    if not len(known.A) or not len(X):
        return X
    freedom = np.tile(_adjustable(coding, known) * (coding.high - coding.low), (len(X), 1))
    freedom = freedom if held is None else freedom * ~held
    for _ in range(8):
        moved = known.project(X, freedom)
        X = moved.clip(coding.low, coding.high)
        if np.array_equal(X, moved):
            break
        freedom = freedom * (moved == X)
    X, rng = coding.snap(X), np.random.default_rng(0)
    # Spread over many integers, a correction is rounded away: give it to one at a time.
    lattice = _adjustable(coding, known)[coding.columns[list(coding.discrete)]].any()
    for _ in range(2 * coding.d if lattice and held is None else 0):
        if not len(off := np.flatnonzero(known.residuals(X).any(1))):
            break
        mask = partners(coding, known, np.full((len(off), 0), 0), rng)
        X[off] = coding.snap(known.project(X[off], mask * (coding.high - coding.low)))
    return X


def _adjustable(coding: Coding, known: KnownConstraints) -> np.ndarray:
    """The inputs that may restore an equality: its real ones or, if it has none, its others."""
    real, ordered = np.zeros((2, coding.d), bool)
    real[coding.columns], ordered[coding.columns] = coding.continuous, coding.ordered
    without = known.A[~known.A[:, real].any(1)]
    return real | (ordered & without.any(0))


def partners(
    coding: Coding, known: KnownConstraints, moved: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For any input that each row ``moved``, a mask of one other for each equality, ``n x d``."""
    odds = rng.random((len(moved), *known.A.shape)) * (known.A != 0) * _adjustable(coding, known)
    rows, mask = np.arange(len(moved)), np.zeros((len(moved), coding.d), bool)
    odds[rows[:, None], :, moved if moved.ndim > 1 else moved[:, None]] = 0
    mask[rows[:, None], odds.argmax(-1)] = True
    return mask


def _step(
    coding: Coding, known: KnownConstraints, X: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A symmetric move of each row: along a difference of two others, or in one input."""
    n, U = len(X), coding.encode(X)
    rows, column = np.arange(n), rng.integers(coding.width, size=n)
    difference = (U[rng.permutation(n)] - U[rng.permutation(n)]) * coding.ordered
    alone, sizes = rng.random(n) < 0.6, 10 ** rng.uniform(-1.3, 0.3, n)
    shift = np.where(alone[:, None], 0, difference * sizes[:, None])
    reach = U.std(0)[column] * 3 * sizes + 1e-9
    shift[rows, column] += alone * coding.continuous[column] * reach * rng.normal(size=n)
    V = U + shift
    inside = ((coding.everywhere.low <= V) & (coding.everywhere.high >= V)).all(1)
    moved = coding.decode(V)
    for j, own in coding.discrete.items():
        mine, i = alone & (column == j), coding.columns[j]
        moved[mine, i] = own.moved(X[mine, i], rng.choice(own.strides(), mine.sum()))
    if len(known.A):
        freedom = np.where(
            alone[:, None], partners(coding, known, coding.columns[column], rng), True
        )
        moved = known.project(
            moved, freedom * _adjustable(coding, known) * (coding.high - coding.low)
        )
        inside &= ((coding.low <= moved) & (moved <= coding.high)).all(1)
    return np.where(inside[:, None], coding.snap(moved), X)


def population(coding: Coding, known: KnownConstraints, draw: np.ndarray) -> np.ndarray:
    """Rows spread over the feasible set, from a uniform ``draw`` of a few times ``POPULATION``."""
    rng, X = np.random.default_rng(0), restored(coding, known, draw)
    breaches = known.breaches(X)
    if not len(known.A) and (met := ~breaches.any(1)).sum() >= POPULATION / 2:
        return X[met]
    scale = np.array([np.median(own[own > 0]) if own.any() else 1 for own in breaches.T])

    def breach(rows: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return (known.breaches(rows) / scale).sum(1)

    def walk(X: np.ndarray, total: np.ndarray, level: float, sweeps: int) -> None:
        for _ in range(sweeps):
            moved = _step(coding, known, X, rng)
            accepted = (new := breach(moved)) <= level
            X[accepted], total[accepted] = moved[accepted], new[accepted]

    total, stalls, level = breach(X), 0, np.inf
    for _ in range(_LEVELS):
        order = np.argsort(total, kind="stable")[: POPULATION // 2]
        # Where most are tied, as on a plateau, go on from those that are better.
        better = order[total[order] < total[order[-1]]]
        order = better if len(better) and total[order[-1]] >= level else order
        stalls = stalls + 1 if total[order[-1]] >= (1 - 1e-3) * level else 0
        level, kept = total[order[-1]], np.resize(order, POPULATION)
        X, total = X[kept], total[kept]
        if level == 0:
            walk(X, total, 0, 20 + 6 * coding.width)
            return X
        if stalls >= (_BLIND_BATCHES if np.ptp(total) == 0 and level == 1 else _PATIENCE):
            break
        walk(X, total, level, 4 + coding.width // 4)
    closest = X[[total.argmin()]]
    raise ValueError(
        "The feasible set of known_constraints seems to be empty: no point within bounds was found "
        f"that meets them all. The closest, {coding.notation.point(closest[0])}, is off by "
        f"{known.breaches(closest).max():.3g}. Each must hold at <= 0; give an "
        "equality as a LinearConstraint with lb == ub."
    )


def walked(
    coding: Coding,
    known: KnownConstraints,
    members: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """``count`` feasible rows, each a few steps from one of the ``members``."""
    X = members[rng.integers(len(members), size=count)]
    for _ in range(3 if count else 0):
        moved = _step(coding, known, X, rng)
        X = np.where(known.hold(moved)[:, None], moved, X)
    return X
