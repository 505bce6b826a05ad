"""Descending on a model of the whole vector, as a derivative-free Gauss-Newton method does."""

from dataclasses import replace

import numpy as np
import torch

from torchkrig.search import arrays
from torchkrig.search.history import History
from torchkrig.search.loss import first_entry
from torchkrig.search.options import Setup
from torchkrig.search.rules.base import Plan, Situation
from torchkrig.search.settings import Settings
from torchkrig.search.vector import gradients
from torchkrig.search.vector.descents import Descent
from torchkrig.search.vector.frame import Frame
from torchkrig.search.vector.model import VectorModel

_DIRECTIONS = 128  # among which a sidestep is chosen
_RECENT = 10  # evaluations, among which a failure calls for the main models
_PERIOD = 3  # Where the main models take steps, they take one in so many.


class VectorStep:
    """Go to the local model's optimum, or aside from it, so that the rows span the inputs.

    In a box of real inputs it takes every step. Elsewhere it takes two in three, and the main
    models, which know more of options and of failures, take the others.
    """

    def plan(self, situation: Situation, runs: np.ndarray) -> Plan | None:
        history = situation.history
        space = situation.setup.space
        is_plain = space.is_box & np.all(history.complete[:, -_RECENT:], axis=1)
        runs = runs[(is_plain | (situation.turn % _PERIOD > 0))[runs]]
        if not len(runs):
            return None
        descents = situation.trust_region
        assert isinstance(descents, Descent)
        centres = descents.centre[runs]

        X = np.full((len(runs), space.d), np.nan)
        losses = np.full(len(runs), np.nan)
        for i in np.flatnonzero(centres < 0):  # seldom, since a descent takes many steps
            X[i] = _fresh_start(situation, runs[i])
        # Runs make one batch if they have had equally many failures, and agree on noise.
        counts = history.complete[runs].sum(axis=1)
        kinds = np.column_stack([counts, situation.belief.is_noisy[runs]])
        can_step = (centres >= 0) & (counts > 1)
        for kind in np.unique(kinds[can_step], axis=0):
            alike = can_step & (kinds == kind).all(axis=1)
            X[alike], losses[alike] = _next_rows(situation, descents, runs[alike])

        is_good = ~np.isnan(X[:, 0])
        taken = history.taken(situation.pending)[runs[is_good]]
        is_good[is_good] = space.is_new(X[is_good, None], taken)[:, 0]
        plan = Plan.final(situation, runs[is_good], X[is_good])
        feasible = np.where(situation.setup.goal.is_feasible(history), history.Y[..., 0], np.nan)
        gains = arrays.least(feasible)[runs, 0] - losses
        return plan and replace(plan, improvement=gains[is_good].clip(min=0))


def _fresh_start(situation: Situation, run: int) -> np.ndarray:
    """A random row of the space, or NaN if none was found."""
    space = situation.setup.space
    rows = space.sample(_DIRECTIONS, space.everywhere, situation.rng.each[run])
    return rows[0] if len(rows) else np.full(space.d, np.nan)


def _next_rows(
    situation: Situation, descents: Descent, runs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The next row of each of some runs, and the least loss that it expects nearby; or NaN."""
    setup = situation.setup
    space = setup.space
    loss = setup.goal.loss
    assert loss is not None
    history = situation.history.of_runs(runs)
    centre = arrays.take_rows(history.X, descents.centre[runs, None])[:, 0]
    frame = Frame(space, centre.clip(space.low, space.high), descents.radius[runs, None])
    history = history.of_rows(arrays.where_true(history.complete))
    is_noisy = bool(situation.belief.is_noisy[runs[0]])
    slopes = _slopes(setup, history, frame, is_noisy)
    model = _model(setup, history, slopes, frame, is_noisy)
    if model is None:
        return np.full_like(centre, np.nan), np.full(len(runs), np.nan)

    if not space.is_box:  # The cohort is then a single run.
        rows = _rows_nearby(situation, frame, runs[0])
        chosen = rows[model.best_of(frame.offsets(rows[None]), loss)]
        has_moved = space.encode(chosen) != space.encode(frame.centre)
        if space.listing is not None or has_moved[:, ~space.continuous].any():
            losses, _ = model.predict(frame.offsets(chosen[None]), loss)
            return chosen, losses[:, 0]

    steps = model.step(loss, frame.box, setup.settings)
    losses, _ = model.predict(steps[:, None], loss)
    lacks_slopes = slopes is None or np.isnan(slopes[..., frame.may_move[0]]).all(axis=0).any()
    is_spanning = lacks_slopes and history.n + situation.ahead <= space.width
    failures = descents.failures_in_a_row[runs]
    # A step aside is likely to break a constraint, so the next must be free to mend that.
    has_failed = failures % 2 == 1 if setup.vector_constraints else failures > 0
    goes_aside = (lacks_slopes & has_failed) | is_spanning | (situation.ahead > 0)
    if goes_aside.any():
        spanned = history.X if is_spanning else None
        aside = _least_known_nearby(situation, runs, model, frame, steps, spanned)
        steps = np.where(goes_aside[:, None], aside, steps)
    # A model that has not seen every direction cannot say that there is little to gain.
    return frame.rows(steps), np.where(is_spanning, np.nan, losses[:, 0])


def _model(
    setup: Setup, history: History, slopes: np.ndarray | None, frame: Frame, is_noisy: bool
) -> VectorModel | None:
    """The model of some runs' vectors; None if they are just a few values, with no slopes."""
    assert history.vectors is not None and setup.goal.loss is not None
    settings = setup.settings
    offsets = frame.offsets(history.X)
    entries = history.vectors.shape[-1] - setup.vector_constraints
    if slopes is not None:
        return VectorModel.fit_with_slopes(offsets, history.vectors, slopes, entries, settings)
    is_plain = setup.goal.loss.function is first_entry
    if is_plain and setup.vector_constraints <= settings.most_constraints:
        return None
    return VectorModel.fit(offsets, history.vectors, entries, is_noisy, settings)


def _least_known_nearby(
    situation: Situation,
    runs: np.ndarray,
    model: VectorModel,
    frame: Frame,
    steps: np.ndarray,
    spanned: np.ndarray | None,
) -> np.ndarray:
    """The steps, bent to where the model knows least, and out of the span of any such rows."""
    pending = frame.offsets(situation.pending[runs])
    directions = situation.rng.of_runs(runs).standard_normal((_DIRECTIONS, steps.shape[-1]))
    if spanned is not None:
        taken = np.concatenate([frame.offsets(spanned), pending], axis=1)
        directions -= directions @ np.linalg.pinv(taken) @ taken
    tries = _bent(steps, directions, frame, situation.setup.settings)
    variances = model.local.variance(torch.from_numpy(tries), torch.from_numpy(pending))
    return arrays.take_rows(tries, variances.argmax(dim=1, keepdim=True).numpy())[:, 0]


def _slopes(setup: Setup, history: History, frame: Frame, is_noisy: bool) -> np.ndarray | None:
    """The credible gradients of a single run, ``n x outputs x columns``; None if it has none."""
    if history.gradients is None:
        return None
    slopes = gradients.believed(history, setup, is_noisy)
    return frame.slopes(slopes) if np.isfinite(slopes).any() else None


def _rows_nearby(situation: Situation, frame: Frame, run: int) -> np.ndarray:
    """The rows among which a run chooses its discrete inputs: new ones, or else its centre."""
    space = frame.space
    count = situation.setup.settings.raw_discrete_samples
    rows = space.listing
    if rows is None:
        region = space.around(frame.centre[0], frame.radius[0])
        rows = space.neighbours(frame.centre, count, region, situation.rng.each[run])
    rows = rows[space.is_new(rows, situation.history.taken(situation.pending)[run])]
    if not len(rows):
        return frame.centre
    return rows[np.argsort(space.distances(rows, frame.centre)[:, 0])[:count]]


def _bent(
    steps: np.ndarray, directions: np.ndarray, frame: Frame, settings: Settings
) -> np.ndarray:
    """Each run's step, bent in each of its ``runs x N x columns`` directions."""
    low, high = frame.walls
    directions = directions * frame.may_move[:, None]
    directions /= arrays.positive_or(np.linalg.norm(directions, axis=-1, keepdims=True))
    lengths = settings.sidestep * np.linalg.norm(steps, axis=-1, keepdims=True)
    lengths = np.maximum(lengths, settings.least_sidestep * frame.radius)
    return (steps[:, None] + lengths[:, None] * directions).clip(low[:, None], high[:, None])
