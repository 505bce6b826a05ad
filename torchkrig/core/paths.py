"""Functions drawn from a posterior, by Matheron's rule."""

from dataclasses import replace

import torch
from torch import Tensor

from torchkrig.core import draws
from torchkrig.core.fourier import FEATURES
from torchkrig.core.kernels.base import Path
from torchkrig.core.linalg import blocks, in_blocks
from torchkrig.core.rules import Mixture


def component_paths(rule: Mixture, samples: torch.Size) -> Path:
    """Posterior paths of every component: ``... x 1 x N x d`` to ``samples x ... x p x N``.

    Each is the component's mean plus the error that Kriging makes on a path of the prior.
    """
    errors, X = rule.errors, rule.errors.site.x
    shape = errors.alpha.shape[:-2]
    fantasies = shape[: len(shape) - rule.probabilities.dim()]
    prior = errors.kernel.prior_path(samples + fantasies)
    seen = prior(X)
    seen = seen + errors.noise.sqrt() * draws.normal(seen.shape).to(X)
    if (coefficients := errors.prior) is not None:
        drawn = draws.normal((*samples, *shape, coefficients.root.shape[-1])).to(X)
        coefficients = coefficients._replace(mean=drawn / coefficients.root)
    kriged = replace(errors, y=seen, prior=coefficients)

    def paths(x: Tensor) -> Tensor:
        means, query = rule.means(x)
        return means + rule.variance.sqrt().unsqueeze(-1) * (prior(x) - kriged.mean(query))

    return paths


def posterior_path(rule: Mixture, samples: torch.Size) -> Path:
    """Paths that each pick a component by its weight: to ``samples x ... x N``, in blocks."""
    paths, weights = component_paths(rule, samples), rule.probabilities
    shape = (*samples, *rule.errors.alpha.shape[:-3], 1)
    picked = rule.pick(draws.uniform(shape).to(weights))
    mask = (picked == torch.arange(weights.shape[-1], device=weights.device)).unsqueeze(-1)
    batch, n = rule.batch.alpha.shape[:-2], rule.batch.alpha.shape[-1]

    def picked_paths(x: Tensor) -> Tensor:
        if x.dim() - 2 > len(samples) + len(batch) and len(x) > 1:  # a batch of sets of points
            size = x[0, ..., 0].numel() * batch.numel() * max(n, FEATURES)
            if len(sets := list(blocks(len(x), size, x.device))) > 1:
                return torch.cat([picked_paths(x[block]) for block in sets])
        size = max(n, x.shape[-1], samples.numel())
        return in_blocks(lambda own: (mask * paths(own)).sum(-2), x, batch, size)

    return picked_paths
