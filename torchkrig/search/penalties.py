"""Telling the values that stand for "invalid", such as 1e10, from those that are only high.

Penalties lie beyond a gap that dwarfs the range of all the values below it. A search that has
converged leaves such a gap too, so the values below must also come from different places.
"""

from dataclasses import replace

import numpy as np

from torchkrig.search import arrays
from torchkrig.search.history import HUGE, History
from torchkrig.search.settings import Settings

# The spread of the values beyond a gap, in units of the gap:
_ALIKE = 1e-3  # They are nearly one number.
_VARIED = 1e2  # They vary, but do not look like the tail of the ordinary values.


def without_penalties(history: History, is_objective: np.ndarray, settings: Settings) -> History:
    """The history with NaN in place of its penalties, which would flatten a model."""
    Y = history.Y.clip(-HUGE, HUGE)
    while history.n > 2:  # Penalties may come in several sizes, and the highest go first.
        are_penalties = _highest_ordinary(history.X, Y, is_objective, settings) < Y
        if not are_penalties.any():
            break
        Y = np.where(are_penalties, np.nan, Y)
    return replace(history, Y=Y)


def _highest_ordinary(
    X: np.ndarray, Y: np.ndarray, is_objective: np.ndarray, settings: Settings
) -> np.ndarray:
    """The value just below the highest gap that sets off penalties, ``runs x 1 x outputs``."""
    ascending = np.sort(Y, axis=1)
    below = ascending[:, :-1]
    above = ascending[:, 1:]
    gaps = above - below
    spreads = arrays.greatest(Y) - above
    ranges = below - ascending[:, :1]
    sizes = np.where(is_objective, ranges, np.maximum(ranges, abs(below)))

    alike = spreads <= _ALIKE * gaps
    needed = np.where(alike, settings.alike_penalty_gap, settings.varied_penalty_gap)
    repeated = (spreads == 0) & ((above == arrays.greatest(Y)).sum(axis=1, keepdims=True) > 1)
    has_three_below = (gaps > 0).cumsum(axis=1) >= 3
    needed = np.where(repeated & has_three_below, settings.repeated_penalty_gap, needed)

    wide = (ranges > 0) & (gaps > needed * sizes) & (spreads <= _VARIED * gaps)
    wide &= is_objective | (above > 0)  # A constraint that holds is no penalty.
    ordinary = np.full((len(Y), 1, Y.shape[-1]), np.inf)
    for run, place, output in np.argwhere(wide):  # rare, and in ascending order
        rows = Y[run, :, output] <= below[run, place, output]
        apart = _extent(X[run], rows) > settings.ordinary_extent
        large = above[run, place, output] >= settings.large_penalty
        convincing = (apart or large) if alike[run, place, output] else (apart and large)
        if convincing:
            ordinary[run, 0, output] = below[run, place, output]
    return ordinary


def _extent(X: np.ndarray, rows: np.ndarray) -> float:
    """The mean share of an input's range that some ``rows`` of ``X`` (``n x d``) cover."""
    whole = np.ptp(X, axis=0)
    varies = whole > 0
    shares = np.ptp(X[rows], axis=0)[varies] / whole[varies]
    return shares.sum() / max(len(shares), 1)
