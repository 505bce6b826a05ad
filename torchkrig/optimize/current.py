"""What ``fun`` can learn of the trial that it is evaluating.

``workers.evaluate`` leaves this on the thread that calls ``fun``. A context variable would not
serve, since a worker may import torchkrig only once ``fun`` has begun.
"""

import threading


def trial_id() -> int | None:
    """Return the id of the trial that ``fun`` is evaluating, on any executor.

    It is the trial's id in ``Optimizer.trials`` and in the journal. See docs/guides/programs.md.

    Returns:
        The id, or None unless a search has called ``fun`` on this thread.
    """
    return getattr(threading.current_thread(), "torchkrig_trial_id", None)


def is_abandoned() -> bool:
    """Return whether the search has ended without waiting for this thread's evaluation."""
    run_ended = getattr(threading.current_thread(), "torchkrig_run_ended", None)
    return run_ended is not None and run_ended.is_set()
