"""The user's gradients: in the search's codes, and checked against the values."""

import warnings

import numpy as np

from torchkrig.search import arrays
from torchkrig.search.history import History
from torchkrig.search.options import Setup

_PAIRS = 6  # the shortest so many steps are compared
_FEWEST_PAIRS = 3
_SHORTEST = 1e-5  # The change over a shorter step may be rounding.
_EXCUSED = 0.4  # the error of a slope, as a share of a typical one
_MOST_DISAGREEMENT = 0.25  # A gradient of the wrong sign has about a half.


def in_codes(history: History, setup: Setup) -> np.ndarray:
    """One run's slopes, ``n x outputs x width``; NaN along a choice or an inactive input."""
    assert history.gradients is not None
    space = setup.space
    X = history.X[0]
    units = np.where(space.ordered & space.active_columns(X), space.per_code(X), np.nan)
    return history.gradients[0][..., space.columns] * units[:, None]


def believed(history: History, setup: Setup, is_noisy: bool) -> np.ndarray:
    """``in_codes``, without those of any output whose values belie them. That gets a warning.

    Between two close points, a value's change lies between what their two gradients predict.
    """
    slopes = in_codes(history, setup)
    if is_noisy:  # The changes over short steps are then mere noise.
        return slopes
    assert history.vectors is not None
    codes = setup.space.encode(history.X[0])
    gaps = codes[:, None] - codes
    lengths = np.linalg.norm(gaps, axis=-1)
    is_comparable = np.tri(history.n, k=-1, dtype=bool) & (lengths > _SHORTEST)
    lengths = np.where(is_comparable, lengths, np.inf)
    later = np.argsort(lengths.min(axis=1))[: min(_PAIRS, is_comparable.any(axis=1).sum())]
    if len(later) < _FEWEST_PAIRS:
        return slopes
    earlier = lengths[later].argmin(axis=1)

    steps = gaps[later, earlier][:, None]
    predicted = np.where(steps != 0, slopes[[later, earlier]] * steps, 0).sum(axis=-1)
    changes = history.vectors[0, later] - history.vectors[0, earlier]
    misses = abs(changes - changes.clip(predicted.min(axis=0), predicted.max(axis=0)))
    # Across a gradient, as along a constraint, its small errors would be all that is predicted.
    sizes = np.sqrt(np.square(np.nan_to_num(slopes[later])).mean(axis=-1))
    misses = (misses - _EXCUSED * sizes * np.linalg.norm(steps, axis=-1)).clip(min=0)
    shares = misses / arrays.positive_or(abs(predicted).sum(axis=0) + abs(changes))
    is_wrong = arrays.median(shares[None])[0, 0] > _MOST_DISAGREEMENT
    if is_wrong.any():
        warnings.warn(
            f"The gradient of output {is_wrong.argmax()} disagrees with its values, so the search "
            "does without it. Check its sign, its units and the order of the inputs.",
            stacklevel=2,
        )
    return np.where(is_wrong[:, None], np.nan, slopes)


def steepest_step(history: History, setup: Setup) -> np.ndarray | None:
    """A row downhill of a run's only evaluation, from which no model can yet be made."""
    if history.gradients is None or history.n != 1 or not history.complete.all():
        return None
    assert history.vectors is not None and setup.goal.loss is not None
    space = setup.space
    entries = history.vectors.shape[-1] - setup.vector_constraints
    _, weights = setup.goal.loss.with_gradient(history.vectors[0, 0, :entries])
    gradient = weights @ np.nan_to_num(in_codes(history, setup)[0, :entries])
    if not gradient.any():
        return None
    step = -setup.settings.first_radius * gradient / abs(gradient).max()
    rows = space.valid(space.decode(space.encode(history.X[0]) + step))
    return rows[0] if len(rows) else None
