"""Marginal moments with their gradient in ``x`` written out, for the inner loop of a search.

At a few points, bookkeeping costs more than arithmetic. The mean and the ``v`` and ``u`` of
``Batch.variance`` are all affine in the covariances ``k`` to the training points, so one product
with a cached matrix gives them, and one with its transpose takes the gradient back to ``k``.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.batch import Batch
from torchkrig.core.kernels.base import reshaped
from torchkrig.core.linalg import Panels, fits_at_once
from torchkrig.core.trends import constant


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
            and batch.kernel.can_pull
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
        self.offset = reshaped(torch.cat([-1 / trend.R, batch.beta], -1), shape, flat, 2)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance over ``σ²``, ``... x p x q``, at ``designs x q x d``."""
        return _Moments.apply(x, self)


class _Moments(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, model: Marginals) -> tuple[Tensor, Tensor]:
        kernel = model.kernel
        site = kernel.site(x.detach().reshape(*model.point_batch, *x.shape[-2:]))
        cross, slope = kernel.cross(site, model.site)
        images = model.matrix.times(cross)
        v, u, mean = images[..., :-2], *images[..., -2:].add_(model.offset).unbind(-1)
        explained = torch.linalg.vector_norm(v, dim=-1).square_().addcmul_(u, u, value=-1)
        variance = (kernel.diagonal(site) - explained).clamp_min_(0)
        u.neg_()  # Now each image but the last is the variance's slope in it, over -2.
        ctx.parts = model, x.shape, site, slope, images, variance > 0
        shape = (*model.shape, x.shape[-2])
        return mean.view(shape).clone(), variance.view(shape)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, by_mean: Tensor, by_variance: Tensor) -> tuple[Tensor, None]:
        model, shape, site, slope, images, positive = ctx.parts
        by_explained = (-2 * by_variance).reshape(positive.shape).mul_(positive)
        by_image = images * by_explained.unsqueeze(-1)
        by_image[..., -1] = by_mean.reshape(positive.shape)
        by_cross = model.matrix.transposed_times(by_image)
        gradient = model.kernel.pull(site, model.site, slope, by_cross, by_explained)
        return gradient.view(shape), None
