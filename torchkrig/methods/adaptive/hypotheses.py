"""Fitting the nine hypotheses of the adaptive combination, and weighing them by their evidence.

Hypotheses 0 to 3 are the Matérn kernel at each of the ``SPREADS``, 4 to 7 are the Gaussian kernel
at each, and 8 is the Gaussian kernel with a ridge. A group is one output of one batch entry.

Many fits advance together. A batch of ``B`` fits is named by two arrays on the host: fit ``i`` is
hypothesis ``which[i]`` of group ``groups[i]``. See docs/explanations/adaptive.md, under
"Hypotheses".
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.indexing import BatchIndex
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.newton import Modes, find_modes
from torchkrig.core.parameters import Prior
from torchkrig.core.transfer import upload_like
from torchkrig.methods.adaptive.prior import SPREADS, AdaptivePrior
from torchkrig.methods.base import ScaledData
from torchkrig.methods.estimation import Solution

# The Matérn hypotheses, by how unequal they take the inputs to be.
_DENSE = 0
_MODERATE = 1
_SPARSE = 2
_VERY_SPARSE = 3
RIDGE = 8
COUNT = 9

TEMPERATURE = 3.0  # It divides the log evidence, which is only an approximation.
MIN_WEIGHT = 0.03  # A hypothesis with less is neither refitted nor kept as a mode.

# The most Newton steps:
_STEPS = 25
_CAPPED_STEPS = 3  # at first, while the sparse hypothesis may not raise its noise
_RIDGE_STEPS = 12
_WARM_STEPS = 3

_TOLERANCE = 0.3  # nats, a tenth of the temperature
_ROWS_PER_NAT = 500  # With many rows, a gain of so little changes the error by 0.2%.

# Differences of log evidence, in nats, that decide what else is tried:
_DECISIVE_LEAD = 25.0  # A hypothesis that trails by more is given up.
_VERY_SPARSE_MARGIN = 2  # how far the sparse hypothesis may trail the dense one
_GAUSSIAN_MARGIN = 8  # how far a spread may trail the best one

# The fewest rows to explore on:
_MIN_SUBSET = 160
_MIN_SUBSET_PER_COLUMN = 2

_RIDGE_DEVIATION = 0.3  # of w·x over the data, at the start
_LOWEST_EVIDENCE = -1e300  # of a fit that failed. It still beats one that was never made.


def family_of(which: np.ndarray) -> np.ndarray:
    """Return the kernel of each hypothesis in ``which``, as an index of ``FAMILIES``."""
    return (which >= len(SPREADS)).astype(np.int64)


def _spread_of(which: np.ndarray) -> np.ndarray:
    """Return the ``τ`` of hypotheses that have no ridge."""
    return SPREADS[which % len(SPREADS)]


def _best_two(evidence: np.ndarray, margin: float) -> np.ndarray:
    """Mark the best entry of each row, and the runner-up if it trails by at most ``margin``."""
    runner_up = np.sort(evidence, axis=1)[:, -2:-1]
    best = evidence.max(axis=1, keepdims=True)
    return (evidence >= runner_up) & (evidence >= best - margin)


class Hypotheses:
    """The best mode found so far for each group and hypothesis. Fitting fills in the tables.

    Args:
        data: The training data, of ``G`` groups.
        bowl: Whether the inputs are expected to curve the same way.
        kind: The class that states the likelihood and the priors.

    Attributes:
        model: The instance of ``kind`` for this data.
        phi: The modes, ``G x 9 x P``. Every row has room for a ridge.
        evidence: Their log evidence on the host, ``G x 9``. It is ``-inf`` until they are fitted.
        information_root: ``S``, ``G x 9 x P x (n + 1)``, where ``SSᵀ`` is the information there.
        prior_curvature: The diagonal that the prior adds to the information, ``G x 9 x P``.
        ridge_unit: The prior deviation of each entry of the ridge, ``G x d``.
        ridge_spread: The ``τ`` of the ridge's hypothesis on the host, ``G``.
    """

    def __init__(
        self, data: ScaledData, bowl: bool = False, kind: type[AdaptivePrior] = AdaptivePrior
    ):
        self.model = kind(data, bowl)
        G, n = self.model.likelihood.y.shape
        self._data = data
        self._bowl = bowl
        self._tolerance = max(_TOLERANCE, n / _ROWS_PER_NAT)
        self.phi = data.y.new_zeros(G, COUNT, self.model.layout.size)
        self.evidence = np.full((G, COUNT), -np.inf)
        self.information_root = self.phi.new_zeros(*self.phi.shape, n + 1)
        self.prior_curvature = torch.ones_like(self.phi)
        self.ridge_unit = data.y.new_zeros(G, self.model.columns.width)
        self.ridge_spread = np.ones(G)

    @property
    def weights(self) -> np.ndarray:
        """The tempered posterior probability of each hypothesis, ``G x 9``."""
        best = self.evidence.max(axis=1, keepdims=True)
        odds = np.exp((self.evidence - best) / TEMPERATURE)
        return odds / odds.sum(axis=1, keepdims=True)

    def look_up(self, table: Tensor, groups: np.ndarray, which: np.ndarray) -> Tensor:
        """Return a copy of ``table[groups, which]``, ``B x ...``, from a table ``G x 9 x ...``."""
        index = self._index(groups * COUNT + which)
        return table.flatten(0, 1).index_select(0, index.on_device)

    def best_plain(self) -> tuple[Solution, np.ndarray]:
        """Fit the hypotheses that have no ridge.

        Returns:
            Each group's most probable one, and its kernel as an index of ``FAMILIES``, ``G``.
        """
        groups = np.arange(len(self.evidence))
        self.explore(groups, ridge=False)
        which = self.evidence.argmax(axis=1)
        likelihood, prior = self._problem(groups, which)
        modes = find_modes(likelihood, prior, self._plain_modes(groups, which), steps=0)
        return Solution(likelihood, prior, modes), family_of(which)

    def explore(self, groups: np.ndarray, ridge: bool = True) -> None:
        """Fit the hypotheses from cold starts, and keep the modes that beat those in the tables.

        Args:
            groups: The groups to do it for, in ascending order.
            ridge: Whether to try the hypothesis with a ridge.
        """
        n = self._data.y.shape[-1]
        min_subset = max(_MIN_SUBSET, _MIN_SUBSET_PER_COLUMN * self.model.columns.width)
        if n // 2 < min_subset:
            self._explore_all_rows(groups, ridge)
        else:
            self._explore_subset(groups, ridge, rows=max(min_subset, n // 3))

    def update(self, phi: Tensor, weights: np.ndarray, steps: int = _WARM_STEPS) -> np.ndarray:
        """Step on from earlier modes, for the hypotheses that had weight.

        Args:
            phi: The earlier modes, ``G x 9 x P``.
            weights: Their weights, ``G x 9``.
            steps: The most Newton steps to take.

        Returns:
            The most log posterior that the steps gained for a hypothesis of each group, ``G``.
        """
        which, groups = np.nonzero(weights.T >= MIN_WEIGHT)
        most_gained = np.zeros(len(weights))
        # A ridge has more parameters, so its fits form a second batch.
        for chosen in (which != RIDGE, which == RIDGE):
            if chosen.any():
                gained = self._step_on(phi, groups[chosen], which[chosen], steps)
                np.maximum.at(most_gained, groups[chosen], gained)
        return most_gained

    # One batch of fits

    def _index(self, indices: np.ndarray) -> BatchIndex:
        return BatchIndex(indices, self.phi.device)

    def _plain_modes(self, groups: np.ndarray, which: np.ndarray) -> Tensor:
        """Return a copy of some modes, without the room for a ridge."""
        return self.look_up(self.phi, groups, which)[:, : self.model.size]

    def _problem(self, groups: np.ndarray, which: np.ndarray) -> tuple[Likelihood, Prior]:
        """Return the likelihood and the prior of fits that all have a ridge, or all have none."""
        index = self._index(groups)
        has_ridge = bool(which[0] == RIDGE)
        if has_ridge:
            ridge_unit = index.of(self.ridge_unit)
            spreads = self.ridge_spread[groups]
        else:
            ridge_unit = None
            spreads = _spread_of(which)
        likelihood = self.model.with_kernels(family_of(which), ridge_unit, index)
        return likelihood, self.model.prior(index, spreads, has_ridge)

    def _fit(
        self, groups: np.ndarray, which: np.ndarray, start: Tensor | Modes, steps: int
    ) -> Modes:
        """Find the modes of a batch of fits, record them and return them."""
        likelihood, prior = self._problem(groups, which)
        modes = find_modes(likelihood, prior, start, steps=steps, tolerance=self._tolerance)
        self._record(groups, which, modes)
        return modes

    def _step_on(
        self, phi: Tensor, groups: np.ndarray, which: np.ndarray, steps: int
    ) -> np.ndarray:
        """Fit from the entries of the table ``phi``. Return the log posterior that each gained."""
        start = self.look_up(phi, groups, which)
        if which[0] != RIDGE:
            start = start[:, : self.model.size]
        likelihood, prior = self._problem(groups, which)
        before = find_modes(likelihood, prior, start, steps=0)
        after = find_modes(likelihood, prior, before, steps=steps, tolerance=self._tolerance)
        self._record(groups, which, after)
        return (
            (before.value - after.value)
            .nan_to_num(nan=1e30, posinf=1e30, neginf=-1e30)
            .cpu()
            .numpy()
        )

    def _record(self, groups: np.ndarray, which: np.ndarray, modes: Modes) -> None:
        """Write into the tables those ``modes`` whose evidence beats what is there."""
        evidence = modes.log_evidence().double().cpu().numpy()
        evidence = np.maximum(evidence, _LOWEST_EVIDENCE)
        better = np.flatnonzero(evidence > self.evidence[groups, which])
        self.evidence[groups[better], which[better]] = evidence[better]

        source = self._index(better).on_device
        target = self._index(groups[better] * COUNT + which[better]).on_device
        size = modes.phi.shape[1]
        self.phi.flatten(0, 1)[target, :size] = modes.phi[source]
        self.information_root.flatten(0, 1)[target, :size] = modes.information_root[source]
        self.prior_curvature.flatten(0, 1)[target, :size] = modes.prior_curvature[source]

    # Exploring from cold starts

    def _explore_subset(self, groups: np.ndarray, ridge: bool, rows: int) -> None:
        """Explore on some of the rows, then step on from the best modes with all of them."""
        subset = Hypotheses(self._data.fewer(rows), self._bowl, type(self.model))
        subset.explore(groups, ridge)
        # More rows may yet favour a runner-up.
        wanted = np.zeros_like(self.evidence)
        wanted[groups] = _best_two(subset.evidence[groups], _DECISIVE_LEAD)

        # A ridge that leads has just been refitted, so its unit must not be replaced.
        best_evidence = self.evidence.max(axis=1).clip(min=_LOWEST_EVIDENCE)
        ridge_leads = self.evidence[:, RIDGE] >= best_evidence
        wanted[ridge_leads, RIDGE] = 0
        new_ridges = np.flatnonzero(wanted[:, RIDGE])
        if len(new_ridges):
            index = self._index(new_ridges).on_device
            self.ridge_unit[index] = subset.ridge_unit[index]
            self.ridge_spread[new_ridges] = subset.ridge_spread[new_ridges]
            self.evidence[new_ridges, RIDGE] = -np.inf
        self.update(subset.phi, wanted, _STEPS)

    def _explore_all_rows(self, groups: np.ndarray, ridge: bool) -> None:
        """Fit in four batched stages, each of which skips what the evidence has ruled out."""
        earlier_ridge_evidence = self.evidence[groups, RIDGE]
        dense_and_sparse = self._fit_dense_and_sparse(groups)
        self._fit_other_spreads(groups, dense_and_sparse)
        self._fit_gaussians(groups)
        # A ridge that still leads has just been refitted, so its unit must not be replaced.
        groups = groups[earlier_ridge_evidence < self.evidence[groups].max(axis=1)]
        if ridge and self.model.columns.inputs > 1 and len(groups):
            self._fit_ridges(groups)

    def _fit_dense_and_sparse(self, groups: np.ndarray) -> Modes:
        """Fit two Matérn hypotheses. Return every group's dense mode, then every sparse one."""
        count = len(groups)
        twice = np.tile(groups, 2)
        which = np.repeat([_DENSE, _SPARSE], count)
        start = self.model.start(self._index(twice), which == _SPARSE)
        modes = self._capped_steps(twice, which, start)

        dense_loss, sparse_loss = modes.value.view(2, count).cpu().numpy()
        given_up = np.zeros(2 * count, dtype=bool)
        given_up[:count] = dense_loss - sparse_loss > _DECISIVE_LEAD
        going_on = np.flatnonzero(~given_up)
        start_again = self._index(going_on).of(modes)
        finished = self._fit(twice[going_on], which[going_on], start_again, _STEPS)
        return modes.updated(going_on, finished)

    def _capped_steps(self, groups: np.ndarray, which: np.ndarray, start: Tensor) -> Modes:
        """Take first steps in which a sparse hypothesis may raise nothing but its inputs' ``δ``.

        Left free, it would explain everything as noise before it found the inputs that matter.
        """
        likelihood, prior = self._problem(groups, which)
        is_sparse = upload_like(which == _SPARSE, start).unsqueeze(-1) > 0
        upper = torch.where(is_sparse, start, prior.upper)
        rates = self.model.layout["rates"]
        upper[:, rates] = prior.upper[:, rates]
        capped = replace(prior, upper=upper)
        return find_modes(likelihood, capped, start, steps=_CAPPED_STEPS, tolerance=_TOLERANCE)

    def _fit_other_spreads(self, groups: np.ndarray, dense_and_sparse: Modes) -> None:
        """Fit the moderate Matérn from the better mode, and the very sparse from the sparse one."""
        count = len(groups)
        sparse_lead = self.evidence[groups, _SPARSE] - self.evidence[groups, _DENSE]
        moderate = np.flatnonzero(sparse_lead < _DECISIVE_LEAD)
        very_sparse = np.flatnonzero(sparse_lead > -_VERY_SPARSE_MARGIN)
        which = np.repeat([_MODERATE, _VERY_SPARSE], [len(moderate), len(very_sparse)])

        # A group's sparse mode lies `count` rows after its dense one.
        better_mode = np.where(sparse_lead[moderate] > 0, moderate + count, moderate)
        start_rows = np.concatenate([better_mode, very_sparse + count])
        start = self._index(start_rows).of(dense_and_sparse)
        self._fit(groups[start_rows % count], which, start, _STEPS)

    def _fit_gaussians(self, groups: np.ndarray) -> None:
        """Fit the Gaussian kernel from the modes of each group's best two Matérn hypotheses."""
        matern_evidence = self.evidence[groups, : len(SPREADS)]
        rows, matern = np.nonzero(_best_two(matern_evidence, _GAUSSIAN_MARGIN))
        start = self._plain_modes(groups[rows], matern)
        self._fit(groups[rows], matern + len(SPREADS), start, _STEPS)

    def _fit_ridges(self, groups: np.ndarray) -> None:
        """Add a ridge to the best mode of each group for which the model suggests a direction."""
        columns = self.model.columns
        layout = self.model.layout
        best = self.evidence[groups, :RIDGE].argmax(axis=1)
        phi = self._plain_modes(groups, best)
        shares = (phi[:, layout["rates"]] / 2).softmax(dim=-1).clamp_min(1e-12)
        relevance = columns.spread(columns.inputs * shares)
        slopes, deviation, worth_trying = self.model.ridge_guess(self._index(groups), relevance)
        promising = np.flatnonzero((worth_trying & (deviation > 0)).cpu().numpy())
        if not len(promising):
            return

        # The prior variance of w is in proportion to the relevance, and matches the start's size.
        ridge = _RIDGE_DEVIATION * slopes / deviation
        prior_scale = (ridge.square() / relevance).mean(dim=-1, keepdim=True)
        unit = (prior_scale * relevance).sqrt()
        phi[:, layout["common_rate"]] -= 1  # The ridge takes over part of the distance.
        start = torch.cat([phi, ridge / unit], dim=-1)

        chosen = self._index(promising)
        groups = groups[promising]
        self.ridge_unit[self._index(groups).on_device] = chosen.of(unit)
        self.ridge_spread[groups] = _spread_of(best[promising])
        self.evidence[groups, RIDGE] = -np.inf
        self._fit(groups, np.full(len(groups), RIDGE), chosen.of(start), _RIDGE_STEPS)
