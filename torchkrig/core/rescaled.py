"""A posterior whose error is rescaled from place to place, with its mean left as it is.

If ``f`` follows a mixture with the mean ``μ``, this is the law of ``μ(x) + s(x) (f(x) - μ(x))``. It
is again a mixture of Gaussian processes, with the same weights.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from torchkrig.core.rules import Mixture
from torchkrig.core.shared import SharedMixture

Scale = Callable[[Tensor], Tensor]
"""A map from points, ``... x 1 x q x d``, to positive factors, ``... x q``."""


@dataclass(frozen=True)
class Rescaled(Mixture):
    """The mixture of the module's docstring, with ``s`` as its ``scale``. Noise is not rescaled."""

    scale: Scale

    @cached_property
    def _with_gradient(self) -> None:
        """The scale is differentiated by autograd."""
        return None

    def _around_mean(self, x: Tensor, means: Tensor, values: Tensor) -> Tensor:
        """Rescale the ``values`` of the components, ``... x p x q``, around the mixture's mean."""
        mean = (self.weights.unsqueeze(-1) * means).sum(dim=-2, keepdim=True)
        return mean + self.scale(x).unsqueeze(-2) * (values - mean)

    def components(self, x: Tensor) -> tuple[Tensor, Tensor]:
        means, variances = super().components(x)
        return self._around_mean(x, means, means), self.scale(x).square().unsqueeze(-2) * variances

    def joint(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, covariance = super().joint(x)
        scale = self.scale(x)
        return mean, scale.unsqueeze(-1) * covariance * scale.unsqueeze(-2)

    def with_errors(self, x: Tensor, means: Tensor, errors: Tensor) -> Tensor:
        return self._around_mean(x, means, means + errors)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        mean, variance = super().leave_one_out()
        noise = ((self.weights * self.variance).unsqueeze(-1) * self.batch.noise).sum(dim=-2)
        latent = (variance - noise).clamp_min(0)
        return mean, self.scale(self.points).square() * latent + noise


@dataclass(frozen=True)
class SharedRescaled(Rescaled, SharedMixture):
    """The same, for outputs that share their sub-models."""


def rescaled(rule: Mixture, scale: Scale | None) -> Mixture:
    """Return a plain or a shared mixture with its error rescaled. None leaves it as it is."""
    if scale is None:
        return rule
    kind = SharedRescaled if isinstance(rule, SharedMixture) else Rescaled
    return kind(rule.batch, rule.weights, rule.variance, rule.nugget, scale)


def unscaled(rule: Mixture) -> Mixture:
    """Undo ``rescaled``. Any other rule is returned as it is."""
    if not isinstance(rule, Rescaled):
        return rule
    kind = SharedMixture if isinstance(rule, SharedMixture) else Mixture
    return kind(rule.batch, rule.weights, rule.variance, rule.nugget)
