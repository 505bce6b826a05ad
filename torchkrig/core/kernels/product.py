"""A product of kernels with one distance each: the KPLS kernel of Bouhlel 2016, equation 11."""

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
    """The kernel ``Π_l k(Σ_i rate_li |x_i - x'_i|^power)``.

    Attributes:
        family: The correlation function ``k``, with its power.
        factors: The rates of each of the ``h`` factors, ``... x h x d``.
    """

    family: Family
    factors: Tensor

    @property
    def power(self) -> float:
        return self.family.power

    @property
    def _factor_kernels(self) -> Stationary:
        """The factors, as the last batch dimension of one kernel."""
        return Stationary((self.family,), self.factors)

    def site(self, x: Tensor) -> Site:
        site = self._factor_kernels.site(x.unsqueeze(-3))
        return site._replace(x=x)

    def _factor_sites(self, a: Site, b: Site) -> tuple[Site, Site]:
        """Give both sites a batch dimension for the factors. One site twice stays one object."""
        first = a._replace(x=a.x.unsqueeze(-3))
        if a is b:
            return first, first
        return first, b._replace(x=b.x.unsqueeze(-3))

    def __call__(self, a: Site, b: Site) -> Tensor:
        a, b = self._factor_sites(a, b)
        correlations = self._factor_kernels(a, b)
        # The gradient of torch.prod would wait for the device, to look for zeros.
        return reduce(torch.mul, correlations.unbind(dim=-3)).contiguous()

    def diagonal(self, a: Site) -> Tensor:
        return a.x.new_ones(1)

    def parameters(self) -> dict[str, Tensor]:
        return {"rates": self.factors.sum(dim=-2), "factors": self.factors}

    def lengthscales(self) -> Tensor:
        """Return the lengthscales of a single factor that has the sum of all the rates."""
        return self.factors.sum(dim=-2).double() ** (-1 / self.power)

    def prior_path(self, samples: torch.Size) -> Path:
        """Draw paths. A frequency of the product is the sum of one from each factor."""
        *batch, d = self.factors.shape
        unit_frequencies = fourier.frequencies(self.family, (*batch, fourier.FEATURES, d))
        inverse_lengthscales = self.factors ** (1 / self.power)
        frequencies = unit_frequencies.to(self.factors) * inverse_lengthscales.unsqueeze(-2)
        return fourier.path(frequencies.sum(dim=-3), 1.0, samples)

    def derivatives(
        self, X: Tensor, slope: Tensor | None, W: Tensor, alpha: Tensor
    ) -> dict[str, Tensor]:
        """Differentiate in each factor's log scale: ``∂_l K = K ∘ D_l ∘ k'(D_l) / k(D_l)``."""
        kernels = self._factor_kernels
        site = self.site(X)
        a, b = self._factor_sites(site, site)
        correlations, slopes = kernels.cross(a, b)
        log_derivatives = slopes.div_(correlations).mul_(kernels.distance(a, b))
        K = correlations.prod(dim=-3, keepdim=True)
        return {"factors": contract(log_derivatives.mul_(K), W, alpha)}
