"""A sum of kernels of one input each: the covariance of ``AdditiveKriging``."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchkrig.core import fourier
from torchkrig.core.correlations import Family, correlate_, correlation
from torchkrig.core.kernels.base import Kernel, Path, Site, contract, gaps, weighted_sum

_MIN_FEATURES_PER_INPUT = 64


@dataclass(frozen=True)
class Additive(Kernel):
    """The kernel ``Σ_i share_i k(rate_i |x_i - x'_i|^power)``.

    Attributes:
        family: The correlation function ``k``, with its power.
        rates: Each input's rate, ``... x d``.
        shares: Each input's part of the variance, ``... x d``.
    """

    family: Family
    rates: Tensor
    shares: Tensor

    def _distances(self, a: Tensor, b: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the shares of a few inputs, and their distances, ``... x inputs x Na x Nb``."""
        batch_size = self.rates.shape[:-1].numel()
        for inputs, gap in gaps(a, b, self.family.power, copies=batch_size):
            yield self.shares[..., inputs], gap * self.rates[..., inputs, None, None]

    def __call__(self, a: Site, b: Site) -> Tensor:
        K = None
        for shares, D in self._distances(a.x, b.x):
            part = weighted_sum(shares, correlation(D, [self.family]))
            K = part if K is None else K + part
        assert K is not None
        return K

    def diagonal(self, a: Site) -> Tensor:
        return self.shares.sum(dim=-1, keepdim=True)

    def parameters(self) -> dict[str, Tensor]:
        return {"rates": self.rates, "shares": self.shares}

    def lengthscales(self) -> Tensor:
        return self.rates.double() ** (-1 / self.family.power)

    def prior_path(self, samples: torch.Size) -> Path:
        """Draw paths from random Fourier features that each vary along one input."""
        rates = self.rates
        *batch, d = rates.shape
        per_input = max(_MIN_FEATURES_PER_INPUT, fourier.FEATURES // d)
        unit_frequencies = fourier.frequencies(self.family, (*batch, per_input * d, d + 1))
        unit_frequencies = unit_frequencies.to(rates)[..., :d]
        one_input = torch.eye(d, dtype=rates.dtype, device=rates.device).repeat(per_input, 1)
        inverse_lengthscales = rates ** (1 / self.family.power)
        frequencies = unit_frequencies * inverse_lengthscales.unsqueeze(-2) * one_input
        amplitudes = (d * self.shares).sqrt().tile(per_input)
        return fourier.path(frequencies, amplitudes, samples)

    def derivatives(
        self, X: Tensor, slope: Tensor | None, W: Tensor, alpha: Tensor
    ) -> dict[str, Tensor]:
        """Differentiate in the log ``rates`` and the log ``shares``.

        Each input has its matrix of slopes. To save memory, they are computed again here.
        """
        rate_rows = []
        share_rows = []
        for _, D in self._distances(X, X):
            correlations = D.clone()
            slopes = correlate_(correlations, [self.family])
            rate_rows.append(contract(slopes.mul_(D), W, alpha))
            share_rows.append(contract(correlations, W, alpha))
        shares = self.shares.unsqueeze(-1)
        return {
            "rates": torch.cat(rate_rows, dim=-2) * shares,
            "shares": torch.cat(share_rows, dim=-2) * shares,
        }
