"""A kernel plus trends with random coefficients."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import torch
from torch import Tensor

from torchkrig.core import draws
from torchkrig.core.kernels.base import Kernel, Path, Site, contract, reshaped, weighted_sum
from torchkrig.core.kernels.stationary import Stationary
from torchkrig.core.linalg import matmul


class Features(Protocol):
    """``J`` groups of ``r`` functions of a point."""

    def __call__(self, x: Tensor) -> Tensor:
        """Their values at ``... x N x d``, as ``... x J x N x r``."""

    def pullback(self, x: Tensor, by_feature: Tensor) -> Tensor:
        """Turn a gradient in those values, which is consumed, into one in ``x``."""

    def along(self, x: Tensor, v: Tensor) -> Tensor:
        """Their derivatives in the directions ``v``, which has the shape of ``x``."""


@dataclass(frozen=True)
class WithTerms(Kernel):
    """``k + Σ_j a_j ⟨f_j(x), f_j(x')⟩``, with the weights ``a`` in ``terms``, ``... x J``.

    A likelihood needs the ``grams``, ``B x J x n x n``: those inner products at its own points.
    """

    kernel: Stationary
    features: Features
    terms: Tensor
    grams: Tensor | None = None

    def site(self, x: Tensor) -> Site:
        return self.kernel.site(x)._replace(features=self.features(x))

    def sum_of_terms(self, a: Site, b: Site) -> Tensor:
        """Their part of the covariances."""
        assert a.features is not None and b.features is not None
        return weighted_sum(self.terms, matmul(a.features, b.features.mT))

    def __call__(self, a: Site, b: Site) -> Tensor:
        return self.kernel(a, b).add_(self.sum_of_terms(a, b))

    def diagonal(self, a: Site) -> Tensor:
        assert a.features is not None
        return 1 + matmul(self.terms.unsqueeze(-2), a.features.square().sum(-1)).squeeze(-2)

    def parameters(self) -> dict[str, Tensor]:
        return self.kernel.parameters() | {"terms": self.terms}

    def lengthscales(self) -> Tensor:
        return self.kernel.lengthscales()

    def coefficients(self, samples: torch.Size) -> Tensor:
        """Draws of those of the features, ``samples x ... x J x r``."""
        count = self.features(self.kernel.rates.unsqueeze(-2)).shape[-1]
        normals = draws.normal((*samples, *self.terms.shape, count)).to(self.terms)
        return normals * self.terms.sqrt().unsqueeze(-1)

    def prior_path(self, samples: torch.Size) -> Path:
        rest, beta = self.kernel.prior_path(samples), self.coefficients(samples)
        return lambda x: rest(x) + torch.einsum("...jnr,...jr->...n", self.features(x), beta)

    def add_grams_(self, K: Tensor) -> Tensor:
        """Add the terms to a likelihood's matrix."""
        assert self.grams is not None
        weights = self.terms.view(len(K), -1, 1, 1).unbind(1)
        for weight, gram in zip(weights, self.grams.unbind(1), strict=True):
            K.addcmul_(weight, gram)
        return K

    def linearise(self, X: Tensor) -> tuple[Tensor, Tensor]:
        K, slope = self.kernel.linearise(X)
        return self.add_grams_(K), slope

    def derivatives(
        self, X: Tensor, slope: Tensor | None, W: Tensor, alpha: Tensor
    ) -> dict[str, Tensor]:
        """Those of the inner kernel, and in the log ``terms``."""
        assert self.grams is not None
        by_weight = contract(self.grams, W, alpha) * self.terms.unsqueeze(-1)
        return self.kernel.derivatives(X, slope, W, alpha) | {"terms": by_weight}

    @property
    def has_pullback(self) -> bool:
        return self.kernel.has_pullback

    def flattened(self, shape: torch.Size, flat: tuple[int, ...]) -> Self:
        kernel = self.kernel.flattened(shape, flat)
        return replace(self, kernel=kernel, terms=reshaped(self.terms, shape, flat))

    def cross(self, a: Site, b: Site) -> tuple[Tensor, Tensor]:
        K, slope = self.kernel.cross(a, b)
        return K.add_(self.sum_of_terms(a, b)), slope

    def pullback(
        self, a: Site, b: Site, slope: Tensor, by_cross: Tensor, by_square: Tensor
    ) -> Tensor:
        gradient = self.kernel.pullback(a, b, slope, by_cross, by_square)
        return gradient.add_(self.terms_pullback(a, b, by_cross, by_square))

    def terms_pullback(self, a: Site, b: Site, by_cross: Tensor, by_square: Tensor) -> Tensor:
        """Their part of ``pullback``."""
        assert a.features is not None and b.features is not None
        weights, shape = self.terms.mT, a.features.shape[:-1]
        by_feature = matmul((weights @ by_cross.flatten(-2)).view(*shape, -1), b.features)
        by_feature.addcmul_((weights @ by_square).view(*shape, 1), a.features, value=-1)
        return self.features.pullback(a.x, by_feature)
