"""Maximising a criterion over the valid points of a region.

A short list is enumerated. Otherwise the best of some random rows are improved in one batch, by
gradient steps and by moves of their discrete inputs. Only valid rows are ever compared.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, LogExpectedImprovement
from botorch.acquisition.acquisition import OneShotAcquisitionFunction
from botorch.optim import optimize_acqf
from torch import Tensor

from torchkrig.acquisition.constrained import climb_within
from torchkrig.acquisition.criteria import AvoidingFailures
from torchkrig.acquisition.improvement import LogImprovement
from torchkrig.acquisition.lbfgs import gen_candidates_lbfgs
from torchkrig.data.checks import OptionError
from torchkrig.space.coding import Region, View
from torchkrig.space.space import Space

_RAW_SAMPLES, _RAW_DISCRETE = 96, 256  # of each kind
_RESTARTS = 8
_BLOCK = 4096
# More steps on a plain log EI help a little on smooth functions of many inputs, and harm rough
# ones. Limits make narrow ridges, and with one objective the optimum is at the far end of one.
_PLAIN_STEPS, _STEPS, _RIDGE_STEPS = 4, 15, 50
_CLIMBERS, _ROUNDS = 4, 6


def _steps(criterion: AcquisitionFunction) -> int:
    if isinstance(criterion, AvoidingFailures):
        return max(2 * _PLAIN_STEPS, _steps(criterion.criterion))
    if isinstance(criterion, LogImprovement) and criterion.num_objectives == 1:
        return _PLAIN_STEPS if criterion.model.num_outputs == 1 else _RIDGE_STEPS
    plain = type(criterion) is LogExpectedImprovement and criterion.model.num_outputs == 1
    return _PLAIN_STEPS if plain else _STEPS


class OnCodes(AcquisitionFunction):
    """A criterion of what its model sees, as one of codes."""

    def __init__(self, criterion: AcquisitionFunction, view: View):
        super().__init__(criterion.model)
        self.criterion, self._view = criterion, view

    def forward(self, X: Tensor) -> Tensor:
        return self.criterion(self._view(X))


@dataclass
class Maximiser:
    """Looks for rows that are not ``taken``."""

    criterion: AcquisitionFunction
    space: Space
    view: View
    taken: np.ndarray
    tensor: Callable[[np.ndarray], Tensor]
    rng: np.random.Generator

    def __post_init__(self) -> None:
        own, view, self.region = self.criterion, self.view, self.space.everywhere
        self._on_codes = own if view.changes_nothing else OnCodes(own, view)
        self._seen: list[tuple[np.ndarray, np.ndarray]] = []

    def run(self, region: Region, best: np.ndarray) -> tuple[np.ndarray, float] | None:
        """The region's best new row and its value, if it has any. ``best`` are the best so far."""
        space, self.region, self._seen = self.space, region, []
        if isinstance(self.criterion, OneShotAcquisitionFunction):
            return self._one_shot()
        if space.listing is not None:
            self._enumerate(space.listing)
            return self._best_new()
        X, values = self._starts(best)
        if len(X) and space.discrete and space.known is None and space.ordered.any():
            # Ordered inputs first move as if they were real, which covers ground quickly.
            X, values = self._ascend(X, values, space.ordered)
        if len(X) and space.discrete:
            kept = np.argsort(-values, kind="stable")[:_CLIMBERS]
            X, values = self._climb(X[kept], values[kept])
        if len(X) and space.continuous.any():
            self._ascend(X, values, space.continuous)
        return self._best_new()

    def leap(self, start: np.ndarray, size: float) -> tuple[np.ndarray, float] | None:
        """The best of some leaps from a row of a box. An ascent would only lead back to it."""
        self._seen = []
        self._values(self.space.leaps(start, 2 * _RAW_SAMPLES, size, self.rng))
        return self._best_new()

    def _values(self, X: np.ndarray) -> np.ndarray:
        """Evaluate valid rows, and remember them."""
        if not len(X):
            return np.empty(0)
        with torch.no_grad():
            values = self._on_codes(self.tensor(self.space.encode(X)).unsqueeze(-2))
        self._seen.append((X, values.nan_to_num(-torch.inf, None, -torch.inf).cpu().numpy()))
        return self._seen[-1][1].copy()

    def _best_new(self) -> tuple[np.ndarray, float] | None:
        X = np.vstack([np.empty((0, self.space.d)), *(rows for rows, _ in self._seen)])
        values = np.concatenate([[], *(own for _, own in self._seen)])
        order = np.argsort(-values, kind="stable")[: np.isfinite(values).sum()]
        for some in order[:_RESTARTS], order[_RESTARTS:]:
            if len(new := some[self.space.is_new(X[some], self.taken)]):
                return X[new[0]], float(values[new[0]])
        if len(X) and not len(order):
            raise FloatingPointError("the criterion is finite nowhere")
        return None

    def _enumerate(self, rows: np.ndarray) -> None:
        """Keep only each block's best new row, so that a long table takes little memory."""
        for start in range(0, len(rows), _BLOCK):
            block = rows[start : start + _BLOCK]
            earlier, self._seen = self._seen, []
            self._values(block[self.space.within(block, self.region)])
            if found := self._best_new():
                earlier.append((found[0][None].copy(), np.array([found[1]])))
            self._seen = earlier

    def _starts(self, best: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Some from each kind of raw row: those near the best would otherwise take every place."""
        count = _RAW_DISCRETE if self.space.discrete else _RAW_SAMPLES
        near = self.space.neighbours(best, count, self.region, self.rng)
        X = np.vstack([self.space.sample(count, self.region, self.rng), near])
        values, kinds = self._values(X), np.split(np.arange(len(X)), [len(X) - len(near)])
        if self.space.discrete:
            first = np.unique(X, axis=0, return_index=True)[1]
            kinds = [np.intersect1d(own, first) for own in kinds]
        chosen = [own[np.argsort(-values[own], kind="stable")[: _RESTARTS // 2]] for own in kinds]
        return X[np.concatenate(chosen)], values[np.concatenate(chosen)]

    def _ascend(
        self, X: np.ndarray, values: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Gradient steps in the ``free`` columns. A row gives way only to a better one."""
        U = self.space.encode(X)
        if self.space.known is not None:
            kept = np.argsort(-values, kind="stable")[:3]
            X = np.array([climb_within(self._slopes, self.space, self.region, x) for x in X[kept]])
            return X, self._values(X)
        starts, bounds = self.tensor(U).unsqueeze(-2), self.tensor(np.array(self.region))
        held = {int(j): starts[:, 0, j] for j in np.flatnonzero(~free)} or None
        options = {"maxiter": _steps(self.criterion), "ftol": 1e-2}
        if threading.active_count() > 1:
            # optimize_acqf swaps the process's warning filters around this very call.
            ends, reached = gen_candidates_lbfgs(
                starts, self._on_codes, bounds[0], bounds[1], options, held
            )
        else:
            ends, reached = optimize_acqf(
                self._on_codes,
                bounds,
                q=1,
                num_restarts=len(X),
                options=options,
                fixed_features=held,
                batch_initial_conditions=starts,
                return_best_only=False,
                gen_candidates=gen_candidates_lbfgs,
            )
        both = torch.column_stack([reached, ends.squeeze(-2)]).cpu().numpy()  # in one read
        found = self.space.decode(both[:, 1:])
        if (free == self.space.continuous).all():
            self._seen.insert(0, (found, both[:, 0]))
            return found, self._seen[0][1]
        better = (new := self._values(found)) > values
        return np.where(better[:, None], found, X), np.maximum(new, values)

    def _slopes(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        point = self.tensor(u[None, None]).requires_grad_()
        value = self._on_codes(point).sum()
        return float(value.detach()), torch.autograd.grad(value, point)[0].cpu().numpy().ravel()

    def _climb(self, X: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Take each row's best discrete move, or several good ones at once, while that gains."""
        X, values, active = X.copy(), values.copy(), np.arange(len(X))
        for _ in range(_ROUNDS):
            near, origin, moved = self.space.steps(X[active], self.region, self.rng)
            gains, improved = self._values(near) - values[active][origin], []
            joint = [
                _together(X[i], near[origin == k], moved[origin == k], gains[origin == k])
                for k, i in enumerate(active)
            ]
            joint = [self.space.valid(rows) for rows in joint]
            reached = np.split(self._values(np.vstack(joint)), np.cumsum(list(map(len, joint))))
            for i, rows, own in zip(active, joint, reached, strict=False):
                if len(rows) and own.max() > values[i]:
                    X[i], values[i] = rows[own.argmax()], own.max()
                    improved.append(i)
            if not improved:
                break
            active = np.array(improved)[np.unique(X[improved], axis=0, return_index=True)[1]]
        return X, values

    def _one_shot(self) -> tuple[np.ndarray, float]:
        """Such a criterion needs starts for its fantasies too, which BoTorch makes in a box."""
        space = self.space
        if not space.is_box:
            raise OptionError(
                f"{type(self.criterion).__name__} searches a box of real inputs only. With "
                "discrete inputs, known_constraints or candidates, choose another acquisition."
            )
        bounds, options = self.tensor(np.array(self.region)), {"maxiter": 50}
        u, value = optimize_acqf(self.criterion, bounds, 1, _RESTARTS, 64, options=options)
        return space.decode(u.detach().cpu().numpy())[0], float(value)


def _together(x: np.ndarray, near: np.ndarray, moved: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """``x`` with the best 1, 2, 4, ... of the gainful moves to ``near``, one for each input."""
    order = np.argsort(-gains, kind="stable")[: (gains > 0).sum()]
    order = order[np.sort(np.unique(moved[order], return_index=True)[1])]
    rows = np.tile(x, (len(order).bit_length(), 1))
    for i, row in enumerate(rows):
        row[moved[order[: 2**i]]] = near[order[: 2**i], moved[order[: 2**i]]]
    rows[:1] = near[order[:1]]  # It may have moved a second input, to keep an equality.
    return rows
