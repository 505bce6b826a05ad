"""Telling noise from roughness and from chaos.

A model fitted to few points takes any fine detail for noise. Two evaluations a hair apart clear
most functions. Where they differ, the function may still be chaotic, and only a true repeat tells.
"""

import numpy as np
from scipy.spatial import KDTree

from torchkrig.search.history import History
from torchkrig.space.space import Space

SUSPECT = 0.02
"""An inferred noise above this share of the outputs' deviation is worth an evaluation to check."""

_HAIR = 2e-6
_FIRST = 10  # evaluations, which are spread out


def _repeats(X: np.ndarray) -> np.ndarray:
    """Each row that repeats an earlier one, with that one: ``k x 2``."""
    first: dict[bytes, int] = {}
    pairs = np.array([(first.setdefault(x.tobytes(), i), i) for i, x in enumerate(X + 0.0)], int)
    return pairs[pairs[:, 0] != pairs[:, 1]] if len(X) else np.empty((0, 2), int)


def _spread(y: np.ndarray) -> float:
    return float(np.median(abs(y - np.median(y))) or y.std())


def _differ(Y: np.ndarray, pairs: np.ndarray, apart: bool = False) -> np.ndarray:
    """For each output, the share of the pairs that differ beyond rounding; NaN without a pair.

    Pairs that lie ``apart`` differ by the slope too, which does not shrink as a search converges.
    """
    shares = np.full(Y.shape[1], np.nan)
    for j, y in enumerate(Y.T):
        gaps, known = abs(y[pairs[:, 0]] - y[pairs[:, 1]]), y[~np.isnan(y)]
        if len(gaps := gaps[~np.isnan(gaps)]):
            typical = max(_spread(known), apart * _spread(known[:_FIRST]))
            shares[j] = (gaps > 1e-4 * typical).mean()
    return shares


def is_pass_or_fail(history: History) -> np.ndarray:
    """Which outputs are constraints that take one value where they hold, and one where not."""
    m, constraints = history.num_objectives, history.Y.T[history.num_objectives :]
    two = [len(set(y[y <= 0])) <= 1 and len(set(y[y > 0])) <= 1 for y in constraints]
    return np.array([False] * m + two)


def noisy_outputs(history: History, said: bool | None) -> np.ndarray:
    """Which outputs are noisy: by what the user ``said``, by ``Yvar``, or by their repeats."""
    if said is False:
        return np.zeros(history.Y.shape[1], bool)
    shares = _differ(history.Y, _repeats(history.X))
    noisy = np.ones(len(shares), bool) if said else shares >= 0.5
    if history.Yvar is not None:
        noisy = np.where(np.isnan(history.Yvar).all(0), noisy, (history.Yvar > 0).any(0))
    return noisy & ~is_pass_or_fail(history)  # An observed pass stands.


def check(
    space: Space, history: History, pending: np.ndarray, best: np.ndarray
) -> np.ndarray | None:
    """The row to evaluate next if noise is suspected: a twin of the ``best``, or a repeat."""
    done = history.take(history.succeeded)
    X = np.vstack([history.X, pending])
    if len(_repeats(X)):
        return None
    near = KDTree(space.encode(X)).query_pairs(2 * _HAIR, output_type="ndarray")
    if not len(near):
        return space.nudge(best, _HAIR)
    pairs = KDTree(space.encode(done.X)).query_pairs(2 * _HAIR, output_type="ndarray")
    differ = (_differ(done.Y, pairs, apart=True) >= 0.5) & ~is_pass_or_fail(done)
    return best if differ.any() and space.contains(best[None])[0] else None
