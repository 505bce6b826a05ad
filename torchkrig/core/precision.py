"""Keeping float32 products in float32, whatever a program has chosen for its neural networks.

Autocast and TF32 keep about three digits, and a Kriging mean is a sum of large terms that nearly
cancel. Neither touches float64.
"""

import contextlib
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import torch

_NOTHING = contextlib.nullcontext()
_EXACT = ("none", "ieee")


def full_precision(dtype: torch.dtype, device: torch.device) -> AbstractContextManager[object]:
    """Return a context in which work on that device has all the digits of that ``dtype``."""
    return _NOTHING if dtype == torch.float64 else _true_float32(device.type)


@contextlib.contextmanager
def _true_float32(device_type: str) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if torch.amp.is_autocast_available(device_type) and torch.is_autocast_enabled(device_type):
            stack.enter_context(torch.autocast(device_type, enabled=False))
        stack.enter_context(_EXACT_PRODUCTS)
        yield


class _ExactProducts:
    """A context without TF32. That setting is the whole process's, so threads share one."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._undo = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._undo.enter_context(_without_tf32())
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._undo.close()


_EXACT_PRODUCTS = _ExactProducts()


@contextlib.contextmanager
def _without_tf32() -> Iterator[None]:
    """Turn off TF32 and its kin. Torch has one overall setting and, from 2.9, one a backend."""
    candidates: list[Any] = [
        torch.backends.cuda.matmul,
        getattr(torch.backends.mkldnn, "matmul", None),
    ]
    backends = [backend for backend in candidates if hasattr(backend, "fp32_precision")]
    by_backend = [backend.fp32_precision for backend in backends]
    overall = "highest"
    with contextlib.suppress(RuntimeError):  # Torch will not say once a backend's has been set.
        overall = torch.get_float32_matmul_precision()
    if overall == "highest" and all(setting in _EXACT for setting in by_backend):
        yield
        return

    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(overall)
        for backend, setting in zip(backends, by_backend, strict=True):
            backend.fp32_precision = "none"  # It then follows its parent's setting, as it may have.
            if backend.fp32_precision != setting:
                backend.fp32_precision = setting
