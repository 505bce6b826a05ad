"""A discrete mixture of Kriging models with different kernels (Ginsbourger et al. 2008)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from botorch.utils.types import DEFAULT
from torch import Tensor

from torchkrig.core.correlations import DEFAULT_POWER, Family, family
from torchkrig.core.kernels import Stationary
from torchkrig.core.likelihood import ESTIMATORS
from torchkrig.core.linalg import cholesky
from torchkrig.models import checks
from torchkrig.models.estimated import EstimatedModel, Trend
from torchkrig.models.fitting import Start
from torchkrig.models.kriging import earlier_parameters, rate_limits, search_rates
from torchkrig.models.prediction import like_input
from torchkrig.models.saving import State
from torchkrig.models.scaling import Working


def _read_experts(experts: Any, power: float) -> tuple[tuple[str, str], ...]:
    if isinstance(experts, str) or not len(experts):
        raise ValueError("experts must list kernel names, or pairs such as ('matern52', 'loo').")
    pairs = [(expert, "ml") if isinstance(expert, str) else tuple(expert) for expert in experts]
    for pair in pairs:
        if len(pair) != 2:
            raise ValueError(f"The expert {pair} must be a kernel or a pair (kernel, estimator).")
        family(pair[0], power)
        checks.one_of(pair[1], "An expert's estimator", ESTIMATORS)
    return tuple((kernel, estimator) for kernel, estimator in pairs)


class MixtureKriging(EstimatedModel):
    """Kriging that keeps several kernels, each with a probability, in place of choosing one.

    Args:
        experts: Kernel names, or pairs of a kernel and one of ``Kriging``'s estimators.
        weighting: ``"likelihood"`` (equation 19), ``"uniform"``, or a weight for each expert.
        trend: As for ``Kriging``.
        restarts: As for ``Kriging``.
        power: The exponent of the ``"power_exponential"`` kernel.
    """

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any = None,
        experts: Sequence[str | tuple[str, str]] = ("gaussian", "exponential"),
        weighting: Any = "likelihood",
        noise: float | str = 0.0,
        bounds: Any = None,
        seed: int | None = None,
        input_transform: Any = None,
        outcome_transform: Any = DEFAULT,
        *,
        trend: Trend = "constant",
        restarts: int = 4,
        power: float = DEFAULT_POWER,
        **limits: Any,
    ):
        experts = _read_experts(experts, power)
        if isinstance(weighting, str):
            checks.one_of(weighting, "weighting", ("likelihood", "uniform"))
        else:
            given = checks.as_float64(weighting, "weighting")
            if given.shape != (len(experts),) or not (
                given.min() >= 0 and 0 < given.sum() < np.inf
            ):
                raise ValueError(f"weighting must be {len(experts)} numbers >= 0, not all 0.")
            weighting = given.tolist()
        shared = noise, bounds, seed, input_transform, outcome_transform
        super().__init__(train_X, train_Y, train_Yvar, *shared, **limits)
        self._set_trend(trend)
        restarts = checks.whole_number(restarts, "restarts")
        self._options.update(experts=experts, weighting=weighting, restarts=restarts, power=power)

    @property
    def _families(self) -> tuple[Family, ...]:
        return tuple(family(name, self._options["power"]) for name, _ in self._options["experts"])

    def _kernel(self, state: State) -> Stationary:
        return Stationary(self._families, state["rates"], np.arange(len(self._families)))

    def _powers(self, state: State) -> Tensor:
        return state["rates"].new_tensor([[own.power] for own in self._families])

    def _estimate(self, data: Working, start: Start | None) -> State:
        earlier = earlier_parameters(
            data, start, data.y.new_tensor([[f.power] for f in self._families])
        )
        fits = []
        for i, own in enumerate(self._families):
            options = {"families": (own,), "estimator": self._options["experts"][i][1]}
            likelihood = self._likelihood(data, self._basis({}), **options)
            limits, last = (
                rate_limits(likelihood, own.power),
                None if earlier is None else earlier[:, i],
            )
            found = search_rates(likelihood, limits, self._options["restarts"], self._rng(), last)
            fits.append(found.flat_state())
        state = data.as_state({key: torch.cat([fit[key] for fit in fits], 1) for key in fits[0]})
        weighting, weights = self._options["weighting"], state["weights"]
        if weighting == "likelihood":
            weights = (
                self._assemble(data, state).batch.log_likelihood(state["variance"]).softmax(-1)
            )
        elif weighting != "uniform":
            weights = weights * weights.new_tensor(weighting)
        return state | {"weights": weights / weights.sum(-1, keepdim=True)}

    def quantile(self, X: Any, level: float) -> Any:
        """The quantile of the mixture itself (equation 13) at each point, ``N x m``."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, not {level}.")
        means, deviations, weights = self.components(self._read_points(X))
        own = means + deviations * torch.special.ndtri(means.new_tensor(level))
        low, high = own.amin(-1, keepdim=True), own.amax(-1, keepdim=True)
        for _ in range(60):
            middle = (low + high) / 2
            mass = (weights * torch.special.ndtr((middle - means) / deviations)).sum(-1, True)
            low, high = middle.where(mass < level, low), high.where(mass < level, middle)
        return like_input(high.squeeze(-1), X)

    def sample(self, X: Any, num_samples: int = 1, seed: int | None = None) -> Any:
        """Exact joint samples of the mixture (equation 12), ``num_samples x N x m``.

        Each comes from one expert. ``posterior`` samples the Gaussian with the same moments.
        """
        count, points, rule = (
            checks.whole_number(num_samples, "num_samples"),
            self._read_points(X),
            self._predictor(),
        )
        means, query = rule.means(self._queries(points))
        p = means.shape[-2]
        alone = torch.eye(p, dtype=means.dtype, device=means.device).view(
            p, *[1] * (means.dim() - 2), p
        )
        roots = cholesky(rule.errors.covariance(query, alone).movedim(0, -3).contiguous())
        rng = np.random.default_rng(int(torch.randint(2**62, ())) if seed is None else seed)
        normals = means.new_tensor(rng.normal(size=(*means.shape[:-2], 1, means.shape[-1], count)))
        each = means + rule.variance.sqrt().unsqueeze(-1) * (roots @ normals).movedim(-1, 0)
        uniform = means.new_tensor(rng.random((count, *means.shape[:-2], 1)))
        values = each.take_along_dim(rule.pick(uniform).unsqueeze(-1), -2).squeeze(-2)
        return like_input(self._in_output_units(values, points), X)
