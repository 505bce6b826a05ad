"""What a campaign's function returns. The rest of ``optimize/`` asks an ``Outputs``.

Each way of describing outputs is a subclass, in a file of its own.
"""

from collections.abc import Sequence
from typing import Any

from torchkrig.data import checks
from torchkrig.data.outputs import read_directions
from torchkrig.optimize.outputs.base import ChangedLength, Extras, Limit, OtherProblem, Outputs
from torchkrig.optimize.outputs.listed import Listed
from torchkrig.optimize.outputs.named import Limits, Named, Objectives
from torchkrig.optimize.outputs.vector import Vector
from torchkrig.search.loss import LossFunction

__all__ = [
    "ChangedLength",
    "Extras",
    "Limit",
    "Limits",
    "Listed",
    "Objectives",
    "OtherProblem",
    "Outputs",
    "outputs_for",
    "restore_outputs",
]

_KINDS: dict[str, type[Outputs]] = {cls.kind: cls for cls in (Listed, Named, Vector)}


def outputs_for(
    num_objectives: int,
    num_constraints: int,
    directions: str | Sequence[str] | None,
    objectives: Objectives | None,
    limits: Limits | None,
    loss: str | LossFunction | None = None,
) -> Outputs:
    """Check the arguments of ``minimize`` that describe the outputs, and put them together."""
    num_objectives = checks.whole_number(num_objectives, "num_objectives")
    num_constraints = checks.whole_number(num_constraints, "num_constraints", 0)
    if loss is not None:
        if objectives is not None or limits is not None or num_objectives > 1:
            raise ValueError(
                "loss does not go with objectives, limits or num_objectives. Let fun return the "
                "vector and then any constraints, and count those in num_constraints."
            )
        return Vector(read_directions(directions, 1), num_constraints, loss)
    if objectives is None:
        if limits is not None:
            raise ValueError("limits needs objectives. Name the objective too: objectives='mass'.")
        return Listed(read_directions(directions, num_objectives), num_constraints)

    named = Named.of(objectives, directions, limits)
    if num_constraints:
        raise ValueError(
            "num_constraints does not go with objectives. Name each constraint in limits, as in "
            "limits={'gap': (None, 0)}."
        )
    if num_objectives not in (1, len(named.directions)):
        raise ValueError(
            f"num_objectives is {num_objectives}, and objectives names {len(named.directions)}. "
            "Leave num_objectives out."
        )
    return named


def restore_outputs(stored: dict[str, Any]) -> Outputs:
    """Rebuild outputs from what their method ``stored`` returned."""
    fields = dict(stored)
    return _KINDS[fields.pop("kind")](**fields)
