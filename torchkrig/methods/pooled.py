"""Quick paths of a combination, for summaries that evaluate them at very many points.

``Summed.prior_path`` draws a set of Fourier features for each of the ``p`` sub-models. The spectrum
of a sum of kernels is the mixture of their spectra, so one set from that mixture serves as well.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchkrig.core import fourier
from torchkrig.core.kernels import Summed
from torchkrig.core.kernels.base import Path
from torchkrig.core.rules import Combination, Mixture


def systematic_picks(weights: Tensor, count: int) -> Tensor:
    """Pick ``count`` indices, in ascending order, each about as often as its weight says.

    Args:
        weights: Probabilities, ``... x p``.
        count: How many to pick.

    Returns:
        The indices, ``... x count``.
    """
    thresholds = weights.cumsum(dim=-1)[..., None, :-1]
    ranks = torch.arange(count, dtype=weights.dtype, device=weights.device)
    quantiles = (ranks.unsqueeze(-1) + 0.5) / count
    return (thresholds < quantiles).sum(dim=-1)


@dataclass(frozen=True)
class Pooled(Summed):
    """A sum of kernels of one family, whose paths share out one set of features by weight."""

    def prior_path(self, samples: torch.Size) -> Path:
        (family,) = self.kernel.families
        variance = self.weights.sum(dim=-1, keepdim=True)
        picks = systematic_picks(self.weights / variance, fourier.FEATURES)
        d = self.kernel.rates.shape[-1]
        all_rates = self.kernel.rates.expand(*self.weights.shape, d)
        rates = all_rates.gather(-2, picks.unsqueeze(-1).expand(*picks.shape, d))
        unit_frequencies = fourier.frequencies(family, rates.shape).to(rates)
        frequencies = unit_frequencies * rates ** (1 / family.power)
        return fourier.path(frequencies.unsqueeze(-3), variance.sqrt().unsqueeze(-1), samples)


def with_pooled_features(rule: Mixture) -> Mixture:
    """Return the same posterior, with a ``Pooled`` kernel if it is a combination."""
    kernel = rule.errors.kernel
    if not (isinstance(rule, Combination) and isinstance(kernel, Summed)):
        return rule
    pooled = Pooled(kernel.kernel, kernel.weights)
    return replace(rule, total=rule.total.with_kernel(pooled))
