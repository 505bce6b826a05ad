"""A local model of one run that learns from gradients as well as values.

It stands in for a ``LocalModel``. Outputs that have slopes at the same rows and inputs share one
covariance. Its lengthscale, and how far the slopes are trusted, are chosen by likelihood.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.batch import Batch
from torchkrig.core.correlations import family
from torchkrig.core.kernels import Stationary
from torchkrig.core.kernels.derivative import WithDerivatives, derivative_rows, value_rows
from torchkrig.core.kernels.terms import WithTerms
from torchkrig.core.linalg import nugget_floor
from torchkrig.search import arrays
from torchkrig.search.settings import Settings

_FAMILY = family("gaussian")
_MOST_GROUPS = 4


class _PlaneAndBowl:
    """The features of two terms: the inputs, and the sum of their squares in every column.

    With the bowl, a direction that no step has taken is expected to curve as the others do. That
    is what the scaled identity does for L-BFGS.
    """

    def __call__(self, x: Tensor) -> Tensor:
        return self._stacked(x, x * x)

    def along(self, x: Tensor, v: Tensor) -> Tensor:
        return self._stacked(v, 2 * x * v)

    def pullback(self, x: Tensor, grad_features: Tensor) -> Tensor:
        by_input, by_sum = grad_features.unbind(dim=-3)
        return by_input + 2 * x * by_sum.sum(dim=-1, keepdim=True)

    def _stacked(self, inputs: Tensor, squares: Tensor) -> Tensor:
        sums = squares.sum(dim=-1, keepdim=True).expand_as(squares)
        return torch.stack([inputs, sums], dim=-3)


class _Group(NamedTuple):
    outputs: np.ndarray
    kriging: Batch  # of those outputs


@dataclass(frozen=True)
class SlopedModel:
    """One run's model of values and slopes. ``LocalModel`` describes its methods.

    Attributes:
        groups: The models, of values less those of the first row.
        unit: The length of an offset that is 1 in the models' inputs.
        scale: The unit of each output, ``1 x 1 x outputs``.
    """

    groups: list[_Group]
    unit: float
    scale: Tensor

    @classmethod
    def fit(
        cls, offsets: np.ndarray, Y: np.ndarray, slopes: np.ndarray, alike: int, settings: Settings
    ) -> "SlopedModel":
        """Fit the values of all the rows, and the slopes of as many as are affordable.

        Args:
            offsets: The rows less the centre, ``k x width``, nearest first.
            Y: Their values, ``k x outputs``.
            slopes: Their gradients, ``k x outputs x width``, with NaN where one is not known.
            alike: So many of the first outputs are in one unit, and count by their size.
            settings: The search's.
        """
        count = _sloped_rows(offsets, settings)
        slopes = slopes[:count]
        squared_distances = np.square(offsets[:count]).sum(axis=1)
        unit = float(arrays.positive_or(np.sqrt(squared_distances.mean())))
        differences = Y - Y[0]
        squares = np.square(differences[:count]).mean(axis=0)
        squares += unit**2 * np.square(np.nan_to_num(slopes)).mean(axis=(0, 2))
        squares[:alike] = squares[:alike].sum()
        scale = arrays.positive_or(np.sqrt(squares))

        groups = []
        for outputs in _sharing_slopes(slopes):
            their_slopes = unit * slopes[:, outputs] / scale[outputs, None]
            # Far values would only blur what the near slopes tell.
            is_complete = np.isfinite(their_slopes).any(axis=0).all()
            rows = slice(count if is_complete else None)
            values = differences[rows, outputs] / scale[outputs]
            kriging = _likeliest(offsets[rows] / unit, values, their_slopes, settings)
            groups.append(_Group(outputs, kriging))
        return cls(groups, unit, torch.from_numpy(scale)[None, None])

    def _mean(self, functionals: Tensor) -> Tensor:
        """Predict ``N`` functionals of each output, ``N x outputs``, in the output's unit."""
        means = functionals.new_empty(len(functionals), self.scale.shape[-1])
        for outputs, kriging in self.groups:
            means[:, outputs] = kriging.mean(kriging.query(functionals)).mT
        return means * self.scale[0]

    def change(self, offsets: Tensor) -> Tensor:
        return self._mean(offsets[0] / self.unit)[None]

    def predict(self, offsets: Tensor) -> tuple[Tensor, Tensor]:
        x = offsets[0] / self.unit
        count, width = x.shape
        directions = torch.from_numpy(np.tile(np.eye(width), (count, 1)))
        derivatives = derivative_rows(x.repeat_interleave(width, dim=0), directions)
        means = self._mean(torch.cat([value_rows(x), derivatives]))
        jacobian = means[count:].unflatten(0, (count, width)).mT / self.unit
        return means[None, :count], jacobian[None]

    def variance(self, offsets: Tensor, pending: Tensor | None = None) -> Tensor:
        """That of the outputs which have the fewest observations."""
        kriging = min((group.kriging for group in self.groups), key=lambda k: k.y.shape[-1])
        if pending is not None and pending.shape[1]:
            noise = kriging.noise[:1].expand(pending.shape[1])
            values = noise.expand(len(kriging.y), -1)
            kriging = kriging.append(value_rows(pending[0] / self.unit), values, noise)
        return kriging.variance(kriging.query(offsets[0] / self.unit))[None]

    def deviation(self, offsets: Tensor) -> Tensor:
        variances = offsets.new_empty(offsets.shape[1], self.scale.shape[-1])
        for outputs, kriging in self.groups:
            unexplained = kriging.variance(kriging.query(offsets[0] / self.unit))
            process_variance = kriging.variance_estimate(max(kriging.y.shape[-1] - 1, 1))
            variances[:, outputs] = unexplained[:, None] * process_variance
        return variances.sqrt() * self.scale

    def products(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The outputs of each pair must have the same slopes known."""
        products = np.empty(len(first))
        for outputs, kriging in self.groups:
            is_here = np.isin(first, outputs)
            a = outputs.searchsorted(first[is_here])
            b = outputs.searchsorted(second[is_here])
            products[is_here] = (kriging.y[a] * kriging.alpha[b, 0]).sum(dim=-1).numpy()
        return products * (self.scale[0, 0, first] * self.scale[0, 0, second]).numpy()

    def of_runs(self, runs: np.ndarray) -> "SlopedModel":
        return self


def _sloped_rows(offsets: np.ndarray, settings: Settings) -> int:
    """How many of the nearest rows give their slopes. Far ones would dictate the curvature."""
    fewest, most = settings.sloped_rows
    affordable = np.clip(settings.most_slopes // offsets.shape[1], fewest, most)
    distances = np.linalg.norm(offsets, axis=1)
    reach = settings.farthest_slopes * distances[: fewest + 1].max()
    return int(min(affordable, np.sum(distances <= reach)))


def _sharing_slopes(slopes: np.ndarray) -> list[np.ndarray]:
    """Sort the outputs by which slopes they have or, if that varies much, by having any."""
    is_known = np.isfinite(slopes).swapaxes(0, 1).reshape(slopes.shape[1], -1)
    _, kinds = np.unique(is_known, axis=0, return_inverse=True)
    if kinds.max() >= _MOST_GROUPS:
        kinds = is_known.any(axis=1)
    return [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]


def _likeliest(X: np.ndarray, Y: np.ndarray, slopes: np.ndarray, settings: Settings) -> Batch:
    """Condition on ``k x outputs`` values, and on the slopes that all those outputs have."""
    row, column = np.nonzero(np.isfinite(slopes).all(axis=1))
    points = torch.from_numpy(X)
    directions = torch.from_numpy(np.eye(X.shape[1])[column])
    functionals = torch.cat([value_rows(points), derivative_rows(points[row], directions)])
    y = torch.from_numpy(np.concatenate([Y, slopes[row, :, column]])).mT

    # The error of a gradient is taken to be a share of its own size.
    sizes = np.square(np.nan_to_num(slopes)).mean(axis=(1, 2))[row]
    mean_size = arrays.positive_or(sizes.sum() / max(len(row), 1))
    sizes = np.pad(sizes / mean_size, (len(X), 0))  # The values come first, and have no error.
    errors = torch.from_numpy(np.square(settings.slope_errors)[:, None, None] * sizes)

    def condition(lengthscale: float, errors: Tensor) -> Batch:
        rates = points.new_full(points.shape[1:], lengthscale**-2)
        terms = points.new_tensor([lengthscale**-2, lengthscale**-4])
        values = WithTerms(Stationary((_FAMILY,), rates), _PlaneAndBowl(), terms)
        kernel = WithDerivatives(values, slope_noise=torch.zeros_like(rates))
        noise = errors * rates[0] + nugget_floor(points)
        return Batch.condition(kernel, kernel.mean_basis, functionals, y, noise)

    lengthscales = settings.sloped_lengthscales
    trials = (condition(lengthscale, errors) for lengthscale in lengthscales)
    fits = torch.stack([trial.log_likelihood().sum(dim=-1) for trial in trials])
    length, error = divmod(int(fits.nan_to_num(nan=-torch.inf).argmax()), len(errors))
    return condition(lengthscales[length], errors[error, 0])
