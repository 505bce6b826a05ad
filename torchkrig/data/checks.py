"""Checks of single values."""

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
    """Refuse NaN and infinity in ``... x n x c``, naming the first."""
    bad = ~data.isfinite()
    if bad.any():
        *batch, row, column = index = bad.nonzero()[0].tolist()
        value = data[tuple(index)].item()
        label = columns[column] if columns and len(columns) == data.shape[-1] else column
        where = f"row {row}, column {label!r}" + (f" of batch {tuple(batch)}" if batch else "")
        raise ValueError(f"{name} has {'NaN' if value != value else value} in {where}. {cure}")


def one_of(value: object, name: str, choices: Collection[str | None]) -> None:
    """Refuse a value that is not among the choices."""
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def whole_number(value: object, name: str, least: int = 1) -> int:
    """Refuse anything but an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def usable_device(device: torch.device | str | int) -> torch.device:
    """Refuse a device that this machine lacks."""
    try:
        return torch.empty(0).to(device).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ValueError(f"device={device!r} cannot be used here ({error}). Try 'cpu'.") from None


def known_format(version: int, latest: int, what: str) -> None:
    """Refuse what a later release wrote."""
    if version > latest:
        raise ValueError(
            f"This {what} was saved in format {version}, and this torchkrig reads formats up to "
            f"{latest}. Upgrade torchkrig to open it."
        )
