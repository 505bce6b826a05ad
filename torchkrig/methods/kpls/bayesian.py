"""KPLS with the trend integrated out, and ``θ`` and ``σ²`` under priors (Lahire and Gruffaz)."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.batch import MIN_VARIANCE
from torchkrig.core.indexing import BatchIndex
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.linalg import blocks
from torchkrig.core.parameters import FreeRates, Prior
from torchkrig.core.trends import POLYNOMIALS, Basis, CoefficientPrior
from torchkrig.methods import estimation
from torchkrig.methods.base import Estimate, ScaledData, Start
from torchkrig.methods.estimation import Solution
from torchkrig.methods.kpls import priors as bayesian
from torchkrig.methods.kpls import sampling
from torchkrig.methods.kpls.method import Directions, PLSFit, PLSMethod

_FEWEST = 600  # evaluations, however few draws are asked for
# Each first proposal's extra variance in the ratios of θ, and in all else, over the prior's.
_WIDENINGS = ((0.0, 0.0), (0.1, 0.0), (0.4, 0.0), (1.0, 0.0), (0.4, 0.1), (0.4, 0.7))


@dataclass(frozen=True, kw_only=True)
class BayesianFit(PLSFit):
    origin: Tensor  # 1 x numeric, the lower corner of the box on which the basis lives
    length: Tensor  # 1, of a nested basis
    beta_mean: Tensor  # 1 x k
    beta_std: Tensor  # 1 x k
    log_theta_draws: Tensor | None = None  # chains x draws x h
    acceptance: Tensor | None = None


@dataclass(frozen=True, kw_only=True)
class Beliefs:
    """A ``KPLSPrior`` in the core's units. Its rows are ``G x ...``, and may have any length."""

    beta_mean: Tensor
    beta_std: Tensor
    alpha: float
    delta: Tensor  # G
    variance_estimator: str
    mean_length: float
    log_theta_mean: Tensor | None
    log_theta_std: Tensor
    rotations: Tensor | None  # h x d


def _resized(values: Tensor, size: int, fill: float | None = None) -> Tensor:
    """Cut or padded to ``size`` columns, with ``fill`` or else with the last of them."""
    last = values[..., -1:] if fill is None else torch.full_like(values[..., -1:], fill)
    return torch.cat([values, *[last] * (size - values.shape[-1])], -1)[..., :size]


def _shear(phi: Tensor, theta: slice, way: int) -> Tensor:
    """Shift the ``log θ`` so that their mean is ``log Σθ``; -1 undoes that. Volume is kept."""
    logs, sheared = phi[..., theta], phi.clone()
    sheared[..., theta] += way * (logs.logsumexp(-1, True) - logs.mean(-1, True))
    return sheared


def _first_proposal(solution: Solution) -> sampling.Students:
    """The Laplace approximation, sheared, and copies that reach further."""
    mode, theta = solution.modes.phi.double(), solution.likelihood.layout["theta"]
    (G, P), k, h = mode.shape, len(_WIDENINGS), theta.stop - theta.start
    jacobian = mode.new_tensor(np.eye(P)).repeat(G, 1, 1)
    jacobian[:, theta, theta] += mode[:, None, theta].softmax(-1) - 1 / h
    root = solution.modes.curvature().covariance_root() @ jacobian.mT
    prior = solution.prior.precision.where(solution.prior.precision > 0, 0.5).double() ** -1
    ratios = torch.zeros_like(jacobian)
    ratios[:, theta, theta] = mode.new_tensor(np.eye(h) - 1 / h)
    kinds = torch.stack([ratios @ prior.diag_embed() @ ratios, prior.diag_embed().expand(G, P, P)])
    extra = torch.einsum("kj,jgpq->gkpq", mode.new_tensor(_WIDENINGS), kinds)
    scales = (root.mT @ root).unsqueeze(1) + extra
    centres = _shear(mode, theta, 1).unsqueeze(1).expand(-1, k, -1)
    return sampling.Students(mode.new_full((G, k), 1 / k), centres, scales)


@dataclass(frozen=True, kw_only=True)
class BayesianMethod(PLSMethod[BayesianFit]):
    """``terms`` names the basis. ``corners`` (``... x 2 x d``) stand in for the data's range."""

    fit_class = BayesianFit
    terms: str
    beliefs: Beliefs
    corners: Tensor | None
    inference: str
    num_submodels: int
    chains: int
    draws: int

    def basis(self, fit: BayesianFit) -> tuple[Basis, CoefficientPrior]:
        origin, k = fit.origin.unsqueeze(-2), fit.beta_mean.shape[-1]
        prior = CoefficientPrior(fit.beta_mean, fit.variance.sqrt().unsqueeze(-1) / fit.beta_std)

        def basis(x: Tensor) -> Tensor:
            u = x[..., : self.columns.numeric] - origin
            if self.terms in POLYNOMIALS:
                return POLYNOMIALS[self.terms](u)
            return bayesian.nested_basis(u, self.terms, fit.length, 1 + (k - 1) // u.shape[-1])

        return basis, prior

    def estimate(self, data: ScaledData, start: Start | None, seed: int) -> Estimate[BayesianFit]:
        plain = data.likelihood(FreeRates(self.family, self.columns))
        if (given := self.beliefs.rotations) is None:
            directions = self.directions(data, plain, start, seed)
        else:
            G, n = plain.y.shape
            counts = (data.tensor(np.full(G, size)) for size in (len(given), n))
            directions = Directions(given.expand(G, -1, -1), *counts)
        numeric = slice(self.columns.numeric)
        corners = (data.X if self.corners is None else self.corners)[..., numeric]
        origin = data.flatten(corners.amin(-2).expand(*data.shape, -1, -1)).unsqueeze(-2)
        solution, length = self._mode(
            plain, plain.X[..., numeric] - origin, directions.rotations, seed
        )

        likelihood, phi = solution.likelihood, solution.modes.phi.unsqueeze(1)
        theta, chains = likelihood.layout["theta"], {}
        if self.inference != "map":
            draws = self._sample(solution, seed)
            acceptance = draws.diff(dim=-2).ne(0).any(-1).to(phi.dtype).mean((1, 2))
            chains = {"log_theta_draws": draws[..., theta].clone(), "acceptance": acceptance}
            phi = self._summarise(draws.flatten(1, 2))
        mean, std = likelihood.coefficient_mean, likelihood.coefficient_deviation
        assert mean is not None and std is not None
        fit = BayesianFit(
            **estimation.submodels(likelihood, phi) | directions._asdict() | chains,
            theta=phi[..., theta].exp(),
            origin=origin,
            length=length.unsqueeze(-1),
            beta_mean=mean.unsqueeze(1),
            beta_std=std.unsqueeze(1),
        )
        return Estimate(self._with_conjugate_variance(data, data.by_output(fit)))

    def _bases(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The candidate lengths (``c``) and their bases at ``u``, ``c x G x n x k``."""
        (n, d), mean = u.shape[-2:], self.beliefs.mean_length
        if self.terms in POLYNOMIALS:
            return u.new_ones(1), POLYNOMIALS[self.terms](u).unsqueeze(0)
        longest = min(math.ceil(mean + 4 * math.sqrt(mean)), 1 + (n - 1) // d)
        lengths = u.new_tensor(np.arange(1, longest + 1))
        return lengths, bayesian.nested_basis(u, self.terms, lengths.unsqueeze(-1), longest)

    def _posterior(
        self, plain: Likelihood, k: int, rotations: Tensor
    ) -> tuple[Likelihood, Prior, Tensor]:
        """The likelihood with ``k`` coefficients integrated out, the prior, and a start."""
        beliefs = self.beliefs
        mean, std = _resized(beliefs.beta_mean, k, 0.0), _resized(beliefs.beta_std, k)
        plain = replace(plain, estimator="reml", coefficient_mean=mean, coefficient_deviation=std)
        likelihood, _, level = self.problem(plain, rotations)
        layout, h = likelihood.layout, level.shape[-1]
        if beliefs.log_theta_mean is not None:
            level = _resized(beliefs.log_theta_mean, h).expand_as(level) + 1
        centre, spread = level - 1, _resized(beliefs.log_theta_std, h)
        box = estimation.flat_prior(layout, theta=(centre - 8 * spread, centre + 8 * spread))
        prior = bayesian.InverseGammaPrior(
            layout.join(theta=centre, nugget=-8.0, variance=0.0),
            layout.join(theta=(spread**-2).expand_as(centre), nugget=1 / 20, variance=0.0),
            *(box.lower, box.upper, beliefs.alpha, beliefs.delta, layout["variance"].start),
        )
        return likelihood, prior, level

    def _mode(
        self, plain: Likelihood, u: Tensor, rotations: Tensor, seed: int
    ) -> tuple[Solution, Tensor]:
        """The posterior mode for the most probable length of the basis, and that length."""
        lengths, F = self._bases(u)
        likelihood, prior, level = self._posterior(plain, F.shape[-1], rotations)
        G, tiled = len(level), BatchIndex.tiled(len(level), len(lengths), level.device)
        likelihood, prior = replace(tiled.of(likelihood), F=F.flatten(0, 1)), tiled.of(prior)
        spread = estimation.spread_starts(
            level.repeat(len(lengths), 1), 3, np.random.default_rng(seed)
        )
        starts = estimation.cold_starts(likelihood.layout, theta=spread)
        modes = Solution.best(likelihood, prior, starts).modes
        odds = bayesian.log_poisson(lengths, self.beliefs.mean_length).unsqueeze(-1)
        best = (modes.log_evidence().view(-1, G) + odds).argmax(0)
        chosen = BatchIndex(best.cpu().numpy() * G + np.arange(G), level.device)
        return Solution(chosen.of(likelihood), chosen.of(prior), chosen.of(modes)), lengths[best]

    def _sample(self, solution: Solution, seed: int) -> Tensor:
        """Draws of ``(log θ, log σ²)`` and any log nugget, ``G x chains x draws x P``.

        The components stand in for one another, so the data fixes the sum of ``θ`` and leaves the
        ratios loose. The posterior is bent in ``log θ``, and nearly straight once it is sheared.
        """
        likelihood, prior, mode = solution.likelihood, solution.prior, solution.modes.phi
        (G, n), theta = likelihood.y.shape, likelihood.layout["theta"]

        def energy(sheared: Tensor) -> Tensor:
            points, values = _shear(sheared, theta, -1).to(mode.dtype).transpose(0, 1), []
            for block in blocks(len(points), 2 * G * n * n, mode.device, cached=True, unit=4):
                tiled = BatchIndex.tiled(G, len(points[block]), mode.device)
                phi, own = points[block].flatten(0, 1), tiled.of(prior)
                inside = phi.clamp(own.lower, own.upper)
                value = tiled.of(likelihood).values(inside) + own(inside)[0]
                values.append(value.masked_fill((phi != inside).any(-1), math.inf))
            return torch.cat(values).view(-1, G).mT.double()

        count = self.chains * self.draws
        sizes, rng = (max(count * 4 // 3, _FEWEST), count), np.random.default_rng(seed)
        draws = sampling.sample(energy, _first_proposal(solution), *sizes, rng)
        return _shear(draws, theta, -1).to(mode.dtype).unflatten(1, (self.chains, self.draws))

    def _summarise(self, pooled: Tensor) -> Tensor:
        """``G x draws x P`` as sub-models: their mean, or some that are evenly spaced."""
        p, count = self.num_submodels, pooled.shape[1]
        if self.inference == "mean":
            return pooled.logsumexp(1, keepdim=True) - math.log(count)
        ticks = (np.arange(1, p + 1) * count - 1) // p
        return pooled.index_select(1, BatchIndex(ticks, pooled.device).device)

    def _with_conjugate_variance(self, data: ScaledData, fit: BayesianFit) -> BayesianFit:
        """Section 3.2's ``σ²`` given each ``θ``. Known noise breaks the conjugacy."""
        if data.noise is not None:
            return fit
        trend, beliefs = self.condition(data, fit).batch.trend, self.beliefs
        squares = trend.residual[..., : trend.n].square().sum((-2, -1))
        belief = beliefs.alpha, beliefs.delta.view(*data.shape, 1), beliefs.variance_estimator
        variance = bayesian.variance_estimate(squares, trend.n, *belief)
        return replace(fit, variance=variance.clamp_min(MIN_VARIANCE))
