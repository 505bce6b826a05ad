"""Adapts fitted sub-models to the clumped data of a search, so that their intervals hold.

One stationary kernel takes its ``σ²`` from the clump, which has most of the rows. This module
estimates the terms of the ``Clumped`` kernel one after another, and then rescales ``σ²`` by errors
that the clump cannot swamp. See docs/explanations/after-a-search.md.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from torchkrig.core.batch import MIN_VARIANCE, Batch
from torchkrig.core.kernels import Kernel
from torchkrig.core.linalg import Factor, nugget_floor, try_cholesky
from torchkrig.core.rules import Mixture
from torchkrig.core.transfer import upload_like
from torchkrig.core.trends import TrendFit
from torchkrig.methods.adaptive.clumped_kernel import Clumped
from torchkrig.methods.adaptive.extrapolation import ExtrapolatingFit
from torchkrig.methods.base import ScaledData
from torchkrig.methods.clumps import find_clumps

_MAX_ROWS = 1000  # The estimation takes some twenty factorisations of every sub-model.
_NEIGHBOURS = 3  # The centre is the row that has this many others nearest to it.


class _Grid(NamedTuple):
    """The values that a parameter may take. The last that the likelihood allows is chosen."""

    values: np.ndarray
    allowance: float  # nats below the greatest likelihood


_GROWTH = _Grid(np.append(0, np.exp(np.arange(-1.0, 4.0, 1.5))), allowance=0.05)
_DETAIL = _Grid(np.append(0, np.exp(np.arange(-24.0, 3.0, 2.0))), allowance=0.3)

_STEP_WEIGHT = 10.0
_MIN_INFORMATION = 1e-3  # on a step's height, which the data may not reveal at all
_OPTIMISM = 1.5  # Errors at the rows that chose the hyperparameters understate new ones.
_ERROR_RATIO_LIMITS = (0.2, 20.0)


@dataclass(frozen=True, kw_only=True)
class ClumpedFit(ExtrapolatingFit):
    """A fit with the fields of a ``Clumped`` kernel. If they are None, it has no such kernel."""

    clump_centre: Tensor | None = None  # numeric
    growth: Tensor | None = None  # p
    detail: Tensor | None = None  # p
    steps: Tensor | None = None  # p x numeric


F = TypeVar("F", bound=ClumpedFit)


def clumped_kernel(kernel: Kernel, fit: ClumpedFit) -> Kernel:
    """Return ``kernel`` with the fit's terms for a clump, or unchanged if it has none."""
    if fit.clump_centre is None or fit.growth is None or fit.detail is None or fit.steps is None:
        return kernel
    shared_centre = fit.clump_centre[..., :1, None, None, :]  # The outputs share their inputs.
    return Clumped(kernel, shared_centre, fit.growth, fit.detail, fit.steps)


def clump_centre(data: ScaledData) -> Tensor | None:
    """Return the numeric inputs of the row where the data is densest.

    Returns:
        None if the data has no clumps, or is of a kind that is left as it is: with known noise, a
        batch, very many rows or no numeric input.
    """
    numeric = data.columns.numeric
    is_one_design = data.X.shape[:-2].numel() == 1
    if data.noise is not None or not is_one_design or not numeric or data.y.shape[-1] > _MAX_ROWS:
        return None
    X = data.X.flatten(end_dim=-2).double().cpu().numpy()
    if find_clumps(X, numeric) is None:
        return None
    reach = np.sort(cdist(X, X), axis=1)[:, _NEIGHBOURS]
    return upload_like(X[reach.argmin(), :numeric], data.X)


def allow_for_clump(fit: F, rule: Mixture, centre: Tensor) -> F:
    """Estimate the terms for a clump, and the variance and the nugget that go with them.

    Args:
        fit: The sub-models' hyperparameters, without such terms.
        rule: The sub-models, conditioned on the data.
        centre: The centre of the clump, ``numeric``.

    Returns:
        The fit with those terms.
    """
    batch = rule.batch
    site = batch.site
    centres = centre.expand(*fit.weights.shape[:-1], -1).clone()
    zeros = torch.zeros_like(fit.weights)
    no_steps = zeros.unsqueeze(-1) * centres.unsqueeze(-2)
    kernel = Clumped(batch.kernel, centres[..., :1, None, None, :], zeros, zeros, no_steps)

    signal = batch.kernel(site, site)
    noise = batch.noise.diag_embed()
    remoteness = kernel.remoteness(site.x)
    growing = signal * remoteness.unsqueeze(-1) * remoteness.unsqueeze(-2)
    growth = _choose(_GROWTH, signal + noise, growing, batch)
    signal = signal + growth[..., None, None] * growing

    detailed = kernel.detail_correlation(site, site)
    detail = _choose(_DETAIL, signal + noise, detailed, batch)

    def conditioned(kernel: Kernel) -> Batch:
        return Batch.condition(kernel, batch.basis, site.x, batch.y, batch.noise)

    squared_error, error_ratio = _left_out_errors(rule)
    kernel = replace(kernel, growth=growth, detail=detail)
    steps = _step_variances(conditioned(kernel), kernel.magnified(site.x), squared_error)
    variance = conditioned(replace(kernel, steps=steps)).variance_estimate(site.x.shape[-2] - 1)

    widening = _OPTIMISM * error_ratio.clamp(*_ERROR_RATIO_LIMITS).sqrt()
    least_nugget = fit.nugget.clamp_max(nugget_floor(fit.nugget))
    return replace(
        fit,
        variance=variance * widening,
        nugget=(fit.nugget / widening).maximum(least_nugget),  # The noise does not widen.
        clump_centre=centres,
        growth=growth,
        detail=detail,
        steps=steps,
    )


def _log_likelihood(K: Tensor, batch: Batch) -> Tensor:
    """Return the restricted likelihood of the batch's data under ``σ²K``, at the best ``σ²``.

    It lacks a constant, and is minus infinity where ``K`` cannot be factorised.
    """
    L, failed = try_cholesky(K)
    trend = TrendFit.solve(Factor(L), batch.basis(batch.site.x), batch.y)
    pivots = torch.cat([L.diagonal(dim1=-2, dim2=-1), trend.R.diagonal(dim1=-2, dim2=-1)], dim=-1)
    squares = trend.sum_of_squares.clamp_min(MIN_VARIANCE)
    half_logdet = pivots.abs().log().sum(dim=-1)
    value = -half_logdet - (trend.n - 1) / 2 * squares.log()
    return value.masked_fill(failed | value.isnan(), -math.inf)


def _choose(grid: _Grid, K: Tensor, term: Tensor, batch: Batch) -> Tensor:
    """Choose for each sub-model the multiple of ``term`` to add to ``K``, both ``... x n x n``."""
    likelihoods = torch.stack([_log_likelihood(K + v * term, batch) for v in grid.values], dim=-1)
    is_allowed = likelihoods >= likelihoods.amax(dim=-1, keepdim=True) - grid.allowance
    return (upload_like(grid.values, K) * is_allowed).amax(dim=-1)


def _left_out_errors(rule: Mixture) -> tuple[Tensor, Tensor]:
    """Return the mean squared leave-one-out error, and its ratio to the mean predicted variance.

    A row in a clump adds next to nothing to either mean, so the ratio judges the rows that stand
    alone. Both are averaged over the sub-models, to ``... x 1``.
    """
    residuals, variances = rule.batch.leave_one_out()
    squared_errors = residuals.square().mean(dim=-1)
    ratios = squared_errors / (rule.variance * variances.mean(dim=-1))
    squared_error = (rule.weights * squared_errors).sum(dim=-1, keepdim=True)
    ratio = (rule.weights * ratios).sum(dim=-1, keepdim=True)
    return squared_error, ratio


def _step_variances(batch: Batch, shapes: Tensor, squared_error: Tensor) -> Tensor:
    """Give a step along each input the variance that the data leaves room for.

    A search often holds an input at its bound, and so never learns the slope there. A step's
    variance is its squared least-squares height, weighted by how hard the function is to predict.

    Args:
        batch: The sub-models, without steps.
        shapes: Each step's values at the training points, ``... x n x numeric``.
        squared_error: The mean squared error of prediction, ``... x 1``.

    Returns:
        The variances in units of ``σ²``, ``... x p x numeric``.
    """
    n = shapes.shape[-2]
    whitened = batch.factor.whiten(shapes.mT.expand(*batch.alpha.shape[:-2], -1, -1))
    along_trend = whitened @ batch.trend.Q[..., :n].mT
    information = whitened.square().sum(dim=-1) - along_trend.square().sum(dim=-1)
    heights = (batch.alpha @ shapes).squeeze(-2) / information.clamp_min(_MIN_INFORMATION)
    weight = _STEP_WEIGHT * squared_error.clamp_max(1).square() / batch.variance_estimate(n - 1)
    return weight.unsqueeze(-1) * heights.square()
