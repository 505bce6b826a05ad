"""The points to evaluate before there is a model. ``Space.design`` chooses among these designs."""

import numpy as np
from scipy.stats import qmc, rankdata

from torchkrig.space.coding import Coding

_MOST_BALANCED_VALUES = 64  # An ordered input with more values is only spread, and not balanced.
_HYPERCUBE_TRIES = 16  # Rounding to discrete values can make two rows of a hypercube equal.
_CONTENDERS = 16  # The farthest of a whole pool would always lie in a corner.


def from_unit_cube(coding: Coding, V: np.ndarray) -> np.ndarray:
    """Map points of the unit cube to rows, so that uniform points give each option equal odds.

    Args:
        coding: The inputs.
        V: Points in [0, 1), ``n x width``.

    Returns:
        Rows, ``n x d``.
    """
    low, high = coding.everywhere
    X = coding.rounded_to_inputs(coding.unrounded(low + V * (high - low)))
    for j, spec in coding.discrete.items():
        X[:, coding.columns[j]] = spec.share(V[:, j])
    return coding.settled(X)


def latin_hypercube(coding: Coding, count: int, seed: int) -> np.ndarray:
    """Draw a Latin hypercube in which every option comes equally often, to within one.

    Args:
        coding: The inputs.
        count: The number of rows that is wanted.
        seed: The seed of the draws.

    Returns:
        Distinct rows, ``n x d``. There are fewer than ``count`` if every try had repeats.
    """
    sampler = qmc.LatinHypercube(coding.width, seed=seed)
    discrete = list(coding.discrete)
    designs = []
    for _ in range(_HYPERCUBE_TRIES):
        V = sampler.random(count)
        if discrete and count:
            V[:, discrete] = _evenly_spaced(V[:, discrete])
        _stratify_where_active(coding, V)
        X = _without_repeats(from_unit_cube(coding, V))
        if len(X) == count:
            return X
        designs.append(X)
    return max(designs, key=len)


def _stratify_where_active(coding: Coding, V: np.ndarray) -> None:
    """Spread each conditional column of a hypercube, in place, over the rows that have it."""
    columns = coding.columns.tolist()
    for i in coding.conditions.placeholders:
        is_active = coding.conditions.active(from_unit_cube(coding, V))[:, i]
        if i in columns and is_active.any():
            j = columns.index(i)
            V[is_active, j] = _evenly_spaced(V[is_active, j])


def _evenly_spaced(V: np.ndarray) -> np.ndarray:
    """Give all points of a Latin hypercube the offset within its cell that the first one has."""
    count = len(V)
    offsets = (V[0] * count) % 1
    cells = rankdata(V, axis=0) - 1
    return (cells + offsets) / count


def _without_repeats(X: np.ndarray) -> np.ndarray:
    """Drop each row that equals an earlier one, and keep the order of the rest."""
    _, first_places = np.unique(X, axis=0, return_index=True)
    return X[np.sort(first_places)]


def central(coding: Coding, count: int, seed: int) -> np.ndarray:
    """Return ``count x d`` rows: the centre, then a Latin hypercube in each range's middle half."""
    centre = np.full(coding.width, 0.5)
    hypercube = qmc.LatinHypercube(coding.width, seed=seed).random(max(count - 1, 0))
    V = np.vstack([centre, 0.25 + hypercube / 2])
    return from_unit_cube(coding, V[:count])


def completed(coding: Coding, X: np.ndarray, pool: np.ndarray, count: int) -> np.ndarray:
    """Add rows from a pool to a design, one at a time.

    Each has the options that were used least, and is the farthest of a few such from the design.

    Args:
        coding: The inputs.
        X: The design so far, ``n x d``.
        pool: The rows to choose from, in random order, ``N x d``.
        count: The size that the design should reach.

    Returns:
        ``X`` and then the new rows: ``count`` in all, or fewer if the pool runs out.
    """
    gaps = coding.distances(pool, X).min(axis=1, initial=np.inf)
    while len(X) < count and gaps.any():
        unused = np.flatnonzero(gaps > 0)
        contenders = unused[has_rarest_options(coding, pool[unused], X)][:_CONTENDERS]
        farthest = contenders[gaps[contenders].argmax()]
        new = pool[[farthest]]
        X = np.vstack([X, new])
        gaps = np.minimum(gaps, coding.distances(pool, new)[:, 0])
    return X


def has_rarest_options(coding: Coding, pool: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Mark the rows of a pool whose active options have been used least, on average.

    Args:
        coding: The inputs.
        pool: The rows to choose from, ``N x d``.
        taken: The rows so far, ``n x d``.

    Returns:
        A mask, ``N``. If any row has an option that is still untried, only such rows are marked.
    """
    balanced = coding.inputs_with_few_values(_MOST_BALANCED_VALUES)
    options = coding.conditions.filled(pool, np.nan)[:, balanced]
    used = np.sort(coding.conditions.filled(taken, np.inf)[:, balanced], axis=0)
    uses = np.zeros(options.shape)
    for k, (column, wanted) in enumerate(zip(used.T, options.T, strict=True)):
        uses[:, k] = column.searchsorted(wanted, "right") - column.searchsorted(wanted, "left")

    is_active = ~np.isnan(options)
    mean_uses = uses.sum(axis=1) / is_active.sum(axis=1).clip(min=1)
    has_untried = ((uses == 0) & is_active).any(axis=1)
    if has_untried.any():
        mean_uses[~has_untried] = np.inf
    return mean_uses == mean_uses.min()
