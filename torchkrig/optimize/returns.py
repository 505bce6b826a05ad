"""What ``fun`` returns during ``Optimizer.run``, on its way to ``tell`` and to the journal.

It goes through ``tell``, which a subclass may have overridden. That takes a point and numbers, so
whatever else is known of the evaluation waits here meanwhile.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchkrig.optimize import telling
from torchkrig.optimize.campaign import Campaign
from torchkrig.optimize.gradients import split_returned, with_returned
from torchkrig.optimize.journal import Journal
from torchkrig.optimize.outputs import Extras, Outputs
from torchkrig.optimize.telling import Told
from torchkrig.optimize.trials import Trial

_NAME = "What fun returned"


class Waiting(NamedTuple):
    """What is known of the evaluation that is being told, beyond its point and its numbers."""

    trial: Trial
    extras: Extras | None


@dataclass
class Returns:
    """Reads and records what ``fun`` returns.

    Attributes:
        campaign: The optimiser's.
        jac: Whether ``fun`` returns gradients too.
        optimizer_tell: The optimiser's ``tell``.
        adopt: Makes the optimiser go on with outputs that have learned something.
        journal: Where an evaluation may be written before it is told, if anywhere.
        waiting: The evaluation that is being told.
    """

    campaign: Campaign
    jac: bool
    optimizer_tell: Callable[..., None]
    adopt: Callable[[Outputs], None]
    journal: Journal | None
    waiting: Waiting | None = None

    def read_outputs(self, value: Any) -> np.ndarray:
        """Read a value as ``1 x outputs`` numbers, and change nothing."""
        if self.jac:
            value, _ = split_returned(value)
        outputs = self.campaign.outputs.adapted_to(value, n=1)
        return outputs.read(value, n=1, name=_NAME)

    def _read(self, trial: Trial, value: Any, error: str | None) -> Told:
        """Read the value of a trial as an evaluation, and change nothing."""
        campaign = self.campaign
        rows = campaign.rows([trial])
        value, gradients = split_returned(value) if self.jac else (value, None)
        told = telling.read_told(campaign.space, campaign.outputs, rows, value, _NAME, [error])
        [evaluation], outputs = told
        if gradients is None or evaluation.y is None:
            return told
        count = len(outputs.names)
        return Told([with_returned(evaluation, gradients, campaign.space, count)], outputs)

    def tell(self, trial: Trial, value: Any, error: str | None) -> None:
        """Tell the optimiser a trial's value, or None, and any error's message."""
        [evaluation], outputs = self._read(trial, value, error)
        self.adopt(outputs)
        y = None if value is None else self.read_outputs(value)
        # A subclass's ``tell`` need not take ``gradients``.
        more = {"gradients": [evaluation.gradients]} if evaluation.gradients else {}
        self.waiting = Waiting(trial, evaluation.extras)
        try:
            self.optimizer_tell([trial.x], y, [error or evaluation.error], **more)
        finally:
            self.waiting = None

    def record_ahead(self, trial: Trial, value: Any, error: str | None) -> bool:
        """Journal the value of a pending trial, and return whether that was done.

        A worker's thread calls this while the search is busy, so the campaign is left alone.
        """
        if self.journal is None:
            return False
        [evaluation], outputs = self._read(trial, value, error)
        if outputs is not self.campaign.outputs:  # The campaign must learn from this one first.
            return False
        self.journal.record_ahead(self.campaign.finished_with(trial, evaluation))
        return True
