"""Relaxed interpolation (Petit et al. 2022, sections 3.2 and 4.3).

A set of output values is ``... x J x 2``: closed intervals, of which those with ``low > high``
are empty.
"""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.indexing import BatchIndex
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.linalg import Factor, add_diagonal_, nugget_floor, try_cholesky
from torchkrig.core.trends import TrendFit

CANDIDATES = 10
_PATIENCE = 3


def value_limits(y: Tensor, relaxation: Tensor) -> tuple[Tensor, Tensor]:
    """The interval that each of ``... x n`` values may move in (equation 10).

    If one constant would fit them all, nothing would be left to learn from, and none may move.
    """
    low, high = relaxation.unsqueeze(-3).unbind(-1)
    values = y.unsqueeze(-1)
    inside = (low <= values) & (values <= high)
    lower, upper = low.where(inside, values).amin(-1), high.where(inside, values).amax(-1)
    informative = lower.amax(-1, keepdim=True) > upper.amin(-1, keepdim=True)
    return lower.where(informative, y), upper.where(informative, y)


def relax(K: Tensor, F: Tensor, lower: Tensor, upper: Tensor, side: Tensor) -> Tensor:
    """Minimise ``zᵀPz`` over ``lower <= z <= upper`` (equation 14) exactly, for ``B x n x n``.

    The values held at a limit determine the others by Kriging, and their ``α`` are the multipliers.
    Block pivoting (Júdice and Pires 1994) exchanges all that break a limit or have the wrong sign.
    When that stops helping it exchanges fewer, down to Murty's single pivot, which must end.
    ``side`` (``B x n``: -1 at the lower limit, 1 at the upper, 0 free) is the warm start, and is
    updated in place. Each exchange reads back once, to learn who is done. Where ``K`` is too close
    to singular for an answer, the result is NaN.
    """
    (B, n), device = side.shape, side.device
    slack = 1e3 * torch.finfo(K.dtype).eps ** 0.75
    result, active = torch.empty_like(side), np.arange(B)
    fewest, stalls = np.full(B, n + 1), np.zeros(B, int)
    own, fixed = side.clone(), lower == upper
    for _ in range(20 * n + 50):
        held = (fixed | (own != 0)).to(K.dtype)
        limit = upper.where(own > 0, lower).where(held > 0, 0.0)
        masked = add_diagonal_((K * held.unsqueeze(-1)).mul_(held.unsqueeze(-2)), 1 - held)
        L, failed = try_cholesky(masked)
        factor = Factor(L)
        trend = TrendFit.solve(factor, F * held.unsqueeze(-1), limit)
        alpha = trend.alpha(factor)
        z = limit.where(held > 0, (alpha @ K + trend.beta @ F.mT).squeeze(-2))
        # Times a pivot squared, a multiplier is about how far the value would move if released.
        pullback = own * alpha.squeeze(-2) * factor.L.diagonal(dim1=-2, dim2=-1).square()
        breach = torch.maximum(lower - z, z - upper)
        wrong = ~(fixed | failed.unsqueeze(-1)) & ((pullback > 1e-3 * slack) | (breach > slack))

        rows = BatchIndex(active, device).device
        unsolved = (failed | wrong.any(-1)).unsqueeze(-1)
        result[rows], side[rows] = z.clamp(lower, upper).masked_fill_(unsolved, math.nan), own
        counts = wrong.sum(-1).cpu().numpy()
        if not counts.any():
            break
        stalls = np.where(counts < fewest, 0, stalls + 1)
        fewest = np.minimum(fewest, counts)
        if (stalls > _PATIENCE).any():
            wrong = _fewer_pivots(wrong, own != 0, breach, own.new_tensor(stalls).unsqueeze(-1))
        own = torch.where(own != 0, 0.0, (z - z.clamp(lower, upper)).sign()).where(wrong, own)
        if not counts.all():
            rest = BatchIndex(np.flatnonzero(counts), device)
            K, F, lower, upper, fixed, own = map(rest.of, (K, F, lower, upper, fixed, own))
            active, fewest, stalls = active[rest.host], fewest[rest.host], stalls[rest.host]
    return result


def relax_surely(K: Tensor, F: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """``relax`` from cold, with jitter on those matrices alone that need it."""
    z, jitter = relax(K, F, lower, upper, torch.zeros_like(lower)), nugget_floor(K)
    while z.isnan().any() and jitter < 1:
        again = relax(add_diagonal_(K.clone(), jitter), F, lower, upper, torch.zeros_like(lower))
        z, jitter = again.where(z.isnan(), z), 10 * jitter
    return z


def _fewer_pivots(wrong: Tensor, held: Tensor, breach: Tensor, stalls: Tensor) -> Tensor:
    """First release alone, or hold the worst breach alone; in the end, change the first only."""
    releases = wrong & held
    worst = wrong & (breach == breach.amax(-1, keepdim=True))
    careful = releases.where(releases.any(-1, keepdim=True), worst)
    first = wrong & (wrong.cumsum(-1) == 1)
    return wrong.where(stalls <= _PATIENCE, careful.where(stalls <= wrong.shape[-1], first))


@dataclass(frozen=True)
class RelaxedLikelihood(Likelihood):
    """The likelihood at the best relaxed values, whose minimum is that of equation 15.

    Those values are optimal, so its gradient is the ordinary one.
    """

    lower: Tensor = field(kw_only=True)
    upper: Tensor = field(kw_only=True)
    side: Tensor = field(kw_only=True)

    def targets(self, K: Tensor) -> Tensor:
        side = self.side if len(self.side) == len(K) else self.side.repeat(len(K), 1)
        return relax(K, self.F, self.lower, self.upper, side)


def best_quarter(y: Tensor, maximize: bool) -> Tensor:
    """The range of the best quarter of ``... x n`` values, as a set ``... x 1 x 2``."""
    costs = -y if maximize else y
    least, cut = costs.amin(-1, keepdim=True), costs.quantile(0.25, -1, keepdim=True)
    # Ties at the best value would leave the range empty: go halfway to the next one.
    following = costs.where(costs > least, math.inf).amin(-1, keepdim=True)
    cut = cut.where(cut > least, (least + following) / 2)
    ends = (
        [-cut, torch.full_like(cut, math.inf)]
        if maximize
        else [torch.full_like(cut, -math.inf), cut]
    )
    return torch.stack(ends, -1)


def around(y: Tensor, level: Tensor) -> Tensor:
    """The range around ``level`` (``... x 1``) that holds the nearest quarter of the values."""
    radius = best_quarter((y - level).abs(), maximize=False)[..., 1]
    return torch.stack([level - radius, level + radius], -1)


def nested_sets(y: Tensor, interest: Tensor) -> Tensor:
    """Ten ever smaller relaxation sets outside the sorted ``interest``: ``10 x ... x (J + 1) x 2``.

    Each range of interest grows geometrically, about its middle or about the best value, until it
    would hold all of ``y`` (sections 4.4 and 5.3.1).
    """
    low, high = interest.unbind(-1)
    least, most = y.amin(-1, keepdim=True), y.amax(-1, keepdim=True)
    gap = 1e-3 * (most - least) + torch.finfo(y.dtype).eps
    anchor = ((low + high) / 2).where(low.isfinite(), least.where(least < high, high - gap))
    anchor = anchor.where(high.isfinite(), most.where(most > low, low + gap))
    radius = (high - anchor).where(high.isfinite(), anchor - low)
    reach = torch.maximum((most - anchor) * high.isfinite(), (anchor - least) * low.isfinite())
    steps = y.new_tensor(np.arange(CANDIDATES) / CANDIDATES).view(-1, *[1] * low.dim())
    growth = (radius * ((reach / radius).clamp_min(1) ** steps - 1)).nan_to_num(0, 0, 0)
    edge = torch.full_like(growth[..., :1], math.inf)
    starts = torch.cat([-edge, (high + growth).cummax(-1).values], -1)
    stops = torch.cat([(low - growth).flip(-1).cummin(-1).values.flip(-1), edge], -1)
    return torch.stack([starts, stops], -1)
