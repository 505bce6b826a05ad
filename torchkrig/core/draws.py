"""Random numbers for sample paths: made on the host, so that every device gets the same ones."""

import torch
from torch import Tensor


def normal(shape: tuple[int, ...]) -> Tensor:
    """Standard normal draws in float64."""
    return torch.randn(shape, dtype=torch.float64, device="cpu")


def uniform(shape: tuple[int, ...]) -> Tensor:
    """Draws from [0, 1) in float64."""
    return torch.rand(shape, dtype=torch.float64, device="cpu")
