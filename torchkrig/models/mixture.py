"""``MixtureKriging`` (Ginsbourger, Helbert and Carraro 2008). ``methods.mixture`` fits it."""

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
from torchkrig.methods.mixture import distribution
from torchkrig.methods.mixture.method import MixtureMethod
from torchkrig.models.estimated import EstimatedModel, Trend

_SEED_LIMIT = 2**62  # A seed that is taken from torch's generator is below this.


def _read_experts(
    experts: Sequence[str | tuple[str, str]], power: float
) -> tuple[tuple[str, str], ...]:
    """Check the ``experts``, and give each as a pair of its kernel and its estimator."""
    if isinstance(experts, str) or not len(experts):
        raise ValueError("experts must list kernel names, or pairs such as ('matern52', 'loo').")
    pairs = []
    for expert in experts:
        pair = (expert, "ml") if isinstance(expert, str) else tuple(expert)
        if len(pair) != 2:
            raise ValueError(f"The expert {pair} must be a kernel or a pair (kernel, estimator).")
        kernel, estimator = pair
        family(kernel, power)  # Refuses a bad kernel.
        checks.one_of(estimator, "An expert's estimator", ESTIMATORS)
        pairs.append((kernel, estimator))
    return tuple(pairs)


def _read_weighting(weighting: str | Table, num_experts: int) -> str | list[float]:
    """Check the ``weighting``, and give it as a name or as a list of weights."""
    if isinstance(weighting, str):
        checks.one_of(weighting, "weighting", ("likelihood", "uniform"))
        return weighting
    weights = as_float64(weighting, "weighting")
    if weights.shape != (num_experts,) or weights.min() < 0 or not 0 < weights.sum() < np.inf:
        raise ValueError(f"weighting must be {num_experts} numbers >= 0, not all 0.")
    return weights.tolist()


class MixtureKriging(EstimatedModel[LikelihoodFit]):
    """Kriging that keeps several kernels, each with a probability, in place of choosing one.

    The data and the arguments that all models share are described under ``KrigingModel``.

    Args:
        experts: The models to mix. Each is a kernel's name, or a pair of that and an estimator:
            ``"ml"`` (the default), ``"reml"`` or ``"loo"``.
        weighting: ``"likelihood"`` (equation 19), ``"uniform"``, or a weight for each expert.
        trend: ``"constant"``, ``"linear"``, ``"quadratic"``, or a torch function from points
            ``N x d`` in the user's units to a basis ``N x k``.
        restarts: From how many starting points each expert's lengthscales are optimised.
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
        weighting = _read_weighting(weighting, len(experts))
        super().__init__(
            train_X,
            train_Y,
            train_Yvar,
            noise=noise,
            bounds=bounds,
            seed=seed,
            input_transform=input_transform,
            outcome_transform=outcome_transform,
            cat_dims=cat_dims,
            max_rows=max_rows,
            dtype=dtype,
        )
        self.options.update(
            trend=self.checked_trend(trend),
            experts=experts,
            weighting=weighting,
            restarts=checks.whole_number(restarts, "restarts"),
            power=power,
        )

    def method(self, units: Units) -> MixtureMethod:
        trend = self.basis(units)
        experts = tuple(
            KrigingMethod(
                family=family(kernel, self.options["power"]),
                trend=trend,
                estimator=estimator,
                restarts=self.options["restarts"],
            )
            for kernel, estimator in self.options["experts"]
        )
        weighting = self.options["weighting"]
        if weighting == "likelihood":
            weights = None
        elif weighting == "uniform":
            weights = [1.0] * len(experts)
        else:
            weights = weighting
        return MixtureMethod(trend=trend, experts=experts, weights=weights)

    def quantile(self, X: Table, level: float) -> Array:
        """Compute a quantile of the mixture itself (equation 13), not of its Gaussian summary.

        Args:
            X: The points, ``N x d``.
            level: The probability of a value below the quantile, between 0 and 1.

        Returns:
            The quantiles, ``N x m``: a tensor if ``X`` is one, and otherwise a NumPy array.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, not {level}.")
        means, deviations, weights = self.components(self.read_points(X))
        return like_input(distribution.quantile(means, deviations, weights, level), X)

    def sample(self, X: Table, num_samples: int = 1, seed: int | None = None) -> Array:
        """Draw exact joint samples of the mixture (equation 12).

        Each comes from one expert. ``posterior`` samples the Gaussian with the same moments.

        Args:
            X: The points, ``N x d``.
            num_samples: How many samples.
            seed: An integer leaves torch's generator alone. None takes a seed from it.

        Returns:
            The samples, ``num_samples x N x m``: a tensor if ``X`` is one, and otherwise a NumPy
            array.
        """
        count = checks.whole_number(num_samples, "num_samples")
        points = self.read_points(X)
        if seed is None:
            seed = int(torch.randint(_SEED_LIMIT, ()))
        rng = np.random.default_rng(seed)
        fitted = self.fitted
        with fitted.units.full_precision():
            samples = distribution.sample(fitted.rule, fitted.queries(points), count, rng)
        return like_input(fitted.units.values(samples, points), X)
