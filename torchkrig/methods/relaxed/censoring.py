"""The law of a process whose values are known to lie in intervals (Petit 2022, equation 13).

Expectation propagation (Minka 2001) replaces each interval by a noisy observation, its *site*, such
that the value has the mean and variance that the interval would give it.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchkrig.core.batch import Batch, leave_one_out
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.linalg import Factor, add_diagonal_, cholesky, join
from torchkrig.core.newton import find_modes
from torchkrig.core.parameters import Prior
from torchkrig.core.rules import Mixture, relative_noise
from torchkrig.core.trends import TrendFit
from torchkrig.methods import estimation

_SWEEPS = 300
_TOLERANCE = 1e-4  # of a value's deviation
_ROUNDS = 8  # Given sides alone, σ² would grow for ever, but the probabilities settle.
_QUIETEST, _LOUDEST = -40.0, 14.0  # log σ², beyond which the jitter would pass for noise

Limits = tuple[Tensor, Tensor]


def truncated_moments(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of a standard normal within ``[a, b]``, also far out in a tail."""
    sign = torch.where(a + b < 0, -1.0, 1.0)  # Mirrored if need be, so that b >= |a|.
    a, b = torch.minimum(sign * a, sign * b), torch.maximum(sign * a, sign * b)
    a = a.clamp_min(-12)
    b = b.minimum(a.abs() + 40)
    ratio = ((a - b) * (a + b) / 2).exp()  # φ(b)/φ(a)
    near, far = (torch.special.erfcx(end / math.sqrt(2)) for end in (a, b))
    mass = math.sqrt(math.pi / 2) * (near - ratio * far)  # over φ(a)
    mean = (1 - ratio) / mass
    return sign * mean, 1 + (a - b * ratio) / mass - mean.square()


@dataclass(frozen=True)
class Censored(Mixture):
    """One sub-model, of whose noise the ``sites`` (``... x 1 x n``) stand for intervals."""

    sites: Tensor

    def _sites(self) -> Tensor:
        """With 0 for the rows that were appended."""
        later = self.sites.new_zeros(self.batch.y.shape[-1] - self.sites.shape[-1])
        return join([self.sites, later], -1)

    @property
    def values(self) -> Tensor:
        """The posterior mean of each observation, ``... x 1 x n``."""
        return self.batch.y - self._sites() * self.batch.alpha.squeeze(-2)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        mean, variance = super().leave_one_out()
        return mean, (variance - (self.variance.unsqueeze(-1) * self._sites()).sum(-2)).clamp_min(0)


def censored(rule: Mixture, limits: Limits) -> Censored:
    """``rule``, whose observations lie in ``limits`` (``... x 1 x n``), given those limits alone.

    All sites move at once, by steps that shorten when they overshoot. Each sweep reads back once.
    """
    (lower, upper), batch, scale = limits, rule.batch, rule.variance.sqrt().unsqueeze(-1)
    L, F, loose = batch.factor.dense(), batch.basis(batch.site.x), lower < upper
    K, eps = L @ L.mT, torch.finfo(L.dtype).eps
    faint = eps**0.4  # A site has at least this share of a value's precision, and leaves as much.
    centres = lower.where(lower.isfinite(), upper.where(upper.isfinite(), batch.y))
    precisions = torch.ones_like(centres)
    step, last = torch.full_like(scale, 0.7), torch.zeros_like(centres)
    for _ in range(_SWEEPS):
        y, sites = centres, loose / precisions
        factor = Factor(cholesky(add_diagonal_(K.clone(), sites)))
        residuals, variances = leave_one_out(factor, TrendFit.solve(factor, F, y, batch.prior))
        # The cavity: each value's law without its own site.
        mean, spread = y - residuals, (variances - sites).maximum(eps * variances)
        std = scale * spread.sqrt()
        ends = (((end - mean) / std).double() for end in (lower, upper))
        shift, kept = (moment.to(L.dtype) for moment in truncated_moments(*ends))
        shift, kept = shift.nan_to_num(0, 0, 0), kept.nan_to_num(0).clamp(faint, 1 - faint)
        # How far the value's present mean and variance are from those.
        share = sites / (sites + spread)
        gaps = (shift - (1 - share) * residuals / std) * loose, (kept - share) * loose
        moving = (gaps[0].abs() + gaps[1].abs()).amax(-1, keepdim=True) > max(_TOLERANCE, faint)
        if not moving.any():
            break
        overshot = (gaps[0] * last).sum(-1, keepdim=True) < 0
        step, last = (0.7 * step).where(overshot, (1.1 * step).clamp_max(1)), gaps[0]
        gain = step * moving * loose * (1 / kept - 1) / spread
        precisions = precisions * (1 - step * moving * loose) + gain
        centres = centres + gain / precisions * (mean + std * shift / (1 - kept) - centres)
    batch = replace(batch, y=y, noise=batch.noise + sites, factor=factor)
    return Censored(batch, rule.weights, rule.variance, rule.nugget, sites)


def most_probable(
    likelihood: Likelihood, prior: Prior, phi: Tensor, variance: Tensor, limits: Limits
) -> dict[str, Tensor]:
    """The fields of a fit under which the ``limits`` (``G x n``) are probable, from ``G x P``.

    Equation 15 counts values that it chose itself as observations, so its process is too smooth.
    At converged sites, their likelihood has the gradient of the limits' probability.
    """
    known, before = likelihood.known_noise, likelihood.layout
    own = replace(likelihood, known_noise=0 * likelihood.y if known is None else known)

    def with_variance(values: Tensor, logs: Tensor | float) -> Tensor:
        parts = before.split(values.expand(len(values), before.size))
        return own.layout.join(**parts | {"variance": logs}) if likelihood.profiled else values

    logs = variance.log().unsqueeze(-1)
    phi, loose = with_variance(phi, logs), torch.lt(*limits).any(-1, keepdim=True)
    prior = Prior(
        with_variance(prior.mean, 0.0),
        with_variance(prior.precision, 0.0),
        with_variance(prior.lower, _QUIETEST).where(loose, phi),
        with_variance(prior.upper, logs.clamp_min(_LOUDEST)).where(loose, phi),
    )
    for _ in range(_ROUNDS):
        hyper = own.hyperparameters(phi)
        assert hyper.variance is not None
        noise = relative_noise(known, hyper.variance, hyper.nugget, own.y.shape[-1])
        batch = Batch.condition(hyper.kernel, lambda _: own.F, own.X, own.y, noise)
        weights = torch.ones_like(hyper.nugget)
        rule = censored(Mixture(batch, weights, hyper.variance, hyper.nugget), limits)
        noise = rule.sites * hyper.variance.unsqueeze(-1) + (0 if known is None else known)
        sites, last = replace(own, y=rule.batch.y, known_noise=noise), phi
        if (phi := find_modes(sites, prior, phi, steps=3, tolerance=1e-2).phi).equal(last):
            break
    return estimation.submodels(own, phi.unsqueeze(1))
