"""The estimation of ``CombinedKriging`` (Appriou 2024, section 4).

No likelihood is maximised. ``entropy`` draws the sub-models' lengthscales, and ``tree`` gives their
weights and the variance of their combination in closed form.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.batch import Batch
from torchkrig.core.kernels import Stationary, Summed
from torchkrig.core.linalg import Factor, add_diagonal_, cholesky
from torchkrig.core.rules import Combination, relative_noise
from torchkrig.core.transfer import upload_like
from torchkrig.core.trends import constant, no_trend
from torchkrig.methods.base import Estimate, Fit, Method, ScaledData, Start
from torchkrig.methods.combination import tree
from torchkrig.methods.combination.entropy import draw_lengthscales

WEIGHTINGS = ("tree", "loo", "loo_diagonal", "likelihood")

_CANDIDATE_NUGGETS = (1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0)
_MIN_PROCESS_VARIANCE = 1e-6  # Known noise is divided by it.


@dataclass(frozen=True, kw_only=True)
class CombinationFit(Fit):
    """The fit of a combination. All sub-models share one ``variance`` and one ``nugget``."""

    alphas: Tensor  # p, each sub-model's part in the variance (equation 21)


@dataclass(frozen=True, kw_only=True)
class CombinationMethod(Method[CombinationFit]):
    """Draws the sub-models' lengthscales, and weights them by their leave-one-out residuals.

    Attributes:
        num_submodels: How many sub-models to draw.
        weighting: One of ``WEIGHTINGS``.
        threshold: In the tree, a branch with a smaller share than this is dropped.
        rates: The user's rates in place of the draws, or None. They broadcast to
            ``batch x m x p x d``.
    """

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
        n = data.y.shape[-1]
        rates = data.expand(self._submodel_rates(data, start, seed))
        kernel = Stationary((self.family,), rates)
        if data.infer_noise:
            nugget = self._choose_nugget(data, kernel)
        else:
            nugget = torch.zeros_like(data.y[..., 0])

        # Known noise is relative to the process variance. The first guess at that is the outputs'
        # variance, which is 1, and the second is what the first combination estimates.
        noise = relative_noise(data.noise, torch.ones_like(nugget), nugget, n)
        rule, alphas = self._combine(data, kernel, noise)
        if data.noise is not None:
            variance = rule.variance * alphas.square().sum(dim=-1, keepdim=True)
            noise = relative_noise(data.noise, variance.clamp_min(_MIN_PROCESS_VARIANCE), nugget, n)
            rule, alphas = self._combine(data, kernel, noise)

        fit = CombinationFit(
            rates=rates,
            weights=rule.weights,
            variance=rule.variance,
            nugget=rule.nugget,
            alphas=alphas,
        )
        if data.noise is not None:  # The factors hold the second guess, not the final variance.
            return Estimate(fit)
        return Estimate(fit, rule)

    def condition(self, data: ScaledData, fit: CombinationFit) -> Combination:
        kernel = Stationary((self.family,), fit.rates)
        squared_alphas = fit.alphas.square()
        total_noise = relative_noise(data.noise, fit.variance, fit.nugget, data.y.shape[-1])
        submodel_noise = total_noise / squared_alphas.sum(dim=-1)[..., None, None]
        batch = Batch.condition(kernel, constant, data.X, data.y, submodel_noise)
        total_kernel = Summed(kernel, squared_alphas)
        total = Batch.condition(total_kernel, no_trend, data.X, data.y, total_noise)
        return Combination(batch, fit.weights, fit.variance, fit.nugget, total)

    def _submodel_rates(self, data: ScaledData, start: Start | None, seed: int) -> Tensor:
        """The user's rates, or else those of an earlier fit, or else new draws (section 4.1)."""
        if self.rates is not None:
            return self.rates
        if start is not None:  # The paper keeps its draws through a search.
            stretch = data.columns.spread(start.stretch) * data.shortening
            return start.fit.rates * stretch**self.family.power
        X = data.X.squeeze(-3)
        rng = np.random.default_rng(seed)
        lengthscales = draw_lengthscales(X, self.family, self.num_submodels, rng, data.columns)
        return lengthscales**-self.family.power

    def _weigh(self, batch: Batch, residuals: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The sub-models' weights (``... x p``), and the shares that they give the tree.

        ``residuals`` (``... x p x n``) are the leave-one-out residuals of the ``batch``.
        """
        if self.weighting == "tree":
            shares = tree.tree_shares(residuals, self.threshold)
            return tree.leaf_weights(shares, like=residuals[..., 0]), shares
        if self.weighting == "likelihood":
            weights = batch.log_likelihood().softmax(dim=-1)
        elif self.weighting == "loo":
            weights = tree.unconstrained_weights(residuals)
        else:
            weights = tree.diagonal_weights(residuals)
        return weights, tree.shares_of(weights)

    def _choose_nugget(self, data: ScaledData, kernel: Stationary) -> Tensor:
        """The candidate nugget (``batch x m x 1``) with the least leave-one-out error."""
        errors = []
        for nugget in _CANDIDATE_NUGGETS:
            noise = torch.full_like(data.y, nugget)
            batch = Batch.condition(kernel, constant, data.X, data.y, noise)
            residuals, _ = batch.leave_one_out(fixed_trend=True)
            weights, _ = self._weigh(batch, residuals)
            combined_residuals = weights.unsqueeze(-2) @ residuals
            errors.append(combined_residuals.square().sum(dim=-1))
        best = torch.stack(errors).argmin(dim=0)
        return upload_like(_CANDIDATE_NUGGETS, data.y)[best]

    def _combine(
        self, data: ScaledData, kernel: Stationary, noise: Tensor
    ) -> tuple[Combination, Tensor]:
        """The combination of the sub-models, and their ``α`` (``batch x m x p``).

        It takes ``2p - 1`` factorisations, one for each node of the tree.
        """
        # Section 4.2: the weights of the mean.
        site = kernel.site(data.X)
        K = add_diagonal_(kernel(site, site), noise)
        batch = Batch(kernel, constant, site, data.y, noise, Factor(cholesky(K)))
        errors = tree.expected_errors(K, batch.factor.L)
        residuals = batch.alpha.squeeze(-2) / errors.precision  # equation 19
        weights, shares = self._weigh(batch, residuals)

        # Section 4.3: the covariance of the combination. K_tot takes the place of K, to free it.
        alphas, K = tree.total_covariance(K, errors, shares)
        squared_alphas = alphas.square()
        total_kernel = Summed(kernel, squared_alphas)
        total_noise = noise * squared_alphas.sum(dim=-1)[..., None, None]
        total = Batch(total_kernel, no_trend, site, data.y, total_noise, Factor(cholesky(K)))

        # Section 4.4: its amplitude.
        _, loo_variances = total.leave_one_out()
        variance = tree.amplitude(weights.unsqueeze(-2) @ residuals, loo_variances)
        nugget = total_noise.mean(dim=-1)
        return Combination(batch, weights, variance, nugget, total), alphas
