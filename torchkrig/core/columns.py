"""Which of the core's columns belong to which input.

A category reaches the core as several one-hot columns, which share one lengthscale. ``Columns``
maps between what there is one of for each input and what there is one of for each column.
"""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchkrig.core.transfer import upload

ONE_HOT_HEIGHT = math.sqrt(0.5)
"""The height of a one-hot column, which puts two options at a distance of 1."""


class Columns:
    """The numeric inputs, which have one column each, followed by the categories.

    A category has a one-hot column for each option, or one column of 0 and 1 if it is a switch.
    Without categories, ``spread``, ``total`` and ``mean`` return their argument.

    Args:
        numeric: The number of numeric inputs.
        sizes: The number of columns of each category.
        device: Where the tensors to be mapped are.

    Attributes:
        inputs: The number of inputs.
        width: The number of columns.
    """

    def __init__(self, numeric: int, sizes: tuple[int, ...], device: torch.device):
        self.numeric = numeric
        self.sizes = sizes
        self.inputs = numeric + len(sizes)
        self.width = numeric + sum(sizes)
        self._device = device
        self._counts = np.array((1,) * numeric + sizes)

    def _to_device(self, values: np.ndarray) -> Tensor:
        with torch.inference_mode(False):  # It is cached, and may meet autograd later.
            return upload(values, self._device)

    @cached_property
    def owners(self) -> Tensor:
        """The index of each column's input, of shape ``width``."""
        return self._to_device(np.arange(self.inputs).repeat(self._counts))

    @cached_property
    def counts(self) -> Tensor:
        """The number of each input's columns, of shape ``inputs``."""
        return self._to_device(self._counts)

    @cached_property
    def one_hot(self) -> Tensor:
        """The indices of the columns that stand for one option each."""
        count_by_column = self._counts.repeat(self._counts)
        return self._to_device(np.flatnonzero(count_by_column > 1))

    def spread(self, values: Tensor) -> Tensor:
        """Give each column its input's value: ``... x inputs`` becomes ``... x width``."""
        if not self.sizes:
            return values
        return values.index_select(-1, self.owners)

    def total(self, values: Tensor, dim: int = -1) -> Tensor:
        """Sum each input's columns along ``dim``. This is the transpose of ``spread``."""
        if not self.sizes:
            return values
        shape = list(values.shape)
        shape[dim] = self.inputs
        return values.new_zeros(shape).index_add_(dim, self.owners, values)

    def mean(self, values: Tensor) -> Tensor:
        """Average each input's columns: ``... x width`` becomes ``... x inputs``."""
        if not self.sizes:
            return values
        return self.total(values) / self.counts

    def unit_distance(self, power: Tensor | float) -> Tensor | float:
        """Measure a unit change of each input: a step of 1 in a number, or another option.

        Args:
            power: The power of the norm, as one number or ``... x 1``.

        Returns:
            The length of each change in that norm, ``... x inputs``, or 1 without categories.
        """
        if not self.sizes:
            return 1.0
        # Another option moves two columns by 2^-0.5, which has the length 2^(1/power - 0.5).
        columns_moved = 1 + (self.counts > 1).double()
        return columns_moved ** (1 / power - 0.5)
