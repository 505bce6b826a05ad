"""Choosing CPU threads by the size of the work, for the calling thread alone.

Small operations gain nothing from threads, and on a busy machine each waits for the slowest one.
``torch.set_num_threads`` would also reach threads that start meanwhile, such as an objective's,
so OpenMP and MKL are told directly where they can be.
"""

import contextlib
import ctypes
import threading
from collections.abc import Callable, Iterator
from functools import cache

import torch
from threadpoolctl import ThreadpoolController

MIN_THREADED_WORK = 5e7
"""Multiplications in a factorisation or a product from which threads pay: about 350 rows."""

_OMP_PAUSE_SOFT = 1  # OpenMP's code for releasing its threads but keeping its settings


@cache
def _native(name: str) -> Callable[[int], int] | None:
    """Return the C function of that name from the libraries that torch links, if there is one."""
    try:
        return getattr(ctypes.CDLL(torch._C.__file__), name)
    except (OSError, AttributeError):
        return None


def _openmp_setter() -> Callable[[int], object]:
    """Return what sets the number of threads: OpenMP's function where it serves, or torch's."""
    set_openmp = _native("omp_set_num_threads")
    if set_openmp is None:
        return torch.set_num_threads
    if _native("MKL_Set_Num_Threads_Local") is None and torch.backends.mkl.is_available():
        return torch.set_num_threads  # Nothing else reaches MKL.
    return set_openmp


@contextlib.contextmanager
def threads_for(work: float) -> Iterator[None]:
    """Run a block of code on one thread, unless it is large enough to gain from more.

    Args:
        work: The multiplications in its largest operation. From ``MIN_THREADED_WORK`` on, it
            keeps torch's threads, which are released when it ends.
    """
    threads = torch.get_num_threads()
    if threads == 1:
        yield
    elif work >= MIN_THREADED_WORK:
        try:
            yield
        finally:
            release_threads()
    else:
        set_openmp = _openmp_setter()
        set_mkl = _native("MKL_Set_Num_Threads_Local")
        set_openmp(1)
        mkl_threads = 0 if set_mkl is None else set_mkl(1)  # It returns its previous setting.
        try:
            yield
        finally:
            set_openmp(threads)
            if set_mkl is not None:
                set_mkl(mkl_threads)


def release_threads() -> None:
    """End this thread's idle OpenMP workers. A process forked beside them would wait for them."""
    pause = _native("omp_pause_resource_all")
    if pause is not None:
        pause(_OMP_PAUSE_SOFT)


@cache
def _openblas() -> ThreadpoolController:
    """Return the thread pools of NumPy's and SciPy's OpenBLAS."""
    return ThreadpoolController().select(internal_api="openblas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run a block of code with one thread in NumPy's and SciPy's OpenBLAS, where that is safe.

    That setting is the whole process's. So it is left alone beside another working thread, which
    may be running an objective. A notebook's own threads are daemons, and do not count.
    """
    me = threading.current_thread()
    is_alone = all(thread.daemon or thread is me for thread in threading.enumerate())
    if not is_alone or me is not threading.main_thread():
        yield
        return
    with _openblas().limit(limits=1):
        yield
