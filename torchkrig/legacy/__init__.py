"""What the data and the programs of earlier releases need. A reader can skip this folder.

``pickles`` migrates what they stored, and ``subclasses`` runs models that were written to the first
manual. Their pickles also name modules that have no other use. Those are the files in
``old_models/`` and ``old_optimize/``, which are imported only when such a pickle is opened.
"""

from pathlib import Path
from types import ModuleType

from torchkrig.legacy.pickles import (
    fit_of_format_2,
    in_user_units,
    optimizer,
    optimizer_of_format_1,
    result,
)
from torchkrig.legacy.subclasses import StateHooks

__all__ = [
    "StateHooks",
    "add_old_modules",
    "fit_of_format_2",
    "in_user_units",
    "optimizer",
    "optimizer_of_format_1",
    "result",
]


def add_old_modules(package: ModuleType, folder: str) -> None:
    """Let the files in a ``folder`` of this one be imported as modules of ``package``."""
    package.__path__.append(str(Path(__file__).parent / folder))
