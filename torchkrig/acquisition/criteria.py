"""Building the user's own criterion, from the arguments that its constructor asks for."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.acquisition.objective import GenericMCObjective, MCAcquisitionObjective
from botorch.models.model import Model
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from torch import Tensor

from torchkrig.acquisition.hypervolume import reference_point
from torchkrig.core.transfer import upload_like
from torchkrig.data.checks import OptionError

CriterionFactory = Callable[..., AcquisitionFunction]

_CANDIDATES = 1000  # random points, for the criteria that sample the maximum
_BETA = 4.0  # A confidence bound lies two deviations from the mean.


@dataclass(frozen=True)
class CriterionInputs:
    """What one run's criterion is built from, in working units: objectives are maximised."""

    model: Model
    X: Tensor  # n x d, the evaluations that may win, best first
    Y: Tensor  # n x outputs; with noise, the model's estimates
    pending: Tensor  # k x d, those that the model has not seen
    num_objectives: int
    to_beat: float  # NaN while no point is feasible
    baseline_points: int  # how many of the best have a chance of being the true best
    sample: Callable[[int], Tensor]  # gives so many random points of the space

    @property
    def constraints(self) -> range:
        """Which outputs are constraints."""
        return range(self.num_objectives, self.Y.shape[-1])

    @property
    def feasible(self) -> Tensor:
        """The objectives of the feasible points."""
        holds = (self.Y[:, self.num_objectives :] <= 0).all(dim=-1)
        return self.Y[holds, : self.num_objectives]


def _best_f(inputs: CriterionInputs) -> Tensor:
    if np.isnan(inputs.to_beat):
        return inputs.Y[:, 0].min()
    return upload_like(inputs.to_beat, inputs.Y)


def _objective(inputs: CriterionInputs) -> MCAcquisitionObjective | None:
    if inputs.num_objectives > 1:
        return IdentityMCMultiOutputObjective(list(range(inputs.num_objectives)))
    if inputs.constraints:
        return GenericMCObjective(lambda samples, X=None: samples[..., 0])
    return None


def _constraints(inputs: CriterionInputs) -> list[Callable[[Tensor], Tensor]] | None:
    if not inputs.constraints:
        return None
    return [partial(torch.select, dim=-1, index=j) for j in inputs.constraints]


def _reference(inputs: CriterionInputs) -> Tensor:
    objectives = inputs.feasible
    if not len(objectives):
        objectives = inputs.Y[:, : inputs.num_objectives]
    return upload_like(reference_point(objectives.cpu().numpy()), objectives)


def _partitioning(inputs: CriterionInputs) -> FastNondominatedPartitioning:
    return FastNondominatedPartitioning(_reference(inputs), inputs.feasible)


# What a criterion's constructor can ask for, by the names that BoTorch uses.
_ARGUMENTS: dict[str, Callable[[CriterionInputs], object]] = {
    "best_f": _best_f,
    "X_baseline": lambda inputs: inputs.X[: inputs.baseline_points],
    "X_observed": lambda inputs: inputs.X,
    "X_pending": lambda inputs: inputs.pending if len(inputs.pending) else None,
    "train_X": lambda inputs: inputs.X,
    "train_Y": lambda inputs: inputs.Y,
    "objective": _objective,
    "constraints": _constraints,
    "ref_point": _reference,
    "partitioning": _partitioning,
    "candidate_set": lambda inputs: inputs.sample(_CANDIDATES),
    "beta": lambda inputs: _BETA,
}
_ONLY_IF_REQUIRED = {"beta", "train_X", "train_Y"}


def wanted_arguments(factory: object) -> list[str]:
    """The arguments to pass to a criterion's constructor after the model.

    Raises:
        OptionError: If it is no constructor, or needs an argument that the search cannot supply.
    """
    if isinstance(factory, torch.nn.Module) or not callable(factory):
        raise OptionError(
            "acquisition must be 'auto', a BoTorch acquisition class, or a function of the model "
            f"that builds one, not {factory!r}."
        )
    given = factory.keywords if isinstance(factory, partial) else {}
    parameters = list(inspect.signature(factory).parameters.items())
    wanted = []
    for name, parameter in parameters[1:]:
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


def build(factory: CriterionFactory, inputs: CriterionInputs) -> AcquisitionFunction:
    """Call a criterion's constructor with what it asks for."""
    arguments = {name: _ARGUMENTS[name](inputs) for name in wanted_arguments(factory)}
    return factory(inputs.model, **arguments)
