"""Random numbers that repeat.

The core draws on the host, so that every device gets the same numbers. ``Seeded`` gives a block of
code, BoTorch's included, a seeded stream without touching the process's generator.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# The random functions that take a generator.
_TAKE_GENERATOR = {
    torch.rand,
    torch.randn,
    torch.randint,
    torch.randperm,
    torch.normal,
    torch.bernoulli,
    torch.multinomial,
    torch.poisson,
    torch._standard_gamma,
    Tensor.multinomial,
    Tensor.uniform_,
    Tensor.normal_,
    Tensor.exponential_,
    Tensor.bernoulli_,
    Tensor.random_,
    Tensor.cauchy_,
    Tensor.log_normal_,
    torch.nn.init.uniform_,
    torch.nn.init.normal_,
    torch.nn.init.kaiming_uniform_,
}

# These are replaced by an empty tensor and the in-place method that fills it from a generator.
_IN_PLACE_EQUIVALENTS: dict[object, Callable[..., Tensor]] = {
    torch.rand_like: Tensor.uniform_,
    torch.randn_like: Tensor.normal_,
}


def normal(shape: tuple[int, ...]) -> Tensor:
    """Return standard normal draws of that shape, in float64 on the host."""
    return torch.randn(shape, dtype=torch.float64, device="cpu")


def uniform(shape: tuple[int, ...]) -> Tensor:
    """Return uniform draws from [0, 1) of that shape, in float64 on the host."""
    return torch.rand(shape, dtype=torch.float64, device="cpu")


class Seeded(TorchFunctionMode):
    """A context in which torch draws from a private generator, in this thread alone.

    The process's generator is neither read nor moved. Every operation pays a few microseconds.

    Args:
        seed: The seed of the private generator on each device.
    """

    def __init__(self, seed: int):
        super().__init__()
        self._seed = seed
        self._generators: dict[torch.device, torch.Generator] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if kwargs is None:
            kwargs = {}
        if func in _IN_PLACE_EQUIVALENTS:
            func = _IN_PLACE_EQUIVALENTS[func]
            args = [torch.empty_like(*args, **kwargs)]
            kwargs = {}
        if func in _TAKE_GENERATOR and kwargs.get("generator") is None:
            generator = self._generator(_device_of_call(args, kwargs))
            kwargs = kwargs | {"generator": generator}
        return func(*args, **kwargs)

    def _generator(self, device: torch.device) -> torch.Generator | None:
        """Return the private generator of a CPU or CUDA device. Any other keeps torch's."""
        if device.type not in ("cpu", "cuda"):
            return None
        if device not in self._generators:
            self._generators[device] = torch.Generator(device).manual_seed(self._seed)
        return self._generators[device]


def _device_of_call(args: Any, kwargs: dict[str, Any]) -> torch.device:
    """Return the device that a call names, or else its first tensor's, or else the default."""
    if kwargs.get("device"):
        return torch.device(kwargs["device"])
    for argument in (*args, *kwargs.values()):
        if isinstance(argument, Tensor):
            return argument.device
    return torch.empty(0).device
