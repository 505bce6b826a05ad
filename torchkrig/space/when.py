"""Checks the ``when`` of each input against the others, and turns them all into ``Conditions``."""

import graphlib
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from torchkrig.data.categories.conditions import Clause, Conditions
from torchkrig.data.categories.options import OptionCoder, key
from torchkrig.data.points import Notation
from torchkrig.space.inputs import Choice, Discrete, Input, is_number

_SINGLE_PRECISION = 2e-7  # A value may have been rounded to float32 on its way.


def read_conditions(inputs: Sequence[Input], notation: Notation) -> Conditions:
    """Resolve the names and values in each input's ``when``.

    Args:
        inputs: The description of each input.
        notation: Gives their names, and the precision of their numbers.

    Returns:
        The conditions, under which every input is active somewhere.
    """
    labels = notation.labels or notation.names or list(range(len(inputs)))
    clauses = {
        child: [_read_clause(inputs, labels, child, parent) for parent in spec.when]
        for child, spec in enumerate(inputs)
        if spec.when
    }
    children = _parents_first(clauses, labels)
    middles = notation.rounded(np.array([middle(inputs[child]) for child in children]))
    conditions = Conditions(
        clauses=[clause for child in children for clause in clauses[child]],
        placeholders=dict(zip(children, middles.tolist(), strict=True)),
    )
    for child in children:
        needed = conditions.with_parents({child: np.array([inputs[child].low])})
        for parent, numbers in needed.items():
            if not len(numbers):
                raise ValueError(
                    f"The input {labels[child]!r} can never be active: no value of "
                    f"{labels[parent]!r} meets its when and those of its parents. Correct them."
                )
    return conditions


def _read_clause(
    inputs: Sequence[Input], labels: Sequence[Hashable], child: int, parent_label: Hashable
) -> Clause:
    """Read what the input at the position ``child`` asks of one parent."""
    name = f"The when of {labels[child]!r}"
    if parent_label not in labels:
        raise ValueError(f"{name} names {parent_label!r}, which is no input. Use one of {labels}.")
    parent = labels.index(parent_label)
    spec = inputs[parent]
    if not isinstance(spec, Discrete):
        raise ValueError(
            f"{name} depends on {parent_label!r}, which is real, and so would hardly ever have "
            "a given value. Depend on a Choice, an Integer or Levels."
        )
    values = _listed(spec, inputs[child].when[parent_label])
    if not values:
        raise ValueError(f"{name} lists no value of {parent_label!r}. Give at least one.")
    numbers = [number_of(spec, value, f"{name}, for {parent_label!r},") for value in values]
    return Clause(child, parent, np.unique(numbers))


def _listed(parent: Discrete, given: Any) -> list[Any]:
    """Return one value or several as a list. A list that is itself an option is one value."""
    is_option = isinstance(parent, Choice) and key(given) in map(key, parent.options)
    if isinstance(given, list | tuple) and not is_option:
        return list(given)
    return [given]


def number_of(spec: Input, value: Any, name: str) -> float:
    """Return the entry of a row that stands for one of an input's values.

    Args:
        spec: The input.
        value: An option, or a number.
        name: What the error calls the value's place, if the input has no such value.
    """
    if isinstance(spec, Choice):
        return OptionCoder(spec.options).index(value, name)
    if not is_number(value):
        raise ValueError(f"{name} has {value!r}. Give a finite number.")
    number = float(value)
    nearest = float(np.clip(number, spec.low, spec.high))
    if isinstance(spec, Discrete):
        nearest = float(spec.at(spec.index(np.array(number))))
    if not math.isclose(number, nearest, rel_tol=_SINGLE_PRECISION):
        raise ValueError(
            f"{name} has {value!r}, which is no value of {spec}. The nearest is {nearest:g}."
        )
    return nearest


def _parents_first(clauses: dict[int, list[Clause]], labels: Sequence[Hashable]) -> list[int]:
    """Order the conditional inputs so that each comes after its parents. Refuse a circle."""
    parents = {child: [clause.parent for clause in clauses[child]] for child in clauses}
    try:
        order = list(graphlib.TopologicalSorter(parents).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(repr(labels[i]) for i in error.args[1])
        raise ValueError(f"The when of inputs form a circle: {circle}. Drop one.") from None
    return [i for i in order if i in clauses]


def middle(spec: Input) -> float:
    """Return the number in the middle of an input's scale, which is nearest to all the others."""
    if isinstance(spec, Discrete):
        return float(spec.share(np.array([0.5]))[0])
    if spec.log and spec.low < spec.high:
        return math.sqrt(spec.low) * math.sqrt(spec.high)
    return spec.low / 2 + spec.high / 2
