"""What a model shows as its ``covar_module``: one lengthscale for each input, read-only."""

from collections.abc import Callable
from dataclasses import replace
from typing import NoReturn, Self

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from torchkrig.models.fitted import Fitted

KERNEL_IS_READ_ONLY = (
    "covar_module is a read-only view of the fit, which gives only its lengthscale. For a kernel "
    "or lengthscales of your choice, build Kriging(kernel=..., lengthscales=..., "
    "lengthscale_bounds=...). For any GPyTorch kernel, use SingleTaskGP."
)

# In ranges of an input. Trust regions divide by the lengthscales' geometric mean, so one that was
# nearly infinite would leave no room along the others.
_LONGEST = 20.0


def typical_lengthscales(fitted: Fitted) -> Tensor:
    """Reduce the sub-models' lengthscales to their weighted geometric mean.

    Returns:
        Finite values in the units after any ``input_transform``, ``batch x m x 1 x d``, without
        ``m`` if there is one output.
    """
    units = replace(fitted.units, input_transform=None)
    logs = fitted.lengthscales.clamp_max(_LONGEST).log()
    weights = fitted.fit.weights.abs().to(logs).unsqueeze(-1)
    mean_logs = (weights * logs).sum(dim=-2, keepdim=True) / weights.sum(dim=-2, keepdim=True)
    lengthscales = units.scaling.all_inputs(mean_logs.exp() / units.gain, torch.inf)

    # A constant input has no range, so it borrows the widest.
    ranges = torch.where(units.gain > 0, 1 / units.gain, 0)
    widest = ranges.amax(dim=-1, keepdim=True)
    longest = _LONGEST * torch.where(widest > 0, widest, 1)
    return units.per_output(lengthscales.minimum(longest))


class KernelView:
    """It stands where ``SingleTaskGP`` has its kernel, for recipes that read the lengthscales.

    Args:
        fitted: It returns the model's present fit.
    """

    has_lengthscale = True
    _fitted: Callable[[], Fitted]

    def __init__(self, fitted: Callable[[], Fitted]):
        vars(self)["_fitted"] = fitted

    @property
    def lengthscale(self) -> Tensor:
        """One for each input, ``batch x m x 1 x d``, without ``m`` if there is one output."""
        fitted = self._fitted()
        lengthscales = typical_lengthscales(fitted)
        return lengthscales.float() if fitted.data.single else lengthscales

    @property
    def base_kernel(self) -> Self:
        """This same view, for recipes that expect a ``ScaleKernel``."""
        return self

    @property
    def batch_shape(self) -> torch.Size:
        """The dimensions of ``lengthscale`` before its last two."""
        return self.lengthscale.shape[:-2]

    @property
    def ard_num_dims(self) -> int:
        """The number of lengthscales of one output."""
        return self.lengthscale.shape[-1]

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"There is no {name!r}. {KERNEL_IS_READ_ONLY}")

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise UnsupportedError(KERNEL_IS_READ_ONLY)

    def __call__(self, *points: object, **options: object) -> NoReturn:
        raise UnsupportedError(KERNEL_IS_READ_ONLY)

    def __repr__(self) -> str:
        return f"KernelView(lengthscale={self.lengthscale})"
