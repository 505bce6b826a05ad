"""Marginal moments with their gradient in ``x`` written out, for the inner loop of a search.

At a few points, autograd's bookkeeping costs more than the arithmetic, so a ``Mixture`` predicts
through this module when a gradient is wanted and its batch allows it.

The ``v`` and ``u`` of ``Batch.variance``, and the mean, are all affine in the covariances ``k`` to
the training points. One product with a cached matrix gives these ``n + 2`` *terms*, and one with
its transpose takes a gradient back to ``k``. A name ``grad_z`` is the gradient of some scalar in
``z``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkrig.core import smooth
from torchkrig.core.batch import Batch
from torchkrig.core.kernels.base import Site, reshaped
from torchkrig.core.linalg import Panels, fits_at_once
from torchkrig.core.precision import full_precision
from torchkrig.core.transfer import upload_like
from torchkrig.core.trends import constant

Moments = Callable[[Tensor], tuple[Tensor, Tensor]]
"""A function from points to a mean and a variance."""


class Linearised(NamedTuple):
    """Moments at some points, with their vector-Jacobian product.

    Attributes:
        mean: The mean at each point.
        variance: The variance at each point.
        pullback: Takes gradients in the mean and in the variance, and gives the one in the points.
    """

    mean: Tensor
    variance: Tensor
    pullback: Callable[[Tensor, Tensor], Tensor]


class Marginals:
    """The marginal moments of a batch of ordinary Kriging models, and their pullback.

    A design is a set of training points. The batch is flattened to ``designs x models``, the
    models being those that share a design. With one design, the usual case, that dimension is left
    out and every product is a plain one.

    Args:
        batch: Models for which ``suits`` is true.

    Attributes:
        designs: The batch shape of the training points, which query points must have too.
    """

    @staticmethod
    def suits(batch: Batch) -> bool:
        """Say whether the gradient is written out for such a batch, and the cache is small."""
        L = batch.factor.L
        X = batch.site.x
        if batch.basis is not constant or not batch.kernel.has_pullback:
            return False
        if batch.alpha.requires_grad:  # The pullback reaches only the query points.
            return False
        shares_factor = batch.factor.head is not None or batch.alpha.shape[:-2] != L.shape[:-2]
        if shares_factor or X.dim() != L.dim():
            return False
        # To be flattened, the dimensions along which the design varies must come first.
        designs = _without_trailing_ones(X.shape[:-2])
        return L.shape[: len(designs)] == designs and fits_at_once(L)

    def __init__(self, batch: Batch):
        X = batch.site.x
        self.designs = X.shape[:-2]
        self._shape = batch.alpha.shape[:-2]
        count = self.designs.numel()
        flat = (count, -1) if count > 1 else (-1,)
        self._points_shape = (count, 1) if count > 1 else ()
        self._kernel = batch.kernel.flattened(self._shape, flat)
        self._site = self._flat_site(X)

        # The terms are v (n of them), -u and the mean. They are k @ matrix + offset.
        n = batch.trend.n
        eye = torch.eye(n, dtype=batch.alpha.dtype, device=batch.alpha.device)
        to_v = batch.factor.unwhiten(eye)
        to_u = batch.trend.correction(batch.factor)
        matrix = torch.cat([to_v, to_u, batch.alpha], dim=-2)
        self._matrix = Panels(reshaped(matrix, self._shape, flat, 2).mT)
        offset = torch.cat([-1 / batch.trend.R, batch.beta], dim=-1)
        self._offset = torch.constant_pad_nd(reshaped(offset, self._shape, flat, 2), (n, 0))
        # The variance is k(x, x) less the sum of the terms' squares, with these signs.
        self._signs = upload_like(np.concatenate([np.ones(n), [-1, 0]]), eye)

    def _flat_site(self, x: Tensor) -> Site:
        return self._kernel.site(x.reshape(*self._points_shape, *x.shape[-2:]))

    def __call__(self, x: Tensor) -> Linearised:
        """Predict with every model.

        Args:
            x: The points, ``designs x q x d``.

        Returns:
            The mean and the variance in units of ``σ²``, each ``... x p x q``, and their pullback.
        """
        site = self._flat_site(x)
        cross, slope = self._kernel.cross(site, self._site)
        terms = self._matrix.times(cross).add_(self._offset)
        mean = terms.select(dim=-1, index=-1)
        signed_terms = terms * self._signs
        explained = (signed_terms * terms).sum(dim=-1)
        variance = (self._kernel.diagonal(site) - explained).clamp_min_(0)

        def pullback(grad_mean: Tensor, grad_variance: Tensor) -> Tensor:
            # No gradient passes the clamp. The -2 is from differentiating minus a square.
            weight = grad_variance.reshape(variance.shape).mul(variance > 0).mul_(-2)
            grad_terms = signed_terms * weight.unsqueeze(-1)
            grad_terms.select(dim=-1, index=-1).copy_(grad_mean.reshape(variance.shape))
            grad_cross = self._matrix.transposed_times(grad_terms)
            grad_x = self._kernel.pullback(site, self._site, slope, grad_cross, weight)
            return grad_x.view(x.shape)

        shape = (*self._shape, x.shape[-2])
        return Linearised(mean.view(shape), variance.view(shape), pullback)


def _without_trailing_ones(shape: tuple[int, ...]) -> tuple[int, ...]:
    while shape and shape[-1] == 1:
        shape = shape[:-1]
    return shape


def differentiable(
    moments: Callable[[Tensor], Linearised], plain: Moments, x: Tensor
) -> tuple[Tensor, Tensor]:
    """Evaluate moments as a single node of autograd's graph.

    Args:
        moments: Gives the moments at some points, with their pullback.
        plain: Gives the same moments by ordinary operations. It is only called for what the
            pullback cannot do: higher derivatives, and batches of gradients.
        x: The points.

    Returns:
        The mean and the variance, which can be differentiated in ``x``.
    """
    return _Moments.apply(x, moments, plain)


class _Moments(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, moments: Callable[[Tensor], Linearised], plain: Moments
    ) -> tuple[Tensor, Tensor]:
        mean, variance, pullback = moments(x.detach())
        ctx.pullback = pullback
        ctx.plain = plain
        ctx.save_for_backward(x)
        # The pullback holds the originals and ctx holds it, so returning them would make a cycle.
        return mean.clone(), variance.clone()

    @staticmethod
    def backward(ctx: Any, grad_mean: Tensor, grad_variance: Tensor) -> tuple[Tensor, None, None]:
        with full_precision(grad_mean.dtype, grad_mean.device):
            if not smooth.needs_plain_backward(grad_mean, grad_variance):
                return ctx.pullback(grad_mean, grad_variance), None, None
            (x,) = ctx.saved_tensors
            with smooth.as_constants(), torch.enable_grad():
                outputs = ctx.plain(x)
            (gradient,) = torch.autograd.grad(
                outputs, x, (grad_mean, grad_variance), create_graph=torch.is_grad_enabled()
            )
        return gradient, None, None
