"""Finding gradients that are right but for their size. See docs/explanations/gradients.md.

An adjoint from a coarser mesh may be a tenth too large everywhere. The noise of the derivatives
cannot stand for that error, since it does not average out. But what the derivatives predict of the
values is linear in them, so a regression of the values on those predictions finds the factor.
"""

import numpy as np
import scipy.stats
import torch
from torch import Tensor

from torchkrig.core.kernels.derivative import split_rows
from torchkrig.core.rules import Mixture
from torchkrig.core.trends import TrendFit
from torchkrig.methods.gradient.observations import TINY, DerivativeData

_MIN_DEGREES = 3  # A regression with fewer degrees of freedom finds nothing.
_LIKELY_ERRORS = 2.5  # A coefficient so many standard errors from 1 is worth another fit.
_LEAST_BIAS = 0.005  # A coefficient this near to 1 is not.
_MOST_BIAS = 0.4  # Gradients that need more correction than this are not to be trusted.
# Where the derivatives predict the values only roughly, a coefficient measures the model's faults.
_MOST_ERROR = 0.02  # the standard error of a factor that is common to all the inputs
_UNEQUAL_CHANCE = 0.01  # The level of the test of whether the inputs need different factors.

# The nats by which rescaling must raise the log density of the values
_GAIN_FOR_EACH_VALUE = 0.5
_GAIN_FOR_EACH_RATIO = 3.0


def required_gain(ratios: np.ndarray, num_values: int) -> float:
    """Return the nats that dividing the gradients by ``ratios``, ``d``, must gain."""
    num_estimated = len(set(ratios.tolist()) - {1.0})
    return _GAIN_FOR_EACH_VALUE * num_values + _GAIN_FOR_EACH_RATIO * num_estimated


def likely_ratios(rule: Mixture, data: DerivativeData) -> np.ndarray:
    """Estimate the size of the gradients over that which the values imply.

    Args:
        rule: One output's joint fit.
        data: The rows that it is conditioned on.

    Returns:
        The ratio along each column, ``d``. It is exactly 1 where nothing speaks against that.
    """
    values, predictions = _whitened(rule, data)
    ratios = np.ones(predictions.shape[1])
    used = predictions.any(axis=0)
    degrees = len(values) - 2  # less the mean and one coefficient
    if degrees < _MIN_DEGREES or not used.any():
        return ratios
    common, common_squares = _regress(values, predictions.sum(axis=1, keepdims=True), degrees)
    ratios[used] = common

    extra = used.sum() - 1
    if extra == 0 or degrees - extra < _MIN_DEGREES:
        return ratios
    separate, squares = _regress(values, predictions[:, used], degrees - extra)
    statistic = (common_squares - squares) / extra / (squares / (degrees - extra))
    if scipy.stats.f.sf(statistic, extra, degrees - extra) < _UNEQUAL_CHANCE:
        ratios[used] = separate
    return ratios


def _whitened(rule: Mixture, data: DerivativeData) -> tuple[np.ndarray, np.ndarray]:
    """Whiten the values, given the derivatives, under the heaviest sub-model.

    Returns:
        The values, ``n``, and what the partial derivatives along each column predict of them,
        ``n x d``.
    """
    assert data.gradients is not None
    count = data.num_derivatives
    _, directions, is_value = split_rows(data.X[0, 0])
    gradients = data.gradients[0, 0].nan_to_num(nan=0)
    partials = directions[:count] * gradients.index_select(0, data.tensor(data.point_index))
    by_column = torch.nn.functional.pad(partials.T, (0, len(is_value) - count))
    rows = torch.cat([data.y[0] * is_value.T, -by_column])

    residuals = _residuals(rule, rows)[:, count:].double().cpu().numpy()
    return residuals[0], residuals[1:].T


def _residuals(rule: Mixture, rows: Tensor) -> Tensor:
    """Whiten sets of observations, ``sets x rows``, and take out their mean."""
    batch = rule.batch
    basis = batch.basis(batch.site.x)
    residuals = TrendFit.solve(batch.factor, basis, rows[:, None, None, :]).residual
    heaviest = int(rule.weights.argmax())
    return residuals[:, 0, heaviest, 0, : rows.shape[-1]]


def _regress(values: np.ndarray, predictions: np.ndarray, degrees: int) -> tuple[np.ndarray, float]:
    """Regress the ``values``, ``n``, on ``predictions``, ``n x k``.

    Returns:
        One over each coefficient that is worth correcting for, with 1 for the others, ``k``, and
        the sum of the squared residuals.
    """
    inverse = np.linalg.pinv(predictions)
    coefficients = inverse @ values
    squares = max(float(np.square(values - predictions @ coefficients).sum()), TINY)
    deviation = np.sqrt(squares / degrees)
    if deviation > _MOST_ERROR * np.linalg.norm(predictions.sum(axis=1)):
        return np.ones_like(coefficients), squares
    errors = deviation * np.linalg.norm(inverse, axis=1)
    bias = abs(coefficients - 1)
    is_biased = (bias > np.maximum(_LIKELY_ERRORS * errors, _LEAST_BIAS)) & (bias <= _MOST_BIAS)
    return 1 / np.where(is_biased, coefficients, 1), squares
