"""What is believed of a function before its data is seen."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchkrig.data import checks
from torchkrig.data.tables import Names, as_float64, row_labels
from torchkrig.data.units import Units
from torchkrig.methods.kpls import priors as bayesian
from torchkrig.methods.kpls.bayesian import BayesianFit, Beliefs
from torchkrig.models.interop import ax_storage
from torchkrig.models.kpls import PLSModel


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
        log_theta_std: Its deviation, likewise.
        rotations: ``d x h`` directions to use in place of this data's own PLS.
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
        if self.input_names is None and hasattr(self.rotations, "iloc"):
            object.__setattr__(self, "input_names", row_labels(self.rotations.iloc[:, 0]))
        for name in ("beta_mean", "beta_std", "log_theta_mean", "log_theta_std", "rotations"):
            if (value := getattr(self, name)) is None:
                continue
            values = as_float64(value, name)
            if not values.numel() or not values.isfinite().all():
                raise ValueError(f"{name} must hold finite numbers.")
            if name.endswith("std") and (values <= 0).any():
                raise ValueError(f"{name} must be positive.")
            object.__setattr__(self, name, values.tolist())
        if not (self.alpha > 0 and self.mean_length > 0 and 0 <= (self.delta or 0) < math.inf):
            raise ValueError("alpha and mean_length must be positive, and delta at least 0.")

    @classmethod
    def from_model(cls, model: PLSModel, log_theta_std: float = 0.5) -> "KPLSPrior":
        """A prior for a similar function, from a ``KPLS`` or ``BayesianKPLS`` of one output.

        It keeps the model's directions and centres ``θ`` and ``σ²`` on its estimates. From a
        ``BayesianKPLS`` it takes the trend too, so give both models the same trend and bounds.
        """
        if not isinstance(model, PLSModel) or model.num_outputs > 1 or model.batch_shape:
            raise ValueError("from_model needs a KPLS or BayesianKPLS of one output, unbatched.")
        logs, scale = model.theta.log(), model.fitted.units.scaling.y_scale.item()
        fit, trend = model.fitted.fit, {}
        variance = fit.variance.log().mean().exp().item() * scale**2
        if isinstance(fit, BayesianFit):
            trend = {"beta_mean": model.coefficients.mean(0), "beta_std": scale}
            trend["mean_length"] = float(fit.length.item())
        return cls(
            alpha=3.0,
            delta=2 * variance,
            log_theta_mean=logs.mean(0),
            log_theta_std=torch.sqrt(logs.var(0, correction=0) + log_theta_std**2),
            rotations=model.rotations,
            input_names=model.input_names,
            **trend,
        )


def reordered(prior: KPLSPrior, names: Names | None, numeric: list[int], trend: str) -> KPLSPrior:
    """For inputs with those ``names``, of which those at ``numeric`` are in the ``trend``."""
    if not names or not prior.input_names or (theirs := list(prior.input_names)) == list(names):
        return prior
    if set(theirs) != set(names):
        raise ValueError(
            f"The prior is for the inputs {theirs}, and train_X has {list(names)}. Rename the "
            "columns, or give the prior input_names=None to match them by position."
        )
    places = np.array([theirs.index(name) for name in names])
    ranks = places[numeric].argsort().argsort()

    def coefficients(values: Any, fill: float | None) -> Any:
        if np.size(values) == 1:  # None too
            return values
        flat = np.ravel(values)
        terms = bayesian.term_order(ranks, trend, len(flat))
        return np.append(flat, flat[-1] if fill is None else fill)[terms.clip(max=len(flat))]

    return replace(
        prior,
        beta_mean=coefficients(prior.beta_mean, 0.0),
        beta_std=coefficients(prior.beta_std, None),
        rotations=prior.rotations and [prior.rotations[place] for place in places],
        input_names=list(names),
    )


ax_storage.register_option(KPLSPrior)


def beliefs(prior: KPLSPrior, units: Units) -> Beliefs:
    """The prior in the core's units."""
    scaling = units.scaling
    centre, scale = (t.reshape(-1, 1).to(units.dtype) for t in (scaling.y_mean, scaling.y_scale))

    def row(values: Any) -> torch.Tensor:
        return scale.new_tensor(values).flatten()

    mean, std = torch.zeros_like(scale), torch.full_like(scale, 3.0)
    if prior.beta_mean is not None:
        mean = row(prior.beta_mean) / scale
        mean[:, :1] -= centre / scale
    delta = torch.full_like(scale, 0.01) if prior.delta is None else prior.delta / scale**2
    return Beliefs(
        beta_mean=mean,
        beta_std=std if prior.beta_std is None else row(prior.beta_std) / scale,
        alpha=prior.alpha,
        delta=delta.squeeze(-1),
        variance_estimator=prior.variance_estimator,
        mean_length=prior.mean_length,
        log_theta_mean=None if prior.log_theta_mean is None else row(prior.log_theta_mean),
        log_theta_std=row(prior.log_theta_std),
        rotations=prior.rotations and scaling.kept(scale.new_tensor(prior.rotations).mT),
    )
