"""The progress bar of a search. It leaves no thread and no setting behind."""

import threading

from tqdm.auto import tqdm


class ProgressBar(tqdm):
    """Counts evaluations, or their cost, up to the ``budget``, from that ``done`` before.

    With ``show=None`` it is shown in a terminal or a notebook.
    """

    monitor_interval = 0  # Or it leaves a thread behind.
    # tqdm's own lock fixes multiprocessing's start method, and a killed child keeps it for ever.
    _lock = threading.RLock()

    def __init__(self, budget: int, done: float, show: bool | None):
        disable = None if show is None else not show
        super().__init__(total=budget, initial=min(done, budget), unit="eval", disable=disable)

    def advance_to(self, done: float) -> None:
        """Show that so much of the budget is used."""
        self.update(min(done, self.total) - self.n)

    @property
    def format_dict(self) -> dict[str, object]:
        """What tqdm shows, with a sum of costs cut to two decimals."""
        shown = super().format_dict
        return shown | {"n": round(shown["n"], 2)}
