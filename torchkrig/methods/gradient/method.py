"""The adaptive combination, conditioned on slopes as well as values. See docs/extra-data.md."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchkrig.core.batch import Batch
from torchkrig.core.kernels import ActiveSubspace, WithDerivatives, WithTerms
from torchkrig.core.kernels.derivative import split_rows, value_rows
from torchkrig.core.linalg import nugget_floor
from torchkrig.core.rules import Mixture, relative_noise
from torchkrig.methods.adaptive.extrapolation import box_around, with_limits
from torchkrig.methods.adaptive.hypotheses import Hypotheses
from torchkrig.methods.adaptive.method import AdaptiveFit, AdaptiveMethod
from torchkrig.methods.base import Estimate, Method, ScaledData, Start
from torchkrig.methods.gradient.agreement import Support, compare, support
from torchkrig.methods.gradient.derivatives import AXES, NOISES, SlopeData, SlopePrior, with_slopes

_ESTIMATED_ROWS = 1500  # More would hardly move the hyperparameters.
_DRAWN_ROWS, _FEW_SUBMODELS = 600, 2  # With more rows, the weighty modes stand for the draws.
_EACH = {"rates", "ridge", "terms", "family", "straight", "doubt", "slope_noise", "axis_rates"}
_EACH |= {"weights", "variance", "nugget"}  # the fields that have an entry for each sub-model


@dataclass(frozen=True, kw_only=True)
class GradientFit(AdaptiveFit):
    """Without gradients it has none of these fields."""

    by_column = (*AdaptiveFit.by_column, "slope_noise", "axes", "trusted", "ratios")

    slope_noise: Tensor | None = None  # p x d, in units of σ²
    axes: Tensor | None = None  # K x d
    axis_rates: Tensor | None = None  # p x K
    trusted: Tensor | None = None  # d, 1 where the gradients are used
    ratios: Tensor | None = None  # d, of the gradients to the values' slopes; 0 if unrelated


@dataclass(frozen=True)
class SlopeMixture(Mixture):
    """A mixture whose first rows are slopes. ``owners`` (``... x 1 x slopes``) has their points.

    Outputs with fewer slopes than others have blank rows, whose owner is -1.
    """

    owners: np.ndarray

    @property
    def points(self) -> Tensor:
        return split_rows(self.batch.site.x)[0][..., self.owners.shape[-1] :, :]

    def append(self, X: Tensor, y: Tensor, known: Tensor | None) -> Self:
        return super().append(value_rows(X), y, known)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """A point's slopes are left out with its value."""
        slopes, n = self.owners.shape[-1], self.points.shape[-2]
        owned = self.owners[..., None, :] == np.arange(n)[:, None]
        first, counts = np.where(owned, np.arange(slopes), slopes), owned.sum(-1, keepdims=True)
        places = np.arange(counts.max() + 1)  # A point's slopes are neighbours.
        blocks = np.where(
            places < counts, first.min(-1, keepdims=True, initial=slopes) + places, -1
        )
        blocks[..., -1] = slopes + np.arange(n)
        index = torch.from_numpy(blocks).to(self.weights.device)
        residuals, variances = self.batch.leave_blocks_out(index)
        means = self.batch.y[..., slopes:] - residuals
        return self.mixed(means, self.variance.unsqueeze(-1) * variances)


@dataclass(frozen=True, kw_only=True)
class _Joint(AdaptiveMethod):
    """The adaptive combination, with room in its fit for what gradients add."""

    fit_class: ClassVar[type[AdaptiveFit]] = GradientFit


@dataclass(frozen=True, kw_only=True)
class GradientMethod(Method[GradientFit]):
    """``values`` is the method without gradients. Each output keeps at most ``max_slopes``."""

    fit_class = GradientFit
    values: AdaptiveMethod
    max_slopes: int

    def kernel(self, fit: GradientFit) -> WithTerms:
        own = self.values.kernel(fit)
        assert isinstance(own, WithTerms)
        if fit.axes is None or fit.axis_rates is None:
            return own
        return replace(
            own, kernel=ActiveSubspace.of(own.kernel, fit.axes.unsqueeze(-3), fit.axis_rates)
        )

    def condition(self, data: ScaledData, fit: GradientFit) -> Mixture:
        if data.gradients is None or fit.trusted is None:
            return super().condition(data, fit)
        if fit.box is not None:  # Beyond it, where later rows may lie, slopes are not free.
            points, (low, high) = data.X[..., : data.gradients.shape[-2], :], fit.box.split(1, -2)
            outside = (points < low.unsqueeze(-3)) | (points > high.unsqueeze(-3))
            data = replace(data, gradients=data.gradients.masked_fill(outside, torch.nan))
        groups = zip(data.apart(len(data.shape)), fit.trusted.flatten(0, -2), strict=True)
        parts = [with_slopes(own, trusted, self.max_slopes) for own, trusted in groups]
        return self._condition(_padded(parts, data.shape), fit)

    def _condition(self, data: SlopeData, fit: GradientFit) -> SlopeMixture:
        assert fit.slope_noise is not None
        kernel, value = WithDerivatives(self.kernel(fit), fit.slope_noise), data.X[..., -1] > 0
        noise = relative_noise(data.noise, fit.variance, fit.nugget, data.y.shape[-1])
        noise = noise.where(value, kernel.noise(data.X) + nugget_floor(noise))
        batch = Batch.condition(kernel, kernel.mean_basis, data.X, data.y, noise)
        return SlopeMixture(batch, fit.weights, fit.variance, fit.nugget, data.owners)

    def estimate(
        self, data: ScaledData, start: Start[GradientFit] | None, seed: int
    ) -> Estimate[GradientFit]:
        if data.gradients is None:
            alone, rule = self.values.estimate(data, start, seed)
            return Estimate(GradientFit.of(alone.tensors()), rule)
        slopes = int((~data.gradients.isnan()).sum((-2, -1)).max())
        method = _Joint(**vars(self.values))
        if min(slopes, self.max_slopes) + data.y.shape[-1] > _DRAWN_ROWS:
            few = min(method.num_submodels, _FEW_SUBMODELS)
            method = replace(method, draw=False, num_submodels=few)
        groups = data.apart(len(data.shape))  # Each has rows of its own.
        pairs = zip(groups, data.starts(start, len(data.shape)), strict=True)
        found = [self._judged(method, own, earlier, seed) for own, earlier in pairs]
        if len(found) == 1 and len(data.shape) == 1:
            return found[0]
        fits, with_some = [fit for fit, _ in found], [rule is not None for _, rule in found]
        if any(with_some) and not method.draw:  # Every sub-model has a factor of the largest size.
            for i in np.flatnonzero(np.logical_not(with_some)):
                modes = method.estimate(replace(groups[i], gradients=None), None, seed).fit
                fits[i] = _without_slopes(modes, fits[i].tensors()["ratios"])
        p = max(fit.weights.shape[-1] for fit in fits)
        return Estimate(data.together([_widened(fit, p) for fit in fits]))

    def _judged(
        self, method: _Joint, data: ScaledData, start: Start | None, seed: int
    ) -> Estimate[GradientFit]:
        """One output's fit, and its rule if any of its gradients agree with its values."""
        assert data.gradients is not None
        alone, plain = self.values.estimate(replace(data, gradients=None), None, seed)
        observed = ~data.gradients.isnan().flatten(0, -2).all(0).cpu().numpy()
        if plain is None or not observed.any():
            return Estimate(_without_slopes(alone, data.tensor(np.ones((1, len(observed))))))

        check = compare(plain, data, seed)
        trials = check.trials(observed)
        found = [self._joint(method, data, trusted, start, seed) for trusted in trials]
        best = int(np.argmax([backing.log_density for _, backing in found]))
        (fit, rule), backing = found[best]
        if check.accepts(backing, float(alone.evidence)):
            ratios = np.where(observed & ~trials[best], check.ratios, 1)
            return Estimate(replace(fit, ratios=data.tensor(ratios[None])), rule)
        ratios = np.where(observed, check.rejected_ratio(backing), 1)
        return Estimate(_without_slopes(alone, data.tensor(ratios[None])))

    def _joint(
        self, method: _Joint, data: ScaledData, trusted: np.ndarray, start: Start | None, seed: int
    ) -> tuple[Estimate[GradientFit], Support]:
        """One output's fit to its values and the ``trusted`` inputs' slopes."""
        mask = data.tensor(trusted[None].astype(float))
        rows = with_slopes(data, mask, self.max_slopes)
        count = rows.y.shape[-1]
        some = rows.fewer(_ESTIMATED_ROWS) if count > _ESTIMATED_ROWS else rows
        drawn = method.drawn(Hypotheses(some, method.bowl, SlopePrior), some, start, seed)
        fit = GradientFit.of(drawn.tensors() | {"trusted": mask, "axes": rows.axes[0]})
        rule = self._condition(rows, fit)
        if data.noise is None:
            variance = rule.batch.variance_estimate(count - 1)
            fit, rule = replace(fit, variance=variance), replace(rule, variance=variance)
        box = box_around(data.X.squeeze(-3), data.columns.numeric, method.bowl)
        fit = with_limits(fit, rule.batch, self.kernel(fit), box, data.columns.numeric)
        assert fit.slope_noise is not None
        batch = rule.batch.with_kernel(WithDerivatives(self.kernel(fit), fit.slope_noise))
        return Estimate(fit, replace(rule, batch=batch)), support(rule, len(rows.owners))


def _without_slopes(fit: AdaptiveFit, ratios: Tensor) -> GradientFit:
    """A fit to the values, in the shape of one with slopes. No refit steps on from its modes."""
    own = {
        "slope_noise": torch.ones_like(fit.rates),
        "axes": ratios.new_zeros(1, AXES, ratios.shape[-1]),
        "axis_rates": ratios.new_zeros(*fit.weights.shape, AXES),
        "trusted": torch.zeros_like(ratios),
        "ratios": ratios,
        "modes": pad(fit.modes, (0, NOISES + AXES)),
        "mode_weights": torch.zeros_like(fit.mode_weights),
    }
    return GradientFit.of(fit.tensors() | own)


def _widened(fit: GradientFit, p: int) -> GradientFit:
    """One output's fit with ``p`` sub-models. Any that it lacks are copies without weight."""
    places, count = torch.arange(p, device=fit.weights.device), fit.weights.shape[-1]
    own = {k: t.index_select(1, places % count) for k, t in fit.tensors().items() if k in _EACH}
    return fit.of(fit.tensors() | own | {"weights": own["weights"] * (places < count)})


def _padded(parts: list[SlopeData], shape: torch.Size) -> SlopeData:
    """The outputs' readings as one batch. Blank rows in front make up the difference."""
    blanks = [max(len(part.owners) for part in parts) - len(own.owners) for own in parts]
    pairs = list(zip(parts, blanks, strict=True))

    def joined(name: str, *last: int) -> Tensor:
        each = [pad(getattr(part, name), (*last, count, 0)) for part, count in pairs]
        return torch.cat(each).unflatten(0, shape)

    owners = np.stack([np.r_[[-1] * count, part.owners] for part, count in pairs]).astype(int)
    noise = None if parts[0].noise is None else joined("noise")
    owners = owners.reshape(*shape, 1, -1)
    return replace(parts[0], X=joined("X", 0, 0), y=joined("y"), noise=noise, owners=owners)
