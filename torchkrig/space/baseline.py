"""A design around the user's baseline, for those who improve a design that already works."""

import numpy as np
from scipy.stats import qmc

from torchkrig.data.tables import Table
from torchkrig.space import design
from torchkrig.space.space import Space

_POOL = 2_000
_CONTENDERS = 8  # of the pool's nearest rows, for each that is wanted


def read_baselines(space: Space, x0: Table, runs: int) -> np.ndarray:
    """Read one point for all the runs, or one for each, as rows: ``runs x d``."""
    X = space.notation.rounded(space.notation.read(x0, "x0"))
    if len(X) not in (1, runs):
        choice = "one" if runs == 1 else f"one, or one for each of the {runs} runs"
        raise ValueError(f"x0 has {len(X)} points. Give {choice}, and any others as initial.")
    space.require_codable(X, "x0")
    if not space.contains(X).all():
        raise ValueError(
            "x0 is outside bounds, breaks known_constraints or is none of the candidates. "
            "Widen them, or evaluate it yourself and give it as initial=(X, Y)."
        )
    return np.broadcast_to(X, (runs, space.d)).copy()


def with_baseline_first(rows: np.ndarray, x0: np.ndarray) -> np.ndarray:
    """Put the row ``x0`` before others, ``n x d``. If it is among them already, it only moves."""
    place = np.flatnonzero((rows == x0).all(axis=1))[:1]
    return np.vstack([x0, np.delete(rows, place, axis=0)])


def design_around(space: Space, x0: np.ndarray, count: int, radius: float, seed: int) -> np.ndarray:
    """The row ``x0``, and then distinct rows near it: ``count`` in all, if the space has so many.

    Their codes lie within ``radius`` of its own, unless too few allowed rows lie that close.
    """
    X = x0[None]
    if space.is_nearly_box:
        low, high = space.around(x0, np.array(radius))
        hypercube = qmc.LatinHypercube(space.width, seed=seed).random(max(count - 1, 0))
        return np.vstack([X, space.decode(low + hypercube * (high - low))])

    rng = np.random.default_rng(seed)
    while len(X) < count and radius < 2:
        region = space.around(x0, np.array(radius))
        pool = np.vstack(
            [space.sample(_POOL, region, rng), space.neighbours(X[:1], count, region, rng)]
        )
        pool = np.unique(pool, axis=0)
        # A region holds every option, and the nearest rows change the fewest.
        nearest = np.argsort(space.distances(pool, X[:1])[:, 0])[: _CONTENDERS * count]
        X = design.completed(space, X, rng.permutation(pool[nearest]), count)
        radius *= 2
    return X
