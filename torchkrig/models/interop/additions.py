"""What a subclass or a user has added to a model: attributes, buffers, parameters and hooks.

A model's copies are built around its data and fit, so these are carried over by name.
"""

import copy
from collections.abc import Collection
from typing import Any

from gpytorch.models import GP
from torch.nn import Module

_BLANK = vars(GP())  # what torch and GPyTorch give every module

# The first of these hooks is GPyTorch's, and is bound to the module that has it.
_LOAD_HOOKS = "_load_state_dict_pre_hooks"


def additions_to(model: Module, known: Collection[str]) -> dict[str, Any]:
    """Collect the attributes of ``model`` that are neither ``known`` nor those of a blank one."""
    additions = {}
    for name, value in vars(model).items():
        if name in known:
            continue
        if name not in _BLANK:
            additions[name] = value
        elif name == _LOAD_HOOKS:
            if len(value) > 1:
                additions[name] = dict(list(value.items())[1:])
        elif value != _BLANK[name]:
            additions[name] = copy.copy(value)  # Two models must not share one of torch's tables.
    return additions


def add_to(model: Module, additions: dict[str, Any]) -> None:
    """Give a new ``model`` what ``additions_to`` collected."""
    attributes = vars(model)
    for name, value in additions.items():
        if name == _LOAD_HOOKS:
            attributes[name].update(value)
        else:
            attributes[name] = value
