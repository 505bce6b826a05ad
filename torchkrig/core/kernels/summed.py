"""The sub-models' kernels added up: ``k_tot`` of Appriou 2024, equation 22."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchkrig.core.kernels.base import Kernel, Path, Site, weighted_sum
from torchkrig.core.kernels.stationary import Stationary


@dataclass(frozen=True)
class Summed(Kernel):
    """``Σ_i weight_i k_i`` over the last batch dimension of ``kernel``, which is left as size 1."""

    kernel: Stationary
    weights: Tensor

    def site(self, x: Tensor) -> Site:
        return self.kernel.site(x)

    def reduce(self, parts: Tensor) -> Tensor:
        """Sum ``... x p x q x n`` to ``... x 1 x q x n``."""
        return weighted_sum(self.weights.expand(parts.shape[:-2]), parts).unsqueeze(-3)

    def __call__(self, a: Site, b: Site) -> Tensor:
        return self.reduce(self.kernel(a, b))

    def diagonal(self, a: Site) -> Tensor:
        return self.weights.sum(-1)[..., None, None]

    def lengthscales(self) -> Tensor:
        return self.kernel.lengthscales()

    def prior_path(self, samples: torch.Size) -> Path:
        parts, scale = self.kernel.prior_path(samples), self.weights.sqrt().unsqueeze(-1)
        return lambda x: (scale * parts(x)).sum(-2, keepdim=True)
