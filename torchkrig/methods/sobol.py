"""Sobol's indices of functions that are drawn from a posterior, by picking and freezing inputs.

Two samples of points, ``A`` and ``B``, are drawn independently. ``A_i`` is ``A`` with input ``i``
taken from ``B``. The estimators are those of ``scipy.stats.sobol_indices``, batched over the
functions (Marrel and others 2009 treat each path of a Gaussian process in this way).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchkrig.core import draws, fourier
from torchkrig.core.kernels.base import Path
from torchkrig.core.linalg import in_blocks
from torchkrig.core.paths import component_paths
from torchkrig.core.rules import Mixture
from torchkrig.methods.pooled import systematic_picks, with_pooled_features

BLOCKS = 8
"""The sample is resampled in this many parts, each of which fills the space by itself."""

_PATHS = 64
_RESAMPLES = 8  # of the blocks, for each path
_FEWEST_SAMPLES = 256
_MOST_SAMPLES = 4096
_WORK = 2e8  # The default sample evaluates about this many kernels and waves for each output.


class IndexDraws(NamedTuple):
    """One order of Sobol's indices, for each of some equally likely functions.

    Attributes:
        estimates: The indices from the whole sample, ``... x paths x d``.
        resampled: Those from bootstrap resamples of its blocks, ``... x draws x d``. Their spread
            holds the error of the integration as well as the doubt about the function.
    """

    estimates: Tensor
    resampled: Tensor


def default_num_samples(rule: Mixture, num_varied: int) -> int:
    """Choose a power of 2 for the size of ``A``, so that any model takes about the same time."""
    n = rule.batch.alpha.shape[-1]
    kernels = rule.weights.shape[-1] * n
    waves = rule.probabilities.shape[-1] * fourier.FEATURES
    affordable = _WORK / ((num_varied + 2) * (kernels + waves))
    return 2 ** round(math.log2(min(max(affordable, _FEWEST_SAMPLES), _MOST_SAMPLES)))


def equally_likely_paths(rule: Mixture) -> Path:
    """Draw paths of a posterior, from each component in proportion to its probability.

    Args:
        rule: The posterior.

    Returns:
        A function from points ``... x 1 x N x d`` to values ``paths x ... x N``, which works in
        bounded memory.
    """
    probabilities = rule.probabilities
    paths_each = math.ceil(_PATHS * float(probabilities.max()))
    paths = component_paths(with_pooled_features(rule), torch.Size([paths_each]))
    components = systematic_picks(probabilities, _PATHS)
    # A component's picks are adjacent, so they get different paths of it.
    turns = torch.arange(_PATHS, device=components.device) % paths_each
    picks = components * paths_each + turns

    def picked_paths(x: Tensor) -> Tensor:
        values = paths(x).movedim(0, -2).flatten(-3, -2)
        index = picks.unsqueeze(-1).expand(*values.shape[:-2], _PATHS, values.shape[-1])
        return values.gather(-2, index).movedim(-2, 0)

    *batch, _, n = rule.batch.alpha.shape
    return lambda x: in_blocks(picked_paths, x, tuple(batch), max(n, paths_each))


def _block_means(values: Tensor) -> Tensor:
    """Average ``... x N`` over each block of the sample, to ``... x BLOCKS``."""
    return values.unflatten(-1, (BLOCKS, -1)).mean(dim=-1)


def _bootstrap_weights(num_paths: int) -> Tensor:
    """Draw the weight of each block in each resample, ``paths x resamples x BLOCKS``."""
    picks = (BLOCKS * draws.uniform((num_paths, _RESAMPLES, BLOCKS, 1))).floor()
    return (picks == torch.arange(BLOCKS, device="cpu")).double().mean(dim=-2)


def _shares(parts: Tensor, variance: Tensor, weights: Tensor, least_variance: Tensor) -> Tensor:
    """Divide the parts of the variance by the whole, under each weighting of the blocks.

    Args:
        parts: Each input's part in each block, ``... x paths x BLOCKS x d``.
        variance: The variance in each block, ``... x paths x BLOCKS x 1``.
        weights: The weightings, ``paths x count x BLOCKS``.
        least_variance: A function with less variance is flat, and its shares are 0. It is ``...``.

    Returns:
        The shares, ``... x (paths * count) x d``.
    """
    whole = weights @ variance
    is_flat = whole <= least_variance[..., None, None, None]
    return torch.where(is_flat, 0, weights @ parts / whole).flatten(-3, -2)


def sobol_draws(
    functions: Path, A: Tensor, B: Tensor, varied: Sequence[bool], least_variance: Tensor
) -> tuple[IndexDraws, IndexDraws]:
    """Estimate the indices of several functions (Saltelli and others 2010, table 2, b and f).

    Args:
        functions: They map points ``batch x N x d`` to values ``paths x batch x m x N``.
        A: A sample of the inputs, ``batch x N x d``, where ``BLOCKS`` divides ``N``.
        B: Another, which is independent of it.
        varied: Whether each input varies. One that does not costs nothing, and has indices of 0.
        least_variance: The variance up to which an output counts as constant, ``batch x m``.

    Returns:
        The first-order indices and the total ones, with ``batch x m`` as their first dimensions.
    """
    at_A = functions(A).movedim(0, -2)
    at_B = functions(B).movedim(0, -2)
    mean = (at_A + at_B).mean(dim=-1, keepdim=True) / 2
    centred_A = at_A - mean
    centred_B = at_B - mean
    variance = _block_means(centred_A.square() + centred_B.square()).unsqueeze(-1) / 2

    inputs = torch.arange(A.shape[-1], device=A.device)
    first_parts = []
    total_parts = []
    for i, is_varied in enumerate(varied):
        at_A_i = functions(torch.where(inputs == i, B, A)).movedim(0, -2) if is_varied else at_A
        change = at_A_i - at_A
        first_parts.append(_block_means(centred_B * change))
        total_parts.append(_block_means(change.square()) / 2)

    resamples = _bootstrap_weights(at_A.shape[-2]).to(variance)
    evenly = torch.full_like(resamples[:, :1], 1 / BLOCKS)

    def indices(by_input: list[Tensor]) -> IndexDraws:
        parts = torch.stack(by_input, dim=-1)
        return IndexDraws(
            estimates=_shares(parts, variance, evenly, least_variance),
            resampled=_shares(parts, variance, resamples, least_variance),
        )

    return indices(first_parts), indices(total_parts)
