"""The estimation of ``RelaxedGP`` (Petit 2022, section 4).

It first fits the observed values as they are, which is the *plain* fit. ``sets`` then gives the
range of interest and the candidate relaxation sets, and ``selection`` fits them and chooses one.
Predictions are conditioned on the values of ``relaxation``, or on the sites of ``censoring``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.columns import Columns
from torchkrig.core.indexing import BatchIndex
from torchkrig.core.kernels import Kernel
from torchkrig.core.linalg import nugget_floor
from torchkrig.core.parameters import Prior
from torchkrig.core.rules import Mixture
from torchkrig.core.transfer import upload_like
from torchkrig.methods import estimation
from torchkrig.methods.adaptive.extrapolation import (
    ExtrapolatingFit,
    extrapolating_kernel,
    with_extrapolation,
)
from torchkrig.methods.adaptive.hypotheses import Hypotheses
from torchkrig.methods.adaptive.prior import Terms, adaptive_kernel
from torchkrig.methods.base import Estimate, Method, ScaledData, Start
from torchkrig.methods.estimation import LikelihoodFit, Solution
from torchkrig.methods.kriging import KrigingMethod, cold_rate_starts
from torchkrig.methods.relaxed import censoring
from torchkrig.methods.relaxed.regularity import matern
from torchkrig.methods.relaxed.relaxation import relax_with_jitter
from torchkrig.methods.relaxed.selection import JointProblem, Optima, winning_members
from torchkrig.methods.relaxed.sets import (
    EMPTY_INTERVAL,
    best_quarter,
    nearest_quarter,
    nested_sets,
    value_limits,
)

HEURISTICS = ("concentration", "constant", "zero")

_PLAIN_REGULARITY = 2.5  # When ν is estimated, the plain fit has a Matérn 5/2 kernel.
_EXPLORE_GROWTH = 1.25  # A refit looks for other minima once the rows change by this factor.
_MAX_LOG_TERM_WEIGHT = 3.0  # the log of a term's variance over σ², under the adaptive prior
_MISS_EXPONENT = 0.2  # The least nugget to this power is the relative miss allowed: 1% in float64.
_MIN_LIMIT_GAP = 1e-8


@dataclass(frozen=True, kw_only=True)
class RelaxedFit(LikelihoodFit, ExtrapolatingFit):
    """The fit of a relaxed model. Its ``parameters`` are the plain fit's, then each candidate's."""

    relaxation: Tensor  # 1 x J x 2, the chosen set
    interest: Tensor  # J x 2
    first_rows: Tensor  # how many rows the first fit had
    explored_at: Tensor | None = None  # how many rows the last fit had that looked for other minima
    terms: Tensor | None = None  # 1 x terms, their weights under the adaptive prior
    family: Tensor | None = None  # 1, the index of the kernel under the adaptive prior
    regularity: Tensor | None = None  # 1, Matérn's ν if it was estimated


@dataclass(frozen=True, kw_only=True)
class RelaxedMethod(Method[RelaxedFit]):
    """Chooses a relaxation set, and fits the hyperparameters together with the relaxed values.

    Attributes:
        interest: The range of interest, ``G x J x 2``, or one of the ``HEURISTICS``.
        relaxation: The relaxation set, ``G x J x 2``; ``"auto"`` to choose one; or None for none.
        zero: The user's 0 in the core's units, ``G x 1``, if ``interest`` is ``"zero"``.
        maximize: Whether the best values are the large ones.
        adaptive: Whether to use the covariance and the prior of the adaptive combination.
        columns: Which columns belong to which input.
        free_regularity: Whether to estimate Matérn's ``ν``.
        censored: Whether to condition on the limits (equation 13), and not on the most probable
            values within them (equation 14).
    """

    fit_class = RelaxedFit
    interest: Tensor | str
    relaxation: Tensor | str | None
    zero: Tensor | None
    maximize: bool
    adaptive: bool
    columns: Columns
    free_regularity: bool = False
    censored: bool = False

    def kernel(self, fit: RelaxedFit) -> Kernel:
        if fit.regularity is not None:
            return matern(fit.rates, fit.regularity.cpu().numpy())
        if fit.terms is None or fit.family is None:
            return super().kernel(fit)
        families = fit.family.cpu().numpy()
        kernel = adaptive_kernel(fit.rates, families, fit.terms, Terms(self.columns))
        return extrapolating_kernel(kernel, fit)

    def condition(self, data: ScaledData, fit: RelaxedFit) -> Mixture:
        rule = super().condition(data, fit)
        if self.censored:
            return censoring.censored(rule, value_limits(data.y, fit.relaxation))
        return _with_relaxed_values(rule, data, fit)

    def revise(self, rule: Mixture, data: Callable[[], ScaledData], fit: RelaxedFit) -> Mixture:
        """Relax all the values again, since a new observation moves the others too."""
        if self.censored:
            return self.condition(data(), fit)
        return _with_relaxed_values(rule, data(), fit)

    def estimate(self, data: ScaledData, start: Start | None, seed: int) -> Estimate[RelaxedFit]:
        plain, families = self._fit_plain(data, start, seed)
        y = plain.likelihood.y
        G, n = y.shape
        first_rows = n if start is None else int(start.fit.first_rows.max())
        last_explored_at = _last_explored_at(start)
        explore = max(n, last_explored_at) >= _EXPLORE_GROWTH * min(n, last_explored_at)
        explored_at = n if explore else last_explored_at

        interest = self._range_of_interest(y, first_rows)
        sets = self._candidate_sets(y, interest)
        prior = _restrained_prior(plain) if self.adaptive else plain.prior
        problem = JointProblem(plain.likelihood, prior, self.free_regularity)
        unrelaxed = Optima(
            phi=plain.modes.phi,
            variance=plain.modes.variance,
            value=plain.modes.value,
            regularity=y.new_full((G,), _PLAIN_REGULARITY),
        )
        optima = problem.fit_candidates(
            sets, unrelaxed, self._earlier_candidates(data, start, plain)
        )

        automatic = isinstance(self.relaxation, str)
        winner = np.full(G, len(sets) - 1)  # A given set is the last candidate.
        if automatic:
            winner = problem.validate(sets, optima, interest)
        fresh_starts = self._fresh_starts(data, plain, explore, seed)
        optima = problem.polish(sets, optima, winner, fresh_starts)
        if explore and not self.adaptive:
            optima = problem.hop(sets, optima, winner, seed)

        def winners_fit(optima: Optima, winner: np.ndarray) -> RelaxedFit:
            members = winning_members(winner, np.arange(G), y.device)
            relaxation = members.of(sets.flatten(0, 1))
            fit = RelaxedFit(
                **problem.fit_fields(members.of(optima), relaxation, self.censored),
                parameters=optima.phi.view(len(sets), G, -1).transpose(0, 1),
                relaxation=relaxation.unsqueeze(1),
                interest=interest,
                first_rows=data.tensor(np.full(G, first_rows)),
                explored_at=data.tensor(np.full(G, explored_at)),
                family=families,
            )
            return data.by_output(fit)

        fit = winners_fit(optima, winner)
        rule = self.condition(data, fit)

        # A group whose fit misses its data goes back to the plain fit's parameters.
        failed = np.flatnonzero(~_reproduces_data(data, fit, rule))
        if len(failed):
            if automatic:  # It also relaxes nothing. A set that the user gave stays.
                winner[failed] = 0
            fallback = BatchIndex(failed, y.device).of(unrelaxed)
            optima = optima.updated(winning_members(winner, failed, y.device), fallback)
            fit = winners_fit(optima, winner)
            rule = self.condition(data, fit)

        if self.adaptive:
            return with_extrapolation(fit, rule, self.columns.numeric)
        return Estimate(fit, rule)

    def _fit_plain(
        self, data: ScaledData, start: Start | None, seed: int
    ) -> tuple[Solution, Tensor | None]:
        """The fit to the observed values and, if adaptive, the index of its kernel (``G x 1``)."""
        if self.adaptive:
            solution, families = Hypotheses(data).best_plain()
            return solution, data.tensor(families[:, None])
        kriging = KrigingMethod(family=self.family, trend=self.trend)
        return kriging.search(data, start, seed), None

    def _range_of_interest(self, y: Tensor, first_rows: int) -> Tensor:
        """The user's range, or that of the heuristic for ``y`` (``G x n``), as ``G x J x 2``."""
        if isinstance(self.interest, Tensor):
            return self.interest
        if self.zero is not None:
            return nearest_quarter(y, self.zero)
        if self.interest == "constant":
            return best_quarter(y[:, :first_rows], self.maximize)
        return best_quarter(y, self.maximize)

    def _candidate_sets(self, y: Tensor, interest: Tensor) -> Tensor:
        """The relaxation sets to fit, ``c x G x J x 2``, of which the first is empty."""
        empty = upload_like(EMPTY_INTERVAL, y)
        if self.relaxation is None:
            return empty.expand(1, len(y), 1, 2)
        if isinstance(self.relaxation, str):
            sets = nested_sets(y, interest)
        else:
            sets = self.relaxation.unsqueeze(0)
        return torch.cat([empty.expand_as(sets[:1]), sets])

    def _earlier_candidates(
        self, data: ScaledData, start: Start | None, plain: Solution
    ) -> Tensor | None:
        """The parameters of an earlier fit's non-empty candidates, ``((c - 1)·G) x P``, if any."""
        layout = plain.likelihood.layout
        after_plain = slice(1, None)
        return estimation.earlier_modes(data, start, layout, self.family.power, after_plain)

    def _fresh_starts(self, data: ScaledData, plain: Solution, explore: bool, seed: int) -> Tensor:
        """Starts (``restarts x G x P``) that owe nothing to the fit of the observed values."""
        if self.adaptive:
            return plain.prior.mean.unsqueeze(0)
        count = 2 if explore else 1
        return cold_rate_starts(plain.likelihood, data, self.family.power, count, seed)


def _last_explored_at(start: Start[RelaxedFit] | None) -> int:
    """How many rows there were when a fit last looked for other minima, or 0 if none has."""
    if start is None or start.fit.explored_at is None:
        return 0
    return int(start.fit.explored_at.max())


def _restrained_prior(plain: Solution) -> Prior:
    """The adaptive prior, with limits that keep the stationary part as strong as in ``plain``.

    Once the terms alone can meet every limit, the density grows without bound as their weights
    rise or the rates fall, until the covariance is all rounding error.
    """
    prior = plain.prior
    layout = plain.likelihood.layout
    phi = plain.modes.phi
    lower = prior.lower.expand_as(phi).clone()
    for name in ("rates", "common_rate"):
        lower[:, layout[name]] = phi[:, layout[name]]
    upper = prior.upper.expand_as(phi).clone()
    upper[:, layout["terms"]] = phi[:, layout["terms"]].clamp_min(_MAX_LOG_TERM_WEIGHT)
    return replace(prior, lower=lower, upper=upper.minimum(prior.upper))


def _with_relaxed_values(rule: Mixture, data: ScaledData, fit: RelaxedFit) -> Mixture:
    """The ``rule`` conditioned on the solution of equation 14, in place of the observations."""
    limits = value_limits(data.y, fit.relaxation)
    lower = data.flatten(limits.lower)
    upper = data.flatten(limits.upper)
    if (lower == upper).all():
        z = data.y
    else:
        L = data.flatten(rule.batch.factor.dense())
        F = data.flatten(rule.batch.basis(data.X))
        z = relax_with_jitter(L @ L.mT, F, lower, upper).view_as(data.y)
    return replace(rule, batch=replace(rule.batch, y=z))


def _reproduces_data(data: ScaledData, fit: RelaxedFit, rule: Mixture) -> np.ndarray:
    """Whether each group's mean keeps to the limits of its rows. With noise it need only exist."""
    lower, upper = value_limits(data.y, fit.relaxation)
    mean = rule.batch.mean(rule.batch.query(data.X))
    miss = (mean - mean.clamp(lower, upper)).abs().amax(dim=-1)
    if data.noise is not None or data.infer_noise:
        reproduces = miss.isfinite()
    else:
        least_range = (lower.amax(dim=-1) - upper.amin(dim=-1)).clamp_min(_MIN_LIMIT_GAP)
        reproduces = miss <= nugget_floor(mean) ** _MISS_EXPONENT * least_range
    return reproduces.flatten().cpu().numpy()
