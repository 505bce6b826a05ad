"""A combination of Kriging models with random lengthscales (Appriou 2024, section 4)."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.batch import Batch
from torchkrig.core.kernels import Stationary, Summed
from torchkrig.core.linalg import Factor, add_diagonal_, cholesky
from torchkrig.core.rules import Combination, relative_noise
from torchkrig.core.trends import constant, no_trend
from torchkrig.methods.base import Estimate, Fit, Method, ScaledData, Start
from torchkrig.methods.combination import tree
from torchkrig.methods.combination.entropy import draw_lengthscales

WEIGHTINGS = ("tree", "loo", "loo_diagonal", "likelihood")
_NUGGETS = (1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0)


@dataclass(frozen=True, kw_only=True)
class CombinationFit(Fit):
    """``variance`` and ``nugget`` are those of the whole, and have size 1."""

    alphas: Tensor  # p, equation 21


@dataclass(frozen=True, kw_only=True)
class CombinationMethod(Method[CombinationFit]):
    """Given ``rates``, which broadcast to ``batch x m x p x d``, take the place of the draws."""

    fit_class = CombinationFit
    num_submodels: int
    weighting: str
    threshold: float
    rates: Tensor | None

    @property
    def prescribed(self) -> bool:
        return self.rates is not None

    def estimate(
        self, data: ScaledData, start: Start | None, seed: int
    ) -> Estimate[CombinationFit]:
        rates = data.expand(self._rates(data, start, seed))
        kernel, n = Stationary((self.family,), rates), data.y.shape[-1]
        nugget = torch.zeros_like(data.y[..., 0])
        if data.infer_noise:
            nugget = self._choose_nugget(data, kernel)
        noise = relative_noise(data.noise, torch.ones_like(nugget), nugget, n)
        rule, alphas = self._combine(data, kernel, noise)
        if data.noise is not None:  # The nugget is relative to a variance that is only known now.
            variance = rule.variance * alphas.square().sum(-1, keepdim=True)
            noise = relative_noise(data.noise, variance.clamp_min(1e-6), nugget, n)
            rule, alphas = self._combine(data, kernel, noise)
        whole = {"weights": rule.weights, "variance": rule.variance, "nugget": rule.nugget}
        fit = CombinationFit(rates=rates, alphas=alphas, **whole)
        return Estimate(fit, rule if data.noise is None else None)

    def _rates(self, data: ScaledData, start: Start | None, seed: int) -> Tensor:
        """Section 4.1."""
        if self.rates is not None:
            return self.rates
        if start is not None:  # The paper keeps its draws through a search.
            return start.fit.rates * data.columns.spread(start.stretch) ** self.family.power
        X, rng = data.X.squeeze(-3), np.random.default_rng(seed)
        drawn = draw_lengthscales(X, self.family, self.num_submodels, rng, data.columns)
        return drawn**-self.family.power

    def _weigh(self, batch: Batch, residuals: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The weights, and the shares that they give the branches of the tree."""
        if self.weighting == "tree":
            shares = tree.tree_shares(residuals, self.threshold)
            return tree.leaf_weights(shares, residuals[..., 0]), shares
        if self.weighting == "likelihood":
            weights = batch.log_likelihood().softmax(-1)
        elif self.weighting == "loo":
            weights = tree.unconstrained_weights(residuals)
        else:
            weights = tree.diagonal_weights(residuals)
        return weights, tree.shares_of(weights)

    def _choose_nugget(self, data: ScaledData, kernel: Stationary) -> Tensor:
        """The nugget (``batch x m x 1``) with the least leave-one-out error."""
        errors = []
        for nugget in _NUGGETS:
            noise = torch.full_like(data.y, nugget)
            batch = Batch.condition(kernel, constant, data.X, data.y, noise)
            residuals, _ = batch.leave_one_out(fixed_trend=True)
            weights, _ = self._weigh(batch, residuals)
            errors.append((weights.unsqueeze(-2) @ residuals).square().sum(-1))
        return data.y.new_tensor(_NUGGETS)[torch.stack(errors).argmin(0)]

    def _combine(
        self, data: ScaledData, kernel: Stationary, noise: Tensor
    ) -> tuple[Combination, Tensor]:
        """Sections 4.2 to 4.4, with ``2p - 1`` factorisations. Also returns the ``α``."""
        site = kernel.site(data.X)
        K = add_diagonal_(kernel(site, site), noise)
        batch = Batch(kernel, constant, site, data.y, noise, Factor(cholesky(K)))
        precision, crossed = tree.expected_errors(K, batch.factor.L)
        residuals = batch.alpha.squeeze(-2) / precision
        weights, shares = self._weigh(batch, residuals)
        alphas, K = tree.total_covariance(K, (precision, crossed), shares)
        noise = noise * alphas.square().sum(-1)[..., None, None]
        summed = Summed(kernel, alphas.square())
        total = Batch(summed, no_trend, site, data.y, noise, Factor(cholesky(K)))
        variance = tree.amplitude(weights.unsqueeze(-2) @ residuals, total.leave_one_out()[1])
        return Combination(batch, weights, variance, noise.mean(-1), total), alphas

    def condition(self, data: ScaledData, fit: CombinationFit) -> Combination:
        variance, nugget, squares = fit.variance, fit.nugget, fit.alphas.square()
        noise = relative_noise(data.noise, variance, nugget, data.y.shape[-1])
        kernel, own = (
            Stationary((self.family,), fit.rates),
            noise / squares.sum(-1)[..., None, None],
        )
        batch = Batch.condition(kernel, constant, data.X, data.y, own)
        total = Batch.condition(Summed(kernel, squares), no_trend, data.X, data.y, noise)
        return Combination(batch, fit.weights, variance, nugget, total)
