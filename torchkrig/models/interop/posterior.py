"""Evaluating a rule in bounded memory, and wrapping the result as BoTorch's posterior."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator, DenseLinearOperator, LinearOperator
from torch import Tensor

from torchkrig.core.linalg import blocks, join
from torchkrig.core.rules import Mixture
from torchkrig.core.threads import threads_for

Moments = Callable[[Tensor], tuple[Tensor, Tensor]]

LAZY_FROM = 512
"""From this many points on, the joint covariance is only built if it is asked for."""

_QUICKER = 4  # A prediction is done once, where a fit takes many steps.
_MIN_ROWS = 256  # Fewer right-hand sides would leave a solve waiting for memory.


def pointwise(moments: Moments, rule: Mixture, x: Tensor) -> tuple[Tensor, Tensor]:
    """Apply ``moments`` to ``... x 1 x 1 x N x d``, a block of points at a time.

    Leading dimensions that the model does not have become more points, so nothing is expanded.
    """
    extra = x.shape[: max(0, x.dim() - rule.batch.alpha.dim())]
    N = x.shape[-2]
    own = x.shape[len(extra) : -2]
    if extra and own.numel() > 1:
        x = x.flatten(0, len(extra) - 1).movedim(0, -3)
    x = x.reshape(*own, extra.numel() * N, x.shape[-1])
    size = max(rule.batch.alpha.numel(), rule.weights.numel() * x.shape[-1])
    groups = list(blocks(x.shape[-2], size, x.device, cached=True, unit=_MIN_ROWS))
    with threads_for(size * rule.batch.alpha.shape[-1] * x.shape[-2] / _QUICKER):
        parts = [moments(x if len(groups) == 1 else x[..., rows, :]) for rows in groups]
    mean, variance = (join(list(part), -1) for part in zip(*parts, strict=True))

    def unfold(values: Tensor) -> Tensor:
        lead = values.shape[:-1]
        if lead.numel() > 1:
            values = values.unflatten(-1, (extra.numel(), N)).movedim(-2, 0)
        return values.reshape(*extra, *lead, N)

    return (unfold(mean), unfold(variance)) if extra else (mean, variance)


def jointly(rule: Mixture, x: Tensor) -> tuple[Tensor, Tensor]:
    """The mean (``... x m x q``) and covariance of each set of points, in blocks."""
    if x.dim() <= rule.batch.alpha.dim():
        return rule.joint(x)
    size = rule.batch.alpha.numel() * x.shape[1 : x.dim() - rule.batch.alpha.dim()].numel()
    parts = [rule.joint(x[block]) for block in blocks(len(x), 4 * size * x.shape[-2], x.device)]
    means, covariances = zip(*parts, strict=True)
    return torch.cat(means), torch.cat(covariances)


class LazyCovariance(LinearOperator):
    """A covariance whose diagonal is known and whose other entries are computed on first use."""

    def __init__(self, variance: Tensor, build: Callable[[], Tensor]):
        super().__init__(variance, build=build)
        self._variance, self._build = variance, build

    @cached_property
    def _dense(self) -> DenseLinearOperator:
        return DenseLinearOperator(self._build().to(self._variance).expand(self.shape))

    def _size(self) -> torch.Size:
        return torch.Size([*self._variance.shape, self._variance.shape[-1]])

    def _diagonal(self) -> Tensor:
        return self._variance

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def to_dense(self) -> Tensor:
        return self._dense.tensor

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._dense._matmul(rhs)

    # LinearOperator rebuilds itself from its tensors, which would lose all but the diagonal.
    def representation(self) -> Any:
        return self._dense.representation()

    def representation_tree(self) -> Any:
        return self._dense.representation_tree()

    def _getitem(self, *indices: Any) -> LinearOperator:
        return self._dense._getitem(*indices)

    def _get_indices(self, *indices: Any) -> Tensor:
        return self._dense._get_indices(*indices)

    def _expand_batch(self, batch_shape: Any) -> LinearOperator:
        return self if batch_shape == self.batch_shape else self._dense._expand_batch(batch_shape)

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return self._dense._permute_batch(*dims)

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return LazyCovariance(self._variance.unsqueeze(dim), lambda: self.to_dense().unsqueeze(dim))

    def detach(self) -> LinearOperator:
        return LazyCovariance(self._variance.detach(), lambda: self.to_dense().detach())


def gaussian(mean: Tensor, variance: Tensor, build: Callable[[], Tensor]) -> MultivariateNormal:
    """Independent outputs with ``... x m x q`` moments; ``build`` gives ``... x m x q x q``."""
    several, lazy = mean.shape[-2] > 1, mean.shape[-1] >= LAZY_FROM
    if not several:
        mean, variance = mean.squeeze(-2), variance.squeeze(-2)

    def dense() -> Tensor:
        return build() if several else build().squeeze(-3)

    covariance = LazyCovariance(variance, dense) if lazy else DenseLinearOperator(dense())
    if not several:
        return MultivariateNormal(mean.contiguous(), covariance)
    blocked = BlockDiagLinearOperator(covariance)
    return MultitaskMultivariateNormal(mean.mT, blocked, interleaved=False)
