"""What a kernel offers, and the products that kernels share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchkrig.core.linalg import blocks, broadcast, matmul

Path = Callable[[Tensor], Tensor]
"""Functions drawn from a process: ``... x N x d`` to ``samples x ... x N``."""


class Site(NamedTuple):
    """Points, with what a kernel needs of them that is worth computing only once."""

    x: Tensor  # ... x N x d
    norms: Tensor | None = None  # ... x N, the distance to the origin
    features: Tensor | None = None  # ... x J x N x r
    warped: Tensor | None = None  # ... x N x d, the points as a stationary part sees them

    def rows(self, block: slice) -> "Site":
        """Some of the points."""
        norms = None if self.norms is None else self.norms[..., block]
        features = None if self.features is None else self.features[..., block, :]
        warped = None if self.warped is None else self.warped[..., block, :]
        return Site(self.x[..., block, :], norms, features, warped)


class Kernel(ABC):
    """A batch of covariance functions.

    The abstract methods are enough to predict. To be estimated by its likelihood a kernel adds
    ``parameters`` and ``derivatives``, and to speed up a search, the three under ``has_pullback``.
    """

    @property
    def power(self) -> Tensor | float:
        """That of the gaps in its distance: one number, or ``... x 1``."""
        return 2.0

    def site(self, x: Tensor) -> Site:
        """Prepare the points ``... x N x d``."""
        return Site(x)

    @abstractmethod
    def __call__(self, a: Site, b: Site) -> Tensor:
        """Covariances, ``... x Na x Nb``."""

    @abstractmethod
    def diagonal(self, a: Site) -> Tensor:
        """Variances, which broadcast to ``... x Na``."""

    @abstractmethod
    def lengthscales(self) -> Tensor:
        """Along each input, ``... x d``, in float64."""

    @abstractmethod
    def prior_path(self, samples: torch.Size) -> Path:
        """Centred paths with this covariance."""

    def parameters(self) -> dict[str, Tensor]:
        """The tensors that are estimated, by the names under which a fit keeps them."""
        raise NotImplementedError

    def linearise(self, X: Tensor) -> tuple[Tensor, Tensor | None]:
        """The matrix at ``X`` (``B x n x n``), and any slopes that ``derivatives`` needs."""
        site = self.site(X)
        return self(site, site), None

    def derivatives(
        self, X: Tensor, slope: Tensor | None, W: Tensor, alpha: Tensor
    ) -> dict[str, Tensor]:
        """What ``contract`` gives for ``∂K`` in each of the ``parameters``."""
        raise NotImplementedError

    @property
    def has_pullback(self) -> bool:
        """Whether the next three methods write out the gradient in ``x``."""
        return False

    def flattened(self, shape: torch.Size, flat: tuple[int, ...]) -> Self:
        """With its batch expanded to ``shape``, and then reshaped to ``flat``."""
        raise NotImplementedError

    def cross(self, a: Site, b: Site) -> tuple[Tensor, Tensor]:
        """The covariances, and the slopes that ``pullback`` needs."""
        raise NotImplementedError

    def pullback(
        self, a: Site, b: Site, slope: Tensor, by_cross: Tensor, by_square: Tensor
    ) -> Tensor:
        """The gradient in ``a.x`` of ``Σ by_cross k(a, b) - Σ by_square k(a, a)/2``."""
        raise NotImplementedError


def reshaped(values: Tensor, shape: torch.Size, flat: tuple[int, ...], dims: int = 1) -> Tensor:
    """Expand all but the last ``dims`` dimensions to ``shape``, and reshape them to ``flat``."""
    own = values.shape[-dims:]
    return values.expand(*shape, *own).reshape(*flat, *own)


def gaps(a: Tensor, b: Tensor, power: float, copies: int = 1) -> Iterator[tuple[slice, Tensor]]:
    """``|a_i - b_i|^power`` as ``... x inputs x Na x Nb``, a few inputs at a time."""
    pairs = broadcast(a.shape[:-2], b.shape[:-2]).numel() * a.shape[-2] * b.shape[-2]
    for inputs in blocks(a.shape[-1], 2 * copies * pairs, a.device, cached=True):
        gap = a.mT[..., inputs, :, None].contiguous() - b.mT[..., inputs, None, :].contiguous()
        if power == 2:
            yield inputs, gap * gap
        elif power == 1:
            yield inputs, gap.abs()
        else:  # The clamp keeps the gradient finite at a gap of 0.
            yield inputs, gap.abs().clamp_min(torch.finfo(gap.dtype).tiny) ** power


def weighted_sum(weights: Tensor, matrices: Tensor) -> Tensor:
    """``Σ_j weights_j matrices_j`` for ``... x J`` and ``... x J x q x n``."""
    total = matmul(weights.unsqueeze(-2), matrices.flatten(-2))
    return total.view(*total.shape[:-2], *matrices.shape[-2:])


def contract(matrices: Tensor, W: Tensor, alpha: Tensor) -> Tensor:
    """Rows ``(tr(W M_j), M_j α)``, ``B x J x (1 + n)``, for symmetric ``B x J x n x n``."""
    traces = matmul(W.flatten(-2).unsqueeze(-2), matrices.flatten(-2).mT).mT
    products = matmul(alpha, matrices.flatten(-3, -2).mT)
    return torch.cat([traces, products.view(*traces.shape[:-1], -1)], -1)
