"""Turns the codes of a model's options into the core's one-hot columns, and back.

An input has a column for each option, with two exceptions. A closed list of just two options has
one column in all, for the second. An open list ends in a *spare* column, for all other options.
"""

import hashlib
import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.columns import ONE_HOT_HEIGHT
from torchkrig.data.categories.cat_dims import UNSEEN, CategoryInputs

_FLOAT32_EPS = torch.finfo(torch.float32).eps

# Fingerprints are stored in a state_dict, so these two are part of its format.
_SPARE_DIGEST = 0
_DIGEST_BYTES = 7  # fits a signed 64-bit integer


class _Column(NamedTuple):
    """One of the one-hot columns."""

    owner: int  # the position of its input
    code: float  # NaN for a spare column
    option: object


def _columns(categories: CategoryInputs) -> list[_Column]:
    """List the one-hot columns of all the inputs, in order."""
    columns = []
    for i, options in categories.items():
        # Numbers are taken as floats, so that 1 and 1.0 have the same fingerprint.
        values = options.codes if options.by_value else options.values
        listed = [_Column(i, *pair) for pair in zip(options.codes, values, strict=True)]
        if not options.closed:
            columns += [*listed, _Column(i, math.nan, None)]
        elif len(listed) == 2:
            columns.append(listed[1])
        else:
            columns += listed
    return columns


def fingerprints(categories: CategoryInputs) -> list[list[int]]:
    """Identify each one-hot column in a way that does not depend on the order of the options.

    Returns:
        Two integers for each column: the position of its input, and a digest of its option.
    """
    return [[column.owner, _digest(column)] for column in _columns(categories)]


def _digest(column: _Column) -> int:
    """Hash a column's option to an integer that is the same in every process."""
    if math.isnan(column.code):
        return _SPARE_DIGEST
    text = repr(column.option).encode()
    return int.from_bytes(hashlib.blake2b(text, digest_size=_DIGEST_BYTES).digest())


def sources(old: list[list[int]], new: list[list[int]]) -> list[int]:
    """Match a model's one-hot columns to those of a saved fit.

    Args:
        old: The fingerprints of the saved fit's columns.
        new: The fingerprints of the model's columns.

    Returns:
        For each new column, the index of the old one that has its option, or else of that input's
        spare column.

    Raises:
        ValueError: If the two have different categories, or a new option has no column to take.
    """
    places = {(i, digest): place for place, (i, digest) in enumerate(old)}
    matches = [(i, digest) if (i, digest) in places else (i, _SPARE_DIGEST) for i, digest in new]
    all_found = all(match in places for match in matches)
    if not all_found or _has_one_column(old) != _has_one_column(new):
        raise ValueError(
            "The state_dict is for other categories or options. Build the model with the "
            "cat_dims of the one that was saved."
        )
    return [places[match] for match in matches]


def _has_one_column(fingerprints: list[list[int]]) -> dict[int, bool]:
    """Tell for each input whether it has a single column, which is scaled unlike several."""
    counts = Counter(i for i, _ in fingerprints)
    return {i: count == 1 for i, count in counts.items()}


class _Constants(NamedTuple):
    """What ``OneHot`` needs at every call."""

    heights: Tensor  # L, the value of a column whose option is taken
    tolerances: Tensor  # L, how far a number may lie from the column's code
    to_spare: Tensor | None  # L x L, 1 where the second column is the spare of the first's input


@dataclass(frozen=True)
class OneHot:
    """The ``L`` one-hot columns of a model's categories.

    Attributes:
        owners: The position of the user's input that each column belongs to, ascending, ``L``.
        codes: The code of each column's option, or NaN for a spare column, ``L``.
    """

    owners: Tensor
    codes: Tensor

    @classmethod
    def of(cls, categories: CategoryInputs, like: Tensor) -> "OneHot":
        """Build the columns of those inputs, with the device and the precision of ``like``."""
        columns = _columns(categories)
        owners = torch.tensor([column.owner for column in columns]).to(like.device)
        codes = like.new_tensor([column.code for column in columns])
        return cls(owners, codes)

    @cached_property
    def sizes(self) -> dict[int, int]:
        """The number of columns of each input, by its position."""
        inputs, counts = np.unique(self.owners.cpu().numpy(), return_counts=True)
        return dict(zip(inputs.tolist(), counts.tolist(), strict=True))

    @cached_property
    def _constants(self) -> _Constants:
        with torch.inference_mode(False):  # The cached tensors must serve autograd later.
            same_input = (self.owners.unsqueeze(-1) == self.owners).double()
            # With these heights, any two options are 1 apart.
            is_only_column = same_input.sum(dim=-1) == 1
            heights = torch.where(is_only_column, torch.ones_like(self.codes), ONE_HOT_HEIGHT)
            # A fraction such as 0.1 is the same option in float32.
            is_fraction = self.codes != self.codes.round()
            tolerances = is_fraction * self.codes.abs() * _FLOAT32_EPS
            is_spare = self.codes.isnan()
            to_spare = same_input * is_spare if is_spare.any() else None
            return _Constants(heights, tolerances, to_spare)

    def __call__(self, X: Tensor) -> Tensor:
        """Return the one-hot columns, ``... x N x L``, of the user's points, ``... x N x d``."""
        heights, tolerances, to_spare = self._constants
        given = X.detach().index_select(-1, self.owners)
        hot = ((given - self.codes).abs() <= tolerances).double()
        if to_spare is not None:  # A spare column is on where no other of its input is.
            is_spare = to_spare.diagonal()
            hot = hot + (is_spare - hot @ to_spare).clamp_min(0)
        return hot * heights

    def restore(self, X: Tensor, hot: Tensor) -> Tensor:
        """Write the codes that one-hot columns stand for into points.

        Args:
            X: Points, ``... x d``, whose numeric inputs are kept.
            hot: Their one-hot columns, ``... x L``.

        Returns:
            The points with their codes, ``... x d``. A spare column gives ``UNSEEN``.
        """
        codes = (hot.detach() > 0) * self.codes.nan_to_num(nan=UNSEEN)
        cleared = X.index_fill(-1, self.owners, 0)
        return cleared.index_add(-1, self.owners, codes)
