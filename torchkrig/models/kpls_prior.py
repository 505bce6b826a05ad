"""``KPLSPrior``, the priors that a user gives to ``BayesianKPLS``, and their way to its method."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchkrig.data import checks
from torchkrig.data.tables import Names, as_float64, row_labels
from torchkrig.data.units import Units
from torchkrig.methods.kpls.bayesian import BayesianFit, ScaledPrior
from torchkrig.methods.kpls.priors import permuted_terms
from torchkrig.models.interop import ax_storage
from torchkrig.models.kpls import PLSModel

_ARRAY_FIELDS = ("beta_mean", "beta_std", "log_theta_mean", "log_theta_std", "rotations")
_TRANSFERRED_ALPHA = 3.0  # the shape of the prior on σ² that ``from_model`` gives

# The defaults, for standardised outputs.
_DEFAULT_BETA_STD = 3.0
_DEFAULT_DELTA = 0.01


@dataclass(frozen=True)
class KPLSPrior:
    """The priors of ``BayesianKPLS``. What is None is set wide, on the scale of the data.

    The trend's basis is a function of the inputs scaled to the unit cube, by ``bounds`` or else by
    their range. Its first term is the constant.

    Attributes:
        beta_mean: The mean of the trend's coefficients, in the output's units. Missing ones are 0.
        beta_std: Their deviation: one number, or one each, of which the last is repeated.
        alpha: The shape of the inverse-gamma prior on ``σ²``.
        delta: Its scale, in the output's units squared.
        variance_estimator: ``"mean"`` or ``"mode"`` of the posterior of ``σ²``.
        mean_length: The Poisson mean of the length of a ``"cosine"`` or ``"polynomial"`` trend.
        log_theta_mean: The mean of ``log θ``: one number, or one for each component.
        log_theta_std: The deviation of ``log θ``: one number, or one for each component.
        rotations: ``d x h`` directions to use in place of those that PLS finds in the data.
        input_names: The inputs in the order of those rows and of the trend's terms. A model with
            named inputs is then matched by name. A DataFrame of rotations gives its index.
    """

    beta_mean: Any = None
    beta_std: Any = None
    alpha: float = 1.0
    delta: float | None = None
    variance_estimator: str = "mean"
    mean_length: float = 2.0
    log_theta_mean: Any = None
    log_theta_std: Any = 3.0
    rotations: Any = None
    input_names: Sequence[Hashable] | None = None

    def __post_init__(self) -> None:
        checks.one_of(self.variance_estimator, "variance_estimator", ("mean", "mode"))
        # The class is frozen, so its fields are set through ``object``.
        has_labelled_rows = hasattr(self.rotations, "iloc")
        if self.input_names is None and has_labelled_rows:
            object.__setattr__(self, "input_names", row_labels(self.rotations.iloc[:, 0]))
        for name in _ARRAY_FIELDS:
            value = getattr(self, name)
            if value is not None:
                object.__setattr__(self, name, _read_numbers(value, name))
        delta_is_valid = self.delta is None or 0 <= self.delta < math.inf
        if not (self.alpha > 0 and self.mean_length > 0 and delta_is_valid):
            raise ValueError("alpha and mean_length must be positive, and delta at least 0.")

    @classmethod
    def from_model(cls, model: PLSModel, log_theta_std: float = 0.5) -> "KPLSPrior":
        """Make a prior for a function that is similar to one that was modelled before.

        It keeps the model's directions and centres ``θ`` and ``σ²`` on its estimates. From a
        ``BayesianKPLS`` it takes the trend too, so give both models the same trend and bounds.

        Args:
            model: A ``KPLS`` or ``BayesianKPLS`` of one output, with no batch.
            log_theta_std: How far the two functions' ``log θ`` may differ, as a deviation. The
                spread of the model's draws is added to it.

        Returns:
            The prior, to give to a ``BayesianKPLS`` of the new function.
        """
        if not isinstance(model, PLSModel) or model.num_outputs > 1 or model.batch_shape:
            raise ValueError("from_model needs a KPLS or BayesianKPLS of one output, unbatched.")
        fit = model.fitted.fit
        y_scale = model.fitted.units.scaling.y_scale.item()
        variance = fit.variance.log().mean().exp().item() * y_scale**2
        log_theta = model.theta.log()  # p x h
        prior = cls(
            alpha=_TRANSFERRED_ALPHA,
            delta=(_TRANSFERRED_ALPHA - 1) * variance,  # The prior's mean is then that variance.
            log_theta_mean=log_theta.mean(dim=0),
            log_theta_std=torch.sqrt(log_theta.var(dim=0, correction=0) + log_theta_std**2),
            rotations=model.rotations,
            input_names=model.input_names,
        )
        if not isinstance(fit, BayesianFit):
            return prior
        return replace(
            prior,
            beta_mean=model.coefficients.mean(dim=0),
            beta_std=y_scale,
            mean_length=float(fit.length.item()),
        )


ax_storage.register_option(KPLSPrior)


def _read_numbers(value: Any, name: str) -> Any:
    """Check the field ``name`` of a prior, and give its ``value`` as a float or as lists."""
    numbers = as_float64(value, name)
    if not numbers.numel() or not numbers.isfinite().all():
        raise ValueError(f"{name} must hold finite numbers.")
    if name.endswith("std") and (numbers <= 0).any():
        raise ValueError(f"{name} must be positive.")
    return numbers.tolist()


def reordered(
    prior: KPLSPrior, names: Names | None, trend_inputs: list[int], trend: str
) -> KPLSPrior:
    """Match a prior to a model's inputs by name.

    Args:
        prior: The prior. If it names no inputs, it is matched by position and returned as it is.
        names: The names of the model's inputs, if they have any.
        trend_inputs: The positions among those of the inputs that the trend depends on.
        trend: The name of the trend.

    Returns:
        The prior with its rotations and its trend's coefficients in the order of ``names``.
    """
    if not names or not prior.input_names:
        return prior
    prior_names = list(prior.input_names)
    if prior_names == list(names):
        return prior
    if set(prior_names) != set(names):
        raise ValueError(
            f"The prior is for the inputs {prior_names}, and train_X has {list(names)}. Rename the "
            "columns, or give the prior input_names=None to match them by position."
        )
    positions = np.array([prior_names.index(name) for name in names])
    rotations = None
    if prior.rotations is not None:
        rotations = [prior.rotations[position] for position in positions]
    permutation = positions[trend_inputs].argsort().argsort()  # their ranks in the prior's order
    return replace(
        prior,
        beta_mean=_reordered_coefficients(prior.beta_mean, permutation, trend, fill=0.0),
        beta_std=_reordered_coefficients(prior.beta_std, permutation, trend),
        rotations=rotations,
        input_names=list(names),
    )


def _reordered_coefficients(
    values: Any, permutation: np.ndarray, trend: str, fill: float | None = None
) -> Any:
    """The ``values`` for a trend's terms, after a ``permutation`` of its inputs.

    A term that has no value gets ``fill``, or else the last value.
    """
    if values is None or np.size(values) == 1:
        return values
    given = np.ravel(values)
    padded = np.append(given, given[-1] if fill is None else fill)
    terms = permuted_terms(permutation, trend, len(given))
    return padded[terms.clip(max=len(given))]


def in_core_units(prior: KPLSPrior, units: Units) -> ScaledPrior:
    """Fill in the defaults of a ``prior``, and scale it for each standardised output."""
    scaling = units.scaling
    y_mean = scaling.y_mean.reshape(-1, 1).to(units.dtype)  # G x 1
    y_scale = scaling.y_scale.reshape(-1, 1).to(units.dtype)

    def vector(values: Any) -> torch.Tensor:
        return y_scale.new_tensor(values).flatten()

    if prior.beta_mean is None:
        beta_mean = torch.zeros_like(y_scale)
    else:
        beta_mean = vector(prior.beta_mean) / y_scale
        beta_mean[:, :1] -= y_mean / y_scale  # The first term is the constant.

    if prior.beta_std is None:
        beta_std = torch.full_like(y_scale, _DEFAULT_BETA_STD)
    else:
        beta_std = vector(prior.beta_std) / y_scale

    if prior.delta is None:
        delta = torch.full_like(y_scale, _DEFAULT_DELTA)
    else:
        delta = prior.delta / y_scale**2

    rotations = None
    if prior.rotations is not None:
        rotations = scaling.kept(y_scale.new_tensor(prior.rotations).mT)

    return ScaledPrior(
        beta_mean=beta_mean,
        beta_std=beta_std,
        alpha=prior.alpha,
        delta=delta.squeeze(-1),
        variance_estimator=prior.variance_estimator,
        mean_length=prior.mean_length,
        log_theta_mean=None if prior.log_theta_mean is None else vector(prior.log_theta_mean),
        log_theta_std=vector(prior.log_theta_std),
        rotations=rotations,
    )
