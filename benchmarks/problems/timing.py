"""The data that fits are timed on."""

import torch

from benchmarks.problems.functions import matern_path, wing_weight
from benchmarks.problems.prediction import synthetic


def timing_data(n: int, d: int, seed: int, device: str) -> tuple[torch.Tensor, ...]:
    """Sample a Matérn path for an even seed, and the wing weight among idle inputs for an odd one.

    Returns:
        Training inputs ``n x d`` and outputs ``n x 1``, then 1,000 test inputs and their values.
    """
    function = wing_weight if seed % 2 else matern_path(spread=0.7)
    X, y, test_X, test_y = synthetic(function, d, n)(seed).tensors(device)
    return X, y.unsqueeze(-1), test_X, test_y
