"""A batched, box-constrained L-BFGS that keeps ``optimize_acqf`` on the device."""

import contextlib
import time
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchkrig.core.linalg import untracked

_MEMORY = 10
_CHECK_EVERY = 5  # Each check for convergence waits for the device.
_FIRST_STEP = 0.1  # of the box


def _direction(gradient: Tensor, S: Tensor, Y: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse Hessian times the gradient, in compact form (Byrd, Nocedal and Schnabel 1994).

    ``S`` and ``Y`` (``b x memory x D``) are the steps and the changes of the gradient, oldest
    first. Pairs without positive curvature are left out. Also returns the updated ``scale``.
    """
    curvature, size = torch.linalg.vecdot(S, Y), torch.linalg.vecdot(Y, Y)
    usable = curvature > 1e-10 * size + torch.finfo(S.dtype).tiny
    scale = (curvature[:, -1] / size[:, -1]).where(usable[:, -1], scale)
    S, Y, gamma = S * usable.unsqueeze(-1), Y * usable.unsqueeze(-1), scale[:, None, None]
    R, diagonal, g = S @ Y.mT, curvature.where(usable, 1.0), gradient.unsqueeze(-1)
    R.diagonal(dim1=-2, dim2=-1).copy_(diagonal)
    first = torch.linalg.solve_triangular(R, S @ g, upper=True)
    rest = gamma * (g - Y.mT @ first)
    second = torch.linalg.solve_triangular(
        R.mT, diagonal.unsqueeze(-1) * first - Y @ rest, upper=False
    )
    return rest.baddbmm(S.mT, second).squeeze(-1), scale


def descend(
    loss: Callable[[Tensor], tuple[Tensor, Tensor]],
    x: Tensor,
    lower: Tensor,
    upper: Tensor,
    steps: int,
    tolerance: float,
    deadline: float,
) -> tuple[Tensor, Tensor]:
    """Minimise from each row of ``x`` (``b x D``), whose box has sides of about 1.

    Every step evaluates one trial for each row; a row whose trial fails backs off in the next.
    """
    value, gradient = loss(x)
    S = Y = x.new_zeros(len(x), _MEMORY, x.shape[-1])
    scale = _FIRST_STEP / torch.linalg.vector_norm(gradient, dim=-1).clamp_min(1e-12)
    length, checked = torch.ones_like(value), value
    for step in range(1, steps + 1):
        free = torch.where(gradient > 0, x > lower, x < upper).unsqueeze(-2)
        direction, scale = _direction(gradient * free.squeeze(-2), S * free, Y * free, scale)
        move = (length.unsqueeze(-1) * direction).nan_to_num(0, 0, 0)
        move = move / move.abs().amax(-1, keepdim=True).clamp_min(1)
        trial = (x - move).clamp(lower, upper)
        new_value, new_gradient = loss(trial)
        s, y = trial - x, new_gradient - gradient
        better = new_value < value
        # A step that overshot says little of the curvature here.
        learn = better[:, None, None]
        S = torch.cat([S[:, 1:], s.unsqueeze(1)], 1).where(learn, S)
        Y = torch.cat([Y[:, 1:], y.unsqueeze(1)], 1).where(learn, Y)
        still_steep = torch.linalg.vecdot(s, y) < -0.1 * torch.linalg.vecdot(s, gradient)
        length = torch.where(better, (3 * length).where(still_steep, 1.0), 0.25 * length)
        x, gradient = trial.where(learn[:, 0], x), new_gradient.where(learn[:, 0], gradient)
        value = new_value.where(better, value)
        if step % _CHECK_EVERY == 0:
            # A row is done if, at its pace, it would never gain on the best row's value.
            pace = checked - value
            hopeful = (pace > tolerance * value.abs()) & (
                value - pace * (steps - step) <= value.min()
            )
            if (
                not (
                    hopeful | (~better & (length > 1e-4) & (pace == 0) & (step == _CHECK_EVERY))
                ).any()
                or time.monotonic() > deadline
            ):
                break
            checked = value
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
    lower, upper = (bound.reshape(X.shape[:-2].numel(), -1) for bound in (lower, upper))
    width = (upper - lower).nan_to_num(1, 1)
    width = width.where(width > 0, 1.0)
    downhill = -width

    def points(x: Tensor) -> Tensor:
        return (x * width).clamp_(lower, upper)

    def by_autograd(rows: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            candidates = rows.view(X.shape).requires_grad_()
            values = acquisition_function(candidates).reshape(-1)
            (slopes,) = torch.autograd.grad(values.sum(), candidates)
        return values.detach(), slopes.reshape(rows.shape)

    fused = getattr(acquisition_function, "with_gradient", None) if X.shape[-2] == 1 else None

    def loss(x: Tensor) -> tuple[Tensor, Tensor]:
        values, slopes = (fused or by_autograd)(points(x))
        return values.neg().nan_to_num_(torch.inf), (slopes * downhill).nan_to_num_(0, 0, 0)

    x, low, high = (t / width for t in (X.reshape(lower.shape).clamp(lower, upper), lower, upper))
    deadline = time.monotonic() + (torch.inf if timeout_sec is None else timeout_sec)
    limits = options.get("maxiter", 200), options.get("ftol", 1e-7), deadline
    with untracked(X) if fused else contextlib.nullcontext():
        x, value = descend(loss, x, low, high, *limits)
    return points(x).view(X.shape), -value.view(X.shape[:-2])
