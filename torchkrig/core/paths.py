"""Functions drawn from a posterior, by Matheron's rule.

A path of the posterior is its mean plus the error that Kriging makes on a path of the prior. It can
be evaluated anywhere and differentiated, which is what Thompson sampling needs.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchkrig.core import draws
from torchkrig.core.batch import Batch
from torchkrig.core.fourier import FEATURES
from torchkrig.core.kernels.base import Path
from torchkrig.core.linalg import blocks, in_blocks
from torchkrig.core.rules import Mixture


def component_paths(rule: Mixture, samples: torch.Size) -> Path:
    """Draw posterior paths of every component of a rule.

    Args:
        rule: The posterior.
        samples: The shape of the batch of draws.

    Returns:
        A function from points ``... x 1 x N x d`` to values ``samples x ... x p x N``.
    """
    # Fantasies are the batch dimensions that the observations have and the weights lack.
    batch = rule.errors.alpha.shape[:-2]
    fantasies = batch[: len(batch) - rule.probabilities.dim()]
    prior_path = rule.prior_path(samples + fantasies)
    kriged = _krige_path(rule.errors, prior_path, samples)

    def paths(x: Tensor) -> Tensor:
        means, query = rule.means(x)
        deviation = rule.variance.sqrt().unsqueeze(-1)
        error = prior_path(x) - kriged.mean(query)
        return rule.with_errors(x, means, deviation * error)

    return paths


def _krige_path(models: Batch, prior_path: Path, samples: torch.Size) -> Batch:
    """Condition the models on noisy observations of a prior path, in place of their data."""
    X = models.site.x
    values = prior_path(X)
    observed = values + models.noise.sqrt() * draws.normal(values.shape).to(X)
    prior = models.prior
    if prior is not None:  # The trend's prior acts as k more observations, which have errors too.
        shape = (*samples, *models.alpha.shape[:-2], prior.root.shape[-1])
        prior = prior._replace(mean=draws.normal(shape).to(X) / prior.root)
    return replace(models, y=observed, prior=prior)


def posterior_path(rule: Mixture, samples: torch.Size) -> Path:
    """Draw paths of a rule's posterior. Each follows one component, picked by its probability.

    Args:
        rule: The posterior.
        samples: The shape of the batch of draws.

    Returns:
        A function from points ``... x 1 x N x d`` to values ``samples x ... x N``, which works in
        bounded memory.
    """
    paths = component_paths(rule, samples)
    probabilities = rule.probabilities
    uniform = draws.uniform((*samples, *rule.errors.alpha.shape[:-3], 1)).to(probabilities)
    components = torch.arange(probabilities.shape[-1], device=probabilities.device)
    is_picked = (rule.pick(uniform) == components).unsqueeze(-1)
    batch = rule.batch.alpha.shape[:-2]
    n = rule.batch.alpha.shape[-1]

    def picked_paths(x: Tensor) -> Tensor:
        return (is_picked * paths(x)).sum(dim=-2)

    def in_bounded_memory(x: Tensor) -> Tensor:
        # A leading dimension that the paths lack counts sets of points, and can be split too.
        has_sets = x.dim() - 2 > len(samples) + len(batch)
        if has_sets and len(x) > 1:
            points_in_set = x[0, ..., 0].numel()
            set_size = points_in_set * batch.numel() * max(n, FEATURES)
            slices = list(blocks(len(x), set_size, x.device))
            if len(slices) > 1:
                return torch.cat([in_bounded_memory(x[sets]) for sets in slices])
        point_size = max(n, x.shape[-1], samples.numel())
        return in_blocks(picked_paths, x, batch, point_size)

    return in_bounded_memory
