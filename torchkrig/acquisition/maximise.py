"""Maximising a criterion over a region of a space."""

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, LogExpectedImprovement
from botorch.acquisition.acquisition import OneShotAcquisitionFunction
from botorch.optim import optimize_acqf
from torch import Tensor

from torchkrig.acquisition.lbfgs import gen_candidates_lbfgs
from torchkrig.space.space import Region, Space

_RAW_SAMPLES = 512
_RESTARTS = 8
# Eight steps bring a plain log EI within 3% of where a hundred would. Limits make narrow ridges.
_PLAIN_STEPS, _STEPS = 8, 15
_TOO_CLOSE = 1e-6


def maximise(
    criterion: AcquisitionFunction,
    space: Space,
    region: Region,
    best: np.ndarray,
    taken: np.ndarray,
    like: Tensor,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """The best code of the region that is not ``taken``, and the criterion's value there."""
    bounds = like.new_tensor(np.array(region))
    if isinstance(criterion, OneShotAcquisitionFunction):  # It needs starts for its fantasies too.
        x, value = optimize_acqf(criterion, bounds, 1, _RESTARTS, 64, options={"maxiter": 50})
        return x[0].detach().cpu().numpy(), float(value)
    moves = space.neighbours(best, _RAW_SAMPLES // 2, region, rng)
    raw = like.new_tensor(np.vstack([space.sample(len(moves), region, rng), moves])).unsqueeze(-2)
    with torch.no_grad():
        scores = criterion(raw).nan_to_num(-torch.inf)
    # Some starts come from each half: those near the best point would otherwise take every place.
    uniform, near = scores.view(2, -1).topk(_RESTARTS // 2).indices
    starts = torch.cat([uniform, near + len(raw) // 2])
    steps = _PLAIN_STEPS if type(criterion) is LogExpectedImprovement else _STEPS
    found, values = optimize_acqf(
        criterion,
        bounds,
        q=1,
        num_restarts=_RESTARTS,
        options={"maxiter": steps, "ftol": 1e-2},
        batch_initial_conditions=raw[starts],
        return_best_only=False,
        gen_candidates=gen_candidates_lbfgs,
    )
    points = torch.cat([found, raw]).squeeze(-2).cpu().numpy()
    values = torch.cat([values, scores]).cpu().numpy()
    for i in np.argsort(-values, kind="stable"):
        if np.isfinite(values[i]) and (
            not len(taken) or abs(taken - points[i]).max(1).min() > _TOO_CLOSE
        ):
            return points[i], float(values[i])
    raise RuntimeError("the criterion is finite at no new point")
