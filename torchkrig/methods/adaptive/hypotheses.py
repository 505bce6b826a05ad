"""The hypotheses of the adaptive combination: fitting them, weighing them, drawing from them.

Hypotheses 0 to 3 are the Matérn kernel at each spread, 4 to 7 the Gaussian, and 8 the Gaussian
with a ridge. A group is one output of one batch entry. See docs/adaptive.md.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.indexing import BatchIndex
from torchkrig.core.likelihood import Likelihood
from torchkrig.core.newton import Curvature, Modes, find_modes
from torchkrig.core.parameters import Prior
from torchkrig.methods.adaptive.prior import SPREADS, AdaptivePrior
from torchkrig.methods.base import ScaledData
from torchkrig.methods.estimation import Solution

COUNT, RIDGE = 9, 8
TEMPERATURE = 3.0

_TOLERANCE = 0.3  # in nats: a tenth of the temperature
_STEPS, _HELD_STEPS, _RIDGE_STEPS, _WARM_STEPS = 25, 3, 12, 3
_DRAW_PRECISION = 1.5  # Unchecked, a draw would wake the inputs that the mode ignores.
_MIN_WEIGHT = 0.03
_ROWS_PER_NAT = 500  # With many rows, a gain of so little changes the error by 0.2%.
_SUBSET, _SUBSET_PER_INPUT = 160, 2  # the fewest rows to explore on
_DECISIVE = 25.0  # nats, a lead that ends a rival


def family_of(which: np.ndarray) -> np.ndarray:
    """Each hypothesis's kernel, as an index of ``FAMILIES``."""
    return (which >= len(SPREADS)).astype(np.int64)


class Hypotheses:
    """The best mode found for each group and hypothesis, in tables ``G x 9 x ...``.

    Every row has room for a ridge. ``evidence`` is on the host, and ``-inf`` until fitted.
    """

    def __init__(
        self, data: ScaledData, bowl: bool = False, kind: type[AdaptivePrior] = AdaptivePrior
    ):
        self.model = model = kind(data, bowl)
        G, n = model.likelihood.y.shape
        self._data, self._bowl, self._tolerance = data, bowl, max(_TOLERANCE, n / _ROWS_PER_NAT)
        self.phi = data.y.new_zeros(G, COUNT, model.layout.size)
        self.ridge_unit = data.y.new_zeros(G, model.columns.width)
        self.ridge_spread = np.ones(G)
        self.evidence = np.full((G, COUNT), -np.inf)
        self._root = self.phi.new_zeros(*self.phi.shape, n + 1)
        self._diagonal = torch.ones_like(self.phi)

    def _members(self, indices: np.ndarray) -> BatchIndex:
        return BatchIndex(indices, self.phi.device)

    def _rows(self, table: Tensor, groups: np.ndarray, which: np.ndarray) -> Tensor:
        return table.flatten(0, 1).index_select(0, self._members(groups * COUNT + which).device)

    def _problem(self, groups: np.ndarray, which: np.ndarray) -> tuple[Likelihood, Prior]:
        """Hypothesis ``which[i]`` of ``groups[i]``: all with a ridge, or all without."""
        members, ridge = self._members(groups), bool(which[0] == RIDGE)
        unit = members.of(self.ridge_unit) if ridge else None
        likelihood = self.model.with_kernels(family_of(which), unit, members)
        spreads = self.ridge_spread[groups] if ridge else SPREADS[which % len(SPREADS)]
        return likelihood, self.model.prior(members, spreads, ridge)

    def _fit(
        self, groups: np.ndarray, which: np.ndarray, start: Tensor | Modes, steps: int
    ) -> Modes:
        likelihood, prior = self._problem(groups, which)
        modes = find_modes(likelihood, prior, start, steps=steps, tolerance=self._tolerance)
        self._record(groups, which, modes)
        return modes

    def _record(self, groups: np.ndarray, which: np.ndarray, modes: Modes) -> None:
        evidence = np.maximum(modes.log_evidence().double().cpu().numpy(), -1e300)
        wins = np.flatnonzero(evidence > self.evidence[groups, which])
        self.evidence[groups[wins], which[wins]] = evidence[wins]
        source, target = (self._members(i).device for i in (wins, (groups * COUNT + which)[wins]))
        tables = self.phi, self._root, self._diagonal
        values = modes.phi, modes.information_root, modes.prior_curvature
        for table, new in zip(tables, values, strict=True):
            table.flatten(0, 1)[target, : new.shape[1]] = new[source]

    def _mode(self, groups: np.ndarray, which: np.ndarray) -> Tensor:
        return self._rows(self.phi, groups, which)[:, : self.model.size]

    def _hold_noise(self, groups: np.ndarray, which: np.ndarray, start: Tensor) -> Modes:
        """First steps in which a sparse hypothesis may not raise its noise, terms or level.

        Free to do so, it would explain everything as noise before finding the inputs that matter.
        """
        likelihood, prior = self._problem(groups, which)
        upper = start.where(start.new_tensor(which == 2).unsqueeze(-1) > 0, prior.upper)
        rates = self.model.layout["rates"]
        upper[:, rates] = prior.upper[:, rates]
        held = replace(prior, upper=upper)
        return find_modes(likelihood, held, start, steps=_HELD_STEPS, tolerance=_TOLERANCE)

    def best_plain(self) -> tuple[Solution, np.ndarray]:
        """Explore without a ridge. Return each group's most probable hypothesis, and its family."""
        groups = np.arange(len(self.evidence))
        self.explore(groups, ridge=False)
        which = self.evidence.argmax(1)
        likelihood, prior = self._problem(groups, which)
        modes = find_modes(likelihood, prior, self._mode(groups, which), steps=0)
        return Solution(likelihood, prior, modes), family_of(which)

    def explore(self, groups: np.ndarray, ridge: bool = True) -> None:
        """Fit from cold. With many rows, explore on some and step on from the modes found there."""
        n, d = self._data.y.shape[-1], self.model.columns.width
        if n // 2 < (least := max(_SUBSET, _SUBSET_PER_INPUT * d)):
            self._explore(groups, ridge)
            return
        fewer = Hypotheses(self._data.fewer(max(least, n // 3)), self._bowl, type(self.model))
        fewer.explore(groups, ridge)
        # More rows may yet favour a runner-up.
        evidence, wanted = fewer.evidence[groups], np.zeros_like(self.evidence)
        second = np.sort(evidence)[:, -2:-1]
        wanted[groups] = evidence >= second.clip(evidence.max(1, keepdims=True) - _DECISIVE)
        in_use = self.evidence[:, RIDGE] >= self.evidence.max(1).clip(-1e300)
        wanted[in_use, RIDGE] = 0  # It has just been refitted, in its own unit.
        if len(new := np.flatnonzero(wanted[:, RIDGE])):
            members = self._members(new).device
            self.ridge_unit[members] = fewer.ridge_unit[members]
            self.ridge_spread[new], self.evidence[new, RIDGE] = fewer.ridge_spread[new], -np.inf
        self.update(fewer.phi, wanted, _STEPS)

    def _explore(self, groups: np.ndarray, ridge: bool) -> None:
        """Four batched stages, which skip what the evidence has ruled out."""
        G, before = len(groups), self.evidence[groups, RIDGE]
        twice, which = np.tile(groups, 2), np.repeat([0, 2], G)
        start = self.model.start(self._members(twice), which == 2)
        first = self._hold_noise(twice, which, start)
        dense, sparse = first.value.view(2, G).cpu().numpy()
        alive = np.flatnonzero(np.r_[~(dense - sparse > _DECISIVE), np.ones(G, bool)])
        rest = self._fit(twice[alive], which[alive], self._members(alive).of(first), _STEPS)
        first = first.updated(alive, rest)

        lead = self.evidence[groups, 2] - self.evidence[groups, 0]
        middle, sparse = np.flatnonzero(lead < _DECISIVE), np.flatnonzero(lead > -2)
        parents = np.concatenate([middle + G * (lead[middle] > 0), sparse + G])
        which = np.repeat([1, 3], [len(middle), len(sparse)])
        self._fit(twice[parents], which, self._members(parents).of(first), _STEPS)

        matern = self.evidence[groups, : len(SPREADS)]
        second = np.sort(matern)[:, -2:-1]
        rows, which = np.nonzero((matern >= second) & (matern >= matern.max(1, keepdims=True) - 8))
        self._fit(groups[rows], which + len(SPREADS), self._mode(groups[rows], which), _STEPS)

        # A ridge that is in use has just been refitted, in its own unit.
        groups = groups[before < self.evidence[groups].max(1)]
        if ridge and self.model.columns.inputs > 1 and len(groups):
            self._try_ridge(groups)

    def _try_ridge(self, groups: np.ndarray) -> None:
        """Start along the model's guess at one, for the outputs where that is promising."""
        members, best = self._members(groups), self.evidence[groups, :RIDGE].argmax(1)
        phi = self._mode(groups, best)
        columns, halved = self.model.columns, phi[:, self.model.layout["rates"]] / 2
        relevance = columns.spread(columns.inputs * halved.softmax(-1).clamp_min(1e-12))
        slopes, spread, explains = self.model.ridge_guess(members, relevance)
        promising = np.flatnonzero((explains & (spread > 0)).cpu().numpy())
        if not len(promising):
            return
        ridge = 0.3 * slopes / spread
        unit = ((ridge.square() / relevance).mean(-1, keepdim=True) * relevance).sqrt()
        phi[:, self.model.layout["common_rate"]] -= 1  # The ridge takes over part of the distance.
        chosen, groups = self._members(promising), groups[promising]
        self.ridge_unit[self._members(groups).device] = chosen.of(unit)
        self.ridge_spread[groups] = SPREADS[best[promising] % len(SPREADS)]
        self.evidence[groups, RIDGE] = -np.inf
        start = chosen.of(torch.cat([phi, ridge / unit], -1))
        self._fit(groups, np.full(len(groups), RIDGE), start, _RIDGE_STEPS)

    def update(self, phi: Tensor, weights: np.ndarray, steps: int = _WARM_STEPS) -> np.ndarray:
        """Take a few steps from earlier modes (``G x 9 x P``), for those that had weight.

        Returns the most that a hypothesis of each group gained.
        """
        which, groups = np.nonzero(weights.T >= _MIN_WEIGHT)
        gains = np.zeros(len(weights))
        for part in (which != RIDGE, which == RIDGE):
            if part.any():
                members = groups[part], which[part]
                size = None if which[part][0] == RIDGE else self.model.size
                problem = self._problem(*members)
                before = find_modes(*problem, self._rows(phi, *members)[:, :size], steps=0)
                after = find_modes(*problem, before, steps=steps, tolerance=self._tolerance)
                self._record(*members, after)
                gained = (before.value - after.value).nan_to_num(1e30).cpu().numpy()
                np.maximum.at(gains, groups[part], gained)
        return gains

    @property
    def weights(self) -> np.ndarray:
        """The tempered posterior probabilities, ``G x 9``."""
        odds = np.exp((self.evidence - self.evidence.max(1, keepdims=True)) / TEMPERATURE)
        return odds / odds.sum(1, keepdims=True)

    def modes(self, most: int) -> tuple[Tensor, np.ndarray, np.ndarray]:
        """The weighty modes as sub-models: parameters (``G x p x P``), hypotheses and weights."""
        weights = self.weights
        p = min(most, int((weights >= _MIN_WEIGHT).sum(1).max()))
        order = np.argsort(-weights, 1, kind="stable")[:, :p]
        kept = np.take_along_axis(weights, order, 1)
        kept = np.where(kept >= _MIN_WEIGHT, kept, 0)
        which = np.where(kept > 0, order, order[:, :1])
        phi = self._rows(self.phi, np.arange(len(which)).repeat(p), which.ravel())
        return phi.unflatten(0, which.shape), which, kept / kept.sum(1, keepdims=True)

    def draws(self, p: int, rng: np.random.Generator) -> tuple[Tensor, np.ndarray, np.ndarray]:
        """As ``modes``, for antithetic pairs from the Laplace posteriors. An odd one is a mode."""
        G, pairs = len(self.evidence), (p + 1) // 2
        ticks = (np.arange(pairs) + 0.5) / pairs
        which = (self.weights.cumsum(1)[:, None, :] < ticks[:, None]).sum(-1)
        width = self.phi.shape[-1]
        size = width if (which == RIDGE).any() else self.model.size

        # One factorisation serves all the draws from a hypothesis.
        used, place = np.unique(np.arange(G)[:, None] * COUNT + which, return_inverse=True)
        groups, own = np.divmod(used, COUNT)
        root, diagonal = (
            self._rows(t, groups, own)[:, :size] for t in (self._root, self._diagonal)
        )
        drawn = rng.normal(size=(1, pairs, width + root.shape[-1]))
        normals = root.new_tensor(np.delete(drawn, slice(size, width), -1))
        steps = Curvature(root, diagonal + _DRAW_PRECISION).sample(normals).flatten(0, 1)
        rows = place.reshape(G, pairs) * pairs + np.arange(pairs)
        steps = steps[self._members(rows.ravel()).device]
        steps = torch.nn.functional.pad(steps, (0, width - size))
        has_ridge = steps.new_tensor(which.ravel() == RIDGE).unsqueeze(-1)
        steps[:, self.model.layout["ridge"]] *= has_ridge

        centres = self._rows(self.phi, np.arange(G).repeat(pairs), which.ravel())
        signs = np.tile([1.0, -1.0], pairs)
        signs[2 * (p // 2) :] = 0
        centres, steps = (t.view(G, pairs, -1).repeat_interleave(2, 1) for t in (centres, steps))
        phi = centres + steps * steps.new_tensor(signs).unsqueeze(-1)
        return phi[:, :p], which.repeat(2, 1)[:, :p], np.full((G, p), 1 / p)
