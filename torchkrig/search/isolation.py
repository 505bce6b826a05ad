"""Searching without touching what the process's other threads can see."""

import contextlib
import threading
import warnings
from collections.abc import Iterator

import torch
from botorch.exceptions import BotorchWarning
from linear_operator.utils.warnings import NumericalWarning

from torchkrig.core.draws import Seeded
from torchkrig.core.threads import LARGE, threads_for
from torchkrig.data.observations import inside_a_search

_LARGE_ROWS = 600  # Below this, a step is thousands of small operations.
_turns = threading.RLock()


@contextlib.contextmanager
def isolated(rows: int, seed: int, foreign: bool) -> Iterator[None]:
    """Run a step of a search on data of that size.

    Our own models and criteria take their seeds as arguments and warn of nothing. ``foreign`` ones
    draw from torch's generator, and swap the warning filters as they fit: so they get a generator
    of their own and take turns, and their numerical chatter is muted if no other thread can tell.
    """
    with contextlib.ExitStack() as stack:
        stack.callback(inside_a_search.reset, inside_a_search.set(True))
        stack.enter_context(threads_for(LARGE * (rows >= _LARGE_ROWS)))
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        if foreign:
            stack.enter_context(_turns)
            alone = threading.active_count() == 1
            if alone and not torch.cuda.is_initialized():  # The same draws as Seeded, for less.
                stack.callback(torch.set_rng_state, torch.get_rng_state())
                torch.default_generator.manual_seed(seed)
            else:
                stack.enter_context(Seeded(seed))
        if foreign and alone:
            stack.enter_context(warnings.catch_warnings())
            for category in (BotorchWarning, NumericalWarning):
                warnings.simplefilter("ignore", category)
        yield
