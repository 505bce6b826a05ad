"""Sending arrays from the host to the device without waiting for it.

An ordinary copy to CUDA waits until all the work that is queued there has ended. A copy from
page-locked memory joins the queue instead, and the host goes on.
"""

from functools import lru_cache

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor


def upload(values: ArrayLike, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """A new contiguous tensor of the ``values`` on the device, by default in their own type."""
    tensor = torch.from_numpy(np.array(values, order="C"))
    if dtype is not None and dtype != tensor.dtype:
        tensor = tensor.to(dtype)
    if device.type == "cpu":
        return tensor
    if device.type == "cuda":
        tensor = tensor.pin_memory()
    return tensor.to(device, non_blocking=True)


def upload_like(values: ArrayLike, like: Tensor) -> Tensor:
    """A new tensor of the ``values``, with the device and the type of another."""
    return upload(values, like.device, like.dtype)


def upload_indices(indices: np.ndarray, device: torch.device) -> Tensor:
    """A vector of ``indices`` on the device. Recent ones are shared, so it must not be changed."""
    return _cached_indices(indices.astype(np.int64).tobytes(), device)


@lru_cache(maxsize=256)
def _cached_indices(content: bytes, device: torch.device) -> Tensor:
    with torch.inference_mode(False):  # It may meet autograd later.
        return upload(np.frombuffer(content, np.int64), device)
