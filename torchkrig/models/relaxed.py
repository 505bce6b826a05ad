"""A model that is accurate where it matters, by relaxing the other observations (Petit 2022)."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.utils.types import DEFAULT
from torch import Tensor

from torchkrig.core.correlations import DEFAULT_POWER
from torchkrig.core.kernels import Kernel
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.newton import best_modes
from torchkrig.core.parameters import Members
from torchkrig.core.rules import Mixture
from torchkrig.methods import relaxation as relaxing
from torchkrig.methods.hypotheses import Hypotheses
from torchkrig.methods.tcrps import truncated_crps
from torchkrig.models import checks
from torchkrig.models.adaptive import adaptive_kernel
from torchkrig.models.estimated import EstimatedModel, Solution, Trend
from torchkrig.models.fitting import Start
from torchkrig.models.kriging import earlier_parameters, rate_limits, search_rates, warm_starts
from torchkrig.models.prediction import like_input
from torchkrig.models.saving import State
from torchkrig.models.scaling import Working

_HEURISTICS = ("concentration", "constant", "zero")
_RESTARTS = 4


def _read_intervals(intervals: Any, name: str) -> list[list[float]]:
    """Sorted intervals, with those that touch merged."""
    ends = checks.as_float64(intervals, name)
    if ends.numel() and (ends.dim() > 2 or ends.shape[-1:] != (2,)):
        raise ValueError(f"{name} must be an interval (low, high), or a list of them.")
    merged: list[list[float]] = []
    for low, high in sorted(ends.reshape(-1, 2).tolist()):
        if not low < high:
            raise ValueError(f"{name} has the interval ({low}, {high}). Give low < high.")
        if merged and low <= merged[-1][1]:
            merged[-1][1] = max(high, merged[-1][1])
        else:
            merged.append([low, high])
    return merged


class RelaxedGP(EstimatedModel):
    """Kriging that interpolates the values of interest, and keeps only the side of the others.

    Args:
        interest: The output values to predict well. ``"concentration"`` is the best quarter of all
            values, ``"constant"`` the best quarter of the rows at the first fit, and ``"zero"`` the
            quarter nearest 0. Or give an interval ``(low, high)``, or a list of them.
        relaxation: The values that may move within their interval: ``"auto"``, intervals, or None.
        maximize: Whether the best values are the large ones.
        prior: None for maximum likelihood, or ``"adaptive"`` for ``AdaptiveKriging``'s covariance
            and prior, which suit many inputs.
        kernel: As for ``Kriging``, without a prior.
        trend: As for ``Kriging``, without a prior.
        power: The exponent of the ``"power_exponential"`` kernel.
    """

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        train_Yvar: Any = None,
        interest: Any = "concentration",
        relaxation: Any = "auto",
        maximize: bool = True,
        noise: float | str = 0.0,
        bounds: Any = None,
        seed: int | None = None,
        input_transform: Any = None,
        outcome_transform: Any = DEFAULT,
        *,
        prior: str | None = None,
        kernel: str = "matern52",
        trend: Trend = "constant",
        power: float = DEFAULT_POWER,
        **limits: Any,
    ):
        checks.one_of(prior, "prior", (None, "adaptive"))
        if prior and (kernel, trend) != ("matern52", "constant"):
            raise ValueError("prior='adaptive' chooses its own kernel and trend. Leave them out.")
        if isinstance(interest, str):
            checks.one_of(interest, "interest", _HEURISTICS)
        elif not (interest := _read_intervals(interest, "interest")):
            raise ValueError("interest is empty. Give at least one interval (low, high).")
        if isinstance(relaxation, str):
            checks.one_of(relaxation, "relaxation", ("auto",))
        else:
            relaxation = _read_intervals([] if relaxation is None else relaxation, "relaxation")
        shared = noise, bounds, seed, input_transform, outcome_transform
        super().__init__(train_X, train_Y, train_Yvar, *shared, **limits)
        self._set_kernel_and_trend(kernel, power, trend)
        self._options.update(
            interest=interest, relaxation=relaxation, maximize=maximize, prior=prior
        )

    def _options_in_user_units(self) -> list[str]:
        own = [n for n in ("interest", "relaxation") if not isinstance(self._options[n], str)]
        return super()._options_in_user_units() + [name for name in own if self._options[name]]

    def _kernel(self, state: State) -> Kernel:
        return adaptive_kernel(state) if self._options["prior"] else super()._kernel(state)

    def _scaled(self, values: list[Any], data: Working) -> Tensor:
        """Output values (``J x c``) in the core's units, ``G x J x c``."""
        given = self._scaling.y_mean.new_tensor(values)
        column = given.reshape(-1, 1).expand(-1, self.num_outputs)
        if "outcome_transform" in self._modules:  # A limit outside its domain is no limit.
            column = self.outcome_transform(column)[0].nan_to_num(-math.inf, math.inf, -math.inf)
        scaled = ((column - self._scaling.y_mean) / self._scaling.y_scale).mT
        return scaled.reshape(-1, *given.shape).to(data.y.dtype)

    def _interest(self, data: Working, y: Tensor, first_rows: int) -> Tensor:
        interest = self._options["interest"]
        if interest == "zero":
            return relaxing.around(y, self._scaled([[0.0]], data)[:, 0])
        if isinstance(interest, str):
            rows = first_rows if interest == "constant" else None
            return relaxing.best_quarter(y[:, :rows], self._options["maximize"])
        return self._scaled(interest, data)

    def _unrelaxed(self, data: Working, start: Start | None) -> tuple[Solution, Tensor | None]:
        """The fit with nothing relaxed, and the norms of the adaptive terms if there are any."""
        plain = self._own_likelihood(data)
        if self._options["prior"]:
            hypotheses = Hypotheses(plain)
            return Solution(*hypotheses.best_plain()), hypotheses.model.norms
        earlier = earlier_parameters(data, start, self._family.power)
        limits, last = (
            rate_limits(plain, self._family.power),
            None if earlier is None else earlier[:, 0],
        )
        return search_rates(plain, limits, _RESTARTS, self._rng(), last), None

    def _estimate(self, data: Working, start: Start | None) -> State:
        plain, norms = self._unrelaxed(data, start)
        y, (G, P), given = plain.likelihood.y, plain.modes.phi.shape, self._options["relaxation"]
        first_rows = y.shape[-1] if start is None else int(start.state["first_rows"].max())
        interest = self._interest(data, y, first_rows)
        if given == "auto":
            sets = relaxing.nested_sets(y, interest)
        else:
            sets = self._scaled(given or [[math.inf, -math.inf]], data).unsqueeze(0)

        # Copy 0 is the plain fit. The candidates start from it, and from where they last ended.
        phi, variance, device = plain.modes.phi, plain.modes.variance, y.device
        earlier = earlier_parameters(data, start, self._family.power)
        if given:
            last = None if earlier is None else earlier[:, 1:].transpose(0, 1).flatten(0, 1)
            starts = warm_starts(phi.repeat(1, len(sets), 1), last)
            prior = Members.tiled(G, len(sets), device).of(plain.prior)
            tolerance = 0.1 if len(sets) > 1 else 1e-3
            modes = best_modes(_relaxed(plain.likelihood, sets), prior, starts, tolerance=tolerance)
            phi, variance = torch.cat([phi, modes.phi]), torch.cat([variance, modes.variance])
            sets = torch.cat([y.new_tensor([math.inf, -math.inf]).expand_as(sets[:1]), sets])
        scores = _validation_scores(_relaxed(plain.likelihood, sets), phi, y, interest)
        # Of scores that are as good as equal, take no relaxation, or else the widest.
        spread = y.clamp(interest[:, :1, 0], interest[:, -1:, 1]).std(-1, correction=0)
        good = (scores <= scores.amin(0) * (1 + 1e-6) + 1e-5 * spread).cpu().numpy()
        winner = good.argmax(0) if given == "auto" else len(sets) - 1
        chosen = Members(winner * G + np.arange(G), device)
        hyper = plain.likelihood.hyperparameters(chosen.of(phi))
        own = {"rates": hyper.rates, "nugget": hyper.nugget, "variance": chosen.of(variance)}
        own |= {
            "weights": torch.ones_like(hyper.nugget),
            "relaxation": chosen.of(sets.flatten(0, 1)),
        }
        if norms is not None:
            own |= {
                "terms": hyper.terms / norms,
                "family": torch.as_tensor(plain.likelihood.choice),
            }
        flat = {key: value.unsqueeze(1) for key, value in own.items()}
        return data.as_state(
            flat
            | {
                "parameters": phi.view(-1, G, P).transpose(0, 1),
                "scores": scores.mT,
                "interest": interest,
                "first_rows": np.full(G, first_rows),
            }
        )

    def _assemble(self, data: Working, state: State) -> Mixture:
        return _with_relaxed_values(super()._assemble(data, state), data, state["relaxation"])

    def _observe(self, rule: Mixture) -> Mixture:
        data = self._working(self._blocks[0])
        return _with_relaxed_values(rule, data, self._fit.state["relaxation"].to(data.y))

    def _intervals(self, ends: Tensor) -> Any:
        """``batch x m x J x 2`` in the core's units as nested lists of ``(low, high)``."""
        X = self.train_inputs[0]
        values = self._in_output_units(ends.flatten(-2).double(), X).mT.reshape(ends.shape)

        def listed(rows: Any) -> Any:
            if isinstance(rows[0][0], list):
                return [listed(row) for row in rows]
            return [(low, high) for low, high in rows if low < high]

        return listed(self._per_output(values).tolist())

    @property
    def relaxation_set(self) -> Any:
        """The chosen set, as a list of ``(low, high)``; with several outputs, a list for each."""
        return self._intervals(self._fit.state["relaxation"].squeeze(-3))

    @property
    def interest_set(self) -> Any:
        """The range of interest, in the form of ``relaxation_set``."""
        return self._intervals(self._fit.state["interest"])

    @property
    def relaxed_Y(self) -> Tensor:
        """The values that the model is conditioned on, ``n x m``."""
        return self._in_output_units(self._predictor().batch.y.squeeze(-2), self.train_inputs[0])

    def probability_below(self, X: Any, level: float = 0.0) -> Any:
        """The probability that the output is at most ``level`` at each point, ``N x m``."""
        mean, std = self.predict(self._read_points(X))
        return like_input(torch.special.ndtr((level - mean) / std), X)


def _relaxed(plain: Likelihood, sets: Tensor) -> relaxing.RelaxedLikelihood:
    """The likelihood for each of ``c x G x J x 2`` relaxation sets."""
    lower, upper = (limit.flatten(0, 1) for limit in relaxing.value_limits(plain.y, sets))
    tiled = Members.tiled(len(plain.y), len(sets), sets.device).of(plain)
    return relaxing.RelaxedLikelihood(
        **vars(tiled), lower=lower, upper=upper, side=torch.zeros_like(lower)
    )


def _validation_scores(likelihood: Likelihood, phi: Tensor, y: Tensor, interest: Tensor) -> Tensor:
    """The leave-one-out tCRPS of each candidate (equation 33), ``c x G``."""
    mean, variance = (t.view(-1, *y.shape, 1) for t in likelihood.leave_one_out(phi))
    scores = truncated_crps(
        mean, variance.sqrt(), y.unsqueeze(-1), *interest.unsqueeze(-3).unbind(-1)
    )
    return scores.sum(-1).mean(-1).nan_to_num(nan=math.inf)


def _with_relaxed_values(rule: Mixture, data: Working, relaxation: Tensor) -> Mixture:
    """The rule conditioned on the solution of equation 14, in place of the observations."""
    lower, upper = (data.flatten(limit) for limit in relaxing.value_limits(data.y, relaxation))
    if (lower == upper).all():
        return replace(rule, batch=replace(rule.batch, y=data.y))
    L, F = data.flatten(rule.batch.factor.dense()), data.flatten(rule.batch.basis(data.X))
    z = relaxing.relax(L @ L.mT, F, lower, upper, torch.zeros_like(lower))
    return replace(rule, batch=replace(rule.batch, y=z.view_as(data.y)))
