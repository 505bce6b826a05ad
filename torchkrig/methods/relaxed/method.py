"""Choosing a relaxation set, and the parameters that go with it (Petit 2022, section 4)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.columns import Columns
from torchkrig.core.indexing import BatchIndex
from torchkrig.core.kernels import Kernel
from torchkrig.core.linalg import nugget_floor
from torchkrig.core.rules import Mixture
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
from torchkrig.methods.kriging import KrigingMethod
from torchkrig.methods.relaxed import censoring, relaxation
from torchkrig.methods.relaxed.regularity import matern
from torchkrig.methods.relaxed.selection import JointProblem, Optima

HEURISTICS = ("concentration", "constant", "zero")
_EMPTY = (math.inf, -math.inf)
_EXPLORE_GROWTH = 1.25  # A refit looks for other minima once the rows change by this much.
_HEAVIEST = 3.0  # the log of a term's variance over σ²


@dataclass(frozen=True, kw_only=True)
class RelaxedFit(LikelihoodFit, ExtrapolatingFit):
    """``parameters`` has the plain fit's and then each candidate's."""

    relaxation: Tensor  # 1 x J x 2
    interest: Tensor  # J x 2
    first_rows: Tensor  # how many the first fit had
    explored_at: Tensor | None = None  # how many the last fit had that looked for other minima
    terms: Tensor | None = None  # 1 x J, under the adaptive prior
    family: Tensor | None = None  # 1, likewise
    regularity: Tensor | None = None  # 1, if ν was estimated


@dataclass(frozen=True, kw_only=True)
class RelaxedMethod(Method[RelaxedFit]):
    """Sets are ``G x J x 2``. ``interest`` may name a heuristic, and ``relaxation`` be "auto"."""

    fit_class = RelaxedFit
    interest: Tensor | str
    relaxation: Tensor | str | None
    zero: Tensor | None  # G x 1, the user's 0 if that is of interest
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
        choice = fit.family.cpu().numpy()
        return extrapolating_kernel(
            adaptive_kernel(fit.rates, choice, fit.terms, Terms(self.columns)), fit
        )

    def condition(self, data: ScaledData, fit: RelaxedFit) -> Mixture:
        rule = super().condition(data, fit)
        if self.censored:
            return censoring.censored(rule, relaxation.value_limits(data.y, fit.relaxation))
        return self.revise(rule, lambda: data, fit)

    def revise(self, rule: Mixture, data: Callable[[], ScaledData], fit: RelaxedFit) -> Mixture:
        """Conditioned on the solution of equation 14, or on the limits, not on the observations."""
        seen = data()
        if self.censored:
            return self.condition(seen, fit)
        lower, upper = map(seen.flatten, relaxation.value_limits(seen.y, fit.relaxation))
        z = seen.y
        if not (lower == upper).all():
            L, F = seen.flatten(rule.batch.factor.dense()), seen.flatten(rule.batch.basis(seen.X))
            z = relaxation.relax_surely(L @ L.mT, F, lower, upper).view_as(z)
        return replace(rule, batch=replace(rule.batch, y=z))

    def estimate(self, data: ScaledData, start: Start | None, seed: int) -> Estimate[RelaxedFit]:
        if self.adaptive:
            plain, families = Hypotheses(data).best_plain()
        else:
            plain = KrigingMethod(family=self.family, trend=self.trend).search(data, start, seed)
        y, G = plain.likelihood.y, len(plain.modes.phi)
        first_rows = y.shape[-1] if start is None else int(start.fit.first_rows.max())
        before = None if start is None else start.fit.explored_at
        n, then = y.shape[-1], 0 if before is None else int(before.max())
        explore = max(n, then) >= _EXPLORE_GROWTH * min(n, then)
        interest = self._interest(y, first_rows)
        layout, power = plain.likelihood.layout, self.family.power
        earlier = estimation.earlier_modes(data, start, layout, power, slice(1, None))
        problem, sets = self._problem(plain), self._sets(y, interest)
        modes = plain.modes
        unrelaxed = Optima(modes.phi, modes.variance, modes.value, y.new_full((G,), 2.5))
        found, winner = problem.candidates(sets, unrelaxed, earlier), np.full(G, len(sets) - 1)
        if automatic := isinstance(self.relaxation, str):
            winner = problem.validate(sets, found, interest)
        fresh = self._fresh_starts(plain, 1 + explore, seed)
        found = problem.polish(sets, found, winner, fresh)
        if explore and not self.adaptive:
            found = problem.hop(sets, found, winner, seed)

        def assembled(found: Optima, winner: np.ndarray) -> tuple[RelaxedFit, Mixture]:
            chosen = BatchIndex(winner * G + np.arange(G), y.device)
            own = chosen.of(sets.flatten(0, 1))
            fit = RelaxedFit(
                **problem.submodels(chosen.of(found), own, self.censored),
                parameters=found.phi.view(len(sets), G, -1).transpose(0, 1),
                relaxation=own.unsqueeze(1),
                interest=interest,
                first_rows=data.tensor(np.full(G, first_rows)),
                explored_at=data.tensor(np.full(G, n if explore else then)),
                family=data.tensor(families[:, None]) if self.adaptive else None,
            )
            return (fit := data.by_output(fit)), self.condition(data, fit)

        fit, rule = assembled(found, winner)
        if len(lost := np.flatnonzero(~_reproduces(data, fit, rule))):
            winner[lost] *= not automatic  # A given set stays, at the plain fit's parameters.
            rows = BatchIndex(winner[lost] * G + lost, y.device)
            found = found.updated(rows, BatchIndex(lost, y.device).of(unrelaxed))
            fit, rule = assembled(found, winner)
        return (
            with_extrapolation(fit, rule, self.columns.numeric)
            if self.adaptive
            else Estimate(fit, rule)
        )

    def _interest(self, y: Tensor, first_rows: int) -> Tensor:
        if isinstance(self.interest, Tensor):
            return self.interest
        if self.zero is not None:
            return relaxation.around(y, self.zero)
        rows = first_rows if self.interest == "constant" else None
        return relaxation.best_quarter(y[:, :rows], self.maximize)

    def _sets(self, y: Tensor, interest: Tensor) -> Tensor:
        """The candidates, ``c x G x J x 2``, of which the first is empty."""
        if self.relaxation is None:
            return y.new_tensor(_EMPTY).expand(1, len(y), 1, 2)
        if isinstance(self.relaxation, str):
            sets = relaxation.nested_sets(y, interest)
        else:
            sets = self.relaxation.unsqueeze(0)
        return torch.cat([y.new_tensor(_EMPTY).expand_as(sets[:1]), sets])

    def _problem(self, plain: Solution) -> JointProblem:
        """Under the adaptive prior, the stationary part may not fade from the plain fit's.

        Once the terms alone can meet every limit, the density grows without bound as their weights
        rise or the rates fall, until the covariance is all rounding error.
        """
        prior, layout, phi = plain.prior, plain.likelihood.layout, plain.modes.phi
        if self.adaptive:
            lower, upper = (end.expand_as(phi).clone() for end in (prior.lower, prior.upper))
            upper[:, layout["terms"]] = phi[:, layout["terms"]].clamp_min(_HEAVIEST)
            for name in "rates", "common_rate":
                lower[:, layout[name]] = phi[:, layout[name]]
            prior = replace(prior, lower=lower, upper=upper.minimum(prior.upper))
        return JointProblem(plain.likelihood, prior, self.free_regularity)

    def _fresh_starts(self, plain: Solution, count: int, seed: int) -> Tensor:
        """Up to ``count x G x P`` starts that owe nothing to the unrelaxed values."""
        if self.adaptive:
            return plain.prior.mean.unsqueeze(0)
        level = estimation.neutral_level(plain.likelihood.X, self.family.power)
        centre = level.expand(len(plain.likelihood.y), self.columns.inputs)
        spread = estimation.spread_starts(centre, count, np.random.default_rng(seed))
        return estimation.cold_starts(plain.likelihood.layout, rates=spread)


def _reproduces(data: ScaledData, fit: RelaxedFit, rule: Mixture) -> np.ndarray:
    """Whether each group's mean keeps to the limits of its rows. With noise it need only exist."""
    lower, upper = relaxation.value_limits(data.y, fit.relaxation)
    mean = rule.batch.mean(rule.batch.query(data.X))
    miss = (mean - mean.clamp(lower, upper)).abs().amax(-1)
    exact = data.noise is None and not data.infer_noise
    allowed = nugget_floor(mean) ** 0.2 * (lower.amax(-1) - upper.amin(-1)).clamp_min(1e-8)
    return (miss <= allowed if exact else miss.isfinite()).flatten().cpu().numpy()
