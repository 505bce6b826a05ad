"""From a history to fitted models: warp the outputs, model them, and model where they fail.

Hyperparameters are estimated again in stages that depend only on the number of evaluations. So
runs that are equally long are due together, and most steps fit nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from botorch.models.model import Model

from torchkrig.models.kriging import Kriging
from torchkrig.search import arrays, noise
from torchkrig.search.history import History
from torchkrig.search.options import Setup
from torchkrig.search.settings import Settings
from torchkrig.search.surrogates import Due, Earlier, Part, factory
from torchkrig.search.surrogates.batched import Holding
from torchkrig.search.surrogates.parts import Group, Rows, groups
from torchkrig.search.warps import Warps, choose_offsets
from torchkrig.space.coding import View

# A rough interpolator: between a success and a failure it expects the edge about halfway.
_FAILURE_MODEL = partial(Kriging, kernel="matern12", restarts=2, max_rows=None)


@dataclass(frozen=True)
class Fits:
    """The models of a cohort. Those of its next step start from them."""

    history: History  # without penalties
    offsets: np.ndarray  # runs x outputs, of the warps
    warp_is_chosen: bool  # If not, there were too few rows.
    groups: tuple[Group, ...]
    parts: list[Part]
    failures: Model | None  # of the label 1 where an evaluation failed, and -1 elsewhere


def stage(n: int, settings: Settings) -> int:
    """The stage that a run has reached after ``n`` evaluations."""
    return math.floor(math.log(n + settings.stage_offset, settings.stage_growth))


def fit(
    setup: Setup, history: History, rows: History, earlier: Sequence[Earlier[Fits]]
) -> tuple[Fits, Warps, Rows]:
    """Fit the models of a cohort.

    Args:
        setup: The search's.
        history: All the cohort's evaluations, without penalties.
        rows: Those of them that the models are to see.
        earlier: The last fits of its runs; none to start from cold.

    Returns:
        The fits, the warps, and the working data.
    """
    settings = setup.settings
    last = earlier[0].source if earlier else None
    stage_before = -math.inf if last is None else stage(last.history.n, settings)
    stage_now = stage(history.n, settings)

    def begins_period(stages: int) -> bool:
        return last is None or stage_now // stages > stage_before // stages

    Y = _with_margins(rows.Y, setup.goal.is_objective)
    may_warp = _may_warp(setup, rows, last)
    keeps_warp = last is not None and last.warp_is_chosen
    keeps_warp &= not begins_period(settings.stages_per_review)
    if not may_warp:
        offsets = np.full((history.runs, Y.shape[-1]), np.inf)
    elif keeps_warp:
        offsets = np.concatenate([fits.offsets[positions] for fits, positions in earlier])
    else:
        offsets = _choose_offsets(setup, rows, Y)
    if rows.Yvar is not None:  # Noise that is normal in the user's units is so in no others.
        offsets = np.where((rows.Yvar > 0).any(axis=1), np.inf, offsets)

    warps = Warps.of(Y, setup.goal.is_objective, offsets)
    table = Rows(setup.model_inputs(rows.X), warps(Y), _variances(rows, Y, warps))
    has_new_warp = may_warp and not keeps_warp
    due = Due(
        has_new_rows=last is None or history.n > last.history.n,
        refit=np.full(history.runs, has_new_warp or begins_period(1)),
        explore=begins_period(settings.stages_per_review),
    )
    output_groups = groups(rows.Y[0], None if rows.Yvar is None else rows.Yvar[0])
    parts = [part for group in output_groups for part in _fit(setup, table, group, earlier, due)]
    failures = _fit_failures(setup, history, table, earlier)
    return Fits(history, offsets, may_warp, output_groups, parts, failures), warps, table


def _with_margins(Y: np.ndarray, is_objective: np.ndarray) -> np.ndarray:
    """The values, with a margin for the constraints that are the same wherever they hold.

    At a flat 0, a model would give even odds that a pass is a pass.
    """
    if is_objective.all():
        return Y
    passed = (Y <= 0) & ~is_objective
    broken = (Y > 0) & ~is_objective
    is_clipped = ~(Y < 0).any(axis=1, keepdims=True)
    typical_violation = arrays.median(np.where(broken, Y, np.nan))
    with_margin = np.where(passed & is_clipped, -typical_violation, Y)
    labels = np.select([passed, broken], [-1.0, 1.0], np.nan)
    return np.where(noise.is_pass_or_fail(Y, is_objective)[:, None], labels, with_margin)


def _variances(rows: History, Y: np.ndarray, warps: Warps) -> np.ndarray | None:
    """Any known noise in working units."""
    if rows.Yvar is None:
        return None
    is_label = noise.is_pass_or_fail(rows.Y, warps.is_objective)[:, None]
    return np.where(is_label, np.nan, rows.Yvar * warps.slope(Y) ** 2)


def _may_warp(setup: Setup, rows: History, last: Fits | None) -> bool:
    if not setup.options.warp or rows.complete[0].sum() < setup.settings.fewest_rows_to_warp:
        return False
    # What a function builds is known only once it has been called.
    model = factory.kind_of(setup.options.model) if last is None else last.parts[0].model
    return not factory.takes_roles(model)


def _choose_offsets(setup: Setup, rows: History, Y: np.ndarray) -> np.ndarray:
    complete = arrays.where_true(rows.complete)
    codes = setup.space.encode(arrays.take_rows(rows.X, complete))
    points = View(setup.space, takes_indices=False)(torch.from_numpy(codes)).numpy()
    values = arrays.take_rows(Y, complete)
    is_objective = setup.goal.is_objective
    return choose_offsets(points, values, is_objective, setup.options.device, setup.settings)


def _fit(
    setup: Setup, table: Rows, group: Group, earlier: Sequence[Earlier[Fits]], due: Due
) -> list[Part]:
    """Model a group of outputs, from its earlier models if it was a group then too."""
    device = setup.options.device
    cat_dims = setup.view.cat_dims
    if not earlier or group not in earlier[0].source.groups:
        outputs = list(group.outputs)
        roles = ["maximize" if setup.goal.is_objective[j] else "constraint" for j in outputs]
        parts = setup.surrogate.fit(table.observations(outputs, device), cat_dims, roles)
        return [Part([outputs[i] for i in places], model) for places, model in parts]

    parts = []
    for index, (outputs, _) in enumerate(earlier[0].source.parts):
        if outputs[0] in group.outputs:
            models = [Earlier(fits.parts[index].model, positions) for fits, positions in earlier]
            data = table.observations(outputs, device)
            parts.append(Part(outputs, setup.surrogate.refit(data, cat_dims, models, due)))
    return parts


def _fit_failures(
    setup: Setup, history: History, table: Rows, earlier: Sequence[Earlier[Fits]]
) -> Model | None:
    """Model where evaluations fail, if any did. A few more successes need no new fit."""
    has_failed = np.isnan(table.Y).any(axis=-1, keepdims=True)
    if not has_failed.any():
        return None
    labels = Rows(table.X, np.where(has_failed, 1.0, -1.0), None)
    data = labels.observations([0], setup.options.device)
    surrogate = Holding(_FAILURE_MODEL, setup.seed)
    if not earlier or earlier[0].source.failures is None:
        return surrogate.fit(data, setup.view.cat_dims, ["constraint"])[0].model

    seen = earlier[0].source.history.n
    period = setup.settings.failure_refit_period
    is_due = np.any(~history.complete[:, seen:], axis=1) | (history.n // period > seen // period)
    due = Due(has_new_rows=history.n > seen, refit=is_due, explore=False)
    models = [Earlier(fits.failures, positions) for fits, positions in earlier]
    return surrogate.refit(data, setup.view.cat_dims, models, due)
