"""Reads how each input varies, for a sensitivity analysis.

An input's distribution is held as its quantile function, which maps ``N`` uniform numbers on the
host to ``N`` values of the input. A category's values are the codes of its options.
"""

import math
import numbers
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
from torch.distributions import Distribution

from torchkrig.data.categories.cat_dims import CategoryInputs, Options
from torchkrig.data.categories.options import OptionCoder
from torchkrig.data.tables import Names, position

Quantiles: TypeAlias = Callable[[np.ndarray], np.ndarray]

Distributions: TypeAlias = Mapping[Any, Any]
"""By the name or the position of an input: its distribution, or the value at which it is held."""

DEPENDENT_INPUTS = (
    "Sobol's indices need independent inputs. Fit a model to the rows that have the same active "
    "inputs, and take its indices."
)


def as_ranges(bounds: Any) -> Any:
    """Return a search's ``bounds`` with each kind of input, such as a ``Real``, as its two ends."""
    ranges = {label: (kind.low, kind.high) for label, kind in _kinds(bounds).items()}
    if not ranges:
        return bounds
    if isinstance(bounds, Mapping):
        return {**bounds, **ranges}
    return [ranges.get(i, entry) for i, entry in enumerate(bounds)]


def _by_label(bounds: Any) -> Mapping[Hashable, Any]:
    """Return the entries of a dict or a list of bounds, by name or else by position."""
    if isinstance(bounds, list | tuple):
        return dict(enumerate(bounds))
    return bounds if isinstance(bounds, Mapping) else {}


def _kinds(bounds: Any) -> dict[Hashable, Any]:
    """Return the entries that are kinds of input. Their classes, in space/, import from here."""
    entries = _by_label(bounds).items()
    return {label: entry for label, entry in entries if hasattr(entry, "arguments")}


def _of_kind(kind: Any) -> Quantiles:
    """Return the distribution that a search's design gives to a kind of input."""
    if hasattr(kind, "share"):
        return kind.share
    if kind.log:
        return lambda uniform: kind.low * (kind.high / kind.low) ** uniform
    return lambda uniform: kind.low + (kind.high - kind.low) * uniform


def read_distributions(
    distributions: Distributions | None,
    bounds: Any,
    names: Names | None,
    d: int,
    categories: CategoryInputs,
) -> dict[int, Quantiles]:
    """Read the argument ``distributions``.

    Args:
        distributions: What the user gave.
        bounds: The argument of that name, in which a kind of input implies a distribution.
        names: The labels of the inputs, if they have any.
        d: The number of inputs.
        categories: The options of the inputs that are categories.

    Returns:
        By position, the quantile function of every category and of each input that has one given.
    """
    if distributions is None:
        distributions = {}
    if not isinstance(distributions, Mapping):
        raise ValueError(
            "distributions must be a dict by the names or the positions of inputs, such as "
            f"{{0: scipy.stats.norm(1, 0.1)}}, not a {type(distributions).__name__}."
        )
    quantiles = {}
    labels = list(_by_label(bounds))
    for label, kind in _kinds(bounds).items():
        if getattr(kind, "when", None):
            raise ValueError(f"bounds of {label!r} has a when. {DEPENDENT_INPUTS}")
        column = position(label, names, d, "bounds") if names else labels.index(label)
        quantiles[column] = _of_kind(kind)
    for column, options in categories.items():
        quantiles[column] = _discrete(options.codes, np.ones(len(options.values)))
    for label, given in distributions.items():
        column = position(label, names, d, "distributions")
        if column in categories:
            quantiles[column] = _of_category(given, categories[column], label)
        else:
            quantiles[column] = _of_number(given, label)
    return quantiles


def _discrete(values: list[float], weights: np.ndarray) -> Quantiles:
    """Return the quantile function of ``values`` whose chances are in proportion to ``weights``."""
    thresholds = np.cumsum(weights)[:-1] / weights.sum()
    return lambda uniform: np.array(values)[thresholds.searchsorted(uniform, side="right")]


def _of_category(given: Any, options: Options, label: Hashable) -> Quantiles:
    """Read one option, or a mapping from options to their weights."""
    name = f"distributions[{label!r}]"
    is_option = not isinstance(given, Mapping) or given in options.values
    pairs = [(given, 1.0)] if is_option else list(given.items())
    coder = OptionCoder(options.values)
    codes = [options.codes[int(coder.index(option, name))] for option, _ in pairs]
    weights = [weight for _, weight in pairs]
    are_valid = all(_is_finite_number(weight) and weight >= 0 for weight in weights)
    if not are_valid or sum(weights) == 0:
        raise ValueError(f"{name} has the weights {weights}. Give each option its probability.")
    return _discrete(codes, np.array(weights, dtype=float))


def _of_number(given: Any, label: Hashable) -> Quantiles:
    """Read a number, or one of SciPy's distributions."""
    name = f"distributions[{label!r}]"
    if _is_finite_number(given):
        return _discrete([float(given)], np.ones(1))
    # SciPy's older distributions have ppf, and its newer ones icdf.
    inverse_cdf = getattr(given, "ppf", None) or getattr(given, "icdf", None)
    if inverse_cdf is None or isinstance(given, Distribution):
        raise ValueError(
            f"{name} is {given!r}. Give one of SciPy's distributions, such as "
            "scipy.stats.uniform(low, high - low), or a number to hold the input at."
        )

    def quantiles(uniform: np.ndarray) -> np.ndarray:
        values = np.asarray(inverse_cdf(uniform), dtype=float)
        if values.shape != uniform.shape or not np.isfinite(values).all():
            raise ValueError(f"{name} does not give single finite numbers. Check its parameters.")
        return values

    return quantiles


def _is_finite_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)
