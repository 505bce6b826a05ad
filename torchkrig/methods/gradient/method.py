"""The estimation of ``GradientKriging``. See docs/explanations/gradients.md.

Each output is fitted twice: to its values alone, and jointly to its values and derivatives. The
checks of ``agreement`` choose between the two fits, and the outputs are then joined into a batch.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchkrig.core.batch import Batch
from torchkrig.core.kernels import ActiveSubspace, WithDerivatives, WithTerms
from torchkrig.core.kernels.derivative import split_rows
from torchkrig.core.linalg import nugget_floor
from torchkrig.core.rules import Mixture, relative_noise
from torchkrig.methods.adaptive.extrapolation import box_around, with_slopes_beyond
from torchkrig.methods.adaptive.hypotheses import Hypotheses
from torchkrig.methods.adaptive.method import AdaptiveFit, AdaptiveMethod
from torchkrig.methods.base import Estimate, Method, ScaledData, Start
from torchkrig.methods.gradient.agreement import ValueCheck, check_gradients, check_values
from torchkrig.methods.gradient.bias import likely_ratios, required_gain
from torchkrig.methods.gradient.derivatives import EXTRA_PARAMETERS, DerivativePrior
from torchkrig.methods.gradient.mixture import DerivativeMixture
from torchkrig.methods.gradient.observations import (
    MAX_AXES,
    DerivativeData,
    stack_outputs,
    with_derivatives,
)

_MAX_ESTIMATION_ROWS = 1500  # More would hardly move the hyperparameters.
_MAX_ROWS_FOR_DRAWS = 600  # With more rows, the heaviest modes stand for the draws.
_NUM_MODES = 2  # This many modes are then kept.
_MAX_RESCALINGS = 4  # A fit to biased gradients blurs them, so its estimate of the bias is rough.

# The fields of a fit that have an entry for each sub-model
_SUBMODEL_FIELDS = (
    "rates",
    "ridge",
    "terms",
    "family",
    "straight",
    "doubt",
    "slope_noise",
    "axis_rates",
    "weights",
    "variance",
    "nugget",
)


@dataclass(frozen=True, kw_only=True)
class GradientFit(AdaptiveFit):
    """An adaptive fit, with what gradients add. Without gradients, these fields are None.

    Attributes:
        slope_noise: The error variance of a derivative along each input, ``p x d``, over ``σ²``.
        axes: The axes of the active subspace, ``MAX_AXES x d``, padded with zeros.
        axis_rates: The rate along each axis, ``p x MAX_AXES``.
        trusted: 1 for the inputs whose derivatives are used and 0 for the others, ``d``.
        ratios: Where derivatives disagree with the values, their size over that which the values
            imply, or 0 if the two are unrelated. Elsewhere it is 1. Its shape is ``d``. The
            trusted derivatives are divided by it.
    """

    by_column = (*AdaptiveFit.by_column, "slope_noise", "axes", "trusted", "ratios")

    slope_noise: Tensor | None = None
    axes: Tensor | None = None
    axis_rates: Tensor | None = None
    trusted: Tensor | None = None
    ratios: Tensor | None = None


@dataclass(frozen=True, kw_only=True)
class _JointMethod(AdaptiveMethod):
    """The adaptive combination, with room in its fit for what gradients add."""

    fit_class: ClassVar[type[AdaptiveFit]] = GradientFit


class _Candidate(NamedTuple):
    """One output's joint fit to its values and to the derivatives along the ``trusted`` inputs.

    The derivatives were divided by ``ratios``, and are among the ``rows``.
    """

    trusted: np.ndarray
    ratios: np.ndarray
    rows: DerivativeData
    fit: GradientFit
    rule: DerivativeMixture
    check: ValueCheck


@dataclass(frozen=True, kw_only=True)
class GradientMethod(Method[GradientFit]):
    """The adaptive combination, conditioned on whichever gradients agree with the values.

    Attributes:
        values: The method for the values alone.
        max_derivatives: The most derivative observations that an output keeps.
    """

    fit_class = GradientFit
    values: AdaptiveMethod
    max_derivatives: int

    def kernel(self, fit: GradientFit) -> WithTerms:
        """Return the covariance of the values."""
        adaptive = self.values.kernel(fit)
        assert isinstance(adaptive, WithTerms)
        if fit.axes is None or fit.axis_rates is None:
            return adaptive
        stationary = ActiveSubspace.of(adaptive.kernel, fit.axes.unsqueeze(-3), fit.axis_rates)
        return replace(adaptive, kernel=stationary)

    def _joint_kernel(self, fit: GradientFit) -> WithDerivatives:
        assert fit.slope_noise is not None
        return WithDerivatives(self.kernel(fit), fit.slope_noise)

    def condition(self, data: ScaledData, fit: GradientFit) -> Mixture:
        if data.gradients is None or fit.trusted is None:
            return super().condition(data, fit)
        if fit.ratios is not None:
            ratios = torch.where(fit.trusted > 0, fit.ratios, 1)
            data = replace(data, gradients=data.gradients / ratios[..., None, None, :])
        if fit.box is not None:
            data = _without_derivatives_outside(data, fit.box)
        outputs = data.apart(len(data.shape))
        rows = [
            with_derivatives(output, trusted, self.max_derivatives)
            for output, trusted in zip(outputs, fit.trusted.flatten(0, -2), strict=True)
        ]
        return self._condition_jointly(stack_outputs(rows, data.shape), fit)

    def _condition_jointly(self, data: DerivativeData, fit: GradientFit) -> DerivativeMixture:
        """Factorise the covariance of the values and derivatives, each kind with its noise."""
        kernel = self._joint_kernel(fit)
        is_value = split_rows(data.X).c.squeeze(-1) > 0
        value_noise = relative_noise(data.noise, fit.variance, fit.nugget, data.y.shape[-1])
        derivative_noise = kernel.noise(data.X) + nugget_floor(value_noise)
        noise = torch.where(is_value, value_noise, derivative_noise)
        batch = Batch.condition(kernel, kernel.mean_basis, data.X, data.y, noise)
        return DerivativeMixture(batch, fit.weights, fit.variance, fit.nugget, data.point_index)

    def estimate(
        self, data: ScaledData, start: Start[GradientFit] | None, seed: int
    ) -> Estimate[GradientFit]:
        if data.gradients is None:
            fit, rule = self.values.estimate(data, start, seed)
            return Estimate(GradientFit.of(fit.tensors()), rule)

        # The outputs differ in their rows, so they cannot be estimated as one batch.
        method = self._joint_method(data)
        outputs = data.apart(len(data.shape))
        starts = data.starts(start, len(data.shape))
        estimates = [
            self._estimate_output(method, output, output_start, seed)
            for output, output_start in zip(outputs, starts, strict=True)
        ]
        if data.shape == (1,):
            return estimates[0]
        fits = _of_equal_size(method, outputs, estimates, seed)
        return Estimate(data.together(fits))

    def _joint_method(self, data: ScaledData) -> _JointMethod:
        """Return the method for values and derivatives. With many rows it keeps only modes."""
        assert data.gradients is not None
        method = _JointMethod(**vars(self.values))
        num_observed = int((~data.gradients.isnan()).sum(dim=(-2, -1)).max())
        num_rows = min(num_observed, self.max_derivatives) + data.y.shape[-1]
        if num_rows <= _MAX_ROWS_FOR_DRAWS:
            return method
        return replace(method, draw=False, num_submodels=min(method.num_submodels, _NUM_MODES))

    def _estimate_output(
        self, method: _JointMethod, data: ScaledData, start: Start | None, seed: int
    ) -> Estimate[GradientFit]:
        """Fit one output. The estimate has a rule only if it uses some of the gradients."""
        assert data.gradients is not None
        values_fit, values_rule = self.values.estimate(replace(data, gradients=None), None, seed)
        observed = ~data.gradients[0, 0].isnan().all(dim=0).cpu().numpy()  # for each input
        as_given = np.ones(len(observed))
        if values_rule is None or not observed.any():
            return Estimate(_without_derivatives(values_fit, data.tensor(as_given[None])))

        gradient_check = check_gradients(values_rule, data, seed)
        candidates = [
            self._fit_jointly(method, data, trusted, as_given, start, seed)
            for trusted in gradient_check.candidates(observed)
        ]
        best = candidates[np.argmax([candidate.check.log_density for candidate in candidates])]
        best = self._rescaled(method, data, best, seed)
        if gradient_check.accepts(best.check, float(values_fit.evidence)):
            ratios = np.where(best.trusted, best.ratios, gradient_check.ratios)
            ratios = np.where(observed, ratios, 1)
            return Estimate(replace(best.fit, ratios=data.tensor(ratios[None])), best.rule)
        ratios = np.where(observed, gradient_check.rejected_ratio(best.check), 1)
        return Estimate(_without_derivatives(values_fit, data.tensor(ratios[None])))

    def _rescaled(
        self, method: _JointMethod, data: ScaledData, given: _Candidate, seed: int
    ) -> _Candidate:
        """Correct gradients that are a little too large or too small, if they surely are."""
        best = given
        for _ in range(_MAX_RESCALINGS):
            bias = likely_ratios(best.rule, best.rows)
            if (bias == 1).all():
                break
            ratios = best.ratios * bias
            rescaled = self._fit_jointly(method, data, given.trusted, ratios, None, seed)
            if rescaled.check.log_density <= best.check.log_density:
                break
            best = rescaled
        needed = given.check.log_density + required_gain(best.ratios, given.check.num_values)
        return best if best.check.log_density > needed else given

    def _fit_jointly(
        self,
        method: _JointMethod,
        data: ScaledData,
        trusted: np.ndarray,
        ratios: np.ndarray,
        start: Start | None,
        seed: int,
    ) -> _Candidate:
        """Fit one output to its values and its ``trusted`` derivatives, divided by ``ratios``."""
        assert data.gradients is not None
        data = replace(data, gradients=data.gradients / data.tensor(ratios))
        mask = data.tensor(trusted[None].astype(float))
        joint = with_derivatives(data, mask, self.max_derivatives)
        num_rows = joint.y.shape[-1]
        subset = joint.fewer(_MAX_ESTIMATION_ROWS) if num_rows > _MAX_ESTIMATION_ROWS else joint
        hypotheses = Hypotheses(subset, method.bowl, DerivativePrior)
        drawn = method.fit_submodels(hypotheses, subset, start, seed)
        fit = GradientFit.of(drawn.tensors() | {"trusted": mask, "axes": joint.axes[0]})

        rule = self._condition_jointly(joint, fit)
        if data.noise is None:
            variance = rule.batch.variance_estimate(num_rows - 1)
            fit = replace(fit, variance=variance)
            rule = replace(rule, variance=variance)
        check = check_values(rule, joint.num_derivatives)

        # Extrapolation changes the kernel only outside the box, so the factors stay valid.
        numeric = data.columns.numeric
        box = box_around(data.X.squeeze(-3), numeric, method.bowl)
        fit = with_slopes_beyond(fit, rule.batch, self.kernel(fit), box, numeric)
        batch = rule.batch.with_kernel(self._joint_kernel(fit))
        return _Candidate(trusted, ratios, joint, fit, replace(rule, batch=batch), check)


def _without_derivatives_outside(data: ScaledData, box: Tensor) -> ScaledData:
    """Drop each derivative along an input that lies outside the ``box``, ``... x 2 x d``.

    Rows that were added after the fit may lie there, where the kernel cannot take derivatives.
    """
    assert data.gradients is not None
    points = data.X[..., : data.gradients.shape[-2], :]
    low, high = box.unsqueeze(-3).split(1, dim=-2)
    outside = (points < low) | (points > high)
    return replace(data, gradients=data.gradients.masked_fill(outside, torch.nan))


def _without_derivatives(fit: AdaptiveFit, ratios: Tensor) -> GradientFit:
    """Give one output's fit to its values the fields and shapes of a joint fit."""
    added = {
        "slope_noise": torch.ones_like(fit.rates),
        "axes": ratios.new_zeros(1, MAX_AXES, ratios.shape[-1]),
        "axis_rates": ratios.new_zeros(*fit.weights.shape, MAX_AXES),
        "trusted": torch.zeros_like(ratios),
        "ratios": ratios,
        "modes": pad(fit.modes, (0, EXTRA_PARAMETERS)),
        "mode_weights": torch.zeros_like(fit.mode_weights),  # No refit is to start from them.
    }
    return GradientFit.of(fit.tensors() | added)


def _of_equal_size(
    method: _JointMethod,
    outputs: list[ScaledData],
    estimates: list[Estimate[GradientFit]],
    seed: int,
) -> list[GradientFit]:
    """Return the outputs' fits with the same number of sub-models each, to form a batch."""
    # In a batch every sub-model has a factor of the largest size. So if an output with gradients
    # can afford only modes, those without gradients keep only modes too.
    uses_gradients = any(estimate.rule is not None for estimate in estimates)
    modes_only = uses_gradients and not method.draw

    fits = []
    for output, (fit, rule) in zip(outputs, estimates, strict=True):
        if modes_only and rule is None:
            assert fit.ratios is not None
            modes = method.estimate(replace(output, gradients=None), None, seed).fit
            fit = _without_derivatives(modes, fit.ratios)
        fits.append(fit)
    p = max(fit.weights.shape[-1] for fit in fits)
    return [_pad_submodels(fit, p) for fit in fits]


def _pad_submodels(fit: GradientFit, p: int) -> GradientFit:
    """Give one output's fit ``p`` sub-models, by adding copies that have no weight."""
    count = fit.weights.shape[-1]
    positions = torch.arange(p, device=fit.weights.device)
    tensors = fit.tensors()
    for name in _SUBMODEL_FIELDS:
        if name in tensors:
            tensors[name] = tensors[name].index_select(1, positions % count)
    tensors["weights"] = tensors["weights"] * (positions < count)
    return fit.of(tensors)
