"""Minimising what a local model predicts, as a local method's subproblem does.

Steps are offsets from each run's centre, in codes, within a ``box`` of such offsets.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torchkrig.space.coding import Region

_NEWTON_STEPS = 5
_STEP_LENGTHS = (0.0, 1.0, 0.5, 0.2, 0.03)
_DIFFERENCE = 1e-3  # of the box's side, for the Hessian
_LEAST_CURVATURE = 1e-6  # of the largest
_SLSQP_STEPS = 25
_SLSQP_TOLERANCE = 1e-7
_PRICE = 100.0  # of breaking a constraint, where it and the objective both have slopes of about 1
_TINY = 1e-300

Values = Callable[[Tensor], Tensor]
"""Maps ``runs x N x width`` steps to their values, ``runs x N``."""

WithGradient = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps such steps to their values and their gradients."""

Derivatives = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps one step of each run, ``runs x 1 x width``, to its gradient and its Hessian."""

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]
"""Maps the changes of one run's outputs to that of its objective, and the gradient of that."""


class Predictor(Protocol):
    """What a descent asks of a local model. ``LocalModel`` describes the members."""

    @property
    def scale(self) -> Tensor: ...

    def change(self, offsets: Tensor) -> Tensor: ...

    def predict(self, offsets: Tensor) -> tuple[Tensor, Tensor]: ...

    def deviation(self, offsets: Tensor) -> Tensor: ...


def newton(function: WithGradient, box: Region) -> np.ndarray:
    """Minimise a smooth function of each run from 0, within its box. Returns ``runs x width``."""
    size = _DIFFERENCE * torch.from_numpy(box.high - box.low).amax(dim=-1)[:, None, None]
    width = box.low.shape[-1]
    stencil = size * torch.from_numpy(np.eye(width + 1, width, k=-1))

    def derivatives(step: Tensor) -> tuple[Tensor, Tensor]:
        _, gradients = function(step + stencil)
        return gradients[:, :1], (gradients[:, 1:] - gradients[:, :1]) / size

    return _descend(lambda steps: function(steps)[0], derivatives, box)


def gauss_newton(
    model: Predictor, residuals: np.ndarray, damping: np.ndarray, box: Region
) -> np.ndarray:
    """Minimise ``|residuals + change(step)|² + damping |step|²`` for each run, within its box.

    Args:
        model: Of the residuals' changes.
        residuals: Those at the model's first row, ``runs x outputs``.
        damping: One number for each run.
        box: The steps that are allowed.
    """
    start = torch.from_numpy(residuals)[:, None]
    brake = torch.from_numpy(damping)[:, None, None]
    identity = torch.from_numpy(np.eye(box.low.shape[-1]))

    def values(steps: Tensor) -> Tensor:
        misfit = (start + model.change(steps)).square().sum(dim=-1)
        return misfit + (brake * steps.square()).sum(dim=-1)

    def derivatives(step: Tensor) -> tuple[Tensor, Tensor]:
        change, jacobian = model.predict(step)
        J = jacobian[:, 0]
        return (start + change) @ J + brake * step, J.mT @ J + brake * identity

    return _descend(values, derivatives, box)


def _descend(values: Values, derivatives: Derivatives, box: Region) -> np.ndarray:
    """Newton's method from 0, with a line search. An input that presses on its bound is held."""
    lower = torch.from_numpy(box.low)[:, None]
    upper = torch.from_numpy(box.high)[:, None]
    lengths = lower.new_tensor(_STEP_LENGTHS)[:, None]
    step = torch.zeros_like(lower)
    for _ in range(_NEWTON_STEPS):
        gradient, hessian = derivatives(step)
        is_free = torch.where(gradient > 0, step > lower, step < upper)
        hessian = hessian * is_free * is_free.mT
        curvatures, axes = torch.linalg.eigh((hessian + hessian.mT) / 2)
        # Along an axis that curves down, the step still goes downhill.
        curvatures = curvatures.abs()[:, None]
        floor = _LEAST_CURVATURE * curvatures.amax(dim=-1, keepdim=True) + _TINY
        move = ((gradient * is_free) @ axes / curvatures.maximum(floor)) @ axes.mT * is_free
        excess = (move.abs() / (upper - lower).clamp_min(_TINY)).amax(dim=-1, keepdim=True)
        trials = (step - lengths * move / excess.clamp_min(1)).clamp(lower, upper)
        best = values(trials).argmin(dim=1)
        step = trials.take_along_dim(best[:, None, None], dim=1)
    return step[:, 0].numpy()


def first_output(changes: np.ndarray) -> tuple[float, np.ndarray]:
    """The ``Objective`` that is the first output itself."""
    return changes[0], np.eye(1, len(changes))[0]


class _Prediction(NamedTuple):
    """What the model expects of a scaled step."""

    value: float  # of the objective
    gradient: np.ndarray
    room: np.ndarray  # in each constraint, which holds while this is not negative
    room_jacobian: np.ndarray


def slsqp(
    model: Predictor,
    objective: Objective,
    slack: np.ndarray,
    box: Region,
    start: np.ndarray | None = None,
) -> np.ndarray:
    """Minimise an objective of one run's model, while its last outputs rise by at most ``slack``.

    Where no step in the box meets the constraints, it is the one that breaks them least.
    """
    size = (box.high - box.low).max()
    constraints = slice(model.scale.shape[-1] - len(slack), None)
    units = model.scale[0, 0, constraints].numpy()
    last: dict[bytes, _Prediction] = {}

    def predict(z: np.ndarray) -> _Prediction:
        key = z.tobytes()
        if key not in last:  # SLSQP asks for each point four times.
            change, jacobian = model.predict(torch.from_numpy(size * z)[None, None])
            changes = change[0, 0].numpy()
            J = size * jacobian[0, 0].numpy()
            value, gradient = objective(changes)
            room = (slack - changes[constraints]) / units
            room_jacobian = -J[constraints] / units[:, None]
            last[key] = _Prediction(value, gradient @ J, room, room_jacobian)
        return last[key]

    # The variables are the scaled step and, last, by how much any constraint may be broken.
    z = np.zeros(len(box.low)) if start is None else start / size
    at_start = predict(z)
    unit = np.linalg.norm(at_start.gradient) + _TINY

    def cost(variables: np.ndarray) -> float:
        rise = predict(variables[:-1]).value - at_start.value
        return rise / unit + _PRICE * variables[-1]

    def cost_gradient(variables: np.ndarray) -> np.ndarray:
        return np.append(predict(variables[:-1]).gradient / unit, _PRICE)

    def room(variables: np.ndarray) -> np.ndarray:
        return predict(variables[:-1]).room + variables[-1]

    def room_jacobian(variables: np.ndarray) -> np.ndarray:
        return np.column_stack([predict(variables[:-1]).room_jacobian, np.ones(len(slack))])

    elastic = {"type": "ineq", "fun": room, "jac": room_jacobian}
    solution = scipy.optimize.minimize(
        cost,
        np.append(z, -at_start.room.min(initial=0)),
        jac=cost_gradient,
        method="SLSQP",
        bounds=[*np.column_stack(box) / size, (0, None)],
        constraints=[elastic] if len(slack) else [],
        options={"maxiter": _SLSQP_STEPS, "ftol": _SLSQP_TOLERANCE},
    )
    return (size * np.nan_to_num(solution.x[:-1])).clip(*box)


def within_limits(
    model: Predictor, objective: Objective, slack: np.ndarray, box: Region, caution: float
) -> np.ndarray:
    """``slsqp``, keeping ``caution`` deviations of the model inside each constraint."""
    to_the_edge = slsqp(model, objective, slack, box)
    if not len(slack):
        return to_the_edge
    deviations = model.deviation(torch.from_numpy(to_the_edge)[None, None])[0, 0].numpy()
    margins = caution * deviations[-len(slack) :]
    return slsqp(model, objective, slack - margins, box, start=to_the_edge)
