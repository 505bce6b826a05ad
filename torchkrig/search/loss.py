"""A known function of the vector that a simulator returns, whose value is the objective."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
import torch
from torch import Tensor

LossFunction: TypeAlias = Callable[[Tensor], Tensor]


def squares(vector: Tensor) -> Tensor:
    """The sum of squares of the entries that are known."""
    return vector.nan_to_num(nan=0.0).square().sum(dim=-1)


def first_entry(vector: Tensor) -> Tensor:
    """The loss of a plain objective, seen as a vector of one entry."""
    return vector[..., 0]


@dataclass(frozen=True)
class Loss:
    """What is minimised: ``sign`` times a ``function`` of one float64 vector on the CPU."""

    function: LossFunction
    sign: float = 1.0

    @classmethod
    def read(cls, loss: str | LossFunction, direction: str) -> Self:
        """Check the argument ``loss``."""
        if callable(loss):
            return cls(loss, sign=1.0 if direction == "minimize" else -1.0)
        if not (isinstance(loss, str) and loss == "squares"):
            raise ValueError(f"loss must be 'squares' or a function of a tensor, not {loss!r}.")
        if direction != "minimize":
            raise ValueError("loss='squares' cannot be maximised. Minimise it, or give a function.")
        return cls(squares)

    @property
    def is_squares(self) -> bool:
        """Whether Gauss and Newton's method applies."""
        return self.function is squares

    def of_evaluations(self, vectors: np.ndarray) -> np.ndarray:
        """The loss of each evaluation, ``runs x n``, from ``runs x n x k``; NaN if it has none.

        A sum of squares leaves out the entries that no evaluation of the run has, which are gaps
        in the data. One that lacks any other entry has no loss, or it could win by that lack.
        """
        is_missing = np.isnan(vectors)
        is_void = is_missing.all(axis=-1)
        if self.is_squares:
            is_gap = is_missing.all(axis=1, keepdims=True)
            is_void |= (is_missing & ~is_gap).any(axis=-1)
        losses = np.full(is_void.shape, np.nan)
        losses[~is_void] = self(vectors[~is_void])
        return np.where(np.isfinite(losses), losses, np.nan)

    def __call__(self, vectors: np.ndarray) -> np.ndarray:
        """The loss of each of ``N x k`` vectors; NaN where the function fails."""
        batch = torch.tensor(vectors, device="cpu")
        if self.function in (squares, first_entry):
            return self.sign * self.function(batch).numpy()
        # The user's function need not take a batch.
        with torch.no_grad():
            return self.sign * np.array([self._or_nan(vector) for vector in batch])

    def _or_nan(self, vector: Tensor) -> float:
        try:
            return float(self.function(vector))
        except Exception:
            return np.nan

    def with_gradient(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss of one vector, ``k``, and its gradient, which is 0 at a missing entry."""
        leaf = torch.tensor(vector, device="cpu", requires_grad=True)
        with torch.enable_grad():
            value = self.sign * self.function(leaf.clone()).sum()
            (gradient,) = torch.autograd.grad(value, leaf)
        return value.item(), np.nan_to_num(gradient.numpy())

    def require_usable(self, vector: np.ndarray) -> None:
        """Refuse a function that does not give this vector one number, with a gradient."""
        cure = "Mend the loss and resume: no evaluation is lost."
        leaf = torch.tensor(vector, device="cpu", requires_grad=True)
        try:
            with torch.enable_grad():
                value = self.function(leaf.clone())
        except Exception as error:
            raise ValueError(
                f"loss failed on a float64 tensor of {len(vector)} entries on the CPU "
                f"({type(error).__name__}: {error}). Check that it uses torch, not NumPy. {cure}"
            ) from error
        if isinstance(value, Tensor) and value.numel() != 1:
            shape = tuple(value.shape)
            raise ValueError(f"loss gave a tensor of shape {shape}, and not one number. {cure}")
        if not (isinstance(value, Tensor) and value.requires_grad):
            raise ValueError(
                f"loss gave {value!r}, which has no gradient. It must compute a tensor from its "
                f"argument by torch's functions, with no item() or detach(). {cure}"
            )
