"""Whether one output's gradients agree with its values. See docs/extra-data.md."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.batch import negative_log_density
from torchkrig.core.draws import Seeded
from torchkrig.core.paths import component_paths
from torchkrig.core.rules import Mixture
from torchkrig.core.trends import TrendFit
from torchkrig.methods.base import ScaledData
from torchkrig.methods.importance import slopes_of

_POINTS, _PATHS = 40, 32
_ERRORS, _SLACK = 4.0, 0.4  # A ratio must be so many standard errors from 1, and so far.
_LIKELY = 2.5  # standard errors, for what only moves the burden of proof
_FEWEST = 5  # values that can contradict anything
_AGREEING = 0.1  # a misfit below which the gradients are right, whether or not they help
_NOISY = 0.25  # a share of noise beyond which a fit says little of the gradients' size
# The nats that slopes must gain the values:
_AGREED, _USUAL, _SUSPECT = -5.0, 2.0, 5.0
_FLATTERY = 10.0  # more, if they are all noise: the hyperparameters were then fitted to the values


class Support(NamedTuple):
    """The values against what the slopes alone predict of them."""

    log_density: float
    values: int
    noise: float  # the share of the squared slopes that was put down to noise
    ratio: float | None  # of the gradients to the values' slopes, if it is surely not 1; 0 if none


def support(rule: Mixture, slopes: int) -> Support:
    """For a rule whose first rows are the ``slopes``: its factor then holds the law of the rest."""
    batch, trend, weights = rule.batch, rule.batch.trend, rule.weights
    if (n := trend.n - slopes) < _FEWEST:
        return Support(math.inf, n, 0.0, None)
    pivots = batch.factor.L.diagonal(dim1=-2, dim2=-1)[..., slopes:]
    left = trend.residual[..., slopes:]
    each = negative_log_density(pivots, left.square().sum((-2, -1)), rule.variance, n - 1)
    log_density = (weights.log() - each - trend.R[..., 0, 0].abs().log()).logsumexp(-1)
    noise = (weights * rule.variance * batch.noise[..., :slopes].sum(-1)).sum()
    share = noise / batch.y[..., :slopes].square().sum().clamp_min(1e-30)

    F = batch.basis(batch.site.x)
    values = TrendFit.solve(batch.factor, F, batch.y * F[..., 0]).residual[..., slopes:]
    regression = torch.stack(_regress(values, values - left, n - 2, (-2, -1)))
    slope, error = regression[:, 0, weights.argmax()].tolist()
    ratio = 1 / slope if abs(slope) > _ERRORS * error else 0.0
    differs = abs(slope - 1) > max(_ERRORS * error, _SLACK)
    return Support(float(log_density), n, min(float(share), 1), ratio if differs else None)


def _regress(
    y: Tensor, x: Tensor, degrees: Tensor | int, dims: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    """The slope through the origin, and its standard error."""
    size = x.square().sum(dims, keepdim=True).clamp_min(1e-30)
    slope = (x * y).sum(dims, keepdim=True) / size
    scatter = (y - slope * x).square().sum(dims, keepdim=True) / size
    return slope.squeeze(dims), (scatter.squeeze(dims) / degrees).sqrt()


class Comparison(NamedTuple):
    """The gradients against the slopes of a model of the values alone. Each array is ``d``."""

    ratios: np.ndarray  # of the gradients to those slopes; 0 if they are unrelated
    clear: np.ndarray  # whether the values fix that slope well enough to judge by
    wrong: np.ndarray
    overall: float | None  # the ratio of all inputs together, if it is probably not 1
    misfit: float  # the share of the squared gradients that those slopes leave

    @property
    def _suspect(self) -> bool:
        """Whether the whole gradient looks wrong, and not just some inputs'."""
        if self.wrong.any():
            return bool(2 * self.wrong.sum() > self.clear.sum())
        return self.overall is not None

    def trials(self, observed: np.ndarray) -> list[np.ndarray]:
        """The sets of inputs whose gradients are worth a fit."""
        others = observed & ~self.wrong
        return [observed, others] if self.wrong.any() and not self._suspect else [observed]

    def accepts(self, support: Support, evidence: float) -> bool:
        """Whether such a fit should stand for that of the values alone, which has that evidence."""
        usual = min(_USUAL, support.values - 8)  # A few values cannot show much.
        needed = max(_SUSPECT, support.values / 2) if self._suspect else usual
        needed = _AGREED if self.misfit < _AGREEING else needed + _FLATTERY * support.noise**2
        return support.ratio is None and support.log_density > evidence + needed

    def rejected_ratio(self, support: Support) -> float:
        """That of gradients which were not accepted."""
        if self.misfit < _AGREEING:
            return 1.0
        if support.noise > _NOISY:  # The fit saw only a part of them.
            return self.overall or support.ratio or 0.0
        return support.ratio or self.overall or 0.0


def compare(rule: Mixture, data: ScaledData, seed: int) -> Comparison:
    """Regress the gradients on the mean's slopes. Paths show how far a true ratio can stray."""
    assert data.gradients is not None
    rows = np.flatnonzero(~data.gradients[0, 0].isnan().all(-1).cpu().numpy())
    index = data.tensor(rows[:: -(-len(rows) // _POINTS)])
    X, G = data.X.index_select(-2, index), data.gradients.index_select(-2, index)[0, 0]
    seen, G, p = ~G.isnan(), G.nan_to_num(0), rule.weights.shape[-1]
    mean = slopes_of(lambda x: rule.weights.unsqueeze(-1) * rule.means(x)[0], X)[0, 0] * seen
    with Seeded(seed):
        paths = component_paths(rule, torch.Size([rounds := -(-_PATHS // p)]))
    drawn = slopes_of(paths, X.expand(rounds, 1, p, -1, -1)).flatten(0, 2)

    def judged(errors: float, *dims: int) -> np.ndarray:
        ratio, error = _regress(G, mean, (seen.sum(dims) - 1).clamp_min(1), dims)
        stray = (_regress(drawn, mean, 1, dims)[0] - 1).square().mean(0).sqrt()
        differs = (ratio - 1).abs() > (errors * stray.hypot(error)).clamp_min(_SLACK)
        related = ratio * (ratio.abs() > _ERRORS * error)
        return torch.stack([related, _ERRORS * stray < 1, differs]).cpu().numpy()

    ratios, clear, differs = judged(_ERRORS, -2)
    overall, _, all_differ = judged(_LIKELY, -2, -1)
    misfit = float((G - mean).square().sum() / G.square().sum().clamp_min(1e-30))
    overall = float(overall) if all_differ else None
    return Comparison(ratios, clear > 0, clear * differs > 0, overall, misfit)
