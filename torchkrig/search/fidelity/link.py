"""How a level follows the one below: ``upper = ρ lower + δ(x)`` (Kennedy and O'Hagan 2000).

It is learned from the points that both have evaluated, so the lower level needs no model.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch

from torchkrig.search import arrays
from torchkrig.search.history import History
from torchkrig.search.local_model import Candidates, LocalModel
from torchkrig.search.options import Setup
from torchkrig.search.vector import gradients
from torchkrig.search.vector.frame import Frame
from torchkrig.search.vector.sloped import SlopedModel

# Rows are predicted so many at a time, so that no value's last digit depends on how many there are.
_BLOCK = 64


@dataclass(frozen=True)
class Link:
    """The link between two levels of a single run.

    Attributes:
        setup: The search's.
        frame: The coordinates of the discrepancy, centred on the first pair.
        rho: The scale factor of each response.
        discrepancy: The model of ``δ``, less its value at the first pair.
        at_centre: That value.
        correlation: Of the two levels, in what a model of either could not have predicted.
        pairs: How many points it was learned from.
    """

    setup: Setup
    frame: Frame
    rho: np.ndarray
    discrepancy: LocalModel | SlopedModel
    at_centre: np.ndarray
    correlation: float
    pairs: int

    @classmethod
    def fit(cls, setup: Setup, lower: History, upper: History, is_noisy: bool) -> "Link":
        """Learn from two histories of the same points, of which the first is the best."""
        settings = setup.settings
        frame = Frame(setup.space, upper.X[:, 0], radius=np.ones((1, 1)))
        offsets = frame.offsets(upper.X)
        axes = np.eye(offsets.shape[-1])[None]
        nuggets = settings.link_nuggets if is_noisy else (0.0,)
        candidates = Candidates("matern52", settings.link_lengthscales, nuggets)

        def model(Y: np.ndarray, slopes: np.ndarray, alike: int) -> LocalModel | SlopedModel:
            if np.isfinite(slopes).any():
                return SlopedModel.fit(offsets[0], Y[0], frame.slopes(slopes), alike, settings)
            return LocalModel.fit(offsets, Y, axes, candidates, alike)

        low = np.nan_to_num(lower.responses)
        high = np.nan_to_num(upper.responses)
        low_slopes, high_slopes = _shared_slopes(setup, lower, upper)
        slopes = np.concatenate([low_slopes, high_slopes], axis=1)
        both = model(np.concatenate([low, high], axis=-1), slopes, alike=1)
        rho, correlation = _regression(both, upper.entries)

        gaps = high - rho * low
        discrepancy = model(gaps, high_slopes - rho[:, None] * low_slopes, upper.entries)
        return cls(setup, frame, rho, discrepancy, gaps[0, 0], correlation, upper.n)

    def corrected(self, lower: History) -> History:
        """What the upper level is expected to give at the lower one's rows."""
        blocks = self._blocks(lower)
        changes = torch.cat([self.discrepancy.change(block) for block in blocks], dim=1)
        responses = self.rho * lower.responses + self.at_centre + changes[:, : lower.n].numpy()
        corrected = lower.with_responses(responses, self.setup.goal.loss)
        if lower.Yvar is not None:
            corrected = replace(corrected, Yvar=self.rho**2 * lower.Yvar)
        if lower.gradients is None:
            return corrected
        slopes = torch.cat([self.discrepancy.predict(block)[1] for block in blocks], dim=1)
        of_gap = self.frame.gradients(slopes[0, : lower.n].numpy(), lower.X[0])
        return replace(corrected, gradients=self.rho[:, None] * lower.gradients + of_gap)

    def variance(self, lower: History) -> np.ndarray:
        """That of each corrected response, ``1 x n x responses``."""
        offsets = torch.from_numpy(self.frame.offsets(lower.X))
        return self.discrepancy.deviation(offsets).square().numpy()

    def _blocks(self, history: History) -> tuple[torch.Tensor, ...]:
        padding = [(0, 0), (0, -history.n % _BLOCK), (0, 0)]
        offsets = np.pad(self.frame.offsets(history.X), padding)
        return torch.from_numpy(offsets).split(_BLOCK, dim=1)


def _shared_slopes(setup: Setup, lower: History, upper: History) -> np.ndarray:
    """Each level's slopes along the codes where both have them, ``2 x n x responses x width``."""
    if lower.gradients is None:
        return np.empty((2, lower.n, lower.responses.shape[-1], 0))
    slopes = np.stack([gradients.in_codes(level, setup) for level in (lower, upper)])
    return np.where(np.isfinite(slopes).all(axis=0), slopes, np.nan)


def _regression(both: LocalModel | SlopedModel, alike: int) -> tuple[np.ndarray, float]:
    """Regress each response of the upper level on the lower's, by generalised least squares.

    Args:
        both: A model of the lower level's responses, and then the upper's.
        alike: So many of the first responses are a vector, and count as one.

    Returns:
        Each response's ``ρ``, and the root mean square of their correlations. One that is negative
        counts as 0.
    """
    low, high = np.arange(both.scale.shape[-1]).reshape(2, -1)
    low_squares = both.products(low, low)
    high_squares = both.products(high, high)
    products = both.products(low, high).clip(min=0)
    rho = products / arrays.positive_or(low_squares)

    def by_output(squares: np.ndarray) -> np.ndarray:
        return np.append(squares[:alike].sum(), squares[alike:])

    total = by_output(high_squares)
    explained = by_output(rho * products)
    varies = total > 0
    if not varies.any():
        return rho, 0.0
    return rho, float(np.sqrt(np.mean(explained[varies] / total[varies])))
