"""A covariance that differs between the centre of a clump and the rest of the box.

A search gathers its points where the function is least like it is elsewhere. With ``u`` a point's
offset from the centre and ``φ_i = asinh(u_i / ε) / 4``, a kernel ``k`` becomes

    (1 + b ρ²(x) ρ²(x')) k(x, x') + c Matérn(φ, φ') + Σ_i e_i φ_i φ'_i

where ``ρ²`` is a weighted mean of ``u²``. ``clumped.py`` estimates ``b``, ``c`` and ``e``.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchkrig.core import draws
from torchkrig.core.correlations import family
from torchkrig.core.kernels import Kernel, Stationary
from torchkrig.core.kernels.base import Path, Site

_FINEST_SCALE = 0.003  # ε, as a share of an input's range
_MAGNIFIED_RANGE = 4.0  # It brings φ to about 1 at the edge of the box.


@dataclass(frozen=True)
class Clumped(Kernel):
    """The kernel of the module's docstring. The numeric inputs must come first.

    Attributes:
        kernel: ``k``.
        centre: The centre's numeric inputs, shaped as one point.
        growth: ``b``, by which the variance grows with the distance from the centre, ``... x p``.
        detail: ``c``, the variance of what happens on ever finer scales around it, ``... x p``.
        steps: ``e``, the variance of a steep step across it along each input,
            ``... x p x numeric``.
    """

    kernel: Kernel
    centre: Tensor
    growth: Tensor
    detail: Tensor
    steps: Tensor

    @cached_property
    def _relevance(self) -> Tensor:
        """The weight of each input in ``ρ²``, ``... x p x numeric x 1``."""
        with torch.inference_mode(False):  # It is cached, and may meet autograd later.
            inverse_lengthscales = 1 / self.kernel.lengthscales()[..., : self.centre.shape[-1]]
            weights = inverse_lengthscales / inverse_lengthscales.sum(dim=-1, keepdim=True)
            return weights.to(self.centre).unsqueeze(-1)

    @property
    def _matern(self) -> Stationary:
        """The kernel of the magnified offsets, with a batch entry for each sub-model."""
        rates = torch.full_like(self.steps, 1 / self.steps.shape[-1])
        return Stationary((family("matern52"),), rates)

    def _offsets(self, x: Tensor) -> Tensor:
        """Return ``u``, which stops at one range so that nothing grows without end."""
        return (x[..., : self.centre.shape[-1]] - self.centre).clamp(-1, 1)

    def remoteness(self, x: Tensor) -> Tensor:
        """Return ``ρ²``, ``... x p x N``, at the points ``... x N x d``."""
        return (self._offsets(x).square() @ self._relevance).squeeze(-1)

    def magnified(self, x: Tensor) -> Tensor:
        """Return ``φ``, ``... x N x numeric``, at the points ``... x N x d``."""
        return (self._offsets(x) / _FINEST_SCALE).asinh() / _MAGNIFIED_RANGE

    def detail_correlation(self, a: Site, b: Site) -> Tensor:
        """Return ``Matérn(φ, φ')``, ``... x p x Na x Nb``."""
        matern = self._matern
        magnified_a = matern.site(self.magnified(a.x))
        magnified_b = magnified_a if a is b else matern.site(self.magnified(b.x))
        return matern(magnified_a, magnified_b)

    def site(self, x: Tensor) -> Site:
        return self.kernel.site(x)

    def __call__(self, a: Site, b: Site) -> Tensor:
        remoteness = self.remoteness(a.x).unsqueeze(-1) * self.remoteness(b.x).unsqueeze(-2)
        grown = self.kernel(a, b) * (1 + self.growth[..., None, None] * remoteness)
        detail = self.detail[..., None, None] * self.detail_correlation(a, b)
        steps = (self.magnified(a.x) * self.steps.unsqueeze(-2)) @ self.magnified(b.x).mT
        return grown + detail + steps

    def diagonal(self, a: Site) -> Tensor:
        remoteness = self.remoteness(a.x).square()
        grown = self.kernel.diagonal(a) * (1 + self.growth.unsqueeze(-1) * remoteness)
        steps = self.magnified(a.x).square() @ self.steps.unsqueeze(-1)
        return grown + self.detail.unsqueeze(-1) + steps.squeeze(-1)

    def lengthscales(self) -> Tensor:
        return self.kernel.lengthscales()

    def prior_path(self, samples: torch.Size) -> Path:
        even_path = self.kernel.prior_path(samples)
        growing_path = self.kernel.prior_path(samples)
        detail_path = self._matern.prior_path(samples)
        normals = draws.normal((*samples, *self.steps.shape)).to(self.steps)
        step_heights = normals * self.steps.sqrt()

        def path(x: Tensor) -> Tensor:
            magnified = self.magnified(x)
            growing = self.growth.sqrt().unsqueeze(-1) * self.remoteness(x) * growing_path(x)
            detail = self.detail.sqrt().unsqueeze(-1) * detail_path(magnified)
            steps = torch.einsum("...nd,...d->...n", magnified, step_heights)
            return even_path(x) + growing + detail + steps

        return path
