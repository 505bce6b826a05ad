"""The progress bar of a search. It leaves no thread and no setting behind."""

import threading

from tqdm.auto import tqdm


class ProgressBar(tqdm):
    """Counts evaluations up to the ``budget``, from those ``done`` before.

    With ``show=None`` it is shown in a terminal or a notebook.
    """

    monitor_interval = 0  # Or it leaves a thread behind.
    # tqdm's own lock fixes multiprocessing's start method, and a killed child keeps it for ever.
    _lock = threading.RLock()

    def __init__(self, budget: int, done: int, show: bool | None):
        disable = None if show is None else not show
        super().__init__(total=budget, initial=min(done, budget), unit="eval", disable=disable)
