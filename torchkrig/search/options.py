"""What the user chose for a search, and the fixed things that follow from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from torchkrig.acquisition.criteria import CriterionFactory, wanted_arguments
from torchkrig.data import checks
from torchkrig.search.goals import Goal
from torchkrig.search.regions import REGIONS
from torchkrig.search.settings import Settings
from torchkrig.search.surrogates import ModelFactory, Surrogate, factory, surrogate_for
from torchkrig.space.coding import View
from torchkrig.space.space import Space


@dataclass(frozen=True)
class SearchOptions:
    """The arguments of ``minimize`` that decide the next point. Its fields are a stored format."""

    model: ModelFactory
    acquisition: CriterionFactory | str
    region: str | None
    warp: str | None
    noisy: bool | None
    device: torch.device
    has_baseline: bool = False
    has_gradients: bool = False

    def check(self, space: Space | None) -> None:
        """Refuse what cannot work, in that space if it is known."""
        checks.one_of(self.region, "region", REGIONS)
        checks.one_of(self.warp, "warp", ("auto", None))
        factory.check(self.model, None if space is None else view_for(self.model, space).width)
        if self.acquisition != "auto":
            wanted_arguments(self.acquisition)

    @property
    def criterion(self) -> CriterionFactory | None:
        """The user's own criterion, if they gave one."""
        return self.acquisition if callable(self.acquisition) else None


def view_for(model: ModelFactory, space: Space) -> View:
    """How a model takes the codes of a space."""
    return View(space, takes_indices=bool(space.choices) and factory.takes(model, "cat_dims"))


@dataclass(frozen=True)
class Setup:
    """All that the runs of a search have in common."""

    space: Space
    goal: Goal
    options: SearchOptions
    settings: Settings
    seed: int  # of the models' own draws
    vector_constraints: int = 0  # how many constraints follow the vector, in the history's vectors

    @cached_property
    def view(self) -> View:
        """How the model takes the codes."""
        return view_for(self.options.model, self.space)

    @cached_property
    def surrogate(self) -> Surrogate:
        """What fits the models of the outputs."""
        return surrogate_for(self.options.model, self.space.is_nearly_box, self.seed)

    @property
    def most_rows(self) -> float:
        """How many rows a model is fitted to. The user's ``max_rows`` overrules the setting."""
        most = factory.given_options(self.options.model).get("max_rows", self.settings.most_rows)
        return np.inf if most is None else most

    def model_inputs(self, X: np.ndarray) -> np.ndarray:
        """Rows, ``... x d``, as the model takes them."""
        codes = self.space.encode(X)
        return codes if self.view.changes_nothing else self.view(torch.from_numpy(codes)).numpy()
