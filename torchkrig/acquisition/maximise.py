"""Finding the best new point of a region, for each run of a cohort.

In a box, the best of some raw rows are improved by gradient steps, for all the runs at once.
``discrete.py`` has the maximiser of every other space.
"""

import threading
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.optim import optimize_acqf
from torch import Tensor

from torchkrig.acquisition.batched import best_of_each_kind, evaluate
from torchkrig.acquisition.lbfgs import gen_candidates_lbfgs
from torchkrig.core.transfer import upload
from torchkrig.data.checks import OptionError
from torchkrig.space.coding import Region
from torchkrig.space.space import Space

_LIKELY_NEW = 8  # Of so many of the best rows, one is nearly always new.
_ONE_SHOT_RAW_SAMPLES = 64
_ONE_SHOT_STEPS = 50


class Found(NamedTuple):
    """The best new row of each run, ``runs x d``, and its value. Both are NaN if it has none."""

    X: np.ndarray
    value: np.ndarray


class Ascent(NamedTuple):
    """How the gradient steps are taken."""

    restarts: int  # from each kind of raw row
    steps: int
    tolerance: float
    by_botorch: bool  # Its optimize_acqf drives the criterion of a user.

    def __call__(
        self,
        criterion: AcquisitionFunction,
        starts: Tensor,
        corners: Tensor,
        held: dict[int, Tensor] | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Improve the ``b x batch x 1 x width`` starts between the ``batch x 2 x width`` corners.

        The columns in ``held`` keep those values. Returns the points reached, and their values.
        """
        options = {"maxiter": self.steps, "ftol": self.tolerance}
        # optimize_acqf swaps the process's warning filters, which another thread would notice.
        if self.by_botorch and threading.active_count() == 1:
            return optimize_acqf(
                criterion,
                corners,
                q=1,
                num_restarts=len(starts),
                options=options,
                fixed_features=held,
                batch_initial_conditions=starts,
                return_best_only=False,
                gen_candidates=gen_candidates_lbfgs,
            )
        lower, upper = corners.split(1, dim=-2)
        return gen_candidates_lbfgs(starts, criterion, lower, upper, options, held)


@dataclass(frozen=True)
class Maximiser(ABC):
    """Looks for the row that is best by a criterion of codes, among those not yet ``taken``."""

    criterion: AcquisitionFunction
    space: Space
    taken: np.ndarray  # runs x t x d, padded with NaN
    ascent: Ascent
    device: torch.device

    @abstractmethod
    def __call__(self, region: Region, starts: np.ndarray, ascends: np.ndarray) -> Found:
        """Search a region of each run.

        Args:
            region: Its corners are ``runs x width``.
            starts: The raw rows, ``runs x kinds x count x d``, padded with NaN.
            ascends: Whether each run may leave its raw rows, or must choose among them.
        """

    def best_new(self, X: np.ndarray, values: np.ndarray) -> Found:
        """The best of each run's rows ``X`` (``runs x N x d``) that is not taken."""
        is_row = ~np.isnan(X[..., 0])
        values = np.where(is_row, values, -np.inf)
        if (is_row.any(axis=1) & ~np.isfinite(values).any(axis=1)).any():
            raise FloatingPointError("the criterion is finite nowhere")
        found = Found(np.full((len(X), self.space.d), np.nan), np.full(len(X), np.nan))
        order = np.argsort(-values, axis=1, kind="stable")
        for rows in np.split(order, [_LIKELY_NEW], axis=1):
            runs = np.flatnonzero(np.isnan(found.value) & is_row.any(axis=1))
            if not len(runs) or not rows.size:
                break
            index = runs[:, None], rows[runs]
            is_new = self.space.is_new(X[index], self.taken[runs]) & np.isfinite(values[index])
            first = rows[runs, is_new.argmax(axis=1)]
            has_new = is_new.any(axis=1)
            chosen = runs[has_new], first[has_new]
            found.X[runs[has_new]] = X[chosen]
            found.value[runs[has_new]] = values[chosen]
        return found

    def corners(self, region: Region) -> Tensor:
        """The region on the device, ``batch x 2 x width``. One run has no batch dimension."""
        corners = np.stack(region, axis=-2)
        return upload(corners[0] if len(corners) == 1 else corners, self.device)


class BoxMaximiser(Maximiser):
    """For a box of real inputs. It sends the device one set of rows, and reads back once."""

    def __call__(self, region: Region, starts: np.ndarray, ascends: np.ndarray) -> Found:
        runs, kinds, _, d = starts.shape
        rows = starts.reshape(runs, -1, d)
        codes = np.nan_to_num(self.space.encode(rows), nan=0.5)
        batch = () if runs == 1 else (runs,)
        raw = upload(codes.swapaxes(0, 1), self.device).view(-1, *batch, 1, self.space.width)
        raw_values = evaluate(self.criterion, raw)
        if not ascends.any():
            return self.best_new(rows, raw_values.view(-1, runs).T.cpu().numpy())

        best = best_of_each_kind(raw, raw_values, kinds, self.ascent.restarts)
        ends, end_values = self.ascent(self.criterion, best, self.corners(region))
        # Each run's ends, their values and those of its raw rows come back in one row.
        parts = [ends, end_values, raw_values]
        packed = [part.reshape(len(part), runs, -1).transpose(0, 1).flatten(1) for part in parts]
        end_codes, values = np.hsplit(torch.cat(packed, dim=1).cpu().numpy(), [packed[0].shape[1]])
        end_rows = self.space.decode(end_codes.reshape(runs, len(ends), -1))
        end_rows[~ascends] = np.nan
        return self.best_new(np.concatenate([end_rows, rows], axis=1), values)


class OneShotMaximiser(Maximiser):
    """For one run's one-shot criterion. BoTorch makes the starts of its fantasies, in a box."""

    def __call__(self, region: Region, starts: np.ndarray, ascends: np.ndarray) -> Found:
        if not self.space.is_box:
            raise OptionError(
                f"{type(self.criterion).__name__} searches a box of real inputs only. With "
                "discrete inputs, known_constraints or candidates, choose another acquisition."
            )
        code, value = optimize_acqf(
            self.criterion,
            self.corners(region),
            q=1,
            num_restarts=starts.shape[1] * self.ascent.restarts,
            raw_samples=_ONE_SHOT_RAW_SAMPLES,
            options={"maxiter": _ONE_SHOT_STEPS},
        )
        return Found(self.space.decode(code.detach().cpu().numpy()), np.array([float(value)]))
