"""The coordinates of a local model: offsets from each run's centre, with options one-hot."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from torchkrig.space.coding import Region, View
from torchkrig.space.space import Space

_SHORTENINGS = (1.0, 0.7, 0.4, 0.15)  # of a step that breaks a known constraint


@dataclass(frozen=True)
class Frame:
    """Turns rows into offsets, and steps into rows. A step moves only the active real inputs.

    Attributes:
        space: The inputs.
        centre: Each run's row, ``runs x d``.
        radius: How far a step may go in each input, ``runs x 1``.
    """

    space: Space
    centre: np.ndarray
    radius: np.ndarray

    @cached_property
    def _view(self) -> View:
        return View(self.space, takes_indices=False)

    def offsets(self, X: np.ndarray) -> np.ndarray:
        """Rows, ``runs x N x d``, as ``runs x N x columns``."""
        codes = self.space.encode(np.concatenate([self.centre[:, None], X], axis=1))
        points = self._view(torch.from_numpy(codes)).numpy()
        return points[:, 1:] - points[:, :1]

    def slopes(self, of_codes: np.ndarray) -> np.ndarray:
        """Slopes along the codes, ``... x width``, as ``... x columns``."""
        slopes = np.full((*of_codes.shape[:-1], self._view.width), np.nan)
        slopes[..., : len(self._view.kept)] = of_codes[..., self._view.kept]
        return slopes

    def gradients(self, slopes: np.ndarray, X: np.ndarray) -> np.ndarray:
        """``n x outputs x columns`` slopes at the rows ``X``, in the user's units: ``... x d``."""
        space = self.space
        kept = self._view.kept
        gradients = np.zeros((*slopes.shape[:-1], space.d))
        units = space.per_code(X)[:, None, kept]
        gradients[..., space.columns[kept]] = slopes[..., : len(kept)] / units
        return gradients

    @cached_property
    def walls(self) -> Region:
        """The steps that stay in the space, ``runs x columns``."""
        space = self.space
        may_move = space.continuous & space.active_columns(self.centre)
        kept = self._view.kept
        option_columns = [(0, 0), (0, self._view.width - len(kept))]
        gaps = (may_move * (corner - space.encode(self.centre)) for corner in space.everywhere)
        return Region(*(np.pad(gap[:, kept], option_columns) for gap in gaps))

    @property
    def may_move(self) -> np.ndarray:
        """Which columns a step may change, ``runs x columns``."""
        return self.walls.high > self.walls.low

    @property
    def box(self) -> Region:
        """The steps that are also within the radius."""
        return Region(self.walls.low.clip(min=-self.radius), self.walls.high.clip(max=self.radius))

    def rows(self, steps: np.ndarray) -> np.ndarray:
        """Where ``runs x columns`` steps lead, cut short at known constraints; NaN for nowhere."""
        space = self.space
        codes = space.encode(self.centre)
        moves = np.zeros_like(codes)
        moves[:, self._view.kept] = steps[:, : len(self._view.kept)]
        if space.known is None:
            return space.decode(codes + moves)
        shortened = np.array(_SHORTENINGS)[:, None] * moves  # The cohort is then a single run.
        rows = space.valid(space.decode(codes + shortened))
        return rows[:1] if len(rows) else np.full_like(self.centre, np.nan)
