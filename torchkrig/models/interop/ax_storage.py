"""Registering our classes with Ax's storage, without importing Ax.

Ax saves and loads only the classes that are in its registries, and it has no plug-in mechanism. A
program may import torchkrig, then import Ax, and load a stored client at once. None of our code
runs in between, and importing Ax ourselves would cost every user seconds.

So if Ax is installed but its storage has not been imported, one finder waits in ``sys.meta_path``.
It acts on a single module of Ax, and then removes itself. Without Ax there is no finder.
"""

import dataclasses
import importlib.util
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

# Importing any part of Ax's storage imports both, and the second is complete before the first.
_JSON_REGISTRY = "ax.storage.json_store.registry"
_MODEL_REGISTRY = "ax.storage.botorch_modular_registry"

_waiting: list[Callable[[], None]] = []  # the registrations to make once Ax's storage is imported


def register_model(cls: type) -> None:
    """Let Ax store the model class ``cls``, unless a class of another module has taken its name."""

    def register() -> None:
        registry = sys.modules[_MODEL_REGISTRY]
        namesake = registry.REVERSE_MODEL_REGISTRY.get(cls.__name__)
        if namesake is None or namesake.__module__ == cls.__module__:
            registry.register_model(cls)

    _when_storage_is_imported(register)


def register_option(cls: type) -> None:
    """Let Ax store instances of ``cls``, a dataclass of plain values, among a model's options."""

    def encode(value: Any) -> dict[str, Any]:
        return {"__type": cls.__name__} | dataclasses.asdict(value)

    def register() -> None:
        registry = sys.modules[_JSON_REGISTRY]
        registry.CORE_ENCODER_REGISTRY[cls] = encode
        registry.CORE_DECODER_REGISTRY[cls.__name__] = cls

    _when_storage_is_imported(register)


def _when_storage_is_imported(register: Callable[[], None]) -> None:
    """Call ``register`` at once if Ax's storage has been imported, and otherwise when it is."""
    if sys.modules.get(_JSON_REGISTRY) is not None:
        register()
    elif _waiting:
        _waiting.append(register)
    elif sys.modules.get("ax") is not None or importlib.util.find_spec("ax") is not None:
        _waiting.append(register)
        sys.meta_path.insert(0, _RegistryFinder())


class _RegistryFinder:
    """It finds Ax's JSON registry as Python would, and wraps that module's loader."""

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name != _JSON_REGISTRY:
            return None
        spec: Any = PathFinder.find_spec(name, path, target)
        if spec is not None:
            spec.loader = _RegisteringLoader(spec.loader)
        return spec


class _RegisteringLoader:
    """It runs a module with the real loader, then registers our classes and removes the finder."""

    def __init__(self, loader: Any):
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = self._loader
        module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        for register in _waiting:
            register()
        _waiting.clear()
        # This is a new list, since an import in another thread may be reading the old one.
        sys.meta_path = [f for f in sys.meta_path if not isinstance(f, _RegistryFinder)]
