"""How well a least-squares fit pins down its inputs."""

import numpy as np

from torchkrig.search.history import History
from torchkrig.search.settings import Settings
from torchkrig.search.vector.model import VectorModel
from torchkrig.space.space import Space

UNDETERMINED = 0.25
"""An input whose standard error is over this share of its range is known no better than before."""

_LEAST_SENSITIVITY = 1e-14  # of the largest


def covariance_of_codes(space: Space, history: History, best: int, is_noisy: bool) -> np.ndarray:
    """The usual estimate ``s² (JᵀJ)⁻¹``, where ``s²`` is the misfit per degree of freedom.

    Args:
        space: The inputs.
        history: That of one run, whose loss is the sum of squares.
        best: The row that is the fit.
        is_noisy: Whether the simulator is.

    Returns:
        ``width x width``, with NaN for the inputs that are discrete or inactive. It is infinite
        where the evaluations or the residuals are too few to tell.
    """
    is_real = space.continuous & space.active_columns(history.X[0, best])
    residuals = history.responses[0, best, : history.entries]
    degrees = np.isfinite(residuals).sum() - is_real.sum()
    J = _jacobian(space, history, best, is_real, is_noisy) if is_real.any() else None

    covariance = np.full((space.width, space.width), np.nan)
    block = np.ix_(is_real, is_real)
    if J is None or degrees <= 0:
        covariance[block] = np.inf
        return covariance
    sensitivities, directions = np.linalg.eigh(J.T @ J)
    sensitivities = sensitivities.clip(min=_LEAST_SENSITIVITY * sensitivities[-1] + 1e-300)
    noise = np.nansum(np.square(residuals)) / degrees
    covariance[block] = noise * (directions / sensitivities) @ directions.T
    return covariance


def _jacobian(
    space: Space, history: History, best: int, is_real: np.ndarray, is_noisy: bool
) -> np.ndarray | None:
    """The residuals' slopes along the real codes: the user's, or else a model's, or else None."""
    entries = history.entries
    residuals = history.responses[0, :, :entries]
    if history.gradients is not None:
        given = history.gradients[0, best, :entries][np.isfinite(residuals[best])]
        J = (given[:, space.columns] * space.per_code(history.X[0, best]))[:, is_real]
        if np.isfinite(J).all():
            return J

    offsets = space.encode(history.X[0]) - space.encode(history.X[0, best])
    is_comparable = history.complete[0] & ~offsets[:, ~is_real].any(axis=1)
    offsets = offsets[is_comparable][:, is_real]
    if np.linalg.matrix_rank(offsets) < is_real.sum():
        return None
    values = residuals[None, is_comparable]
    return VectorModel.fit(offsets[None], values, entries, is_noisy, Settings()).jacobian()[0]


def in_user_units(space: Space, of_codes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Carry a covariance of codes over to the inputs, ``d x d``, by the slopes at a row."""
    slopes = space.per_code(x)
    covariance = np.full((space.d, space.d), np.nan)
    covariance[np.ix_(space.columns, space.columns)] = of_codes * np.outer(slopes, slopes)
    return covariance
