"""Correlation as a function of the distance ``D = Σ rate_i |x_i - x'_i|^power``.

Each profile overwrites ``D`` with ``k(D)`` and writes ``dk/dD`` to ``slope``. This work is bound
by memory traffic, so it is done in place. For the radial kernels ``D`` is ``r²``. On AMD
processors torch's ``exp2`` and ``rsqrt`` take less than half the time of ``exp`` and ``sqrt``.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.linalg import blocks

_MOST_RUNS = 4
_LN2 = math.log(2)


def _root(D: Tensor, factor: float) -> Tensor:
    """``factor √D`` for ``D > 0``."""
    return D.rsqrt().mul_(D).mul_(factor)


def _gaussian(D: Tensor, slope: Tensor) -> None:
    """``exp(-r²/2)``."""
    torch.mul(D.mul_(-0.5 / _LN2).exp2_(), -0.5, out=slope)


def _matern52(D: Tensor, slope: Tensor) -> None:
    """``(1 + s + s²/3) exp(-s)`` with ``s = √5 r`` (Appriou 2024, equation 1)."""
    exponent = _root(D, -math.sqrt(5) / _LN2)
    decay = exponent.exp2()
    torch.addcmul(decay, exponent, decay, value=-_LN2, out=slope)
    torch.addcmul(slope, D, decay, value=5 / 3, out=D)
    slope.mul_(-5 / 6)


def _matern32(D: Tensor, slope: Tensor) -> None:
    """``(1 + s) exp(-s)`` with ``s = √3 r``."""
    exponent = _root(D, -math.sqrt(3) / _LN2)
    torch.exp2(exponent, out=slope)
    torch.addcmul(slope, exponent, slope, value=-_LN2, out=D)
    slope.mul_(-1.5)


def _matern12(D: Tensor, slope: Tensor) -> None:
    """``exp(-r)``. The slope at its cusp is taken as 0."""
    cusp = 16 * torch.finfo(D.dtype).eps > D
    exponent = _root(D, -1 / _LN2)
    torch.exp2(exponent, out=D)
    torch.div(D, exponent, out=slope).mul_(0.5 / _LN2).masked_fill_(cusp, 0)


def _exponential(D: Tensor, slope: Tensor) -> None:
    """``exp(-D)``."""
    torch.neg(D.mul_(-1 / _LN2).exp2_(), out=slope)


@dataclass(frozen=True)
class Family:
    """A kernel without its lengthscales.

    ``smoothness`` is Matérn's ν, infinite for the Gaussian, and None for the kernels that are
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
DEFAULT_POWER = 1.9


def family(name: str, power: float = DEFAULT_POWER) -> Family:
    """The family called ``name``. Only ``"power_exponential"`` uses ``power``."""
    if name == "power_exponential":
        if not 0 < power <= 2:
            raise ValueError(f"power must be above 0 and at most 2, not {power}.")
        return Family(name, _exponential, power=float(power))
    if not isinstance(name, str) or name not in _FAMILIES:
        known = ", ".join(map(repr, [*_FAMILIES, "power_exponential"]))
        raise ValueError(f"kernel must be one of {known}, not {name!r}.")
    return _FAMILIES[name]


def correlate_(D: Tensor, families: Sequence[Family], choice: np.ndarray | None = None) -> Tensor:
    """Overwrite the contiguous distances ``... x q x n`` with correlations; return their slopes.

    ``choice`` (``...``, on the host) says which of several families each batch entry has.
    """
    slope = torch.empty_like(D)
    if choice is None or len(families) == 1:
        _apply(families[0], D.view(-1), slope.view(-1))
        return slope
    batch = D.shape[:-2]
    members = (choice if choice.shape == batch else np.broadcast_to(choice, batch)).ravel()
    runs = [(index, len(list(run))) for index, run in groupby(members.tolist())]
    width = D.shape[-2:].numel()
    if len(runs) <= _MOST_RUNS:
        sizes = [length * width for _, length in runs]
        parts = (t.view(-1).split_with_sizes(sizes) for t in (D, slope))
        for (index, _), d, s in zip(runs, *parts, strict=True):
            _apply(families[index], d, s)
        return slope
    distances, slopes = (t.view(len(members), width) for t in (D, slope))
    for index, kind in enumerate(families):  # Gathering keeps the number of operations bounded.
        rows = torch.from_numpy(np.flatnonzero(members == index)).to(D.device)
        own = distances.index_select(0, rows)
        slopes.index_copy_(0, rows, correlate_(own, [kind]))
        distances.index_copy_(0, rows, own)
    return slope


def _apply(kind: Family, D: Tensor, slope: Tensor) -> None:
    """The profile of ``kind`` on vectors, in pieces that stay in the cache."""
    # Rounding can make a distance negative, and exp is slow where it underflows.
    near, far, size = torch.finfo(D.dtype).tiny ** 0.9, _far(kind, D), D.numel()
    for block in blocks(size, 4, D.device, cached=True):
        d, s = (D, slope) if block.stop - block.start >= size else (D[block], slope[block])
        kind.profile(d.clamp_(near, far), s)


def _far(kind: Family, like: Tensor) -> float:
    """A distance at which the correlation is negligible, yet its square is a normal number."""
    exponent = 100.0 if like.dtype == torch.float64 else 20.0
    if kind.smoothness is None:
        return exponent
    return 2 * exponent if math.isinf(kind.smoothness) else exponent**2 / (2 * kind.smoothness)


class _Correlate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, D: Tensor, families: Sequence[Family], choice: Any) -> Tensor:
        ctx.mark_dirty(D)
        ctx.slope = correlate_(D, families, choice)
        return D

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return grad * ctx.slope, None, None


def correlation(D: Tensor, families: Sequence[Family], choice: np.ndarray | None = None) -> Tensor:
    """Correlations at the distances ``D``, which are consumed. Differentiable once, at 0 too."""
    D = D.contiguous()
    if D.requires_grad:
        return _Correlate.apply(D, families, choice)
    if choice is None or len(families) == 1:  # The slopes are not wanted: keep them small.
        flat = D.view(-1, 1)
        for block in blocks(len(flat), 1, D.device, cached=True):
            correlate_(flat[block], families)
    else:
        correlate_(D, families, choice)
    return D
