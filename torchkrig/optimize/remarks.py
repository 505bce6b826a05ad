"""The warnings that say where something that was told had to be guessed, altered or set aside."""

import numbers
import warnings
from collections.abc import Sequence

import numpy as np

from torchkrig.optimize.campaign import Campaign
from torchkrig.optimize.trials import Evaluation, Row, Trial
from torchkrig.space import rounding
from torchkrig.space.space import Space

_MOST_SHOWN = 3  # of the remarks of one kind in a call
_LOST_DIGITS = 1e-6  # A number that is this near to a level, relatively, is that level.


def warn(remarks: Sequence[str], cure: str = "") -> None:
    """Issue one warning for the remarks, if there are any, at the call of a public method."""
    if not remarks:
        return
    sentences = list(remarks[:_MOST_SHOWN])
    if len(remarks) > _MOST_SHOWN:
        sentences.append(f"There are {len(remarks) - _MOST_SHOWN} more like these.")
    warnings.warn(" ".join([*sentences, cure]).strip(), stacklevel=3)


def on_guesses(space: Space, told: np.ndarray, trials: Sequence[Trial]) -> list[str]:
    """Describe each point that was taken for a trial's, though it is not within 1% of that."""
    remarks = []
    for x, trial in zip(map(tuple, told.tolist()), trials, strict=True):
        if x in (trial.x, trial.asked):
            continue
        if not rounding.nearby_entries(space, np.array(x), np.array(trial.x)).all():
            remarks.append(
                f"The point {_shown(space, x)} was taken for trial {trial.id}, "
                f"{_shown(space, trial.x)}, rounded."
            )
    return remarks


def on_settings(campaign: Campaign, told: Sequence[Evaluation], trials: list[Trial]) -> list[str]:
    """Describe each evaluation whose settings were completed, or keep it from winning."""
    space = campaign.space
    remarks = []
    for evaluation, trial, inside in zip(told, trials, campaign.in_space(trials), strict=True):
        if evaluation.x != trial.x and not np.allclose(evaluation.x, trial.x, _LOST_DIGITS, atol=0):
            remarks.append(
                f"The point {_shown(space, evaluation.x)} is recorded with its levels in full, as "
                f"{_shown(space, trial.x)}."
            )
        if inside:
            continue
        complaint = space.describe_off_grid(np.array(trial.x))
        if complaint is None and trial.asked:
            complaint = (
                f"Trial {trial.id} was told at {_shown(space, trial.x)}, which is outside bounds, "
                "or breaks known_constraints."
            )
        if complaint:
            remarks.append(
                f"{complaint} The evaluation is kept and informs the model, but cannot win."
            )
    return remarks


def on_errors(errors: Sequence[object] | None) -> list[str]:
    """Remark on fractions among the ``errors``, which a user may have meant as error bars."""
    if errors is None:
        return []
    fractions = [e for e in errors if isinstance(e, numbers.Real) and 0 < float(e) % 1 < 1]
    return ["errors has numbers, which were taken for reasons of failure."] if fractions else []


def _shown(space: Space, x: Row) -> object:
    if space.notation.names is None:
        return list(x)
    return space.notation.point(np.array(x))
