"""Marginal moments with their gradient in ``x`` written out, for the inner loop of a search.

At a few points, bookkeeping costs more than arithmetic. The mean and the ``v`` and ``u`` of
``Batch.variance`` are all affine in the covariances ``k`` to the training points, so one product
with a cached matrix gives them, and one with its transpose takes the gradient back to ``k``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.batch import Batch
from torchkrig.core.kernels.base import reshaped
from torchkrig.core.linalg import Panels, fits_at_once
from torchkrig.core.trends import constant


class Linearised(NamedTuple):
    """Moments at some points. ``pullback`` turns a gradient in the two into one in the points."""

    mean: Tensor
    variance: Tensor
    pullback: Callable[[Tensor, Tensor], Tensor]


class Marginals:
    """A batch of ordinary Kriging models, flattened to ``C`` designs times ``B`` on each.

    With one design, the usual case, ``C`` is left out and every product is a plain one.
    """

    @staticmethod
    def suits(batch: Batch) -> bool:
        """Whether the gradient is written out for such a batch, and the cache is no burden."""
        L = batch.factor.L
        designs = np.trim_zeros(np.array(batch.site.x.shape[:-2]) - 1, "b") + 1
        return (
            batch.basis is constant
            and batch.kernel.has_pullback
            and batch.factor.head is None
            and not batch.alpha.requires_grad
            and batch.alpha.shape[:-2] == L.shape[:-2]
            and batch.site.x.dim() == L.dim()
            and L.shape[: len(designs)] == tuple(designs)
            and fits_at_once(L)
        )

    def __init__(self, batch: Batch):
        self.shape = shape = batch.alpha.shape[:-2]
        self.designs = batch.site.x.shape[:-2]
        lead = [C] if (C := self.designs.numel()) > 1 else []
        self.point_batch = [*lead, 1] if lead else []
        X, flat = batch.site.x, (*lead, -1)
        self.kernel = batch.kernel.flattened(shape, flat)
        self.site = self.kernel.site(X.reshape(*self.point_batch, *X.shape[-2:]))

        trend, n = batch.trend, batch.trend.n
        eye = torch.eye(n, dtype=batch.alpha.dtype, device=batch.alpha.device)
        # These take k to v, to -u and to the mean, but for an offset.
        columns = [batch.factor.unwhiten(eye), trend.correction(batch.factor), batch.alpha]
        self.matrix = Panels(reshaped(torch.cat(columns, -2), shape, flat, 2).mT)
        offset = torch.cat([-1 / trend.R, batch.beta], -1)
        self.offset = torch.constant_pad_nd(reshaped(offset, shape, flat, 2), (n, 0))
        # The variance is k(x, x) less the sum of the images' squares, with these signs.
        self.signs = eye.new_tensor(np.r_[np.ones(n), -1, 0])

    def __call__(self, x: Tensor) -> Linearised:
        """The mean and the variance over ``σ²``, ``... x p x q``, at ``designs x q x d``."""
        kernel = self.kernel
        site = kernel.site(x.reshape(*self.point_batch, *x.shape[-2:]))
        cross, slope = kernel.cross(site, self.site)
        images = self.matrix.times(cross).add_(self.offset)
        signed = images * self.signs
        variance = (kernel.diagonal(site) - (signed * images).sum(-1)).clamp_min_(0)

        def pullback(by_mean: Tensor, by_variance: Tensor) -> Tensor:
            by_explained = by_variance.reshape(variance.shape).mul(variance > 0).mul_(-2)
            by_image = signed * by_explained.unsqueeze(-1)
            by_image.select(-1, -1).copy_(by_mean.reshape(variance.shape))
            by_cross = self.matrix.transposed_times(by_image)
            return kernel.pullback(site, self.site, slope, by_cross, by_explained).view(x.shape)

        shape = (*self.shape, x.shape[-2])
        return Linearised(images.select(-1, -1).view(shape), variance.view(shape), pullback)


def differentiable(moments: Callable[[Tensor], Linearised], x: Tensor) -> tuple[Tensor, Tensor]:
    """The ``moments`` at ``x``, as one step of autograd's graph."""
    return _Moments.apply(x, moments)


class _Moments(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, x: Tensor, moments: Callable[[Tensor], Linearised]
    ) -> tuple[Tensor, Tensor]:
        mean, variance, ctx.pullback = moments(x.detach())
        return mean.clone(), variance.clone()  # The pullback holds the originals, and ctx holds it.

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, by_mean: Tensor, by_variance: Tensor) -> tuple[Tensor, None]:
        return ctx.pullback(by_mean, by_variance), None
