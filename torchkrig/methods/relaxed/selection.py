"""Fitting several candidate relaxation sets at once, and choosing one (Petit 2022, section 4).

Each candidate gets a rough minimum of equation 15. The one with the best leave-one-out score wins,
and is then fitted closely.

``sets`` is always ``c x G x J x 2``, for ``c`` candidates and ``G`` groups, and its first candidate
is empty. A batch of fits is ordered by candidate and then by group, so it has ``B = c·G`` members.
``winner`` has the index of each group's chosen candidate, which is 0 for no relaxation.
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
from torchkrig.core.transfer import upload_like
from torchkrig.methods import estimation
from torchkrig.methods.relaxed import censoring
from torchkrig.methods.relaxed.regularity import REGULARITIES, MaternRates
from torchkrig.methods.relaxed.relaxation import RelaxedLikelihood
from torchkrig.methods.relaxed.sets import value_limits
from torchkrig.methods.relaxed.tcrps import truncated_crps

_CANDIDATE_TOLERANCE = 0.1  # in nats
_WINNER_TOLERANCE = 1e-2  # in nats

# Two scores tie if they differ by less than the sum of these.
_RELATIVE_TIE = 1e-6  # of the best score
_ABSOLUTE_TIE = 1e-5  # of the values' deviation within the range of interest

# Basin hopping.
_MAX_HOP_ROUNDS = 4
_HOPS_PER_ROUND = 10
_HOP_STD = 2.0  # of the move of a log rate
_MIN_HOP_GAIN = 1  # in nats, for another round to follow


@dataclass(frozen=True)
class Optima:
    """The best parameters found for each member of a batch of fits."""

    phi: Tensor  # B x P
    variance: Tensor  # B
    value: Tensor  # B, the objective of equation 15
    regularity: Tensor  # B, unused unless it is estimated

    def followed_by(self, other: "Optima") -> "Optima":
        """These members and then those of ``other``, as one batch."""
        return Optima(
            phi=torch.cat([self.phi, other.phi]),
            variance=torch.cat([self.variance, other.variance]),
            value=torch.cat([self.value, other.value]),
            regularity=torch.cat([self.regularity, other.regularity]),
        )

    def updated(self, members: BatchIndex, new: "Optima") -> "Optima":
        """A copy in which the rows of ``new`` take the place of those ``members``."""
        index = members.on_device
        return Optima(
            phi=self.phi.index_copy(0, index, new.phi),
            variance=self.variance.index_copy(0, index, new.variance),
            value=self.value.index_copy(0, index, new.value),
            regularity=self.regularity.index_copy(0, index, new.regularity),
        )


def winning_members(winner: np.ndarray, groups: np.ndarray, device: torch.device) -> BatchIndex:
    """Where the winners of those ``groups`` are, in a batch ordered by candidate and then group."""
    G = len(winner)
    return BatchIndex(winner[groups] * G + groups, device)


@dataclass(frozen=True)
class JointProblem:
    """Equation 15, which is minimised jointly in the hyperparameters and the relaxed values.

    Attributes:
        plain: The likelihood of the observed values of ``G`` groups.
        prior: The prior on its parameters.
        free_regularity: Whether Matérn's ``ν`` is estimated too.
    """

    plain: Likelihood
    prior: Prior
    free_regularity: bool

    def fit_candidates(self, sets: Tensor, unrelaxed: Optima, earlier: Tensor | None) -> Optima:
        """Fit every candidate roughly.

        Args:
            sets: The candidates.
            unrelaxed: Each group's fit to its observed values, from which the candidates start.
            earlier: The parameters of an earlier fit's non-empty candidates, ``((c - 1)·G) x P``.
                They are a second start, if that fit had as many candidates.

        Returns:
            The fit of each candidate and group.
        """
        if self.free_regularity:
            unrelaxed = self._minimise(sets[:1], unrelaxed.phi.unsqueeze(0), _CANDIDATE_TOLERANCE)
        if len(sets) == 1:
            return unrelaxed
        cold = unrelaxed.phi.repeat(1, len(sets) - 1, 1)
        if earlier is not None and earlier.shape != cold.shape[1:]:
            earlier = None
        starts = estimation.warm_starts(cold, earlier)
        return unrelaxed.followed_by(self._minimise(sets[1:], starts, _CANDIDATE_TOLERANCE))

    def validate(self, sets: Tensor, optima: Optima, interest: Tensor) -> np.ndarray:
        """Choose each group's candidate with the least leave-one-out tCRPS (equation 33).

        Args:
            sets: The candidates.
            optima: Their fits.
            interest: The range that the score covers, ``G x J x 2``.

        Returns:
            The index of each group's winner, ``G``.
        """
        y = self.plain.y
        likelihood = self._relaxed_likelihood(sets, optima.regularity)
        mean, variance = likelihood.leave_one_out(optima.phi)
        mean = mean.view(-1, *y.shape, 1)  # c x G x n x 1
        std = variance.view(-1, *y.shape, 1).sqrt()
        low, high = interest.unsqueeze(-3).unbind(dim=-1)
        by_interval = truncated_crps(mean, std, y.unsqueeze(-1), low, high)
        scores = by_interval.sum(dim=-1).mean(dim=-1).nan_to_num(nan=math.inf)

        # The first of the candidates that tie wins. That is no relaxation, or else the widest.
        y_of_interest = y.clamp(interest[:, :1, 0], interest[:, -1:, 1])
        deviation = y_of_interest.std(dim=-1, correction=0)
        cutoff = scores.amin(dim=0) * (1 + _RELATIVE_TIE) + _ABSOLUTE_TIE * deviation
        return (scores <= cutoff).cpu().numpy().argmax(axis=0)

    def polish(self, sets: Tensor, optima: Optima, winner: np.ndarray, fresh: Tensor) -> Optima:
        """Fit each group's winner closely, from its rough fit and from fresh starts.

        An input that the unrelaxed fit ignores has no gradient, though the relaxed values may need
        it. The fresh starts let it back in.

        Args:
            sets: The candidates.
            optima: Their rough fits.
            winner: Each group's chosen candidate.
            fresh: The other starts, ``restarts x G x P``.

        Returns:
            ``optima`` with the winners' fits replaced.
        """
        # The fit of an empty set is close already, unless its ν was estimated.
        groups = np.arange(len(winner)) if self.free_regularity else np.flatnonzero(winner)
        if not len(groups):
            return optima
        in_groups = BatchIndex(groups, sets.device)
        members = winning_members(winner, groups, sets.device)
        winning_sets = members.of(sets.flatten(0, 1)).unsqueeze(0)
        rough = members.of(optima.phi).unsqueeze(0)
        starts = torch.cat([rough, fresh.index_select(1, in_groups.on_device)])
        close = in_groups.of(self)._minimise(winning_sets, starts, _WINNER_TOLERANCE)
        return optima.updated(members, close)

    def hop(self, sets: Tensor, optima: Optima, winner: np.ndarray, seed: int) -> Optima:
        """Look for better minima of each winner by basin hopping, for as long as that gains a nat.

        The relaxed values adapt to the rates, which gives equation 15 many minima.

        Args:
            sets: The candidates.
            optima: Their fits.
            winner: Each group's chosen candidate. A group that relaxes nothing is left alone.
            seed: The seed of the random moves.

        Returns:
            ``optima`` with the winners' fits replaced.
        """
        rng = np.random.default_rng(seed)
        groups = np.flatnonzero(winner)
        for _ in range(_MAX_HOP_ROUNDS):
            if not len(groups):
                break
            problem = BatchIndex(groups, sets.device).of(self)
            members = winning_members(winner, groups, sets.device)
            winning_sets = members.of(sets.flatten(0, 1)).unsqueeze(0)
            current = members.of(optima)
            starts = self._hop_starts(current.phi, rng)
            best = problem._minimise(winning_sets, starts, _WINNER_TOLERANCE, current.regularity)
            optima = optima.updated(members, best)
            improved = current.value - best.value > _MIN_HOP_GAIN
            groups = groups[improved.cpu().numpy()]
        return optima

    def fit_fields(self, best: Optima, relaxation: Tensor, censored: bool) -> dict[str, Tensor]:
        """Turn the winners into the fields of a fit.

        Args:
            best: The fit of each group's winner.
            relaxation: Each group's winning set, ``G x J x 2``.
            censored: Whether to fit the hyperparameters again, to the probability of the limits.

        Returns:
            The fields of one sub-model for each group, each ``G x 1 x ...``.
        """
        likelihood = self._tiled_likelihood(copies=1, regularity=best.regularity)
        if censored:
            limits = value_limits(likelihood.y, relaxation)
            fields = censoring.most_probable(
                likelihood, self.prior, best.phi, best.variance, limits
            )
        else:
            fields = estimation.submodels(likelihood, best.phi.unsqueeze(1))
            fields["variance"] = best.variance.unsqueeze(1)
        if self.free_regularity:
            fields["regularity"] = best.regularity.unsqueeze(1)
        return fields

    def _hop_starts(self, phi: Tensor, rng: np.random.Generator) -> Tensor:
        """``phi`` (``G x P``) and then random moves of its rates, ``(1 + hops) x G x P``."""
        starts = phi.repeat(1 + _HOPS_PER_ROUND, 1, 1)
        log_rates = starts[1:, :, self.plain.layout["rates"]]  # a view, through which they move
        # Every other move is from the mean rate, which brings back the inputs that the fit ignores.
        log_rates[::2] = log_rates[::2].exp().mean(dim=-1, keepdim=True).log()
        moves = rng.normal(0, _HOP_STD, size=(_HOPS_PER_ROUND, 1, log_rates.shape[-1]))
        log_rates += upload_like(moves, log_rates)
        return starts

    def _tiled_likelihood(self, copies: int, regularity: Tensor) -> Likelihood:
        """That many copies of the plain likelihood, each member with its ``regularity`` if free."""
        G = len(self.plain.y)
        likelihood = BatchIndex.tiled(G, copies, regularity.device).of(self.plain)
        if not self.free_regularity:
            return likelihood
        rates = likelihood.covariance
        assert isinstance(rates, FreeRates)
        covariance = MaternRates(rates.family, rates.columns, regularity.cpu().numpy())
        return replace(likelihood, covariance=covariance)

    def _relaxed_likelihood(self, sets: Tensor, regularity: Tensor) -> RelaxedLikelihood:
        """The likelihood of the relaxed values, for each set and then each group."""
        limits = value_limits(self.plain.y, sets)
        lower = limits.lower.flatten(0, 1)
        upper = limits.upper.flatten(0, 1)
        likelihood = self._tiled_likelihood(copies=len(sets), regularity=regularity)
        all_free = torch.zeros_like(lower)
        return RelaxedLikelihood(**vars(likelihood), lower=lower, upper=upper, side=all_free)

    def _minimise(
        self, sets: Tensor, starts: Tensor, tolerance: float, regularity: Tensor | None = None
    ) -> Optima:
        """The best minimum of equation 15 for each set and group, from ``restarts x B x P`` starts.

        A given ``regularity`` (``B``) is kept. Otherwise every value is tried, if it is free.
        """
        B = starts.shape[1]
        if regularity is None:
            choices = REGULARITIES if self.free_regularity else np.array([math.nan])
            regularity = upload_like(choices.repeat(B), starts)
            sets = sets.repeat(len(choices), 1, 1, 1)
            starts = starts.repeat(1, len(choices), 1)
        likelihood = self._relaxed_likelihood(sets, regularity)
        prior = BatchIndex.tiled(len(self.plain.y), len(sets), sets.device).of(self.prior)
        modes = best_modes(likelihood, prior, starts, tolerance=tolerance)

        # The batch is ordered by choice of ν first, so the choices compete as candidates do.
        optima = Optima(modes.phi, modes.variance, modes.value, regularity)
        best_choice = modes.value.view(-1, B).argmin(dim=0).cpu().numpy()
        return winning_members(best_choice, np.arange(B), sets.device).of(optima)
