"""KPLS with priors on its trend, its variance and its kernel (Lahire and Gruffaz)."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.utils.types import DEFAULT
from torch import Tensor

from torchkrig.core.batch import MIN_VARIANCE
from torchkrig.core.correlations import DEFAULT_POWER, family
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.newton import best_modes
from torchkrig.core.parameters import Members
from torchkrig.core.trends import POLYNOMIALS, Basis, CoefficientPrior, constant
from torchkrig.methods import bayesian, metropolis
from torchkrig.methods.components import kpls_problem
from torchkrig.methods.estimation import box_prior, spread_starts, with_noise_starts
from torchkrig.models import checks
from torchkrig.models.estimated import Solution
from torchkrig.models.fitting import Start
from torchkrig.models.kpls import PLSModel
from torchkrig.models.kpls_prior import KPLSPrior
from torchkrig.models.saving import State
from torchkrig.models.scaling import Working


class Diagnostics(NamedTuple):
    """How well the chains mixed. The last two have one entry for each ``log θ``."""

    acceptance: Tensor
    r_hat: Tensor
    effective_size: Tensor


def _resized(values: Any, size: int, like: Tensor, fill: float | None = None) -> Tensor:
    """Numbers cut or padded to ``size``, with ``fill`` or else with the last of them."""
    given = np.ravel(values)[:size]
    return like.new_tensor(
        np.r_[given, np.full(size - len(given), given[-1] if fill is None else fill)]
    )


class BayesianKPLS(PLSModel):
    """KPLS that integrates the trend out, and estimates or samples ``θ`` under a prior.

    Args:
        num_components: How many PLS directions, or ``"auto"``.
        trend: ``"constant"``, ``"linear"`` or ``"quadratic"``; or ``"cosine"`` or
            ``"polynomial"``, whose length is chosen under a Poisson prior.
        prior: A ``KPLSPrior``.
        inference: ``"map"``, ``"mean"`` (the posterior mean of ``θ``), or ``"mcmc"``, whose draws
            become the sub-models.
        num_submodels: How many draws ``"mcmc"`` keeps.
        chains: How many Metropolis chains advance together.
        draws: The length of each after its warm-up.
        kernel: The kernel's name.
        power: The exponent of the ``"power_exponential"`` kernel.
    """

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any = None,
        num_components: int | str = "auto",
        trend: str = "constant",
        prior: KPLSPrior | None = None,
        inference: str = "mcmc",
        noise: float | str = 0.0,
        bounds: Any = None,
        seed: int | None = None,
        input_transform: Any = None,
        outcome_transform: Any = DEFAULT,
        *,
        num_submodels: int = 16,
        chains: int = 8,
        draws: int = 200,
        kernel: str = "gaussian",
        power: float = DEFAULT_POWER,
        **limits: Any,
    ):
        family(kernel, power)
        checks.one_of(inference, "inference", ("map", "mean", "mcmc"))
        checks.one_of(trend, "trend", (*POLYNOMIALS, *bayesian.NESTED))
        if not isinstance(prior, KPLSPrior | None):
            raise ValueError(
                "prior must be a KPLSPrior. KPLSPrior.from_model makes one of a model."
            )
        shared = noise, bounds, seed, input_transform, outcome_transform
        super().__init__(train_X, train_Y, train_Yvar, *shared, **limits)
        if prior and prior.rotations and np.shape(prior.rotations)[:-1] != (self._num_inputs,):
            raise ValueError(
                f"prior.rotations must have a row for each of {self._num_inputs} inputs."
            )
        if trend in POLYNOMIALS:
            self._set_trend(trend)
        self._set_components(num_components)
        self._options.update(
            trend=trend,
            prior=prior,
            inference=inference,
            kernel=kernel,
            power=power,
            num_submodels=checks.whole_number(num_submodels, "num_submodels"),
            chains=checks.whole_number(chains, "chains"),
            draws=checks.whole_number(draws, "draws", 8),
        )

    @property
    def _prior(self) -> KPLSPrior:
        return self._options["prior"] or KPLSPrior()

    def _options_in_user_units(self) -> list[str]:
        names = ("beta_mean", "beta_std", "delta")
        given = [f"prior.{name}" for name in names if np.any(getattr(self._prior, name))]
        return super()._options_in_user_units() + given

    def _basis(self, state: State) -> Basis:
        trend, origin = self._options["trend"], state["origin"].unsqueeze(-2)
        if trend in POLYNOMIALS:
            return lambda x: POLYNOMIALS[trend](x - origin)
        longest = 1 + (state["beta_mean"].shape[-1] - 1) // origin.shape[-1]
        return lambda x: bayesian.nested_basis(x - origin, trend, state["length"], longest)

    def _coefficient_prior(self, state: State) -> CoefficientPrior:
        return CoefficientPrior(
            state["beta_mean"], state["variance"].sqrt()[..., None] / state["beta_std"]
        )

    def _origin(self, data: Working) -> Tensor:
        """The lower corner of the box in the core's units, ``batch x m x 1 x d``."""
        corners, bounds = data.X, self._options["bounds"]
        if bounds is not None:
            corners = self._scaling.inputs(self._transformed(bounds.to(self._device)), data.X.dtype)
        return corners.amin(-2).expand(*data.shape, -1, -1)

    def _bases(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The candidate lengths (``c``) and their bases at ``u``, ``c x G x n x k``."""
        trend, (n, d), mean = self._options["trend"], u.shape[-2:], self._prior.mean_length
        if trend in POLYNOMIALS:
            return u.new_ones(1), POLYNOMIALS[trend](u).unsqueeze(0)
        longest = min(math.ceil(mean + 4 * math.sqrt(mean)), 1 + (n - 1) // d)
        lengths = u.new_tensor(np.arange(1, longest + 1))
        return lengths, bayesian.nested_basis(u, trend, lengths.unsqueeze(-1), longest)

    def _problem(self, plain: Likelihood, F: Tensor, rotations: Tensor) -> tuple[Any, Any, Tensor]:
        """The likelihood with ``β`` integrated out, the prior, and a neutral ``log θ``."""
        belief, k = self._prior, F.shape[-1]
        centre, scale = (
            t.reshape(-1, 1).to(F) for t in (self._scaling.y_mean, self._scaling.y_scale)
        )
        mean, std = F.new_zeros(len(scale), k), F.new_full((len(scale), k), 3.0)
        if belief.beta_mean is not None:
            mean = _resized(belief.beta_mean, k, F, 0.0) / scale
            mean[:, :1] -= centre / scale
        if belief.beta_std is not None:
            std = _resized(belief.beta_std, k, F) / scale
        plain = replace(plain, estimator="reml", coefficient_mean=mean, coefficient_deviation=std)
        likelihood, _, level = kpls_problem(plain, rotations)
        h = level.shape[-1]
        if belief.log_theta_mean is not None:
            level = _resized(belief.log_theta_mean, h, F).expand_as(level) + 1
        spread = _resized(belief.log_theta_std, h, F)
        box = box_prior(
            likelihood, level - 1 - 8 * spread, level - 1 + 8 * spread, level - 1, spread**-2
        )
        if likelihood.infer_noise:
            box.mean[:, h], box.precision[:, h] = -8, 1 / 20
        delta = torch.full_like(scale, 0.01) if belief.delta is None else belief.delta / scale**2
        prior = bayesian.InverseGammaPrior(**vars(box), alpha=belief.alpha, delta=delta.squeeze(-1))
        return likelihood, prior, level

    def _mode(
        self, plain: Likelihood, lengths: Tensor, F: Tensor, rotations: Tensor
    ) -> tuple[Solution, Tensor]:
        """The posterior mode for the most probable length of the basis, and that length."""
        likelihood, prior, level = self._problem(plain, F, rotations)
        G, tiled = len(level), Members.tiled(len(level), len(lengths), level.device)
        likelihood, prior = replace(tiled.of(likelihood), F=F.flatten(0, 1)), tiled.of(prior)
        centre = level.repeat(len(lengths), 1)
        starts = with_noise_starts(likelihood, spread_starts(centre, 2, self._rng()))
        modes = best_modes(likelihood, prior, starts)
        odds = bayesian.log_poisson(lengths, self._prior.mean_length).unsqueeze(-1)
        best = (modes.log_evidence().view(-1, G) + odds).argmax(0)
        chosen = Members(best.cpu().numpy() * G + np.arange(G), level.device)
        return Solution(*map(chosen.of, (likelihood, prior, modes))), lengths[best]  # type: ignore[arg-type]

    def _sample(self, solution: Solution) -> tuple[Tensor, Tensor]:
        """Metropolis draws in ``(log θ, log σ²)``, with steps shaped by the information."""
        mode, chains = solution.modes.phi, self._options["chains"]
        tiled = Members.tiled(len(mode), chains, mode.device)
        likelihood, prior = tiled.of(solution.likelihood), tiled.of(solution.prior)

        def energy(points: Tensor) -> Tensor:
            phi = points.flatten(0, 1)
            outside = ((phi < prior.lower) | (phi > prior.upper)).any(-1)
            value = likelihood.values(phi) + prior(phi)[0]
            return value.masked_fill(outside, math.inf).view(chains, -1)

        root = solution.modes.curvature().covariance_root().to(mode.dtype)
        return metropolis.sample(energy, mode, root, chains, self._options["draws"], self._rng())

    def _estimate(self, data: Working, start: Start | None) -> State:
        plain = self._likelihood(data, constant, families=(self._family,))
        if self._prior.rotations is None:
            rotations, choice = self._components(plain, start)
        else:
            rotations = self._scaling.kept(plain.y.new_tensor(self._prior.rotations).mT)
            rotations = rotations.expand(len(plain.y), -1, -1)
            choice = np.tile([rotations.shape[-2], plain.y.shape[-1]], (len(plain.y), 1))
        origin, h = data.flatten(self._origin(data)).unsqueeze(-2), rotations.shape[-2]
        solution, length = self._mode(plain, *self._bases(plain.X - origin), rotations)
        likelihood, phi, flat = solution.likelihood, solution.modes.phi.unsqueeze(1), {}

        if self._options["inference"] != "map":
            draws, flat["acceptance"] = self._sample(solution)
            flat["log_theta_draws"], pooled = draws[..., :h].clone(), draws.flatten(1, 2)
            if self._options["inference"] == "mean":
                phi = pooled.logsumexp(1, keepdim=True) - math.log(pooled.shape[1])
            else:
                p = self._options["num_submodels"]
                ticks = (np.arange(1, p + 1) * pooled.shape[1] - 1) // p
                phi = pooled.index_select(1, Members(ticks, phi.device).device)
        hyper = likelihood.hyperparameters(phi.transpose(0, 1))
        assert hyper.variance is not None
        sub = {"rates": hyper.rates, "nugget": hyper.nugget, "variance": hyper.variance}
        flat |= {key: value.transpose(0, 1).contiguous() for key, value in sub.items()}
        flat |= {
            "weights": torch.full_like(phi[..., 0], 1 / phi.shape[1]),
            "theta": phi[..., :h].exp(),
            "rotations": rotations,
            "components": torch.from_numpy(choice),
            "origin": origin,
            "length": length.unsqueeze(-1),
        }
        trend = {
            "beta_mean": likelihood.coefficient_mean,
            "beta_std": likelihood.coefficient_deviation,
        }
        state = data.as_state(flat | {k: v[:, None] for k, v in trend.items() if v is not None})
        if data.noise is None:  # Known noise breaks the conjugacy, and σ² stays as it was found.
            fit, belief = self._assemble(data, state).batch.trend, self._prior
            squares = fit.residual[..., : fit.n].square().sum((-2, -1))
            delta = solution.prior.delta.view(*data.shape, 1)  # type: ignore[attr-defined]
            estimate = bayesian.variance_estimate(
                squares, fit.n, belief.alpha, delta, belief.variance_estimator
            )
            state["variance"] = estimate.clamp_min(MIN_VARIANCE)
        return state

    def _chain_state(self, name: str) -> Tensor:
        if name not in self._fit.state:
            raise ValueError("inference='map' runs no chains. Use 'mcmc' or 'mean'.")
        return self._per_output(self._fit.state[name])

    @property
    def theta_draws(self) -> Tensor:
        """Every draw of ``θ``, ``chains x draws x h``, after ``batch`` and ``m``."""
        return self._chain_state("log_theta_draws").exp()

    @property
    def diagnostics(self) -> Diagnostics:
        """The chains' acceptance rate, split R-hat and effective sample size."""
        mixing = metropolis.diagnose(self._chain_state("log_theta_draws"))
        return Diagnostics(self._chain_state("acceptance"), *mixing)

    @property
    def basis_length(self) -> Tensor:
        """The chosen length of a nested trend: 1 for the constant, and 1 more for each order."""
        return self._per_output(self._fit.state["length"][..., 0]).long()

    @property
    def coefficients(self) -> Tensor:
        """The posterior mean of ``β`` (equation 7) in the output's units, ``p x k``."""
        scaling = self._scaling
        beta = self._predictor().batch.trend.beta.squeeze(-2) * scaling.y_scale.mT.unsqueeze(-1)
        beta[..., 0] += scaling.y_mean.mT
        return beta.squeeze(-3)
