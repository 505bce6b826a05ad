"""The adaptive combination: sub-models drawn from weighted hypotheses. See docs/adaptive.md."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.columns import Columns
from torchkrig.core.kernels import Kernel
from torchkrig.methods.adaptive.extrapolation import (
    ExtrapolatingFit,
    extrapolating_kernel,
    with_extrapolation,
)
from torchkrig.methods.adaptive.hypotheses import Hypotheses, family_of
from torchkrig.methods.adaptive.prior import Terms, adaptive_kernel
from torchkrig.methods.base import Estimate, Method, ScaledData, Start
from torchkrig.methods.estimation import submodels

_WARM_REFITS = 9  # in a row, before the hypotheses are explored again
_WARM_SURPRISE = 10.0  # nats for each new row, lost or won by the steps, likewise
# Draws add about P/n to the variance, for P parameters. Past both limits they hardly differ.
_DRAWN_ROWS, _DRAWN_ROWS_EACH = 1000, 25
# Under held hyperparameters, log σ² may move by the first over n, or by the second.
_HELD_SURPRISE, _HELD_DRIFT = 12.0, 0.06


@dataclass(frozen=True, kw_only=True)
class AdaptiveFit(ExtrapolatingFit):
    """The first four fields complete the kernel. A refit goes on from the others."""

    by_column = (*ExtrapolatingFit.by_column, "ridge", "ridge_unit")

    ridge: Tensor  # p x d
    terms: Tensor  # p x J
    family: Tensor  # p, indices of FAMILIES
    bowl: Tensor | None = None  # present if the even terms are pooled
    modes: Tensor  # 9 x P
    mode_weights: Tensor  # 9
    ridge_unit: Tensor  # d
    ridge_spread: Tensor
    evidence: Tensor  # of the best hypothesis
    rows: Tensor
    explored_at: Tensor  # the rows at the last exploration
    warm_refits: Tensor  # since then


@dataclass(frozen=True, kw_only=True)
class AdaptiveMethod(Method[AdaptiveFit]):
    """With ``draw`` the sub-models are drawn, and otherwise they are the weighty modes.

    A refit explores the hypotheses again once the rows have changed by the share ``growth``.
    If it is ``bounded``, no query will leave the unit box of the data, so nothing need level off.
    An earlier fit then stands until the rows grow by ``patience``, unless the data belies it.
    """

    fit_class: ClassVar[type[AdaptiveFit]] = AdaptiveFit
    num_submodels: int
    draw: bool
    bowl: bool
    columns: Columns
    growth: float = 0.2
    patience: float = 0.0
    bounded: bool = False
    always_draw: bool = False  # however many rows there are

    def kernel(self, fit: AdaptiveFit) -> Kernel:
        codes = fit.family.add(fit.ridge.any(-1), alpha=2).cpu().numpy()  # one read for both
        ridge, choice = fit.ridge if (codes > 1).any() else None, codes % 2
        features = Terms(self.columns, bowl=fit.bowl is not None)
        return extrapolating_kernel(
            adaptive_kernel(fit.rates, choice, fit.terms, features, ridge), fit
        )

    def estimate(self, data: ScaledData, start: Start | None, seed: int) -> Estimate[AdaptiveFit]:
        if start is not None and (held := self._held(data, start)):
            return held
        fit, rule = self.drawn(Hypotheses(data, self.bowl), data, start, seed), None
        if data.noise is None:
            fit, rule = self.profiled(data, fit, max(data.y.shape[-1] - 1, 1))
        rule = rule or self.condition(data, fit)
        return with_extrapolation(fit, rule, 0 if self.bounded else self.columns.numeric, self.bowl)

    def drawn(
        self, hypotheses: Hypotheses, data: ScaledData, start: Start | None, seed: int
    ) -> AdaptiveFit:
        """Fit the hypotheses, and take sub-models from them. A profiled ``σ²`` is left as 1."""
        n, G = data.y.shape[-1], data.shape.numel()
        stale, refits, explored_at = np.ones(G, bool), np.zeros(G), np.zeros(G)
        if start is not None and start.fit.modes.shape[-1] == hypotheses.phi.shape[-1]:
            stale, refits, explored_at = _resume(hypotheses, data, start, self.growth)
        if stale.any():
            hypotheses.explore(np.flatnonzero(stale))

        p, rng = self.num_submodels, np.random.default_rng(seed)
        few = n <= max(_DRAWN_ROWS, _DRAWN_ROWS_EACH * hypotheses.model.size)
        draw = self.draw and (few or self.always_draw)
        phi, which, weights = hypotheses.draws(p, rng) if draw else hypotheses.modes(p)
        likelihood = hypotheses.model.with_kernels(None, hypotheses.ridge_unit)
        on_the_host = {
            "weights": weights,
            "family": family_of(which),
            "mode_weights": hypotheses.weights,
            "ridge_spread": hypotheses.ridge_spread,
            "evidence": hypotheses.evidence.max(1).clip(-1e30),
            "rows": np.full(G, float(n)),
            "explored_at": np.where(stale, n, explored_at),
            "warm_refits": np.where(stale, 0, refits),
        }
        fit = self.fit_class(
            **submodels(likelihood, phi) | {k: data.tensor(v) for k, v in on_the_host.items()},
            bowl=data.tensor(np.ones(G, np.int64)) if self.bowl else None,
            modes=hypotheses.phi,
            ridge_unit=hypotheses.ridge_unit,
        )
        return data.by_output(fit)

    def _held(self, data: ScaledData, start: Start[AdaptiveFit]) -> Estimate[AdaptiveFit] | None:
        """The earlier fit on the new data, if it still holds."""
        old, n = start.fit, data.y.shape[-1]
        if not (self.patience and self.bounded and start.sound and data.noise is None):
            return None
        if not 0 <= n - (rows := int(old.rows.flatten()[0])) < self.patience * rows:
            return None
        fit, rule = self.profiled(data, old, max(n - 1, 1))
        # A new row far from its prediction adds its squared z-score to nσ², as does a new warp.
        change = (old.weights * (fit.variance / old.variance).log()).sum(-1).abs().max()
        return Estimate(fit, rule) if change < max(_HELD_SURPRISE / n, _HELD_DRIFT) else None


def _resume(
    hypotheses: Hypotheses, data: ScaledData, start: Start[AdaptiveFit], growth: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Step on from an earlier fit. Return who must explore again, and two fields of the new fit."""
    old, n = data.by_group(start.fit), data.y.shape[-1]
    stretch, phi = data.flatten(start.stretch), old.modes.clone()
    phi[..., hypotheses.model.layout["rates"]] += 2 * stretch.unsqueeze(1).log()
    hypotheses.ridge_unit = old.ridge_unit * data.columns.spread(stretch)
    hypotheses.ridge_spread = old.ridge_spread.double().cpu().numpy().copy()
    gains = hypotheses.update(phi, old.mode_weights.cpu().numpy())
    before = torch.stack([old.warm_refits, old.explored_at, old.rows, old.evidence])
    refits, explored_at, rows, evidence = before.double().cpu().numpy()
    change = np.maximum(evidence - hypotheses.evidence.max(1), 2 * gains)
    surprised = change / np.maximum(abs(n - rows), 1) > _WARM_SURPRISE
    due = (refits >= _WARM_REFITS) | (abs(n - explored_at) > growth * explored_at)
    return due | surprised, refits + 1, explored_at
