"""A discrete mixture of kernels (Ginsbourger et al. 2008)."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.kernels import Stationary
from torchkrig.core.linalg import cholesky
from torchkrig.core.rules import Mixture
from torchkrig.methods.base import Estimate, Method, ScaledData, Start
from torchkrig.methods.estimation import LikelihoodFit
from torchkrig.methods.kriging import KrigingMethod


@dataclass(frozen=True, kw_only=True)
class MixtureMethod(Method[LikelihoodFit]):
    """Each expert is fitted alone. Without given ``weights``, equation 19 weighs them."""

    fit_class = LikelihoodFit
    experts: tuple[KrigingMethod, ...]
    weights: list[float] | None

    def kernel(self, fit: LikelihoodFit) -> Stationary:
        families = tuple(expert.family for expert in self.experts)
        return Stationary(families, fit.rates, np.arange(len(families)))

    def estimate(self, data: ScaledData, start: Start | None, seed: int) -> Estimate[LikelihoodFit]:
        alone = [own.search(data, start, seed, i).tensors() for i, own in enumerate(self.experts)]
        together = {name: torch.cat([own[name] for own in alone], 1) for name in alone[0]}
        fit = data.by_output(LikelihoodFit.of(together))
        if self.weights is None:
            odds = self.condition(data, fit).batch.log_likelihood(fit.variance).softmax(-1)
        else:
            odds = fit.weights * fit.weights.new_tensor(self.weights)
        return Estimate(replace(fit, weights=odds / odds.sum(-1, keepdim=True)))


def quantile(means: Tensor, deviations: Tensor, weights: Tensor, level: float) -> Tensor:
    """Of mixtures of ``... x p`` Gaussians (equation 13), by bisection."""
    own = means + deviations * torch.special.ndtri(means.new_tensor(level))
    low, high = own.amin(-1, keepdim=True), own.amax(-1, keepdim=True)
    for _ in range(60):
        middle = (low + high) / 2
        mass = (weights * torch.special.ndtr((middle - means) / deviations)).sum(-1, True)
        low, high = middle.where(mass < level, low), high.where(mass < level, middle)
    return high.squeeze(-1)


def sample(rule: Mixture, x: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """Joint samples that each come from one expert (equation 12), ``count x ... x N``."""
    means, query = rule.means(x)
    *batch, p, N = means.shape
    alone = torch.eye(p, dtype=means.dtype, device=means.device).view(p, *[1] * len(batch), p)
    roots = cholesky(rule.errors.covariance(query, alone).movedim(0, -3).contiguous())
    normals = means.new_tensor(rng.normal(size=(*batch, 1, N, count)))
    each = means + rule.variance.sqrt().unsqueeze(-1) * (roots @ normals).movedim(-1, 0)
    picked = rule.pick(means.new_tensor(rng.random((count, *batch, 1))))
    return each.take_along_dim(picked.unsqueeze(-1), -2).squeeze(-2)
