"""Minimising what a local model predicts, as a local method's subproblem does.

Steps are offsets from each run's centre, in codes, within a ``box`` of such offsets.
"""

from collections.abc import Callable

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torchkrig.search.local_model import LocalModel
from torchkrig.space.coding import Region

_NEWTON_STEPS = 5
_STEP_LENGTHS = (0.0, 1.0, 0.5, 0.2, 0.03)
_DIFFERENCE = 1e-3  # of the box's side, for the Hessian
_LEAST_CURVATURE = 1e-6  # of the largest
_SLSQP_STEPS = 25
_TINY = 1e-300

WithGradient = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps ``runs x N x width`` steps to their values, ``runs x N``, and gradients."""


def newton(function: WithGradient, box: Region) -> np.ndarray:
    """Minimise a smooth function of each run from 0, within its box. Returns ``runs x width``."""
    lower = torch.from_numpy(box.low)[:, None]
    upper = torch.from_numpy(box.high)[:, None]
    size = _DIFFERENCE * (upper - lower).amax(dim=-1, keepdim=True)
    stencil = size * torch.nn.functional.pad(
        torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device), (0, 0, 1, 0)
    )
    lengths = lower.new_tensor(_STEP_LENGTHS)[:, None]
    step = torch.zeros_like(lower)
    for _ in range(_NEWTON_STEPS):
        _, gradients = function(step + stencil)
        gradient = gradients[:, :1]
        is_free = torch.where(gradient > 0, step > lower, step < upper)
        hessian = (gradients[:, 1:] - gradient) / size * is_free * is_free.mT
        curvatures, axes = torch.linalg.eigh((hessian + hessian.mT) / 2)
        # Along an axis that curves down, the step still goes downhill.
        curvatures = curvatures.abs()[:, None]
        floor = _LEAST_CURVATURE * curvatures.amax(dim=-1, keepdim=True) + _TINY
        move = ((gradient * is_free) @ axes / curvatures.maximum(floor)) @ axes.mT * is_free
        excess = (move.abs() / (upper - lower).clamp_min(_TINY)).amax(dim=-1, keepdim=True)
        trials = (step - lengths * move / excess.clamp_min(1)).clamp(lower, upper)
        best = function(trials)[0].argmin(dim=1)
        step = trials.take_along_dim(best[:, None, None], dim=1)
    return step[:, 0].numpy()


def slsqp(model: LocalModel, slack: np.ndarray, box: Region) -> np.ndarray:
    """Minimise the first output of one run's model, while the others rise by at most ``slack``."""
    size = (box.high - box.low).max()
    units = model.scale[0, 0].numpy()
    last: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def predict(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """SLSQP expects numbers of about 1, and asks for each point four times."""
        key = z.tobytes()
        if key not in last:
            change, jacobian = model.predict(torch.from_numpy(size * z)[None, None])
            last[key] = change[0, 0].numpy() / units, size * jacobian[0, 0].numpy() / units[:, None]
        return last[key]

    solution = scipy.optimize.minimize(
        lambda z: predict(z)[0][0],
        np.zeros(len(box.low)),
        jac=lambda z: predict(z)[1][0],
        method="SLSQP",
        bounds=np.column_stack(box) / size,
        constraints={
            "type": "ineq",
            "fun": lambda z: slack / units[1:] - predict(z)[0][1:],
            "jac": lambda z: -predict(z)[1][1:],
        },
        options={"maxiter": _SLSQP_STEPS, "ftol": 1e-10},
    )
    return size * np.nan_to_num(solution.x)
