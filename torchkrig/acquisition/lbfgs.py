"""A batched, box-constrained L-BFGS that keeps ``optimize_acqf`` on the device."""

import contextlib
import time
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchkrig.core.linalg import without_autograd

_MEMORY = 10
_CHECK_EVERY = 5  # Each check for convergence waits for the device.
_FIRST_STEP = 0.1  # of the box


def _direction(gradient: Tensor, pairs: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse Hessian times the gradient, in compact form (Byrd, Nocedal and Schnabel 1994).

    The rows of ``pairs`` (``b x 2 memory x D``) are by turns a step and its change of the gradient,
    oldest first. Also returns the updated ``scale``.
    """
    S, Y = pairs[:, ::2], pairs[:, 1::2]
    R = S.bmm(columns := Y.mT)
    diagonal = R.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)
    ratios = diagonal / (columns * columns).sum(-2, keepdim=True)
    usable, curvature = ratios > 1e-10, diagonal.clone()
    scale = ratios[..., -1:].where(usable[..., -1:], scale)
    # A huge pivot leaves out a pair that has no positive curvature.
    diagonal.masked_fill_(~usable, torch.finfo(R.dtype).max ** 0.5)
    first = torch.linalg.solve_triangular(R.mT, gradient.bmm(S.mT), upper=False, left=False)
    rest = gradient.baddbmm(first, Y, alpha=-1).mul_(scale)
    second = curvature.mul_(first).baddbmm_(rest, columns, alpha=-1)
    return rest.baddbmm_(torch.linalg.solve_triangular(R, second, upper=True, left=False), S), scale


def descend(
    loss: Callable[[Tensor], tuple[Tensor, Tensor]],
    x: Tensor,
    lower: Tensor,
    upper: Tensor,
    steps: int,
    tolerance: float,
    deadline: float,
) -> tuple[Tensor, Tensor]:
    """Minimise from each row of ``x`` (``b x 1 x D``), whose box has sides of about 1.

    Values are ``b x 1 x 1``. Every step evaluates one trial for each row; a row whose trial fails
    backs off in the next.
    """
    value, gradient = loss(x)
    pairs = x.new_zeros(len(x), 2 * min(_MEMORY, steps), x.shape[-1])
    scale = _FIRST_STEP / torch.linalg.vector_norm(gradient, dim=-1, keepdim=True).clamp_min(1e-12)
    length = one = torch.ones_like(value)
    checked = value
    for step in range(1, steps + 1):
        free = torch.where(gradient > 0, x > lower, x < upper)
        if step == 1:
            move = scale * gradient * free
        else:
            move, scale = _direction(gradient * free, pairs * free, scale)
        move = move.mul_(length).nan_to_num_(0, 0, 0)
        trial = x.addcdiv(move, move.abs().amax(-1, True).clamp_min_(1), value=-1)
        new_value, new_gradient = loss(trial.clamp_(lower, upper))
        s, y, better = trial - x, new_gradient - gradient, new_value < value
        # A step that overshot says little of the curvature here.
        pairs = torch.cat([pairs[:, 2:], s, y], 1).where(better, pairs)
        still_steep = (s * y.add_(gradient, alpha=0.1)).sum(-1, keepdim=True) < 0
        length = torch.where(better, (3 * length).where(still_steep, one), 0.25 * length)
        x, gradient = trial.where(better, x), new_gradient.where(better, gradient)
        value = new_value.where(better, value)
        if step % _CHECK_EVERY == 0 and step < steps:
            # A row is done if, at its pace, it would never gain on the best row's value.
            pace, checked = checked - value, value
            gains = (pace > tolerance * value.abs()) & (
                value - pace * (steps - step) <= value.min()
            )
            starting = ~better & (length > 1e-4) & (pace == 0) & (step == _CHECK_EVERY)
            if not (gains | starting).any() or time.monotonic() > deadline:
                break
    return x, value


def gen_candidates_lbfgs(
    initial_conditions: Tensor,
    acquisition_function: Callable[[Tensor], Tensor],
    lower_bounds: Tensor | float | None = None,
    upper_bounds: Tensor | float | None = None,
    options: Mapping[str, Any] | None = None,
    fixed_features: Mapping[int, Any] | None = None,
    timeout_sec: float | None = None,
    **constraints: Any,
) -> tuple[Tensor, Tensor]:
    """Pass this as ``optimize_acqf``'s ``gen_candidates`` to search without leaving the device.

    It improves ``b x q x d`` starts inside the bounds, and returns them with their ``b`` values.
    ``options`` may set ``"maxiter"`` (200) and ``"ftol"``, the relative gain over five steps at
    which to stop (1e-7).
    """
    if given := [name for name, value in constraints.items() if value]:
        raise ValueError(f"gen_candidates_lbfgs handles bounds only. For {given}, leave it out.")
    X, options = initial_conditions.detach(), options or {}
    lower, upper = (
        torch.as_tensor(default if bound is None else bound).to(X).expand_as(X).clone()
        for bound, default in ((lower_bounds, -torch.inf), (upper_bounds, torch.inf))
    )
    for index, value in (fixed_features or {}).items():
        lower[..., index] = upper[..., index] = torch.as_tensor(value).to(X).reshape(-1, 1)
    lower, upper = (bound.reshape(X.shape[:-2].numel(), 1, -1) for bound in (lower, upper))
    width = (upper - lower).nan_to_num(1, 1)
    width = width.where(width > 0, 1.0)
    downhill = -width

    def points(x: Tensor) -> Tensor:
        return (x * width).clamp_(lower, upper)

    def by_autograd(rows: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            candidates = rows.view(X.shape).requires_grad_()
            values = acquisition_function(candidates)
            (slopes,) = torch.autograd.grad(values.sum(), candidates)
        return values.detach(), slopes.reshape(rows.shape)

    fused = getattr(acquisition_function, "with_gradient", None) if X.shape[-2] == 1 else None

    def loss(x: Tensor) -> tuple[Tensor, Tensor]:
        values, slopes = (fused or by_autograd)(points(x))
        values = values.neg().nan_to_num_(torch.inf).reshape(-1, 1, 1)
        return values, (slopes * downhill).nan_to_num_(0, 0, 0)

    x, low, high = (t / width for t in (X.reshape(lower.shape).clamp(lower, upper), lower, upper))
    deadline = time.monotonic() + (torch.inf if timeout_sec is None else timeout_sec)
    limits = options.get("maxiter", 200), options.get("ftol", 1e-7), deadline
    with without_autograd(X) if fused else contextlib.nullcontext():
        x, value = descend(loss, x, low, high, *limits)
    return points(x).view(X.shape), -value.view(X.shape[:-2])
