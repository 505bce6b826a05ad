"""The law of a process whose values are known to lie in intervals (Petit 2022, equation 13).

This is ``inference="censored"``. Expectation propagation (Minka 2001) replaces each interval by a
noisy observation, its *site*, such that the value has the mean and variance that the interval would
give it. A value's *cavity* is its law given all the sites but the one that stands for its interval.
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
from torchkrig.methods.relaxed.sets import Limits

# The tails of a standard normal.
_MIN_NEAR_END = -12  # No mass to speak of lies below it, and erfcx would overflow far below.
_MAX_WIDTH = 40  # The density underflows this far beyond the nearer end.

# Expectation propagation.
_MAX_SWEEPS = 300
_TOLERANCE = 1e-4  # on the moments, in units of the cavity's deviation
_MIN_SHARE_EXPONENT = 0.4  # eps to this power is a site's least share of a value's precision.
_FIRST_STEP = 0.7  # as a share of the full update
_STEP_SHRINKAGE = 0.7
_STEP_GROWTH = 1.1

# The estimation of the hyperparameters.
_MAX_ROUNDS = 8  # Given only half-lines, σ² would grow for ever, but the probabilities settle.
_NEWTON_STEPS = 3  # in each round
_NEWTON_TOLERANCE = 1e-2  # in nats
_MIN_LOG_VARIANCE = -40.0
_MAX_LOG_VARIANCE = 14.0  # With a larger σ², the jitter would pass for noise.


def truncated_moments(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of a standard normal within ``[lower, upper]``, elementwise.

    They are accurate far out in a tail too, and either end may be infinite.
    """
    # The interval is mirrored if need be, to [a, b] with b >= |a|.
    sign = torch.where(lower + upper < 0, -1.0, 1.0)
    a = torch.minimum(sign * lower, sign * upper).clamp_min(_MIN_NEAR_END)
    b = torch.maximum(sign * lower, sign * upper).minimum(a.abs() + _MAX_WIDTH)

    # The density at a may underflow, so the density at b and the mass are relative to it.
    density_b = ((a - b) * (a + b) / 2).exp()
    tail_a = torch.special.erfcx(a / math.sqrt(2))
    tail_b = density_b * torch.special.erfcx(b / math.sqrt(2))
    mass = math.sqrt(math.pi / 2) * (tail_a - tail_b)
    mean = (1 - density_b) / mass
    variance = 1 + (a - b * density_b) / mass - mean.square()
    return sign * mean, variance


@dataclass(frozen=True)
class Censored(Mixture):
    """One sub-model that is conditioned on sites, in place of the observations in intervals."""

    site_variances: Tensor  # ... x 1 x n, in units of σ², and 0 for an exact observation

    def _padded_site_variances(self) -> Tensor:
        """``site_variances``, with 0 for each row that was appended since."""
        num_appended = self.batch.y.shape[-1] - self.site_variances.shape[-1]
        return join([self.site_variances, self.site_variances.new_zeros(num_appended)], -1)

    @property
    def values(self) -> Tensor:
        """The posterior mean of each observation, ``... x 1 x n``."""
        return self.batch.y - self._padded_site_variances() * self.batch.alpha.squeeze(-2)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        mean, variance = super().leave_one_out()
        # A site's noise is no part of the observation that is predicted.
        site_noise = (self.variance.unsqueeze(-1) * self._padded_site_variances()).sum(dim=-2)
        return mean, (variance - site_noise).clamp_min(0)


def censored(rule: Mixture, limits: Limits) -> Censored:
    """Condition on the intervals that the observations lie in, by expectation propagation.

    All sites move at once, by steps that shorten when they overshoot. Each sweep reads from the
    device once. The sites' and the cavities' variances are in units of ``σ²``.

    Args:
        rule: One sub-model, conditioned on the observed values.
        limits: The interval of each observation, with ends of shape ``... x 1 x n``.

    Returns:
        The same sub-model, conditioned on the converged sites.
    """
    lower, upper = limits
    relaxed = lower < upper
    batch = rule.batch
    L = batch.factor.dense()
    K = L @ L.mT
    F = batch.basis(batch.site.x)
    sigma = rule.variance.sqrt().unsqueeze(-1)
    eps = torch.finfo(K.dtype).eps
    min_share = eps**_MIN_SHARE_EXPONENT

    # Each site starts at a finite end of its interval.
    next_means = lower.where(lower.isfinite(), upper.where(upper.isfinite(), batch.y))
    precisions = torch.ones_like(next_means)
    step = torch.full_like(sigma, _FIRST_STEP)
    last_mean_error = torch.zeros_like(next_means)
    for _ in range(_MAX_SWEEPS):
        site_means = next_means
        site_variances = relaxed / precisions
        factor = Factor(cholesky(add_diagonal_(K.clone(), site_variances)))
        trend = TrendFit.solve(factor, F, site_means, batch.prior)
        residuals, loo_variances = leave_one_out(factor, trend)
        cavity_mean = site_means - residuals
        cavity_variance = (loo_variances - site_variances).maximum(eps * loo_variances)
        cavity_std = sigma * cavity_variance.sqrt()

        # The moments that a value should have, and those that it has, standardised by its cavity.
        target_mean, target_variance = _tilted_moments(limits, cavity_mean, cavity_std, min_share)
        variance = site_variances / (site_variances + cavity_variance)
        mean = (1 - variance) * residuals / cavity_std
        mean_error = (target_mean - mean) * relaxed
        variance_error = (target_variance - variance) * relaxed
        worst_error = (mean_error.abs() + variance_error.abs()).amax(dim=-1, keepdim=True)
        unconverged = worst_error > max(_TOLERANCE, min_share)
        if not unconverged.any():
            break

        overshot = (mean_error * last_mean_error).sum(dim=-1, keepdim=True) < 0
        step = torch.where(overshot, _STEP_SHRINKAGE * step, (_STEP_GROWTH * step).clamp_max(1))
        last_mean_error = mean_error

        # Each site moves part of the way to the one that gives the target, in natural parameters.
        fraction = step * unconverged * relaxed
        added_precision = fraction * (1 / target_variance - 1) / cavity_variance
        precisions = precisions * (1 - fraction) + added_precision
        matching_means = cavity_mean + cavity_std * target_mean / (1 - target_variance)
        next_means = site_means + added_precision / precisions * (matching_means - site_means)

    batch = replace(batch, y=site_means, noise=batch.noise + site_variances, factor=factor)
    return Censored(batch, rule.weights, rule.variance, rule.nugget, site_variances)


def _tilted_moments(
    limits: Limits, mean: Tensor, std: Tensor, min_share: float
) -> tuple[Tensor, Tensor]:
    """The mean and variance of ``(z - mean) / std``, for a normal ``z`` within the ``limits``.

    The variance is kept ``min_share`` away from 0 and 1, where a site would be exact or absent.
    """
    lower, upper = limits
    standard_lower = ((lower - mean) / std).double()
    standard_upper = ((upper - mean) / std).double()
    tilted_mean, tilted_variance = truncated_moments(standard_lower, standard_upper)
    tilted_mean = tilted_mean.to(mean.dtype).nan_to_num(nan=0, posinf=0, neginf=0)
    tilted_variance = tilted_variance.to(mean.dtype).nan_to_num(nan=0)
    return tilted_mean, tilted_variance.clamp(min_share, 1 - min_share)


def most_probable(
    likelihood: Likelihood, prior: Prior, phi: Tensor, variance: Tensor, limits: Limits
) -> dict[str, Tensor]:
    """Fit the hyperparameters to the probability that the values lie within their limits.

    Equation 15 counts values that it chose itself as observations, so its process is too smooth.
    The likelihood of converged sites has the gradient of the limits' probability. So expectation
    propagation alternates here with a few Newton steps on that likelihood.

    Args:
        likelihood: The likelihood of the observed values of ``G`` groups.
        prior: The prior on its parameters.
        phi: The parameters to start from, ``G x P``.
        variance: The ``σ²`` that goes with them, ``G``.
        limits: The interval of each observation, with ends of shape ``G x n``.

    Returns:
        The fields of a fit with one sub-model for each group.
    """
    known_noise = likelihood.known_noise
    # The sites are known noise, under which σ² has no closed form. It becomes a parameter.
    unprofiled = likelihood
    if known_noise is None:
        unprofiled = replace(likelihood, known_noise=torch.zeros_like(likelihood.y))

    def with_log_variance(parameters: Tensor, log_variance: Tensor | float) -> Tensor:
        """The parameters with ``log σ²`` among them, if the likelihood had profiled it out."""
        if not likelihood.profiled:
            return parameters
        layout = likelihood.layout
        parts = layout.split(parameters.expand(len(parameters), layout.size))
        return unprofiled.layout.join(**parts | {"variance": log_variance})

    log_variance = variance.log().unsqueeze(-1)
    phi = with_log_variance(phi, log_variance)
    lowest = with_log_variance(prior.lower, _MIN_LOG_VARIANCE)
    highest = with_log_variance(prior.upper, log_variance.clamp_min(_MAX_LOG_VARIANCE))
    # A group with no relaxed value is pinned to the parameters that it has.
    any_relaxed = (limits.lower < limits.upper).any(dim=-1, keepdim=True)
    prior = Prior(
        mean=with_log_variance(prior.mean, 0.0),
        precision=with_log_variance(prior.precision, 0.0),
        lower=torch.where(any_relaxed, lowest, phi),
        upper=torch.where(any_relaxed, highest, phi),
    )

    for _ in range(_MAX_ROUNDS):
        sites = _likelihood_of_sites(unprofiled, known_noise, phi, limits)
        previous = phi
        phi = find_modes(sites, prior, phi, steps=_NEWTON_STEPS, tolerance=_NEWTON_TOLERANCE).phi
        if phi.equal(previous):
            break
    return estimation.submodels(unprofiled, phi.unsqueeze(1))


def _likelihood_of_sites(
    likelihood: Likelihood, known_noise: Tensor | None, phi: Tensor, limits: Limits
) -> Likelihood:
    """The ``likelihood`` with the sites that converge at ``phi`` (``G x P``) as its observations.

    ``σ²`` must be among the parameters. ``known_noise`` (``G x n``) is the user's, if there is any.
    """
    hyper = likelihood.hyperparameters(phi)
    assert hyper.variance is not None
    noise = relative_noise(known_noise, hyper.variance, hyper.nugget, likelihood.y.shape[-1])
    batch = Batch.condition(hyper.kernel, lambda _: likelihood.F, likelihood.X, likelihood.y, noise)
    weights = torch.ones_like(hyper.nugget)
    rule = censored(Mixture(batch, weights, hyper.variance, hyper.nugget), limits)
    site_noise = rule.site_variances * hyper.variance.unsqueeze(-1)
    if known_noise is not None:
        site_noise = site_noise + known_noise
    return replace(likelihood, y=rule.batch.y, known_noise=site_noise)
