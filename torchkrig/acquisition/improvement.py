"""The search's default criterion: the log expected improvement, under any constraints.

Its derivatives in the posterior's moments are written out. With a model that writes out those of
its moments too, an ascent needs no autograd, whose bookkeeping would be most of the cost.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.utils.transforms import average_over_ensemble_models, t_batch_mode_transform
from torch import Tensor

from torchkrig.models.base import KrigingModel

_LEAST_VARIANCE = 1e-10  # Working outputs have a variance of 1.
_FAR = 1e3  # deviations, beyond which 1 - aR(a) is all rounding


class Score(NamedTuple):
    """A value, ``...``, with its derivatives in each output's moments, ``... x outputs``."""

    value: Tensor
    by_mean: Tensor
    by_spread: Tensor  # in the deviation or the variance, whichever the function was given


def _mills_ratio(a: Tensor) -> Tensor:
    """``R(a) = Φ(-a)/φ(a)``."""
    return torch.special.erfcx(a * math.sqrt(0.5)).mul_(math.sqrt(math.pi / 2))


def log_gain(z: Tensor) -> tuple[Tensor, Tensor]:
    """``log h(z)`` with ``h = φ + zΦ``, and its derivative ``Φ/h`` (Ament et al. 2023).

    At ``a = |z|``, ``h(z) = φ(a)(1 - aR(a)) + max(z, 0)``. Below 0 the density is factored out,
    so that nothing underflows.
    """
    a = z.abs()
    square = z * z
    is_above = z > 0
    mills = _mills_ratio(a)
    tail = torch.where(a < _FAR, 1 - a * mills, (square + 3).reciprocal_())
    log_density = square.add_(math.log(2 * math.pi)).mul_(-0.5)
    density = log_density.exp()
    h = torch.where(is_above, z.addcmul(density, tail), tail)
    derivative = torch.where(is_above, 1 - density * mills, mills).div_(h)
    value = h.log_().add_(log_density.masked_fill_(is_above, 0))
    return value, derivative


def _log_feasibility(mean: Tensor, deviation: Tensor) -> Score:
    """The log probability that every output is at most 0."""
    z = mean / deviation
    by_mean = _mills_ratio(z).mul_(deviation).reciprocal_().neg_()
    return Score(torch.special.log_ndtr(-z).sum(dim=-1), by_mean, -z * by_mean)


def _moments(model: Model, X: Tensor) -> tuple[Tensor, Tensor]:
    """The means and variances at ``... x 1 x d``: ``... x outputs``, or one for each member."""
    parts = getattr(model, "models", [model])
    if not all(isinstance(part, KrigingModel) for part in parts):
        posterior = model.posterior(X)
        return posterior.mean.squeeze(-2), posterior.variance.squeeze(-2)
    # Building a distribution would cost as much again.
    moments = [part.fitted.marginals(X, noise=False) for part in parts]
    means, variances = zip(*moments, strict=True)
    return torch.cat(means, dim=-1).squeeze(-2), torch.cat(variances, dim=-1).squeeze(-2)


class _Scored(torch.autograd.Function):
    """Hands autograd the derivatives that a score comes with."""

    @staticmethod
    def forward(
        ctx: Any, mean: Tensor, variance: Tensor, score: Callable[[Tensor, Tensor], Score]
    ) -> Tensor:
        value, ctx.by_mean, ctx.by_variance = score(mean, variance)
        return value

    @staticmethod
    def backward(ctx: Any, by_value: Tensor) -> tuple[Tensor, Tensor, None]:
        if torch.is_grad_enabled():  # A graph of this pass would take the derivatives as constants.
            raise RuntimeError(
                "The search's criterion has first derivatives only. For create_graph=True or a "
                "Hessian, use BoTorch's, such as LogExpectedImprovement, on the same model."
            )
        by_value = by_value.unsqueeze(-1)
        return by_value * ctx.by_mean, by_value * ctx.by_variance, None


class LogFeasibleGain(AcquisitionFunction):
    """The log of an expected gain, times the probability that the constraints hold.

    Args:
        model: Of objectives to maximise, then constraints that hold at or below 0.
        num_objectives: How many of its outputs are objectives.
        has_incumbent: For each entry of the model's batch, whether there is anything to beat.
            Where there is not, only the probability counts.
    """

    _log = True

    def __init__(self, model: Model, num_objectives: int, has_incumbent: Tensor):
        super().__init__(model)
        self.num_objectives = num_objectives
        self._has_incumbent = has_incumbent

    @abstractmethod
    def log_expected_gain(self, mean: Tensor, deviation: Tensor) -> Score:
        """The log of the expected gain at the objectives' moments, ``b x batch x m``."""

    @t_batch_mode_transform(expected_q=1)
    @average_over_ensemble_models
    def forward(self, X: Tensor) -> Tensor:
        """The values at ``b x batch x 1 x d``, of shape ``b x batch``."""
        return _Scored.apply(*_moments(self.model, X), self._score)

    @property
    def with_gradient(self) -> Callable[[Tensor], tuple[Tensor, Tensor]] | None:
        """A function like ``forward`` that also returns the gradient, if the model allows one."""
        if not isinstance(self.model, KrigingModel):
            return None
        moments = self.model.fitted.linearised
        if moments is None:
            return None

        def evaluate(X: Tensor) -> tuple[Tensor, Tensor]:
            # The model takes the b points after its batch dimensions.
            mean, variance, pullback = moments(X.transpose(0, -2)[0])
            score = self._score(mean.movedim(-2, 0), variance.movedim(-2, 0))
            gradient = pullback(score.by_mean.movedim(0, -2), score.by_spread.movedim(0, -2))
            return score.value, gradient[None].transpose(0, -2)

        return evaluate

    def _score(self, mean: Tensor, variance: Tensor) -> Score:
        """The criterion, with its derivatives in the means and the variances."""
        deviation = variance.clamp_min(_LEAST_VARIANCE).sqrt_()
        if mean.shape[-1] == self.num_objectives:
            score = self.log_expected_gain(mean, deviation)
        else:
            score = self._constrained(mean, deviation)
        by_variance = score.by_spread.div(deviation).mul_(variance > _LEAST_VARIANCE).mul_(0.5)
        return score._replace(by_spread=by_variance)

    def _constrained(self, mean: Tensor, deviation: Tensor) -> Score:
        m = self.num_objectives
        gain = self.log_expected_gain(mean[..., :m], deviation[..., :m])
        feasibility = _log_feasibility(mean[..., m:], deviation[..., m:])
        counts = self._has_incumbent.unsqueeze(-1)
        return Score(
            gain.value.where(self._has_incumbent, 0) + feasibility.value,
            torch.cat([gain.by_mean.where(counts, 0), feasibility.by_mean], dim=-1),
            torch.cat([gain.by_spread.where(counts, 0), feasibility.by_spread], dim=-1),
        )


class LogImprovement(LogFeasibleGain):
    """The log expected improvement of one objective, times the probability of feasibility.

    Args:
        model: Of an objective to maximise, then any constraints.
        best: The value to beat for each entry of the model's batch; NaN if none is feasible.
    """

    def __init__(self, model: Model, best: Tensor):
        super().__init__(model, num_objectives=1, has_incumbent=~best.isnan())
        self._best = best.unsqueeze(-1)

    def log_expected_gain(self, mean: Tensor, deviation: Tensor) -> Score:
        z = (mean - self._best).div_(deviation)
        log_h, by_z = log_gain(z)
        value = log_h.add_(deviation.log()).squeeze(-1)
        return Score(value, by_z / deviation, (1 - by_z * z).div_(deviation))
