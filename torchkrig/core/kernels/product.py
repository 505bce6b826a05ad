"""A product of kernels that each have their own distance: Bouhlel 2016, equation 11."""

from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from torchkrig.core import fourier
from torchkrig.core.correlations import Family
from torchkrig.core.kernels.base import Kernel, Path, Site, contract
from torchkrig.core.kernels.stationary import Stationary


@dataclass(frozen=True)
class Product(Kernel):
    """``Π_l k(Σ_i rate_li |x_i - x'_i|^power)``, with the rates in ``factors``, ``... x h x d``."""

    family: Family
    factors: Tensor

    @property
    def power(self) -> float:
        return self.family.power

    @property
    def _each(self) -> Stationary:
        return Stationary((self.family,), self.factors)

    def site(self, x: Tensor) -> Site:
        return self._each.site(x.unsqueeze(-3))._replace(x=x)

    def _by_factor(self, a: Site, b: Site) -> tuple[Site, Site]:
        first = a._replace(x=a.x.unsqueeze(-3))
        return first, first if a is b else b._replace(x=b.x.unsqueeze(-3))

    def __call__(self, a: Site, b: Site) -> Tensor:
        # The gradient of torch.prod reads back, to look for zeros.
        return reduce(torch.mul, self._each(*self._by_factor(a, b)).unbind(-3)).contiguous()

    def diagonal(self, a: Site) -> Tensor:
        return a.x.new_ones(1)

    def parameters(self) -> dict[str, Tensor]:
        return {"rates": self.factors.sum(-2), "factors": self.factors}

    def lengthscales(self) -> Tensor:
        """Those of the one factor that has the sum of the rates."""
        return self.factors.sum(-2).double() ** (-1 / self.power)

    def prior_path(self, samples: torch.Size) -> Path:
        """The spectrum of a product is the law of a sum of the factors' frequencies."""
        *batch, d = self.factors.shape
        drawn = fourier.frequencies(self.family, (*batch, fourier.FEATURES, d)).to(self.factors)
        omega = drawn * (self.factors ** (1 / self.power)).unsqueeze(-2)
        return fourier.path(omega.sum(-3), 1.0, samples)

    def derivatives(
        self, X: Tensor, slope: Tensor | None, W: Tensor, alpha: Tensor
    ) -> dict[str, Tensor]:
        """In the log of each factor's scale: ``∂_l K = K ∘ D_l ∘ k'(D_l) / k(D_l)``."""
        site = self.site(X)
        pair = self._by_factor(site, site)
        each, slopes = self._each.cross(*pair)
        relative = slopes.div_(each).mul_(self._each.distance(*pair))
        return {"factors": contract(relative.mul_(each.prod(-3, keepdim=True)), W, alpha)}
