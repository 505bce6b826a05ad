"""Maximising a criterion over a space that is no plain box. These take one run at a time.

A short list is enumerated. Otherwise the best of the raw rows are improved by gradient steps and
by moves of their discrete inputs. Only valid rows are ever compared.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from torchkrig.acquisition.batched import evaluate
from torchkrig.acquisition.constrained import climb_within
from torchkrig.acquisition.maximise import Found, Maximiser
from torchkrig.core.transfer import upload
from torchkrig.space.coding import Region, View

_BLOCK = 4096  # rows of a list that are evaluated together
_CLIMBERS = 4  # rows that take discrete moves
_ROUNDS = 6  # of such moves
_SLSQP_STARTS = 3


class OnCodes(AcquisitionFunction):
    """A criterion of what its model sees, as one of codes."""

    def __init__(self, criterion: AcquisitionFunction, view: View):
        super().__init__(criterion.model)
        self.criterion = criterion
        self._view = view

    def forward(self, X: Tensor) -> Tensor:
        """The values at the codes ``b x 1 x width``, of shape ``b``."""
        return self.criterion(self._view(X))


class Scored(NamedTuple):
    """Valid rows, ``N x d``, with the criterion's value at each."""

    X: np.ndarray
    values: np.ndarray

    def best(self, count: int) -> "Scored":
        """So many of the best rows."""
        kept = np.argsort(-self.values, kind="stable")[:count]
        return Scored(self.X[kept], self.values[kept])

    @staticmethod
    def joined(parts: "list[Scored]") -> "Scored":
        """All the rows of the parts, in order."""
        return Scored(*map(np.concatenate, zip(*parts, strict=True)))


class _OfOneRun(Maximiser):
    def score(self, X: np.ndarray) -> Scored:
        """Evaluate the criterion at valid rows."""
        if not len(X):
            return Scored(X, np.empty(0))
        codes = upload(self.space.encode(X)[:, None], self.device)
        return Scored(X, evaluate(self.criterion, codes).cpu().numpy())

    def best_of(self, rows: Scored) -> Found:
        """The best of the rows that is not taken."""
        return self.best_new(rows.X[None], rows.values[None])


class ListMaximiser(_OfOneRun):
    """For a table of candidates, or a space of few points: it tries them all."""

    def __call__(self, region: Region, starts: np.ndarray, ascends: np.ndarray) -> Found:
        listing = self.space.listing
        assert listing is not None
        region = Region(region.low[0], region.high[0])
        winners = []  # Only each block's best is kept, so that a long table takes little memory.
        for start in range(0, len(listing), _BLOCK):
            block = listing[start : start + _BLOCK]
            winners.append(
                Scored(*self.best_of(self.score(block[self.space.within(block, region)])))
            )
        return self.best_of(Scored.joined(winners))


@dataclass(frozen=True)
class MixedMaximiser(_OfOneRun):
    """For discrete inputs, known constraints or both."""

    rng: np.random.Generator

    def __call__(self, region: Region, starts: np.ndarray, ascends: np.ndarray) -> Found:
        space = self.space
        region = Region(region.low[0], region.high[0])
        kinds = [self._distinct(rows[~np.isnan(rows[:, 0])]) for rows in starts[0]]
        raw = self.score(np.concatenate(kinds))
        if not (ascends[0] and len(raw.X)):
            return self.best_of(raw)
        values = np.split(raw.values, np.cumsum([len(rows) for rows in kinds])[:-1])
        by_kind = map(Scored, kinds, values)
        current = Scored.joined([kind.best(self.ascent.restarts) for kind in by_kind])

        stages = [raw]
        if space.discrete and space.known is None and space.ordered.any():
            # Ordered inputs first move as if they were real, which covers ground quickly.
            current = self._better(current, self._ascend(current.X, region, space.ordered))
            stages.append(current)
        if space.discrete:
            current, tried = self._climb(current.best(_CLIMBERS), region)
            stages.extend(tried)
        if space.continuous.any() and space.known is None:
            stages.append(self._ascend(current.X, region, space.continuous))
        elif space.continuous.any():
            rows = current.best(_SLSQP_STARTS).X
            ends = [climb_within(self._with_gradient, space, region, x) for x in rows]
            stages.append(self.score(np.array(ends)))
        return self.best_of(Scored.joined(stages[::-1]))

    def _distinct(self, X: np.ndarray) -> np.ndarray:
        """The rows without repeats, in their order."""
        first = np.unique(X, axis=0, return_index=True)[1]
        return X[np.sort(first)]

    @staticmethod
    def _better(old: Scored, new: Scored) -> Scored:
        """Each old row, unless its new one is better."""
        improved = new.values > old.values
        return Scored(np.where(improved[:, None], new.X, old.X), np.maximum(new.values, old.values))

    def _ascend(self, X: np.ndarray, region: Region, is_free: np.ndarray) -> Scored:
        """Take gradient steps in those of some columns of the codes that are active in each row."""
        free_in_rows = is_free & self.space.active_columns(X)
        ends = Scored(X.copy(), np.empty(len(X)))
        for pattern in np.unique(free_in_rows, axis=0):
            rows = (free_in_rows == pattern).all(axis=1)
            part = self._ascend_alike(X[rows], region, pattern)
            ends.X[rows] = part.X
            ends.values[rows] = part.values
        return ends

    def _ascend_alike(self, X: np.ndarray, region: Region, is_free: np.ndarray) -> Scored:
        """Take gradient steps in the same columns of all rows, and snap to the nearest rows."""
        if not is_free.any():
            return self.score(X)
        starts = upload(self.space.encode(X)[:, None], self.device)
        held = {int(j): starts[:, 0, j] for j in np.flatnonzero(~is_free)}
        # A placeholder may lie outside the region.
        is_placeholder = ~self.space.active_columns(X).all(axis=0)
        corners = upload(np.where(is_placeholder, self.space.everywhere, region), self.device)
        ends, values = self.ascent(self.criterion, starts, corners, held or None)
        table = torch.column_stack([values, ends.squeeze(-2)]).cpu().numpy()  # in one read
        rows = self.space.decode(table[:, 1:])
        was_snapped = (is_free & ~self.space.continuous).any()
        return self.score(rows) if was_snapped else Scored(rows, table[:, 0])

    def _with_gradient(self, code: np.ndarray) -> tuple[float, np.ndarray]:
        point = upload(code[None, None], self.device).requires_grad_()
        value = self.criterion(point).sum()
        (gradient,) = torch.autograd.grad(value, point)
        return float(value.detach()), gradient.cpu().numpy().ravel()

    def _climb(self, start: Scored, region: Region) -> tuple[Scored, list[Scored]]:
        """Take each row's best discrete move, or several good ones at once, while that gains.

        Returns:
            Where the rows end, and all the rows that were tried on the way.
        """
        X = start.X.copy()
        values = start.values.copy()
        climbing = np.arange(len(X))
        tried = []
        for _ in range(_ROUNDS):
            near, origin, moved_input = self.space.steps(X[climbing], region, self.rng)
            singles = self.score(near)
            gains = singles.values - values[climbing][origin]
            combined = []
            for k, row in enumerate(climbing):
                mine = origin == k
                moves = _combined_moves(X[row], near[mine], moved_input[mine], gains[mine])
                combined.append(self.space.valid(moves))
            joint = self.score(np.concatenate(combined))
            tried += [singles, joint]

            owners = climbing.repeat([len(rows) for rows in combined])
            before = values.copy()
            for row, x, value in zip(owners, joint.X, joint.values, strict=True):
                if value > values[row]:
                    X[row] = x
                    values[row] = value
            improved = np.flatnonzero(values > before)
            if not len(improved):
                break
            # Rows that have met go on as one.
            climbing = improved[np.unique(X[improved], axis=0, return_index=True)[1]]
        return Scored(X, values), tried


def _combined_moves(
    x: np.ndarray, near: np.ndarray, moved_input: np.ndarray, gains: np.ndarray
) -> np.ndarray:
    """``x`` with the best 1, 2, 4, ... of the gainful moves to ``near``, one for each input."""
    gainful = np.argsort(-gains, kind="stable")[: (gains > 0).sum()]
    first_of_each_input = np.unique(moved_input[gainful], return_index=True)[1]
    moves = gainful[np.sort(first_of_each_input)]
    rows = np.tile(x, (len(moves).bit_length(), 1))
    for power, row in enumerate(rows):
        best = moves[: 2**power]
        row[moved_input[best]] = near[best, moved_input[best]]
    rows[:1] = near[moves[:1]]  # It may have moved a second input, to keep an equality.
    return rows
