"""A local model of a whole vector, and the step that it advises.

The vector's entries share one covariance. Its ``k`` rows span at most ``k`` dimensions however long
it is, so the model is of its coordinates in those.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from torchkrig.search import arrays, descent
from torchkrig.search.local_model import Candidates, LocalModel
from torchkrig.search.loss import Loss
from torchkrig.search.settings import Settings
from torchkrig.search.vector.sloped import SlopedModel
from torchkrig.space.coding import Region

_ROUGH = Candidates("matern52", (8.0,), (1e-7,))  # for the first fit
_SHORT = 300  # entries; with slopes, a longer vector is modelled by so many coordinates


@dataclass(frozen=True)
class VectorModel:
    """The model of each of some runs, around its centre.

    Attributes:
        local: Of the changes of the vector's coordinates, and then of the constraints.
        basis: Turns those coordinates into entries, ``runs x coordinates x entries``.
        vector: That of the model's first row, ``runs x entries``, with NaN for what it lacks.
        constraints: Those of that row, ``runs x constraints``.
    """

    local: LocalModel | SlopedModel
    basis: np.ndarray
    vector: np.ndarray
    constraints: np.ndarray

    @classmethod
    def fit(
        cls,
        offsets: np.ndarray,
        values: np.ndarray,
        entries: int,
        is_noisy: bool,
        settings: Settings,
    ) -> "VectorModel":
        """Fit the rows nearest to each centre, in a metric that a first fit shows.

        Args:
            offsets: All the rows less the centre, ``runs x n x width``.
            values: Their vectors and then their constraints, ``runs x n x outputs``.
            entries: The length of the vector.
            is_noisy: Whether the values are.
            settings: The search's.
        """
        runs, n, width = offsets.shape
        axes = np.tile(np.eye(width), (runs, 1, 1))
        # A nugget blurs the weak directions of exact residuals, but spares a constraint its kinks.
        nuggets = settings.vector_nuggets if is_noisy or values.shape[-1] > entries else (0.0,)
        candidates = Candidates("matern52", settings.vector_lengthscales, nuggets)
        if n <= width or entries == 1:
            return cls._fit_nearest(offsets, values, entries, axes, candidates, settings)
        model = cls._fit_nearest(offsets, values, entries, axes, _ROUGH, settings)
        # A vector bends along the directions in which it moves.
        J = model.jacobian()
        sensitivities, directions = np.linalg.eigh(J.swapaxes(1, 2) @ J)
        shares = sensitivities.clip(min=0) / arrays.positive_or(sensitivities[:, -1:])
        stretches = (shares + settings.least_sensitivity) ** settings.sensitivity_power
        axes = directions * stretches[:, None]
        return cls._fit_nearest(offsets, values, entries, axes, candidates, settings)

    @classmethod
    def _fit_nearest(
        cls,
        offsets: np.ndarray,
        values: np.ndarray,
        entries: int,
        axes: np.ndarray,
        candidates: Candidates,
        settings: Settings,
    ) -> "VectorModel":
        nearest = _nearest(offsets @ axes, settings)
        values = arrays.take_rows(values, nearest)
        vectors = values[..., :entries]
        # An entry that a row lacks, and that the loss can do without, is taken to be unchanged.
        changes = np.nan_to_num(vectors - vectors[:, :1])
        Q, R = torch.linalg.qr(torch.from_numpy(changes).mT)
        Y = np.concatenate([R.mT.numpy(), values[..., entries:]], axis=-1)

        offsets = arrays.take_rows(offsets, nearest)
        local = LocalModel.fit(offsets, Y, axes, candidates, alike=R.shape[1])
        return cls(local, Q.mT.numpy(), vectors[:, 0], values[:, 0, entries:])

    @classmethod
    def fit_with_slopes(
        cls,
        offsets: np.ndarray,
        values: np.ndarray,
        slopes: np.ndarray,
        entries: int,
        settings: Settings,
    ) -> "VectorModel":
        """``fit`` for one run, whose values have the ``slopes``, ``n x outputs x width``."""
        (nearest,) = _nearest(offsets, settings)
        values = values[0, nearest]
        slopes = slopes[nearest]
        changes = np.nan_to_num(values[:, :entries] - values[0, :entries])
        basis = np.eye(entries) if entries <= _SHORT else _spanning(changes, slopes[:, :entries])
        Y = np.hstack([changes @ basis.T, values[:, entries:]])
        if entries > _SHORT:  # A slope that any entry lacks is then lost.
            slopes = np.concatenate([basis @ slopes[:, :entries], slopes[:, entries:]], axis=1)
        local = SlopedModel.fit(offsets[0, nearest], Y, slopes, len(basis), settings)
        return cls(local, basis[None], values[:1, :entries], values[:1, entries:])

    def jacobian(self) -> np.ndarray:
        """That of the vector's coordinates at the centre, ``runs x coordinates x width``."""
        assert isinstance(self.local, LocalModel)
        centre = torch.zeros_like(self.local.axes[:, :1])
        return self.local.predict(centre)[1][:, 0, : self.basis.shape[1]].numpy()

    def predict(self, offsets: np.ndarray, loss: Loss) -> tuple[np.ndarray, np.ndarray]:
        """The loss at ``runs x N x width`` offsets, and the constraints there."""
        changes = self.local.change(torch.from_numpy(offsets)).numpy()
        coordinates = self.basis.shape[1]
        vectors = self.vector[:, None] + changes[..., :coordinates] @ self.basis
        losses = loss(vectors.reshape(-1, vectors.shape[-1])).reshape(offsets.shape[:2])
        return losses, self.constraints[:, None] + changes[..., coordinates:]

    def best_of(self, offsets: np.ndarray, loss: Loss) -> np.ndarray:
        """Which of each run's ``runs x N x width`` offsets is expected to be the best."""
        losses, excess = self.predict(offsets, loss)
        coordinates = self.basis.shape[1]
        violation = (excess.clip(min=0) / self.local.scale[..., coordinates:].numpy()).sum(axis=-1)
        return np.lexsort([losses, violation])[:, 0]

    def step(self, loss: Loss, box: Region, settings: Settings) -> np.ndarray:
        """The step in each run's box at which the loss is least and the constraints hold."""
        if loss.is_squares and not self.constraints.size:
            residuals = np.nan_to_num(self.vector)
            radius = np.maximum(box.high, -box.low).max(axis=-1)
            misfit = np.square(residuals).sum(axis=-1)
            damping = (settings.brake / radius) ** 2 * misfit / box.low.shape[-1]
            in_basis = (self.basis @ residuals[..., None])[..., 0]
            return descent.gauss_newton(self.local, in_basis, damping, box)

        steps = np.empty_like(box.low)
        for run in range(len(steps)):  # SLSQP takes one at a time.
            steps[run] = descent.within_limits(
                model=self.local.of_runs(np.array([run])),
                objective=partial(self._objective, loss, run),
                slack=-self.constraints[run],
                box=Region(box.low[run], box.high[run]),
                caution=settings.caution,
            )
        return steps

    def _objective(self, loss: Loss, run: int, changes: np.ndarray) -> tuple[float, np.ndarray]:
        """One run's loss after these changes of its local model's outputs, and the gradient."""
        basis = self.basis[run]
        value, gradient = loss.with_gradient(self.vector[run] + changes[: len(basis)] @ basis)
        return value, np.pad(basis @ gradient, (0, len(changes) - len(basis)))


def _nearest(offsets: np.ndarray, settings: Settings) -> np.ndarray:
    """The rows that each run's model is fitted to, nearest first."""
    count = settings.vector_rows_per_input * offsets.shape[-1] + settings.spare_local_rows
    return np.argsort(np.linalg.norm(offsets, axis=-1), axis=1, kind="stable")[:, :count]


def _spanning(changes: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span a long vector's changes, and its slopes at the nearest rows."""
    columns = np.nan_to_num(slopes[: _SHORT // slopes.shape[-1] + 1]).swapaxes(1, 2)
    return np.linalg.qr(np.concatenate([changes, *columns]).T)[0].T
