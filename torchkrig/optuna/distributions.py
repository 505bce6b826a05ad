"""Optuna's distributions as inputs, and its parameters as the numbers of a row.

A categorical and a stepped float are held as indices. An objective may ask for one name with
different distributions, over time or by its other parameters, and the search needs just one.
"""

import math
from typing import Any

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.trial import FrozenTrial

from torchkrig.space.inputs import Choice, Input, Integer, Real, When

Distributions = dict[str, BaseDistribution]

# The index of a stepped float is rounded to this many decimals, to remove the error of division.
_INDEX_DECIMALS = 6
# A range has replaced the others after so many uses in a row: if it is new, and in any case.
_USES_OF_A_NEW_RANGE = 2
_USES_OF_ANY_RANGE = 10


def _is_stepped_float(distribution: Any) -> bool:
    return isinstance(distribution, FloatDistribution) and distribution.step is not None


def to_input(distribution: Any, when: When = None) -> Input:
    """Return a distribution as an input with that condition."""
    if isinstance(distribution, CategoricalDistribution):
        return Choice(range(len(distribution.choices)), when=when)
    low = distribution.low
    high = distribution.high
    if isinstance(distribution, IntDistribution):
        return Integer(low, high, distribution.step, distribution.log, when)
    if _is_stepped_float(distribution):
        return Integer(0, round((high - low) / distribution.step), when=when)
    return Real(low, high, distribution.log, when)


def to_parameter(distribution: Any, number: float) -> Any:
    """Turn an entry of the search's row into the value of Optuna's parameter."""
    if _is_stepped_float(distribution):
        return min(distribution.low + number * distribution.step, distribution.high)
    return distribution.to_external_repr(number)


def to_number(distribution: Any, parameter: Any) -> float:
    """Turn a parameter's value into an entry of a row, or NaN if the distribution cannot read it.

    A number outside the range is kept as it is.
    """
    try:
        number = distribution.to_internal_repr(parameter)
    except ValueError:
        return math.nan
    if _is_stepped_float(distribution):
        return round((number - distribution.low) / distribution.step, _INDEX_DECIMALS)
    return number if math.isfinite(number) else math.nan


def nearest_parameter(distribution: Any, parameter: float) -> Any:
    """Return the value of a numerical distribution that is nearest to ``parameter``."""
    value = min(max(parameter, distribution.low), distribution.high)
    if distribution.step is None:
        return float(value)
    steps = round((value - distribution.low) / distribution.step)
    return min(distribution.low + steps * distribution.step, distribution.high)


def current_distributions(trials: list[FrozenTrial]) -> Distributions:
    """Return the distribution to search for each parameter that any of the trials has.

    The names are in the order in which they were first asked for.
    """
    uses: dict[str, list[BaseDistribution]] = {}
    for trial in trials:
        # A running trial may gain a parameter meanwhile, so its dict is copied.
        for name, distribution in dict(trial.distributions).items():
            uses.setdefault(name, []).append(distribution)
    return {name: _current(distributions) for name, distributions in uses.items()}


def _current(uses: list[Any]) -> BaseDistribution:
    """Return the latest distribution if it has replaced the others, or else one that spans all."""
    latest = uses[-1]
    if isinstance(latest, CategoricalDistribution):
        return latest
    alike = [use for use in uses if type(use) is type(latest) and use.log == latest.log]
    is_latest = [use == latest for use in alike]
    if all(is_latest):
        return latest
    streak = is_latest[::-1].index(False)
    is_new = streak == sum(is_latest)
    if streak >= (_USES_OF_A_NEW_RANGE if is_new else _USES_OF_ANY_RANGE):
        return latest

    low = min(use.low for use in alike)
    high = max(use.high for use in alike)
    if isinstance(latest, FloatDistribution):
        return FloatDistribution(low, high, log=latest.log)
    step = math.gcd(*(use.step for use in alike), *(use.low - low for use in alike))
    return IntDistribution(low, high, log=latest.log, step=step)
