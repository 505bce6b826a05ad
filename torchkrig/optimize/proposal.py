"""Maximising a criterion inside a box, and the point to take when that cannot be done."""

from typing import Any

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.acquisition.acquisition import OneShotAcquisitionFunction
from botorch.optim import optimize_acqf
from scipy.spatial.distance import cdist
from torch import Tensor

from torchkrig.acquisition.lbfgs import gen_candidates_lbfgs
from torchkrig.optimize.regions import Box

_RAW_SAMPLES = 512
_RESTARTS = 8
_MOVED_INPUTS = 20
# Eight steps bring a plain log EI within 3% of where a hundred would. Limits make narrow ridges.
_PLAIN_STEPS, _STEPS = 8, 15
_TOO_CLOSE = 1e-6


def raw_samples(box: Box, best: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Half uniform in the box, and half moves of the ``best`` points in some of their inputs."""
    low, high = box
    half, d = _RAW_SAMPLES // 2, len(low)
    moves = rng.normal(size=(half, d)) * (rng.random((half, d)) < _MOVED_INPUTS / d)
    sizes = 10 ** rng.uniform(-3 if d < 5 else -2, -0.5, (half, 1)) * (high - low)
    near = best[rng.integers(len(best), size=half)] + moves * sizes
    return np.vstack([low + (high - low) * rng.random((half, d)), near.clip(low, high)])


def maximise(
    criterion: Any,
    box: Box,
    best: np.ndarray,
    taken: np.ndarray,
    like: Tensor,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float]:
    """The best point of the box that is not ``taken``, and the criterion's value there."""
    bounds = like.new_tensor(np.array(box))
    if isinstance(criterion, OneShotAcquisitionFunction):  # It needs starts for its fantasies too.
        x, value = optimize_acqf(criterion, bounds, 1, _RESTARTS, 64, options={"maxiter": 50})
        return x[0].detach().cpu().numpy(), float(value)
    raw = like.new_tensor(raw_samples(box, best, rng)).unsqueeze(-2)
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


def space_filling(taken: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Of some random points in the unit cube, the one farthest from those ``taken``."""
    points = rng.random((32, taken.shape[1]))
    return points[cdist(points, taken).min(1).argmax()] if len(taken) else points[0]
