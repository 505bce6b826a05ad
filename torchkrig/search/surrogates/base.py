"""What the search asks of a surrogate.

A model of several runs has them as its batch dimension. A model of one run has no batch
dimension, as other people's models and criteria expect.
"""

from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from botorch.models.model import Model

from torchkrig.data.observations import Observations

ModelFactory = Callable[..., Model]
CatDims = dict[int, range]
T = TypeVar("T")


class Part(NamedTuple):
    """A model of some of the outputs."""

    outputs: list[int]
    model: Model


class Earlier(NamedTuple, Generic[T]):
    """Some runs of what an earlier step left. A cohort may draw its runs from several of these."""

    source: T
    positions: np.ndarray  # of the runs in the source


class Due(NamedTuple):
    """How much fitting a step calls for. A surrogate may always do more."""

    has_new_rows: bool
    refit: np.ndarray  # for each run, whether its hyperparameters are to be estimated again
    explore: bool  # whether to look for other modes of their posterior, too


class Surrogate(Protocol):
    """Fits one kind of model to working data."""

    takes_batches: bool
    """Whether it fits several runs as one model."""

    def fit(self, data: Observations, cat_dims: CatDims, roles: list[str]) -> list[Part]:
        """Fit from cold.

        Args:
            data: In working units.
            cat_dims: The options of each input that is a category.
            roles: ``"maximize"`` or ``"constraint"``, for each output.

        Returns:
            One model of all the outputs, or one for each role.
        """

    def refit(
        self, data: Observations, cat_dims: CatDims, earlier: Sequence[Earlier[Model]], due: Due
    ) -> Model:
        """Fit, starting from the ``earlier`` models, which together hold the data's runs."""

    def layout(self, model: Model) -> object:
        """A key that is the same for the models whose runs can be joined in one batch."""
