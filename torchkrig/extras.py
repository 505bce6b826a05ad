"""Importing the optional packages."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import ``module``, or say which command installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = {"sklearn": "scikit-learn"}.get(top := module.partition(".")[0], top)
        raise ImportError(
            f"This needs {package}, which is in the extra torchkrig[{extra}]. Install it with: "
            f"pip install {package}"
        ) from error
