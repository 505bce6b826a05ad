"""The interface of a kernel, and the tensor products that several kernels share.

The notation is that of ``core/__init__.py``. ``B`` is the flat batch of a likelihood, and ``Δ`` is
the difference ``x - x'`` of two points.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchkrig.core.linalg import blocks, broadcast, matmul

Path = Callable[[Tensor], Tensor]
"""Functions drawn from a process: ``... x N x d`` to ``samples x ... x N``."""


class Site(NamedTuple):
    """Points, with what a kernel needs of them that is worth computing only once.

    Attributes:
        x: The points, ``... x N x d``.
        norms: Each point's weighted squared distance to the origin, ``... x N``.
        features: The features of a ``WithTerms`` kernel, ``... x J x N x r``.
        warped: What an ``Extrapolating`` kernel gives its stationary part, ``... x N x d``.
    """

    x: Tensor
    norms: Tensor | None = None
    features: Tensor | None = None
    warped: Tensor | None = None

    def rows(self, block: slice) -> "Site":
        """Return the site of the points in ``block``."""
        norms = None if self.norms is None else self.norms[..., block]
        features = None if self.features is None else self.features[..., block, :]
        warped = None if self.warped is None else self.warped[..., block, :]
        return Site(self.x[..., block, :], norms, features, warped)


class Kernel(ABC):
    """A batch of covariance functions.

    The abstract methods are enough to predict. To be estimated by its likelihood, a kernel adds
    ``parameters`` and ``derivatives``. To speed up a search, it sets ``has_pullback`` and adds
    ``flattened``, ``cross`` and ``pullback``.
    """

    @property
    def power(self) -> Tensor | float:
        """The exponent of ``|Δ_i|`` in the kernel's distance: one number, or ``... x 1``."""
        return 2.0

    def site(self, x: Tensor) -> Site:
        """Prepare the points ``x``, ``... x N x d``, for the other methods."""
        return Site(x)

    @abstractmethod
    def __call__(self, a: Site, b: Site) -> Tensor:
        """Return the covariances between two sets of points, ``... x Na x Nb``."""

    @abstractmethod
    def diagonal(self, a: Site) -> Tensor:
        """Return the variances at the points, in a shape that broadcasts to ``... x Na``."""

    @abstractmethod
    def lengthscales(self) -> Tensor:
        """Return the lengthscale along each input, ``... x d``, in float64."""

    @abstractmethod
    def prior_path(self, samples: torch.Size) -> Path:
        """Draw ``samples`` functions from the process with a mean of 0 and this covariance."""

    def parameters(self) -> dict[str, Tensor]:
        """Return the tensors that are estimated, by the names under which a fit keeps them."""
        raise NotImplementedError

    def linearise(self, X: Tensor) -> tuple[Tensor, Tensor | None]:
        """Compute a likelihood's covariance matrix, and keep what its derivatives will need.

        Args:
            X: The training points, ``B x n x d``.

        Returns:
            The matrix, ``B x n x n``, and the ``slope`` to pass to ``derivatives``. For a
            stationary kernel that is the derivative of each entry in its distance.
        """
        site = self.site(X)
        return self(site, site), None

    def derivatives(
        self, X: Tensor, slope: Tensor | None, W: Tensor, alpha: Tensor
    ) -> dict[str, Tensor]:
        """Reduce the matrix's derivative ``∂K`` in each parameter to what a likelihood needs.

        Args:
            X: The training points, ``B x n x d``.
            slope: The second result of ``linearise``.
            W: The symmetric weights of the trace, ``B x n x n``.
            alpha: The row ``α``, ``B x 1 x n``.

        Returns:
            For each name in ``parameters``, a ``B x count x (1 + n)`` tensor. It has a row for
            each parameter of that name, which holds ``tr(W ∂K)`` and then ``∂K α``.
        """
        raise NotImplementedError

    @property
    def has_pullback(self) -> bool:
        """Whether ``flattened``, ``cross`` and ``pullback`` can stand in for autograd."""
        return False

    def flattened(self, shape: torch.Size, flat: tuple[int, ...]) -> Self:
        """Return this kernel with its batch expanded to ``shape``, then reshaped to ``flat``."""
        raise NotImplementedError

    def cross(self, a: Site, b: Site) -> tuple[Tensor, Tensor]:
        """Return the covariances and their derivatives in the distance, each ``... x Na x Nb``."""
        raise NotImplementedError

    def pullback(
        self, a: Site, b: Site, slope: Tensor, grad_cross: Tensor, grad_square: Tensor
    ) -> Tensor:
        """Compute the gradient of ``Σ grad_cross k(a, b) - Σ grad_square k(a, a)/2`` in ``a.x``.

        Args:
            a: The query points, which the ``p`` sub-models share.
            b: The training points.
            slope: The second result of ``cross``.
            grad_cross: The weight of each covariance, ``... x p x Na x Nb``.
            grad_square: The weight of each variance, ``... x p x Na``.

        Returns:
            The gradient, summed over the sub-models, in the shape of ``a.x``.
        """
        raise NotImplementedError


def reshaped(values: Tensor, shape: torch.Size, flat: tuple[int, ...], dims: int = 1) -> Tensor:
    """Give a parameter the batch shape that ``Kernel.flattened`` asks for.

    Args:
        values: A tensor whose batch dimensions broadcast to ``shape``.
        shape: The full batch shape.
        flat: The new batch shape, with as many elements.
        dims: How many of the last dimensions are not batch dimensions.

    Returns:
        The values, with ``flat`` followed by those last dimensions as their shape.
    """
    trailing = values.shape[-dims:]
    return values.expand(*shape, *trailing).reshape(*flat, *trailing)


def gaps(a: Tensor, b: Tensor, power: float, copies: int = 1) -> Iterator[tuple[slice, Tensor]]:
    """Compute ``|a_i - b_i|^power`` for all pairs of points, a few inputs at a time.

    Args:
        a: Points, ``... x Na x d``.
        b: Points, ``... x Nb x d``.
        power: The exponent.
        copies: How many tensors of a block's size the caller will make, to bound the memory.

    Yields:
        A slice of the inputs, and the gaps along them, ``... x inputs x Na x Nb``.
    """
    batch = broadcast(a.shape[:-2], b.shape[:-2])
    pairs = batch.numel() * a.shape[-2] * b.shape[-2]
    for inputs in blocks(a.shape[-1], 2 * copies * pairs, a.device, cached=True):
        column = a.mT[..., inputs, :, None].contiguous()
        row = b.mT[..., inputs, None, :].contiguous()
        gap = column - row
        if power == 2:
            yield inputs, gap * gap
        elif power == 1:
            yield inputs, gap.abs()
        else:
            tiny = torch.finfo(gap.dtype).tiny  # It keeps the gradient finite at a gap of 0.
            yield inputs, gap.abs().clamp_min(tiny) ** power


def weighted_sum(weights: Tensor, matrices: Tensor) -> Tensor:
    """Return ``Σ_j weights_j matrices_j``, from ``... x J`` and ``... x J x q x n``."""
    total = matmul(weights.unsqueeze(-2), matrices.flatten(-2))
    return total.view(*total.shape[:-2], *matrices.shape[-2:])


def contract(matrices: Tensor, W: Tensor, alpha: Tensor) -> Tensor:
    """Reduce explicit derivatives of a covariance matrix to the rows of ``Kernel.derivatives``.

    Args:
        matrices: The symmetric matrices ``M_j``, ``B x J x n x n``.
        W: The weights of the trace, ``B x n x n``.
        alpha: The row ``α``, ``B x 1 x n``.

    Returns:
        The rows ``(tr(W M_j), M_j α)``, ``B x J x (1 + n)``.
    """
    flat_weights = W.flatten(-2).unsqueeze(-2)
    traces = matmul(flat_weights, matrices.flatten(-2).mT).mT
    products = matmul(alpha, matrices.flatten(-3, -2).mT)
    products = products.view(*traces.shape[:-1], -1)
    return torch.cat([traces, products], dim=-1)
