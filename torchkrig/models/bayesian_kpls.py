"""KPLS with priors on its trend, its variance and its kernel (Lahire and Gruffaz)."""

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
from torchkrig.methods.kpls import diagnostics as mixing
from torchkrig.methods.kpls import priors as bayesian
from torchkrig.methods.kpls.bayesian import BayesianFit, BayesianMethod
from torchkrig.models.fitted import Fitted
from torchkrig.models.kpls import PLSModel
from torchkrig.models.kpls_prior import KPLSPrior, beliefs, reordered

_ENOUGH = 100  # effective draws; someone who asks for few is warned only below a tenth of them


class Diagnostics(NamedTuple):
    """What the draws are worth. The last two have one entry for each ``log θ``.

    ``acceptance`` is the share of draws that differ from the one before.
    """

    acceptance: Tensor
    r_hat: Tensor
    effective_size: Tensor


class BayesianKPLS(PLSModel[BayesianFit]):
    """KPLS that integrates the trend out, and estimates or samples ``θ`` under a prior.

    Args:
        num_components: How many PLS directions, or ``"auto"``.
        trend: ``"constant"``, ``"linear"`` or ``"quadratic"``; or ``"cosine"`` or
            ``"polynomial"``, whose length is chosen under a Poisson prior.
        prior: A ``KPLSPrior``.
        inference: ``"map"``, ``"mean"`` (the posterior mean of ``θ``), or ``"mcmc"``, whose draws
            become the sub-models.
        num_submodels: How many draws ``"mcmc"`` keeps.
        chains: How many rows the draws come in, which R-hat compares.
        draws: How many in each row. The time of a fit grows with ``chains x draws``.
        kernel: The kernel's name.
        power: The exponent of the ``"power_exponential"`` kernel.
        product: As for ``KPLS``.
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
        family(kernel, power)
        checks.one_of(inference, "inference", ("map", "mean", "mcmc"))
        checks.one_of(trend, "trend", (*POLYNOMIALS, *bayesian.NESTED))
        if not isinstance(prior, KPLSPrior | None):
            raise ValueError("prior must be a KPLSPrior. KPLSPrior.from_model makes one.")
        shared = noise, bounds, seed, input_transform, outcome_transform
        super().__init__(
            train_X, train_Y, train_Yvar, *shared, cat_dims=cat_dims, max_rows=max_rows, dtype=dtype
        )
        if prior and prior.rotations and np.shape(prior.rotations)[:-1] != (self.num_inputs,):
            raise ValueError(f"prior.rotations needs a row for each of {self.num_inputs} inputs.")
        if prior and prior.input_names:
            prior = reordered(prior, self.input_names, self.scale().columns.tolist(), trend)
        self.options.update(
            trend=self.checked_trend(trend) if trend in POLYNOMIALS else trend,
            num_components=self.checked_components(num_components),
            prior=prior,
            inference=inference,
            kernel=kernel,
            power=power,
            product=self.checked_product(product),
            num_submodels=checks.whole_number(num_submodels, "num_submodels"),
            chains=checks.whole_number(chains, "chains"),
            draws=checks.whole_number(draws, "draws", 8),
        )

    def method(self, units: Units) -> BayesianMethod:
        plain = ("num_components", "inference", "num_submodels", "chains", "draws")
        bounds = self.options["bounds"]
        return BayesianMethod(
            family=self.family,
            terms=self.options["trend"] if units.scaling.layout.numeric else "constant",
            columns=units.scaling.layout,
            product=self.options.get("product", False),
            beliefs=beliefs(self.options["prior"] or KPLSPrior(), units),
            corners=None if bounds is None else units.training_inputs(bounds),
            **{name: self.options[name] for name in plain},
        )

    def _fit_from(self, earlier: Fitted[BayesianFit] | None) -> Self:
        super()._fit_from(earlier)
        if (draws := self.fitted.fit.log_theta_draws) is not None:
            size = mixing.diagnose(draws.cpu())[1].min().item()
            if size < min(_ENOUGH, draws.shape[-3:-1].numel() / 10):
                warnings.warn(
                    f"The draws of θ are worth only {size:.0f} independent ones, so they may miss "
                    "part of its posterior. Raise draws or lower num_components; see diagnostics.",
                    SamplingWarning,
                    stacklevel=3,
                )
        return self

    def options_in_user_units(self) -> list[str]:
        prior, names = self.options["prior"], ("beta_mean", "beta_std", "delta")
        given = [f"prior.{name}" for name in names if np.any(getattr(prior, name, 0))]
        return super().options_in_user_units() + given

    def _of_the_chains(self, values: Tensor | None) -> Tensor:
        if values is None:
            raise ValueError("inference='map' runs no chains. Use 'mcmc' or 'mean'.")
        return self.fitted.units.per_output(values)

    @property
    def theta_draws(self) -> Tensor:
        """Every draw of ``θ``, ``chains x draws x h``, after ``batch`` and ``m``."""
        return self._of_the_chains(self.fitted.fit.log_theta_draws).exp()

    @property
    def diagnostics(self) -> Diagnostics:
        """The share of distinct draws, split R-hat and the effective sample size."""
        worth = mixing.diagnose(self._of_the_chains(self.fitted.fit.log_theta_draws))
        return Diagnostics(self._of_the_chains(self.fitted.fit.acceptance), *worth)

    @property
    def basis_length(self) -> Tensor:
        """The chosen length of a nested trend: 1 for the constant, and 1 more for each order."""
        return self.fitted.units.per_output(self.fitted.fit.length[..., 0]).long()

    @property
    def coefficients(self) -> Tensor:
        """The posterior mean of ``β`` (equation 7) in the output's units, ``p x k``."""
        scaling = self.fitted.units.scaling
        beta = self.fitted.rule.batch.beta.squeeze(-2) * scaling.y_scale.mT.unsqueeze(-1)
        beta[..., 0] += scaling.y_mean.mT
        return beta.squeeze(-3)
