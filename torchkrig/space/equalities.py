"""Moving rows onto the linear equalities of the known constraints, which no random row meets."""

import numpy as np

from torchkrig.space.coding import Coding
from torchkrig.space.known import KnownConstraints

_MOST_PROJECTIONS = 8  # Each one that leaves the bounds holds at least one more entry.
_ROUNDING_REPAIRS_PER_INPUT = 2


def restored(
    coding: Coding, known: KnownConstraints, X: np.ndarray, held: np.ndarray | None = None
) -> np.ndarray:
    """Move rows onto the equalities, as far as that can be done within the bounds.

    Args:
        coding: The inputs.
        known: The constraints.
        X: Rows, ``n x d``.
        held: A mask of the entries that must not move, ``n x d``.

    Returns:
        The moved rows, ``n x d``. Some may still miss an equality, so the caller checks them.
    """
    if not known.has_equalities or not len(X):
        return X
    adjustable = adjustable_inputs(coding, known)
    freedom = np.tile(adjustable * (coding.high - coding.low), (len(X), 1))
    if held is not None:
        freedom = freedom * ~held
    X = coding.snap(_projected_within_bounds(coding, known, X, freedom))

    discrete = coding.columns[list(coding.discrete)]
    if held is None and adjustable[discrete].any():
        _repair_rounding(coding, known, X)
    return X


def _projected_within_bounds(
    coding: Coding, known: KnownConstraints, X: np.ndarray, freedom: np.ndarray
) -> np.ndarray:
    """Project onto the equalities again and again, holding each entry that has hit a bound.

    ``freedom`` (``n x d``) weighs how readily each entry of the rows ``X`` moves; 0 holds it.
    """
    for _ in range(_MOST_PROJECTIONS):
        projected = known.project(X, freedom)
        X = projected.clip(coding.low, coding.high)
        if np.array_equal(X, projected):
            break
        freedom = freedom * (projected == X)
    return X


def _repair_rounding(coding: Coding, known: KnownConstraints, X: np.ndarray) -> None:
    """Correct, in place, the rows that miss an equality, in one random input at a time.

    A correction that is spread over many integers is rounded away.
    """
    rng = np.random.default_rng(0)
    for _ in range(_ROUNDING_REPAIRS_PER_INPUT * coding.d):
        missing = np.flatnonzero(known.residuals(X).any(axis=1))
        if not len(missing):
            break
        none_excluded = np.empty((len(missing), 0), int)
        chosen = compensating_inputs(coding, known, none_excluded, rng)
        freedom = chosen * (coding.high - coding.low)
        X[missing] = coding.snap(known.project(X[missing], freedom))


def adjustable_inputs(coding: Coding, known: KnownConstraints) -> np.ndarray:
    """Return a mask, ``d``, of the inputs that may be changed to restore the equalities.

    Those are the real inputs, and the ordered ones of any equality that has no real input.
    """
    real = np.zeros(coding.d, bool)
    real[coding.columns] = coding.continuous
    ordered = np.zeros(coding.d, bool)
    ordered[coding.columns] = coding.ordered
    has_real_input = known.A[:, real].any(axis=1)
    in_discrete_equality = known.A[~has_real_input].any(axis=0)
    return real | (ordered & in_discrete_equality)


def compensating_inputs(
    coding: Coding, known: KnownConstraints, excluded: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Choose at random, for each row and each equality, one input that is to restore it.

    Args:
        coding: The inputs.
        known: The constraints.
        excluded: For each row, the positions of ``k`` inputs that are not to be chosen, ``n x k``.
        rng: The source of randomness.

    Returns:
        A mask of the chosen inputs, ``n x d``.
    """
    n = len(excluded)
    rows = np.arange(n)[:, None]
    scores = rng.random((n, *known.A.shape)) * (known.A != 0) * adjustable_inputs(coding, known)
    scores[rows, :, excluded] = 0
    chosen = np.zeros((n, coding.d), bool)
    chosen[rows, scores.argmax(axis=-1)] = True
    return chosen
