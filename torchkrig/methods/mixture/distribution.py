"""Quantiles and samples of a mixture of Kriging models (Ginsbourger 2008, equations 12 and 13).

A model's posterior is the Gaussian with the mixture's mean and covariance. These functions use the
mixture itself, which has heavier tails.
"""

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.linalg import cholesky
from torchkrig.core.rules import Mixture
from torchkrig.core.transfer import upload_like

_BISECTIONS = 60  # enough to exhaust the 53 bits of a float64


def quantile(means: Tensor, deviations: Tensor, weights: Tensor, probability: float) -> Tensor:
    """The quantile of each mixture of ``p`` Gaussians (equation 13), by bisection.

    Args:
        means: The Gaussians' means, ``... x p``.
        deviations: Their standard deviations, ``... x p``.
        weights: Their probabilities, which broadcast to ``... x p``.
        probability: The mass below the quantile.

    Returns:
        The quantiles, of shape ``...``.
    """
    # A mixture's quantile lies between the least and the greatest of its components' quantiles.
    component_quantiles = means + deviations * torch.special.ndtri(upload_like(probability, means))
    low = component_quantiles.amin(dim=-1, keepdim=True)
    high = component_quantiles.amax(dim=-1, keepdim=True)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        component_cdfs = torch.special.ndtr((middle - means) / deviations)
        cdf = (weights * component_cdfs).sum(dim=-1, keepdim=True)
        too_low = cdf < probability
        low = torch.where(too_low, middle, low)
        high = torch.where(too_low, high, middle)
    return high.squeeze(-1)


def sample(rule: Mixture, x: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """Joint samples that each come from one expert, picked by its probability (equation 12).

    Args:
        rule: The conditioned mixture of ``p`` experts.
        x: The points, ``... x 1 x N x d``.
        count: How many samples.
        rng: The source of the draws.

    Returns:
        The samples, ``count x ... x N``.
    """
    means, query = rule.means(x)
    *batch, p, N = means.shape

    # The covariance is a weighted sum over the experts, so a row of the identity picks out one.
    identity = torch.eye(p, dtype=means.dtype, device=means.device)
    one_expert_each = identity.view(p, *[1] * len(batch), p)
    covariances = rule.errors.covariance(query, one_expert_each)  # p x ... x N x N
    roots = cholesky(covariances.movedim(0, -3).contiguous())

    normals = upload_like(rng.normal(size=(*batch, 1, N, count)), means)
    errors = (roots @ normals).movedim(-1, 0)  # count x ... x p x N
    samples = means + rule.variance.sqrt().unsqueeze(-1) * errors
    expert = rule.pick(upload_like(rng.random((count, *batch, 1)), means))
    return samples.take_along_dim(expert.unsqueeze(-1), dim=-2).squeeze(-2)
