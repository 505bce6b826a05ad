"""Importing the optional packages, with an error that says how to install a missing one."""

import importlib
from typing import Any

_PIP_NAMES = {"sklearn": "scikit-learn"}  # where they differ from the name that is imported


def require(module: str, extra: str) -> Any:
    """Import an optional module.

    Args:
        module: Its full name, such as ``"matplotlib.pyplot"``.
        extra: The extra of torchkrig that installs it.

    Returns:
        The module.

    Raises:
        ImportError: If it is missing. The message has the command that installs it.
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        top_level = module.partition(".")[0]
        package = _PIP_NAMES.get(top_level, top_level)
        raise ImportError(
            f"This needs {package}, which is in the extra torchkrig[{extra}]. Install it with: "
            f"pip install {package}"
        ) from error
