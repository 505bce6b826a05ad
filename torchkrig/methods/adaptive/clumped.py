"""Adapts fitted sub-models to the clumped data of a search, so that their intervals hold.

One stationary kernel takes its ``σ²`` from the clump, which has most of the rows. This module
estimates the terms of the ``Clumped`` kernel one after another, and ``calibration`` then scales the
intervals. See docs/explanations/after-a-search.md.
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
from torchkrig.core.linalg import Factor, add_diagonal_, nugget_floor, try_cholesky
from torchkrig.core.rules import Mixture
from torchkrig.core.transfer import upload_like
from torchkrig.core.trends import TrendFit
from torchkrig.methods.adaptive.clumped_kernel import Clumped
from torchkrig.methods.adaptive.extrapolation import ExtrapolatingFit
from torchkrig.methods.base import ScaledData
from torchkrig.methods.clumps import find_clumps

_MAX_ROWS = 1000  # The estimation takes some thirty factorisations of every sub-model.
_NEIGHBOURS = 3  # The densest row is the one that has this many others nearest to it.


class _Grid(NamedTuple):
    """The values that a parameter may take. The last that the likelihood allows is chosen."""

    values: np.ndarray
    allowance: float  # nats below the greatest likelihood


_GROWTH = _Grid(np.append(0, np.exp(np.arange(-1.0, 4.0, 1.5))), allowance=0.05)
_DETAIL = _Grid(np.append(0, np.exp(np.arange(-24.0, 3.0, 2.0))), allowance=0.3)

_STEP_WEIGHT = 10.0
_MIN_INFORMATION = 1e-3  # on a step's height, which the data may not reveal at all

# A stationary kernel takes a cusp for noise. With the term for detail, far less may be needed.
_QUIETER = 1e-3  # times the noise
_MIN_GAIN_IF_QUIETER = 1.0  # nats


@dataclass(frozen=True, kw_only=True)
class ClumpedFit(ExtrapolatingFit):
    """A fit with the fields of a ``Clumped`` kernel. If they are None, it has no such kernel."""

    clump_centre: Tensor | None = None  # numeric
    growth: Tensor | None = None  # p
    detail: Tensor | None = None  # p
    steps: Tensor | None = None  # p x numeric
    log_error_scales: Tensor | None = None  # shells, as ``calibration`` sets and reads them


F = TypeVar("F", bound=ClumpedFit)


def clumped_kernel(kernel: Kernel, fit: ClumpedFit) -> Kernel:
    """Return ``kernel`` with the fit's terms for a clump, or unchanged if it has none."""
    if fit.clump_centre is None or fit.growth is None or fit.detail is None or fit.steps is None:
        return kernel
    shared_centre = fit.clump_centre[..., :1, None, None, :]  # The outputs share their inputs.
    return Clumped(kernel, shared_centre, fit.growth, fit.detail, fit.steps)


def clump_centre(data: ScaledData, best_row: int | None, earlier: Tensor | None) -> Tensor | None:
    """Choose the row around which the terms for a clump are laid out.

    Args:
        data: The training data.
        best_row: The position of the search's best row, if it has a single one.
        earlier: The centre of an earlier fit, ``... x numeric``, if there is one.

    Returns:
        The numeric inputs of the best row, or else of the nearest to the earlier centre, or else
        of the densest. None if the data has no clumps, or is of a kind that is left as it is: with
        known noise, a batch, very many rows or no numeric input.
    """
    numeric = data.columns.numeric
    is_one_design = data.X.shape[:-2].numel() == 1
    if data.noise is not None or not is_one_design or not numeric or data.y.shape[-1] > _MAX_ROWS:
        return None
    X = data.X.flatten(end_dim=-2).double().cpu().numpy()
    if find_clumps(X, numeric) is None:
        return None
    if best_row is not None:
        row = best_row
    elif earlier is not None:
        centres = earlier.reshape(-1, numeric).cpu().numpy()
        distances = cdist(X[:, :numeric], centres[:1])
        row = int(distances.argmin())
    else:
        row = int(np.sort(cdist(X, X), axis=1)[:, _NEIGHBOURS].argmin())
    return upload_like(X[row, :numeric], data.X)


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
    remoteness = kernel.remoteness(site.x)
    growing = signal * remoteness.unsqueeze(-1) * remoteness.unsqueeze(-2)
    growth, _ = _choose(_GROWTH, signal + batch.noise.diag_embed(), growing, batch)
    signal = signal + growth[..., None, None] * growing

    detailed = kernel.detail_correlation(site, site)
    detail, nugget = _detail_and_nugget(signal, detailed, fit.nugget, batch)

    def conditioned(kernel: Kernel) -> Batch:
        noise = nugget.unsqueeze(-1).expand_as(batch.noise)
        return Batch.condition(kernel, batch.basis, site.x, batch.y, noise)

    kernel = replace(kernel, growth=growth, detail=detail)
    steps = _step_variances(conditioned(kernel), kernel.magnified(site.x), _left_out_error(rule))
    variance = conditioned(replace(kernel, steps=steps)).variance_estimate(site.x.shape[-2] - 1)
    return replace(
        fit,
        variance=variance,
        nugget=nugget,
        clump_centre=centres,
        growth=growth,
        detail=detail,
        steps=steps,
    )


def _detail_and_nugget(
    signal: Tensor, detailed: Tensor, nugget: Tensor, batch: Batch
) -> tuple[Tensor, Tensor]:
    """Choose the variance of the detail, and whether that takes the place of most of the noise.

    Args:
        signal: The covariance without either, ``... x p x n x n``.
        detailed: The correlation of the detail, in the same shape.
        nugget: The nugget that was fitted without the detail, ``... x p``.
        batch: The sub-models, for their data.

    Returns:
        The variance of the detail and the nugget, in units of ``σ²``, each ``... x p``.
    """

    def best_detail(nugget: Tensor) -> tuple[Tensor, Tensor]:
        K = add_diagonal_(signal.clone(), nugget.unsqueeze(-1))
        return _choose(_DETAIL, K, detailed, batch)

    small_nugget = (_QUIETER * nugget).clamp_min(nugget_floor(nugget)).minimum(nugget)
    detail, likelihood = best_detail(nugget)
    quiet_detail, quiet_likelihood = best_detail(small_nugget)
    is_quiet = quiet_likelihood > likelihood + _MIN_GAIN_IF_QUIETER
    return torch.where(is_quiet, quiet_detail, detail), torch.where(is_quiet, small_nugget, nugget)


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


def _choose(grid: _Grid, K: Tensor, term: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
    """Choose for each sub-model the multiple of ``term`` to add to ``K``, both ``... x n x n``.

    Returns:
        The multiples, and the greatest log-likelihood on the grid, each ``...``.
    """
    likelihoods = torch.stack([_log_likelihood(K + v * term, batch) for v in grid.values], dim=-1)
    greatest = likelihoods.amax(dim=-1)
    is_allowed = likelihoods >= greatest.unsqueeze(-1) - grid.allowance
    return (upload_like(grid.values, K) * is_allowed).amax(dim=-1), greatest


def _left_out_error(rule: Mixture) -> Tensor:
    """Return the mean squared leave-one-out error, averaged over the sub-models, ``... x 1``."""
    residuals, _ = rule.batch.leave_one_out()
    return (rule.weights * residuals.square().mean(dim=-1)).sum(dim=-1, keepdim=True)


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
