"""Telling noise from roughness and from chaos, by evaluations at one place or a hair apart."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from torchkrig.search import arrays
from torchkrig.search.history import History
from torchkrig.search.settings import Settings

_SPREAD_OUT = 10  # The first so many evaluations lie apart.


class Pairs(NamedTuple):
    """Pairs of rows, each within one run. The three arrays have an entry for each pair."""

    run: np.ndarray
    first: np.ndarray
    second: np.ndarray

    def exist(self, runs: int) -> np.ndarray:
        """Whether each of so many runs has a pair."""
        return np.bincount(self.run, minlength=runs) > 0


def repeats(X: np.ndarray) -> Pairs:
    """Each row of ``X`` (``runs x n x d``) that repeats an earlier one, paired with the first."""
    order = np.lexsort(np.moveaxis(X, -1, 0))
    rows = arrays.take_rows(X, order)
    is_repeat = np.zeros(order.shape, bool)
    is_repeat[:, 1:] = (rows[:, 1:] == rows[:, :-1]).all(axis=-1)
    places = np.arange(X.shape[1])
    original = np.maximum.accumulate(np.where(is_repeat, 0, places), axis=1)
    run, place = np.nonzero(is_repeat)
    return Pairs(run, order[run, original[run, place]], order[run, place])


def twins(codes: np.ndarray, distance: float) -> Pairs:
    """The pairs of ``codes`` (``runs x n x width``) within a ``distance`` that is less than 1."""
    runs, n, width = codes.shape
    # With its run as one more coordinate, one tree serves all the runs.
    points = np.column_stack([codes.reshape(-1, width), np.arange(runs).repeat(n)])
    first, second = KDTree(points).query_pairs(distance, output_type="ndarray").T
    return Pairs(first // n, first % n, second % n)


def differ(Y: np.ndarray, pairs: Pairs, settings: Settings, apart: bool = False) -> np.ndarray:
    """Whether half of a run's pairs or more differ beyond rounding, ``runs x outputs``.

    Pairs that lie ``apart`` differ by the slope too, which does not shrink as a search converges.
    """
    compared = np.zeros((len(Y), Y.shape[-1]))
    if not len(pairs.run):
        return compared > 0
    typical = _spread(Y)
    if apart:
        typical = np.fmax(typical, _spread(Y[:, :_SPREAD_OUT]))
    gaps = abs(Y[pairs.run, pairs.first] - Y[pairs.run, pairs.second])
    different = compared.copy()
    np.add.at(compared, pairs.run, ~np.isnan(gaps))
    np.add.at(different, pairs.run, gaps > settings.rounding * typical[pairs.run, 0])
    return (compared > 0) & (2 * different >= compared)


def _spread(Y: np.ndarray) -> np.ndarray:
    """The median absolute deviation or, where that is 0, the standard one."""
    robust = arrays.median(abs(Y - arrays.median(Y)))
    return arrays.positive_or(robust, arrays.deviation(Y))


def is_pass_or_fail(Y: np.ndarray, is_objective: np.ndarray) -> np.ndarray:
    """Which constraints take one value where they hold and one where not, ``runs x outputs``."""
    two_valued = np.tile(~is_objective, (len(Y), 1))
    if not two_valued.any():
        return two_valued
    for side in Y <= 0, Y > 0:
        values = np.where(side, Y, np.nan)
        varies = arrays.greatest(values) > arrays.least(values)
        two_valued &= ~varies[:, 0]
    return two_valued


def has_flat_constraint(Y: np.ndarray, is_objective: np.ndarray) -> np.ndarray:
    """Whether each run has broken a constraint that takes one value wherever it holds."""
    passes = np.where(Y <= 0, Y, np.nan)[..., ~is_objective]
    is_flat = (arrays.count(passes) > 1) & (arrays.greatest(passes) == arrays.least(passes))
    return np.any(is_flat & (Y[..., ~is_objective] > 0), axis=(1, 2))


def noisy_outputs(
    history: History, is_objective: np.ndarray, declared: bool | None, settings: Settings
) -> np.ndarray:
    """Which outputs are noisy, ``runs x outputs``: as ``declared``, by ``Yvar`` or by repeats."""
    if declared is None:
        noisy = differ(history.Y, repeats(history.X), settings)
    else:
        noisy = np.full((history.runs, len(is_objective)), declared)
    if history.Yvar is not None and declared is not False:
        unknown = np.isnan(history.Yvar).all(axis=1)
        noisy = np.where(unknown, noisy, (history.Yvar > 0).any(axis=1))
    return noisy & ~is_pass_or_fail(history.Y, is_objective)  # An observed pass stands.
