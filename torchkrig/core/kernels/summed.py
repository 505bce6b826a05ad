"""The sub-models' kernels added up: ``k_tot`` of Appriou 2024, equation 22."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchkrig.core.kernels.base import Kernel, Path, Site, weighted_sum
from torchkrig.core.kernels.stationary import Stationary


@dataclass(frozen=True)
class Summed(Kernel):
    """The kernel ``Σ_i weight_i k_i``. Its results have size 1 in place of the sub-models' ``p``.

    Attributes:
        kernel: The ``k_i``, along its last batch dimension.
        weights: Their weights, ``... x p``.
    """

    kernel: Stationary
    weights: Tensor

    def site(self, x: Tensor) -> Site:
        return self.kernel.site(x)

    def reduce(self, parts: Tensor) -> Tensor:
        """Add up the sub-models' covariances, from ``... x p x q x n`` to ``... x 1 x q x n``."""
        weights = self.weights.expand(parts.shape[:-2])
        return weighted_sum(weights, parts).unsqueeze(-3)

    def __call__(self, a: Site, b: Site) -> Tensor:
        return self.reduce(self.kernel(a, b))

    def diagonal(self, a: Site) -> Tensor:
        return self.weights.sum(dim=-1)[..., None, None]

    def lengthscales(self) -> Tensor:
        return self.kernel.lengthscales()

    def prior_path(self, samples: torch.Size) -> Path:
        submodel_paths = self.kernel.prior_path(samples)
        amplitudes = self.weights.sqrt().unsqueeze(-1)

        def path(x: Tensor) -> Tensor:
            return (amplitudes * submodel_paths(x)).sum(dim=-2, keepdim=True)

        return path
