"""Gradients as rows of data, and the adaptive prior for such rows. See docs/extra-data.md."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchkrig.core.columns import Columns
from torchkrig.core.indexing import BatchIndex
from torchkrig.core.kernels import ActiveSubspace, WithDerivatives, WithTerms
from torchkrig.core.kernels.derivative import derivative_rows, split_rows, value_rows
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.linalg import matmul
from torchkrig.core.parameters import Layout, Parts
from torchkrig.methods.adaptive.prior import AdaptiveCovariance, AdaptivePrior, Terms
from torchkrig.methods.base import ScaledData

NOISES = 2  # one that is the same along all inputs, and one in proportion to each one's slopes
_NOISE = (-8.0, 20.0, -4.0, -7.0)  # the mean, the variance and the two starts of their logs
AXES = 8
_AXIS = (-4.0, 16.0, 0.0, 0.0)  # likewise for the log rate along each
_OFF_AXES, _ROWS_AN_AXIS = 0.01, 20
_DITHER = 2e-4
_SHARED = 0.5  # of a row's directions, when it cannot keep all
_RIDGE_SHARE = 0.3  # of the squared slopes, along one direction


@dataclass(frozen=True, kw_only=True)
class SlopeData(ScaledData):
    """One output's readings (``core/kernels/derivative.py``) in ``X``: the slopes, then the values.

    ``gradients`` has those that the slopes came from, and ``owners`` each slope's point.
    """

    owners: np.ndarray
    axes: Tensor  # 1 x 1 x K x d

    @cached_property
    def columns(self) -> Columns:
        return Columns(self.X.shape[-1] // 2 - sum(self.sizes), self.sizes, self.X.device)

    def fewer(self, count: int) -> Self:
        """The values are scarce, so they may fill half of the rows."""
        rng, slopes = np.random.default_rng(0), len(self.owners)
        values = slopes + rng.permutation(self.y.shape[-1] - slopes)
        values = values[: max(count // 2, count - slopes)]
        kept = rng.permutation(slopes)[: count - len(values)]
        rows = self.rows(np.r_[kept, values])
        return replace(rows, gradients=self.gradients, owners=self.owners[kept])


def _directions(G: Tensor, count: int) -> Tensor:
    """``count`` orthonormal directions among the observed inputs of each row, ``n x count x d``.

    Half are those that the gradients span most. The rest differ from row to row, and so cover
    the other inputs between them.
    """
    known, shared = G.nan_to_num(0), min(int(count * _SHARED), len(G))
    normals = np.random.default_rng(0).normal(size=(len(G), count, G.shape[-1]))
    size = known.square().mean(0).sqrt()
    v = G.new_tensor(normals) * (size / size.max().clamp_min(1e-30) + 1e-3)
    v[:, :shared] = torch.linalg.svd(known, full_matrices=False).Vh[:shared] + 1e-6 * v[:, :shared]
    seen = ~G.isnan().unsqueeze(-2)
    return torch.linalg.qr((v * seen).mT).Q.mT * seen


def _axes(X: Tensor, G: Tensor) -> Tensor:
    """The few directions that hold nearly all of the gradients, ``AXES x d``, or zeros.

    Those of a vaguer subspace, or of few rows, would be fitted to chance. They are scaled so that
    rates of 1 are a good start.
    """
    known, seen = G.nan_to_num(0), (~G.isnan()).to(G)
    _, sizes, axes = torch.linalg.svd(known, full_matrices=False)
    shares = sizes.square() / sizes.square().sum().clamp_min(1e-30)
    count = int((shares.cumsum(0) < 1 - _OFF_AXES).sum()) + 1
    most = min(AXES, int(seen.amax(0).sum()) // 3, int(seen.amax(1).sum()) // _ROWS_AN_AXIS)
    count *= 1 < count <= most  # One direction is the ridge's job.
    variances = (axes @ (X - X.mean(0)).T).square().mean(-1).clamp_min(1e-6)
    scaled = axes * (0.1 * shares / variances).sqrt().unsqueeze(-1)
    return torch.nn.functional.pad(scaled[:count], (0, 0, 0, AXES - count))


def with_slopes(data: ScaledData, trusted: Tensor, most: int) -> SlopeData:
    """One output's values, and at ``most`` so many slopes along the ``trusted`` inputs."""
    assert data.gradients is not None
    gradients = data.gradients.masked_fill(trusted == 0, torch.nan)
    X, G = data.X[0, 0], gradients[0, 0]
    seen = ~G.isnan().cpu().numpy()
    if seen.sum() <= most:
        owners, inputs = seen.nonzero()
        v = torch.eye(X.shape[-1]).to(X).index_select(0, data.tensor(inputs))
    else:
        points = np.flatnonzero(seen.any(1))
        count = min(most // len(points), seen.shape[1])
        kept = (np.arange(count) < seen[points].sum(1, keepdims=True)).ravel()
        v = _directions(G.index_select(0, data.tensor(points)), count).flatten(0, 1)
        owners, v = points.repeat(count)[kept], v.index_select(0, data.tensor(kept.nonzero()[0]))
    at = data.tensor(owners)
    rows = torch.cat([derivative_rows(X.index_select(0, at), v), value_rows(X)])
    slopes = (v * G.nan_to_num(0).index_select(0, at)).sum(-1)
    # Exact zeros, as along idle inputs, would sit at the nugget's floor and drag σ² down with them.
    dither = data.tensor(np.random.default_rng(1).normal(0, _DITHER, len(owners)))
    slopes = slopes + dither * slopes.square().mean().sqrt()
    y = torch.cat([slopes[None, None], data.y], -1)
    noise = None if data.noise is None else torch.nn.functional.pad(data.noise, (len(owners), 0))
    own = rows[None, None], y, noise, data.infer_noise, data.sizes, gradients
    return SlopeData(*own, owners=owners, axes=_axes(X, G)[None, None])


@dataclass(frozen=True, kw_only=True)
class SlopeCovariance(AdaptiveCovariance):
    """``slope_noise`` has the logs of the weights of the noise's ``shapes``, ``B x 2 x d``.

    ``axis_rates`` has the log rates along the ``axes``.
    """

    shapes: Tensor
    axes: Tensor

    def layout(self, noise: Layout) -> Layout:
        return super().layout(Layout(slope_noise=NOISES, axis_rates=AXES) + noise)

    def _noises(self, parts: Parts) -> Tensor:
        return parts["slope_noise"].exp().unsqueeze(-1) * self.shapes

    def kernel(self, parts: Parts) -> WithDerivatives:
        inner = super().kernel(parts)
        assert isinstance(inner, WithTerms)
        turned = ActiveSubspace.of(inner.kernel, self.axes, parts["axis_rates"].exp())
        return WithDerivatives(replace(inner, kernel=turned), self._noises(parts).sum(-2))

    def pullback(self, parts: Parts, rows: Parts) -> Parts:
        return super().pullback(
            parts, rows | {"slope_noise": self._noises(parts) @ rows["slope_noise"]}
        )


class SlopePrior(AdaptivePrior):
    """The adaptive prior for one output's readings. Its starts come from the gradients."""

    def likelihood_of(
        self, data: ScaledData, terms: Terms, features: Tensor, norms: Tensor
    ) -> Likelihood:
        assert isinstance(data, SlopeData) and data.gradients is not None
        self._gradients = G = data.flatten(data.gradients)
        (x, v, c), squares = split_rows(data.flatten(data.X)), G.square().nanmean(-2)
        features = c.unsqueeze(-3) * features + terms.along(x, v)
        typical = squares.nanmean(-1, keepdim=True).clamp_min(1e-6)
        shapes = torch.stack([typical.expand_as(squares), squares.nan_to_num(0)], -2)
        grams, self._axes = matmul(features, features.mT), data.flatten(data.axes)
        covariance = SlopeCovariance(terms, grams, norms, shapes=shapes, axes=self._axes)
        likelihood = data.likelihood(covariance, lambda rows: split_rows(rows)[2], "reml")
        return replace(likelihood, nugget_rows=c.squeeze(-1))

    def table(self, name: str) -> ArrayLike:
        own = {"slope_noise": _NOISE, "axis_rates": _AXIS}
        return own[name] if name in own else super().table(name)

    def start(self, groups: BatchIndex, sparse: np.ndarray) -> Tensor:
        """An input whose slope varies much has a short lengthscale."""
        phi, G = super().start(groups, sparse), self._gradients
        varied = self.columns.mean((G - G.nanmean(-2, keepdim=True)).square().nanmean(-2))
        relative = (varied / varied.nanmean(-1, keepdim=True)).nan_to_num(1).clamp_min(1e-4).log()
        phi[:, self.layout["rates"]] += relative - (mean := relative.mean(-1, keepdim=True))
        phi[:, self.layout["common_rate"]] += mean
        return phi

    def ridge_guess(self, groups: BatchIndex, relevance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The direction that the gradients span most."""
        _, sizes, directions = torch.linalg.svd(self._gradients.nan_to_num(0), full_matrices=False)
        slopes, squares = directions[:, 0], sizes.square()
        slopes = slopes * slopes.sum(-1, keepdim=True).sign()  # the same on every device
        spread = (split_rows(self.likelihood.X)[0] @ slopes.unsqueeze(-1)).std(-2, correction=0)
        leads = squares[:, :1] > _RIDGE_SHARE * squares.sum(-1, keepdim=True)
        return slopes, spread, leads & ~self._axes.any()
