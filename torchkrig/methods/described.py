"""The adaptive combination for categories whose options are described by numbers.

A point's features are linear in its one-hot columns. So the sub-models are fitted to the features,
and a kernel that maps each point first lets them predict from the columns of any other model.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.columns import ONE_HOT_HEIGHT, Columns
from torchkrig.core.kernels.base import Kernel, Path, Site
from torchkrig.core.rescaled import rescaled
from torchkrig.core.rules import Mixture
from torchkrig.core.transfer import upload_like
from torchkrig.methods.adaptive.calibration import error_scale
from torchkrig.methods.adaptive.method import AdaptiveFit, AdaptiveMethod
from torchkrig.methods.base import Estimate, Method, ScaledData, Start


@dataclass(frozen=True)
class Embedding:
    """An affine map from the core's columns to numbers, features and remaining categories.

    Attributes:
        matrix: Its linear part, ``width x new width``.
        offset: Its constant part, ``new width``.
        sizes: The number of one-hot columns of each category that remains.
    """

    matrix: Tensor
    offset: Tensor
    sizes: tuple[int, ...]

    @classmethod
    def of(cls, columns: Columns, features: Mapping[int, np.ndarray], like: Tensor) -> "Embedding":
        """Put features in the place of the categories whose options they all tell apart.

        Args:
            columns: The core's columns.
            features: For some categories, by their number among the categories, a table of
                ``options x k`` features that each have a range of 1.
            like: A tensor with the device and the precision to use.
        """
        identity = np.eye(columns.width)
        numbers = [identity[:, : columns.numeric]]
        offsets = [np.zeros(columns.numeric)]
        remaining = []
        edges = columns.numeric + np.cumsum([0, *columns.sizes])
        for category, size in enumerate(columns.sizes):
            one_hot = identity[:, edges[category] : edges[category + 1]]
            table = features.get(category)
            if table is None or len(np.unique(table, axis=0)) < len(table):
                remaining.append(one_hot)
            if table is None:
                continue
            centred = table - table.mean(axis=0)
            # One of two options has the only column, whose height is 1.
            steps = centred[1:] - centred[0] if size == 1 else centred / ONE_HOT_HEIGHT
            numbers.append(one_hot @ steps)
            offsets.append(centred[0] * (size == 1))

        sizes = tuple(one_hot.shape[1] for one_hot in remaining)
        matrix = np.hstack(numbers + remaining)
        offset = np.concatenate([*offsets, np.zeros(sum(sizes))])
        return cls(upload_like(matrix, like), upload_like(offset, like), sizes)

    @property
    def columns(self) -> Columns:
        """Which of the new columns belong to which input."""
        return Columns(len(self.offset) - sum(self.sizes), self.sizes, self.offset.device)

    def __call__(self, x: Tensor) -> Tensor:
        """Map the points ``... x width`` to ``... x new width``."""
        return x @ self.matrix.to(x.dtype) + self.offset.to(x.dtype)

    def data(self, data: ScaledData) -> ScaledData:
        """Return the data in the new columns."""
        return replace(data, X=self(data.X), sizes=self.sizes)


@dataclass(frozen=True)
class Embedded(Kernel):
    """A ``kernel`` of the points to which an ``embedding`` maps."""

    kernel: Kernel
    embedding: Embedding

    def site(self, x: Tensor) -> Site:
        return self.kernel.site(self.embedding(x))._replace(x=x)

    def _mapped(self, a: Site) -> Site:
        return a._replace(x=self.embedding(a.x))

    def __call__(self, a: Site, b: Site) -> Tensor:
        mapped_a = self._mapped(a)
        mapped_b = mapped_a if a is b else self._mapped(b)
        return self.kernel(mapped_a, mapped_b)

    def diagonal(self, a: Site) -> Tensor:
        return self.kernel.diagonal(self._mapped(a))

    def lengthscales(self) -> Tensor:
        """Return each column's lengthscale for a step along that column alone."""
        rates = self.kernel.lengthscales() ** -2
        return (rates @ self.embedding.matrix.to(rates).square().mT).rsqrt()

    def prior_path(self, samples: torch.Size) -> Path:
        path = self.kernel.prior_path(samples)
        return lambda x: path(self.embedding(x))


@dataclass(frozen=True, kw_only=True)
class DescribedMethod(Method[AdaptiveFit]):
    """An adaptive method, ``inner``, that sees the data through an ``embedding``."""

    fit_class: ClassVar[type[AdaptiveFit]] = AdaptiveFit
    inner: AdaptiveMethod
    embedding: Embedding

    def kernel(self, fit: AdaptiveFit) -> Kernel:
        """Return the covariance of the fit's sub-models, as a function of the core's columns."""
        return Embedded(self.inner.kernel(fit), self.embedding)

    def condition(self, data: ScaledData, fit: AdaptiveFit) -> Mixture:
        """Factorise the sub-models, and scale their errors as ``inner`` does."""
        rule = super().condition(data, fit)
        scale = error_scale(fit)
        if scale is None:
            return rule
        return rescaled(rule, lambda x: scale(self.embedding(x)))

    def estimate(self, data: ScaledData, start: Start | None, seed: int) -> Estimate[AdaptiveFit]:
        """Return the fit to the embedded ``data``."""
        if start is not None:
            # Only the numeric inputs have a range that depends on the data.
            numeric = data.columns.numeric
            others = self.inner.columns.inputs - numeric
            stretch = torch.nn.functional.pad(start.stretch[..., :numeric], (0, others), value=1)
            start = start._replace(stretch=stretch)
        fit, _ = self.inner.estimate(self.embedding.data(data), start, seed)
        return Estimate(fit)
