"""Searching without touching what the process's other threads can see."""

import contextlib
import threading
import warnings
from collections.abc import Iterator

import torch
from botorch.exceptions import BotorchWarning
from linear_operator.utils.warnings import NumericalWarning

from torchkrig.core.draws import Seeded
from torchkrig.core.threads import MIN_THREADED_WORK, one_blas_thread, threads_for
from torchkrig.data.observations import inside_a_search

_LARGE_ROWS = 600  # Below this, the step of one run is thousands of small operations.
_turns = threading.RLock()


@contextlib.contextmanager
def isolated(runs: int, rows: int, seed: int, is_foreign: bool) -> Iterator[None]:
    """Run a step of a search on data of that size.

    Our own models and criteria take their seeds as arguments and warn of nothing. Foreign ones
    draw from torch's generator, and swap the warning filters as they fit. So they get a generator
    of their own and take turns, and their numerical chatter is muted if no other thread can tell.
    """
    is_large = runs * rows**2 >= _LARGE_ROWS**2
    with contextlib.ExitStack() as stack:
        stack.callback(inside_a_search.reset, inside_a_search.set(True))
        stack.enter_context(threads_for(MIN_THREADED_WORK if is_large else 0))
        stack.enter_context(one_blas_thread())
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        if is_foreign:
            stack.enter_context(_turns)
            stack.enter_context(Seeded(seed))
        if is_foreign and threading.active_count() == 1:
            stack.enter_context(warnings.catch_warnings())
            for category in (BotorchWarning, NumericalWarning):
                warnings.simplefilter("ignore", category)
        yield
