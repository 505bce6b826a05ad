"""A stationary kernel plus trends with random coefficients: the adaptive models' covariance.

A *term* is a group of features whose coefficients are independent normals of one variance.
Integrating the coefficients out adds the features' inner product, times that variance.
"""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import torch
from torch import Tensor

from torchkrig.core import draws
from torchkrig.core.kernels.base import Kernel, Path, Site, contract, reshaped, weighted_sum
from torchkrig.core.kernels.stationary import Stationary
from torchkrig.core.linalg import matmul


class Features(Protocol):
    """The features of ``J`` terms, each of which has ``r`` functions of a point."""

    def __call__(self, x: Tensor, /) -> Tensor:
        """Evaluate the features at the points ``... x N x d``, as ``... x J x N x r``."""

    def pullback(self, x: Tensor, grad_features: Tensor, /) -> Tensor:
        """Turn a gradient in the features, which may be overwritten, into a gradient in ``x``."""

    def along(self, x: Tensor, v: Tensor, /) -> Tensor:
        """Differentiate the features at ``x`` in the directions ``v``, of the same shape."""


@dataclass(frozen=True)
class WithTerms(Kernel):
    """The kernel ``k(x, x') + Σ_j a_j ⟨f_j(x), f_j(x')⟩``.

    Attributes:
        kernel: The stationary part ``k``.
        features: The functions ``f_j``.
        terms: The variances ``a_j`` of their coefficients, ``... x J``.
        grams: The inner products at the training points, ``B x J x n x n``. Only a likelihood
            needs them.
    """

    kernel: Stationary
    features: Features
    terms: Tensor
    grams: Tensor | None = None

    def site(self, x: Tensor) -> Site:
        site = self.kernel.site(x)
        return site._replace(features=self.features(x))

    def sum_of_terms(self, a: Site, b: Site) -> Tensor:
        """Return the terms' part of the covariances, ``... x Na x Nb``."""
        assert a.features is not None and b.features is not None
        inner_products = matmul(a.features, b.features.mT)
        return weighted_sum(self.terms, inner_products)

    def __call__(self, a: Site, b: Site) -> Tensor:
        return self.kernel(a, b).add_(self.sum_of_terms(a, b))

    def diagonal(self, a: Site) -> Tensor:
        assert a.features is not None
        squared_norms = a.features.square().sum(dim=-1)
        return 1 + matmul(self.terms.unsqueeze(-2), squared_norms).squeeze(-2)

    def parameters(self) -> dict[str, Tensor]:
        return self.kernel.parameters() | {"terms": self.terms}

    def lengthscales(self) -> Tensor:
        return self.kernel.lengthscales()

    def draw_coefficients(self, samples: torch.Size) -> Tensor:
        """Draw the features' coefficients from their prior, ``samples x ... x J x r``."""
        any_point = self.kernel.rates.unsqueeze(-2)  # Only its shape matters.
        num_features = self.features(any_point).shape[-1]
        normals = draws.normal((*samples, *self.terms.shape, num_features)).to(self.terms)
        return normals * self.terms.sqrt().unsqueeze(-1)

    def prior_path(self, samples: torch.Size) -> Path:
        stationary_path = self.kernel.prior_path(samples)
        coefficients = self.draw_coefficients(samples)

        def path(x: Tensor) -> Tensor:
            stationary = stationary_path(x)
            trend = torch.einsum("...jnr,...jr->...n", self.features(x), coefficients)
            return stationary + trend

        return path

    def add_grams_(self, K: Tensor) -> Tensor:
        """Add the terms to a likelihood's matrix, ``B x n x n``, in place, and return it."""
        assert self.grams is not None
        weights = self.terms.view(len(K), -1, 1, 1)
        for weight, gram in zip(weights.unbind(dim=1), self.grams.unbind(dim=1), strict=True):
            K.addcmul_(weight, gram)
        return K

    def linearise(self, X: Tensor) -> tuple[Tensor, Tensor]:
        K, slope = self.kernel.linearise(X)
        return self.add_grams_(K), slope

    def derivatives(
        self, X: Tensor, slope: Tensor | None, W: Tensor, alpha: Tensor
    ) -> dict[str, Tensor]:
        """Add the derivatives in the log ``terms`` to those of the stationary part."""
        assert self.grams is not None
        term_rows = contract(self.grams, W, alpha) * self.terms.unsqueeze(-1)
        return self.kernel.derivatives(X, slope, W, alpha) | {"terms": term_rows}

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
        self, a: Site, b: Site, slope: Tensor, grad_cross: Tensor, grad_square: Tensor
    ) -> Tensor:
        gradient = self.kernel.pullback(a, b, slope, grad_cross, grad_square)
        return gradient.add_(self.terms_pullback(a, b, grad_cross, grad_square))

    def terms_pullback(self, a: Site, b: Site, grad_cross: Tensor, grad_square: Tensor) -> Tensor:
        """Return the terms' part of ``pullback``, which describes the arguments."""
        assert a.features is not None and b.features is not None
        # The sub-models share the features, so these products sum over them first.
        weights = self.terms.mT  # ... x J x p
        shape = a.features.shape[:-1]  # ... x J x Na
        cross_weights = (weights @ grad_cross.flatten(-2)).view(*shape, -1)
        square_weights = (weights @ grad_square).view(*shape, 1)

        grad_features = matmul(cross_weights, b.features)
        grad_features.addcmul_(square_weights, a.features, value=-1)
        return self.features.pullback(a.x, grad_features)
