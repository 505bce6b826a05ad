"""Whether a told point could be an earlier one that somebody rounded.

People set dials to round numbers, and spreadsheets drop digits. A campaign uses this module to
find the pending trial, or the point of the design, that a told point stands for.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from torchkrig.space.space import Space

_NEARBY = 0.01  # of each range: a dial is not set exactly
_LEVEL_MARGIN = 4  # A number is a level rounded if this many times its error leads to no other.
_MOST_EXACT_VALUES = 1_000  # Among no more values than this, a valid one is meant as it is.

# The steps that a number may have been rounded to, relative to its leading digit.
_DIGITS = 8
_FRACTIONS = np.array([1, 0.5, 0.25])
_RELATIVE_STEPS = np.outer(10.0 ** -np.arange(_DIGITS), _FRACTIONS).ravel()
_IS_POWER_OF_TEN = np.tile(_FRACTIONS == 1, _DIGITS)
_FINE_STEP = 0.25  # of the range, at most

# How far a number can move, in steps: just over a half by rounding, just under one by cutting off.
_ROUNDING_ERROR = 0.5001
_TRUNCATION_ERROR = 0.9999

_FLOAT32_ERROR = 2e-7  # The number may also have passed through single precision.
_MOST_REMAINDER = 1e-2  # of a step, for a number that counts as a multiple of it
_LOG10_SLACK = 1e-6  # keeps 0.99999999 in the decade of 1
_LEAST_MAGNITUDE = 1e-280  # keeps the finest step above 0

_BLOCK_ENTRIES = 2**22  # bounds the memory that comparing all pairs takes
_MOST_DISTANCE = 1e3
_IMPOSSIBLE = 1e9  # the cost of a pair that cannot be, far above any sum of distances


def _origins(space: Space, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest number that each entry may be rounded from, ``n x d``.

    They lie half a step away, for the coarsest power of ten that the entry is a multiple of. A step
    that is small beside the range may also be a half or a quarter of one, and may have been cut
    off. Cutting off never makes a positive number greater.
    """
    extents = space.extents
    magnitudes = np.minimum(abs(X), np.maximum(extents, 1))
    magnitudes = np.where(X == 0, extents, magnitudes).clip(min=_LEAST_MAGNITUDE)
    leading_digits = 10 ** np.floor(np.log10(magnitudes) + _LOG10_SLACK)
    steps = leading_digits[..., None] * _RELATIVE_STEPS  # n x d x steps

    multiples = X[..., None] / steps
    remainders = abs(multiples - np.rint(multiples))
    is_multiple = remainders <= np.minimum(_FLOAT32_ERROR * abs(multiples), _MOST_REMAINDER)

    is_fine = steps <= _FINE_STEP * extents[:, None]
    is_step = is_multiple & (is_fine | _IS_POWER_OF_TEN)
    rounded = _ROUNDING_ERROR * (is_step * steps).max(axis=-1)
    cut_off = _TRUNCATION_ERROR * (is_multiple * is_fine * steps).max(axis=-1)
    above = np.maximum(rounded, cut_off)
    below = np.where(X > 0, rounded, above)

    noise = _FLOAT32_ERROR * abs(X)
    is_exact = _is_meant_exactly(space, X)
    return np.where(is_exact, X, X - below - noise), np.where(is_exact, X, X + above + noise)


def _is_meant_exactly(space: Space, X: np.ndarray) -> np.ndarray:
    """Mark the entries, ``n x d``, that are one of few valid values, or in a candidate's row."""
    has_few_values = np.zeros(space.d, bool)
    has_few_values[space.inputs_with_few_values(_MOST_EXACT_VALUES)] = True
    return (has_few_values & space.allows(X)) | space.is_candidate(X)[:, None]


def nearby_entries(space: Space, told: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Mark the entries of rows, ``... x d``, that differ by a hundredth of their range or less."""
    return (told == earlier) | _nearby_in(space, told, earlier, space.ordered)


def _nearby_in(
    space: Space, told: np.ndarray, earlier: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    """Mark the nearby entries, ``... x d``, among the inputs that the mask ``codes`` selects."""
    gaps = abs(space.encode(told) - space.encode(earlier))
    nearby = np.zeros((*gaps.shape[:-1], space.d), bool)
    nearby[..., space.columns] = (gaps <= _NEARBY) & codes
    return nearby


def explained_entries(space: Space, told: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Mark the told entries that could be the earlier ones, rounded or set on a dial.

    Args:
        space: The space of the rows.
        told: The rows that the user has told, ``n x d``.
        earlier: The rows that were proposed: one for each told row, ``n x d``, or several for all
            of them, ``N x 1 x d``.

    Returns:
        A mask, ``n x d`` or ``N x n x d``.
    """
    least, greatest = _origins(space, told)
    explained = (least <= earlier) & (earlier <= greatest)
    if space.candidates is None:
        explained |= _nearby_in(space, told, earlier, space.continuous)
    return explained


def stands_for(space: Space, told: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """Mark the told rows, of ``n``, that differ from the ``asked`` ones only by rounding.

    A discrete input must also have one of its values, or be nearby: 80 is not the level 75.
    """
    is_valid = space.allows(told) | ~_is_discrete(space) | nearby_entries(space, told, asked)
    return (is_valid & explained_entries(space, told, asked)).all(axis=1)


def _is_discrete(space: Space) -> np.ndarray:
    """Return a mask, ``d``, of the inputs that are discrete."""
    return np.isin(np.arange(space.d), space.columns[list(space.discrete)])


def with_levels_restored(space: Space, told: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """Give back the digits of levels that were told with too few, as 0.33 for 1/3.

    A whole number has no digits to lose. Nor is a number restored if it lies a good part of the
    way to the next level: that is another setting.

    Args:
        space: The space of the rows.
        told: The rows that the user has told, ``n x d``.
        asked: The row that was asked for in place of each.

    Returns:
        The rows to record, ``n x d``.
    """
    in_doubt = _is_discrete(space) & ~space.allows(told) & (asked != np.rint(asked))
    if not in_doubt.any():
        return told
    reach = _LEVEL_MARGIN * abs(told - asked)
    is_alone = (space.snap(asked - reach) == asked) & (space.snap(asked + reach) == asked)
    return np.where(in_doubt & is_alone & explained_entries(space, told, asked), asked, told)


class Lookup:
    """Finds the rows that a told one could be rounded from, without looking at them all.

    Args:
        space: The space of the rows.
        rows: The rows to look among, ``N x d``.
    """

    def __init__(self, space: Space, rows: np.ndarray):
        self._space = space
        self._rows = rows
        # The rows are sorted by the input that tells most of them apart.
        self._column = int(np.argmax([len(np.unique(column)) for column in rows.T]))
        self._order = np.argsort(rows[:, self._column], kind="stable")
        self._keys = rows[self._order, self._column]

    def origins(self, told: np.ndarray) -> list[np.ndarray]:
        """Return the ascending indices of the rows that each told one, of ``n``, could be.

        A number may also have been rounded up by a whole step, so that no rival is overlooked.
        """
        _, greatest = _origins(self._space, told)
        least = told - (greatest - told)
        starts = np.searchsorted(self._keys, least[:, self._column], side="left")
        stops = np.searchsorted(self._keys, greatest[:, self._column], side="right")
        origins = []
        for low, high, start, stop in zip(least, greatest, starts, stops, strict=True):
            indices = self._order[start:stop]
            rows = self._rows[indices]
            fits = ((low <= rows) & (rows <= high)).all(axis=1)
            origins.append(np.sort(indices[fits]))
        return origins


def pair_up(space: Space, told: np.ndarray, earlier: np.ndarray) -> dict[int, int]:
    """Match as many told rows as possible to one earlier row each.

    Equal rows are matched first. The rest go to rows that they could be rounded from, so that the
    total distance is least.

    Args:
        space: The space of the rows.
        told: The rows that the user has told, ``n x d``.
        earlier: The rows that were proposed, ``N x d``.

    Returns:
        For the index of each told row that has a match, the index of its earlier row.
    """
    pairs = _pair_equal_rows(told, earlier)
    told_left = np.setdiff1d(np.arange(len(told)), list(pairs))
    earlier_left = np.setdiff1d(np.arange(len(earlier)), list(pairs.values()))
    if len(told_left) and len(earlier_left):
        for row, match in _pair_rounded_rows(space, told[told_left], earlier[earlier_left]):
            pairs[int(told_left[row])] = int(earlier_left[match])
    return pairs


def _pair_equal_rows(told: np.ndarray, earlier: np.ndarray) -> dict[int, int]:
    """Give each told row the first equal earlier row that is still unmatched, by index."""
    unmatched: dict[tuple[float, ...], list[int]] = {}
    for index, row in enumerate(earlier.tolist()):
        unmatched.setdefault(tuple(row), []).append(index)
    pairs = {}
    for index, row in enumerate(told.tolist()):
        equal_rows = unmatched.get(tuple(row))
        if equal_rows:
            pairs[index] = equal_rows.pop(0)
    return pairs


def _pair_rounded_rows(
    space: Space, told: np.ndarray, earlier: np.ndarray
) -> list[tuple[int, int]]:
    """Solve the assignment problem, and return its pairs of indices that rounding can explain."""
    entries = len(told) * (len(earlier) + len(_RELATIVE_STEPS)) * space.d
    blocks = np.array_split(told, 1 + entries // _BLOCK_ENTRIES)
    explained = [explained_entries(space, block, earlier[:, None]).all(axis=-1) for block in blocks]
    possible = np.hstack(explained).T
    distances = space.distances(told, earlier).clip(0, _MOST_DISTANCE)
    rows, matches = linear_sum_assignment(np.where(possible, distances, _IMPOSSIBLE))
    return [(row, match) for row, match in zip(rows, matches, strict=True) if possible[row, match]]
