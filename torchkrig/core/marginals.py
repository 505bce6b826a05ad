"""Marginal moments with their gradient in ``x`` written out, for the inner loop of a search.

At a few points autograd spends more on its bookkeeping than on arithmetic. With ``k`` the
covariances to the training points, ``∂mean/∂k = α`` and ``∂variance/∂k = -2 L⁻ᵀ(v + Qᵀu)``, and
the kernel carries both back to ``x`` in one product with the training points.
"""

from typing import Any

import torch
from torch import Tensor

from torchkrig.core.batch import Batch, Query
from torchkrig.core.correlations import correlate_
from torchkrig.core.kernels import Stationary, WithTerms
from torchkrig.core.linalg import broadcast, fits_at_once, matmul
from torchkrig.core.trends import constant


def _stationary(batch: Batch) -> Any:
    return batch.kernel.kernel if isinstance(batch.kernel, WithTerms) else batch.kernel


class _Marginals(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
        kernel, radial = batch.kernel, _stationary(batch)
        site = kernel.site(x)
        cross = radial.distance(site, batch.site)
        slope = correlate_(cross, radial.families, radial.choice)
        if isinstance(kernel, WithTerms):
            cross += kernel.terms(site, batch.site)
        query = Query(site, cross, batch.basis(x))
        v = matmul(cross, batch.factor.whitener)
        u = batch.trend_error(query, v)
        variance = batch.unexplained(site, v, u)
        ctx.parts = batch, site._replace(x=x.detach()), slope, v, u, variance > 0
        return batch.mean(query), variance

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, by_mean: Tensor, by_variance: Tensor) -> tuple[Tensor, None]:
        batch, site, slope, v, u, positive = ctx.parts
        kernel, radial, x = batch.kernel, _stationary(batch), site.x
        by_variance = (by_variance * positive).unsqueeze(-1)
        whitened = v.addcmul(u, batch.trend.Q[..., :-1]).mul_(-2 * by_variance)
        by_cross = matmul(whitened, batch.factor.whitener.mT).addcmul_(
            by_mean.unsqueeze(-1), batch.alpha
        )

        by_distance = by_cross * slope
        offsets = by_distance.sum(-1, keepdim=True) * x - matmul(by_distance, batch.site.x)
        gradient = 2 * radial.metric(offsets).sum(-3, keepdim=True)
        if isinstance(kernel, WithTerms):
            by_gram = (kernel.weights.mT @ by_cross.flatten(-2)).unflatten(-1, by_cross.shape[-2:])
            by_feature = matmul(by_gram.unsqueeze(-4), batch.site.features)
            own = (kernel.weights.mT @ by_variance.squeeze(-1))[..., None, :, :, None]
            gradient += (by_feature.addcmul_(own, site.features, value=2) * kernel.slopes(x)).sum(
                -3
            )
        return gradient.sum_to_size(x.shape), None


def marginals(batch: Batch, x: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance over ``σ²`` at ``... x 1 x q x d``, each ``... x p x q``."""
    radial, L = _stationary(batch), batch.factor.L
    suits = (
        x.requires_grad
        and torch.is_grad_enabled()
        and batch.basis is constant
        and isinstance(radial, Stationary)
        and all(family.power == 2 for family in radial.families)
        and batch.factor.head is None
        and not batch.alpha.requires_grad
        and batch.alpha.shape[:-2] == L.shape[:-2] == broadcast(L.shape[:-2], x.shape[:-2])
        and x.shape[-3] == 1
        and fits_at_once(L)
    )
    if suits:
        return _Marginals.apply(x, batch)
    query = batch.query(x)
    return batch.mean(query), batch.variance(query)
