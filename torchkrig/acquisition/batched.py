"""Maximising the criterion of every entry of a batched model at once, each in its own box."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.acquisition import OneShotAcquisitionFunction
from torch import Tensor

from torchkrig.acquisition.lbfgs import gen_candidates_lbfgs
from torchkrig.core.transfer import upload_like
from torchkrig.data import checks
from torchkrig.space import box
from torchkrig.space.coding import Region


def evaluate(criterion: AcquisitionFunction, X: Tensor) -> Tensor:
    """The values at ``b x batch x q x d``, of shape ``b x batch``; ``-inf`` where they are NaN."""
    with torch.no_grad():
        values = criterion(X)
    return values.reshape(X.shape[:-2]).nan_to_num(nan=-torch.inf, neginf=-torch.inf)


def best_of_each_kind(raw: Tensor, values: Tensor, kinds: int, count: int) -> Tensor:
    """The best ``count`` points of each kind, ``(kinds count) x batch x q x d``.

    Points near the best observations would otherwise take every place.

    Args:
        raw: ``b x batch x q x d``, in equal blocks of one kind each.
        values: Theirs, ``b x batch``.
    """
    best = values.unflatten(0, (kinds, -1)).topk(count, dim=1).indices
    return raw.unflatten(0, (kinds, -1)).take_along_dim(best[..., None, None], dim=1).flatten(0, 1)


def optimize_acqf_batched(
    acq_function: AcquisitionFunction,
    bounds: Tensor,
    q: int = 1,
    num_restarts: int = 8,
    raw_samples: int = 256,
    *,
    around: Tensor | None = None,
    options: Mapping[str, Any] | None = None,
    seed: int | None = None,
) -> tuple[Tensor, Tensor]:
    """Maximise a criterion for every entry of its model's batch, in one batch on the device.

    It is BoTorch's ``optimize_acqf`` for a model whose ``train_X`` is ``batch x n x d``. What an
    entry gets depends only on its own data, the seed and its index.

    Args:
        acq_function: A criterion of the batched model. It maps ``b x batch x q x d`` points to
            ``b x batch`` values, as BoTorch's do.
        bounds: ``2 x d``, or ``batch x 2 x d`` to give each entry its own box.
        q: How many points to choose together.
        num_restarts: How many of the raw samples are improved by L-BFGS.
        raw_samples: How many random sets of ``q`` points are compared first.
        around: The best points so far, ``batch x k x d``. Half of the raw samples and of the
            restarts then lie near them, which matters from about ten inputs on.
        options: Those of ``gen_candidates_lbfgs``.
        seed: An integer leaves torch's generator alone. None takes a seed from it.

    Returns:
        The best points, ``batch x q x d``, and their values, of shape ``batch``.
    """
    if isinstance(acq_function, OneShotAcquisitionFunction):
        raise TypeError(
            f"{type(acq_function).__name__} is a one-shot criterion, which needs starts for its "
            "fantasies. Use BoTorch's optimize_acqf on one model at a time."
        )
    batch = acq_function.model.batch_shape
    corners = _by_entry(bounds, "bounds", batch, rows=2)
    if not (corners[:, 0] <= corners[:, 1]).all():
        raise ValueError("bounds has a low end above its high end. Give the lows as its first row.")
    q = checks.whole_number(q, "q")
    num_restarts = checks.whole_number(num_restarts, "num_restarts")
    raw_samples = checks.whole_number(raw_samples, "raw_samples", least=num_restarts)
    if seed is None:
        seed = int(torch.randint(2**62, (), device="cpu"))
    seed = checks.whole_number(seed, "seed", least=0)
    rng = box.Generators([np.random.default_rng([seed, i]) for i in range(batch.numel())])

    region = Region(corners[:, 0], corners[:, 1])
    kinds = 1 if around is None else 2
    count = -(-raw_samples // kinds) * q
    points = box.uniform(region, count, rng)
    if around is not None:
        centres = _by_entry(around, "around", batch, columns=corners.shape[-1])
        points = np.concatenate([points, box.near(centres, region, count, rng)], axis=1)
    raw = upload_like(points, bounds).view(*batch, -1, q, points.shape[-1]).movedim(-3, 0)

    starts = best_of_each_kind(raw, evaluate(acq_function, raw), kinds, -(-num_restarts // kinds))
    lower, upper = bounds.split(1, dim=-2)
    ends, values = gen_candidates_lbfgs(starts, acq_function, lower, upper, options)
    return best_of_each_kind(ends, values, kinds=1, count=1)[0], values.amax(dim=0)


def _by_entry(
    table: Tensor, name: str, batch: torch.Size, rows: int = -1, columns: int = -1
) -> np.ndarray:
    """A finite table for each entry of the ``batch``, as ``entries x rows x columns``."""
    if not (isinstance(table, Tensor) and table.is_floating_point() and table.dim() >= 2):
        raise TypeError(f"{name} must be a floating-point tensor with a column for each input.")
    wanted = (table.shape[-2] if rows < 0 else rows, table.shape[-1] if columns < 0 else columns)
    if table.shape not in (wanted, (*batch, *wanted)) or not table.numel():
        raise ValueError(
            f"{name} has shape {tuple(table.shape)}. Give {wanted}, or {(*batch, *wanted)} for "
            "the model's batch."
        )
    checks.require_finite(table, name, "Give finite numbers.")
    return table.detach().expand(*batch, *wanted).reshape(-1, *wanted).double().cpu().numpy()
