"""Reading the arguments of GPyTorch's ``set_train_data``, which replaces a model's observations."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchkrig.core.linalg import broadcast
from torchkrig.data.gradients import carried_over
from torchkrig.data.observations import Observations, TrainingData


def outputs_last(targets: Tensor, m: int) -> Tensor:
    """Rearrange values in the layout of ``train_targets`` as ``... x n x m``."""
    if m == 1:
        return targets.unsqueeze(-1)
    if targets.dim() < 2 or targets.shape[-2] != m:
        raise ValueError(
            f"The targets have shape {tuple(targets.shape)}. Give {m} x n, as train_targets is."
        )
    return targets.mT


def input_tensor(inputs: Tensor | Sequence[Tensor]) -> Tensor:
    """Return the points, ``... x n x d``, that GPyTorch gives alone or in a sequence of one."""
    X = inputs if isinstance(inputs, Tensor) else inputs[0]
    if not isinstance(X, Tensor):
        raise TypeError("The inputs must be a tensor. Use refit for arrays and DataFrames.")
    return X.unsqueeze(-1) if X.dim() == 1 else X


def require_same_shape(new: Tensor, old: Tensor, name: str) -> None:
    """Refuse a change of shape with the error that GPyTorch raises, and say how to allow it."""
    if new.shape != old.shape:
        raise RuntimeError(
            f"Cannot modify shape of {name} (expected {old.shape}, found {new.shape}). Pass "
            "strict=False, or use refit."
        )


def replaced(data: TrainingData, X: Tensor, targets: Tensor) -> TrainingData:
    """Return ``data`` with other rows, none of them a fantasy.

    Known noise stays with its row's position, and a gradient with a row that is unchanged.

    Args:
        data: The present observations.
        X: The new inputs, in the layout of ``train_inputs`` or of ``train_X``.
        targets: The new outputs, in the layout of ``train_targets``.
    """
    m = data.real.Y.shape[-1]
    Y = outputs_last(targets, m)
    if m > 1 and X.dim() > Y.dim():
        X = _shared_by_outputs(X)
    if X.shape[-2] != Y.shape[-2]:
        raise ValueError(
            f"There would be {X.shape[-2]} inputs and {Y.shape[-2]} targets. Give both in one call "
            "of set_train_data(inputs, targets, strict=False)."
        )
    (X, Y, _), categories = data.read_more(X.detach(), Y, None, ("inputs", "targets", "noise"))
    batch = broadcast(X.shape[:-2], Y.shape[:-2])
    real = Observations(X, Y, _known_noise(data, Y.shape[-2]))
    real = real.map(lambda tensor: tensor.detach().expand(*batch, -1, -1).contiguous().clone())

    gradients = data.gradients
    if gradients is not None:
        gradients = carried_over(gradients, data.real.X, data.real.Y, real.X, real.Y)
    return replace(data, blocks=(real,), categories=categories, gradients=gradients)


def _shared_by_outputs(X: Tensor) -> Tensor:
    """Reduce ``... x m x n x d`` to ``... x n x d``, and refuse outputs whose inputs differ."""
    first = X[..., :1, :, :]
    if not torch.equal(X, first.expand_as(X)):
        raise ValueError(
            "The outputs of one model share their inputs. For outputs with different inputs, put "
            "a model of each in a ModelListGP."
        )
    return first.squeeze(-3)


def _known_noise(data: TrainingData, n: int) -> Tensor | None:
    """Return the known variances for ``n`` new rows, ``... x n x m``, if there are any."""
    if all(block.Yvar is None for block in data.blocks):
        return None
    variances = data.Yvar
    if variances.shape[-2] == n:
        return variances
    first = variances[..., :1, :]
    if not torch.equal(variances, first.expand_as(variances)):
        raise ValueError(
            f"The model has known variances for {variances.shape[-2]} rows, not for {n}. Use "
            "refit(train_X, train_Y, train_Yvar)."
        )
    return first.expand(*first.shape[:-2], n, -1)
