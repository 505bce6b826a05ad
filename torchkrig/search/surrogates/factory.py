"""Calling the user's ``model``: what it takes, what it must not be given, and how it is fitted.

The search asks what a model can do. With ``refit`` it is started warm, with ``for_role`` it is
told what each output is for, and with ``similar`` and ``options_in_user_units`` it is taken to
scale its own data.
"""

import inspect
import warnings
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.fit import fit_fully_bayesian_model_nuts, fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.models.model import Model
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from gpytorch.models import ExactGP
from torch import Tensor

from torchkrig.core.draws import Seeded
from torchkrig.data.checks import OptionError
from torchkrig.data.observations import Observations
from torchkrig.data.tables import Table
from torchkrig.search.surrogates.base import CatDims, ModelFactory, Part

_TRIAL_ROWS = 200  # of the data on which a model's options are tried


def kind_of(factory: ModelFactory) -> ModelFactory:
    """The class or the function inside a ``functools.partial``."""
    return factory.func if isinstance(factory, partial) else factory


def given_options(factory: ModelFactory) -> dict[str, Any]:
    """The keywords that a ``functools.partial`` fixes."""
    return factory.keywords if isinstance(factory, partial) else {}


def takes(factory: ModelFactory, name: str) -> bool:
    """Whether the factory has an argument of that name."""
    try:
        return name in inspect.signature(factory).parameters
    except (TypeError, ValueError):
        return False


def scales_itself(model: object) -> bool:
    """Whether a model or its class takes data in any units, as the library's models do."""
    return hasattr(model, "similar") and hasattr(model, "options_in_user_units")


def takes_roles(model: object) -> bool:
    """Whether a model or its class is told what each output is for, in place of a warp."""
    return hasattr(model, "for_role")


def check(factory: ModelFactory, width: int | None) -> None:
    """Find what is wrong with ``model`` before an evaluation is spent, where that can be seen.

    Args:
        factory: The user's ``model``.
        width: The number of the model's inputs, if it is known.
    """
    if isinstance(factory, torch.nn.Module) or not callable(factory):
        raise OptionError("model must be a class or a function (train_X, train_Y), not a model.")
    options = dict(given_options(factory))
    if not (width and options and scales_itself(kind_of(factory))):
        return
    options.pop("max_rows", None)
    if not callable(options.get("trend")):  # Whether it has too many terms depends on the data.
        options.pop("trend", None)
    X = torch.from_numpy(np.random.default_rng(0).random((_TRIAL_ROWS, width)))
    refuse_user_units(kind_of(factory)(X, X[:, :1], **options | {"seed": 0}))


def refuse_user_units(model: Model) -> None:
    """Refuse options that were meant for the user's data, which the model never sees."""
    for part in getattr(model, "models", [model]):
        if not scales_itself(part):
            continue
        names = part.options_in_user_units()
        if names:
            raise OptionError(
                f"The model's {', '.join(names)} would be read in working units: inside the search "
                "a model sees the unit cube, and outputs warped, standardised and negated. Leave "
                "that out, or fit the model yourself to result.X and result.Y."
            )


def build(factory: ModelFactory, data: Observations, cat_dims: CatDims, seed: int) -> Model:
    """An unfitted model of working data, with what it takes of the variances and categories."""
    options: dict[str, Any] = {}
    if data.Yvar is not None and takes(factory, "train_Yvar"):
        options["train_Yvar"] = data.Yvar
    if cat_dims:
        options["cat_dims"] = cat_dims if scales_itself(kind_of(factory)) else list(cat_dims)
    with Seeded(seed):
        model = factory(data.X, data.Y, **options)
    if data.Yvar is None or "train_Yvar" in options:
        return model
    if scales_itself(model):
        return model.similar(*data)
    warnings.warn("Yvar is ignored, since model has no argument train_Yvar.", stacklevel=2)
    return model


def split_by_role(
    model: Model, X: Table, Y: Tensor, Yvar: Tensor | None, roles: list[str]
) -> list[Part]:
    """Unfitted models like this one: one for each role if it takes roles, and else just itself."""
    if not takes_roles(model):
        return [Part(list(range(len(roles))), model)]
    parts = []
    for role in dict.fromkeys(roles):
        outputs = [j for j, other in enumerate(roles) if other == role]
        tables = [table[..., outputs] for table in (Y, Yvar) if table is not None]
        parts.append(Part(outputs, model.for_role(role, X, *tables)))
    return parts


def train(model: Model) -> Model:
    """Fit a model in whichever way suits its class. One with no such way is taken as fitted."""
    if hasattr(model, "pyro_model"):
        fit_fully_bayesian_model_nuts(model, disable_progbar=True)
    elif isinstance(model, ModelListGP):
        fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
    elif isinstance(model, ExactGP):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    elif callable(getattr(model, "fit", None)):
        model.fit()
    return model
