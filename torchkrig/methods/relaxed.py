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
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.newton import best_modes
from torchkrig.core.rules import Mixture
from torchkrig.methods import estimation, relaxation
from torchkrig.methods.adaptive_prior import Terms, adaptive_kernel
from torchkrig.methods.base import Estimate, Method, ScaledData, Start
from torchkrig.methods.estimation import LikelihoodFit, Solution
from torchkrig.methods.extrapolation import LevelledFit, level_off, levelled
from torchkrig.methods.hypotheses import Hypotheses
from torchkrig.methods.kriging import KrigingMethod
from torchkrig.methods.tcrps import truncated_crps

HEURISTICS = ("concentration", "constant", "zero")
_EMPTY = (math.inf, -math.inf)


@dataclass(frozen=True, kw_only=True)
class RelaxedFit(LikelihoodFit, LevelledFit):
    """``parameters`` has the plain fit's and then each candidate's."""

    relaxation: Tensor  # 1 x J x 2
    interest: Tensor  # J x 2
    first_rows: Tensor  # how many the first fit had
    terms: Tensor | None = None  # 1 x J, under the adaptive prior
    family: Tensor | None = None  # 1, likewise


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

    def kernel(self, fit: RelaxedFit) -> Kernel:
        if fit.terms is None or fit.family is None:
            return super().kernel(fit)
        choice = fit.family.cpu().numpy()
        return levelled(adaptive_kernel(fit.rates, choice, fit.terms, Terms(self.columns)), fit)

    def condition(self, data: ScaledData, fit: RelaxedFit) -> Mixture:
        return self.revise(super().condition(data, fit), lambda: data, fit)

    def revise(self, rule: Mixture, data: Callable[[], ScaledData], fit: RelaxedFit) -> Mixture:
        """Conditioned on the solution of equation 14, in place of the observations."""
        seen = data()
        lower, upper = map(seen.flatten, relaxation.value_limits(seen.y, fit.relaxation))
        z = seen.y
        if not (lower == upper).all():
            L, F = seen.flatten(rule.batch.factor.dense()), seen.flatten(rule.batch.basis(seen.X))
            z = relaxation.relax(L @ L.mT, F, lower, upper, torch.zeros_like(lower)).view_as(z)
        return replace(rule, batch=replace(rule.batch, y=z))

    def estimate(self, data: ScaledData, start: Start | None, seed: int) -> Estimate[RelaxedFit]:
        if self.adaptive:
            plain, families = Hypotheses(data).best_plain()
        else:
            plain = KrigingMethod(family=self.family, trend=self.trend).search(data, start, seed)
        y, G = plain.likelihood.y, len(plain.modes.phi)
        first_rows = y.shape[-1] if start is None else int(start.fit.first_rows.max())
        interest = self._interest(y, first_rows)
        layout, power = plain.likelihood.layout, self.family.power
        earlier = estimation.earlier_modes(data, start, layout, power, slice(1, None))
        sets, phi, variance = self._candidates(plain, interest, earlier)

        winner = np.full(G, len(sets) - 1)
        if isinstance(self.relaxation, str):
            winner = _validate(_relaxed(plain.likelihood, sets), phi, y, interest)
        chosen = BatchIndex(winner * G + np.arange(G), y.device)
        own = estimation.submodels(plain.likelihood, chosen.of(phi).unsqueeze(1))
        fit = RelaxedFit(
            **own | {"variance": chosen.of(variance).unsqueeze(1)},
            parameters=phi.view(len(sets), G, -1).transpose(0, 1),
            relaxation=chosen.of(sets.flatten(0, 1)).unsqueeze(1),
            interest=interest,
            first_rows=data.tensor(np.full(G, first_rows)),
            family=data.tensor(families[:, None]) if self.adaptive else None,
        )
        fit = data.by_output(fit)
        if self.adaptive:
            return level_off(fit, self.condition(data, fit), self.columns.numeric)
        return Estimate(fit)

    def _interest(self, y: Tensor, first_rows: int) -> Tensor:
        if isinstance(self.interest, Tensor):
            return self.interest
        if self.zero is not None:
            return relaxation.around(y, self.zero)
        rows = first_rows if self.interest == "constant" else None
        return relaxation.best_quarter(y[:, :rows], self.maximize)

    def _candidates(
        self, plain: Solution, interest: Tensor, earlier: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """``c x G x J x 2`` sets, the empty one first, with the parameters and ``σ²`` of each."""
        y, phi, variance = plain.likelihood.y, plain.modes.phi, plain.modes.variance
        if self.relaxation is None:
            return y.new_tensor(_EMPTY).expand(1, len(y), 1, 2), phi, variance
        if isinstance(self.relaxation, str):
            sets = relaxation.nested_sets(y, interest)
        else:
            sets = self.relaxation.unsqueeze(0)
        cold = phi.repeat(1, len(sets), 1)
        alike = earlier is not None and earlier.shape == cold.shape[1:]
        starts = estimation.warm_starts(cold, earlier if alike else None)
        prior = BatchIndex.tiled(len(y), len(sets), y.device).of(plain.prior)
        tolerance = 0.1 if len(sets) > 1 else 1e-3
        modes = best_modes(_relaxed(plain.likelihood, sets), prior, starts, tolerance=tolerance)
        sets = torch.cat([y.new_tensor(_EMPTY).expand_as(sets[:1]), sets])
        return sets, torch.cat([phi, modes.phi]), torch.cat([variance, modes.variance])


def _relaxed(plain: Likelihood, sets: Tensor) -> relaxation.RelaxedLikelihood:
    """The likelihood for each of ``c x G x J x 2`` relaxation sets."""
    lower, upper = (limit.flatten(0, 1) for limit in relaxation.value_limits(plain.y, sets))
    tiled = BatchIndex.tiled(len(plain.y), len(sets), sets.device).of(plain)
    side = torch.zeros_like(lower)
    return relaxation.RelaxedLikelihood(**vars(tiled), lower=lower, upper=upper, side=side)


def _validate(likelihood: Likelihood, phi: Tensor, y: Tensor, interest: Tensor) -> np.ndarray:
    """Each group's candidate with the least leave-one-out tCRPS (equation 33)."""
    mean, variance = (t.view(-1, *y.shape, 1) for t in likelihood.leave_one_out(phi))
    low, high = interest.unsqueeze(-3).unbind(-1)
    each = truncated_crps(mean, variance.sqrt(), y.unsqueeze(-1), low, high)
    scores = each.sum(-1).mean(-1).nan_to_num(nan=math.inf)
    # Of scores that are as good as equal, take no relaxation, or else the widest.
    spread = y.clamp(interest[:, :1, 0], interest[:, -1:, 1]).std(-1, correction=0)
    return (scores <= scores.amin(0) * (1 + 1e-6) + 1e-5 * spread).cpu().numpy().argmax(0)
