"""Correlation as a function of the distance ``D = Σ rate_i |x_i - x'_i|^power``.

A kernel computes the distances, and its ``Family`` turns them into correlations. For the radial
families ``D`` is ``r²``.

A family's *profile* overwrites ``D`` with ``k(D)``, and writes ``dk/dD`` to ``slope``. This work is
bound by memory traffic, so it is done in place. The profiles use ``exp(-s) = 2^(-s / ln 2)`` and
``√D = D / √D``, since on AMD processors torch's ``exp2`` and ``rsqrt`` take less than half the time
of ``exp`` and ``sqrt``.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkrig.core import smooth
from torchkrig.core.linalg import blocks
from torchkrig.core.transfer import upload_indices

DEFAULT_POWER = 1.9
"""The power of ``"power_exponential"``, unless another is given."""

_LN2 = math.log(2)
_LIVE_TENSORS = 4  # the distances, the slopes and two temporaries, while a profile works
_MAX_SEGMENTS = 4  # of neighbours with one family; beyond that, gathering takes fewer operations

# Distances are clamped from below at the smallest normal number to this power, a little above it.
_MIN_DISTANCE_POWER = 0.9

# At exp(-decay) a correlation is negligible, yet its square is a normal number.
_FLOAT64_MAX_DECAY = 100.0
_FLOAT32_MAX_DECAY = 20.0


def _scaled_root(D: Tensor, factor: float) -> Tensor:
    """Return ``factor √D``, for ``D > 0``."""
    return D.rsqrt().mul_(D).mul_(factor)


def _gaussian(D: Tensor, slope: Tensor) -> None:
    """``k = exp(-D/2)``, with the slope ``-k/2``."""
    k = D.mul_(-0.5 / _LN2).exp2_()
    torch.mul(k, -0.5, out=slope)


def _matern52(D: Tensor, slope: Tensor) -> None:
    """``k = (1 + s + s²/3) exp(-s)`` with ``s = √5 r`` (Appriou 2024, equation 1).

    The slope is ``-5/6 (1 + s) exp(-s)``.
    """
    exponent = _scaled_root(D, -math.sqrt(5) / _LN2)  # -s / ln 2
    decay = exponent.exp2()
    torch.addcmul(decay, exponent, decay, value=-_LN2, out=slope)  # (1 + s) exp(-s)
    torch.addcmul(slope, D, decay, value=5 / 3, out=D)
    slope.mul_(-5 / 6)


def _matern32(D: Tensor, slope: Tensor) -> None:
    """``k = (1 + s) exp(-s)`` with ``s = √3 r``. The slope is ``-3/2 exp(-s)``."""
    exponent = _scaled_root(D, -math.sqrt(3) / _LN2)  # -s / ln 2
    decay = torch.exp2(exponent, out=slope)
    torch.addcmul(decay, exponent, decay, value=-_LN2, out=D)
    slope.mul_(-1.5)


def _matern12(D: Tensor, slope: Tensor) -> None:
    """``k = exp(-r)``. The slope is ``-k/2r``, and is taken as 0 at the cusp."""
    at_cusp = smooth.CUSP_WIDTH * torch.finfo(D.dtype).eps > D
    exponent = _scaled_root(D, -1 / _LN2)  # -r / ln 2
    k = torch.exp2(exponent, out=D)
    torch.div(k, exponent, out=slope).mul_(0.5 / _LN2)
    slope.masked_fill_(at_cusp, 0)


def _exponential(D: Tensor, slope: Tensor) -> None:
    """``k = exp(-D)``, with the slope ``-k``."""
    k = D.mul_(-1 / _LN2).exp2_()
    torch.neg(k, out=slope)


@dataclass(frozen=True)
class Family:
    """A stationary kernel without its lengthscales.

    Attributes:
        name: What ``family`` knows it by.
        profile: Overwrites its first argument, the distances, with correlations, and its second
            with their slopes in the distance.
        power: The power of each input's difference in the distance.
        smoothness: Matérn's ν. It is infinite for the Gaussian, and None for the kernels that are
            a product over the inputs of ``exp(-|Δ/ℓ|^power)``.
    """

    name: str
    profile: Callable[[Tensor, Tensor], None]
    power: float = 2.0
    smoothness: float | None = None

    @property
    def exponential(self) -> bool:
        """Whether a product of such kernels is one of them, at the sum of their distances."""
        return self.smoothness in (None, math.inf)


_FAMILIES = {
    "matern52": Family("matern52", _matern52, smoothness=2.5),
    "matern32": Family("matern32", _matern32, smoothness=1.5),
    "matern12": Family("matern12", _matern12, smoothness=0.5),
    "gaussian": Family("gaussian", _gaussian, smoothness=math.inf),
    "exponential": Family("exponential", _exponential, power=1.0),
}


def family(name: str, power: float = DEFAULT_POWER) -> Family:
    """Look up a family of stationary kernels by its name.

    Args:
        name: ``"matern52"``, ``"matern32"``, ``"matern12"``, ``"gaussian"``, ``"exponential"`` or
            ``"power_exponential"``.
        power: The power of ``"power_exponential"``, above 0 and at most 2. No other family uses it.

    Returns:
        The family, as a ``Method`` takes it.

    Raises:
        ValueError: If the name is unknown, or the power is out of range.
    """
    if name == "power_exponential":
        if not 0 < power <= 2:
            raise ValueError(f"power must be above 0 and at most 2, not {power}.")
        return Family(name, _exponential, power=float(power))
    if not isinstance(name, str) or name not in _FAMILIES:
        known = ", ".join(map(repr, [*_FAMILIES, "power_exponential"]))
        raise ValueError(f"kernel must be one of {known}, not {name!r}.")
    return _FAMILIES[name]


def correlate_(D: Tensor, families: Sequence[Family], choice: np.ndarray | None = None) -> Tensor:
    """Overwrite distances with correlations, outside autograd.

    Args:
        D: Contiguous distances, ``... x q x n``.
        families: The families that occur in the batch.
        choice: The index in ``families`` of each batch entry, ``...``, on the host. Without it,
            all have the first.

    Returns:
        The slopes ``dk/dD``, ``... x q x n``.
    """
    slope = torch.empty_like(D)
    if choice is None or len(families) == 1:
        _apply_profile(families[0], D.view(-1), slope.view(-1))
        return slope

    if choice.shape != D.shape[:-2]:
        choice = np.broadcast_to(choice, D.shape[:-2])
    choice = choice.ravel()
    segment_families = []
    segment_sizes = []
    matrix_size = D.shape[-2:].numel()
    for index, neighbours in groupby(choice.tolist()):
        segment_families.append(families[index])
        segment_sizes.append(len(list(neighbours)) * matrix_size)

    if len(segment_sizes) <= _MAX_SEGMENTS:
        _apply_by_segment(segment_families, segment_sizes, D.view(-1), slope.view(-1))
    else:
        shape = (len(choice), matrix_size)
        _apply_by_gathering(families, choice, D.view(shape), slope.view(shape))
    return slope


def _apply_by_segment(families: list[Family], sizes: list[int], D: Tensor, slope: Tensor) -> None:
    """Cut the vectors into consecutive segments of those sizes, and give each its family."""
    distances = D.split_with_sizes(sizes)
    slopes = slope.split_with_sizes(sizes)
    for kind, segment, segment_slope in zip(families, distances, slopes, strict=True):
        _apply_profile(kind, segment, segment_slope)


def _apply_by_gathering(
    families: Sequence[Family], choice: np.ndarray, D: Tensor, slope: Tensor
) -> None:
    """Copy out the rows that have each family, apply its profile, and copy the results back."""
    for index, kind in enumerate(families):
        rows = upload_indices(np.flatnonzero(choice == index), D.device)
        gathered = D.index_select(0, rows)
        gathered_slope = correlate_(gathered, [kind])
        slope.index_copy_(0, rows, gathered_slope)
        D.index_copy_(0, rows, gathered)


def _apply_profile(kind: Family, D: Tensor, slope: Tensor) -> None:
    """Apply a family's profile to vectors, in blocks that stay in the cache."""
    # Rounding can make a distance negative, and exp is slow where it underflows.
    smallest = torch.finfo(D.dtype).tiny ** _MIN_DISTANCE_POWER
    largest = _max_distance(kind, D.dtype)
    size = D.numel()
    for block in blocks(size, _LIVE_TENSORS, D.device, cached=True):
        if block.stop - block.start >= size:
            kind.profile(D.clamp_(smallest, largest), slope)
        else:
            kind.profile(D[block].clamp_(smallest, largest), slope[block])


def _max_distance(kind: Family, dtype: torch.dtype) -> float:
    """Return the distance at which the profile's exponential has decayed as far as it may."""
    decay = _FLOAT64_MAX_DECAY if dtype == torch.float64 else _FLOAT32_MAX_DECAY
    if kind.smoothness is None:  # exp(-D)
        return decay
    if math.isinf(kind.smoothness):  # exp(-D/2)
        return 2 * decay
    return decay**2 / (2 * kind.smoothness)  # exp(-√(2νD))


class _Correlate(torch.autograd.Function):
    """``correlate_`` as a node of autograd's graph."""

    @staticmethod
    def forward(ctx: Any, D: Tensor, families: Sequence[Family], choice: Any) -> Tensor:
        K = D.clone()
        ctx.slope = correlate_(K, families, choice)
        ctx.families = families
        ctx.choice = choice
        ctx.save_for_backward(D)
        return K

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        if not torch.is_grad_enabled():
            return grad * ctx.slope, None, None
        # This gradient will itself be differentiated, so the slopes must depend on D.
        (D,) = ctx.saved_tensors
        return grad * smooth.slopes(D, ctx.families, ctx.choice), None, None


def correlation(D: Tensor, families: Sequence[Family], choice: np.ndarray | None = None) -> Tensor:
    """Turn distances into correlations that autograd can differentiate, at 0 too.

    Args:
        D: The distances, ``... x q x n``. They may be overwritten.
        families: The families that occur in the batch.
        choice: The index in ``families`` of each batch entry, ``...``, on the host. Without it,
            all have the first.

    Returns:
        The correlations, ``... x q x n``.
    """
    if smooth.is_transformed(D):
        return smooth.correlations(D, families, choice)
    D = D.contiguous()
    if D.requires_grad:
        return _Correlate.apply(D, families, choice)
    if choice is None or len(families) == 1:
        # The slopes are thrown away, so only a block of them is held at a time.
        column = D.view(-1, 1)
        for block in blocks(len(column), 1, D.device, cached=True):
            correlate_(column[block], families)
    else:
        correlate_(D, families, choice)
    return D
