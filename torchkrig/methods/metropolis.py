"""Random-walk Metropolis chains as one batch, and their diagnostics."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

_TARGET_ACCEPTANCE = 0.35
_AXIAL_SHARE = 0.4


def sample(
    energy: Callable[[Tensor], Tensor],
    mode: Tensor,
    root: Tensor,
    chains: int,
    draws: int,
    rng: np.random.Generator,
) -> tuple[Tensor, Tensor]:
    """Draw from ``exp(-energy)``, which maps ``chains x G x P`` to ``chains x G``.

    Chains start around ``mode`` (``G x P``), and ``root`` (``G x P x P``) turns standard normals
    into a step. A warm-up of a third as many steps tunes its length. Nothing is read back.
    Returns the draws, ``G x chains x draws x P``, and each group's acceptance rate.
    """
    warmup, P = max(draws // 3, 10), mode.shape[-1]
    normals = mode.new_tensor(rng.normal(size=(warmup + draws + 1, chains, 1, 1, P)))
    thresholds = mode.new_tensor(rng.exponential(size=(warmup + draws, chains, 1)))
    moves = (normals @ root).squeeze(-2)
    now = mode + moves[-1]
    # Components stand in for one another, which bends the posterior away from its Gaussian
    # approximation. Steps of varied length, and some along one axis, get round the bends.
    shape = (warmup + draws + 1, chains, 1, 1)
    axial = rng.random(shape) < (_AXIAL_SHARE if P > 2 else 0)
    jumps = (
        axial
        * (rng.integers(max(P - 1, 1), size=shape) == np.arange(P))
        * 3
        * rng.normal(size=shape)
    )
    moves, jumps = (
        moves * mode.new_tensor(~axial * rng.lognormal(0, 0.5, shape)),
        mode.new_tensor(jumps),
    )
    now = now.where(energy(now).isfinite().unsqueeze(-1), mode)
    value, length = energy(now), torch.full_like(mode[:, :1], 2.38 / math.sqrt(P))
    kept, rate = [], torch.zeros_like(mode[:, 0])
    for step, threshold in enumerate(thresholds):
        trial = now + length * moves[step] + jumps[step]
        proposed = energy(trial)
        accepted = proposed - value < threshold
        now, value = trial.where(accepted.unsqueeze(-1), now), proposed.where(accepted, value)
        share = accepted.to(mode.dtype).mean(0)
        if step < warmup:
            length = length * ((share - _TARGET_ACCEPTANCE) / math.sqrt(step + 1)).exp().unsqueeze(
                -1
            )
        else:
            kept.append(now)
            rate += share / draws
    return torch.stack(kept, -2).transpose(0, 1), rate


def diagnose(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Split R-hat and the effective sample size of ``... x chains x draws x P``, each ``... x P``.

    The autocorrelations are summed in pairs while those are positive (Geyer 1992).
    """
    n = draws.shape[-2] // 4 * 2
    halves = torch.cat([draws[..., :n, :], draws[..., -n:, :]], -3)
    means = halves.mean(-2, keepdim=True)
    centred = (halves - means).movedim(-2, -1)
    spectrum = torch.fft.rfft(centred, 2 * n).abs().square()
    autocovariance = torch.fft.irfft(spectrum)[..., :n].mean(-3) / n
    within = (autocovariance[..., 0] * n / (n - 1)).clamp_min(torch.finfo(draws.dtype).tiny)
    total = within * (n - 1) / n + means.squeeze(-2).var(-2)
    correlation = 1 - (within.unsqueeze(-1) - autocovariance) / total.unsqueeze(-1)
    pairs = correlation.unflatten(-1, (-1, 2)).sum(-1)
    time = 2 * (pairs * (pairs > 0).cumprod(-1)).sum(-1) - 1
    return (total / within).sqrt(), halves.shape[-3] * n / time.clamp_min(0.5)
