"""The estimation of ``MultiFidelityKriging``. See docs/explanations/fidelities.md.

The levels are estimated one at a time from the cheapest up, each in its standardised units. The
results are then assembled into one joint process, which is conditioned on the rows of all levels.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.batch import Batch
from torchkrig.core.kernels import Fidelities, FidelityColumn
from torchkrig.core.trends import CoefficientPrior
from torchkrig.methods.adaptive.extrapolation import box_around
from torchkrig.methods.adaptive.method import AdaptiveFit, AdaptiveMethod
from torchkrig.methods.base import Estimate, Method, ScaledData, Start
from torchkrig.methods.multifidelity.autoregression import LowerLevel, estimate_level
from torchkrig.methods.multifidelity.held import MaskedFidelities, held_columns, without_columns
from torchkrig.methods.multifidelity.mixture import FidelityMixture, noise_by_level

# The fields of a fit that have an entry for each level's process
_LEVEL_FIELDS = ("rates", "ridge", "terms", "family", "straight", "doubt")
# Each sub-model has a factor of all the rows, so with many rows there are only a few.
_MANY_ROWS = 1000
_FEW_SUBMODELS = 2
# In the prior that a level hands to the next, no log rate is further than this below the largest.
_MAX_LOG_RATE_GAP = 12.0
_MIN_RATE = 1e-30  # The fidelity's rate is 0, and must have a finite log.
_ROUNDING_ERRORS = 4  # Values that vary by fewer machine epsilons than this are constant.


@dataclass(frozen=True, kw_only=True)
class FidelityFit(AdaptiveFit):
    """An adaptive fit whose kernel's fields are ``p x L x ...``, with a process for each level.

    The fields from which a refit starts are those of the lowest level.

    Attributes:
        levels: The fidelity of each level, in ascending order, ``L``.
        loadings: The weight of each process (row) in each level (column), ``p x L x L``, over σ.
        nuggets: Each level's noise variance over ``σ²``, ``p x L``.
    """

    levels: Tensor
    loadings: Tensor
    nuggets: Tensor


@dataclass(frozen=True)
class _LevelEstimate:
    """What was estimated for one level. The tensors are ``m x p``, in the units of all the data.

    Attributes:
        fit: The process that this level adds, in the level's standardised units.
        deviation: That process's ``σ``.
        noise: The level's noise variance.
        rho: The scale factor on the level below. It is 0 for the lowest.
    """

    fit: AdaptiveFit
    deviation: Tensor
    noise: Tensor
    rho: Tensor

    @classmethod
    def of(cls, fit: AdaptiveFit, data: ScaledData, scale: Tensor, rho: Tensor) -> Self:
        """Convert a ``fit`` to a level's ``data``, whose outputs were divided by ``scale``."""
        noise = fit.variance * fit.nugget if data.noise is None else data.noise.mean(dim=-1)
        return cls(
            fit=fit,
            deviation=fit.variance.sqrt() * scale,
            noise=(noise * scale**2).expand_as(rho),
            rho=rho,
        )


@dataclass(frozen=True, kw_only=True)
class FidelityMethod(Method[FidelityFit]):
    """The autoregressive model, with an adaptive combination for each level.

    Attributes:
        adaptive: The method for a single level.
        indicator: 1 at the column of the fidelity and 0 at the others, ``d``.
    """

    fit_class = FidelityFit
    adaptive: AdaptiveMethod
    indicator: Tensor

    def kernel(self, fit: FidelityFit) -> Fidelities:
        # The outputs share the box and the levels, so the first output's serve for all.
        box = None if fit.box is None else fit.box[..., :1, None, :, :]
        levels = fit.levels[..., :1, None, None, :]
        processes = self.adaptive.kernel(replace(fit, box=box))
        column = FidelityColumn(self.indicator, levels)
        seen = fit.rates[..., :1, :, None, :] > 0  # The sub-models agree on this.
        return MaskedFidelities(processes, fit.loadings, column, seen)

    def condition(self, data: ScaledData, fit: FidelityFit) -> FidelityMixture:
        kernel = self.kernel(fit)
        noise = noise_by_level(kernel, fit.nuggets, fit.variance, data.X, data.noise)
        # Each level has a constant mean, whose prior must be vague beside that level's variance.
        level_variances = fit.loadings.square().sum(dim=-2)
        root_precision = (torch.finfo(noise.dtype).eps / level_variances).sqrt()
        prior = CoefficientPrior(torch.zeros_like(root_precision), root_precision)
        basis = kernel.column.level_weights
        batch = Batch.condition(kernel, basis, data.X, data.y, noise, prior)
        return FidelityMixture(batch, fit.weights, fit.variance, fit.nugget, fit.nuggets)

    def estimate(
        self, data: ScaledData, start: Start[FidelityFit] | None, seed: int
    ) -> Estimate[FidelityFit]:
        # Batch entries differ in which rows are at each level, so they are estimated one by one.
        batch_dims = len(data.shape) - 1
        entries = data.apart(batch_dims)
        starts = data.starts(start, batch_dims)
        fits = [
            self._estimate_entry(entry, entry_start, seed)
            for entry, entry_start in zip(entries, starts, strict=True)
        ]
        return Estimate(data.together(fits))

    def _estimate_entry(self, data: ScaledData, start: Start | None, seed: int) -> FidelityFit:
        """Estimate the levels from the cheapest up, for data without a batch."""
        fidelities = (data.X * self.indicator).sum(dim=-1).flatten().cpu().numpy()
        levels, level_of_row = np.unique(fidelities, return_inverse=True)
        without_fidelity = replace(data, X=data.X * (1 - self.indicator))
        method = self._level_method(num_rows=len(fidelities))
        box = box_around(without_fidelity.X.squeeze(-3), data.columns.numeric, method.bowl)

        at_levels = [level_of_row == level for level in range(len(levels))]
        rows, scale, held = _level_rows(without_fidelity, at_levels[0], is_top=len(levels) == 1)
        lowest = without_columns(method.estimate(rows, start, seed).fit, held)
        if lowest.box is not None:
            lowest = replace(lowest, box=box.expand_as(lowest.box))
        estimates = [_LevelEstimate.of(lowest, rows, scale, torch.zeros_like(lowest.variance))]

        for level in range(1, len(levels)):
            lower_fit = _joint_fit(estimates, data.tensor(levels[:level]))
            lower_rule = self.condition(data.rows(np.flatnonzero(level_of_row < level)), lower_fit)
            lower_scale = scale

            is_top = level == len(levels) - 1
            rows, scale, held = _level_rows(without_fidelity, at_levels[level], is_top)
            points = without_fidelity.rows(np.flatnonzero(at_levels[level])).X
            one_level_down = points + self.indicator * float(levels[level - 1])
            lower = self._lower_level(lower_rule, one_level_down, lower_scale)
            discrepancy, rho = estimate_level(method, rows, lower, box, seed + level)
            discrepancy = without_columns(discrepancy, held)
            estimates.append(_LevelEstimate.of(discrepancy, rows, scale, rho * scale / lower_scale))
        return _joint_fit(estimates, data.tensor(levels))

    def _level_method(self, num_rows: int) -> AdaptiveMethod:
        """Return a method that gives every level the same number of sub-models."""
        count = self.adaptive.num_submodels
        if num_rows > _MANY_ROWS:
            count = min(count, _FEW_SUBMODELS)
        return replace(self.adaptive, num_submodels=count, always_draw=True)

    def _lower_level(self, rule: FidelityMixture, X: Tensor, scale: Tensor) -> LowerLevel:
        """Predict at the points ``X`` of a level, in units of its deviation ``scale``."""
        mean, covariance = rule.joint(X)
        lengthscales = rule.batch.kernel.lengthscales().to(mean)
        return LowerLevel(
            mean=mean / scale,
            covariance=covariance / scale.unsqueeze(-1) ** 2,
            relevance=self._relevance(lengthscales),
        )

    def _relevance(self, lengthscales: Tensor) -> Tensor:
        """Turn lengthscales, ``m x p x d``, into log rates less their mean, ``m x inputs``.

        The fidelity, and any input that the level says nothing of, have infinite lengthscales.
        They are left out of that mean, and get 0.
        """
        columns = self.adaptive.columns
        rates = columns.mean(lengthscales**-2)  # A category's one-hot columns are one input.
        log_rates = rates.clamp_min(_MIN_RATE).log().mean(dim=-2)  # over the sub-models
        floor = log_rates.amax(dim=-1, keepdim=True) - _MAX_LOG_RATE_GAP
        log_rates = log_rates.maximum(floor)

        included = (rates > 0).any(dim=-2)
        count = included.sum(dim=-1, keepdim=True).clamp_min(1)
        mean = (included * log_rates).sum(dim=-1, keepdim=True) / count
        return included * (log_rates - mean)


def _level_rows(
    data: ScaledData, at_level: np.ndarray, is_top: bool
) -> tuple[ScaledData, Tensor, Tensor]:
    """Prepare one level's rows for its estimation.

    Returns:
        The standardised rows, what their outputs were divided by (``m x 1``), and which columns
        are held (``d``). Those are 0 in the rows. The top level holds none: it keeps its doubts.
    """
    rows, scale = _standardised(data.rows(np.flatnonzero(at_level)))
    held = held_columns(rows, data) & (not is_top)
    return replace(rows, X=rows.X.masked_fill(held, 0)), scale, held


def _standardised(data: ScaledData) -> tuple[ScaledData, Tensor]:
    """Standardise one level's outputs. Also return what they were divided by, ``m x 1``."""
    y = data.y - data.y.mean(dim=-1, keepdim=True)
    correction = 1 if y.shape[-1] > 1 else 0
    deviation = y.std(dim=-1, correction=correction, keepdim=True)
    largest = data.y.abs().amax(dim=-1, keepdim=True)
    rounding = _ROUNDING_ERRORS * torch.finfo(y.dtype).eps * largest
    scale = torch.where(deviation > rounding, deviation, 1.0)
    noise = None if data.noise is None else data.noise / scale**2
    return replace(data, y=y / scale, noise=noise), scale.squeeze(-1)


def _loadings(estimates: list[_LevelEstimate], like: Tensor) -> Tensor:
    """Return the weight of each process (row) in each level (column), ``m x p x L x L``.

    A level's column is ``ρ`` times the column before, plus ``σ`` for the process that it adds.
    """
    unit_vectors = torch.eye(len(estimates)).to(like)
    column = like.new_zeros(())
    columns = []
    for unit_vector, estimate in zip(unit_vectors, estimates, strict=True):
        column = estimate.rho[..., None] * column + estimate.deviation[..., None] * unit_vector
        columns.append(column)
    return torch.stack(columns, dim=-1)


def _joint_fit(estimates: list[_LevelEstimate], levels: Tensor) -> FidelityFit:
    """Assemble the ``levels`` into one fit. Its ``σ²`` is the smallest of their variances."""
    loadings = _loadings(estimates, like=levels)
    variance = loadings.square().sum(dim=-2).amin(dim=-1)
    noise = torch.stack([estimate.noise for estimate in estimates], dim=-1)
    nuggets = noise / variance.unsqueeze(-1)

    tensors = estimates[0].fit.tensors()
    for name in _LEVEL_FIELDS:
        if name in tensors:
            by_level = [getattr(estimate.fit, name) for estimate in estimates]
            tensors[name] = torch.stack(by_level, dim=2)
    tensors.update(
        levels=levels.expand(len(variance), -1),
        loadings=loadings / variance.sqrt()[..., None, None],
        variance=variance,
        nuggets=nuggets,
        nugget=nuggets[..., -1],
    )
    return FidelityFit.of(tensors)
