"""A model that is accurate where it matters, by relaxing the other observations (Petit 2022)."""

from __future__ import annotations

from dataclasses import replace
from typing import Self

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


class RelaxedGP(EstimatedModel[RelaxedFit]):
    """Kriging that interpolates the values of interest, and keeps only the side of the others.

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
        kernel: As for ``Kriging``, without a prior; or ``"matern"``, to estimate the regularity.
        trend: As for ``Kriging``, without a prior.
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
            family(kernel, power)
        checks.one_of(inference, "inference", ("mode", "censored"))
        checks.one_of(prior, "prior", (None, "adaptive"))
        if prior and (kernel, trend) != ("matern52", "constant"):
            raise ValueError("prior='adaptive' chooses its own kernel and trend. Leave them out.")
        if isinstance(interest, str):
            checks.one_of(interest, "interest", HEURISTICS)
        elif not (interest := read_intervals(interest, "interest")):
            raise ValueError("interest is empty. Give at least one interval (low, high).")
        if isinstance(relaxation, str):
            checks.one_of(relaxation, "relaxation", ("auto",))
        else:
            relaxation = read_intervals([] if relaxation is None else relaxation, "relaxation")
        shared = noise, bounds, seed, input_transform, outcome_transform
        super().__init__(
            train_X, train_Y, train_Yvar, *shared, cat_dims=cat_dims, max_rows=max_rows, dtype=dtype
        )
        self.options.update(kernel=kernel, power=power, trend=self.checked_trend(trend))
        self.options.update(interest=interest, relaxation=relaxation, maximize=maximize)
        self.options.update(prior=prior, inference=inference)

    @property
    def family(self) -> Family:
        """The kernel that the options name, or the one that the search for ``ν`` starts from."""
        return family("matern52") if self.options["kernel"] == "matern" else super().family

    def method(self, units: Units) -> RelaxedMethod:
        def scaled(given: str | list[list[float]]) -> str | Tensor:
            return given if isinstance(given, str) else units.levels(given)

        return RelaxedMethod(
            family=self.family,
            trend=self.basis(units),
            interest=scaled(self.options["interest"]),
            relaxation=scaled(self.options["relaxation"]) if self.options["relaxation"] else None,
            zero=units.levels([[0.0]])[:, 0] if self.options["interest"] == "zero" else None,
            maximize=self.options["maximize"],
            adaptive=self.options["prior"] == "adaptive",
            columns=units.scaling.layout,
            free_regularity=self.options["kernel"] == "matern",
            censored=self.options.get("inference") == "censored",
        )

    def options_in_user_units(self) -> list[str]:
        own = [n for n in ("interest", "relaxation") if not isinstance(self.options[n], str)]
        return super().options_in_user_units() + [name for name in own if self.options[name]]

    def for_role(self, role: str, X: Table, Y: Table, Yvar: Table | None = None) -> Self:
        """For a search: a model of outputs to ``"maximize"`` or ``"minimize"``, or of limits."""
        changes = {"interest": "zero"} if role == "constraint" else {"maximize": role == "maximize"}
        return self.similar(X, Y, Yvar, **changes)

    def _intervals(self, ends: Tensor) -> list:
        """``batch x m x J x 2`` in the core's units as nested lists of ``(low, high)``."""
        units = self.fitted.units
        values = units.values(ends.flatten(-2).double(), self.train_X).mT

        def listed(rows: list) -> list:
            if isinstance(rows[0][0], list):
                return [listed(row) for row in rows]
            return [(low, high) for low, high in rows if low < high]

        return listed(units.per_output(values.reshape(ends.shape)).tolist())

    @property
    def relaxation_set(self) -> list:
        """The chosen set, as a list of ``(low, high)``; with several outputs, a list for each."""
        return self._intervals(self.fitted.fit.relaxation.squeeze(-3))

    @property
    def interest_set(self) -> list:
        """The range of interest, in the form of ``relaxation_set``."""
        return self._intervals(self.fitted.fit.interest)

    @property
    def relaxed_Y(self) -> Tensor:
        """The values that it is conditioned on or, if ``"censored"``, their means, ``n x m``."""
        rule = self.fitted.rule
        values = rule.values if isinstance(rule, Censored) else rule.batch.y
        return self.fitted.units.values(values.squeeze(-2), self.train_X)

    @property
    def regularity(self) -> Tensor:
        """The ``ν`` that ``kernel="matern"`` chose, after ``batch`` and ``m``; ∞ if Gaussian."""
        if (chosen := self.fitted.fit.regularity) is None:
            raise ValueError("The regularity is estimated only with kernel='matern'.")
        return self.fitted.units.per_output(chosen.squeeze(-1))

    @property
    def log_likelihood(self) -> Tensor:
        """The log density of the most probable relaxed values: minus equation 15."""
        fitted = self.fitted
        if not isinstance(fitted.rule, Censored):
            return super().log_likelihood
        assert isinstance(fitted.method, RelaxedMethod)
        at_mode = replace(fitted, method=replace(fitted.method, censored=False), factorised=None)
        return log_likelihood(at_mode)

    def probability_below(self, X: Table, level: float = 0.0) -> Array:
        """The probability that the output is at most ``level`` at each point, ``N x m``."""
        mean, std = self.predict(self.read_points(X))
        return like_input(torch.special.ndtr((level - mean) / std), X)
