"""Converging on a smooth optimum as a local method does, along active constraints too."""

from typing import NamedTuple

import numpy as np
import torch

from torchkrig.search import arrays, noise
from torchkrig.search.local_model import LocalModel
from torchkrig.search.rules.base import Plan, Situation
from torchkrig.space.coding import Region

_DIRECTIONS = 32  # among which a sidestep is chosen


class _Neighbourhood(NamedTuple):
    """The evaluations nearest to the best row of some runs, in the codes of the real inputs."""

    offsets: np.ndarray  # runs x k x reals, nearest first
    Y: np.ndarray  # runs x k x outputs
    units: np.ndarray  # runs x reals, the proportions in which distances are measured
    radius: np.ndarray  # runs x 1, within which there are enough rows to span the inputs


class Finish:
    """Every other local step goes to the optimum of a local model, if that model predicts well."""

    def plan(self, situation: Situation, runs: np.ndarray) -> Plan | None:
        runs = runs[_is_due(situation)[runs]]
        near = _neighbourhood(situation, runs) if len(runs) else None
        if near is None:
            return None
        # A failure nearby is a wall that the local model cannot see.
        is_clear = ~np.isnan(near.Y).any(axis=(1, 2))
        runs = runs[is_clear]
        if not len(runs):
            return None
        near = _Neighbourhood(*(values[is_clear] for values in near))
        axes = np.eye(near.units.shape[1]) / near.units[:, None]
        model = LocalModel.fit(near.offsets, near.Y, axes)
        is_trusted = model.relative_error < situation.setup.settings.local_error
        runs = runs[is_trusted]
        if not len(runs):
            return None
        near = _Neighbourhood(*(values[is_trusted] for values in near))
        X = _step(situation, runs, model.of_runs(np.flatnonzero(is_trusted)), near)

        taken = situation.history.taken(situation.pending)[runs]
        is_new = situation.setup.space.is_new(X[:, None], taken)[:, 0]
        return Plan.final(situation, runs[is_new], X[is_new])


def _is_due(situation: Situation) -> np.ndarray:
    belief = situation.belief
    goal = situation.setup.goal
    is_turn = situation.steps % 2 == 1 and not situation.ahead
    is_smooth = belief.has_exact_values & (belief.roughness < situation.setup.settings.smooth)
    has_winner = np.any(belief.ranking.winners, axis=1)
    is_smooth &= ~noise.has_flat_constraint(belief.rows.Y, goal.is_objective)
    return is_turn & situation.trust_region.is_local(ahead=0) & is_smooth & has_winner


def _neighbourhood(situation: Situation, runs: np.ndarray) -> _Neighbourhood | None:
    """Somewhat more rows than determine a quadratic, or None while there are too few."""
    space = situation.setup.space
    settings = situation.setup.settings
    belief = situation.belief
    is_real = space.continuous
    reals = is_real.sum()
    codes = space.encode(belief.rows.X[runs])
    offsets = codes - arrays.take_rows(codes, belief.ranking.order[runs, :1])
    is_comparable = ~offsets[..., ~is_real].any(axis=-1)  # Their other inputs are the best row's.
    available = is_comparable.sum(axis=1).min()
    if available < settings.local_rows_per_input * reals + settings.spare_local_rows:
        return None

    offsets = offsets[..., is_real]
    units = arrays.proportions(belief.lengthscales[runs][:, is_real], settings.longest_stretch)
    distances = np.where(is_comparable, np.linalg.norm(offsets / units[:, None], axis=-1), np.inf)
    quadratic_terms = (reals + 1) * (reals + 2) // 2
    count = min(available, quadratic_terms + settings.spare_local_rows, settings.most_local_rows)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, :count]
    spanning = min(reals, count - 1)
    return _Neighbourhood(
        offsets=arrays.take_rows(offsets, nearest),
        Y=arrays.take_rows(belief.rows.Y[runs], nearest),
        units=units,
        radius=arrays.take_rows(distances, nearest[:, [spanning]]),
    )


def _step(
    situation: Situation, runs: np.ndarray, model: LocalModel, near: _Neighbourhood
) -> np.ndarray:
    """The row that each run's local model proposes, ``runs x d``."""
    space = situation.setup.space
    settings = situation.setup.settings
    is_real = space.continuous
    codes = space.encode(situation.best[runs, 0])
    walls = Region(*((corner - codes)[:, is_real] for corner in space.everywhere))
    reach = near.radius * near.units
    box = Region(np.maximum(walls.low, -reach), np.minimum(walls.high, reach))
    steps = situation.setup.goal.local_step(model, near.Y[:, 0], box)

    # Steps to the optimum fall along a line. After failures, every other goes aside from it.
    is_stuck = situation.trust_region.steps_in_vain[runs] >= settings.failures_to_sidestep
    if situation.steps % 4 == 1:
        directions = situation.rng.of_runs(runs).standard_normal((_DIRECTIONS, steps.shape[-1]))
        directions *= near.units[:, None] / np.linalg.norm(directions, axis=-1, keepdims=True)
        lengths = settings.sidestep * np.linalg.norm(steps / near.units, axis=-1)
        aside = steps[:, None] + lengths[:, None, None] * directions
        aside = aside.clip(walls.low[:, None], walls.high[:, None])
        least_known = model.variance(torch.from_numpy(aside)).argmax(dim=1, keepdim=True).numpy()
        steps = np.where(is_stuck[:, None], arrays.take_rows(aside, least_known)[:, 0], steps)
    codes[:, is_real] += steps
    return space.decode(codes)
