"""What a run makes of the workers and processes that died before it.

A trial that was in flight at a death is forgotten, with one of the reasons here. Journals hold
these texts, and a rerun knows by them which points to try again.
"""

from collections.abc import Iterable

from torchkrig.optimize.trials import State, Trial

WORKER_DIED = "its worker died"
PROCESS_ENDED = "the process ended while it ran"
PROCESS_ENDED_IN_CROWD = "the process ended while it ran among many"

# Trying more points than this one at a time is too dear for what was probably a kill from outside.
_MAX_TRIED_ALONE = 4


def suspects(trials: Iterable[Trial]) -> list[Trial]:
    """Return the trials whose points are to be tried again alone."""
    return _not_tried_since(trials, WORKER_DIED, PROCESS_ENDED)


def bystanders(trials: Iterable[Trial]) -> list[Trial]:
    """Return the trials whose points are to be tried again side by side."""
    return _not_tried_since(trials, PROCESS_ENDED_IN_CROWD)


def reason_to_forget(trial: Trial, num_in_flight: int, earlier: list[Trial]) -> str | None:
    """Judge a trial that was in flight when the process ended.

    Args:
        trial: The trial.
        num_in_flight: How many were in flight, this one included.
        earlier: The campaign's trials until then.

    Returns:
        The reason to forget it with, or None if it ran alone as a suspect, and so has failed.
    """
    if any(_run(suspect) == _run(trial) for suspect in suspects(earlier)):
        return None
    was_bystander = any(_run(other) == _run(trial) for other in bystanders(earlier))
    if num_in_flight > _MAX_TRIED_ALONE and not was_bystander:
        return PROCESS_ENDED_IN_CROWD
    return PROCESS_ENDED


def _run(trial: Trial) -> tuple[object, ...]:
    """Return what ``fun`` is called with. A point may kill one level and not another."""
    return trial.x, trial.fidelity


def _not_tried_since(trials: Iterable[Trial], *reasons: str) -> list[Trial]:
    """Return the trials that were forgotten for one of the reasons, and are the last at a point."""
    last_at_point = {}
    for trial in trials:
        if trial.state != State.FORGOTTEN or trial.error:  # An interrupted try clears nobody.
            last_at_point[_run(trial)] = trial
    forgotten = [trial for trial in last_at_point.values() if trial.state == State.FORGOTTEN]
    return [trial for trial in forgotten if trial.error in reasons]
