"""A discrete mixture of Kriging models with different kernels (Ginsbourger et al. 2008)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT

from torchkrig.core.correlations import DEFAULT_POWER, family
from torchkrig.core.likelihood import ESTIMATORS
from torchkrig.data import checks
from torchkrig.data.categories.cat_dims import CatDims
from torchkrig.data.observations import MAX_ROWS
from torchkrig.data.ranges import Bounds
from torchkrig.data.tables import Array, Table, as_float64, like_input
from torchkrig.data.units import Units
from torchkrig.methods.estimation import LikelihoodFit
from torchkrig.methods.kriging import KrigingMethod
from torchkrig.methods.mixture import method as mixture
from torchkrig.models.estimated import EstimatedModel, Trend


def _read_experts(
    experts: Sequence[str | tuple[str, str]], power: float
) -> tuple[tuple[str, str], ...]:
    if isinstance(experts, str) or not len(experts):
        raise ValueError("experts must list kernel names, or pairs such as ('matern52', 'loo').")
    pairs = [(expert, "ml") if isinstance(expert, str) else tuple(expert) for expert in experts]
    for pair in pairs:
        if len(pair) != 2:
            raise ValueError(f"The expert {pair} must be a kernel or a pair (kernel, estimator).")
        family(pair[0], power)
        checks.one_of(pair[1], "An expert's estimator", ESTIMATORS)
    return tuple((kernel, estimator) for kernel, estimator in pairs)


class MixtureKriging(EstimatedModel[LikelihoodFit]):
    """Kriging that keeps several kernels, each with a probability, in place of choosing one.

    Args:
        experts: Kernel names, or pairs of a kernel and one of ``Kriging``'s estimators.
        weighting: ``"likelihood"`` (equation 19), ``"uniform"``, or a weight for each expert.
        trend: As for ``Kriging``.
        restarts: As for ``Kriging``.
        power: The exponent of the ``"power_exponential"`` kernel.
    """

    is_mixture = True

    def __init__(
        self,
        train_X: Table,
        train_Y: Table,
        train_Yvar: Table | None = None,
        experts: Sequence[str | tuple[str, str]] = ("gaussian", "exponential"),
        weighting: str | Table = "likelihood",
        noise: float | str = 0.0,
        bounds: Bounds | None = None,
        seed: int | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = DEFAULT,
        *,
        trend: Trend = "constant",
        restarts: int = 4,
        power: float = DEFAULT_POWER,
        cat_dims: CatDims | None = None,
        max_rows: int | None = MAX_ROWS,
        dtype: torch.dtype = torch.float64,
    ):
        experts = _read_experts(experts, power)
        if isinstance(weighting, str):
            checks.one_of(weighting, "weighting", ("likelihood", "uniform"))
        else:
            given = as_float64(weighting, "weighting")
            if given.shape != (len(experts),) or given.min() < 0 or not 0 < given.sum() < np.inf:
                raise ValueError(f"weighting must be {len(experts)} numbers >= 0, not all 0.")
            weighting = given.tolist()
        shared = noise, bounds, seed, input_transform, outcome_transform
        super().__init__(
            train_X, train_Y, train_Yvar, *shared, cat_dims=cat_dims, max_rows=max_rows, dtype=dtype
        )
        trend, restarts = self.checked_trend(trend), checks.whole_number(restarts, "restarts")
        self.options.update(
            trend=trend, experts=experts, weighting=weighting, restarts=restarts, power=power
        )

    def method(self, units: Units) -> mixture.MixtureMethod:
        trend, restarts, power = self.basis(units), self.options["restarts"], self.options["power"]
        experts = tuple(
            KrigingMethod(family=family(name, power), trend=trend, estimator=how, restarts=restarts)
            for name, how in self.options["experts"]
        )
        weights = self.options["weighting"]
        if isinstance(weights, str):
            weights = None if weights == "likelihood" else [1.0] * len(experts)
        return mixture.MixtureMethod(trend=trend, experts=experts, weights=weights)

    def quantile(self, X: Table, level: float) -> Array:
        """The quantile of the mixture itself (equation 13) at each point, ``N x m``."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, not {level}.")
        return like_input(mixture.quantile(*self.components(self.read_points(X)), level), X)

    def sample(self, X: Table, num_samples: int = 1, seed: int | None = None) -> Array:
        """Exact joint samples of the mixture (equation 12), ``num_samples x N x m``.

        Each comes from one expert. ``posterior`` samples the Gaussian with the same moments.
        """
        count, points = checks.whole_number(num_samples, "num_samples"), self.read_points(X)
        rng = np.random.default_rng(int(torch.randint(2**62, ())) if seed is None else seed)
        values = mixture.sample(self.fitted.rule, self.fitted.queries(points), count, rng)
        return like_input(self.fitted.units.values(values, points), X)
