"""Intervals of 95% for what is measured over seeds, and their cells in a table."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.stats

LEVEL = 0.95
RESAMPLES = 2000


class Interval(NamedTuple):
    """An estimate, and the ends of its interval."""

    estimate: float
    low: float
    high: float

    def cell(self, style: str = ".2f") -> str:
        """Return it as text, with each number in the format ``style``."""
        return f"{self.estimate:{style}} ({self.low:{style}} to {self.high:{style}})"


def mean_interval(values: np.ndarray) -> Interval:
    """Return the mean of independent values, with Student's interval."""
    mean = float(np.mean(values))
    reach = scipy.stats.t.ppf((1 + LEVEL) / 2, len(values) - 1) * scipy.stats.sem(values)
    return Interval(mean, mean - reach, mean + reach)


def resampled_means(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the mean of ``seeds x ...`` values, and then that of each resampling."""
    seeds = len(values)
    chosen = np.vstack([np.arange(seeds), rng.integers(seeds, size=(RESAMPLES, seeds))])
    return values[chosen].mean(axis=1)


def percentile_interval(values: np.ndarray) -> Interval:
    """Return the first of some values, with the interval of the others, which are resampled."""
    low, high = np.quantile(values[1:], [(1 - LEVEL) / 2, (1 + LEVEL) / 2], method="nearest")
    return Interval(float(values[0]), float(low), float(high))


def bootstrap_interval(statistic: Callable[..., float], *samples: np.ndarray) -> Interval:
    """Return a statistic of paired samples, each ``seeds x ...``, with its percentile interval."""
    seeds = len(samples[0])
    resamples = np.random.default_rng(0).integers(seeds, size=(RESAMPLES, seeds))
    values = [statistic(*(sample[chosen] for sample in samples)) for chosen in resamples]
    return percentile_interval(np.array([statistic(*samples), *values]))
