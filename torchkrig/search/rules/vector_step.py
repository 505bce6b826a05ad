"""Descending on a model of the whole vector, as a derivative-free Gauss-Newton method does."""

import numpy as np
import torch

from torchkrig.search import arrays
from torchkrig.search.rules.base import Plan, Situation
from torchkrig.search.vector.descents import Descent
from torchkrig.search.vector.model import VectorModel
from torchkrig.space.coding import Region, View

_DIRECTIONS = 128  # among which a sidestep is chosen
_RECENT = 10  # evaluations, among which a failure calls for the main models
_SHORTENINGS = (1.0, 0.7, 0.4, 0.15, 0.0)  # of a step that breaks a known constraint


class VectorStep:
    """Go to the local model's optimum, or aside from it, so that the rows span the inputs.

    In a box of real inputs it takes every step. Elsewhere it takes two in three, and the main
    models, which know more of options and of failures, take the others.
    """

    def plan(self, situation: Situation, runs: np.ndarray) -> Plan | None:
        history = situation.history
        space = situation.setup.space
        is_plain = space.is_box & np.all(history.complete[:, -_RECENT:], axis=1)
        runs = runs[(is_plain | (situation.turn % 3 > 0))[runs]]
        if not len(runs):
            return None
        descents = situation.trust_region
        assert isinstance(descents, Descent)
        centres = descents.centre[runs]

        X = np.full((len(runs), space.d), np.nan)
        for i in np.flatnonzero(centres < 0):  # seldom, since a descent takes many steps
            X[i] = _fresh_start(situation, runs[i])
        # The rows of runs that have had equally many failures make one batch.
        counts = np.where(centres < 0, 0, history.complete[runs].sum(axis=1))
        for count in np.unique(counts[counts > 1]):
            alike = counts == count
            X[alike] = _next_rows(situation, descents, runs[alike], centres[alike])

        is_good = ~np.isnan(X[:, 0])
        taken = history.taken(situation.pending)[runs[is_good]]
        is_good[is_good] = space.is_new(X[is_good, None], taken)[:, 0]
        return Plan.final(situation, runs[is_good], X[is_good])


def _fresh_start(situation: Situation, run: int) -> np.ndarray:
    """A random row of the space, or NaN if none was found."""
    space = situation.setup.space
    rows = space.sample(_DIRECTIONS, space.everywhere, situation.rng.each[run])
    return rows[0] if len(rows) else np.full(space.d, np.nan)


def _next_rows(
    situation: Situation, descents: Descent, runs: np.ndarray, centres: np.ndarray
) -> np.ndarray:
    """The next row of each of some runs, or NaN."""
    setup = situation.setup
    space = setup.space
    assert setup.goal.loss is not None
    history = situation.history.of_runs(runs)
    origin = arrays.take_rows(history.X, centres[:, None])[:, 0].clip(space.low, space.high)
    radius = descents.radius[runs, None]
    history = history.of_rows(arrays.where_true(history.complete))
    assert history.vectors is not None
    entries = history.vectors.shape[-1] - setup.vector_constraints
    view = View(space, takes_indices=False)

    def offsets(X: np.ndarray) -> np.ndarray:
        """Rows, ``runs x N x d``, as the model takes them."""
        codes = np.concatenate([space.encode(origin)[:, None], space.encode(X)], axis=1)
        points = view(torch.from_numpy(codes)).numpy()
        return points[:, 1:] - points[:, :1]

    model = VectorModel.fit(offsets(history.X), history.vectors, entries, setup.settings)
    if not space.is_box:  # The cohort is a single run.
        rows = _rows_nearby(situation, runs[0], origin[0], radius[0])
        chosen = rows[model.best_of(offsets(rows[None]), setup.goal.loss)]
        has_moved = space.encode(chosen) != space.encode(origin)
        is_discrete_move = has_moved[:, ~space.continuous].any()
        if is_discrete_move or not space.continuous.any() or space.candidates is not None:
            return chosen

    # The real inputs that are active may move, and come first among the model's columns.
    codes = space.encode(origin)
    reach = radius * (space.continuous & space.active_columns(origin))
    walls = Region(*(corner - codes for corner in space.everywhere))
    walls = Region(*(_in_columns(view, wall * (reach > 0)) for wall in walls))
    reach = _in_columns(view, reach)
    box = Region(np.maximum(walls.low, -reach), np.minimum(walls.high, reach))
    steps = model.step(setup.goal.loss, box, setup.settings)

    is_spanning = history.n + situation.ahead <= space.width
    failures = descents.failures_in_a_row[runs]
    has_failed = failures % 2 == 1 if model.constraints.size else failures > 0
    goes_aside = is_spanning | has_failed | (situation.ahead > 0)
    if goes_aside.any():
        pending = offsets(situation.pending[runs])
        taken = np.concatenate([offsets(history.X), pending], axis=1) if is_spanning else None
        aside = _aside(situation, runs, model, steps, reach, walls, pending, taken)
        steps = np.where(goes_aside[:, None], aside, steps)

    moves = np.zeros_like(codes)
    moves[:, view.kept] = steps[:, : len(view.kept)]
    if space.known is None:
        return space.snap(space.decode(codes + moves))
    rows = space.valid(space.decode(codes + np.array(_SHORTENINGS)[:, None] * moves))
    return rows[:1] if len(rows) else np.full_like(origin, np.nan)


def _in_columns(view: View, values: np.ndarray) -> np.ndarray:
    """Values of the codes, ``runs x width``, in the model's columns, with 0 for each option."""
    return np.pad(values[:, view.kept], [(0, 0), (0, view.width - len(view.kept))])


def _rows_nearby(
    situation: Situation, run: int, origin: np.ndarray, radius: np.ndarray
) -> np.ndarray:
    """The rows among which a run chooses its discrete inputs: new ones, or else its centre."""
    space = situation.setup.space
    count = situation.setup.settings.raw_discrete_samples
    rows = space.listing
    if rows is None:
        region = space.around(origin, radius)
        rows = space.neighbours(origin[None], count, region, situation.rng.each[run])
    rows = rows[space.is_new(rows, situation.history.taken(situation.pending)[run])]
    if not len(rows):
        return origin[None]
    return rows[np.argsort(space.distances(rows, origin[None])[:, 0])[:count]]


def _aside(
    situation: Situation,
    runs: np.ndarray,
    model: VectorModel,
    steps: np.ndarray,
    reach: np.ndarray,
    walls: Region,
    pending: np.ndarray,
    taken: np.ndarray | None,
) -> np.ndarray:
    """The steps, bent to where the model knows least, and out of the span of any ``taken``."""
    settings = situation.setup.settings
    directions = situation.rng.of_runs(runs).standard_normal((_DIRECTIONS, steps.shape[-1]))
    if taken is not None:
        directions -= directions @ np.linalg.pinv(taken) @ taken
    directions *= reach[:, None] > 0
    directions /= arrays.positive_or(np.linalg.norm(directions, axis=-1, keepdims=True))
    lengths = settings.sidestep * np.linalg.norm(steps, axis=-1)
    lengths = np.maximum(lengths, settings.least_sidestep * reach.max(axis=-1))
    tries = steps[:, None] + lengths[:, None, None] * directions
    tries = tries.clip(walls.low[:, None], walls.high[:, None])
    variances = model.local.variance(torch.from_numpy(tries), torch.from_numpy(pending))
    return arrays.take_rows(tries, variances.argmax(dim=1, keepdim=True).numpy())[:, 0]
