"""Random numbers: made on the host, so that every device gets the same ones."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_DRAWS = {
    *(torch.rand, torch.randn, torch.randint, torch.randperm, torch.normal, torch.bernoulli),
    *(torch.multinomial, torch.poisson, torch._standard_gamma, Tensor.multinomial),
    *(Tensor.uniform_, Tensor.normal_, Tensor.exponential_, Tensor.bernoulli_, Tensor.random_),
    *(Tensor.cauchy_, Tensor.log_normal_, torch.nn.init.uniform_, torch.nn.init.normal_),
    torch.nn.init.kaiming_uniform_,
}
_FILLS: dict[object, Callable[..., Tensor]] = {
    torch.rand_like: Tensor.uniform_,
    torch.randn_like: Tensor.normal_,
}


def normal(shape: tuple[int, ...]) -> Tensor:
    """Standard normal draws in float64."""
    return torch.randn(shape, dtype=torch.float64, device="cpu")


def uniform(shape: tuple[int, ...]) -> Tensor:
    """Draws from [0, 1) in float64."""
    return torch.rand(shape, dtype=torch.float64, device="cpu")


class Seeded(TorchFunctionMode):
    """Inside this block, and in this thread alone, torch draws from a generator of its own.

    The process's generator is neither read nor moved. Every operation pays a few microseconds.
    """

    def __init__(self, seed: int):
        super().__init__()
        self._seed = seed
        self._generators: dict[torch.device, torch.Generator] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _FILLS:
            func, args, kwargs = _FILLS[func], [torch.empty_like(*args, **kwargs)], {}
        if func in _DRAWS and kwargs.get("generator") is None:
            given = [arg.device for arg in (*args, *kwargs.values()) if isinstance(arg, Tensor)]
            device = torch.device(kwargs.get("device") or (given or [torch.empty(0).device])[0])
            if device.type in ("cpu", "cuda") and device not in self._generators:
                self._generators[device] = torch.Generator(device).manual_seed(self._seed)
            kwargs = kwargs | {"generator": self._generators.get(device)}
        return func(*args, **kwargs)
