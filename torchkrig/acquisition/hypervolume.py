"""Pareto fronts of many runs, and the exact expected gain in their hypervolume.

Objectives are maximised here. Fronts differ in size, so a row of NaN pads them.
"""

import numpy as np
import torch
from botorch.models.model import Model
from botorch.utils.multi_objective import is_non_dominated
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from torch import Tensor

from torchkrig.acquisition.improvement import LogFeasibleGain, Score, log_gain

_OPEN = 1e6  # stands for the side of a cell that has no end
_THINNEST = 1e-12  # share of the improvement that a cell keeps, however thin it is


def non_dominated(Y: np.ndarray) -> np.ndarray:
    """Which rows of ``runs x n x m`` no other row of their run beats; of equal ones, the first."""
    known = ~np.isnan(Y).any(axis=-1)
    if not known.any():
        return known
    values = np.where(known[..., None], Y, -np.inf)
    return is_non_dominated(torch.from_numpy(values)).numpy() & known


def reference_point(Y: np.ndarray) -> np.ndarray:
    """A point one unit beyond the worst of the standardised ``... x n x m`` values, ``... x m``.

    A point just beyond the front found so far would hide the parts that lie further out.
    """
    return np.fmin.reduce(Y, axis=-2) - 1


def free_cells(Y: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """Split into boxes all that lies above the ``reference`` and that no row of ``Y`` dominates.

    Args:
        Y: The objectives of each run, ``runs x n x m``.
        reference: ``runs x m``.

    Returns:
        The lower and the upper corners, ``runs x 2 x cells x m``.
    """
    on_front = non_dominated(Y)
    if Y.shape[-1] == 2:
        return _staircase(np.where(on_front[..., None], Y, np.nan), reference)
    # With more objectives the cells follow from a recursion, which takes one front at a time.
    each = {}
    for run in np.flatnonzero(on_front.any(axis=1)):
        front = torch.from_numpy(Y[run, on_front[run]])
        partition = FastNondominatedPartitioning(torch.from_numpy(reference[run]), front)
        each[run] = partition.get_hypercell_bounds().clamp_max(_OPEN).numpy()
    most = max((corners.shape[1] for corners in each.values()), default=1)
    cells = np.full((len(Y), 2, most, Y.shape[-1]), np.nan)
    for run, corners in each.items():
        cells[run, :, : corners.shape[1]] = corners
    return cells


def _staircase(front: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The cells of two objectives: a strip above each point of the front, and one beside them."""
    largest = (~np.isnan(front[..., 0])).sum(axis=1).max()
    descending = np.argsort(-front[..., :1], axis=1)[:, :largest]  # NaN goes last.
    first, second = np.moveaxis(np.take_along_axis(front, descending, axis=1), -1, 0)
    first = np.where(np.isnan(first), reference[:, :1], first)
    left = np.column_stack([first, reference[:, 0]])
    bottom = np.column_stack([reference[:, 1], second])
    right = np.column_stack([np.full(len(front), _OPEN), first])
    lower = np.stack([left, bottom], axis=-1)
    upper = np.stack([right, np.full_like(right, _OPEN)], axis=-1)
    return np.stack([lower, upper], axis=1)


class LogHypervolumeImprovement(LogFeasibleGain):
    """The log of the expected gain in hypervolume, times the probability of feasibility.

    For independent Gaussian outputs, the gain in a free cell ``[l, u]`` is ``Π (EI(l) - EI(u))``
    over the objectives (Yang et al. 2019).

    Args:
        model: Of objectives to maximise, then any constraints.
        cells: ``batch x 2 x cells x m``, as ``free_cells`` gives them.
    """

    def __init__(self, model: Model, cells: Tensor):
        is_padding = cells.isnan().any(dim=-1).any(dim=-2)
        super().__init__(model, cells.shape[-1], has_incumbent=~is_padding.all(dim=-1))
        self._is_padding = is_padding
        self._corners = cells.nan_to_num(0).flatten(-3, -2)

    def log_expected_gain(self, mean: Tensor, deviation: Tensor) -> Score:
        z = (mean.unsqueeze(-2) - self._corners) / deviation.unsqueeze(-2)
        log_h, by_z = log_gain(z)
        at_lower, at_upper = log_h.chunk(2, dim=-2)
        kept = (at_upper - at_lower).clamp_max_(-_THINNEST).expm1_().neg_()  # 1 - EI(u)/EI(l)
        by_cell = kept.log().add_(at_lower).sum(dim=-1).masked_fill_(self._is_padding, -torch.inf)
        value = by_cell.logsumexp(dim=-1) + deviation.log().sum(dim=-1)

        by_lower = by_cell.softmax(dim=-1).unsqueeze(-1) / kept
        by_z *= torch.cat([by_lower, by_lower * (kept - 1)], dim=-2)
        by_mean = by_z.sum(dim=-2) / deviation
        by_deviation = (1 - (by_z * z).sum(dim=-2)).div_(deviation)
        return Score(value, by_mean, by_deviation)
