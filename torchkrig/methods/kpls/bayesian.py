"""The estimation of ``BayesianKPLS`` (Lahire and Gruffaz).

The trend's coefficients ``β`` are integrated out under a normal prior. The posterior of ``θ`` and
``σ²`` is then maximised for each candidate length of the trend's basis, and ``posterior`` samples
it at the most probable length. The priors' formulas are in ``priors``.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.batch import MIN_VARIANCE
from torchkrig.core.indexing import BatchIndex
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.parameters import FreeRates, Layout
from torchkrig.core.transfer import upload, upload_like
from torchkrig.core.trends import POLYNOMIALS, Basis, CoefficientPrior
from torchkrig.methods import estimation
from torchkrig.methods.base import Estimate, ScaledData, Start
from torchkrig.methods.estimation import Solution
from torchkrig.methods.kpls import priors
from torchkrig.methods.kpls.components import Directions, PLSFit, PLSMethod
from torchkrig.methods.kpls.posterior import sample_posterior

_NUM_STARTS = 3
_START_OVER_MEAN = 1  # The search for log θ starts this far above the mean of its prior.
_LOG_THETA_RANGE = 8  # how many of its prior's deviations log θ may go from the mean
_LENGTH_RANGE = 4  # how many of its prior's deviations a basis may be longer than the mean
_LOG_NUGGET_MEAN = -8.0
_LOG_NUGGET_VARIANCE = 20


@dataclass(frozen=True, kw_only=True)
class BayesianFit(PLSFit):
    """The fit of Bayesian KPLS. It keeps the prior on ``β``, which predictions need."""

    origin: Tensor  # 1 x numeric, the lower corner of the box on which the basis lives
    length: Tensor  # 1, of a nested basis
    beta_mean: Tensor  # 1 x k
    beta_std: Tensor  # 1 x k
    log_theta_draws: Tensor | None = None  # chains x draws x h
    acceptance: Tensor | None = None  # the share of draws that differ from the one before


@dataclass(frozen=True, kw_only=True)
class ScaledPrior:
    """A ``KPLSPrior`` in the core's units, for ``G`` groups.

    The vectors for ``β`` and ``θ`` have the lengths that the user gave. They are cut or padded
    once the numbers of terms and components are known.
    """

    beta_mean: Tensor  # G x any
    beta_std: Tensor  # G x any
    alpha: float
    delta: Tensor  # G
    variance_estimator: str
    mean_length: float
    log_theta_mean: Tensor | None  # any
    log_theta_std: Tensor  # any
    rotations: Tensor | None  # h x inputs


class _Posterior(NamedTuple):
    """The posterior of ``θ`` and ``σ²``, and where to start the search for its mode."""

    likelihood: Likelihood
    prior: priors.InverseGammaPrior
    first_log_theta: Tensor  # G x h


@dataclass(frozen=True, kw_only=True)
class BayesianMethod(PLSMethod[BayesianFit]):
    """Estimates or samples ``θ`` and ``σ²`` under priors, with the trend integrated out.

    Attributes:
        trend_name: One of the polynomial trends, or of ``priors.NESTED_TRENDS``.
        prior: The priors on the trend, the variance and ``θ``.
        corners: The corners of the box on which the basis lives, ``... x 2 x d``. With None, it is
            the range of the data.
        inference: ``"map"``, ``"mean"`` or ``"mcmc"``.
        num_submodels: How many draws ``"mcmc"`` keeps.
        chains: How many rows the draws are arranged in.
        draws: How many draws each row has.
    """

    fit_class = BayesianFit
    trend_name: str
    prior: ScaledPrior
    corners: Tensor | None
    inference: str
    num_submodels: int
    chains: int
    draws: int

    def basis(self, fit: BayesianFit) -> tuple[Basis, CoefficientPrior]:
        origin = fit.origin.unsqueeze(-2)
        num_terms = fit.beta_mean.shape[-1]

        def basis(x: Tensor) -> Tensor:
            u = x[..., : self.columns.numeric] - origin
            if self.trend_name in POLYNOMIALS:
                return POLYNOMIALS[self.trend_name](u)
            max_length = 1 + (num_terms - 1) // u.shape[-1]
            return priors.nested_basis(u, self.trend_name, fit.length, max_length)

        root_precision = fit.variance.sqrt().unsqueeze(-1) / fit.beta_std  # in units of σ
        return basis, CoefficientPrior(fit.beta_mean, root_precision)

    def estimate(self, data: ScaledData, start: Start | None, seed: int) -> Estimate[BayesianFit]:
        plain = data.likelihood(FreeRates(self.family, self.columns))
        directions = self.directions(data, plain, start, seed)
        origin = self._origin(data)
        u = plain.X[..., : self.columns.numeric] - origin
        solution, length = self._find_mode(data, plain, u, directions.rotations, seed)
        likelihood = solution.likelihood
        theta = likelihood.layout["theta"]

        if self.inference == "map":
            phi = solution.modes.phi.unsqueeze(1)
            log_theta_draws = None
            acceptance = None
        else:
            draws = sample_posterior(solution, self.chains * self.draws, seed)
            phi = self._submodel_parameters(draws)
            chains = draws.unflatten(1, (self.chains, self.draws))
            log_theta_draws = chains[..., theta].clone()
            moved = chains.diff(dim=-2).ne(0).any(dim=-1)
            acceptance = moved.to(draws.dtype).mean(dim=(1, 2))

        assert likelihood.coefficient_mean is not None
        assert likelihood.coefficient_deviation is not None
        fit = BayesianFit(
            **estimation.submodels(likelihood, phi),
            **directions._asdict(),
            theta=phi[..., theta].exp(),
            origin=origin,
            length=length.unsqueeze(-1),
            beta_mean=likelihood.coefficient_mean.unsqueeze(1),
            beta_std=likelihood.coefficient_deviation.unsqueeze(1),
            log_theta_draws=log_theta_draws,
            acceptance=acceptance,
        )
        return Estimate(self._with_conjugate_variance(data, data.by_output(fit)))

    def directions(
        self, data: ScaledData, plain: Likelihood, start: Start[BayesianFit] | None, seed: int
    ) -> Directions:
        """The directions that the prior gives, or else those of this data's PLS."""
        rotations = self.prior.rotations
        if rotations is None:
            return super().directions(data, plain, start, seed)
        G, n = plain.y.shape
        return Directions(
            rotations=rotations.expand(G, -1, -1),
            components=data.tensor(np.full(G, len(rotations))),
            counted_at=data.tensor(np.full(G, n)),
        )

    def _origin(self, data: ScaledData) -> Tensor:
        """The lower corner of the box on which the basis lives, ``G x 1 x numeric``."""
        points = data.X if self.corners is None else self.corners
        corner = points[..., : self.columns.numeric].amin(dim=-2)
        return data.flatten(corner.expand(*data.shape, -1, -1)).unsqueeze(-2)

    def _candidate_bases(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The ``c`` lengths to compare, and their bases at the points ``u`` (``G x n x numeric``).

        The bases are ``c x G x n x k``. A polynomial trend has one candidate.
        """
        if self.trend_name in POLYNOMIALS:
            return u.new_ones(1), POLYNOMIALS[self.trend_name](u).unsqueeze(0)
        n, d = u.shape[-2:]
        mean = self.prior.mean_length
        longest_probable = math.ceil(mean + _LENGTH_RANGE * math.sqrt(mean))
        longest_determined = 1 + (n - 1) // d  # It has no more terms than there are rows.
        max_length = min(longest_probable, longest_determined)
        lengths = upload_like(np.arange(1, max_length + 1), u)
        return lengths, priors.nested_basis(u, self.trend_name, lengths.unsqueeze(-1), max_length)

    def _posterior(self, plain: Likelihood, num_terms: int, rotations: Tensor) -> _Posterior:
        """The posterior along ``rotations``, with ``num_terms`` coefficients integrated out."""
        marginal = replace(
            plain,
            estimator="reml",
            coefficient_mean=_resized(self.prior.beta_mean, num_terms, fill=0.0),
            coefficient_deviation=_resized(self.prior.beta_std, num_terms),
        )
        likelihood, _, neutral = self.problem(marginal, rotations)
        if self.prior.log_theta_mean is None:
            first_log_theta = neutral
        else:
            given = _resized(self.prior.log_theta_mean, neutral.shape[-1])
            first_log_theta = given.expand_as(neutral) + _START_OVER_MEAN
        prior = self._parameter_prior(likelihood.layout, first_log_theta - _START_OVER_MEAN)
        return _Posterior(likelihood, prior, first_log_theta)

    def _parameter_prior(self, layout: Layout, mean: Tensor) -> priors.InverseGammaPrior:
        """The prior on ``σ²``, any nugget and ``log θ``, which has that ``mean`` (``G x h``)."""
        std = _resized(self.prior.log_theta_std, mean.shape[-1])
        limits = (mean - _LOG_THETA_RANGE * std, mean + _LOG_THETA_RANGE * std)
        box = estimation.flat_prior(layout, theta=limits)
        precision = (std**-2).expand_as(mean)
        return priors.InverseGammaPrior(
            mean=layout.join(theta=mean, nugget=_LOG_NUGGET_MEAN, variance=0.0),
            precision=layout.join(theta=precision, nugget=1 / _LOG_NUGGET_VARIANCE, variance=0.0),
            lower=box.lower,
            upper=box.upper,
            alpha=self.prior.alpha,
            delta=self.prior.delta,
            index=layout["variance"].start,
        )

    def _find_mode(
        self, data: ScaledData, plain: Likelihood, u: Tensor, rotations: Tensor, seed: int
    ) -> tuple[Solution, Tensor]:
        """The posterior mode at the most probable length of the basis, and that length (``G``).

        ``u`` (``G x n x numeric``) has the training points in the unit cube.
        """
        lengths, bases = self._candidate_bases(u)
        likelihood, prior, first_log_theta = self._posterior(plain, bases.shape[-1], rotations)
        G = len(first_log_theta)

        # All the fits are one batch, ordered by length and then by group.
        tiled = BatchIndex.tiled(G, len(lengths), u.device)
        likelihood = replace(tiled.of(likelihood), F=bases.flatten(0, 1))
        prior = tiled.of(prior)
        centre = estimation.shortened(first_log_theta, data, self.family.power)
        centre = centre.repeat(len(lengths), 1)
        log_theta = estimation.spread_starts(centre, _NUM_STARTS, np.random.default_rng(seed))
        starts = estimation.cold_starts(likelihood.layout, theta=log_theta)
        modes = Solution.best(likelihood, prior, starts).modes

        log_prior = priors.log_poisson(lengths, self.prior.mean_length).unsqueeze(-1)
        log_posterior = modes.log_evidence().view(-1, G) + log_prior
        best = log_posterior.argmax(dim=0)
        chosen = BatchIndex(best.cpu().numpy() * G + np.arange(G), u.device)
        solution = Solution(chosen.of(likelihood), chosen.of(prior), chosen.of(modes))
        return solution, lengths[best]

    def _submodel_parameters(self, draws: Tensor) -> Tensor:
        """The sub-models (``G x p x P``) that stand for the ``draws`` (``G x count x P``)."""
        count = draws.shape[1]
        if self.inference == "mean":  # The draws are logs, and this is the log of the mean.
            return draws.logsumexp(dim=1, keepdim=True) - math.log(count)
        p = self.num_submodels
        evenly_spaced = (np.arange(1, p + 1) * count - 1) // p
        return draws.index_select(1, upload(evenly_spaced, draws.device))

    def _with_conjugate_variance(self, data: ScaledData, fit: BayesianFit) -> BayesianFit:
        """The fit with each sub-model's ``σ²`` estimated given its ``θ`` (section 3.2)."""
        if data.noise is not None:  # Known noise breaks the conjugacy, so the fit's σ² stays.
            return fit
        trend = self.condition(data, fit).batch.trend
        squares = trend.residual[..., : trend.n].square().sum(dim=(-2, -1))
        delta = self.prior.delta.view(*data.shape, 1)
        variance = priors.variance_estimate(
            squares, trend.n, self.prior.alpha, delta, self.prior.variance_estimator
        )
        return replace(fit, variance=variance.clamp_min(MIN_VARIANCE))


def _resized(values: Tensor, size: int, fill: float | None = None) -> Tensor:
    """``values`` cut or padded to ``size`` columns. The padding is ``fill``, or the last column."""
    missing = size - values.shape[-1]
    padding = values[..., -1:]
    if fill is not None:
        padding = torch.full_like(padding, fill)
    return torch.cat([values] + [padding] * missing, dim=-1)[..., :size]
