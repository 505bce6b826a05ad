"""How much a few chains of draws are worth."""

import torch
from torch import Tensor


def _stay(draws: Tensor) -> Tensor:
    """The mean length of the run of equal values that a draw belongs to, ``... x P``."""
    steps = torch.arange(1, draws.shape[-2], device=draws.device).unsqueeze(-1)
    waited = steps - (steps * draws.diff(dim=-2).ne(0)).cummax(-2).values
    return 1 + 2 * waited.to(draws.dtype).sum(-2).mean(-2) / draws.shape[-2]


def diagnose(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Split R-hat and the effective sample size of ``... x chains x draws x P``, each ``... x P``.

    The autocorrelations are summed in pairs while those are positive (Geyer 1992). They miss a
    chain that hardly ever moves, which the length of its stays gives away.
    """
    n = draws.shape[-2] // 4 * 2
    halves = torch.cat([draws[..., :n, :], draws[..., -n:, :]], -3)
    means = halves.mean(-2, keepdim=True)
    centred = (halves - means).movedim(-2, -1)
    spectrum = torch.fft.rfft(centred, 2 * n).abs().square()
    autocovariance = torch.fft.irfft(spectrum)[..., :n].mean(-3) / n
    within, tiny = autocovariance[..., 0] * n / (n - 1), torch.finfo(draws.dtype).tiny
    total = (within * (n - 1) / n + means.squeeze(-2).var(-2)).clamp_min(tiny)
    correlation = 1 - (within.unsqueeze(-1) - autocovariance) / total.unsqueeze(-1)
    pairs = correlation.unflatten(-1, (-1, 2)).sum(-1)
    time = 2 * (pairs * (pairs > 0).cumprod(-1)).sum(-1) - 1
    return (total / within.clamp_min(tiny)).sqrt(), halves.shape[-3] * n / time.maximum(
        _stay(draws)
    )
