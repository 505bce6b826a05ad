"""The surrogate for any function that builds a BoTorch model. It takes one run at a time."""

from collections.abc import Sequence

from botorch.models.model import Model

from torchkrig.data.observations import Observations
from torchkrig.search.surrogates import factory
from torchkrig.search.surrogates.base import CatDims, Due, Earlier, ModelFactory, Part


class Adapter:
    """Builds the model with ``build`` and fits it. A model that has ``refit`` is started warm."""

    takes_batches = False

    def __init__(self, build: ModelFactory, seed: int):
        self.build = build
        self.seed = seed

    def unfitted(self, data: Observations, cat_dims: CatDims) -> Model:
        """A new model of the data."""
        model = factory.build(self.build, data, cat_dims, self.seed)
        factory.refuse_user_units(model)
        return model

    def fit(self, data: Observations, cat_dims: CatDims, roles: list[str]) -> list[Part]:
        parts = factory.split_by_role(self.unfitted(data, cat_dims), *data, roles)
        return [Part(outputs, factory.train(model)) for outputs, model in parts]

    def refit(
        self, data: Observations, cat_dims: CatDims, earlier: Sequence[Earlier[Model]], due: Due
    ) -> Model:
        model = earlier[0].source
        if not due.has_new_rows:
            return model
        if not hasattr(model, "refit"):
            return factory.train(self.unfitted(data, cat_dims))
        if data.Yvar is None:
            return model.refit(data.X, data.Y)
        return model.refit(*data)

    def layout(self, model: Model) -> object:
        return None
