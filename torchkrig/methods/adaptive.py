"""The adaptive combination: sub-models drawn from weighted hypotheses. See docs/adaptive.md."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.columns import Columns
from torchkrig.core.kernels import Kernel
from torchkrig.methods.adaptive_prior import Terms, adaptive_kernel
from torchkrig.methods.base import Estimate, Method, ScaledData, Start
from torchkrig.methods.estimation import submodels
from torchkrig.methods.extrapolation import LevelledFit, level_off, levelled
from torchkrig.methods.hypotheses import Hypotheses, family_of

_WARM_REFITS = 9  # in a row, before the hypotheses are explored again
_WARM_GROWTH = 0.2  # of the rows, likewise
_WARM_SURPRISE = 10.0  # nats lost or won per new row, likewise


@dataclass(frozen=True, kw_only=True)
class AdaptiveFit(LevelledFit):
    """The first four fields complete the kernel. A refit goes on from the others."""

    by_column = (*LevelledFit.by_column, "ridge", "ridge_unit")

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
    """With ``draw`` the sub-models are drawn, and otherwise they are the weighty modes."""

    fit_class = AdaptiveFit
    num_submodels: int
    draw: bool
    bowl: bool
    columns: Columns

    def kernel(self, fit: AdaptiveFit) -> Kernel:
        ridge, choice = fit.ridge if fit.ridge.any() else None, fit.family.cpu().numpy()
        features = Terms(self.columns, bowl=fit.bowl is not None)
        return levelled(adaptive_kernel(fit.rates, choice, fit.terms, features, ridge), fit)

    def estimate(self, data: ScaledData, start: Start | None, seed: int) -> Estimate[AdaptiveFit]:
        hypotheses, n, G = Hypotheses(data, self.bowl), data.y.shape[-1], data.shape.numel()
        stale, refits, explored_at = np.ones(G, bool), np.zeros(G), np.zeros(G)
        if start is not None and start.fit.modes.shape[-1] == hypotheses.phi.shape[-1]:
            stale, refits, explored_at = _resume(hypotheses, data, start)
        if stale.any():
            hypotheses.explore(np.flatnonzero(stale))

        p, rng = self.num_submodels, np.random.default_rng(seed)
        phi, which, weights = hypotheses.draws(p, rng) if self.draw else hypotheses.modes(p)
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
        fit = AdaptiveFit(
            **submodels(likelihood, phi) | {k: data.tensor(v) for k, v in on_the_host.items()},
            bowl=data.tensor(np.ones(G, np.int64)) if self.bowl else None,
            modes=hypotheses.phi,
            ridge_unit=hypotheses.ridge_unit,
        )
        fit, rule = data.by_output(fit), None
        if likelihood.profiled:
            fit, rule = self.profiled(data, fit, max(n - 1, 1))
        return level_off(fit, rule or self.condition(data, fit), self.columns.numeric, self.bowl)


def _resume(
    hypotheses: Hypotheses, data: ScaledData, start: Start[AdaptiveFit]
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
    change = np.maximum(abs(hypotheses.evidence.max(1) - evidence), 2 * gains)
    surprised = change / np.maximum(abs(n - rows), 1) > _WARM_SURPRISE
    due = (refits >= _WARM_REFITS) | (abs(n - explored_at) > _WARM_GROWTH * explored_at)
    return due | surprised, refits + 1, explored_at
