"""The machine that a study runs on: its name, threads, time, memory and fresh processes."""

import multiprocessing
import platform
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

KIB = 2**10
MIB = 2**20


def is_gpu(device: str) -> bool:
    return device.startswith("cuda")


def use_threads(count: int) -> None:
    """Hold torch, and the BLAS that NumPy and the peers use, to ``count`` threads."""
    from threadpoolctl import threadpool_limits

    torch.set_num_threads(count)
    threadpool_limits(count)


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    if info.exists():
        for line in info.read_text().splitlines():
            if line.startswith("model name"):
                return line.split(":")[1].strip()
    return platform.machine()


def hardware(device: str) -> str:
    """Return the name of the GPU, or that of the processor with the number of threads in use."""
    if is_gpu(device):
        return torch.cuda.get_device_name(device)
    threads = torch.get_num_threads()
    noun = "thread" if threads == 1 else "threads"
    return f"{_processor()}, {threads} {noun}"


def peak_mib(device: str) -> float:
    """Return the most memory held so far, by the GPU's allocator or by this process."""
    if is_gpu(device):
        return torch.cuda.max_memory_allocated(device) / MIB
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    bytes_per_unit = 1 if sys.platform == "darwin" else KIB
    return peak * bytes_per_unit / MIB


def _wait_for(device: str) -> None:
    if is_gpu(device):
        torch.cuda.synchronize(device)


def timed(work: Callable[[], Any], device: str = "cpu", repeats: int = 1) -> tuple[Any, float]:
    """Time ``work`` by the wall clock, waiting for a GPU to finish what was queued.

    Returns:
        The result of the last of the ``repeats`` calls, and their median seconds.
    """
    seconds = []
    for _ in range(repeats):
        _wait_for(device)
        began = time.perf_counter()
        result = work()
        _wait_for(device)
        seconds.append(time.perf_counter() - began)
    return result, float(np.median(seconds))


def in_new_process(work: Callable, *arguments: Any) -> Any:
    """Return ``work(*arguments)`` from a process that inherits ``sys.path`` and imports afresh."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(work, arguments)
