"""Choosing CPU threads by the size of the work, for the calling thread alone.

Small operations gain nothing from threads, and on a busy machine each waits for the slowest one.
``torch.set_num_threads`` would also reach threads that start meanwhile, such as an objective's,
so OpenMP and MKL are told directly where they can be.
"""

import contextlib
import ctypes
from collections.abc import Callable, Iterator
from functools import cache

import torch

LARGE = 5e7
"""Multiplications in a factorisation or a product from which threads pay: about 350 rows."""


@cache
def _native(name: str) -> Callable[[int], int] | None:
    try:
        return getattr(ctypes.CDLL(torch._C.__file__), name)
    except (OSError, AttributeError):
        return None


@contextlib.contextmanager
def threads_for(work: float) -> Iterator[None]:
    """Run the block on one thread unless its ``work`` is ``LARGE``."""
    before = torch.get_num_threads()
    if before == 1 or work >= LARGE:
        try:
            yield
        finally:
            if before > 1:
                release_threads()
        return
    openmp, mkl = _native("omp_set_num_threads"), _native("MKL_Set_Num_Threads_Local")
    if openmp is None or (mkl is None and torch.backends.mkl.is_available()):
        openmp = torch.set_num_threads  # type: ignore[assignment]
    assert openmp is not None
    openmp(1)
    own = mkl(1) if mkl else 0
    try:
        yield
    finally:
        openmp(before)
        if mkl:
            mkl(own)


def release_threads() -> None:
    """End this thread's idle OpenMP workers. A process forked beside them would wait for them."""
    if pause := _native("omp_pause_resource_all"):
        pause(1)
