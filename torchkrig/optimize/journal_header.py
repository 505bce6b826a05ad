"""A journal's first line, which says what problem it is for.

A journal is only continued for the same inputs and outputs. It also remembers the seed and the
initial design, so that the same call resumes the same search.
"""

import json
from typing import Any

from torchkrig.data.categories.options import key
from torchkrig.optimize.fidelities import Fidelities
from torchkrig.optimize.initial import InitialDesign
from torchkrig.optimize.journal_file import JournalFile
from torchkrig.optimize.outputs import Outputs
from torchkrig.space import inputs
from torchkrig.space.space import Space

FORMAT = 4
# Limits are not among these: a journal has the outputs themselves, so their limits may change.
# Nor are fidelities: each line names its level, so levels may be added and costs may change.
_PROBLEM_FIELDS = (
    "bounds",
    "names",
    "conditions",
    "objectives",
    "has_loss",
    "num_objectives",
    "num_constraints",
    "directions",
)
_NOT_IN_BOUNDS = ("features", "when")

Header = dict[str, Any]


def new_header(
    space: Space, outputs: Outputs, seed: int, design: InitialDesign, fidelities: Fidelities | None
) -> Header:
    """Return the header of a new journal. The arguments are those of ``Journal``."""
    _require_storable_options(space)
    names = space.notation.names
    x0 = None if design.baseline is None else design.baseline.tolist()
    return {
        "journal": "torchkrig",
        "format": FORMAT,
        "bounds": _describe_inputs(space),
        "names": None if names is None else [str(name) for name in names],
        "conditions": space.described_conditions(),
        **outputs.header(),
        "seed": seed,
        "initial": design.size,
        "central": design.central,
        "x0": None if x0 is None else space.notation.user_values(x0),
        "fidelities": fidelities and [list(level) for level in fidelities.prices.items()],
    }


def _require_storable_options(space: Space) -> None:
    for column, options in space.notation.options.items():
        for option in options:
            if not _survives_json(option):
                raise ValueError(
                    f"A journal cannot hold the option {option!r} of {space.label(column)!r}. "
                    "Use text, numbers, True, False, None, or lists or dicts of those: give it a "
                    "name, and look that up inside fun."
                )


def _survives_json(option: object) -> bool:
    try:
        restored = json.loads(json.dumps(option, allow_nan=False))
        return key(restored) == key(option)
    except (TypeError, ValueError):
        return False


def _describe_inputs(space: Space) -> list[Any]:
    """Return each input as plain data: a pair of bounds, or a dict with its ``kind``."""
    if space.inferred:  # The inputs are the columns of a table of candidates.
        return [{"kind": "column"}] * space.d
    entries = []
    for kind in space.inputs:
        entry = inputs.stored(kind)
        if isinstance(entry, dict):
            entry = {name: value for name, value in entry.items() if name not in _NOT_IN_BOUNDS}
        entries.append(entry)
    return entries


def check_header(found: Any, expected: Header, file: JournalFile) -> None:
    """Refuse a file whose header is foreign, newer, damaged or for another problem.

    Args:
        found: The record that stands in the file as a header.
        expected: The header that a new journal for this problem would get.
        file: The file, which is released if it is refused.
    """
    if not isinstance(found, dict) or found.get("journal") != "torchkrig":
        raise file.refuse_as_foreign()
    version = found.get("format")
    if not isinstance(version, int):
        raise file.refuse_as_foreign()
    if version > FORMAT:
        problem = f"has format {version}, newer than the {FORMAT} that this release reads"
        raise file.refuse(problem, "Upgrade torchkrig.")
    if type(found.get("seed")) is not int or type(found.get("initial")) is not int:
        raise file.refuse("is damaged in its header", "Restore its seed and initial.")

    # Format 1 has no directions.
    found = {"directions": ["minimize"] * expected["num_objectives"]} | found
    for field in _PROBLEM_FIELDS:
        stored = found.get(field)
        current = expected.get(field)
        if not _is_compatible(field, stored, current):
            problem = f"was written with different {field}: {stored}, not {current}"
            raise file.refuse(problem, "Use the same, or choose another path.")


def _is_compatible(field: str, stored: Any, current: Any) -> bool:
    """Whether a field of the file's header lets the current problem continue that file."""
    if field == "names" and (stored is None or current is None):
        return True
    if field == "bounds" and isinstance(stored, list) and len(stored) == len(current):
        return all(map(_is_same_input, stored, current))
    return stored == current


def _is_same_input(stored: Any, current: Any) -> bool:
    """Whether two entries of ``bounds`` describe the same input.

    A table may grow, and options and levels are matched by value, so those need not be equal.
    """
    stored_kind = stored.get("kind") if isinstance(stored, dict) else None
    current_kind = current.get("kind") if isinstance(current, dict) else None
    if "column" in (stored_kind, current_kind):
        return True
    if stored_kind == current_kind and stored_kind in ("choice", "levels"):
        return True
    return stored == current
