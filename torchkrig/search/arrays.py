"""Statistics and indexing along the evaluations of each run, where NaN marks a missing value.

NumPy's own ``nanmedian`` and ``nanstd`` are slow on small arrays, and warn of empty ones.
"""

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.transfer import upload


def as_batch(values: np.ndarray, device: torch.device) -> Tensor:
    """``runs x ...`` values on the device, as a model's batch. One run has no batch dimension."""
    return upload(values[0] if len(values) == 1 else values, device)


def by_run(values: Tensor, runs: int) -> np.ndarray:
    """Undo ``as_batch``."""
    on_host = values.detach().cpu().numpy()
    return on_host[None] if runs == 1 else on_host


def where_true(mask: np.ndarray) -> np.ndarray:
    """The indices, ``runs x k``, of a ``runs x n`` mask that is true ``k`` times in each run."""
    return np.nonzero(mask)[1].reshape(len(mask), -1)


def take_rows(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Pick the ``rows`` (``runs x k``) of each run of ``values`` (``runs x n x ...``)."""
    return values[np.arange(len(values))[:, None], rows]


def positions(order: np.ndarray) -> np.ndarray:
    """The place of each row in an ``order`` of all the rows, ``runs x n``."""
    return np.argsort(order, axis=1)


def count(values: np.ndarray) -> np.ndarray:
    """How many of the ``runs x n x ...`` values are known, ``runs x 1 x ...``."""
    return (~np.isnan(values)).sum(axis=1, keepdims=True)


def least(values: np.ndarray) -> np.ndarray:
    """The minimum, ``runs x 1 x ...``; NaN where no value is known."""
    return np.fmin.reduce(values, axis=1, keepdims=True, initial=np.nan)


def greatest(values: np.ndarray) -> np.ndarray:
    """The maximum, ``runs x 1 x ...``; NaN where no value is known."""
    return np.fmax.reduce(values, axis=1, keepdims=True, initial=np.nan)


def mean(values: np.ndarray, lost_degrees: int = 0) -> np.ndarray:
    """The mean, ``runs x 1 x ...``; 0 where no value is known."""
    total = np.where(np.isnan(values), 0, values).sum(axis=1, keepdims=True)
    return total / np.maximum(count(values) - lost_degrees, 1)


def deviation(values: np.ndarray, lost_degrees: int = 0) -> np.ndarray:
    """The standard deviation, ``runs x 1 x ...``."""
    squares = np.square(values - mean(values))
    return np.sqrt(mean(squares, lost_degrees))


def median(values: np.ndarray) -> np.ndarray:
    """The median, ``runs x 1 x ...``; NaN where no value is known."""
    ascending = np.sort(values, axis=1)  # NaN goes last.
    known = count(values)
    lower = np.take_along_axis(ascending, (known - 1) // 2, axis=1)
    upper = np.take_along_axis(ascending, known // 2, axis=1)
    return (lower + upper) / 2


def positive_or(scale: np.ndarray, fallback: np.ndarray | float = 1.0) -> np.ndarray:
    """The ``scale`` where it can be divided by, and the ``fallback`` elsewhere."""
    return np.where(scale > 0, scale, fallback)


def proportions(lengthscales: np.ndarray, longest: float) -> np.ndarray:
    """Each run's ``runs x width`` lengthscales over their geometric mean, within a factor.

    An input that has no lengthscale gets 1.
    """
    logs = np.log(lengthscales.clip(1e-4, 1e4))
    return np.exp(np.nan_to_num(logs - mean(logs))).clip(1 / longest, longest)
