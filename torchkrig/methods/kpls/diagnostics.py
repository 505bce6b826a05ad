"""Convergence diagnostics for chains of draws, which tell how far to trust ``BayesianKPLS``."""

from typing import NamedTuple

import torch
from torch import Tensor


class Convergence(NamedTuple):
    """The diagnostics of each of ``P`` parameters."""

    r_hat: Tensor  # ... x P, near 1 if the halves of all the chains agree
    effective_size: Tensor  # ... x P, the number of independent draws that would be as precise


def diagnose(draws: Tensor) -> Convergence:
    """Compute split R-hat and the effective sample size.

    Args:
        draws: The chains, ``... x chains x draws x P``.

    Returns:
        Both diagnostics, each ``... x P``.
    """
    n = draws.shape[-2] // 4 * 2  # the length of half a chain, made even so that the lags pair up
    halves = torch.cat([draws[..., :n, :], draws[..., -n:, :]], dim=-3)
    means = halves.mean(dim=-2, keepdim=True)
    autocovariance = _autocovariance(halves - means)

    tiny = torch.finfo(draws.dtype).tiny
    within = autocovariance[..., 0] * n / (n - 1)
    between = means.squeeze(-2).var(dim=-2)
    total = (within * (n - 1) / n + between).clamp_min(tiny)
    r_hat = (total / within.clamp_min(tiny)).sqrt()

    autocorrelation = 1 - (within.unsqueeze(-1) - autocovariance) / total.unsqueeze(-1)
    # The autocorrelations miss a chain that hardly ever moves. Its repeats give it away.
    time = _autocorrelation_time(autocorrelation).maximum(_mean_repeats(draws))
    num_draws = halves.shape[-3] * n
    return Convergence(r_hat, effective_size=num_draws / time)


def _autocovariance(centred: Tensor) -> Tensor:
    """The mean autocovariance of ``... x chains x n x P`` at each lag, ``... x P x n``."""
    n = centred.shape[-2]
    # Padding to twice the length keeps the transform from wrapping round.
    spectrum = torch.fft.rfft(centred.movedim(-2, -1), n=2 * n).abs().square()
    return torch.fft.irfft(spectrum)[..., :n].mean(dim=-3) / n


def _autocorrelation_time(autocorrelation: Tensor) -> Tensor:
    """Sum the lags (the last dimension) in pairs, while those are positive (Geyer 1992)."""
    pairs = autocorrelation.unflatten(-1, (-1, 2)).sum(dim=-1)
    all_positive_so_far = (pairs > 0).cumprod(dim=-1)
    return 2 * (pairs * all_positive_so_far).sum(dim=-1) - 1


def _mean_repeats(draws: Tensor) -> Tensor:
    """How many equal values in a row a draw is one of, on average.

    It maps ``... x chains x draws x P`` to ``... x P``.
    """
    length = draws.shape[-2]
    steps = torch.arange(1, length, device=draws.device).unsqueeze(-1)
    moved = draws.diff(dim=-2).ne(0)
    last_move = (steps * moved).cummax(dim=-2).values
    equal_before = (steps - last_move).to(draws.dtype)
    # On average a draw has as many equal ones after it as before it.
    return 1 + 2 * equal_before.sum(dim=-2).mean(dim=-2) / length
