"""Which of the core's columns belong to which input."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

HOT = math.sqrt(0.5)
"""The height of a one-hot column, which puts two options at a distance of 1."""


class Columns:
    """``numeric`` inputs of one column each, then categories with ``sizes`` columns each.

    A category has a one-hot column for each option, or one column of 0 and 1 if it is a switch.
    Without categories every method returns its argument.
    """

    def __init__(self, numeric: int, sizes: tuple[int, ...], device: torch.device):
        self.numeric, self.sizes, self._device = numeric, sizes, device
        self.inputs, self.width = numeric + len(sizes), numeric + sum(sizes)
        self._counts = np.array((1,) * numeric + sizes)

    def _tensor(self, values: np.ndarray) -> Tensor:
        with torch.inference_mode(False):  # It is cached, and may meet autograd later.
            return torch.from_numpy(values).to(self._device)

    @cached_property
    def owners(self) -> Tensor:
        """Each column's input."""
        return self._tensor(np.arange(self.inputs).repeat(self._counts))

    @cached_property
    def counts(self) -> Tensor:
        """Each input's number of columns."""
        return self._tensor(self._counts)

    @cached_property
    def one_hot(self) -> Tensor:
        """The indices of the columns that stand for one option each."""
        return self._tensor(np.flatnonzero(self._counts.repeat(self._counts) > 1))

    def spread(self, values: Tensor) -> Tensor:
        """``... x inputs`` to ``... x width``: each column takes its input's value."""
        return values.index_select(-1, self.owners) if self.sizes else values

    def total(self, values: Tensor, dim: int = -1) -> Tensor:
        """Sum each input's columns along ``dim``. It is the transpose of ``spread``."""
        if not self.sizes:
            return values
        shape = list(values.shape)
        shape[dim] = self.inputs
        return values.new_zeros(shape).index_add_(dim, self.owners, values)

    def mean(self, values: Tensor) -> Tensor:
        """``... x width`` to ``... x inputs``."""
        return self.total(values) / self.counts if self.sizes else values

    def gap(self, power: Tensor | float) -> Tensor | float:
        """The distance, in the norm of that power, that a step of 1 or a change of option spans."""
        if not self.sizes:
            return 1.0
        return (1 + (self.counts > 1).double()) ** (1 / power - 0.5)
