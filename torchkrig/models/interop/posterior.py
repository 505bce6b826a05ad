"""Evaluating a rule in bounded memory, and wrapping the result as GPyTorch's Gaussian.

``Fitted`` predicts through these functions. Points and moments are in the core's layout, with the
outputs before the points.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator, DenseLinearOperator, LinearOperator
from torch import Tensor

from torchkrig.core.linalg import blocks, join
from torchkrig.core.marginals import Moments
from torchkrig.core.precision import full_precision
from torchkrig.core.rules import Mixture
from torchkrig.core.threads import threads_for

_LAZY_FROM = 512  # points, from which the joint covariance is only built if it is asked for
_PREDICTION_DISCOUNT = 4  # on the work that earns threads: a fit repeats its step many times
_MIN_BLOCK_POINTS = 256  # Fewer right-hand sides would leave a solve waiting for memory.
_FACTORS_PER_BLOCK = 16  # the size of the factors over that of a block of covariances
_JOINT_TEMPORARIES = 4  # about how many tensors of a cross-covariance's size are held at once


def pointwise(moments: Moments, rule: Mixture, x: Tensor) -> tuple[Tensor, Tensor]:
    """Predict at each point separately, a block of points at a time.

    Leading dimensions that the model does not have become more points, so nothing is expanded.

    Args:
        moments: The method of ``rule`` that gives a mean and a variance with the points last.
        rule: The fitted sub-models, whose size decides that of a block.
        x: The points, ``... x 1 x 1 x N x d``.

    Returns:
        The mean and the variance as ``moments`` would give them for all the points, ``... x N``.
    """
    N, d = x.shape[-2:]
    extra_dims = max(0, x.dim() - rule.batch.alpha.dim())
    extra_shape = x.shape[:extra_dims]
    model_shape = x.shape[extra_dims:-2]
    if extra_dims and model_shape.numel() > 1:
        x = x.flatten(0, extra_dims - 1).movedim(0, -3)
    x = x.reshape(*model_shape, extra_shape.numel() * N, d)

    with full_precision(x.dtype, x.device):
        mean, variance = _in_blocks(moments, rule, x)
    if not extra_dims:
        return mean, variance
    return _unfolded(mean, extra_shape, N), _unfolded(variance, extra_shape, N)


def _points_that_fit(elements_per_point: int, device: torch.device) -> int:
    """Return how many points one temporary tensor can hold, which is at least one."""
    return next(blocks(1, elements_per_point, device)).stop


def _in_blocks(moments: Moments, rule: Mixture, x: Tensor) -> tuple[Tensor, Tensor]:
    """Apply ``moments`` to blocks of the points ``x`` that fit the cache, and join the results."""
    N, d = x.shape[-2:]
    n = rule.batch.alpha.shape[-1]
    elements_per_point = max(rule.batch.elements_per_point, rule.nugget.numel() * d)
    # A block may be a share of the factors' size, or else as large as any temporary tensor.
    affordable = max(n // _FACTORS_PER_BLOCK, _points_that_fit(elements_per_point, x.device))
    unit = min(_MIN_BLOCK_POINTS, affordable)
    with threads_for(elements_per_point * n * N / _PREDICTION_DISCOUNT):
        if unit >= N:
            return moments(x)
        slices = blocks(N, elements_per_point, x.device, cached=True, unit=unit)
        parts = [moments(x[..., rows, :]) for rows in slices]
    means, variances = zip(*parts, strict=True)
    return join(list(means), -1), join(list(variances), -1)


def _unfolded(values: Tensor, extra_shape: torch.Size, N: int) -> Tensor:
    """Reshape ``... x (extra·N)`` to ``extra x ... x N``."""
    model_shape = values.shape[:-1]
    if model_shape.numel() > 1:
        values = values.unflatten(-1, (extra_shape.numel(), N)).movedim(-2, 0)
    return values.reshape(*extra_shape, *model_shape, N)


def is_large(rule: Mixture, x: Tensor) -> bool:
    """Tell whether the joint covariance at ``x``, ``... x q x d``, should wait to be asked for.

    It should if there are many points, or so many outputs that it would outgrow the blocks in which
    the marginals are computed. A criterion that wants a gradient will ask for it anyway.
    """
    q = x.shape[-2]
    if q >= _LAZY_FROM:
        return True
    return (
        q > 1 and not x.requires_grad and q > _points_that_fit(rule.batch.alpha.numel(), x.device)
    )


def jointly(rule: Mixture, x: Tensor) -> tuple[Tensor, Tensor]:
    """Predict jointly at each set of ``q`` points, a block of sets at a time.

    Args:
        rule: The fitted sub-models.
        x: The sets of points, ``... x 1 x 1 x q x d``.

    Returns:
        The mean, ``... x m x q``, and the covariance, ``... x m x q x q``.
    """

    def joint(sets: Tensor) -> tuple[Tensor, Tensor]:
        with full_precision(x.dtype, x.device):
            return rule.joint(sets)

    extra_dims = x.dim() - rule.batch.alpha.dim()
    if extra_dims <= 0:
        return joint(x)
    # The blocks run along the first dimension of x.
    points_per_entry = x.shape[1:extra_dims].numel() * x.shape[-2]
    elements_per_entry = _JOINT_TEMPORARIES * rule.batch.elements_per_point * points_per_entry
    parts = [joint(x[block]) for block in blocks(len(x), elements_per_entry, x.device)]
    means, covariances = zip(*parts, strict=True)
    return torch.cat(means), torch.cat(covariances)


class LazyCovariance(LinearOperator):
    """A covariance whose diagonal is known and whose other entries are computed on first use.

    Args:
        variance: The diagonal, ``... x q``.
        build: It returns the whole matrix, ``... x q x q``.
    """

    def __init__(self, variance: Tensor, build: Callable[[], Tensor]):
        super().__init__(variance, build=build)
        self._variance = variance
        self._build = build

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
        if batch_shape == self.batch_shape:
            return self
        return self._dense._expand_batch(batch_shape)

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return self._dense._permute_batch(*dims)

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return LazyCovariance(self._variance.unsqueeze(dim), lambda: self.to_dense().unsqueeze(dim))

    def detach(self) -> LinearOperator:
        return LazyCovariance(self._variance.detach(), lambda: self.to_dense().detach())


def gaussian(
    mean: Tensor, variance: Tensor, build: Callable[[], Tensor], *, lazy: bool
) -> MultivariateNormal:
    """Wrap the moments of independent outputs as the distribution that ``SingleTaskGP`` gives.

    Args:
        mean: The means, ``... x m x q``.
        variance: The variances, ``... x m x q``.
        build: It returns the covariances, ``... x m x q x q``.
        lazy: Whether to call that only once they are needed.

    Returns:
        A Gaussian over the points, which is a multitask one if there are several outputs.
    """
    if mean.shape[-2] == 1:
        covariance = _covariance(variance.squeeze(-2), lambda: build().squeeze(-3), lazy)
        return MultivariateNormal(mean.squeeze(-2).contiguous(), covariance)
    covariance = BlockDiagLinearOperator(_covariance(variance, build, lazy))
    return MultitaskMultivariateNormal(mean.mT, covariance, interleaved=False)


def _covariance(variance: Tensor, build: Callable[[], Tensor], lazy: bool) -> LinearOperator:
    """Build the covariance at once, or on first use."""
    if lazy:
        return LazyCovariance(variance, build)
    return DenseLinearOperator(build())
