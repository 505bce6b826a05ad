"""Whether a told point could be an earlier one that somebody rounded.

People set dials to round numbers, and spreadsheets drop digits. A campaign uses this module to
find the pending trial, or the point of the design, that a told point stands for.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from torchkrig.space.space import Space

_NEARBY = 0.01  # of each range: a dial is not set exactly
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


def _rounding_errors(space: Space, X: np.ndarray) -> np.ndarray:
    """Return how far each entry may lie from the number that was rounded to it, ``n x d``.

    That is half the coarsest power of ten that it is a multiple of. A step that is small beside
    the range may also be a half or a quarter of one, and may have been cut off and not rounded.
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
    coarse_errors = np.where(_IS_POWER_OF_TEN, _ROUNDING_ERROR, 0)
    errors_in_steps = np.where(is_fine, _TRUNCATION_ERROR, coarse_errors)
    errors = (is_multiple * errors_in_steps * steps).max(axis=-1) + _FLOAT32_ERROR * abs(X)
    return np.where(_is_meant_exactly(space, X), 0, errors)


def _is_meant_exactly(space: Space, X: np.ndarray) -> np.ndarray:
    """Mark the entries, ``n x d``, that are one of few valid values, or in a candidate's row."""
    has_few_values = np.zeros(space.d, bool)
    has_few_values[space.inputs_with_few_values(_MOST_EXACT_VALUES)] = True
    return (has_few_values & space.allows(X)) | space.is_candidate(X)[:, None]


def could_be(space: Space, told: np.ndarray, earlier: np.ndarray, nearby: bool) -> np.ndarray:
    """Tell, for each pair of rows, whether the told one could be the earlier one rounded.

    Args:
        space: The space of the rows.
        told: The rows that the user has told, ``n x d``.
        earlier: The rows that were proposed, ``N x d``.
        nearby: Whether a real input may also be off by a hundredth of its range.

    Returns:
        A mask, ``n x N``.
    """
    close = abs(told[:, None] - earlier) <= _rounding_errors(space, told)[:, None]
    if nearby and space.candidates is None:
        gaps = abs(space.encode(told)[:, None] - space.encode(earlier))
        close[..., space.columns] |= (gaps <= _NEARBY) & space.continuous
    return close.all(axis=-1)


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
    possible = np.vstack([could_be(space, block, earlier, nearby=True) for block in blocks])
    distances = space.distances(told, earlier).clip(0, _MOST_DISTANCE)
    rows, matches = linear_sum_assignment(np.where(possible, distances, _IMPOSSIBLE))
    return [(row, match) for row, match in zip(rows, matches, strict=True) if possible[row, match]]
