"""The user's choice of model. The search asks what a model can do, never what class it is."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Protocol, Self, runtime_checkable

import numpy as np
import torch
from botorch.exceptions import BotorchWarning
from botorch.fit import fit_fully_bayesian_model_nuts, fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.models.model import Model
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from gpytorch.models import ExactGP
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from torchkrig.data.checks import OptionError
from torchkrig.data.tables import Table
from torchkrig.models.adaptive import AdaptiveKriging

ModelFactory = Callable[[Tensor, Tensor], Model]

SEARCHING = partial(AdaptiveKriging, submodels="modes", num_submodels=3, bowl=True, max_rows=None)
"""The weighted modes steer a search as well as the draws do, at a fraction of the cost."""


@runtime_checkable
class Refittable(Protocol):
    """A model that can start from its last fit."""

    def refit(self, train_X: Table, train_Y: Table) -> Self: ...


@runtime_checkable
class SelfScaling(Protocol):
    """A model that takes data in any units, and knows which of its options depend on them."""

    def similar(self, train_X: Table, train_Y: Table) -> Self: ...
    def options_in_user_units(self) -> list[str]: ...


@runtime_checkable
class GoalOriented(Protocol):
    """A model that is told what each output is for. It takes the place of a warp."""

    def by_role(self, X: Table, Y: Tensor, objectives: int, maximize: bool) -> list[Self]: ...


@contextlib.contextmanager
def own_randomness(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch for the block and restore it afterwards; mute numerical chatter meanwhile."""
    cuda = device.type == "cuda"
    with torch.random.fork_rng([device] * cuda, device_type="cuda"), warnings.catch_warnings():
        torch.default_generator.manual_seed(seed)
        if cuda:
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        for category in (BotorchWarning, NumericalWarning):
            warnings.simplefilter("ignore", category)
        warnings.filterwarnings("ignore", "train_X repeats a row")
        yield


def _refuse_user_units(model: Model) -> None:
    """Refuse options that were meant for the user's data, which the model never sees."""
    for part in getattr(model, "models", [model]):
        if isinstance(part, SelfScaling) and (names := part.options_in_user_units()):
            raise OptionError(
                f"The model's {', '.join(names)} would be read in working units: inside the search "
                "a model sees the unit cube, and outputs warped, standardised and negated. Leave "
                "that out, or fit the model yourself to result.X and result.Y."
            )


def check_factory(factory: ModelFactory, width: int) -> None:
    """Find what is wrong with ``model`` before an evaluation is spent, where that can be seen."""
    if isinstance(factory, torch.nn.Module) or not callable(factory):
        raise OptionError("model must be a class or a function (train_X, train_Y), not a model.")
    if isinstance(factory, partial) and isinstance(factory.func, SelfScaling):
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


def fit_parts(
    factory: ModelFactory, X: Tensor, Y: Tensor, num_objectives: int, earlier: list[Model]
) -> list[Model]:
    """Models of all the columns of working data, each started from an ``earlier`` one if it can."""
    if earlier and isinstance(earlier[0], Refittable):
        columns = Y.tensor_split([num_objectives], -1) if len(earlier) > 1 else [Y]
        return [part.refit(X, own) for part, own in zip(earlier, columns, strict=True)]
    model = (SEARCHING if factory is AdaptiveKriging else factory)(X, Y)
    _refuse_user_units(model)
    parts = (
        model.by_role(X, Y, num_objectives, True) if isinstance(model, GoalOriented) else [model]
    )
    return [fit(part) for part in parts]


def as_one(parts: list[Model]) -> Model:
    """One model of all the parts' outputs."""
    if len(parts) == 1:
        return parts[0]
    return ModelListGP(*(p.subset_output([j]) for p in parts for j in range(p.num_outputs)))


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


def noise_deviation(model: Model, X: Tensor) -> np.ndarray:
    """The deviation of the noise that the model sees in each output."""
    own = isinstance(model, SelfScaling) and not hasattr(model, "outcome_transform")
    if own:  # Its likelihood is in the units of the data.
        return model.likelihood.noise.sqrt().flatten().cpu().numpy()
    with torch.no_grad():
        plain, noisy = (
            model.posterior(X[:1], observation_noise=flag).variance for flag in (False, True)
        )
    return (noisy - plain).clamp_min(0).reshape(-1, plain.shape[-1]).mean(0).sqrt().cpu().numpy()
