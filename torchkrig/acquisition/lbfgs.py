"""A box-constrained L-BFGS that improves many starts at once, and stays on the device.

Points are ``starts x runs x 1 x D`` flattened to ``B x 1 x D``, and values ``B x 1 x 1``. The
starts of one run are rivals: the run stops when none of them would gain on its best.
"""

import contextlib
import math
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkrig.core.linalg import without_autograd

_MEMORY = 10  # pairs of a step and its change of the gradient
_CHECK_EVERY = 5  # steps; each check for convergence waits for the device
_FIRST_STEP = 0.1  # of the box
_LEAST_CURVATURE = 1e-10
_STEEP = 0.9  # of the slope before a step: with more left, the next step is longer
_LENGTHENING = 3.0
_BACKING_OFF = 0.25
_SHORTEST_STEP = 1e-4  # of a full one, for a start that has not yet moved

Loss = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps points to their values and gradients."""


class Limits(NamedTuple):
    """When to stop."""

    steps: int
    tolerance: float  # the relative gain between two checks
    deadline: float  # on the clock of ``time.monotonic``


def _direction(gradient: Tensor, pairs: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse Hessian times the gradient, in compact form (Byrd, Nocedal and Schnabel 1994).

    Args:
        gradient: ``B x 1 x D``.
        pairs: ``B x 2 memory x D``: by turns a step and its change of the gradient, oldest first.
        scale: The multiple of the identity from which the last inverse Hessian was built.

    Returns:
        The product, and the multiple from which this inverse Hessian was built.
    """
    S = pairs[:, ::2]
    Y = pairs[:, 1::2]
    Yt = Y.mT
    R = S.bmm(Yt)  # Only its upper triangle is read.
    diagonal = R.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)
    curvature = diagonal.clone()
    ratios = diagonal / (Yt * Yt).sum(dim=-2, keepdim=True)
    usable = ratios > _LEAST_CURVATURE
    scale = torch.where(usable[..., -1:], ratios[..., -1:], scale)
    # A huge pivot leaves out a pair that has no positive curvature.
    diagonal.masked_fill_(~usable, torch.finfo(R.dtype).max ** 0.5)

    first = torch.linalg.solve_triangular(R.mT, gradient.bmm(S.mT), upper=False, left=False)
    product = gradient.baddbmm(first, Y, alpha=-1).mul_(scale)
    right_side = curvature.mul_(first).baddbmm_(product, Yt, alpha=-1)
    second = torch.linalg.solve_triangular(R, right_side, upper=True, left=False)
    return product.baddbmm_(second, S), scale


def descend(
    loss: Loss, x: Tensor, lower: Tensor, upper: Tensor, runs: int, limits: Limits
) -> tuple[Tensor, Tensor]:
    """Minimise from each row of ``x``, in a box whose sides are about 1.

    Every step evaluates one trial for each row. A row whose trial fails backs off in the next.

    Returns:
        The points reached, and their values.
    """
    value, gradient = loss(x)
    pairs = x.new_zeros(len(x), 2 * min(_MEMORY, limits.steps), x.shape[-1])
    scale = _FIRST_STEP / torch.linalg.vector_norm(gradient, dim=-1, keepdim=True).clamp_min(1e-12)
    full_length = torch.ones_like(value)
    length = full_length
    checked_value = value
    is_running = None  # until the first check
    for step in range(1, limits.steps + 1):
        is_free = torch.where(gradient > 0, x > lower, x < upper)
        if step == 1:
            move = scale * gradient * is_free
        else:
            move, scale = _direction(gradient * is_free, pairs * is_free, scale)
        move = move.mul_(length).nan_to_num_(nan=0, posinf=0, neginf=0)
        excess = move.abs().amax(dim=-1, keepdim=True).clamp_min_(1)
        trial = x.addcdiv(move, excess, value=-1).clamp_(lower, upper)
        trial_value, trial_gradient = loss(trial)

        better = trial_value < value
        if is_running is not None:
            better &= is_running
        s = trial - x
        y = trial_gradient - gradient
        # A step that overshot says little of the curvature here.
        pairs = torch.cat([pairs[:, 2:], s, y], dim=1).where(better, pairs)
        still_steep = (s * y.add_(gradient, alpha=1 - _STEEP)).sum(dim=-1, keepdim=True) < 0
        onward_length = torch.where(still_steep, _LENGTHENING * length, full_length)
        length = torch.where(better, onward_length, _BACKING_OFF * length)
        x = trial.where(better, x)
        gradient = trial_gradient.where(better, gradient)
        value = trial_value.where(better, value)

        if step % _CHECK_EVERY == 0 and step < limits.steps:
            pace = checked_value - value
            checked_value = value
            hopeful = _would_lead(value, pace, limits.steps - step, runs, limits.tolerance)
            if step == _CHECK_EVERY:  # A start that is still backing off has had no chance yet.
                hopeful |= (pace == 0) & (length > _SHORTEST_STEP)
            is_running = _for_whole_runs(hopeful, runs)
            if not is_running.any() or time.monotonic() > limits.deadline:
                break
    return x, value


def _would_lead(value: Tensor, pace: Tensor, left: int, runs: int, tolerance: float) -> Tensor:
    """Which starts still gain, and at that ``pace`` for each step ``left`` would lead their run."""
    best = value.view(-1, runs).amin(dim=0)
    leads = (value - pace * left).view(-1, runs) <= best
    return (pace > tolerance * value.abs()) & leads.view_as(value)


def _for_whole_runs(flags: Tensor, runs: int) -> Tensor:
    """Set the flag of every start of a run in which any start has it."""
    by_run = flags.view(-1, runs)
    return by_run.any(dim=0).expand_as(by_run).reshape(flags.shape)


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

    Args:
        initial_conditions: The starts, ``b x q x d``, or ``b x batch x q x d`` for a batched model.
        acquisition_function: The criterion to maximise.
        lower_bounds: They broadcast to the starts, as the upper ones do. None is no bound.
        upper_bounds: See ``lower_bounds``.
        options: ``"maxiter"`` is the most steps (200), and ``"ftol"`` the relative gain over five
            steps at which to stop (1e-7).
        fixed_features: The value at which to hold an input, by its index.
        timeout_sec: The seconds after which to stop.
        **constraints: BoTorch's other constraints, which are refused.

    Returns:
        The improved points, shaped as the starts, and their values, ``b`` or ``b x batch``.
    """
    given = [name for name, value in constraints.items() if value]
    if given:
        raise ValueError(f"gen_candidates_lbfgs handles bounds only. For {given}, leave it out.")
    starts = initial_conditions.detach()
    flat_shape = (starts.shape[:-2].numel(), 1, -1)
    lower = _bound(lower_bounds, -math.inf, starts, fixed_features).reshape(flat_shape)
    upper = _bound(upper_bounds, math.inf, starts, fixed_features).reshape(flat_shape)
    sides = (upper - lower).nan_to_num(nan=1, posinf=1)
    sides = sides.where(sides > 0, 1.0)
    downhill = -sides

    def points(x: Tensor) -> Tensor:
        return (x * sides).clamp_(lower, upper).view(starts.shape)

    written_out = None
    if starts.shape[-2] == 1:
        written_out = getattr(acquisition_function, "with_gradient", None)
    with_gradient = written_out or _by_autograd(acquisition_function)

    def loss(x: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = with_gradient(points(x))
        losses = values.neg().nan_to_num_(nan=math.inf).reshape(-1, 1, 1)
        return losses, (gradients.reshape(x.shape) * downhill).nan_to_num_(0, 0, 0)

    options = options or {}
    deadline = math.inf if timeout_sec is None else time.monotonic() + timeout_sec
    limits = Limits(options.get("maxiter", 200), options.get("ftol", 1e-7), deadline)
    x = starts.reshape(flat_shape).clamp(lower, upper) / sides
    runs = starts.shape[1:-2].numel()
    with without_autograd(starts) if written_out else contextlib.nullcontext():
        x, losses = descend(loss, x, lower / sides, upper / sides, runs, limits)
    return points(x), -losses.view(starts.shape[:-2])


def _bound(
    given: Tensor | float | None, default: float, starts: Tensor, fixed: Mapping[int, Any] | None
) -> Tensor:
    """One side's bound on each entry of the ``starts``. A ``fixed`` input has its value."""
    bound = torch.as_tensor(default if given is None else given, dtype=starts.dtype)
    bound = bound.to(starts.device).expand_as(starts).clone(memory_format=torch.contiguous_format)
    for index, value in (fixed or {}).items():
        values = torch.as_tensor(value, dtype=starts.dtype).to(starts.device)
        bound[..., index] = values.reshape(-1, *[1] * (starts.dim() - 2))
    return bound


def _by_autograd(criterion: Callable[[Tensor], Tensor]) -> Loss:
    def with_gradient(X: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            values = criterion(X.requires_grad_())
            (gradient,) = torch.autograd.grad(values.sum(), X)
        return values.detach(), gradient

    return with_gradient
