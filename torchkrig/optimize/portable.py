"""Pickles that open on a machine without the device on which they were made.

Torch's own pickle of a CUDA tensor cannot be read without CUDA. So a state that lives on a device
is pickled with copies of its tensors on the CPU. They go back when it is opened, if they can.
"""

import io
import pickle
import warnings
from types import FunctionType
from typing import Any

import torch
from torch import Tensor

from torchkrig.data import checks

_CPU = torch.device("cpu")


class _Packer(pickle.Pickler):
    """Sets aside tensors and devices, and the code that only the user's own pickler may know."""

    def __init__(self, file: io.BytesIO):
        super().__init__(file)
        self.aside: list[tuple[str, Any, str | None]] = []  # a kind, a value and its device
        self._places: dict[int, int] = {}
        self._alive: list[object] = []  # so that no id is used twice

    def persistent_id(self, value: Any) -> int | None:
        if not isinstance(value, Tensor | torch.device | FunctionType | type):
            return None
        if id(value) not in self._places:
            self._places[id(value)] = len(self.aside)
            self._alive.append(value)
            self.aside.append(_set_aside(value))
        return self._places[id(value)]


def _set_aside(value: Any) -> tuple[str, Any, str | None]:
    if isinstance(value, torch.device):
        return "device", None, str(value)
    if not isinstance(value, Tensor):
        return "code", value, None
    is_parameter = isinstance(value, torch.nn.Parameter)
    copy = value.detach().cpu().requires_grad_(is_parameter and value.requires_grad)
    return "parameter" if is_parameter else "tensor", copy, str(value.device)


def packed(state: dict[str, Any], *devices: torch.device) -> dict[str, Any]:
    """A state that holds no tensor of another device than the CPU.

    Args:
        state: What ``__getstate__`` has gathered, with its ``"format"``.
        *devices: Those that it uses. If all are the CPU, it is returned as it is.
    """
    if all(device == _CPU for device in devices):
        return state
    file = io.BytesIO()
    packer = _Packer(file)
    packer.dump(state)
    return {"format": state["format"], "packed": file.getvalue(), "aside": packer.aside}


def unpacked(state: dict[str, Any]) -> dict[str, Any]:
    """Undo ``packed``. What was on a device that this machine lacks stays on the CPU."""
    if "packed" not in state:
        return state
    names = {name for _, _, name in state["aside"] if name is not None}
    devices = {name: device_or_cpu(name) for name in names}
    values: list[object] = []
    for kind, value, name in state["aside"]:
        if kind == "code":
            values.append(value)
        elif kind == "device":
            values.append(devices[name])
        elif kind == "tensor":
            values.append(value.to(devices[name]))
        else:
            values.append(torch.nn.Parameter(value.detach().to(devices[name]), value.requires_grad))

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, place: int) -> object:
            return values[place]

    return Unpacker(io.BytesIO(state["packed"])).load()


def device_or_cpu(device: torch.device | str) -> torch.device:
    """The device on which something was saved or, with a warning, the CPU if it is not here."""
    try:
        return checks.usable_device(device)
    except ValueError:
        message = f"This was saved on {device}, which this machine lacks. It opens on the CPU."
        warnings.warn(message, stacklevel=2)
        return _CPU
