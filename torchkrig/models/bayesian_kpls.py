"""``BayesianKPLS`` (Lahire and Gruffaz). ``methods.kpls.bayesian`` fits it."""

from __future__ import annotations

import warnings
from typing import NamedTuple, Self

import numpy as np
import torch
from botorch.exceptions import SamplingWarning
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT
from torch import Tensor

from torchkrig.core.correlations import DEFAULT_POWER, family
from torchkrig.core.trends import POLYNOMIALS
from torchkrig.data import checks
from torchkrig.data.categories.cat_dims import CatDims
from torchkrig.data.observations import MAX_ROWS
from torchkrig.data.ranges import Bounds
from torchkrig.data.tables import Table
from torchkrig.data.units import Units
from torchkrig.methods.kpls.bayesian import BayesianFit, BayesianMethod
from torchkrig.methods.kpls.diagnostics import diagnose
from torchkrig.methods.kpls.priors import NESTED_TRENDS
from torchkrig.models.fitted import Fitted
from torchkrig.models.kpls import PLSModel
from torchkrig.models.kpls_prior import KPLSPrior, in_core_units, reordered

_MIN_DRAWS = 8  # in a chain, for the diagnostics to be defined

# A fit warns if the effective sample size is below both of these.
_ENOUGH_EFFECTIVE_DRAWS = 100
_ENOUGH_EFFECTIVE_SHARE = 0.1  # of all the draws, so that asking for few brings no warning


class Diagnostics(NamedTuple):
    """How well the draws of ``θ`` cover its posterior.

    Attributes:
        acceptance: The share of draws that differ from the one before.
        r_hat: Split R-hat for each ``log θ``. It is near 1 if the chains agree.
        effective_size: For each ``log θ``, how many independent draws would be as precise.
    """

    acceptance: Tensor
    r_hat: Tensor
    effective_size: Tensor


class BayesianKPLS(PLSModel[BayesianFit]):
    """KPLS that integrates the trend out, and estimates or samples ``θ`` under a prior.

    The data and the arguments that all models share are described under ``KrigingModel``.

    Args:
        num_components: How many PLS directions, or ``"auto"`` to cross-validate one to four.
        trend: ``"constant"``, ``"linear"`` or ``"quadratic"``; or ``"cosine"`` or
            ``"polynomial"``, whose length is chosen under a Poisson prior.
        prior: A ``KPLSPrior``. With None, the priors are wide on the scale of the data.
        inference: ``"map"`` for the posterior mode of ``θ``, ``"mean"`` for its posterior mean, or
            ``"mcmc"``, whose draws become the sub-models.
        num_submodels: How many draws ``"mcmc"`` keeps.
        chains: How many rows the draws come in, which R-hat compares.
        draws: How many draws each row has. The time of a fit grows with ``chains x draws``.
        kernel: The kernel's name, such as ``"matern52"``, ``"gaussian"`` or ``"exponential"``.
        power: The exponent of the ``"power_exponential"`` kernel.
        product: Whether to give each component a Matérn kernel, and multiply them. Otherwise they
            share one radial distance, which is cheaper.
    """

    is_mixture = True

    def __init__(
        self,
        train_X: Table,
        train_Y: Table,
        train_Yvar: Table | None = None,
        num_components: int | str = "auto",
        trend: str = "constant",
        prior: KPLSPrior | None = None,
        inference: str = "mcmc",
        noise: float | str = 0.0,
        bounds: Bounds | None = None,
        seed: int | None = None,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = DEFAULT,
        *,
        num_submodels: int = 16,
        chains: int = 8,
        draws: int = 200,
        kernel: str = "gaussian",
        power: float = DEFAULT_POWER,
        product: bool = False,
        cat_dims: CatDims | None = None,
        max_rows: int | None = MAX_ROWS,
        dtype: torch.dtype = torch.float64,
    ):
        family(kernel, power)  # Refuses a bad kernel before the data is read.
        checks.one_of(inference, "inference", ("map", "mean", "mcmc"))
        checks.one_of(trend, "trend", (*POLYNOMIALS, *NESTED_TRENDS))
        if not isinstance(prior, KPLSPrior | None):
            raise ValueError("prior must be a KPLSPrior. KPLSPrior.from_model makes one.")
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
        if prior is not None:
            prior = self._matched_prior(prior, trend)
        if trend in POLYNOMIALS:  # A nested trend is cut to a length that the data can determine.
            self.checked_trend(trend)
        self.options.update(
            trend=trend,
            num_components=self.checked_components(num_components),
            prior=prior,
            inference=inference,
            kernel=kernel,
            power=power,
            product=self.checked_product(product),
            num_submodels=checks.whole_number(num_submodels, "num_submodels"),
            chains=checks.whole_number(chains, "chains"),
            draws=checks.whole_number(draws, "draws", _MIN_DRAWS),
        )

    def _matched_prior(self, prior: KPLSPrior, trend: str) -> KPLSPrior:
        """The ``prior`` with its inputs in this model's order. It must have as many."""
        if prior.rotations and np.shape(prior.rotations)[:-1] != (self.num_inputs,):
            raise ValueError(f"prior.rotations needs a row for each of {self.num_inputs} inputs.")
        if not prior.input_names:
            return prior
        trend_inputs = self.scale().columns.tolist()
        return reordered(prior, self.input_names, trend_inputs, trend)

    def method(self, units: Units) -> BayesianMethod:
        options = self.options
        columns = units.scaling.layout
        prior = KPLSPrior() if options["prior"] is None else options["prior"]
        corners = None
        if options["bounds"] is not None:
            corners = units.training_inputs(options["bounds"])
        return BayesianMethod(
            family=self.family,
            num_components=options["num_components"],
            columns=columns,
            product=options.get("product", False),  # Older pickles lack it.
            trend_name=options["trend"] if columns.numeric else "constant",
            prior=in_core_units(prior, units),
            corners=corners,
            inference=options["inference"],
            num_submodels=options["num_submodels"],
            chains=options["chains"],
            draws=options["draws"],
        )

    def _fit_from(self, earlier: Fitted[BayesianFit] | None) -> Self:
        """Fit, and warn if the draws have too small an effective sample size."""
        super()._fit_from(earlier)
        draws = self.fitted.fit.log_theta_draws
        if draws is None:
            return self
        size = diagnose(draws.cpu()).effective_size.min().item()
        num_draws = draws.shape[-3:-1].numel()
        if size < min(_ENOUGH_EFFECTIVE_DRAWS, _ENOUGH_EFFECTIVE_SHARE * num_draws):
            warnings.warn(
                f"The draws of θ are worth only {size:.0f} independent ones, so they may miss "
                "part of its posterior. Raise draws or lower num_components; see diagnostics.",
                SamplingWarning,
                stacklevel=3,
            )
        return self

    def options_in_user_units(self) -> list[str]:
        given = super().options_in_user_units()
        prior = self.options["prior"]
        if prior is None:
            return given
        fields_with_units = ("beta_mean", "beta_std", "delta")
        nonzero = [name for name in fields_with_units if np.any(getattr(prior, name))]
        return given + [f"prior.{name}" for name in nonzero]

    def _sampled_field(self, values: Tensor | None) -> Tensor:
        """A field that only a sampled fit has, for each output. It raises if there is none."""
        if values is None:
            raise ValueError("inference='map' runs no chains. Use 'mcmc' or 'mean'.")
        return self.fitted.units.per_output(values)

    @property
    def theta_draws(self) -> Tensor:
        """Every draw of ``θ``, ``chains x draws x h``, after ``batch`` and ``m``."""
        return self._sampled_field(self.fitted.fit.log_theta_draws).exp()

    @property
    def diagnostics(self) -> Diagnostics:
        """The share of distinct draws, split R-hat and the effective sample size."""
        fit = self.fitted.fit
        r_hat, effective_size = diagnose(self._sampled_field(fit.log_theta_draws))
        return Diagnostics(self._sampled_field(fit.acceptance), r_hat, effective_size)

    @property
    def basis_length(self) -> Tensor:
        """The chosen length of a nested trend: 1 for the constant, and 1 more for each order."""
        return self.fitted.units.per_output(self.fitted.fit.length[..., 0]).long()

    @property
    def coefficients(self) -> Tensor:
        """The posterior mean of ``β`` (equation 7) in the output's units, ``p x k``."""
        scaling = self.fitted.units.scaling
        standardised = self.fitted.rule.batch.beta.squeeze(-2)  # batch x m x p x k
        beta = standardised * scaling.y_scale.mT.unsqueeze(-1)
        beta[..., 0] += scaling.y_mean.mT  # The first term is the constant.
        return beta.squeeze(-3)
