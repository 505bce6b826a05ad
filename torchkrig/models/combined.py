"""A combination of Kriging models with random lengthscales (Appriou, Rullière and Gaudrie 2024)."""

from typing import Any

import torch
from botorch.utils.types import DEFAULT
from torch import Tensor

from torchkrig.core.batch import Batch
from torchkrig.core.correlations import DEFAULT_POWER, family
from torchkrig.core.kernels import Stationary, Summed
from torchkrig.core.linalg import Factor, add_diagonal_, cholesky
from torchkrig.core.rules import Combination, relative_noise
from torchkrig.core.trends import constant, no_trend
from torchkrig.methods import tree
from torchkrig.methods.entropy import draw_lengthscales
from torchkrig.models import checks
from torchkrig.models.estimated import NamedKernelModel
from torchkrig.models.fitting import Start
from torchkrig.models.saving import State
from torchkrig.models.scaling import Working

_WEIGHTINGS = ("tree", "loo", "loo_diagonal", "likelihood")
_NUGGETS = (1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0)


class CombinedKriging(NamedKernelModel):
    """A weighted sum of Kriging models whose lengthscales are drawn, not optimised.

    It is the fastest model to fit, and suits scarce data on which all inputs matter alike.

    Args:
        num_submodels: How many lengthscale vectors to draw.
        kernel: The sub-models' kernel.
        weighting: ``"tree"`` (section 4.2), ``"loo"`` (equation 20, unconstrained),
            ``"loo_diagonal"`` or ``"likelihood"``.
        lengthscales: ``p x d``, used in that order in place of the draws.
        threshold: In the tree, a branch with a smaller share than this is dropped.
        power: The exponent of the ``"power_exponential"`` kernel.
    """

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any = None,
        num_submodels: int = 16,
        kernel: str = "matern52",
        weighting: str = "tree",
        lengthscales: Any = None,
        noise: float | str = 0.0,
        bounds: Any = None,
        seed: int | None = None,
        input_transform: Any = None,
        outcome_transform: Any = DEFAULT,
        *,
        threshold: float = 0.0,
        power: float = DEFAULT_POWER,
        **limits: Any,
    ):
        family(kernel, power)
        checks.one_of(weighting, "weighting", _WEIGHTINGS)
        if not 0 <= threshold < 0.5:
            raise ValueError(f"threshold must be at least 0 and below 0.5, not {threshold}.")
        shared = noise, bounds, seed, input_transform, outcome_transform
        super().__init__(train_X, train_Y, train_Yvar, *shared, **limits)
        self._options.update(
            num_submodels=checks.whole_number(num_submodels, "num_submodels"),
            kernel=kernel,
            weighting=weighting,
            lengthscales=checks.read_lengthscales(lengthscales, self._num_inputs),
            threshold=threshold,
            power=power,
        )

    @property
    def alphas(self) -> Tensor:
        """The processes' ``α`` in the variance (equation 21), shaped as ``weights``."""
        return self._per_output(self._fit.state["alphas"]).clone()

    def _rates(self, data: Working, start: Start | None) -> Tensor:
        power, p = self._family.power, self._options["num_submodels"]
        if (given := self._options["lengthscales"]) is not None:
            return self._given_rates(given, power, data)
        if start is not None:  # The paper keeps its draws through a search.
            return start.state["rates"] * start.stretch**power
        drawn = draw_lengthscales(data.X.squeeze(-3), self._family, p, self._rng())
        return (drawn**-power).expand(*data.shape, -1, -1).contiguous()

    def _estimate(self, data: Working, start: Start | None) -> State:
        kernel = self._stationary(self._rates(data, start))
        nugget = torch.zeros_like(data.y[..., 0])
        if self._infers_noise:
            nugget = self._choose_nugget(data, kernel)
        noise = relative_noise(data.noise, torch.ones_like(nugget), nugget, data.y.shape[-1])
        rule, alphas = self._combine(data, kernel, noise)
        if data.noise is None:
            self._rule = rule
        else:  # The nugget is relative to a variance that is only known now.
            variance = rule.variance * alphas.square().sum(-1, keepdim=True)
            noise = relative_noise(data.noise, variance.clamp_min(1e-6), nugget, data.y.shape[-1])
            rule, alphas = self._combine(data, kernel, noise)
        fitted = {"weights": rule.weights, "variance": rule.variance, "nugget": rule.nugget}
        return fitted | {"rates": kernel.rates, "alphas": alphas}

    def _weigh(self, batch: Batch, residuals: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The weights, and the shares that they give the branches of the tree."""
        weighting = self._options["weighting"]
        if weighting == "tree":
            shares = tree.tree_shares(residuals, self._options["threshold"])
            return tree.leaf_weights(shares, residuals[..., 0]), shares
        if weighting == "likelihood":
            weights = batch.log_likelihood().softmax(-1)
        elif weighting == "loo":
            weights = tree.unconstrained_weights(residuals)
        else:
            weights = tree.diagonal_weights(residuals)
        return weights, tree.shares_of(weights)

    def _choose_nugget(self, data: Working, kernel: Stationary) -> Tensor:
        """The nugget (``batch x m x 1``) with the least leave-one-out error."""
        errors = []
        for nugget in _NUGGETS:
            batch = Batch.condition(
                kernel, constant, data.X, data.y, torch.full_like(data.y, nugget)
            )
            residuals, _ = batch.leave_one_out(fixed_trend=True)
            weights, _ = self._weigh(batch, residuals)
            errors.append((weights.unsqueeze(-2) @ residuals).square().sum(-1))
        return data.y.new_tensor(_NUGGETS)[torch.stack(errors).argmin(0)]

    def _combine(
        self, data: Working, kernel: Stationary, noise: Tensor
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

    def _assemble(self, data: Working, state: State) -> Combination:
        variance, nugget, squares = state["variance"], state["nugget"], state["alphas"].square()
        noise = relative_noise(data.noise, variance, nugget, data.y.shape[-1])
        kernel, own = self._stationary(state["rates"]), noise / squares.sum(-1)[..., None, None]
        batch = Batch.condition(kernel, constant, data.X, data.y, own)
        total = Batch.condition(Summed(kernel, squares), no_trend, data.X, data.y, noise)
        return Combination(batch, state["weights"], variance, nugget, total)
