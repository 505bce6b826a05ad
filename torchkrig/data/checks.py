"""Checks of single arguments, shared by the models and the search. Each raises ``ValueError``."""

import math
import numbers
from collections.abc import Collection, Hashable, Sequence

import torch
from torch import Tensor


class OptionError(ValueError):
    """A search was set up in a way that no later step can mend."""


def require_finite(
    data: Tensor,
    name: str,
    cure: str = "Drop or replace that row.",
    columns: Sequence[Hashable] | None = None,
) -> None:
    """Refuse NaN and infinity, and say where the first one is.

    Args:
        data: A table, ``... x n x c``.
        name: What the error calls the table.
        cure: The error's advice.
        columns: The labels of the ``c`` columns, if they have any.
    """
    bad = ~data.isfinite()
    if not bad.any():
        return
    index = bad.nonzero()[0].tolist()
    *batch, row, column = index
    value = data[tuple(index)].item()
    shown = "NaN" if math.isnan(value) else value
    if columns and len(columns) == data.shape[-1]:
        column = columns[column]
    where = f"row {row}, column {column!r}"
    if batch:
        where += f" of batch {tuple(batch)}"
    raise ValueError(f"{name} has {shown} in {where}. {cure}")


def one_of(value: object, name: str, choices: Collection[str | None]) -> None:
    """Refuse a ``value`` of the argument ``name`` that is not among the ``choices``."""
    if not isinstance(value, str | None) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"{name} must be one of {listed}, not {value!r}.")


def whole_number(value: object, name: str, least: int = 1) -> int:
    """Return the argument ``name`` as an int. Refuse all but integers of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def usable_device(device: torch.device | str | int) -> torch.device:
    """Return the device as a tensor on it would name it. Refuse one that cannot serve.

    A device cannot serve if this machine lacks it, or if it lacks float64, as Apple's MPS does.
    """
    try:
        return torch.empty(0, dtype=torch.float64, device="cpu").to(device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(f"device={device!r} cannot be used here ({error}). Try 'cpu'.") from None


def known_format(version: int, latest: int, what: str) -> None:
    """Refuse stored data that a later release wrote.

    Args:
        version: The number of the data's format.
        latest: The highest number that this release reads.
        what: What the error calls the data.
    """
    if version > latest:
        raise ValueError(
            f"This {what} was saved in format {version}, and this torchkrig reads formats up to "
            f"{latest}. Upgrade torchkrig to open it."
        )
