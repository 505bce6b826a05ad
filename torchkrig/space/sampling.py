"""Rows from all over a domain or a region of it. The methods of ``Space`` document these."""

import numpy as np

from torchkrig.space import design, feasible
from torchkrig.space.coding import Region
from torchkrig.space.domain import Domain

# Numbers of random rows to choose among. The small pool is tried first, where it may do.
_SMALL_POOL = 32
_LARGE_POOL = 2_000


def uniform(domain: Domain, count: int, region: Region, rng: np.random.Generator) -> np.ndarray:
    """Draw up to ``count`` allowed rows of the region, as uniformly as can be done quickly."""
    if domain.listing is not None:
        size = len(domain.listing)
        X = domain.listing[rng.choice(size, min(count, size), replace=False)]
        return X[domain.within(X, region)]

    V = rng.random((count, domain.width))
    U = region.low + (region.high - region.low) * V
    for j, choice in domain.choices.items():
        U[:, j] = choice.share(V[:, j])
    if domain.known is None or domain.population is None:
        return domain.decode(U)

    # Keep the uniform rows that are feasible, and make up the number by random walks.
    X = np.empty((0, domain.d))
    if not domain.known.has_equalities:  # Moved onto one, they would crowd the faces of the set.
        X = domain.valid(domain.decode(U))
    walked = feasible.walked(domain, domain.known, domain.population, count - len(X), rng)
    return np.vstack([X, walked[domain.within(walked, region)]])


def space_filling(domain: Domain, count: int, seed: int) -> np.ndarray:
    """Return up to ``count`` distinct rows: a Latin hypercube if one fits, then random ones."""
    X = np.empty((0, domain.d))
    if domain.known is None and domain.candidates is None:
        X = design.latin_hypercube(domain, count, seed)
    if len(X) == count:
        return X
    rng = np.random.default_rng(seed)
    pool = uniform(domain, max(_LARGE_POOL, 2 * count), domain.everywhere, rng)
    return design.completed(domain, X, rng.permutation(pool), count)


def farthest_new(domain: Domain, taken: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """Return the farthest of some random rows from those ``taken``, or None if none is new.

    Only the rows whose options have been used least compete.
    """
    for count in _SMALL_POOL, _LARGE_POOL:
        X = uniform(domain, count, domain.everywhere, rng)
        new = X[domain.is_new(X, taken)]
        if len(new):
            new = new[design.has_rarest_options(domain, new, taken)]
            gaps = domain.distances(new, taken).min(axis=1, initial=np.inf)
            return new[gaps.argmax()]

    if domain.listing is not None:  # The draws may have missed the last few rows.
        for block in np.array_split(domain.listing, 1 + len(domain.listing) // _LARGE_POOL):
            new = block[domain.is_new(block, taken)]
            if len(new):
                return new[0]
    return None


def any_row(domain: Domain, rng: np.random.Generator) -> np.ndarray:
    """Return one random allowed row, ``d``."""
    return uniform(domain, _LARGE_POOL, domain.everywhere, rng)[0]
