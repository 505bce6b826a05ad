"""Several levels of fidelity, estimated from the cheapest up and predicted as one process."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.batch import Batch
from torchkrig.core.kernels import Fidelities, FidelityColumn
from torchkrig.core.linalg import nugget_floor
from torchkrig.core.rules import Mixture
from torchkrig.core.trends import CoefficientPrior
from torchkrig.methods.adaptive.extrapolation import box_around
from torchkrig.methods.adaptive.method import AdaptiveFit, AdaptiveMethod
from torchkrig.methods.base import Estimate, Method, ScaledData, Start
from torchkrig.methods.multifidelity.autoregression import Below, estimate_link

_BY_LEVEL = "rates", "ridge", "terms", "family", "straight", "doubt"
_MANY_ROWS, _FEW_SUBMODELS = 1000, 2  # Each sub-model has a factor of all the rows.
_RELEVANCE = 6.0  # the most by which a log rate below moves that of the next level


@dataclass(frozen=True, kw_only=True)
class FidelityFit(AdaptiveFit):
    """The kernel's fields are ``p x L x ...``. A refit goes on from the lowest level's modes."""

    levels: Tensor  # L
    loadings: Tensor  # p x L x L, by process and level, in units of σ
    nuggets: Tensor  # p x L


@dataclass(frozen=True)
class LevelMixture(Mixture):
    """A mixture in which each level has its own noise, ``nuggets`` (``... x p x L``)."""

    nuggets: Tensor

    @property
    def _kernel(self) -> Fidelities:
        assert isinstance(self.batch.kernel, Fidelities)
        return self.batch.kernel

    def noise_at(self, x: Tensor) -> Tensor:
        each = _noise(self._kernel, self.nuggets, self.variance, x, None)
        return ((self.weights * self.variance).unsqueeze(-1) * each).sum(-2)

    @property
    def points(self) -> Tensor:
        column = self._kernel.column
        return column.zeroed(self.batch.site.x) + column.indicator * (column.levels[..., -1:] + 1)

    def append(self, X: Tensor, y: Tensor, known: Tensor | None) -> Self:
        noise = _noise(self._kernel, self.nuggets, self.variance, X, known)
        return replace(self, batch=self.batch.append(X, y, noise))


def _noise(
    kernel: Fidelities, nuggets: Tensor, variance: Tensor, X: Tensor, known: Tensor | None
) -> Tensor:
    """``relative_noise`` at ``X``. The floor grows with each level's variance."""
    shares = kernel.column.level_weights(X)
    floors = nugget_floor(X) * kernel.loadings.square().sum(-2)
    own, floor = ((shares * t.unsqueeze(-2)).sum(-1) for t in (nuggets.maximum(floors), floors))
    return own if known is None else own.where(known.isnan(), known / variance[..., None] + floor)


@dataclass(frozen=True, kw_only=True)
class FidelityMethod(Method[FidelityFit]):
    """``each`` level is an adaptive combination. ``marker`` is 1 in the column of the levels."""

    fit_class = FidelityFit
    each: AdaptiveMethod
    marker: Tensor

    def kernel(self, fit: FidelityFit) -> Fidelities:
        # The outputs share the box and the levels.
        box = None if fit.box is None else fit.box[..., :1, None, :, :]
        column = FidelityColumn(self.marker, fit.levels[..., :1, None, None, :])
        return Fidelities(self.each.kernel(replace(fit, box=box)), fit.loadings, column)

    def condition(self, data: ScaledData, fit: FidelityFit) -> LevelMixture:
        kernel = self.kernel(fit)
        noise = _noise(kernel, fit.nuggets, fit.variance, data.X, data.noise)
        # Each level has its own mean, whose prior must be faint beside that level's variance.
        root = (torch.finfo(noise.dtype).eps / fit.loadings.square().sum(-2)).sqrt()
        prior = CoefficientPrior(torch.zeros_like(root), root)
        batch = Batch.condition(kernel, kernel.column.level_weights, data.X, data.y, noise, prior)
        return LevelMixture(batch, fit.weights, fit.variance, fit.nugget, fit.nuggets)

    def estimate(
        self, data: ScaledData, start: Start[FidelityFit] | None, seed: int
    ) -> Estimate[FidelityFit]:
        batch = len(data.shape) - 1  # Each entry has its own rows at a level.
        entries = zip(data.apart(batch), data.starts(start, batch), strict=True)
        fit = data.together([self._climb(own, earlier, seed) for own, earlier in entries])
        return Estimate(fit)

    def _climb(self, data: ScaledData, start: Start | None, seed: int) -> FidelityFit:
        """The fit of data without a batch."""
        column = (data.X * self.marker).sum(-1).flatten().cpu().numpy()
        levels, rank = np.unique(column, return_inverse=True)
        flat, each = replace(data, X=data.X * (1 - self.marker)), self.each
        if len(rank) > _MANY_ROWS:
            each = replace(each, num_submodels=min(each.num_submodels, _FEW_SUBMODELS))
        each = replace(each, always_draw=True)  # The levels must have as many each.
        box = box_around(flat.X.squeeze(-3), data.columns.numeric, each.bowl)

        own, scale = _standardised(flat.rows(np.flatnonzero(rank == 0)))
        lowest = each.estimate(own, start, seed).fit
        if lowest.box is not None:
            lowest = replace(lowest, box=box.expand_as(lowest.box))
        stages = [_Stage.of(lowest, own, scale, torch.zeros_like(lowest.variance))]
        for level in range(1, len(levels)):
            fit = _stacked(stages, data.tensor(levels[:level]))
            rule = self.condition(data.rows(np.flatnonzero(rank < level)), fit)
            lower = scale
            own, scale = _standardised(flat.rows(np.flatnonzero(rank == level)))
            mean, covariance = rule.joint(own.X + self.marker * float(levels[level - 1]))
            relevance = self._relevance(rule.batch.kernel.lengthscales().to(mean))
            below = Below(mean / lower, covariance / lower.unsqueeze(-1) ** 2, relevance)
            process, rho = estimate_link(each, own, below, box, seed + level)
            stages.append(_Stage.of(process, own, scale, rho * scale / lower))
        return _stacked(stages, data.tensor(levels))

    def _relevance(self, lengthscales: Tensor) -> Tensor:
        """Each input's log rate less their mean, ``m x inputs``, from ``m x p x d``."""
        columns = self.each.columns
        logs = columns.mean(lengthscales**-2).clamp_min(1e-30).log().mean(-2)
        counts = 1 - columns.total(self.marker)
        logs = logs.maximum(logs.amax(-1, keepdim=True) - 2 * _RELEVANCE)
        return counts * (logs - (counts * logs).sum(-1, keepdim=True) / counts.sum().clamp_min(1))


def _standardised(data: ScaledData) -> tuple[ScaledData, Tensor]:
    """One level in units of its own, and its deviation, ``m x 1``."""
    y = data.y - data.y.mean(-1, keepdim=True)
    scale = y.std(-1, correction=min(1, y.shape[-1] - 1), keepdim=True)
    rounding = 4 * torch.finfo(y.dtype).eps * data.y.abs().amax(-1, keepdim=True)
    scale = scale.where(scale > rounding, 1.0)
    noise = None if data.noise is None else data.noise / scale**2
    return replace(data, y=y / scale, noise=noise), scale.squeeze(-1)


@dataclass(frozen=True)
class _Stage:
    """A level's own process, with ``m x p`` numbers in the units that all levels share."""

    fit: AdaptiveFit
    deviation: Tensor
    noise: Tensor
    rho: Tensor

    @classmethod
    def of(cls, fit: AdaptiveFit, data: ScaledData, scale: Tensor, rho: Tensor) -> "_Stage":
        noise = fit.variance * fit.nugget if data.noise is None else data.noise.mean(-1)
        return cls(fit, fit.variance.sqrt() * scale, (noise * scale**2).expand_as(rho), rho)


def _stacked(stages: list[_Stage], levels: Tensor) -> FidelityFit:
    """The fit of those levels. Its ``σ²`` is the least of their variances."""
    eye, columns = torch.eye(len(stages)).to(levels), [levels.new_zeros(())]
    for unit, stage in zip(eye, stages, strict=True):
        columns.append(stage.rho[..., None] * columns[-1] + stage.deviation[..., None] * unit)
    loadings = torch.stack(columns[1:], -1)
    variance = loadings.square().sum(-2).amin(-1)
    nuggets = torch.stack([stage.noise for stage in stages], -1) / variance.unsqueeze(-1)
    each = [stage.fit.tensors() for stage in stages]
    by_level = {k: torch.stack([own[k] for own in each], 2) for k in _BY_LEVEL if k in each[0]}
    shared = {
        "levels": levels.expand(len(variance), -1),
        "loadings": loadings / variance.sqrt()[..., None, None],
        "variance": variance,
        "nuggets": nuggets,
        "nugget": nuggets[..., -1],
    }
    return FidelityFit.of(each[0] | by_level | shared)
