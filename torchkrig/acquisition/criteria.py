"""Choosing and building the BoTorch criterion for one proposal."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.analytic import _ei_helper
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.acquisition.objective import GenericMCObjective, MCAcquisitionObjective
from botorch.models.model import Model
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor

from torchkrig.acquisition.improvement import LogImprovement
from torchkrig.acquisition.integrated import MixedLogExpectedImprovement
from torchkrig.data.checks import OptionError
from torchkrig.models.base import KrigingModel

CriterionFactory = Callable[..., AcquisitionFunction]

_BASELINE = 24  # The best points; the others have no chance of being the true best.


@dataclass(frozen=True)
class CriterionInputs:
    """What a criterion is built from, in working units: objectives are maximised."""

    model: Model
    X: Tensor  # n x d, the evaluations that may win, best first
    Y: Tensor  # n x outputs; with noise, the model's estimates
    pending: Tensor  # k x d
    num_objectives: int
    sample: Callable[[int], Tensor]  # random points of the space
    margin: float = 0.0  # by which an improvement must beat the best

    @cached_property
    def feasible(self) -> Tensor:
        """The objectives of the feasible points."""
        if not self.limits:
            return self.Y
        return self.Y[(self.Y[:, self.num_objectives :] <= 0).all(-1), : self.num_objectives]

    @property
    def limits(self) -> range:
        """Which outputs are constraints."""
        return range(self.num_objectives, self.Y.shape[-1])

    def reference(self) -> Tensor:
        """A deviation beyond the worst values seen.

        A point just beyond the front found so far would hide the parts that lie further out.
        """
        objectives = self.feasible if len(self.feasible) else self.Y[:, : self.num_objectives]
        return objectives.amin(0) - 1

    def believing_pending(self) -> "CriterionInputs":
        """As if they had come out just as predicted.

        The value to beat is the best one that is expected once they are in. Their mere mean would
        make a point a hair uphill of one of them look like a sure gain.
        """
        model, Y = believe(self.model, self.pending, exactly=True)
        X, believed = torch.cat([self.X, self.pending]), torch.cat([self.Y, Y])
        now = replace(self, model=model, X=X, Y=believed, pending=self.pending[:0])
        if self.num_objectives > 1 or not len(self.feasible):
            return now
        with torch.no_grad():
            variance = self.model.posterior(self.pending.unsqueeze(-2)).variance
        deviation = variance.reshape(len(Y), -1, Y.shape[-1]).mean(-2)[:, 0].sqrt()
        best, met = self.feasible.max(), (Y[:, 1:] <= 0).all(-1)
        gains = deviation * _ei_helper((Y[:, 0] - best) / deviation) * met
        return replace(now, margin=self.margin + float(best + gains.max() - now.feasible.max()))


def posterior_mean(model: Model, X: Tensor) -> Tensor:
    """``N x outputs``, averaged over an ensemble."""
    with torch.no_grad():
        posterior = model.posterior(X.unsqueeze(-2))
        return getattr(posterior, "mixture_mean", posterior.mean).squeeze(-2)


def believe(
    model: Model, X: Tensor, ceiling: Tensor | None = None, exactly: bool = False
) -> tuple[Model, Tensor]:
    """The model conditioned on its own mean at ``X``, capped by ``ceiling``; and that mean.

    ``exactly`` leaves no noise, or a noisy search would propose the same place again and again.
    """
    if hasattr(model, "models"):
        ceilings = [None] * len(model.models) if ceiling is None else ceiling.split(1)
        pairs = [
            believe(*own, exactly)
            for own in zip(model.models, [X] * len(ceilings), ceilings, strict=True)
        ]
        return type(model)(*(own for own, _ in pairs)), torch.cat([Y for _, Y in pairs], -1)
    Y = posterior_mean(model, X)
    Y = Y if ceiling is None else Y.minimum(ceiling)
    needed = isinstance(getattr(model, "likelihood", None), FixedNoiseGaussianLikelihood)
    if needed or (exactly and hasattr(model, "similar")):
        return model.condition_on_observations(X, Y, noise=torch.full_like(Y, 1e-6 * needed)), Y
    return model.condition_on_observations(X, Y), Y


def _objective(now: CriterionInputs) -> MCAcquisitionObjective | None:
    if now.num_objectives > 1:
        return IdentityMCMultiOutputObjective(list(range(now.num_objectives)))
    return GenericMCObjective(lambda samples, X=None: samples[..., 0]) if now.limits else None


# What a criterion's constructor can ask for, by the names that BoTorch uses.
_ARGUMENTS: dict[str, Callable[[CriterionInputs], object]] = {
    "best_f": lambda now: (
        now.feasible.max() + now.margin if len(now.feasible) else now.Y[:, 0].min()
    ),
    "X_baseline": lambda now: now.X[: _BASELINE * now.num_objectives],
    "X_observed": lambda now: now.X,
    "X_pending": lambda now: now.pending if len(now.pending) else None,
    "train_X": lambda now: now.X,
    "train_Y": lambda now: now.Y,
    "objective": _objective,
    "constraints": lambda now: [lambda Y, j=j: Y[..., j] for j in now.limits] or None,
    "ref_point": CriterionInputs.reference,
    "partitioning": lambda now: FastNondominatedPartitioning(now.reference(), now.feasible),
    "candidate_set": lambda now: now.sample(1000),
    "beta": lambda now: 4.0,
}
_ONLY_IF_REQUIRED = {"beta", "train_X", "train_Y"}


def wanted_arguments(criterion: object) -> list[str]:
    """The arguments to pass after the model. Refuse a criterion that needs an unknown one."""
    if isinstance(criterion, torch.nn.Module) or not callable(criterion):
        raise OptionError(
            "acquisition must be 'auto', a BoTorch acquisition class, or a function of the model "
            f"that builds one, not {criterion!r}."
        )
    given = criterion.keywords if isinstance(criterion, partial) else {}
    wanted = []
    for name, parameter in list(inspect.signature(criterion).parameters.items())[1:]:
        if name in given or parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        required = parameter.default is parameter.empty
        if name in _ARGUMENTS and (required or name not in _ONLY_IF_REQUIRED):
            wanted.append(name)
        elif required:
            raise OptionError(
                f"acquisition needs {name!r}. Fix it with functools.partial; the search can "
                f"supply {', '.join(_ARGUMENTS)}."
            )
    return wanted


def build(criterion: CriterionFactory, now: CriterionInputs) -> AcquisitionFunction:
    """Call a criterion's constructor with what it asks for."""
    wanted = wanted_arguments(criterion)
    if len(now.pending) and "X_pending" not in wanted:
        now = now.believing_pending()
    return criterion(now.model, **{name: _ARGUMENTS[name](now) for name in wanted})


def default(now: CriterionInputs) -> AcquisitionFunction:
    """The log expected improvement that suits the case, over what is believed of every point."""
    now = now.believing_pending() if len(now.pending) else now
    if now.Y.shape[-1] == 1 and getattr(now.model, "is_mixture", False):
        return build(MixedLogExpectedImprovement, now)
    front = now.feasible + now.margin * (now.num_objectives == 1)
    return LogImprovement(now.model, front, now.reference())


class AvoidingFailures(AcquisitionFunction):
    """A criterion plus a multiple of the log probability that the evaluation succeeds.

    ``failures`` is a model of 1 where evaluations failed and -1 elsewhere. The criterion is
    compressed first: a log EI can be so low in safe places that any risk would seem worth taking.
    """

    _WEIGHT = 5.0
    _SAFE = -0.3  # Below 0, since a failure teaches less than a success does.

    def __init__(self, criterion: AcquisitionFunction, failures: KrigingModel):
        super().__init__(criterion.model)
        self.criterion, self.failures = criterion, failures

    def forward(self, X: Tensor) -> Tensor:
        mean, std = self.failures.predict(X)
        return self.criterion(X).asinh() + self._WEIGHT * torch.special.log_ndtr(
            (self._SAFE - mean) / std.clamp_min(1e-3)
        ).sum((-2, -1))
