"""``RelaxedGP`` (Petit, Bect and Vazquez 2022). ``methods.relaxed`` fits it."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Self

import numpy as np
import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT
from torch import Tensor

from torchkrig.core.correlations import DEFAULT_POWER, Family, family
from torchkrig.data import checks
from torchkrig.data.categories.cat_dims import CatDims
from torchkrig.data.observations import MAX_ROWS
from torchkrig.data.ranges import Bounds, read_intervals
from torchkrig.data.tables import Array, Table, like_input
from torchkrig.data.units import Units
from torchkrig.methods.relaxed.censoring import Censored
from torchkrig.methods.relaxed.method import HEURISTICS, RelaxedFit, RelaxedMethod
from torchkrig.models.estimated import EstimatedModel, Trend, log_likelihood

# A prediction is off the scale if it lies beyond the observed values by more than both of these.
_MAX_RANGES = 5.0
_MAX_DEVIATIONS = 3.0
OFF_SCALE = (
    "RelaxedGP predicts values far beyond those of train_Y, with intervals that are too narrow: it "
    "takes its relaxed values as exact, and carries their slope on. Trust it only near the data "
    "and in the range of interest. Elsewhere use AdaptiveKriging."
)


def _read_interest(interest: str | Table) -> str | list[list[float]]:
    """Check the range of ``interest``, and give it as a heuristic's name or a list of intervals."""
    if isinstance(interest, str):
        checks.one_of(interest, "interest", HEURISTICS)
        return interest
    intervals = read_intervals(interest, "interest")
    if not intervals:
        raise ValueError("interest is empty. Give at least one interval (low, high).")
    return intervals


def _read_relaxation(relaxation: str | Table | None) -> str | list[list[float]]:
    """Check the ``relaxation`` set, and give it as ``"auto"`` or a list of intervals."""
    if relaxation is None:
        return []
    if isinstance(relaxation, str):
        checks.one_of(relaxation, "relaxation", ("auto",))
        return relaxation
    return read_intervals(relaxation, "relaxation")


def _non_empty_intervals(sets: list) -> list:
    """Turn nested lists of ``... x J x 2`` ends into lists of the ``(low, high)`` with a width."""
    has_more_dimensions = isinstance(sets[0][0], list)
    if has_more_dimensions:
        return [_non_empty_intervals(inner) for inner in sets]
    return [(low, high) for low, high in sets if low < high]


class RelaxedGP(EstimatedModel[RelaxedFit]):
    """Kriging that interpolates the values of interest, and keeps only the side of the others.

    An observation in the relaxation set may move within its interval of that set. So values that
    are far from the range of interest, such as huge ones, do not spoil the fit there.

    The data and the arguments that all models share are described under ``KrigingModel``.

    Args:
        interest: The output values to predict well. ``"concentration"`` is the best quarter of all
            values, ``"constant"`` the best quarter of the rows at the first fit, and ``"zero"`` the
            quarter nearest 0. Or give an interval ``(low, high)``, or a list of them.
        relaxation: The values that may move within their interval: ``"auto"``, intervals, or None.
        maximize: Whether the best values are the large ones.
        prior: None for maximum likelihood, or ``"adaptive"`` for ``AdaptiveKriging``'s covariance
            and prior, which suit many inputs.
        inference: ``"mode"`` takes the most probable relaxed values as exact (equation 14).
            ``"censored"`` keeps their uncertainty (equation 13), for honest probabilities.
        kernel: The kernel's name, or ``"matern"`` to estimate the regularity. Leave it out with
            ``prior="adaptive"``.
        trend: ``"constant"``, ``"linear"``, ``"quadratic"``, or a torch function from points
            ``N x d`` in the user's units to a basis ``N x k``. Leave it out with that prior too.
        power: The exponent of the ``"power_exponential"`` kernel.
    """

    def __init__(
        self,
        train_X: Table,
        train_Y: Table,
        train_Yvar: Table | None = None,
        interest: str | Table = "concentration",
        relaxation: str | Table | None = "auto",
        maximize: bool = True,
        noise: float | str = 0.0,
        bounds: Bounds | None = None,
        seed: int | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = DEFAULT,
        *,
        prior: str | None = None,
        inference: str = "mode",
        kernel: str = "matern52",
        trend: Trend = "constant",
        power: float = DEFAULT_POWER,
        cat_dims: CatDims | None = None,
        max_rows: int | None = MAX_ROWS,
        dtype: torch.dtype = torch.float64,
    ):
        if kernel != "matern":
            family(kernel, power)  # Refuses a bad kernel before the data is read.
        checks.one_of(inference, "inference", ("mode", "censored"))
        checks.one_of(prior, "prior", (None, "adaptive"))
        if prior == "adaptive" and (kernel, trend) != ("matern52", "constant"):
            raise ValueError("prior='adaptive' chooses its own kernel and trend. Leave them out.")
        interest = _read_interest(interest)
        relaxation = _read_relaxation(relaxation)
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
            kernel=kernel,
            power=power,
            trend=self.checked_trend(trend),
            interest=interest,
            relaxation=relaxation,
            maximize=maximize,
            prior=prior,
            inference=inference,
        )

    @property
    def family(self) -> Family:
        """The kernel that the options name, or the one that the search for ``ν`` starts from."""
        if self.options["kernel"] == "matern":
            return family("matern52")
        return super().family

    def method(self, units: Units) -> RelaxedMethod:
        def scaled(option: str | list[list[float]]) -> str | Tensor:
            """A name as it is, or intervals in the core's units."""
            return option if isinstance(option, str) else units.scaled_outputs(option)

        options = self.options
        zero = None
        if options["interest"] == "zero":
            zero = units.scaled_outputs([[0.0]])[:, 0]
        return RelaxedMethod(
            family=self.family,
            trend=self.basis(units),
            interest=scaled(options["interest"]),
            relaxation=scaled(options["relaxation"]) if options["relaxation"] else None,
            zero=zero,
            maximize=options["maximize"],
            adaptive=options["prior"] == "adaptive",
            columns=units.scaling.layout,
            free_regularity=options["kernel"] == "matern",
            censored=options.get("inference") == "censored",  # Older pickles lack it.
        )

    def options_in_user_units(self) -> list[str]:
        given = []
        for name in ("interest", "relaxation"):
            option = self.options[name]
            if option and not isinstance(option, str):
                given.append(name)
        return super().options_in_user_units() + given

    def for_role(self, role: str, X: Table, Y: Table, Yvar: Table | None = None) -> Self:
        """Make a model whose range of interest suits the part that its outputs play in a search.

        Args:
            role: ``"maximize"`` or ``"minimize"`` for objectives. For ``"constraint"``, the values
                near 0 are of interest.
            X: The new model's inputs, ``n x d``.
            Y: Its outputs, ``n x m``.
            Yvar: Their known variances, if any.

        Returns:
            An unfitted model with this one's other options.
        """
        if role == "constraint":
            return self.similar(X, Y, Yvar, interest="zero")
        return self.similar(X, Y, Yvar, maximize=role == "maximize")

    def _intervals(self, ends: Tensor) -> list:
        """Turn the core's sets (``batch x m x J x 2``) into lists of the user's intervals."""
        units = self.fitted.units
        values = units.values(ends.flatten(-2).double(), self.train_X)  # batch x 2J x m
        user_ends = values.mT.reshape(ends.shape)
        return _non_empty_intervals(units.per_output(user_ends).tolist())

    @property
    def relaxation_set(self) -> list:
        """The relaxation set, as a list of ``(low, high)``, or such a list for each output."""
        return self._intervals(self.fitted.fit.relaxation.squeeze(-3))

    @property
    def interest_set(self) -> list:
        """The range of interest, as a list of ``(low, high)``, or such a list for each output."""
        return self._intervals(self.fitted.fit.interest)

    @property
    def relaxed_Y(self) -> Tensor:
        """The relaxed values, ``n x m``. With ``inference="censored"``, their posterior means."""
        rule = self.fitted.rule
        values = rule.values if isinstance(rule, Censored) else rule.batch.y
        return self.fitted.units.values(values.squeeze(-2), self.train_X)

    @property
    def regularity(self) -> Tensor:
        """The ``ν`` that ``kernel="matern"`` chose, after ``batch`` and ``m``; ∞ if Gaussian."""
        regularity = self.fitted.fit.regularity
        if regularity is None:
            raise ValueError("The regularity is estimated only with kernel='matern'.")
        return self.fitted.units.per_output(regularity.squeeze(-1))

    @property
    def log_likelihood(self) -> Tensor:
        """The log density of the most probable relaxed values: minus equation 15."""
        fitted = self.fitted
        if not isinstance(fitted.rule, Censored):
            return super().log_likelihood
        assert isinstance(fitted.method, RelaxedMethod)
        # A censored model is conditioned on sites, so the relaxed values have to be solved for.
        uncensored = replace(fitted.method, censored=False)
        return log_likelihood(replace(fitted, method=uncensored, factorised=None))

    def predict(self, X: Table, observation_noise: bool = False) -> tuple[Array, Array]:
        """Predict as ``KrigingModel.predict`` does, and warn of values that are off the scale.

        Relaxed values are chosen to be smooth, so the fit cannot tell how far their trend holds.
        A tensor of points is not checked, since that would make its device wait.
        """
        mean, std = super().predict(X, observation_noise)
        if isinstance(mean, Tensor) or not self.fitted.fit.relaxation.diff().gt(0).any():
            return mean, std
        observed = self.train_Y.cpu().numpy()
        least = observed.min(axis=-2, keepdims=True)
        greatest = observed.max(axis=-2, keepdims=True)
        excess = abs(mean - mean.clip(least, greatest))
        allowed = np.maximum(_MAX_RANGES * (greatest - least), _MAX_DEVIATIONS * std)
        if ((excess > allowed) & (greatest > least)).any():
            warnings.warn(OFF_SCALE, stacklevel=2)
        return mean, std

    def probability_below(self, X: Table, level: float = 0.0) -> Array:
        """Compute the probability that the output is at most a threshold.

        Args:
            X: The points, ``N x d``.
            level: The threshold, in the output's units.

        Returns:
            The probabilities, ``N x m``: a tensor if ``X`` is one, and otherwise a NumPy array.
        """
        mean, std = self.predict(self.read_points(X))
        return like_input(torch.special.ndtr((level - mean) / std), X)
