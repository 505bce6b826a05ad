"""Taking on the user's BoTorch transforms, whether a model is built with them or given them later.

``data/units.py`` applies them.
"""

import copy
import inspect
import warnings
from dataclasses import replace

from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.utils.types import DEFAULT
from torch import Tensor
from torch.nn import Module

from torchkrig.data import checks
from torchkrig.data.categories.cat_dims import CategoryInputs
from torchkrig.data.observations import Observations, TrainingData
from torchkrig.data.scaling import Scaling
from torchkrig.data.units import output_slopes, with_categories

KINDS = {"input_transform": InputTransform, "outcome_transform": OutcomeTransform}
"""The names under which a model holds transforms, with the class of each."""


def adopt(transform: Module, name: str, like: Tensor) -> None:
    """Move a transform to the device and the precision of ``like``, and fix its parameters."""
    if not isinstance(transform, Module):
        raise TypeError(f"{name} must be a BoTorch {KINDS[name].__name__}, not {transform!r}.")
    transform.to(like)
    if any(parameter.requires_grad for parameter in transform.parameters()):
        warnings.warn(
            f"{name} has learnable parameters, which this model does not train: they are fixed at "
            "their present values. Train them in a SingleTaskGP first, and call "
            "requires_grad_(False) on the transform to use it without this warning.",
            stacklevel=_levels_to_the_user(),
        )
        transform.requires_grad_(False)


def _levels_to_the_user() -> int:
    """Count the calls from the function that asks up to the first one outside this package."""
    frame = inspect.currentframe()
    levels = 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("torchkrig."):
        frame = frame.f_back
        levels += 1
    return levels


def trained_copies(
    observations: Observations,
    categories: CategoryInputs,
    input_transform: InputTransform | None,
    outcome_transform: OutcomeTransform | None,
) -> tuple[dict[str, Module], Observations]:
    """Copy the transforms that a model is built with, and let the copies learn from its data.

    Returns:
        The copies by name, and the observations with raw inputs and transformed outputs.
    """
    raw_X, Y, Yvar = observations
    copies = {}
    for name, transform in zip(KINDS, (input_transform, outcome_transform), strict=True):
        if transform is not None and transform is not DEFAULT:
            copies[name] = copy.deepcopy(transform)
            adopt(copies[name], name, raw_X)
            copies[name].train()
    X = raw_X
    if "input_transform" in copies:
        X = checked_inputs(copies["input_transform"](raw_X), raw_X, categories)
    if "outcome_transform" in copies:
        Y, Yvar = copies["outcome_transform"](Y, Yvar, X=X)
        checks.require_finite(Y, "train_Y after outcome_transform", "Check its domain.")
    return copies, Observations(raw_X, Y, Yvar)


def checked_inputs(transformed: Tensor, X: Tensor, categories: CategoryInputs) -> Tensor:
    """Check what an input transform made of the training inputs ``X``, and restore the options."""
    if categories and transformed.shape[-1] != X.shape[-1]:
        raise ValueError(
            "With categories, input_transform must keep the columns of train_X. Apply "
            "it yourself, and give cat_dims for the result."
        )
    transformed = with_categories(transformed, X, categories)
    checks.require_finite(transformed, "train_X after input_transform", "Check its domain.")
    return transformed


def require_trained(transform: Module) -> None:
    """Refuse an outcome transform that cannot be undone, since it has never seen outputs."""
    if not all(getattr(part, "_is_trained", True) for part in transform.modules()):
        raise ValueError(
            "An assigned outcome_transform is only undone on the model's predictions, and this one "
            "has not seen any outputs. Pass it to the constructor instead."
        )


def standardised(data: TrainingData, by: Scaling) -> TrainingData:
    """Standardise the data's outputs ``by`` a scaling, as ``SingleTaskGP`` holds them."""
    mean = by.y_mean
    scale = by.y_scale

    def standardise(block: Observations) -> Observations:
        variances = None if block.Yvar is None else block.Yvar / scale.square()
        return Observations(block.X, (block.Y - mean) / scale, variances)

    data = data.map(standardise)
    if data.gradients is not None:
        data = replace(data, gradients=data.gradients / scale.unsqueeze(-1))
    return data


def for_standardised(scaling: Scaling, by: Scaling) -> Scaling:
    """Return the ``scaling`` that gives the same core outputs from ``standardised`` data."""
    y_mean = (scaling.y_mean - by.y_mean) / by.y_scale
    return replace(scaling, y_mean=y_mean, y_scale=scaling.y_scale / by.y_scale)


def under_other_transform(
    data: TrainingData, old: OutcomeTransform | None, new: OutcomeTransform | None
) -> TrainingData:
    """Keep the transformed outputs, and restate any gradients in the units that ``new`` gives."""
    if data.gradients is None:
        return data
    rows = data.gradients.shape[-3]
    X = data.real.X[..., :rows, :]
    Y = data.real.Y[..., :rows, :]
    ratios = output_slopes(new, X, Y) / output_slopes(old, X, Y)
    return replace(data, gradients=data.gradients * ratios.unsqueeze(-1))


def load_outcome_state(
    transform: OutcomeTransform, state: dict[str, Tensor], data: TrainingData
) -> TrainingData:
    """Load a ``state`` into the transform, and return the data in the transform's new units."""

    def undo(block: Observations) -> Observations:
        return Observations(block.X, *transform.untransform(block.Y, block.Yvar, X=block.X))

    def apply(block: Observations) -> Observations:
        return Observations(block.X, *transform(block.Y, block.Yvar, X=block.X))

    untransformed = data.map(undo)
    transform.load_state_dict(state)
    return untransformed.map(apply)
