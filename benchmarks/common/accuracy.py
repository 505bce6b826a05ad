"""How well a model predicts its test data."""

from torch import Tensor

from torchkrig import scores

NOMINAL_COVERAGE = 0.9  # of the intervals that scores.coverage checks


def relative_rmse(mean: Tensor, test_y: Tensor) -> float:
    """Return the RMSE of ``N`` predictions over the deviation of the true values."""
    return float((mean - test_y).square().mean().sqrt() / test_y.std())


def accuracy(mean: Tensor, std: Tensor, test_y: Tensor) -> dict:
    """Return the relative "error" and "crps", and the "coverage", of ``N`` normal predictions."""
    return {
        "error": relative_rmse(mean, test_y),
        "crps": float(scores.crps(mean, std, test_y).mean() / test_y.std()),
        "coverage": float(scores.coverage(mean, std, test_y)),
    }
