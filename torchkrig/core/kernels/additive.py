"""A sum of kernels of one input each."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchkrig.core import fourier
from torchkrig.core.correlations import Family, correlate_, correlation
from torchkrig.core.kernels.base import Kernel, Path, Site, contract, gaps, weighted_sum


@dataclass(frozen=True)
class Additive(Kernel):
    """``Σ share_i k(rate_i |x_i - x'_i|^power)``, with ``rates`` and ``shares`` ``... x d``."""

    family: Family
    rates: Tensor
    shares: Tensor

    def _distances(self, a: Tensor, b: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        for inputs, gap in gaps(a, b, self.family.power, self.rates.shape[:-1].numel()):
            yield self.shares[..., inputs], gap * self.rates[..., inputs, None, None]

    def __call__(self, a: Site, b: Site) -> Tensor:
        distances = self._distances(a.x, b.x)
        parts = (weighted_sum(shares, correlation(D, [self.family])) for shares, D in distances)
        return sum(parts, next(parts))

    def diagonal(self, a: Site) -> Tensor:
        return self.shares.sum(-1, keepdim=True)

    def parameters(self) -> dict[str, Tensor]:
        return {"rates": self.rates, "shares": self.shares}

    def lengthscales(self) -> Tensor:
        return self.rates.double() ** (-1 / self.family.power)

    def prior_path(self, samples: torch.Size) -> Path:
        """Each feature varies along one input."""
        rates, batch, d = self.rates, self.rates.shape[:-1], self.rates.shape[-1]
        each = max(64, fourier.FEATURES // d)
        drawn = fourier.frequencies(self.family, (*batch, each * d, d + 1)).to(rates)[..., :d]
        axes = torch.eye(d, dtype=rates.dtype, device=rates.device).repeat(each, 1)
        omega = drawn * (rates ** (1 / self.family.power)).unsqueeze(-2) * axes
        return fourier.path(omega, (d * self.shares).sqrt().tile(each), samples)

    def derivatives(
        self, X: Tensor, slope: Tensor | None, W: Tensor, alpha: Tensor
    ) -> dict[str, Tensor]:
        """In the log ``rates`` and log ``shares``. The ``d`` slopes are recomputed, not kept."""
        rates, shares, scale = [], [], self.shares.unsqueeze(-1)
        for _, D in self._distances(X, X):
            k = D.clone()
            rates.append(contract(correlate_(k, [self.family]).mul_(D), W, alpha))
            shares.append(contract(k, W, alpha))
        return {"rates": torch.cat(rates, -2) * scale, "shares": torch.cat(shares, -2) * scale}
