"""Minimising equation 15 of Petit 2022 for several relaxation sets at once, and choosing one.

Sets are ``c x G x J x 2``, and the first of the candidates is empty.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.indexing import BatchIndex
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.newton import best_modes
from torchkrig.core.parameters import FreeRates, Prior
from torchkrig.methods import estimation
from torchkrig.methods.relaxed import censoring, relaxation
from torchkrig.methods.relaxed.regularity import REGULARITIES, MaternRates
from torchkrig.methods.relaxed.tcrps import truncated_crps

_ROUGH, _CLOSE = 0.1, 1e-2  # tolerances in nats, for the candidates and for the winner
_HOP, _HOPS, _HOP_ROUNDS = 2.0, 10, 4  # the deviation of a log rate's move, and how many to try


@dataclass(frozen=True)
class Optima:
    """The best parameters found, for each set and then each group."""

    phi: Tensor  # B x P
    variance: Tensor  # B
    value: Tensor  # B, equation 15
    regularity: Tensor  # B, unused unless it is estimated

    def followed_by(self, other: "Optima") -> "Optima":
        """Both batches as one."""
        return Optima(*map(torch.cat, zip(vars(self).values(), vars(other).values(), strict=True)))

    def updated(self, members: BatchIndex, rows: "Optima") -> "Optima":
        """With ``rows`` in place of those members."""
        pairs = zip(vars(self).values(), vars(rows).values(), strict=True)
        return Optima(*(old.index_copy(0, members.device, new) for old, new in pairs))


@dataclass(frozen=True)
class JointProblem:
    """The ``plain`` likelihood of ``G`` groups, and its prior."""

    plain: Likelihood
    prior: Prior
    free_regularity: bool

    def _tiled(self, copies: int, regularity: Tensor) -> Likelihood:
        tiled = BatchIndex.tiled(len(self.plain.y), copies, regularity.device).of(self.plain)
        if not self.free_regularity:
            return tiled
        assert isinstance(own := tiled.covariance, FreeRates)
        covariance = MaternRates(own.family, own.columns, regularity.cpu().numpy())
        return replace(tiled, covariance=covariance)

    def _likelihood(self, sets: Tensor, regularity: Tensor) -> relaxation.RelaxedLikelihood:
        """The likelihood at the best values, for each set and then each group."""
        y = self.plain.y
        lower, upper = (limit.flatten(0, 1) for limit in relaxation.value_limits(y, sets))
        tiled = self._tiled(len(sets), regularity)
        side = torch.zeros_like(lower)
        return relaxation.RelaxedLikelihood(**vars(tiled), lower=lower, upper=upper, side=side)

    def _solve(
        self, sets: Tensor, starts: Tensor, tolerance: float, regularity: Tensor | None = None
    ) -> Optima:
        """The best mode from ``restarts x (c·G) x P`` starts, under that or any ``regularity``."""
        B = starts.shape[1]
        if regularity is None:
            tried = REGULARITIES if self.free_regularity else np.array([math.nan])
            regularity = starts.new_tensor(tried.repeat(B))
            sets, starts = sets.repeat(len(tried), 1, 1, 1), starts.repeat(1, len(tried), 1)
        prior = BatchIndex.tiled(len(self.plain.y), len(sets), sets.device).of(self.prior)
        modes = best_modes(self._likelihood(sets, regularity), prior, starts, tolerance=tolerance)
        best = modes.value.view(-1, B).argmin(0).cpu().numpy()
        every = Optima(modes.phi, modes.variance, modes.value, regularity)
        return BatchIndex(best * B + np.arange(B), sets.device).of(every)

    def candidates(self, sets: Tensor, plain: Optima, earlier: Tensor | None) -> Optima:
        """A rough fit for each set, from the ``plain`` one and from those of an ``earlier`` fit."""
        if self.free_regularity:
            plain = self._solve(sets[:1], plain.phi.unsqueeze(0), _ROUGH)
        if len(sets) == 1:
            return plain
        cold = plain.phi.repeat(1, len(sets) - 1, 1)
        alike = earlier is not None and earlier.shape == cold.shape[1:]
        starts = estimation.warm_starts(cold, earlier if alike else None)
        return plain.followed_by(self._solve(sets[1:], starts, _ROUGH))

    def validate(self, sets: Tensor, found: Optima, interest: Tensor) -> np.ndarray:
        """Each group's candidate with the least leave-one-out tCRPS (equation 33)."""
        y, moments = self.plain.y, self._likelihood(sets, found.regularity).leave_one_out(found.phi)
        mean, variance = (t.view(-1, *y.shape, 1) for t in moments)
        low, high = interest.unsqueeze(-3).unbind(-1)
        each = truncated_crps(mean, variance.sqrt(), y.unsqueeze(-1), low, high)
        scores = each.sum(-1).mean(-1).nan_to_num(nan=math.inf)
        # Of scores that are as good as equal, take no relaxation, or else the widest.
        spread = y.clamp(interest[:, :1, 0], interest[:, -1:, 1]).std(-1, correction=0)
        return (scores <= scores.amin(0) * (1 + 1e-6) + 1e-5 * spread).cpu().numpy().argmax(0)

    def polish(self, sets: Tensor, found: Optima, winner: np.ndarray, fresh: Tensor) -> Optima:
        """With each group's ``winner`` fitted closely, from its rough fit and ``fresh`` starts.

        An input that the plain fit ignores has no gradient, though the relaxed values may need it.
        """
        if not len(groups := np.flatnonzero(winner + self.free_regularity)):
            return found
        some = BatchIndex(groups, sets.device)
        rows = BatchIndex(winner[groups] * len(winner) + groups, sets.device)
        starts = torch.cat([rows.of(found.phi)[None], fresh.index_select(1, some.device)])
        own = rows.of(sets.flatten(0, 1))[None]
        return found.updated(rows, some.of(self)._solve(own, starts, _CLOSE))

    def hop(self, sets: Tensor, found: Optima, winner: np.ndarray, seed: int) -> Optima:
        """Fit each ``winner`` from random rates around its own, for as long as that gains a nat.

        The values adapt to the rates, which gives equation 15 many minima. Every other start
        is around the mean rate, to wake the inputs that the fit ignores.
        """
        rng, layout = np.random.default_rng(seed), self.plain.layout
        groups = np.flatnonzero(winner)
        for _ in range(_HOP_ROUNDS):
            if not len(groups):
                break
            some = BatchIndex(groups, sets.device)
            rows = BatchIndex(winner[groups] * len(winner) + groups, sets.device)
            now, own = rows.of(found), rows.of(sets.flatten(0, 1))[None]
            starts = now.phi.repeat(1 + _HOPS, 1, 1)
            logs = starts[1:, :, layout["rates"]]
            logs[::2] = logs[::2].exp().mean(-1, keepdim=True).log()
            logs += logs.new_tensor(rng.normal(0, _HOP, (_HOPS, 1, logs.shape[-1])))
            best = some.of(self)._solve(own, starts, _CLOSE, now.regularity)
            found = found.updated(rows, best)
            groups = groups[(now.value - best.value > 1).cpu().numpy()]
        return found

    def submodels(self, best: Optima, own: Tensor, censored: bool) -> dict[str, Tensor]:
        """The fields of a fit, from each group's ``best`` under its ``own`` set (``G x J x 2``)."""
        likelihood = self._tiled(1, best.regularity)
        if censored:
            limits = relaxation.value_limits(likelihood.y, own)
            fields = censoring.most_probable(
                likelihood, self.prior, best.phi, best.variance, limits
            )
        else:
            fields = estimation.submodels(likelihood, best.phi.unsqueeze(1))
            fields["variance"] = best.variance.unsqueeze(1)
        return fields | ({"regularity": best.regularity[:, None]} if self.free_regularity else {})
