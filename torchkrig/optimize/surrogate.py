"""Building and fitting the user's choice of model on working data."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.exceptions import BotorchWarning
from botorch.fit import fit_fully_bayesian_model_nuts, fit_gpytorch_mll
from botorch.models import ModelListGP
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from gpytorch.models import ExactGP
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor

from torchkrig.models.adaptive import AdaptiveKriging
from torchkrig.models.base import KrigingModel
from torchkrig.models.relaxed import RelaxedGP

ModelFactory = Callable[[Tensor, Tensor], Any]

SEARCHING = partial(AdaptiveKriging, submodels="modes", num_submodels=3, bowl=True, max_rows=None)
"""The weighted modes steer a search as well as the draws do, at a fraction of the cost."""


class OptionError(ValueError):
    """The search was set up in a way that no later step can mend."""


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


def refuse_user_units(model: Any) -> None:
    """Refuse options that were meant for the user's data, which the model never sees."""
    for part in model.models if isinstance(model, ModelListGP) else [model]:
        if isinstance(part, KrigingModel) and (names := part._options_in_user_units()):
            raise OptionError(
                f"The model's {', '.join(names)} would be read in working units: inside the search "
                "a model sees the unit cube, and outputs warped, standardised and negated. Leave "
                "that out, or fit the model yourself to result.X and result.Y."
            )


def check_factory(factory: Any, d: int) -> None:
    """Find what is wrong with ``model`` before an evaluation is spent, where that can be seen."""
    if isinstance(factory, torch.nn.Module) or not callable(factory):
        raise OptionError("model must be a class or a function (train_X, train_Y), not a model.")
    if (
        isinstance(factory, partial)
        and isinstance(factory.func, type)
        and issubclass(factory.func, KrigingModel)
    ):
        # Whether a named trend has too many terms depends on the data.
        options = {k: v for k, v in factory.keywords.items() if k != "trend" or callable(v)}
        X = torch.from_numpy(np.random.default_rng(0).random((200, d)))
        options["seed"] = 0
        refuse_user_units(factory.func(X, X[:, :1], **options))


def fit(model: Any) -> Any:
    """Fit a model in whichever way suits its class. One with no such way is taken as fitted."""
    if isinstance(model, KrigingModel):
        return model.fit()
    if hasattr(model, "pyro_model"):
        fit_fully_bayesian_model_nuts(model, disable_progbar=True)
    elif isinstance(model, ModelListGP):
        fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
    elif isinstance(model, ExactGP):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    elif callable(getattr(model, "fit", None)):
        model.fit()
    return model


def relaxed_by_role(
    model: RelaxedGP, X: Any, Y: Tensor, num_objectives: int, maximize: bool
) -> list[RelaxedGP]:
    """With that model's options, one of the objectives' best tail and one of the constraints' 0."""
    options: dict[str, Any] = dict(model._options, maximize=maximize)
    models = [type(model)(X, Y[:, :num_objectives], **options)]
    if Y.shape[-1] > num_objectives:
        options["interest"] = "zero"
        models.append(type(model)(X, Y[:, num_objectives:], **options))
    return models


class Surrogate:
    """Keeps the model from step to step, so that each fit starts from the last."""

    def __init__(self, factory: ModelFactory, num_objectives: int):
        self._factory = SEARCHING if factory is AdaptiveKriging else factory
        self._num_objectives = num_objectives
        self._parts: list[Any] = []
        self.relaxes = getattr(factory, "func", factory) is RelaxedGP

    def fitted(self, X: Tensor, Y: Tensor) -> Any:
        """The model of ``n x d`` and ``n x outputs`` working data."""
        earlier, self._parts = self._parts, []  # After a failure, start afresh.
        if earlier and hasattr(earlier[0], "refit"):
            columns = Y.tensor_split([self._num_objectives], -1) if len(earlier) > 1 else [Y]
            parts = [part.refit(X, own) for part, own in zip(earlier, columns, strict=True)]
        else:
            parts = [self._factory(X, Y)]
            refuse_user_units(parts[0])
            if isinstance(parts[0], RelaxedGP):
                parts, self.relaxes = (
                    relaxed_by_role(parts[0], X, Y, self._num_objectives, True),
                    True,
                )
            parts = [fit(part) for part in parts]
        self._parts = parts
        return as_one(parts)


def as_one(parts: list[Any]) -> Any:
    """One model of all the parts' outputs."""
    if len(parts) == 1:
        return parts[0]
    return ModelListGP(*(p.subset_output([j]) for p in parts for j in range(p.num_outputs)))


def lengthscales_of(model: Any, d: int) -> np.ndarray | None:
    """Typical lengthscales of the model's first output, if it shows any."""
    model = model.models[0] if isinstance(model, ModelListGP) else model
    scales: Any
    if isinstance(model, KrigingModel):
        scales, weights = model.lengthscales, model.weights.abs()
        if model.num_outputs > 1:
            scales, weights = scales[0], weights[0]
        scales = (weights / weights.sum() @ scales.clamp(1e-6, 1e6).log()).exp()
    else:
        kernel = getattr(model, "covar_module", None)
        scales = getattr(getattr(kernel, "base_kernel", kernel), "lengthscale", None)
    if scales is None or scales.shape[-1] != d:
        return None
    return scales.detach().reshape(-1, d)[0].cpu().numpy()


def posterior_mean(model: Any, X: Tensor) -> Tensor:
    """``N x outputs``, averaged over an ensemble."""
    with torch.no_grad():
        posterior = model.posterior(X.unsqueeze(-2))
        return getattr(posterior, "mixture_mean", posterior.mean).squeeze(-2)


def noise_deviation(model: Any, X: Tensor) -> np.ndarray:
    """The deviation of the noise that the model sees in each output."""
    if isinstance(model, KrigingModel) and not hasattr(model, "outcome_transform"):
        return model.likelihood.noise.sqrt().flatten().cpu().numpy()
    with torch.no_grad():
        plain, noisy = (
            model.posterior(X[:1], observation_noise=flag).variance for flag in (False, True)
        )
    return (noisy - plain).clamp_min(0).reshape(-1, plain.shape[-1]).mean(0).sqrt().cpu().numpy()
