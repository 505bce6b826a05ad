"""How the next point is chosen from the evaluations so far."""

import copy
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from torchkrig.models import checks
from torchkrig.models.kriging import Kriging
from torchkrig.optimize import criteria, noise, proposal, surrogate
from torchkrig.optimize.history import History
from torchkrig.optimize.regions import REGIONS, Everywhere
from torchkrig.optimize.space import Space
from torchkrig.optimize.warps import Warp, choose_offsets

# A rough interpolator: between a success and a failure it expects the edge about halfway.
_FAILURE_MODEL = partial(Kriging, kernel="matern12", restarts=2, max_rows=None)
_WARP_GROWTH = 1.1  # The warp is chosen again when the data has grown by this much.
_STEPS_BEFORE_TWIN = 6
_RESOLUTION = 3e-5  # of the outputs' deviation: a few times the root of the smallest nugget


@dataclass(frozen=True)
class Belief:
    """What the model makes of a history."""

    history: History  # with noise, the model's estimates stand in for the values
    situation: criteria.Situation
    warps: list[Warp]
    lengthscales: np.ndarray | None
    suspects_noise: bool
    failures: Any


class Strategy:
    """A model, a criterion, a warp and a region, which together propose points of the unit cube."""

    def __init__(
        self,
        space: Space,
        num_objectives: int,
        model: Any,
        acquisition: Any,
        region: str | None,
        warp: str | None,
        noisy: bool | None,
        device: torch.device,
    ):
        d = int(space.free.sum())
        checks.one_of(region, "region", REGIONS)
        checks.one_of(warp, "warp", ("auto", None))
        surrogate.check_factory(model, d)
        self._criterion = (
            None if isinstance(acquisition, str) and acquisition == "auto" else acquisition
        )
        if self._criterion is not None or acquisition is None:
            criteria.wanted_arguments(acquisition)
        self._space, self._warps, self._noisy, self.device = space, warp is not None, noisy, device
        self._surrogate = surrogate.Surrogate(model, num_objectives)
        self._failures = surrogate.Surrogate(_FAILURE_MODEL, 1)
        # A box around one point would starve the rest of a Pareto front.
        self._region = (Everywhere if region == "auto" and num_objectives > 1 else REGIONS[region])(
            d
        )
        self._offsets: list[float] = []
        self._warped_at = self._steps = 0
        self._margin = 0.0
        self._latest: Belief | None = None
        self.improvements: list[float] = []
        """The expected improvement of each proposal, in the user's units, where that is known."""

    def observe(self, history: History) -> None:
        """Take note of the last evaluation, which was not part of the initial design."""
        self._region.update(history.progress())
        self._steps += 1

    def _tensor(self, values: np.ndarray) -> torch.Tensor:
        return torch.tensor(values, dtype=torch.float64).to(self.device)

    def belief(self, history: History) -> Belief:
        """Fit the model, unless it has seen this history."""
        if self._latest is not None and len(self._latest.history) == len(history):
            return self._latest
        rows, m = history.succeeded, history.num_objectives
        everywhere, Y = self._space.to_unit(history.X), history.Y[rows]
        U = self._tensor(everywhere[rows])
        if not self._warps or self._surrogate.relaxes or len(rows) < 5:
            self._offsets = [math.inf] * Y.shape[1]
        elif len(rows) >= max(_WARP_GROWTH * self._warped_at, self._warped_at + 3):
            self._offsets, self._warped_at = choose_offsets(U, Y, m), len(rows)
        warps = [
            Warp.of(y, j < m, c) for j, (y, c) in enumerate(zip(Y.T, self._offsets, strict=True))
        ]
        working = np.stack([warp(y) for warp, y in zip(warps, Y.T, strict=True)], -1)
        model = self._surrogate.fitted(U, self._tensor(working))

        noisy, suspects = bool(self._noisy), False
        if self._noisy is None:
            inferred = surrogate.noise_deviation(model, U)
            noisy = noise.is_noisy(everywhere[rows], Y, working, inferred)
            suspects = bool((inferred > noise.SUSPECT).any())
        if noisy:
            working, estimates = surrogate.posterior_mean(model, U).cpu().numpy(), history.Y.copy()
            estimates[rows] = np.stack(
                [w.inverse(y) for w, y in zip(warps, working.T, strict=True)], -1
            )
            history = replace(history, Y=estimates)
        order = history.ranking()
        order = order if len(order) else rows
        ranked = (
            self._tensor(everywhere[order]),
            self._tensor(working[np.searchsorted(rows, order)]),
        )
        lengthscales, failures = surrogate.lengthscales_of(model, U.shape[-1]), None
        if (failed := np.isnan(history.Y[:, 0])).any():
            labels = self._tensor(np.where(failed, 1.0, -1.0)[:, None])
            failures = self._failures.fitted(self._tensor(everywhere), labels)
            # Left unexplored, the places that fail would look ever more promising.
            ceiling = np.where(np.arange(len(warps)) < m, working.max(0), np.inf)
            model, _ = criteria.believe(
                model, self._tensor(everywhere[failed]), self._tensor(ceiling)
            )
        situation = criteria.Situation(model, *ranked, U[:0], m, noisy)
        self._latest = Belief(history, situation, warps, lengthscales, suspects, failures)
        return self._latest

    def estimates(self, history: History) -> History | None:
        """The history with the model's values, if it is noisy. This leaves the search alone."""
        rows = history.succeeded
        U, Y = self._space.to_unit(history.X[rows]), history.Y[rows]
        if len(rows) < 3 or not (
            noise.could_be_noisy(U, Y) if self._noisy is None else self._noisy
        ):
            return None
        aside = copy.copy(self)
        aside._surrogate, aside._failures = copy.copy(self._surrogate), copy.copy(self._failures)
        belief = aside.belief(history)
        return belief.history if belief.situation.noisy else None

    def propose(
        self, history: History, pending: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The next point, given the ``pending`` ones; both are in the unit cube."""
        taken = np.vstack([self._space.to_unit(history.X), pending])
        values = history.Y[history.succeeded]
        if len(values) < 2 or not np.ptp(values, axis=0).any():  # Nothing to learn from yet.
            return proposal.space_filling(taken, rng)
        belief = self.belief(history)
        now = replace(belief.situation, pending=self._tensor(pending), margin=self._margin)
        front = len(belief.history.pareto()) if now.num_objectives > 1 else 0
        best = now.X[: max(3, front)].cpu().numpy().clip(0, 1)
        if (
            belief.suspects_noise
            and self._steps >= _STEPS_BEFORE_TWIN
            and not len(noise.twins(taken))
        ):
            return noise.twin_of(best[0])

        criterion = criteria.build(self._criterion or criteria.default_criterion(now), now)
        careful = belief.failures and criteria.AvoidingFailures(criterion, belief.failures)
        box = self._region.box(best[rng.integers(max(front, 1))], belief.lengthscales, len(pending))
        point, value = proposal.maximise(
            careful or criterion, box, best, pending if now.noisy else taken, now.X, rng
        )
        if self._criterion is None and now.num_objectives == 1 and len(now.feasible):
            if careful:
                value = float(criterion(self._tensor(point[None])).detach())
            # At the limit of the model's resolution, every other step looks for a real gain.
            self._margin = 10 * _RESOLUTION * (not now.margin and value < math.log(_RESOLUTION))
            incumbent = float(now.feasible.max())
            ends = belief.warps[0].inverse(
                np.array([incumbent, incumbent + math.exp(min(value, 5))])
            )
            self.improvements.append(float(ends[0] - ends[1]))
        return point
