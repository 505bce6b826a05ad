"""Correlations in plain torch operations, which can be differentiated to any order and in any mode.

The profiles in ``correlations.py`` work in place and give one derivative, which is all that a fit
or a search needs. Second derivatives, forward mode and ``torch.func`` take this slower way.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.autograd import forward_ad

from torchkrig.core.transfer import upload

CUSP_WIDTH = 16
"""The machine epsilons within which a distance is 0 but for rounding."""

# Where the squared distance is below eps to this power, the root's derivatives would lose more to
# cancellation than a tangent does by leaving out the curvature.
_TANGENT_POWER = 2 / 3


class Smoothness(Protocol):
    """What these functions need of a ``Family``."""

    @property
    def smoothness(self) -> float | None:
        """Matérn's ν: a half-integer, infinity, or None for ``exp(-D)``."""


def is_transformed(x: Tensor) -> bool:
    """Tell whether ``torch.func`` or forward mode is at work on ``x``. They need this module."""
    if torch._C._are_functorch_transforms_active():
        return True
    return forward_ad._current_level >= 0 and forward_ad.unpack_dual(x).tangent is not None


@contextlib.contextmanager
def as_constants() -> Iterator[None]:
    """Compute tensors that are kept, which must not belong to a graph, a mode or a transform."""
    with temporarily_clear_interpreter_stack(), torch.inference_mode(False), torch.no_grad():
        yield


def needs_plain_backward(*gradients: Tensor) -> bool:
    """Tell whether a backward pass is itself to be differentiated, or is one of a batch."""
    if torch.is_grad_enabled():
        return True
    return any(is_transformed(g) or _functorch.is_legacy_batchedtensor(g) for g in gradients)


def _matern(order: float, s_squared: Tensor) -> Tensor:
    """Evaluate Matérn's correlation of a half-integer ``order``, as a function of ``s² = 2νD``.

    Successive orders obey ``m_{ν+1} = m_ν + s² m_{ν-1} / 4ν(ν - 1)``.
    """
    eps = torch.finfo(s_squared.dtype).eps
    has_cusp = order < 1
    is_near = s_squared < (CUSP_WIDTH * eps if has_cusp else eps**_TANGENT_POWER)
    slope_at_zero = 0 if has_cusp else -1 / (4 * (order - 1))
    tangent = 1 + slope_at_zero * s_squared

    far = torch.where(is_near, 1, s_squared)  # The root's slope is infinite at 0.
    s = far.sqrt()
    previous = (-s).exp()
    current = previous if has_cusp else (1 + s) * previous
    for nu in np.arange(1.5, order).tolist():
        following = current + far * previous / (4 * nu * (nu - 1))
        previous = current
        current = following
    return torch.where(is_near, tangent, current)


def _value(nu: float | None, D: Tensor) -> Tensor:
    if nu is None:
        return (-D).exp()
    if math.isinf(nu):
        return (-D / 2).exp()
    return _matern(nu, 2 * nu * D)


def _slope(nu: float | None, D: Tensor) -> Tensor:
    """Return ``dk/dD``. A Matérn correlation's is a multiple of the one an order below."""
    if nu is None:
        return -_value(nu, D)
    if math.isinf(nu):
        return -_value(nu, D) / 2
    if nu > 1:
        return -nu / (2 * nu - 2) * _matern(nu - 1, 2 * nu * D)
    at_cusp = CUSP_WIDTH * torch.finfo(D.dtype).eps > D
    r = torch.where(at_cusp, 1, D).sqrt()
    return torch.where(at_cusp, 0, -(-r).exp() / (2 * r))


def _by_family(
    function: Callable[[float | None, Tensor], Tensor],
    D: Tensor,
    families: Sequence[Smoothness],
    choice: np.ndarray | None,
) -> Tensor:
    """Evaluate ``function`` at the distances, with each batch entry's smoothness."""
    if choice is None or len(families) == 1:
        # Callers add to the result in place, and autograd keeps that of an exponential.
        return function(families[0].smoothness, D).clone()
    values = torch.zeros_like(D)
    for index in np.unique(choice).tolist():
        has_family = upload(np.asarray(choice == index)[..., None, None], D.device)
        values = torch.where(has_family, function(families[index].smoothness, D), values)
    return values


def correlations(D: Tensor, families: Sequence[Smoothness], choice: np.ndarray | None) -> Tensor:
    """Return ``k(D)``, ``... x q x n``. The arguments are those of ``correlate_``."""
    return _by_family(_value, D, families, choice)


def slopes(D: Tensor, families: Sequence[Smoothness], choice: np.ndarray | None) -> Tensor:
    """Return ``dk/dD``, ``... x q x n``. The arguments are those of ``correlate_``."""
    return _by_family(_slope, D, families, choice)
