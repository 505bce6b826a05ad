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


def bootstrap_interval(statistic: Callable[..., float], *samples: np.ndarray) -> Interval:
    """Return a statistic of paired samples, each ``seeds x ...``, with its percentile interval."""
    seeds = len(samples[0])
    resamples = np.random.default_rng(0).integers(seeds, size=(RESAMPLES, seeds))
    values = [statistic(*(sample[chosen] for sample in samples)) for chosen in resamples]
    low, high = np.quantile(values, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], method="nearest")
    return Interval(statistic(*samples), float(low), float(high))
