"""The rule that predicts from sub-models whose training rows include derivatives."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from torch import Tensor

from torchkrig.core.kernels.derivative import split_rows, value_rows
from torchkrig.core.rules import Mixture
from torchkrig.core.transfer import upload


@dataclass(frozen=True)
class DerivativeMixture(Mixture):
    """A mixture whose first rows are derivatives. Its callers see only the points of the values.

    Attributes:
        point_index: The index of each derivative's point, ``... x 1 x derivatives``. It is -1 for
            the rows that only pad an output with fewer derivatives than the others.
    """

    point_index: np.ndarray

    @property
    def _num_derivatives(self) -> int:
        return self.point_index.shape[-1]

    @property
    def points(self) -> Tensor:
        return split_rows(self.batch.site.x).x[..., self._num_derivatives :, :]

    def append(self, X: Tensor, y: Tensor, known: Tensor | None) -> Self:
        return super().append(value_rows(X), y, known)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Predict each value without it and without the derivatives at its point."""
        blocks = upload(self._rows_by_point(), self.weights.device)
        residuals, variances = self.batch.leave_blocks_out(blocks)
        means = self.batch.y[..., self._num_derivatives :] - residuals
        return self.mixed(means, self.variance.unsqueeze(-1) * variances)

    def _rows_by_point(self) -> np.ndarray:
        """List each point's rows, ``... x n x size``: its derivatives, -1 to pad, its value."""
        num_derivatives = self._num_derivatives
        points = np.arange(self.points.shape[-2])
        belongs = self.point_index[..., None, :] == points[:, None]  # ... x n x derivatives
        counts = belongs.sum(axis=-1, keepdims=True)

        # A point's derivatives are adjacent, so the first one and their count give them all.
        rows = np.where(belongs, np.arange(num_derivatives), num_derivatives)
        first = rows.min(axis=-1, keepdims=True, initial=num_derivatives)
        offsets = np.arange(counts.max() + 1)
        blocks = np.where(offsets < counts, first + offsets, -1)
        blocks[..., -1] = num_derivatives + points
        return blocks
