"""The relaxed values: the most probable ones within their limits (Petit 2022, section 3.2).

For a given covariance they solve a quadratic programme, equation 14. The likelihood at that
solution is the objective of equation 15, which ``selection`` minimises.

The programme is solved by an active-set method. Each value is *held* at a limit or is *free*, and a
tensor ``side`` says which: -1 at the lower limit, 1 at the upper, and 0 if free. A *pivot* holds a
free value or releases a held one.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.indexing import BatchIndex
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.linalg import Factor, add_diagonal_, nugget_floor, try_cholesky
from torchkrig.core.transfer import upload_like
from torchkrig.core.trends import TrendFit

_PATIENCE = 3  # how many exchanges in a row may fail to help, before fewer values are pivoted
_BASE_EXCHANGES = 50  # The search gives up after this many exchanges,
_EXCHANGES_PER_VALUE = 20  # and this many more for each value.
_RELEASE_TOLERANCE = 1e-3  # as a share of the tolerance on the limits
_JITTER_GROWTH = 10


class _Trial(NamedTuple):
    """The best values when a given set of them is held."""

    z: Tensor  # B x n
    inward_move: Tensor  # B x n, about how far a held value would move inside if it were released
    failed: Tensor  # B, whether the covariance of the held values could not be factorised


def relax(K: Tensor, F: Tensor, lower: Tensor, upper: Tensor, side: Tensor) -> Tensor:
    """Minimise ``zᵀPz`` over ``lower <= z <= upper`` exactly (equation 14).

    Block pivoting (Júdice and Pires 1994) exchanges all the values that break a limit or that
    should be released. When that stops helping it exchanges fewer, down to Murty's single pivot,
    which must end. Each exchange reads from the device once, to learn which problems are solved.

    Args:
        K: The covariances, ``B x n x n``.
        F: The trend's basis, ``B x n x k``.
        lower: The lower limits, ``B x n``.
        upper: The upper limits, ``B x n``.
        side: The active set to start from, ``B x n``. It is overwritten with the final one.

    Returns:
        The relaxed values, ``B x n``. They are NaN where ``K`` is too close to singular.
    """
    B, n = side.shape
    device = side.device
    tolerance = _limit_tolerance(K.dtype)
    result = torch.empty_like(side)

    # These, like the arguments, have a row for each problem that is still being solved.
    remaining = np.arange(B)
    trial_side = side.clone()
    fixed = lower == upper
    fewest_wrong = np.full(B, n + 1)
    stalls = np.zeros(B, int)  # exchanges since the number of wrong values last fell
    for _ in range(_BASE_EXCHANGES + _EXCHANGES_PER_VALUE * n):
        at_limit = trial_side != 0
        limit = torch.where(trial_side > 0, upper, lower)
        z, inward_move, failed = _solve_free_values(K, F, limit, fixed | at_limit, trial_side)
        violation = torch.maximum(lower - z, z - upper)
        wrong = (inward_move > _RELEASE_TOLERANCE * tolerance) | (violation > tolerance)
        wrong = wrong & ~(fixed | failed.unsqueeze(-1))

        rows = BatchIndex(remaining, device).on_device
        unsolved = (failed | wrong.any(dim=-1)).unsqueeze(-1)
        result[rows] = z.clamp(lower, upper).masked_fill_(unsolved, math.nan)
        side[rows] = trial_side
        num_wrong = wrong.sum(dim=-1).cpu().numpy()
        if not num_wrong.any():
            break

        stalls = np.where(num_wrong < fewest_wrong, 0, stalls + 1)
        fewest_wrong = np.minimum(fewest_wrong, num_wrong)
        pivots = wrong
        if (stalls > _PATIENCE).any():
            pivots = _fewer_pivots(wrong, at_limit, violation, upload_like(stalls, trial_side))
        violated_side = (z - z.clamp(lower, upper)).sign()
        pivoted_side = torch.where(at_limit, 0.0, violated_side)
        trial_side = torch.where(pivots, pivoted_side, trial_side)

        if not num_wrong.all():  # The problems that are solved leave the batch.
            rest = BatchIndex(np.flatnonzero(num_wrong), device)
            K, F, lower, upper = map(rest.of, (K, F, lower, upper))
            fixed = rest.of(fixed)
            trial_side = rest.of(trial_side)
            remaining = remaining[rest.on_host]
            fewest_wrong = fewest_wrong[rest.on_host]
            stalls = stalls[rest.on_host]
    return result


def _limit_tolerance(dtype: torch.dtype) -> float:
    """How far rounding may put a value past its limit: 2e-9 in float64, and 6e-3 in float32."""
    return 1e3 * torch.finfo(dtype).eps ** 0.75


def _solve_free_values(K: Tensor, F: Tensor, limit: Tensor, held: Tensor, side: Tensor) -> _Trial:
    """Put the ``held`` values at their ``limit``, and predict the others from them by Kriging.

    ``limit``, ``held`` and ``side`` are ``B x n``.
    """
    # A free value gets a row of the identity, so that every problem keeps the size n.
    mask = held.to(K.dtype)
    K_held = (K * mask.unsqueeze(-1)).mul_(mask.unsqueeze(-2))
    L, failed = try_cholesky(add_diagonal_(K_held, 1 - mask))
    factor = Factor(L)
    y_held = limit.where(held, 0.0)
    trend = TrendFit.solve(factor, F * mask.unsqueeze(-1), y_held)
    alpha = trend.alpha(factor)
    prediction = (alpha @ K + trend.beta @ F.mT).squeeze(-2)
    z = torch.where(held, y_held, prediction)

    # α has the Lagrange multipliers. Times a conditional variance, each is in the units of z.
    conditional_variances = factor.L.diagonal(dim1=-2, dim2=-1).square()
    inward_move = side * alpha.squeeze(-2) * conditional_variances
    return _Trial(z, inward_move, failed)


def _fewer_pivots(wrong: Tensor, at_limit: Tensor, violation: Tensor, stalls: Tensor) -> Tensor:
    """Which ``wrong`` values (``B x n``) to pivot, after ``stalls`` (``B``) useless exchanges.

    A problem that has stalled only releases values or, if there is none to release, holds the one
    with the worst violation. After ``n`` stalls it pivots only its first wrong value (Murty).
    """
    n = wrong.shape[-1]
    stalls = stalls.unsqueeze(-1)
    releases = wrong & at_limit
    worst = wrong & (violation == violation.amax(dim=-1, keepdim=True))
    careful = torch.where(releases.any(dim=-1, keepdim=True), releases, worst)
    first = wrong & (wrong.cumsum(dim=-1) == 1)
    when_stalled = torch.where(stalls <= n, careful, first)
    return torch.where(stalls <= _PATIENCE, wrong, when_stalled)


def relax_with_jitter(K: Tensor, F: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Call ``relax`` with every value free at first, and add jitter to each ``K`` that needs it.

    The arguments and the result are those of ``relax``.
    """
    z = relax(K, F, lower, upper, side=torch.zeros_like(lower))
    jitter = nugget_floor(K)
    while z.isnan().any() and jitter < 1:
        jittered = add_diagonal_(K.clone(), jitter)
        retried = relax(jittered, F, lower, upper, side=torch.zeros_like(lower))
        z = torch.where(z.isnan(), retried, z)
        jitter = _JITTER_GROWTH * jitter
    return z


@dataclass(frozen=True)
class RelaxedLikelihood(Likelihood):
    """The negative log-likelihood of the relaxed values, which equation 15 minimises.

    Those values are optimal for each covariance, so the gradient is the ordinary one at them.
    """

    lower: Tensor = field(kw_only=True)  # B x n
    upper: Tensor = field(kw_only=True)  # B x n
    side: Tensor = field(kw_only=True)  # B x n, the last active set, from which the next starts

    def targets(self, K: Tensor) -> Tensor:
        side = self.side
        if len(side) != len(K):  # The members share one row, and each must be free to change it.
            side = side.repeat(len(K), 1)
        return relax(K, self.F, self.lower, self.upper, side)
