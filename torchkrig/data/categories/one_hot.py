"""From the numbers that stand for options to the core's one-hot columns, and back."""

import hashlib
import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.columns import HOT
from torchkrig.data.categories.cat_dims import UNSEEN, CategoryInputs

_SINGLE = torch.finfo(torch.float32).eps


_SPARE = 0


def _columns(categories: CategoryInputs) -> list[tuple[int, float, object]]:
    """Each column's input, code and option."""
    columns = []
    for i, options in categories.items():
        values = options.codes if options.by_value else options.values
        own = [(i, *pair) for pair in zip(options.codes, values, strict=True)]
        switch = options.closed and len(own) == 2
        columns += own[switch:] + [(i, math.nan, None)] * (not options.closed)
    return columns


def fingerprints(categories: CategoryInputs) -> list[list[int]]:
    """Two integers for each column, its input and its option, that do not depend on the data."""

    def digest(option: object) -> int:
        return int.from_bytes(hashlib.blake2b(repr(option).encode(), digest_size=7).digest())

    columns = _columns(categories)
    return [[i, _SPARE if math.isnan(code) else digest(option)] for i, code, option in columns]


def sources(old: list[list[int]], new: list[list[int]]) -> list[int]:
    """For each of the ``new`` fingerprints, the ``old`` column of that option or else the spare."""
    places = {(i, option): place for place, (i, option) in enumerate(old)}
    found = [places.get((i, option), places.get((i, _SPARE), -1)) for i, option in new]
    switches = [{i: n == 1 for i, n in Counter(i for i, _ in own).items()} for own in (old, new)]
    if -1 in found or switches[0] != switches[1]:
        raise ValueError(
            "The state_dict is for other categories or options. Build the model with the "
            "cat_dims of the one that was saved."
        )
    return found


@dataclass(frozen=True)
class OneHot:
    """One column for each option. A choice between just two has one in all, for the second.

    An input whose list is open ends in a spare column, with a code of NaN, for all other options.
    """

    owners: Tensor  # L, the user's input that each column belongs to, ascending
    codes: Tensor  # L

    @classmethod
    def of(cls, categories: CategoryInputs, like: Tensor) -> "OneHot":
        """The columns of those inputs, on the device of ``like``."""
        owners, codes, _ = zip(*_columns(categories), strict=True)
        return cls(torch.tensor(owners).to(like.device), like.new_tensor(codes))

    @cached_property
    def sizes(self) -> dict[int, int]:
        """Each input's number of columns."""
        inputs, counts = np.unique(self.owners.cpu().numpy(), return_counts=True)
        return dict(zip(inputs.tolist(), counts.tolist(), strict=True))

    @cached_property
    def _tables(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """Each column's height and tolerance, and which columns (``L x L``) a spare one backs."""
        with torch.inference_mode(False):
            together = (self.owners.unsqueeze(-1) == self.owners).double()
            heights = torch.ones_like(self.codes).where(together.sum(-1) == 1, HOT)
            # A fraction such as 0.1 is the same option in float32.
            tolerance = (self.codes != self.codes.round()) * self.codes.abs() * _SINGLE
            spare = self.codes.isnan()
            return heights, tolerance, together * spare if spare.any() else None

    def __call__(self, X: Tensor) -> Tensor:
        """``... x N x d`` to ``... x N x L``."""
        heights, tolerance, backs = self._tables
        hot = ((X.detach().index_select(-1, self.owners) - self.codes).abs() <= tolerance).double()
        if backs is not None:
            hot = hot + (backs.diagonal() - hot @ backs).clamp_min(0)
        return hot * heights

    def restore(self, X: Tensor, hot: Tensor) -> Tensor:
        """``X`` (``... x d``) with the codes that ``hot`` stands for."""
        codes = (hot.detach() > 0) * self.codes.nan_to_num(UNSEEN)
        return X.index_fill(-1, self.owners, 0).index_add(-1, self.owners, codes)
