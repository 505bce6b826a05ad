"""Taking sub-models from fitted ``Hypotheses``: their modes, or draws from around those.

See docs/explanations/adaptive.md, under "Combination".
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.indexing import BatchIndex
from torchkrig.core.newton import Curvature
from torchkrig.core.transfer import upload_like
from torchkrig.methods.adaptive.hypotheses import COUNT, MIN_WEIGHT, RIDGE, Hypotheses

# Without this on the precision's diagonal, a draw would bring back inputs that the mode ignores.
_EXTRA_PRECISION = 1.5


class Selection(NamedTuple):
    """The ``p`` sub-models of each of ``G`` groups."""

    phi: Tensor  # G x p x P, their parameters
    which: np.ndarray  # G x p, their hypotheses
    weights: np.ndarray  # G x p


def _modes_of(hypotheses: Hypotheses, which: np.ndarray) -> Tensor:
    """Return the modes, ``G x k x P``, of each group's ``k`` hypotheses in ``which``."""
    G, k = which.shape
    groups = np.arange(G).repeat(k)
    return hypotheses.look_up(hypotheses.phi, groups, which.ravel()).unflatten(0, (G, k))


def weighted_modes(hypotheses: Hypotheses, most: int) -> Selection:
    """Take the modes of the hypotheses that have weight, heaviest first.

    Args:
        hypotheses: The fitted hypotheses.
        most: The most sub-models to take for a group.

    Returns:
        As many for each group. One that has too few repeats its best mode, with a weight of 0.
    """
    weights = hypotheses.weights
    counts = (weights >= MIN_WEIGHT).sum(axis=1)
    p = min(most, int(counts.max()))
    heaviest = np.argsort(-weights, axis=1, kind="stable")[:, :p]
    kept = np.take_along_axis(weights, heaviest, axis=1)
    kept = np.where(kept >= MIN_WEIGHT, kept, 0)
    which = np.where(kept > 0, heaviest, heaviest[:, :1])
    return Selection(_modes_of(hypotheses, which), which, kept / kept.sum(axis=1, keepdims=True))


def _laplace_offsets(hypotheses: Hypotheses, which: np.ndarray, rng: np.random.Generator) -> Tensor:
    """Draw an offset from the mode, ``G x k x P``, for each of the ``G x k`` hypotheses."""
    G, k = which.shape
    model = hypotheses.model
    full_size = model.layout.size
    size = full_size if (which == RIDGE).any() else model.size

    # One factorisation serves all the draws from a hypothesis.
    flat_index = np.arange(G)[:, None] * COUNT + which
    distinct, place = np.unique(flat_index, return_inverse=True)
    groups, distinct_which = np.divmod(distinct, COUNT)
    root = hypotheses.look_up(hypotheses.information_root, groups, distinct_which)[:, :size]
    diagonal = hypotheses.look_up(hypotheses.prior_curvature, groups, distinct_which)[:, :size]
    precision = Curvature(root, diagonal + _EXTRA_PRECISION)

    # The ridge's normals are always drawn, so that no group's draws depend on another's ridge.
    normals = rng.normal(size=(1, k, full_size + root.shape[-1]))
    normals = np.delete(normals, slice(size, full_size), axis=-1)
    candidates = precision.sample(upload_like(normals, root))  # k for each distinct hypothesis

    rows = place.reshape(G, k) * k + np.arange(k)
    offsets = candidates.flatten(0, 1)[BatchIndex(rows.ravel(), root.device).on_device]
    offsets = torch.nn.functional.pad(offsets, (0, full_size - size))
    has_ridge = upload_like(which.ravel() == RIDGE, offsets).unsqueeze(-1)
    offsets[:, model.layout["ridge"]] *= has_ridge
    return offsets.view(G, k, -1)


def antithetic_draws(hypotheses: Hypotheses, p: int, rng: np.random.Generator) -> Selection:
    """Draw sub-models in antithetic pairs from the hypotheses' Laplace posteriors.

    Args:
        hypotheses: The fitted hypotheses.
        p: How many sub-models to take for each group. If it is odd, the last is a mode.
        rng: The source of the draws, which the groups share.

    Returns:
        Sub-models of equal weight.
    """
    pairs = (p + 1) // 2
    # Systematic sampling gives each hypothesis a share of the pairs that matches its weight.
    quantiles = (np.arange(pairs) + 0.5) / pairs
    cumulative = hypotheses.weights.cumsum(axis=1)
    which = (cumulative[:, None, :] < quantiles[:, None]).sum(axis=-1)

    offsets = _laplace_offsets(hypotheses, which, rng).repeat_interleave(2, dim=1)
    centres = _modes_of(hypotheses, which).repeat_interleave(2, dim=1)
    signs = np.tile([1.0, -1.0], pairs)
    signs[2 * (p // 2) :] = 0
    phi = centres + offsets * upload_like(signs, offsets).unsqueeze(-1)
    weights = np.full((len(which), p), 1 / p)
    return Selection(phi[:, :p], which.repeat(2, axis=1)[:, :p], weights)
