"""The estimation of the adaptive combination, from cold or from an earlier fit.

It fits the hypotheses, takes sub-models from them, profiles their variances and sets their
behaviour far from the data. See docs/explanations/adaptive.md.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.columns import Columns
from torchkrig.core.kernels import Kernel
from torchkrig.core.rescaled import rescaled
from torchkrig.core.rules import Mixture
from torchkrig.methods.adaptive.calibration import calibrated, error_scale
from torchkrig.methods.adaptive.clumped import (
    ClumpedFit,
    allow_for_clump,
    clump_centre,
    clumped_kernel,
)
from torchkrig.methods.adaptive.extrapolation import extrapolating_kernel, with_extrapolation
from torchkrig.methods.adaptive.hypotheses import COUNT, Hypotheses, family_of
from torchkrig.methods.adaptive.prior import FAMILIES, adaptive_kernel
from torchkrig.methods.adaptive.selection import Selection, antithetic_draws, weighted_modes
from torchkrig.methods.adaptive.terms import Terms
from torchkrig.methods.base import Estimate, Method, ScaledData, Start
from torchkrig.methods.estimation import submodels

# A refit explores the hypotheses again after any of these:
_MAX_GROWTH = 0.2  # of the rows
_MAX_WARM_REFITS = 9  # in a row
_MAX_SURPRISE = 10.0  # nats for each new row: the evidence lost, or twice what the steps gained

# Draws add about P/n to the variance, for P parameters. Past both limits they hardly differ.
_MAX_ROWS_TO_DRAW = 1000
_MAX_ROWS_PER_PARAMETER = 25

# The fields of a fit that have an entry for each sub-model
_BY_SUBMODEL = {"rates", "weights", "variance", "nugget", "ridge", "terms", "family"}
_BY_SUBMODEL |= {"straight", "doubt", "growth", "detail", "steps"}


@dataclass(frozen=True, kw_only=True)
class AdaptiveFit(ClumpedFit):
    """The sub-models of the adaptive combination, and what a refit needs to go on from them."""

    by_column = (*ClumpedFit.by_column, "ridge", "ridge_unit")

    # The rest of the kernel
    ridge: Tensor  # p x d, zeros for a sub-model without one
    terms: Tensor  # p x J, the weight of each term
    family: Tensor  # p, indices of FAMILIES
    bowl: Tensor | None = None  # present if the even terms are pooled

    # The tables of the Hypotheses
    modes: Tensor  # 9 x P
    mode_weights: Tensor  # 9
    ridge_unit: Tensor  # d
    ridge_spread: Tensor
    evidence: Tensor  # of the best hypothesis

    # What decides when to explore again
    rows: Tensor  # the number of rows at this fit
    explored_at: Tensor  # the number of rows at the last exploration
    warm_refits: Tensor  # the number of refits since then

    def padded(self, p: int) -> Self:
        """Return the same model with ``p`` sub-models, of which the new ones have no weight."""
        dim = self.weights.dim() - 1
        missing = p - self.weights.shape[dim]
        if not missing:
            return self
        tensors = self.tensors()
        for name in tensors.keys() & _BY_SUBMODEL:
            first = tensors[name].narrow(dim, 0, 1)
            filler = torch.zeros_like(first) if name == "weights" else first
            tensors[name] = torch.cat([tensors[name], *[filler] * missing], dim=dim)
        return self.of(tensors)


class _Schedule(NamedTuple):
    """Which groups explore in this fit, and the counts that the others keep. Each is ``G``."""

    must_explore: np.ndarray
    warm_refits: np.ndarray
    explored_at: np.ndarray


@dataclass(frozen=True, kw_only=True)
class AdaptiveMethod(Method[AdaptiveFit]):
    """The method of ``AdaptiveKriging``, on which other models and the search build too.

    Attributes:
        num_submodels: How many sub-models to draw, or the most modes to keep.
        draw: Whether the sub-models are draws. Otherwise they are the weighted modes.
        bowl: Whether the inputs are expected to curve the same way.
        columns: Which columns belong to which input.
        explore: Whether a refit is due to explore again. None leaves that to the rows' growth.
        may_explore_early: Whether it also explores after a surprise, or many warm refits.
        bounded: Whether all queries will lie in the data's unit box, so that none extrapolates.
        always_draw: Whether to draw even with so many rows that the draws hardly differ.
        after_search: Whether to allow for a clump in the data. A refit goes on doing so.
        best_row: The position of that search's best row, if it has a single one.
    """

    fit_class: ClassVar[type[AdaptiveFit]] = AdaptiveFit
    num_submodels: int
    draw: bool
    bowl: bool
    columns: Columns
    explore: bool | None = None
    may_explore_early: bool = True
    bounded: bool = False
    always_draw: bool = False
    after_search: bool = False
    best_row: int | None = None

    def kernel(self, fit: AdaptiveFit) -> Kernel:
        """Return the covariance of the fit's sub-models."""
        # Both facts go in one number, so that the device is read only once.
        codes = fit.family.add(fit.ridge.any(dim=-1), alpha=len(FAMILIES)).cpu().numpy()
        has_ridge, choice = np.divmod(codes, len(FAMILIES))
        ridge = fit.ridge if has_ridge.any() else None
        features = Terms(self.columns, bowl=fit.bowl is not None)
        kernel = adaptive_kernel(fit.rates, choice, fit.terms, features, ridge)
        return clumped_kernel(extrapolating_kernel(kernel, fit), fit)

    def condition(self, data: ScaledData, fit: AdaptiveFit) -> Mixture:
        """Factorise the sub-models, and scale their errors if the fit was made after a search."""
        return rescaled(super().condition(data, fit), error_scale(fit))

    def estimate(self, data: ScaledData, start: Start | None, seed: int) -> Estimate[AdaptiveFit]:
        """Return the fit to ``data``, with its factorised sub-models."""
        fit = self.fit_submodels(Hypotheses(data, self.bowl), data, start, seed)
        rule = None
        if data.noise is None:
            fit, rule = self.profiled(data, fit, _degrees_of_freedom(data))
        if rule is None:
            rule = self.condition(data, fit)
        if self.bounded:
            return Estimate(fit, rule)
        estimate = with_extrapolation(fit, rule, self.columns.numeric, self.bowl)

        earlier_centre = None if start is None else start.fit.clump_centre
        if not self.after_search and earlier_centre is None:
            return estimate
        centre = clump_centre(data, self.best_row, earlier_centre)
        if centre is None:
            return estimate
        fit = allow_for_clump(estimate.fit, rule, centre)
        rule = self.condition(data, fit)
        fit = calibrated(fit, rule)
        return Estimate(fit, rescaled(rule, error_scale(fit)))

    def fit_submodels(
        self, hypotheses: Hypotheses, data: ScaledData, start: Start | None, seed: int
    ) -> AdaptiveFit:
        """Fit the hypotheses, and take sub-models from them.

        Args:
            hypotheses: Those of ``data``, not yet fitted. Their tables are filled in.
            data: The training data.
            start: An earlier fit. It is ignored if it has another number of parameters.
            seed: The seed of the draws.

        Returns:
            The fit, without its behaviour far from the data. A profiled ``σ²`` is left as 1.
        """
        n = data.y.shape[-1]
        G = data.shape.numel()
        if start is not None and start.fit.modes.shape[-1] == hypotheses.phi.shape[-1]:
            schedule = _resume(hypotheses, data, start, self)
        else:
            schedule = _Schedule(np.ones(G, dtype=bool), np.zeros(G), np.zeros(G))
        if schedule.must_explore.any():
            hypotheses.explore(np.flatnonzero(schedule.must_explore))

        selection = self._select(hypotheses, n, seed)
        likelihood = hypotheses.model.with_kernels(None, hypotheses.ridge_unit)
        tensors = submodels(likelihood, selection.phi)
        tensors["weights"] = data.tensor(selection.weights)
        fit = self.fit_class(
            **tensors,
            family=data.tensor(family_of(selection.which)),
            bowl=data.tensor(np.ones(G, dtype=np.int64)) if self.bowl else None,
            modes=hypotheses.phi,
            mode_weights=data.tensor(hypotheses.weights),
            ridge_unit=hypotheses.ridge_unit,
            ridge_spread=data.tensor(hypotheses.ridge_spread),
            evidence=data.tensor(hypotheses.evidence.max(axis=1).clip(min=-1e30)),  # fits float32
            rows=data.tensor(np.full(G, float(n))),
            explored_at=data.tensor(np.where(schedule.must_explore, n, schedule.explored_at)),
            warm_refits=data.tensor(np.where(schedule.must_explore, 0, schedule.warm_refits)),
        )
        return data.by_output(fit)

    def _select(self, hypotheses: Hypotheses, rows: int, seed: int) -> Selection:
        """Draw sub-models if that was asked for and is worth it. Otherwise take the modes."""
        max_rows = max(_MAX_ROWS_TO_DRAW, _MAX_ROWS_PER_PARAMETER * hypotheses.model.size)
        if self.draw and (rows <= max_rows or self.always_draw):
            return antithetic_draws(hypotheses, self.num_submodels, np.random.default_rng(seed))
        return weighted_modes(hypotheses, self.num_submodels)


def _degrees_of_freedom(data: ScaledData) -> int:
    """Count the rows, less one for the constant mean."""
    return max(data.y.shape[-1] - 1, 1)


def _resume(
    hypotheses: Hypotheses, data: ScaledData, start: Start[AdaptiveFit], method: AdaptiveMethod
) -> _Schedule:
    """Fit the hypotheses from an earlier fit's modes, and decide which groups must also explore."""
    earlier = data.by_group(start.fit)
    stretch = data.flatten(start.stretch)
    phi = earlier.modes.clone()
    phi[..., hypotheses.model.layout["rates"]] += 2 * stretch.unsqueeze(1).log()
    hypotheses.ridge_unit = earlier.ridge_unit * data.columns.spread(stretch)

    # They are stacked so that the device is read only once.
    counts = [earlier.warm_refits, earlier.explored_at, earlier.rows, earlier.evidence]
    record = torch.column_stack([earlier.mode_weights, earlier.ridge_spread, *counts])
    weights, numbers = np.hsplit(record.double().cpu().numpy(), [COUNT])
    hypotheses.ridge_spread, warm_refits, explored_at, earlier_rows, earlier_evidence = numbers.T
    gained = hypotheses.update(phi, weights)

    n = data.y.shape[-1]
    new_rows = np.maximum(abs(n - earlier_rows), 1)
    evidence_lost = earlier_evidence - hypotheses.evidence.max(axis=1)
    surprised = np.maximum(evidence_lost, 2 * gained) / new_rows > _MAX_SURPRISE
    overdue = warm_refits >= _MAX_WARM_REFITS
    must_explore = (surprised | overdue) & method.may_explore_early
    if method.explore is None:
        must_explore |= abs(n - explored_at) > _MAX_GROWTH * explored_at
    else:
        must_explore |= method.explore
    return _Schedule(must_explore, warm_refits + 1, explored_at)
