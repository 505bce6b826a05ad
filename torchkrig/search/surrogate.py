"""The user's choice of model. The search asks what a model can do, never what class it is."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol, Self, cast, runtime_checkable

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
from torchkrig.data.tables import Table
from torchkrig.data.units import Units
from torchkrig.methods.adaptive.method import AdaptiveMethod
from torchkrig.models.adaptive import AdaptiveKriging

ModelFactory = Callable[..., Model]

_PATIENCE, _GROWTH = 0.12, 0.4


class SearchKriging(AdaptiveKriging):
    """``AdaptiveKriging`` for the unit cube, whose hyperparameters outlast a few new rows."""

    def method(self, units: Units) -> AdaptiveMethod:
        bounded = self.options["bounds"] is not None
        return replace(super().method(units), growth=_GROWTH, patience=_PATIENCE, bounded=bounded)

    def options_in_user_units(self) -> list[str]:
        return []


SEARCHING = partial(SearchKriging, submodels="modes", num_submodels=3, bowl=True, max_rows=None)
"""The weighted modes steer a search as well as the draws do, at a fraction of the cost."""


@runtime_checkable
class Refittable(Protocol):
    """A model that can start from its last fit."""

    def refit(self, train_X: Table, train_Y: Table) -> Self: ...


@runtime_checkable
class SelfScaling(Protocol):
    """A model that takes data in any units, and knows which of its options depend on them."""

    def similar(self, train_X: Table, train_Y: Table, *rest: Any, **changes: Any) -> Self: ...
    def options_in_user_units(self) -> list[str]: ...


@runtime_checkable
class GoalOriented(Protocol):
    """A model that is told what each output is for. It takes the place of a warp."""

    def for_role(self, role: str, X: Table, Y: Table, Yvar: Table | None = None) -> Self: ...


class WorkingData(NamedTuple):
    """What the search's models are fitted to."""

    X: Tensor  # n x width
    cat_dims: dict[int, range]
    Y: np.ndarray  # n x outputs, NaN where missing
    Yvar: np.ndarray | None  # likewise
    num_objectives: int
    fills_cube: bool  # whether the space is all of it, so that hyperparameters may be held


class Part(NamedTuple):
    """A model of some of the outputs."""

    outputs: list[int]
    model: Model


def recast(parts: list[Part], old: type[Model], new: type[Model]) -> list[Part]:
    """With their models of one class as those of another, which stores the same."""

    def changed(model: Model) -> Model:
        other = object.__new__(new)
        other.__setstate__(model.__getstate__())
        return other

    return [Part(own, changed(model) if type(model) is old else model) for own, model in parts]


def takes(factory: ModelFactory, name: str) -> bool:
    """Whether it has an argument of that name."""
    try:
        return name in inspect.signature(factory).parameters
    except (TypeError, ValueError):
        return False


def _refuse_user_units(model: Model) -> None:
    """Refuse options that were meant for the user's data, which the model never sees."""
    for part in getattr(model, "models", [model]):
        if isinstance(part, SelfScaling) and (names := part.options_in_user_units()):
            raise OptionError(
                f"The model's {', '.join(names)} would be read in working units: inside the search "
                "a model sees the unit cube, and outputs warped, standardised and negated. Leave "
                "that out, or fit the model yourself to result.X and result.Y."
            )


def check_factory(factory: ModelFactory, width: int | None) -> None:
    """Find what is wrong with ``model`` before an evaluation is spent, where that can be seen."""
    if isinstance(factory, torch.nn.Module) or not callable(factory):
        raise OptionError("model must be a class or a function (train_X, train_Y), not a model.")
    if width and isinstance(factory, partial) and isinstance(factory.func, SelfScaling):
        # Whether a named trend has too many terms depends on the data.
        options = {k: v for k, v in factory.keywords.items() if k != "trend" or callable(v)}
        X = torch.from_numpy(np.random.default_rng(0).random((200, width)))
        _refuse_user_units(factory.func(X, X[:, :1], **options | {"seed": 0}))


def fit(model: Model) -> Model:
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


def groups(Y: np.ndarray, Yvar: np.ndarray | None) -> list[list[int]]:
    """The outputs that one model can hold: with the same rows, and known noise or not."""
    known = np.zeros(Y.shape[1], bool) if Yvar is None else ~np.isnan(Yvar + Y).all(0)
    found: dict[tuple[bytes, bool], list[int]] = {}
    for j, y in enumerate(Y.T):
        found.setdefault((np.isnan(y).tobytes(), known[j]), []).append(j)
    return list(found.values())


def columns(
    Y: np.ndarray, Yvar: np.ndarray | None, outputs: list[int]
) -> tuple[list[int], list[np.ndarray]]:
    """A group's rows, and its values with any variances. An unknown variance is the mean one."""
    rows = np.flatnonzero(~np.isnan(Y[:, outputs[0]]))
    own = [table[rows][:, outputs] for table in (Y, Y * np.nan if Yvar is None else Yvar)]
    if np.isnan(own[1]).all():
        return rows.tolist(), own[:1]
    return rows.tolist(), [own[0], np.where(np.isnan(own[1]), np.nanmean(own[1], 0), own[1])]


def build(
    factory: ModelFactory, X: Tensor, tables: list[Tensor], cat_dims: dict[int, range], seed: int
) -> Model:
    """An unfitted model of working data, with what it takes of the variances and categories."""
    kind = getattr(factory, "func", factory)
    options: dict[str, Any] = {}
    if len(tables) > 1 and takes(factory, "train_Yvar"):
        options["train_Yvar"] = tables[1]
    if cat_dims:
        options["cat_dims"] = cat_dims if isinstance(kind, SelfScaling) else list(cat_dims)
    with Seeded(seed):
        model = factory(X, tables[0], **options)
    if len(tables) > 1 and "train_Yvar" not in options:
        if isinstance(model, SelfScaling):
            return model.similar(X, *tables)
        warnings.warn("Yvar is ignored, since model has no argument train_Yvar.", stacklevel=2)
    return model


def by_role(
    model: GoalOriented, X: Table, tables: list[Tensor], outputs: list[int], directions: list[str]
) -> list[Part]:
    """Unfitted models like this one: for the objectives of each direction, and for constraints."""
    roles: dict[str, list[int]] = {}
    for i, j in enumerate(outputs):
        roles.setdefault(directions[j] if j < len(directions) else "constraint", []).append(i)
    return [
        Part([outputs[i] for i in own], model.for_role(role, X, *(t[:, own] for t in tables)))
        for role, own in roles.items()
    ]


def fit_parts(
    factory: ModelFactory, data: WorkingData, earlier: list[Part], seed: int
) -> list[Part]:
    """Models of all the outputs, each started from an ``earlier`` one if it can be."""

    def own_data(outputs: list[int]) -> tuple[Tensor, list[Tensor]]:
        rows, tables = columns(data.Y, data.Yvar, outputs)
        X = data.X if len(rows) == len(data.X) else data.X[rows]
        return X, [data.X.new_tensor(table) for table in tables]

    parts = []
    for outputs in groups(data.Y, data.Yvar):
        before = [part for part in earlier if set(part.outputs) <= set(outputs)]
        if sum(len(p.outputs) for p in before) == len(outputs) and isinstance(
            before[0].model, Refittable
        ):
            for part in before:
                X, tables = own_data(part.outputs)
                parts.append(Part(part.outputs, part.model.refit(X, *tables)))
            continue
        X, tables = own_data(outputs)
        if factory is AdaptiveKriging:
            cube = np.tile([0.0, 1.0], (X.shape[-1], 1)) if data.fills_cube else None
            factory = partial(SEARCHING, bounds=cube)
        model = build(factory, X, tables, data.cat_dims, seed)
        _refuse_user_units(model)
        fresh = [Part(outputs, model)]
        if isinstance(model, GoalOriented):
            fresh = by_role(model, X, tables, outputs, ["maximize"] * data.num_objectives)
        parts += [Part(own, fit(model)) for own, model in fresh]
    return parts


def as_one(parts: list[Part]) -> Model:
    """One model of all the parts' outputs, in order."""
    if len(parts) == 1:
        return parts[0].model
    each = {
        j: model if len(own) == 1 else model.subset_output([i])
        for own, model in parts
        for i, j in enumerate(own)
    }
    return ModelListGP(*(each[j] for j in sorted(each)))


def lengthscales_of(model: Model, width: int) -> np.ndarray | None:
    """Typical lengthscales of the model's first output, if it shows any."""
    model = getattr(model, "models", [model])[0]
    kernel = getattr(model, "covar_module", None)
    scales = getattr(getattr(kernel, "base_kernel", kernel), "lengthscale", None)
    if hasattr(type(model), "lengthscales") and hasattr(type(model), "weights"):
        scales, weights = model.lengthscales, model.weights.abs()
        if model.num_outputs > 1:
            scales, weights = scales[0], weights[0]
        scales = (weights / weights.sum() @ scales.clamp(1e-6, 1e6).log()).exp()
    if scales is None or scales.shape[-1] != width:
        return None
    return scales.detach().reshape(-1, width)[0].cpu().numpy()


def noise_deviation(parts: list[Part], X: Tensor) -> np.ndarray:
    """The deviation of the noise that the models see in each output."""
    variances: dict[int, float] = {}
    for outputs, model in parts:
        if isinstance(model, SelfScaling) and not hasattr(model, "outcome_transform"):
            own = cast(Model, model).likelihood.noise.flatten()  # in the units of the data
        else:
            with torch.no_grad():
                plain, noisy = (
                    model.posterior(X[:1], observation_noise=flag) for flag in (False, True)
                )
            own = (noisy.variance - plain.variance).clamp_min(0).reshape(-1, len(outputs)).mean(0)
        variances.update(zip(outputs, own.tolist(), strict=True))
    return np.sqrt([variances[j] for j in sorted(variances)])
