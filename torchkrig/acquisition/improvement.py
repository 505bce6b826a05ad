"""The search's own criterion, in closed form for any numbers of objectives and constraints."""

import math
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from botorch.utils.transforms import average_over_ensemble_models
from torch import Tensor

from torchkrig.models.base import KrigingModel

_LEAST_VARIANCE = 1e-10  # Working outputs have a variance of 1.
_FAR = 1e3  # deviations, beyond which 1 - aR(a) is all rounding
_OPEN = 1e6  # stands for the side of a cell that has no end


class _LogGain(torch.autograd.Function):
    """``log h(z)`` with ``h = φ + zΦ``, and its slope ``Φ/h`` (Ament et al. 2023).

    With Mills' ratio ``R`` at ``a = |z|``, ``h(z) = φ(a)(1 - aR) + max(z, 0)``.
    """

    @staticmethod
    def forward(ctx: Any, z: Tensor) -> Tensor:
        a, square, above = z.abs(), z * z, z > 0
        mills = torch.special.erfcx(a * math.sqrt(0.5)).mul_(math.sqrt(math.pi / 2))
        rest = torch.where(a < _FAR, 1 - a * mills, 1 / (square + 3))
        log_density = square.add_(math.log(2 * math.pi)).mul_(-0.5)
        density = log_density.exp()
        h = z.addcmul(density, rest).where(above, rest)
        ctx.slope = (1 - density * mills).where(above, mills) / h
        return h.log_().add_(log_density.masked_fill_(above, 0))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, by_value: Tensor) -> Tensor:
        return by_value * ctx.slope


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

    @average_over_ensemble_models
    def forward(self, X: Tensor) -> Tensor:
        """The values at ``b x 1 x d``, of shape ``b``."""
        (mean, variance), m = _moments(self.model, X), self.num_objectives
        deviation = variance.clamp_min(_LEAST_VARIANCE).sqrt()
        if mean.shape[-1] == m:
            return self._log_gain(mean, deviation)
        chance = torch.special.log_ndtr(-mean[..., m:] / deviation[..., m:]).sum(-1)
        if not len(self._ends):
            return chance
        return chance + self._log_gain(mean[..., :m], deviation[..., :m])

    def _log_gain(self, mean: Tensor, deviation: Tensor) -> Tensor:
        if self.num_objectives == 1:
            return (_LogGain.apply((mean - self._ends) / deviation) + deviation.log()).squeeze(-1)
        z = (mean.unsqueeze(-2) - self._ends) / deviation.unsqueeze(-2)
        lower, upper = _LogGain.apply(z).chunk(2, -2)
        sides = lower + (upper - lower).clamp_max(-1e-12).expm1().neg().log()
        return sides.sum(-1).logsumexp(-1) + deviation.log().sum(-1)
