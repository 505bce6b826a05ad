"""The search's own criterion, in closed form for any numbers of objectives and constraints."""

import math
from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from botorch.utils.transforms import average_over_ensemble_models, t_batch_mode_transform
from torch import Tensor

from torchkrig.models.base import KrigingModel

_LEAST_VARIANCE = 1e-10  # Working outputs have a variance of 1.
_FAR = 1e3  # deviations, beyond which 1 - aR(a) is all rounding
_OPEN = 1e6  # stands for the side of a cell that has no end

Sloped = tuple[Tensor, Tensor, Tensor]
"""A value, ``...``, and its slopes in the outputs' means and deviations, ``... x outputs``."""


def _mills(a: Tensor) -> Tensor:
    """Mills' ratio, ``R(a) = Φ(-a)/φ(a)``."""
    return torch.special.erfcx(a * math.sqrt(0.5)).mul_(math.sqrt(math.pi / 2))


def log_gain(z: Tensor) -> tuple[Tensor, Tensor]:
    """``log h(z)`` with ``h = φ + zΦ``, and its slope ``Φ/h`` (Ament et al. 2023).

    At ``a = |z|``, ``h(z) = φ(a)(1 - aR(a)) + max(z, 0)``.
    """
    a, square, above = z.abs(), z * z, z > 0
    mills = _mills(a)
    rest = torch.where(a < _FAR, 1 - a * mills, (square + 3).reciprocal_())
    log_density = square.add_(math.log(2 * math.pi)).mul_(-0.5)
    density = log_density.exp()
    h = z.addcmul(density, rest).where(above, rest)
    slope = (1 - density * mills).where(above, mills).div_(h)
    return h.log_().add_(log_density.masked_fill_(above, 0)), slope


def _log_chance(mean: Tensor, deviation: Tensor) -> Sloped:
    """That every output is at most 0."""
    z = mean / deviation
    by_mean = _mills(z).mul_(deviation).reciprocal_().neg_()
    return torch.special.log_ndtr(-z).sum(-1), by_mean, -z * by_mean


def _moments(model: Model, X: Tensor) -> tuple[Tensor, Tensor]:
    """The means and variances at ``b x 1 x d``: ``b x outputs``, or one for each of an ensemble."""
    if isinstance(model, KrigingModel):  # Building a distribution would cost as much again.
        return model.fitted.marginals(X.squeeze(-2), noise=False)
    parts = getattr(model, "models", ())
    if len(parts) and all(isinstance(part, KrigingModel) for part in parts):
        means, variances = zip(*(_moments(part, X) for part in parts), strict=True)
        return torch.cat(means, -1), torch.cat(variances, -1)
    posterior = model.posterior(X)
    return posterior.mean.squeeze(-2), posterior.variance.squeeze(-2)


class _WithSlopes(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, mean: Tensor, variance: Tensor, score: Callable[[Tensor, Tensor], Sloped]
    ) -> Tensor:
        value, *ctx.slopes = score(mean, variance)
        return value

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, by_value: Tensor) -> tuple[Tensor | None, ...]:
        return *(by_value.unsqueeze(-1) * slope for slope in ctx.slopes), None


class LogImprovement(AcquisitionFunction):
    """The log of the expected gain in hypervolume, times the chance that the constraints hold.

    For independent Gaussian outputs the gain in a cell ``[l, u]`` that the front does not dominate
    is ``Π (EI(l) - EI(u))`` over the objectives (Yang et al. 2019). With one objective that is the
    plain EI. Until there is a front, only the chance counts.

    Args:
        model: Of objectives to maximise, then constraints that hold at or below 0.
        front: ``k x m``, the objectives' values to beat.
        reference: ``m``, from which several objectives' volume is measured.
    """

    _log = True

    def __init__(self, model: Model, front: Tensor, reference: Tensor):
        super().__init__(model)
        self.num_objectives, self._ends = front.shape[-1], front
        if len(front) and self.num_objectives > 1:
            cells = FastNondominatedPartitioning(reference, front).get_hypercell_bounds()
            self._ends = cells.clamp_max(_OPEN).flatten(0, 1)
        elif len(front):
            self._ends = front.amax(0)

    @t_batch_mode_transform(expected_q=1)
    @average_over_ensemble_models
    def forward(self, X: Tensor) -> Tensor:
        """The values at ``b x 1 x d``, of shape ``b``."""
        return _WithSlopes.apply(*_moments(self.model, X), self._score)

    @property
    def with_gradient(self) -> Callable[[Tensor], tuple[Tensor, Tensor]] | None:
        """``forward`` with its gradient, without autograd, if the model can."""
        moments = self.model.fitted.linearised if isinstance(self.model, KrigingModel) else None
        if moments is None:
            return None

        def evaluate(X: Tensor) -> tuple[Tensor, Tensor]:
            mean, variance, pullback = moments(X.squeeze(-2))
            value, *slopes = self._score(mean, variance)
            return value, pullback(*slopes).view(X.shape)

        return evaluate

    def _score(self, mean: Tensor, variance: Tensor) -> Sloped:
        """The value, with its slopes in the means and the variances."""
        deviation, m = variance.clamp_min(_LEAST_VARIANCE).sqrt_(), self.num_objectives
        if mean.shape[-1] == m:
            value, by_mean, by_deviation = self._log_gain(mean, deviation)
        else:
            gain = self._log_gain(mean[..., :m], deviation[..., :m])
            chance = _log_chance(mean[..., m:], deviation[..., m:])
            value = gain[0] + chance[0]
            by_mean, by_deviation = (torch.cat([gain[i], chance[i]], -1) for i in (1, 2))
        return (
            value,
            by_mean,
            by_deviation.div(deviation).mul_(variance > _LEAST_VARIANCE).mul_(0.5),
        )

    def _log_gain(self, mean: Tensor, deviation: Tensor) -> Sloped:
        if not len(self._ends):
            return mean.new_zeros(mean.shape[:-1]), 0 * mean, 0 * mean
        if self.num_objectives == 1:
            value, by_z = log_gain(z := (mean - self._ends).div_(deviation))
            value, moment = value.add_(deviation.log()).sum(-1), by_z * z
        else:
            gains, by_z = log_gain(z := (mean.unsqueeze(-2) - self._ends) / deviation.unsqueeze(-2))
            lower, upper = gains.chunk(2, -2)
            kept = (upper - lower).clamp_max_(-1e-12).expm1_().neg_()  # 1 - EI(u)/EI(l)
            cells = kept.log().add_(lower).sum(-1)
            value = cells.logsumexp(-1) + deviation.log().sum(-1)
            by_lower = cells.softmax(-1).unsqueeze(-1) / kept
            by_z *= torch.cat([by_lower, by_lower * (kept - 1)], -2)
            by_z, moment = by_z.sum(-2), (by_z * z).sum(-2)
        return value, by_z / deviation, (1 - moment).div_(deviation)
