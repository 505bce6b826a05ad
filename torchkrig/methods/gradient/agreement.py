"""Whether one output's gradients agree with its values. See docs/explanations/gradients.md.

The checks go both ways. ``check_gradients`` predicts the gradients from a fit to the values alone,
and ``check_values`` predicts the values from the derivatives alone. A *ratio* is the size of the
given gradients over the size that the values imply: 1 if they agree, and 0 if they are unrelated.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.batch import negative_log_density
from torchkrig.core.draws import Seeded
from torchkrig.core.paths import component_paths
from torchkrig.core.rules import Mixture
from torchkrig.core.trends import TrendFit
from torchkrig.methods.base import ScaledData
from torchkrig.methods.gradient.observations import TINY
from torchkrig.methods.importance import gradients_of

_MAX_POINTS = 40  # The gradients are compared at no more points than this.
_MIN_PATHS = 32  # This many posterior paths measure what the values leave uncertain.
_MIN_VALUES = 5  # Fewer values contradict nothing.

_SURE_ERRORS = 4.0  # So many standard errors are enough to reject gradients.
_LIKELY_ERRORS = 2.5  # So many are enough to ask for more evidence.
_RATIO_TOLERANCE = 0.4  # A ratio this near to 1 passes, however small its error.
_SMALL_MISFIT = 0.1  # With a smaller misfit the gradients are right, whether or not they help.
_NOISY_SHARE = 0.25  # With more noise than this, a joint fit says little of the gradients' size.

# The nats that the derivatives must add to the log density of the values
_GAIN_IF_MATCHING = -5.0
_GAIN_USUAL = 2.0
_GAIN_IF_SUSPECT = 5.0
# Derivatives that are all noise need this much more: the hyperparameters then suit the values.
_GAIN_FOR_NOISE = 10.0
# A few values cannot show much. The usual gain is at most a nat for each beyond this many.
_VALUES_WITHOUT_GAIN = 8


class ValueCheck(NamedTuple):
    """How well the derivatives alone predict the values, under a joint fit.

    Attributes:
        log_density: The log density of the values given the derivatives.
        num_values: How many values there are.
        noise_share: The share of the squared derivatives that the fit puts down to noise.
        ratio: The gradients' ratio if it is surely not 1, and otherwise None.
    """

    log_density: float
    num_values: int
    noise_share: float
    ratio: float | None


class GradientCheck(NamedTuple):
    """How well a fit to the values alone predicts the gradients.

    Attributes:
        ratios: Each input's ratio, ``d``.
        testable: Whether the values fix each input's derivative well enough to judge by, ``d``.
        wrong: Whether each input is testable and has a ratio that is surely not 1, ``d``.
        overall_ratio: The ratio of all inputs together if it is probably not 1, or else None.
        misfit: The squared error of the predicted gradients, over the squared given ones.
    """

    ratios: np.ndarray
    testable: np.ndarray
    wrong: np.ndarray
    overall_ratio: float | None
    misfit: float

    @property
    def _all_suspect(self) -> bool:
        """Whether the whole gradient looks wrong, and not just its part along some inputs."""
        if self.wrong.any():
            return bool(2 * self.wrong.sum() > self.testable.sum())
        return self.overall_ratio is not None

    def candidates(self, observed: np.ndarray) -> list[np.ndarray]:
        """Return the subsets of the ``observed`` inputs that are worth a joint fit, as masks."""
        if self.wrong.any() and not self._all_suspect:
            return [observed, observed & ~self.wrong]
        return [observed]

    def accepts(self, joint: ValueCheck, evidence: float) -> bool:
        """Decide whether a joint fit should replace the fit to the values alone.

        Args:
            joint: The check of the joint fit.
            evidence: The log evidence of the fit to the values alone.
        """
        if joint.ratio is not None:
            return False
        return joint.log_density > evidence + self._required_gain(joint)

    def _required_gain(self, joint: ValueCheck) -> float:
        """Return the nats by which the joint fit must beat the fit to the values alone."""
        if self.misfit < _SMALL_MISFIT:
            return _GAIN_IF_MATCHING
        if self._all_suspect:
            gain = max(_GAIN_IF_SUSPECT, joint.num_values / 2)
        else:
            gain = min(_GAIN_USUAL, joint.num_values - _VALUES_WITHOUT_GAIN)
        return gain + _GAIN_FOR_NOISE * joint.noise_share**2

    def rejected_ratio(self, joint: ValueCheck) -> float:
        """Return the ratio to report for gradients whose ``joint`` fit was not accepted."""
        if self.misfit < _SMALL_MISFIT:
            return 1.0
        estimates = [joint.ratio, self.overall_ratio]  # the more reliable first
        if joint.noise_share > _NOISY_SHARE:
            estimates.reverse()
        for ratio in estimates:
            if ratio is not None and ratio != 0:
                return ratio
        return 0.0


def check_values(rule: Mixture, num_derivatives: int) -> ValueCheck:
    """Compare the values with what the derivatives alone predict of them.

    The derivatives come first among the rows, so the last rows of the Cholesky factor already
    hold the distribution of the values given them.

    Args:
        rule: One output's joint fit.
        num_derivatives: How many of its rows are derivatives.

    Returns:
        The outcome. With too few values to contradict anything, its density is infinite.
    """
    batch = rule.batch
    num_values = batch.trend.n - num_derivatives
    if num_values < _MIN_VALUES:
        return ValueCheck(math.inf, num_values, noise_share=0.0, ratio=None)

    pivots = batch.factor.L.diagonal(dim1=-2, dim2=-1)[..., num_derivatives:]
    squares = batch.trend.residual[..., num_derivatives:].square().sum(dim=(-2, -1))
    losses = negative_log_density(pivots, squares, rule.variance, num_values - 1)
    reml_term = batch.trend.R[..., 0, 0].abs().log()
    log_density = (rule.weights.log() - losses - reml_term).logsumexp(dim=-1)

    relative_noise = batch.noise[..., :num_derivatives].sum(dim=-1)
    noise = (rule.weights * rule.variance * relative_noise).sum()
    noise_share = noise / batch.y[..., :num_derivatives].square().sum().clamp_min(TINY)
    return ValueCheck(
        log_density=float(log_density),
        num_values=num_values,
        noise_share=min(float(noise_share), 1),
        ratio=_ratio_from_values(rule, num_derivatives),
    )


def _ratio_from_values(rule: Mixture, num_derivatives: int) -> float | None:
    """Regress the whitened values on their predictions, under the heaviest sub-model."""
    batch = rule.batch
    F = batch.basis(batch.site.x)
    values_only = batch.y * F[..., 0]  # The basis is 0 at a derivative.
    values = TrendFit.solve(batch.factor, F, values_only).residual[..., num_derivatives:]
    predictions = values - batch.trend.residual[..., num_derivatives:]
    degrees = batch.trend.n - num_derivatives - 2  # less the mean and the coefficient
    regressions = torch.stack(_regress(values, predictions, degrees, dims=(-2, -1)))
    coefficient, error = regressions[:, 0, rule.weights.argmax()].tolist()

    differs = abs(coefficient - 1) > max(_SURE_ERRORS * error, _RATIO_TOLERANCE)
    if not differs:
        return None
    if abs(coefficient) > _SURE_ERRORS * error:
        return 1 / coefficient
    return 0.0


def check_gradients(rule: Mixture, data: ScaledData, seed: int) -> GradientCheck:
    """Regress the given gradients on those of the posterior mean of the values.

    Args:
        rule: One output's fit to its values alone.
        data: That output's data, with its gradients.
        seed: The seed of the posterior paths, which show how far a correct ratio can be from 1.

    Returns:
        The outcome, for each input and for all together.
    """
    X, gradients = _points_to_compare(data)
    observed = ~gradients.isnan()
    given = gradients.nan_to_num(nan=0)
    predicted = _mean_gradients(rule, X) * observed
    sampled = _sampled_gradients(rule, X, seed)

    def test(errors: float, dims: tuple[int, ...]) -> np.ndarray:
        """Return the ratio, whether it is testable, and whether it is ``errors`` away from 1."""
        degrees = (observed.sum(dim=dims) - 1).clamp_min(1)
        ratio, error = _regress(given, predicted, degrees, dims)
        sampled_ratios, _ = _regress(sampled, predicted, degrees=1, dims=dims)
        model_error = (sampled_ratios - 1).square().mean(dim=0).sqrt()

        tolerance = (errors * model_error.hypot(error)).clamp_min(_RATIO_TOLERANCE)
        differs = (ratio - 1).abs() > tolerance
        related = ratio.abs() > _SURE_ERRORS * error
        testable = _SURE_ERRORS * model_error < 1
        return torch.stack([ratio * related, testable, differs]).cpu().numpy()

    ratios, testable, differs = test(_SURE_ERRORS, dims=(-2,))
    overall_ratio, _, overall_differs = test(_LIKELY_ERRORS, dims=(-2, -1))
    misfit = (given - predicted).square().sum() / given.square().sum().clamp_min(TINY)
    return GradientCheck(
        ratios=ratios,
        testable=testable > 0,
        wrong=(testable > 0) & (differs > 0),
        overall_ratio=float(overall_ratio) if overall_differs else None,
        misfit=float(misfit),
    )


def _points_to_compare(data: ScaledData) -> tuple[Tensor, Tensor]:
    """Return some points that have gradients, ``1 x 1 x N x d``, and those, ``N x d``."""
    assert data.gradients is not None
    gradients = data.gradients[0, 0]
    missing = gradients.isnan().all(dim=-1).cpu().numpy()
    rows = np.flatnonzero(~missing)
    stride = math.ceil(len(rows) / _MAX_POINTS)
    index = data.tensor(rows[::stride])
    return data.X.index_select(-2, index), gradients.index_select(-2, index)


def _mean_gradients(rule: Mixture, X: Tensor) -> Tensor:
    """Return the gradients of the posterior mean, ``N x d``."""

    def weighted_means(x: Tensor) -> Tensor:
        return rule.weights.unsqueeze(-1) * rule.means(x)[0]

    return gradients_of(weighted_means, X)[0, 0]


def _sampled_gradients(rule: Mixture, X: Tensor, seed: int) -> Tensor:
    """Return the gradients of posterior paths from all the sub-models, ``paths x N x d``."""
    p = rule.weights.shape[-1]
    per_submodel = math.ceil(_MIN_PATHS / p)
    with Seeded(seed):
        paths = component_paths(rule, torch.Size([per_submodel]))
    return gradients_of(paths, X.expand(per_submodel, 1, p, -1, -1)).flatten(0, 2)


def _regress(
    y: Tensor, x: Tensor, degrees: Tensor | int, dims: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    """Fit ``y = b x`` by least squares over ``dims``. Return ``b`` and its standard error."""
    x_squares = x.square().sum(dim=dims, keepdim=True).clamp_min(TINY)
    coefficient = (x * y).sum(dim=dims, keepdim=True) / x_squares
    residual_squares = (y - coefficient * x).square().sum(dim=dims, keepdim=True)
    variance = (residual_squares / x_squares).squeeze(dims) / degrees
    return coefficient.squeeze(dims), variance.sqrt()
