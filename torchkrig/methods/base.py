"""What every method takes and gives: ``ScaledData`` and a ``Start`` in, a ``Fit`` out.

All of it is in the core's units, and none of it changes once it is made. ``models/fitted.py``
calls a ``Method``, and maps the results to the user's units.
"""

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
from torchkrig.core.transfer import upload
from torchkrig.core.trends import Basis, CoefficientPrior, constant

F = TypeVar("F", bound="Fit")
MISSHAPEN_LENGTHSCALES = "Give lengthscales for each input, in the shape of model.lengthscales."


@dataclass(frozen=True)
class ScaledData:
    """Centred inputs of unit range and standardised outputs, shaped for ``batch x m x p`` models.

    A group is one output of one batch entry. The Newton solver takes a flat batch of ``G`` groups.

    Attributes:
        X: The inputs, ``batch x 1 x 1 x n x d``.
        y: The outputs, ``batch x m x 1 x n``.
        noise: Their known variances, ``batch x m x 1 x n``, or None.
        infer_noise: Whether the method should estimate a nugget.
        sizes: The number of one-hot columns of each category. They are the last columns of ``X``.
        gradients: Those of the first rows, ``batch x m x 1 x rows x d``, with NaN where one is
            missing, or None.
        shortening: The factor by which to shorten the lengthscales that a fit starts from. It is
            above 1 only in a second attempt at rough data, which has the first as its ``Start``.
    """

    X: Tensor
    y: Tensor
    noise: Tensor | None
    infer_noise: bool = False
    sizes: tuple[int, ...] = ()
    gradients: Tensor | None = None
    shortening: float = 1.0

    @cached_property
    def columns(self) -> Columns:
        """Which columns belong to which input."""
        numeric = self.X.shape[-1] - sum(self.sizes)
        return Columns(numeric, self.sizes, self.X.device)

    @property
    def shape(self) -> torch.Size:
        """The shape of the groups, ``batch x m``."""
        return self.y.shape[:-2]

    def tensor(self, values: np.ndarray) -> Tensor:
        """Return ``values`` on the data's device, with real numbers in the data's precision."""
        tensor = upload(values, self.y.device)
        if tensor.is_floating_point():
            return tensor.to(self.y.dtype)
        return tensor

    def rows(self, index: np.ndarray) -> Self:
        """Return the rows at the positions in ``index``, without any gradients."""
        positions = self.tensor(index)
        X = self.X.index_select(-2, positions)
        y = self.y.index_select(-1, positions)
        noise = None if self.noise is None else self.noise.index_select(-1, positions)
        return replace(self, X=X, y=y, noise=noise, gradients=None)

    def fewer(self, count: int) -> Self:
        """Return ``count`` random rows for a cheap first fit. They are the same at every call."""
        shuffled = np.random.default_rng(0).permutation(self.y.shape[-1])
        return self.rows(shuffled[:count])

    def _split(self, tensors: Mapping[str, Tensor], dims: int) -> list[dict[str, Any]]:
        """Index all the ``tensors`` at each position in the first ``dims`` of ``batch x m``."""
        leading = self.shape[:dims]
        expanded = {
            name: tensor.expand(*leading, *tensor.shape[dims:]) for name, tensor in tensors.items()
        }
        # A single output keeps a dimension of size 1 for the outputs.
        output_axis = (None,) if dims == len(self.shape) else ()
        parts = []
        for position in np.ndindex(*leading):
            index = (*position, *output_axis)
            parts.append({name: tensor[index] for name, tensor in expanded.items()})
        return parts

    def apart(self, dims: int) -> list[Self]:
        """Split the data, for a method that takes one batch entry or one group at a time.

        Args:
            dims: How many of the dimensions ``batch x m`` to split along: those of ``batch``, or
                all of them.

        Returns:
            The data at each position in those dimensions, without a batch.
        """
        tensors = {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}
        return [replace(self, **part) for part in self._split(tensors, dims)]

    def starts(self, start: "Start[F] | None", dims: int) -> "list[Start[F] | None]":
        """Split a ``start`` into one for each part of ``apart(dims)``. None gives None for each."""
        if start is None:
            return [None] * self.shape[:dims].numel()
        tensors = start.fit.tensors() | {"stretch": start.stretch}
        parts = self._split(tensors, dims)
        return [Start(start.fit.of(part), part["stretch"], start.sound) for part in parts]

    def together(self, fits: Sequence[F]) -> F:
        """Join the ``fits`` of the parts that ``apart`` gave into one, ``batch x m x ...``."""
        parts = [fit.tensors() for fit in fits]
        joined = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
        return self.by_output(fits[0].of(joined))

    def expand(self, rates: Tensor) -> Tensor:
        """Broadcast ``rates``, given for each input or each column, to ``batch x m x p x d``."""
        if rates.shape[-1] == self.columns.inputs:
            rates = self.columns.spread(rates)
        try:
            return rates.expand(*self.shape, -1, self.X.shape[-1]).contiguous()
        except RuntimeError:
            raise ValueError(MISSHAPEN_LENGTHSCALES) from None

    def flatten(self, tensor: Tensor) -> Tensor:
        """Put the groups of a tensor in one dimension, as the solver takes them.

        Args:
            tensor: It broadcasts to ``batch x m x 1 x ...``.

        Returns:
            Its values as ``G x ...``, or as ``1 x ...`` if all the groups share them.
        """
        group_dims = len(self.shape)
        is_shared = tensor.shape[: group_dims + 1].numel() <= 1
        if not is_shared:
            tensor = tensor.expand(*self.shape, *tensor.shape[group_dims:])
        return tensor.flatten(0, group_dims)

    def by_group(self, fit: F) -> F:
        """Reshape every tensor of ``fit`` from ``batch x m x ...`` to ``G x ...``."""
        return fit.map(lambda tensor: tensor.flatten(0, len(self.shape) - 1))

    def by_output(self, fit: F) -> F:
        """Reshape every tensor of ``fit`` from ``G x ...`` to ``batch x m x ...``."""
        return fit.map(lambda tensor: tensor.unflatten(0, self.shape))

    def likelihood(
        self, covariance: Covariance, basis: Basis = constant, estimator: str = "ml"
    ) -> Likelihood:
        """Build the objective whose minimum estimates each group's parameters.

        Args:
            covariance: How the kernel depends on the parameters.
            basis: The terms of the trend.
            estimator: ``"ml"``, ``"reml"`` or ``"loo"``.

        Returns:
            The likelihood of a flat batch of ``G`` groups.
        """
        X = self.flatten(self.X)
        y = self.flatten(self.y)
        trend_terms = self.flatten(basis(self.X))
        known_noise = None if self.noise is None else self.flatten(self.noise)
        return Likelihood(X, y, trend_terms, covariance, estimator, self.infer_noise, known_noise)


@dataclass(frozen=True, kw_only=True)
class Fit:
    """All that a method learns. With the data, it determines every prediction.

    Each tensor has ``batch x m`` before the shape that is given for it, and none depends on ``n``.
    Models are saved by field name. A method with more hyperparameters adds them in a subclass.

    Attributes:
        rates: Each sub-model's ``ℓ^-power`` for each column, ``p x d``.
        weights: The sub-models' weights, ``p``.
        variance: Their process variances ``σ²``, ``p``.
        nugget: Their noise variances in units of ``σ²``, ``p``.
        by_column: The names of the fields whose last dimension runs over the columns.
    """

    by_column: ClassVar[tuple[str, ...]] = ("rates",)

    rates: Tensor
    weights: Tensor
    variance: Tensor
    nugget: Tensor

    @classmethod
    def equal_mixture(cls, data: ScaledData, rates: Tensor) -> Self:
        """Make a fit from given rates.

        Args:
            data: The training data, for its shape, device and precision.
            rates: They broadcast to ``batch x m x p x d``.

        Returns:
            ``p`` interpolating sub-models of equal weight, each with a variance of 1.
        """
        rates = data.expand(rates.to(data.X))
        ones = torch.ones_like(rates[..., 0])
        p = ones.shape[-1]
        return cls(rates=rates, weights=ones / p, variance=ones, nugget=torch.zeros_like(ones))

    def tensors(self) -> dict[str, Tensor]:
        """Return the fields that are not None, by name."""
        return {name: value for name, value in vars(self).items() if value is not None}

    @classmethod
    def of(cls, tensors: Mapping[str, Tensor]) -> Self:
        """Make a fit from named ``tensors``, ignoring those that are not among its fields."""
        names = [field.name for field in fields(cls)]
        return cls(**{name: tensors[name] for name in names if name in tensors})

    def map(self, change: Callable[[Tensor], Tensor]) -> Self:
        """Return the fit with ``change`` applied to every tensor."""
        return self.of({name: change(value) for name, value in self.tensors().items()})

    def select_columns(self, index: Tensor) -> Self:
        """Return the fit for new columns, of which the i-th copies the old column ``index[i]``."""
        tensors = self.tensors()
        for name in self.by_column:
            if name in tensors:
                tensors[name] = tensors[name].index_select(-1, index)
        return self.of(tensors)

    def like(self, X: Tensor) -> Self:
        """Return the fit on the device of ``X``, with its real numbers in that precision."""

        def convert(tensor: Tensor) -> Tensor:
            dtype = X.dtype if tensor.is_floating_point() else tensor.dtype
            return tensor.to(X.device, dtype)

        return self.map(convert)


class Start(NamedTuple, Generic[F]):
    """An earlier fit for a method to begin from.

    Attributes:
        fit: The earlier fit, in the scaling of its data.
        stretch: Each input's new range over its old one, ``batch x 1 x 1 x inputs``. The earlier
            rates times ``stretch^power`` suit the new scaling.
        sound: If False, a method keeps the fit's counts and sizes, but does not step on from it.
    """

    fit: F
    stretch: Tensor
    sound: bool = True


class Estimate(NamedTuple, Generic[F]):
    """What a method returns.

    Attributes:
        fit: The hyperparameters.
        rule: The factorised sub-models, if the method built them on the way.
    """

    fit: F
    rule: Mixture | None = None


@dataclass(frozen=True, kw_only=True)
class Method(ABC, Generic[F]):
    """A way to estimate sub-models and to put them together. Its fields are its options.

    A subclass defines ``estimate``. The defaults of the rest mix stationary sub-models.

    Attributes:
        fit_class: The class of its fits, with which a stored model is rebuilt.
        family: The correlation function.
        trend: The terms of the mean.
    """

    fit_class: ClassVar[type[Fit]] = Fit
    family: Family = family("matern52")
    trend: Basis = constant

    @abstractmethod
    def estimate(self, data: ScaledData, start: Start[F] | None, seed: int) -> Estimate[F]:
        """Estimate the hyperparameters.

        Args:
            data: The training data.
            start: An earlier fit to begin from, or None.
            seed: The seed of any random draws. Make them on the host and share them among the
                outputs, so that no output depends on the device or on the others.

        Returns:
            The fit, and its factorised sub-models if they were built on the way.
        """

    @property
    def prescribed(self) -> bool:
        """Whether the user gave the lengthscales, and so gets just that model."""
        return False

    def kernel(self, fit: F) -> Kernel:
        """Return the covariance of the fit's sub-models, in units of ``σ²``."""
        return Stationary((self.family,), fit.rates)

    def basis(self, fit: F) -> tuple[Basis, CoefficientPrior | None]:
        """Return the terms of the sub-models' mean, and any prior on their coefficients."""
        return self.trend, None

    def condition(self, data: ScaledData, fit: F) -> Mixture:
        """Factorise the fit's sub-models on ``data``, and return the rule that combines them."""
        n = data.y.shape[-1]
        noise = relative_noise(data.noise, fit.variance, fit.nugget, n)
        basis, prior = self.basis(fit)
        batch = Batch.condition(self.kernel(fit), basis, data.X, data.y, noise, prior)
        return Mixture(batch, fit.weights, fit.variance, fit.nugget)

    def revise(self, rule: Mixture, data: Callable[[], ScaledData], fit: F) -> Mixture:
        """Adjust a rule to which real observations were appended. By default nothing changes.

        Args:
            rule: The rule with the new rows.
            data: It returns all the rows. It is a function because few methods need them.
            fit: The hyperparameters, which stay as they are.

        Returns:
            The rule to predict with.
        """
        return rule

    def with_dependants(self, outputs: Tensor) -> Tensor:
        """Add to a mask of outputs, ``batch x m``, any that can only be refitted with them."""
        return outputs

    def profiled(self, data: ScaledData, fit: F, degrees: int | None = None) -> Estimate[F]:
        """Give each sub-model its most likely variance, ``σ² = yᵀPy / degrees``.

        Args:
            data: The training data.
            fit: The other hyperparameters.
            degrees: The degrees of freedom. By default they are ``n``.

        Returns:
            The fit with those variances and, unless the noise is known, its factorised sub-models.
        """
        rule = self.condition(data, fit)
        variance = rule.batch.variance_estimate(degrees or data.y.shape[-1])
        fit = replace(fit, variance=variance)
        if data.noise is not None:
            # Known noise enters the factors relative to σ², so they do not hold for the new one.
            return Estimate(fit)
        return Estimate(fit, replace(rule, variance=variance))
