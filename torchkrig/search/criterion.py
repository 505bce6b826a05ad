"""The criterion of a proposal, the goal's or the user's, aware of pending points and failures."""

from functools import cached_property

import numpy as np
from botorch.acquisition import AcquisitionFunction, LogExpectedImprovement
from botorch.acquisition.acquisition import OneShotAcquisitionFunction
from torch import Tensor

from torchkrig.acquisition import criteria
from torchkrig.acquisition.believer import believing, marginals
from torchkrig.acquisition.discrete import OnCodes
from torchkrig.acquisition.failures import AvoidingFailures
from torchkrig.core.transfer import upload
from torchkrig.search import arrays
from torchkrig.search.goals import Criterion, Prospects
from torchkrig.search.rules import Situation

_LEAST_VARIANCE = 1e-20


class Criteria:
    """Builds criteria of the codes for one situation, with any margin."""

    def __init__(self, situation: Situation):
        self.situation = situation
        self.setup = situation.setup
        self.device = situation.setup.options.device

    @cached_property
    def ignoring_pending(self) -> Prospects:
        """The prospects by the finished evaluations alone."""
        belief = self.situation.belief
        nothing = belief.working[:, :0]
        return Prospects(belief.model, self.device, belief.working, nothing, nothing)

    @cached_property
    def prospects(self) -> Prospects:
        """The prospects if the pending points come out just as predicted."""
        before = self.ignoring_pending
        if not self.situation.ahead:
            return before
        X = arrays.as_batch(self.setup.model_inputs(self.situation.pending), self.device)
        mean, variance = marginals(before.model, X)
        runs = len(before.observed)
        return before._replace(
            model=believing(before.model, X, mean, exactly=True),
            pending_mean=arrays.by_run(mean, runs),
            pending_deviation=np.sqrt(arrays.by_run(variance, runs).clip(min=_LEAST_VARIANCE)),
        )

    def to_maximise(self, margin: np.ndarray) -> Criterion:
        """What a proposal maximises, if a gain must exceed the ``margin`` of its run."""
        settings = self.setup.settings
        user_criterion = self.setup.options.criterion
        if user_criterion is None:
            function, steps = self.setup.goal.criterion(self.prospects, margin, settings)
        else:
            function, steps = self._of_user(user_criterion, margin)
        if isinstance(function, OneShotAcquisitionFunction):  # It must reach BoTorch as it is.
            return Criterion(function, steps)
        failures = self.situation.belief.fits.failures
        if failures is not None:
            weight = settings.failure_weight
            function = AvoidingFailures(function, failures, weight, settings.safe_label)
            steps = max(steps, settings.failure_ascent_steps)
        return Criterion(self._on_codes(function), steps)

    def plain(self, margin: np.ndarray) -> AcquisitionFunction:
        """The goal's log expected improvement, with no thought of failures."""
        criterion = self.setup.goal.criterion(self.prospects, margin, self.setup.settings)
        return self._on_codes(criterion.function)

    def _on_codes(self, function: AcquisitionFunction) -> AcquisitionFunction:
        view = self.setup.view
        return function if view.changes_nothing else OnCodes(function, view)

    def _of_user(self, factory: criteria.CriterionFactory, margin: np.ndarray) -> Criterion:
        """The user's criterion. The cohort is then a single run."""
        situation = self.situation
        belief = situation.belief
        settings = self.setup.settings
        m = self.setup.goal.num_objectives
        order = belief.ranking.order[0, : belief.rows.eligible.sum()]
        X = belief.rows.X[0, order]
        Y = belief.working[0, order]
        pending = situation.pending[0]
        prospects = self.ignoring_pending
        if "X_pending" not in criteria.wanted_arguments(factory):
            prospects = self.prospects
            X = np.concatenate([X, pending])
            Y = np.concatenate([Y, prospects.pending_mean[0]])
            pending = pending[:0]

        inputs = criteria.CriterionInputs(
            model=prospects.model,
            X=self._tensor(X),
            Y=upload(Y, self.device),
            pending=self._tensor(pending),
            num_objectives=m,
            to_beat=(self.setup.goal.incumbent(prospects) + margin).item(),
            baseline_points=settings.baseline_points * m,
            sample=self._sample,
        )
        function = criteria.build(factory, inputs)
        is_plain = type(function) is LogExpectedImprovement and Y.shape[-1] == 1
        steps = settings.plain_ascent_steps if is_plain else settings.ascent_steps
        return Criterion(function, steps)

    def _tensor(self, X: np.ndarray) -> Tensor:
        return upload(self.setup.model_inputs(X), self.device)

    def _sample(self, count: int) -> Tensor:
        space = self.setup.space
        return self._tensor(space.sample(count, space.everywhere, self.situation.rng.each[0]))
