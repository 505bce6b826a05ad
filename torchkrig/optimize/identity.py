"""Which trial each row of a table is, and whether it says anything new.

A row that names a trial is that trial, whatever its settings. So a table can be told again. A row
that names none is an extra experiment, which is recognised by the table that it came in.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from torchkrig.optimize import remarks, telling
from torchkrig.optimize.campaign import Campaign
from torchkrig.optimize.telling import ForeignTrials
from torchkrig.optimize.trials import FINISHED, Evaluation, Source, State, Trial
from torchkrig.space import rounding


@dataclass
class Changes:
    """What a table's rows mean for a campaign.

    Attributes:
        new: The evaluations that finish a pending trial or make a new one.
        new_ids: The id of each of those, or None where it is to be matched by its point.
        corrected: The evaluations that replace a trial's, by its id.
        unchanged: The ids of the trials that have their row's values already.
        guessed: The ids of the corrected trials that their rows did not name.
    """

    new: list[Evaluation] = field(default_factory=list)
    new_ids: list[int | None] = field(default_factory=list)
    corrected: dict[int, Evaluation] = field(default_factory=dict)
    unchanged: list[int] = field(default_factory=list)
    guessed: list[int] = field(default_factory=list)


class Applied(NamedTuple):
    """The trials that changes have made, and what the user should hear of them."""

    new: list[Trial]
    corrected: list[Trial]
    guesses: list[str]
    remarks: list[str]


def apply(campaign: Campaign, changes: Changes) -> Applied:
    """Make the changes."""
    pending = (
        {trial.id: trial for trial in campaign.trials.pending} if None in changes.new_ids else {}
    )
    new = campaign.tell(changes.new, changes.new_ids)
    corrected = [campaign.correct(id, told) for id, told in changes.corrected.items()]

    unnamed = [trial for trial, id in zip(new, changes.new_ids, strict=True) if id is None]
    matched = [trial for trial in unnamed if trial.id in pending]
    asked = [pending[trial.id] for trial in matched]
    guesses = remarks.on_guesses(campaign.space, campaign.rows(matched), asked)
    guesses += [f"A row without a trial was taken to correct trial {id}." for id in changes.guessed]

    told = [*changes.new, *changes.corrected.values()]
    return Applied(new, corrected, guesses, remarks.on_settings(campaign, told, new + corrected))


def rows_of_table(campaign: Campaign, X: Any) -> np.ndarray:
    """Read the user's points, ``n x d``. A table that has only trials has their points."""
    if not telling.has_inputs(campaign.space, X):
        trials = trials_of_table(campaign, X)
        if trials is not None:
            return campaign.rows(trials)
    return telling.read_rows(campaign.space, X, "X")


def trials_of_table(campaign: Campaign, X: Any) -> list[Trial] | None:
    """Return the trial that each row of a table names, or None to go by its points instead.

    That is so if a row names none, or has the point of another trial than the one that it names.
    """
    has_points = telling.has_inputs(campaign.space, X)
    try:
        ids = telling.read_ids(campaign.space, X)
        if ids is None or None in ids:
            return None
        trials = [trial for trial in trials_named(campaign, ids) if trial]
    except ForeignTrials as problem:
        if has_points:
            return None
        raise ValueError(f"In row {problem.row} of X, {problem}.") from None

    if has_points:
        rows = telling.read_rows(campaign.space, X, "X")
        for x, trial in zip(rows.tolist(), trials, strict=True):
            there = campaign.trials.at(tuple(x), State.PENDING, *FINISHED)
            if there and trial.id not in [other.id for other in there]:
                return None
    return trials


def changes_of_table(campaign: Campaign, X: Any, Y: Any, told: list[Evaluation]) -> Changes | None:
    """Compare what ``tell`` was given with the campaign. Return None if ``X`` names no trial."""
    ids = telling.read_ids(campaign.space, X)
    if ids is None or all(id is None for id in ids):
        return None
    if telling.read_ids(campaign.space, Y) not in (None, ids):
        raise ValueError("X and Y differ in their columns 'trial'. Put their rows in one order.")
    source = tuple(id for id in ids if id is not None)
    return changes_of(campaign, [_without_id(evaluation) for evaluation in told], ids, source)


def _without_id(evaluation: Evaluation) -> Evaluation:
    """Return an evaluation without the extra that only names its trial."""
    extras = dict(evaluation.extras or {})
    extras.pop(telling.TRIAL, None)
    return replace(evaluation, extras=extras or None)


def trials_named(campaign: Campaign, ids: list[int | None]) -> list[Trial | None]:
    """Return the trial of each id, or raise ``ForeignTrials`` if one is unknown or repeated."""
    seen = set()
    for row, id in enumerate(ids):
        if id is None:
            continue
        if campaign.trials.get(id) is None:
            raise ForeignTrials(f"this campaign has no trial {id}", row)
        if id in seen:
            raise ForeignTrials(f"trial {id} is listed twice", row)
        seen.add(id)
    return [campaign.trials.get(id) for id in ids]


def changes_of(
    campaign: Campaign,
    told: list[Evaluation],
    ids: list[int | None],
    source: Source,
    by_point: bool = False,
) -> Changes:
    """Compare the rows of a table with the campaign, which is left as it is.

    Args:
        campaign: The campaign.
        told: The rows' evaluations.
        ids: The trial that each row names, or None.
        source: What identifies the table.
        by_point: Whether a new row that names no trial may finish a pending one at its point.

    Raises:
        ForeignTrials: If the ids cannot be this campaign's.
    """
    trials = trials_named(campaign, ids)
    earlier = _earlier_extra_rows(campaign, told, ids, source)
    trials = [earlier.get(row, trial) for row, trial in enumerate(trials)]

    changes = Changes()
    next_id = campaign.trials.next_id
    for row, (evaluation, trial) in enumerate(zip(told, trials, strict=True)):
        if trial is None:
            changes.new.append(replace(evaluation, source=source or None))
            changes.new_ids.append(None if by_point else next_id)
            next_id += 1
        elif trial.state == State.PENDING:
            changes.new.append(evaluation)
            changes.new_ids.append(trial.id)
        else:
            evaluation = _completed(evaluation, trial)
            after = campaign.finished_with(trial, evaluation)
            if _says_the_same(after, trial):
                changes.unchanged.append(trial.id)
                continue
            _require_resemblance(campaign, after, trial, row)
            changes.corrected[trial.id] = evaluation
            if ids[row] is None and _outcome(after) != _outcome(trial):
                changes.guessed.append(trial.id)
    return changes


def _point(told: Trial | Evaluation) -> Hashable:
    return told.x, told.fidelity


def _values(told: Trial | Evaluation) -> Hashable:
    """Return the values as text, in which NaN equals NaN."""
    return repr(told.y)


def _outcome(told: Trial | Evaluation) -> Hashable:
    return _point(told), _values(told)


def _earlier_extra_rows(
    campaign: Campaign, told: list[Evaluation], ids: list[int | None], source: Source
) -> dict[int, Trial]:
    """Return the trial of each row without an id that the same table has had before, by its row.

    Such a row is unchanged, or else has new values, or else has new settings.
    """
    rows = [row for row, id in enumerate(ids) if id is None]
    if not rows:
        return {}
    marks = set(source)
    extra = [trial for trial in campaign.trials if trial.source and trial.id not in marks]
    of_this_table = [trial for trial in extra if marks.intersection(trial.source or ())]
    # A file that has only its name may have been renamed, or written anew with other experiments.
    has_ids = any(isinstance(mark, int) for mark in marks)
    of_any_file = [trial for trial in extra if trial.source and isinstance(trial.source[0], str)]
    passes = [
        (_outcome, of_this_table if has_ids else of_any_file),
        (_point, of_this_table),
        (_values, of_this_table if has_ids else []),
    ]

    found: dict[int, Trial] = {}
    for key, trials in passes:
        claimed = {trial.id for trial in found.values()}
        waiting: dict[Hashable, list[Trial]] = {}
        for trial in trials:
            if trial.id not in claimed:
                waiting.setdefault(key(trial), []).append(trial)
        for row in rows:
            alike = waiting.get(key(told[row]))
            if alike and row not in found:
                found[row] = alike.pop(0)
    return found


def _completed(evaluation: Evaluation, trial: Trial) -> Evaluation:
    """Return a row with what it leaves out and the trial has: variances, extras and gradients."""
    extras = (trial.extras or {}) | (evaluation.extras or {})
    return replace(
        evaluation,
        variance=evaluation.variance or trial.variance,
        extras=extras or None,
        gradients=evaluation.gradients or trial.gradients,
    )


def _says_the_same(after: Trial, before: Trial) -> bool:
    """Whether a row adds nothing to a trial. A retracted one returns only with other numbers."""
    if before.state == State.FORGOTTEN or _outcome(after) != _outcome(before):
        return False
    if before.state == State.RETRACTED:
        return True
    details = [repr((trial.variance, trial.extras, trial.gradients)) for trial in (after, before)]
    return details[0] == details[1]


def _require_resemblance(campaign: Campaign, after: Trial, before: Trial, row: int) -> None:
    """Refuse to replace an evaluation by one with other values and mostly other settings."""
    if before.state not in FINISHED or _values(after) == _values(before):
        return
    alike = rounding.explained_entries(campaign.space, np.array([after.x]), np.array([before.x]))
    if alike.mean() < 1 / 2:
        raise ForeignTrials(
            f"trial {before.id} was told with other settings and other values; if this row "
            "corrects it, retract that trial first",
            row,
        )
