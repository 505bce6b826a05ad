"""What a method takes and gives. All of it is in the core's units, and none of it changes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.batch import Batch
from torchkrig.core.columns import Columns
from torchkrig.core.correlations import Family, family
from torchkrig.core.kernels import Kernel, Stationary
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.parameters import Covariance
from torchkrig.core.rules import Mixture, relative_noise
from torchkrig.core.trends import Basis, CoefficientPrior, constant

F = TypeVar("F", bound="Fit")
MISSHAPEN_LENGTHSCALES = "Give lengthscales for each input, in the shape of model.lengthscales."


@dataclass(frozen=True)
class ScaledData:
    """Centred inputs of unit range and standardised outputs, shaped for ``batch x m x p`` models.

    The solver takes a flat batch of ``G`` groups, one for each output of each batch entry.
    """

    X: Tensor  # batch x 1 x 1 x n x d
    y: Tensor  # batch x m x 1 x n
    noise: Tensor | None  # batch x m x 1 x n, the known variances
    infer_noise: bool = False
    sizes: tuple[int, ...] = ()  # how many of the last columns each category has
    gradients: Tensor | None = None  # batch x m x 1 x rows x d, of the first rows; NaN if missing

    @cached_property
    def columns(self) -> Columns:
        """Which columns belong to which input."""
        return Columns(self.X.shape[-1] - sum(self.sizes), self.sizes, self.X.device)

    @property
    def shape(self) -> torch.Size:
        """``batch x m``."""
        return self.y.shape[:-2]

    def tensor(self, values: np.ndarray) -> Tensor:
        """On the data's device and, unless they are integers, in its precision."""
        tensor = torch.as_tensor(values).to(self.y.device)
        return tensor.to(self.y.dtype) if tensor.is_floating_point() else tensor

    def rows(self, index: np.ndarray) -> Self:
        """Some of the rows, without any gradients."""
        own = self.tensor(index)
        noise = None if self.noise is None else self.noise.index_select(-1, own)
        X, y = self.X.index_select(-2, own), self.y.index_select(-1, own)
        return replace(self, X=X, y=y, noise=noise, gradients=None)

    def fewer(self, count: int) -> Self:
        """That many rows, to explore on."""
        return self.rows(np.random.default_rng(0).permutation(self.y.shape[-1])[:count])

    def _parts(self, tensors: Mapping[str, Tensor], dims: int) -> list[dict[str, Any]]:
        lead, outputs = self.shape[:dims], (None,) * (dims == len(self.shape))
        whole = {name: t.expand(*lead, *t.shape[dims:]) for name, t in tensors.items()}
        return [{k: t[(*i, *outputs)] for k, t in whole.items()} for i in np.ndindex(*lead)]

    def apart(self, dims: int) -> list[Self]:
        """The data, without a batch, at each index into the first ``dims`` of ``batch x m``."""
        tensors = {name: t for name, t in vars(self).items() if isinstance(t, Tensor)}
        return [replace(self, **own) for own in self._parts(tensors, dims)]

    def starts(self, start: "Start[F] | None", dims: int) -> "list[Start[F] | None]":
        """Likewise for a start."""
        if start is None:
            return [None] * self.shape[:dims].numel()
        parts = self._parts(start.fit.tensors() | {"stretch": start.stretch}, dims)
        return [Start(start.fit.of(own), own["stretch"], start.sound) for own in parts]

    def together(self, fits: Sequence[F]) -> F:
        """One fit from those of the parts that ``apart`` gave."""
        each = [fit.tensors() for fit in fits]
        joined = {name: torch.cat([own[name] for own in each]) for name in each[0]}
        return self.by_output(fits[0].of(joined))

    def expand(self, rates: Tensor) -> Tensor:
        """Given rates, one for each input or column, as ``batch x m x p x d``."""
        if rates.shape[-1] == self.columns.inputs:
            rates = self.columns.spread(rates)
        try:
            return rates.expand(*self.shape, -1, self.X.shape[-1]).contiguous()
        except RuntimeError:
            raise ValueError(MISSHAPEN_LENGTHSCALES) from None

    def flatten(self, tensor: Tensor) -> Tensor:
        """``batch x m x 1 x ...`` (sizes may be 1) to ``G x ...``, or to ``1 x ...`` if shared."""
        rank = len(self.shape) + 1
        if tensor.shape[:rank].numel() > 1:
            tensor = tensor.expand(*self.shape, *tensor.shape[rank - 1 :])
        return tensor.flatten(0, rank - 1)

    def by_group(self, fit: F) -> F:
        """With ``G`` in place of ``batch x m``."""
        return fit.map(lambda tensor: tensor.flatten(0, len(self.shape) - 1))

    def by_output(self, fit: F) -> F:
        """Undo ``by_group``."""
        return fit.map(lambda tensor: tensor.unflatten(0, self.shape))

    def likelihood(
        self, covariance: Covariance, basis: Basis = constant, estimator: str = "ml"
    ) -> Likelihood:
        """The likelihood of each group."""
        X, y, F = map(self.flatten, (self.X, self.y, basis(self.X)))
        known = None if self.noise is None else self.flatten(self.noise)
        return Likelihood(X, y, F, covariance, estimator, self.infer_noise, known)


@dataclass(frozen=True, kw_only=True)
class Fit:
    """All that a method learns. With the data, it determines every prediction.

    Each tensor is ``batch x m x ...`` and none depends on ``n``. Models are saved by field name.
    """

    by_column: ClassVar[tuple[str, ...]] = ("rates",)  # the fields that end in the columns

    rates: Tensor  # p x d
    weights: Tensor  # p
    variance: Tensor  # p, σ²
    nugget: Tensor  # p, in units of σ²

    @classmethod
    def equal_mixture(cls, data: ScaledData, rates: Tensor) -> Self:
        """Interpolators of variance 1, whose ``rates`` broadcast to ``batch x m x p x d``."""
        rates = data.expand(rates.to(data.X))
        ones = torch.ones_like(rates[..., 0])
        return cls(rates=rates, weights=ones / ones.shape[-1], variance=ones, nugget=0 * ones)

    def tensors(self) -> dict[str, Tensor]:
        """The fields that are set."""
        return {name: value for name, value in vars(self).items() if value is not None}

    @classmethod
    def of(cls, tensors: Mapping[str, Tensor]) -> Self:
        """Undo ``tensors``."""
        return cls(**{f.name: tensors[f.name] for f in fields(cls) if f.name in tensors})

    def map(self, change: Callable[[Tensor], Tensor]) -> Self:
        """With ``change`` applied to every tensor."""
        return self.of({name: change(value) for name, value in self.tensors().items()})

    def select_columns(self, index: Tensor) -> Self:
        """For other one-hot columns, each of which takes over from the one at its ``index``."""
        own = {name: t for name, t in self.tensors().items() if name in self.by_column}
        return self.of(self.tensors() | {k: t.index_select(-1, index) for k, t in own.items()})

    def like(self, X: Tensor) -> Self:
        """On the device of ``X``, with its real numbers in that precision."""
        return self.map(lambda t: t.to(X.device, X.dtype if t.is_floating_point() else t.dtype))


class Start(NamedTuple, Generic[F]):
    """An earlier fit to begin from. Its rates times ``stretch^power`` suit the new scaling."""

    fit: F
    stretch: Tensor  # batch x 1 x 1 x inputs
    sound: bool = True  # If not, keep its counts and sizes, but do not step on from it.


class Estimate(NamedTuple, Generic[F]):
    """A fit, with its factorised sub-models if the method built them on the way."""

    fit: F
    rule: Mixture | None = None


@dataclass(frozen=True, kw_only=True)
class Method(ABC, Generic[F]):
    """A way to estimate sub-models and to put them together. Its fields are its options."""

    fit_class: ClassVar[type[Fit]] = Fit
    family: Family = family("matern52")
    trend: Basis = constant

    @abstractmethod
    def estimate(self, data: ScaledData, start: Start[F] | None, seed: int) -> Estimate[F]:
        """Fit. Draw on the host and share the draws, so that no output depends on the others."""

    @property
    def prescribed(self) -> bool:
        """Whether the user gave the lengthscales, and so gets just that model."""
        return False

    def kernel(self, fit: F) -> Kernel:
        """The sub-models' covariance."""
        return Stationary((self.family,), fit.rates)

    def basis(self, fit: F) -> tuple[Basis, CoefficientPrior | None]:
        """The terms of their mean, and any prior on its coefficients."""
        return self.trend, None

    def condition(self, data: ScaledData, fit: F) -> Mixture:
        """Factorise the sub-models, and put them together."""
        noise = relative_noise(data.noise, fit.variance, fit.nugget, data.y.shape[-1])
        basis, prior = self.basis(fit)
        batch = Batch.condition(self.kernel(fit), basis, data.X, data.y, noise, prior)
        return Mixture(batch, fit.weights, fit.variance, fit.nugget)

    def revise(self, rule: Mixture, data: Callable[[], ScaledData], fit: F) -> Mixture:
        """The rule after real observations were appended to it. ``data`` gives all of them."""
        return rule

    def profiled(self, data: ScaledData, fit: F, degrees: int | None = None) -> Estimate[F]:
        """With each sub-model's best ``σ² = yᵀPy / degrees``; by default there are ``n``."""
        rule = self.condition(data, fit)
        variance = rule.batch.variance_estimate(degrees or data.y.shape[-1])
        # Known noise is relative to σ², so those factors no longer hold.
        kept = replace(rule, variance=variance) if data.noise is None else None
        return Estimate(replace(fit, variance=variance), kept)
