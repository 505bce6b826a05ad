"""One step of a cohort: its rules make plans, and one maximisation serves them all."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from botorch.acquisition.acquisition import OneShotAcquisitionFunction

from torchkrig.acquisition.batched import evaluate
from torchkrig.acquisition.believer import marginals
from torchkrig.acquisition.discrete import ListMaximiser, MixedMaximiser
from torchkrig.acquisition.maximise import Ascent, BoxMaximiser, Found, Maximiser, OneShotMaximiser
from torchkrig.search import arrays
from torchkrig.search.criterion import Criteria
from torchkrig.search.goals import Criterion
from torchkrig.search.rules import Plan, Rule, Situation
from torchkrig.space.space import Space

_LARGEST_LOG_GAIN = 5.0  # in working units; the inverse of a warp could overflow beyond it


class Proposals(NamedTuple):
    """The next row of each run, and what is expected of it."""

    X: np.ndarray  # runs x d; NaN where no rule found a new row
    improvement: np.ndarray  # in the user's units; NaN where it was not worked out
    stalled: np.ndarray  # It is below the model's resolution, so the next must be a real gain.

    @classmethod
    def none(cls, runs: int, d: int) -> "Proposals":
        """Room for the proposals of so many runs."""
        return cls(np.full((runs, d), np.nan), np.full(runs, np.nan), np.zeros(runs, bool))


def step(
    situation: Situation, rules: list[Rule], stalled: np.ndarray, reports_improvement: bool
) -> Proposals:
    """Propose a row for each run of a cohort.

    Args:
        situation: The cohort's state.
        rules: The strategy. A run whose plan yields no new row goes on to its next rule.
        stalled: Whether the last proposal of each run had stalled.
        reports_improvement: Whether to work out every improvement, even where that costs an
            evaluation of the criterion and no later step depends on it.
    """
    runs = situation.history.runs
    criteria = Criteria(situation)
    # Without a margin, these proposals would land a hair from the last, or from a pending one.
    least_margin = situation.setup.settings.least_margin * (stalled | (situation.ahead > 0))
    X = Proposals.none(runs, situation.setup.space.d).X
    values = np.full(runs, np.nan)
    margins = np.zeros(runs)
    expected = np.full(runs, np.nan)
    was_tried = np.zeros((len(rules), runs), bool)
    while plans := _next_plans(situation, rules, np.isnan(X[:, 0]), was_tried):
        for plan in plans:
            margins[plan.runs] = plan.margin
            if plan.is_final:
                X[plan.runs] = plan.starts[:, 0, 0]
            if plan.improvement is not None:
                expected[plan.runs] = plan.improvement
        open_plans = [plan for plan in plans if not plan.is_final]
        if open_plans:
            found = _maximise(situation, criteria.to_maximise(least_margin + margins), open_plans)
            has_row = ~np.isnan(found.value)
            X[has_row] = found.X[has_row]
            values[has_row] = found.value[has_row]

    has_margin = margins > 0
    is_wanted = (
        ~np.isnan(values) & (reports_improvement | ~has_margin) & _has_improvement(situation)
    )
    if not is_wanted.any():
        return Proposals(X, expected, np.zeros(runs, bool))
    if situation.belief.fits.failures is not None or (is_wanted & has_margin).any():
        values = _log_improvement(criteria, least_margin, X)
    values = np.where(is_wanted, values, np.nan)
    is_unresolved = values < np.log(situation.setup.settings.resolution)
    expected = np.where(is_wanted, _in_user_units(situation, values), expected)
    return Proposals(X, expected, is_unresolved & ~stalled & ~has_margin)


def narrowed(situation: Situation, within: Space) -> Situation:
    """The situation in a part of the space, where each evaluation is moved, at the model's value.

    Against a best value that the part cannot reach, a criterion would only ever explore.
    """
    setup = replace(situation.setup, space=within.including_observed(situation.history.X[0]))
    belief = situation.belief
    rows = belief.rows
    X = within.snap(rows.X.reshape(-1, within.d))
    inside = within.contains(X).reshape(rows.inside.shape) & rows.complete
    inside |= ~inside.any(axis=1, keepdims=True)
    X = X.reshape(rows.X.shape)
    means, _ = marginals(belief.model, arrays.as_batch(setup.model_inputs(X), setup.options.device))
    working = np.where(np.isnan(rows.Y), np.nan, arrays.by_run(means, rows.runs))
    rows = replace(rows, X=X, Y=belief.warps.inverse(working), inside=inside)
    working = np.where(rows.eligible[..., None], working, np.nan)
    belief = replace(belief, rows=rows, ranking=setup.goal.rank(rows), working=working)
    # A check for noise and a local model both need points that were truly evaluated.
    never = np.zeros(rows.runs, bool)
    belief = replace(belief, suspects_noise=never, has_exact_values=never)
    return replace(situation, setup=setup, belief=belief)


def _next_plans(
    situation: Situation, rules: list[Rule], is_waiting: np.ndarray, was_tried: np.ndarray
) -> list[Plan]:
    """Give each waiting run the plan of its first rule that applies, and mark that as tried."""
    plans = []
    for rule, tried in zip(rules, was_tried, strict=True):
        runs = np.flatnonzero(is_waiting & ~tried)
        plan = rule.plan(situation, runs) if len(runs) else None
        tried[runs] = True
        if plan is not None:
            is_waiting[plan.runs] = False
            plans.append(plan)
    return plans


def _maximise(situation: Situation, criterion: Criterion, plans: list[Plan]) -> Found:
    """Carry out the plans as one. A run that has none gets no starts, and so finds nothing."""
    runs = situation.history.runs
    region = situation.everywhere(np.arange(runs))
    starts = np.full((runs, *plans[0].starts.shape[1:]), np.nan)
    ascends = np.zeros(runs, bool)
    for plan in plans:
        region.low[plan.runs] = plan.region.low
        region.high[plan.runs] = plan.region.high
        starts[plan.runs] = plan.starts
        ascends[plan.runs] = plan.ascends
    return _maximiser(situation, criterion)(region, starts, ascends)


def _maximiser(situation: Situation, criterion: Criterion) -> Maximiser:
    """The maximiser that suits the space and the criterion."""
    setup = situation.setup
    space = setup.space
    taken = situation.history.taken(situation.pending)
    # A noisy run may repeat an evaluation, though not a pending one.
    is_pending = np.arange(taken.shape[1]) >= taken.shape[1] - situation.ahead
    taken[situation.belief.is_noisy[:, None] & ~is_pending] = np.nan
    ascent = Ascent(
        restarts=setup.settings.restarts,
        steps=criterion.ascent_steps,
        tolerance=setup.settings.ascent_tolerance,
        by_botorch=setup.options.criterion is not None,
    )
    arguments = (criterion.function, space, taken, ascent, setup.options.device)
    if isinstance(criterion.function, OneShotAcquisitionFunction):
        return OneShotMaximiser(*arguments)
    if space.is_box:
        return BoxMaximiser(*arguments)
    if space.listing is not None:
        return ListMaximiser(*arguments)
    return MixedMaximiser(*arguments, situation.rng.each[0])


def _has_improvement(situation: Situation) -> np.ndarray:
    """Whether the criterion of each run is the log improvement of a best value."""
    setup = situation.setup
    is_of_one_value = setup.options.criterion is None and setup.goal.has_one_optimum
    return np.any(situation.belief.ranking.winners, axis=1) & is_of_one_value


def _log_improvement(criteria: Criteria, margin: np.ndarray, X: np.ndarray) -> np.ndarray:
    """The log of the expected improvement at each run's row, whatever its plan asked for."""
    codes = np.nan_to_num(criteria.setup.space.encode(X), nan=0.0)
    points = arrays.as_batch(codes[:, None], criteria.device)[None]
    return evaluate(criteria.plain(margin), points).reshape(-1).cpu().numpy()


def _in_user_units(situation: Situation, log_gains: np.ndarray) -> np.ndarray:
    """By how much the working gain of each run would lower its best value."""
    belief = situation.belief
    best = arrays.take_rows(belief.working, belief.ranking.order[:, :1])
    gains = np.exp(np.minimum(log_gains, _LARGEST_LOG_GAIN))[:, None, None]
    return (belief.warps.inverse(best) - belief.warps.inverse(best + gains))[:, 0, 0]
