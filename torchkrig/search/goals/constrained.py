"""A goal under constraints on further outputs."""

from dataclasses import replace

import numpy as np

from torchkrig.search import arrays, descent
from torchkrig.search.goals.base import Criterion, Goal, Prospects, Ranking
from torchkrig.search.history import HUGE, History
from torchkrig.search.local_model import LocalModel
from torchkrig.search.settings import Settings
from torchkrig.space.coding import Region


class Constrained(Goal):
    """The ``inner`` goal among the feasible rows. Until there is one, the least violation."""

    has_large_gains = False  # Along a constraint, small gains are the only ones.

    def __init__(self, inner: Goal, num_constraints: int):
        self.inner = inner
        self.num_objectives = inner.num_objectives
        self.num_constraints = num_constraints
        self.has_one_optimum = inner.has_one_optimum
        self.loss = inner.loss

    def rank(self, history: History) -> Ranking:
        violation = self._violation(history)
        feasible = violation == 0
        ranking = self.inner.rank(self._objectives(history, feasible))
        place = np.where(feasible, arrays.positions(ranking.order), 0)
        tie_break = history.Y[..., self.is_objective].sum(axis=-1)
        return Ranking(np.lexsort([tie_break, place, violation]), ranking.winners)

    def progress(self, history: History) -> np.ndarray:
        violation = self._violation(history)
        least_before = violation[:, :-1].min(axis=1, initial=np.inf)
        last = violation[:, -1]
        nearer = last < least_before
        approach = np.subtract(least_before, last, out=np.zeros_like(last), where=nearer)
        descent = self.inner.progress(self._objectives(history, violation == 0))
        return np.where(least_before == 0, descent, approach)

    def can_guide(self, history: History) -> np.ndarray:
        """Before any row is feasible, each constraint must vary or hold."""
        constraints = history.Y[..., self.num_objectives :]
        feasible = history.complete & (constraints <= 0).all(axis=-1)
        least = arrays.least(constraints)
        informative = (arrays.greatest(constraints) > least) | (least <= 0)
        objectives_vary = self.inner.can_guide(self._objectives(history, feasible))
        return np.where(feasible.any(axis=1), objectives_vary, informative.all(axis=(1, 2)))

    def incumbent(self, prospects: Prospects) -> np.ndarray:
        return self.inner.incumbent(self._feasible(prospects))

    def criterion(self, prospects: Prospects, margin: np.ndarray, settings: Settings) -> Criterion:
        """The inner one, which takes the model's further outputs for constraints."""
        criterion = self.inner.criterion(self._feasible(prospects), margin, settings)
        if self.has_one_optimum:
            return criterion._replace(ascent_steps=settings.ridge_ascent_steps)
        return criterion

    def local_step(self, model: LocalModel, centre: np.ndarray, box: Region) -> np.ndarray:
        """SLSQP takes one run at a time. It keeps a deviation inside each constraint."""
        steps = np.empty_like(box.low)
        for run in range(len(centre)):
            alone = model.of_runs(np.array([run]))
            one_box = Region(box.low[run], box.high[run])
            slack = -centre[run, 1:]
            steps[run] = descent.within_limits(alone, descent.first_output, slack, one_box, 1.0)
        return steps

    def _violation(self, history: History) -> np.ndarray:
        """Each row's broken constraints, summed on their own scales; infinite if it cannot win."""
        constraints = history.Y[..., self.num_objectives :].clip(-HUGE, HUGE)
        constraints = np.where(history.complete[..., None], constraints, np.nan)
        scale = arrays.positive_or(arrays.mean(abs(constraints)))
        total = (constraints.clip(min=0) / scale).sum(axis=-1)
        return np.where(history.eligible, total, np.inf)

    def _objectives(self, history: History, feasible: np.ndarray) -> History:
        """The history that the inner goal sees: only the ``feasible`` rows may win."""
        return replace(history, Y=history.Y[..., : self.num_objectives], inside=feasible, Yvar=None)

    def _feasible(self, prospects: Prospects) -> Prospects:
        """The prospects that the inner goal sees: the objectives of the feasible rows."""
        m = self.num_objectives

        def objectives(Y: np.ndarray) -> np.ndarray:
            feasible = (Y[..., m:] <= 0).all(axis=-1, keepdims=True)
            return np.where(feasible, Y[..., :m], np.nan)

        return prospects._replace(
            observed=objectives(prospects.observed),
            pending_mean=objectives(prospects.pending_mean),
            pending_deviation=prospects.pending_deviation[..., :m],
        )
