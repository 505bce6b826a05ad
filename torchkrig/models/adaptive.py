"""The default model: sub-models drawn from an approximate posterior. The method is our own."""

from dataclasses import replace
from typing import Any

import numpy as np
from botorch.utils.types import DEFAULT
from torch import Tensor

from torchkrig.core.kernels import Kernel, Stationary, WithTerms
from torchkrig.core.trends import constant
from torchkrig.methods.adaptive_prior import FAMILIES, SPREADS, Polynomials
from torchkrig.methods.hypotheses import Hypotheses
from torchkrig.models import checks
from torchkrig.models.base import KrigingModel
from torchkrig.models.fitting import Start
from torchkrig.models.saving import State
from torchkrig.models.scaling import Working

_WARM_REFITS = 9  # in a row, before the hypotheses are explored again
_WARM_GROWTH = 0.2  # of the rows, likewise
_WARM_SURPRISE = 10.0  # nats lost or won per new row, likewise


def adaptive_kernel(state: State) -> Kernel:
    """The covariance that a state of the adaptive combination describes."""
    ridge = state["ridge"] if "ridge" in state and state["ridge"].any() else None
    kernel = Stationary(FAMILIES, state["rates"], state["family"].cpu().numpy(), ridge)
    return WithTerms(kernel, Polynomials(bowl="bowl" in state), state["terms"])


class AdaptiveKriging(KrigingModel):
    """A mixture of Kriging models that learns which inputs matter. See docs/adaptive.md.

    Args:
        num_submodels: How many sub-models to draw.
        submodels: ``"draws"``, or ``"modes"`` for the few weighted posterior modes instead,
            which predict several times faster with slightly narrower intervals.
        bowl: Expect the inputs to curve the same way, as they do around an optimum. It speeds up
            a search with many inputs, and changes little else.
    """

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any = None,
        num_submodels: int = 16,
        noise: float | str = "infer",
        bounds: Any = None,
        seed: int | None = None,
        input_transform: Any = None,
        outcome_transform: Any = DEFAULT,
        *,
        submodels: str = "draws",
        bowl: bool = False,
        **limits: Any,
    ):
        checks.one_of(submodels, "submodels", ("draws", "modes"))
        count = checks.whole_number(num_submodels, "num_submodels")
        shared = noise, bounds, seed, input_transform, outcome_transform
        super().__init__(train_X, train_Y, train_Yvar, *shared, **limits)
        self._options.update(num_submodels=count, submodels=submodels, bowl=bool(bowl))

    def _kernel(self, state: State) -> Kernel:
        return adaptive_kernel(state)

    def _axis_rates(self, state: State) -> Tensor:
        return state["rates"] + state["ridge"].square()

    def _estimate(self, data: Working, start: Start | None) -> State:
        bowl = self._options.get("bowl", False)  # Format 1 lacks it.
        hypotheses = Hypotheses(self._likelihood(data, constant, families=FAMILIES), bowl)
        n, G = data.y.shape[-1], data.shape.numel()
        stale, history = np.ones(G, bool), np.zeros((G, 2))
        if start is not None and start.state["modes"].shape[-1] == hypotheses.phi.shape[-1]:
            stale, history = _resume(hypotheses, start, n)
        if stale.any():
            hypotheses.explore(np.flatnonzero(stale))
        history[stale] = 0, n

        p = self._options["num_submodels"]
        draw = self._options["submodels"] == "draws"
        phi, which, weights = hypotheses.draws(p, self._rng()) if draw else hypotheses.modes(p)
        unit = hypotheses.ridge_unit
        hyper = replace(hypotheses.model.likelihood, ridge_unit=unit[:, None]).hyperparameters(phi)
        flat = {
            "rates": hyper.rates,
            "ridge": hyper.ridge,
            "terms": hyper.terms / hypotheses.model.norms.unsqueeze(-2),
            "nugget": hyper.nugget,
            "variance": hyper.variance,
            "family": (which >= len(SPREADS)).astype(np.int64),
            "weights": weights,
            "bowl": np.ones(G, np.int64) if bowl else None,
            "modes": hypotheses.phi,
            "ridge_unit": unit,
            "ridge_spread": hypotheses.ridge_spread,
            "mode_weights": hypotheses.weights,
            "history": np.c_[history, np.full(G, n), hypotheses.evidence.max(1).clip(-1e30)],
        }
        return self._with_variance(data, data.as_state(flat), degrees=max(n - 1, 1))


def _resume(hypotheses: Hypotheses, start: Start, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Step on from an earlier fit. Return who must explore again, and the updated history.

    The history has the warm refits since the last exploration, the rows then, and the rows and
    the evidence at the last fit.
    """
    G, d = hypotheses.ridge_unit.shape
    lead = start.state["weights"].shape[:-1]
    old = {key: value.reshape(G, *value.shape[len(lead) :]) for key, value in start.state.items()}
    stretch = start.stretch.expand(*lead, 1, d).reshape(G, 1, d)
    phi = old["modes"].clone()
    phi[..., :d] += 2 * stretch.log()
    hypotheses.ridge_unit = old["ridge_unit"] * stretch.squeeze(1)
    hypotheses.ridge_spread = old["ridge_spread"].double().cpu().numpy().copy()
    gains = hypotheses.update(phi, old["mode_weights"].cpu().numpy())
    refits, explored_at, rows, evidence = old["history"].double().cpu().numpy().T
    surprise = np.maximum(abs(hypotheses.evidence.max(1) - evidence), 2 * gains) / np.maximum(
        abs(n - rows), 1
    )
    stale = (refits >= _WARM_REFITS) | (abs(n - explored_at) > _WARM_GROWTH * explored_at)
    return stale | (surprise > _WARM_SURPRISE), np.c_[refits + 1, explored_at]
